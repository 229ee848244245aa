import numpy as np
import pytest
import torch
from scipy.optimize import minimize

from tests.derivatives.oracle import DenseGP, model_at_setting, normal, relative, uniform, wave
from torch_muygps import DerivativeGP, fit, scores
from torch_muygps.derivatives.likelihood import Likelihood
from torch_muygps.errors import AccuracyWarning, ConvergenceWarning, InputError, NumericalError
from torch_muygps.training.derivative import stages
from torch_muygps.training.optimize.trust_region import NoisyLoss, minimize_noisy

pytestmark = pytest.mark.filterwarnings("error::torch_muygps.errors.MuyGPWarning")


@pytest.mark.parametrize("method", ["exact", "dski", "dskip"])
@pytest.mark.parametrize("missing", [0, 20])
def test_fit_reaches_the_optimum_of_the_dense_likelihood(method, missing):
    X, Y, dY = wave(35, 2, noise=0.1)
    Y[:missing] = torch.nan
    dY[::4, 1] = torch.nan
    data = X * 50, Y * 7 + 100, dY * 7 / 50
    report = fit(DerivativeGP(*data, method=method), seed=0)
    found = report.hyperparameters

    def loss(vector):
        vector = torch.tensor(vector, requires_grad=True)
        positive = vector.exp()
        value = DenseGP(*data, positive[:2], positive[2], positive[3], positive[4:6], vector[6]).loss()
        return value.item(), torch.autograd.grad(value, vector)[0].numpy()

    logs = np.log([*found["lengthscale"], found["scale"], found["nugget"], *found["gradient_nugget"]])
    start = np.append(logs, found["mean"])
    assert report.converged and report.loss == pytest.approx(loss(start)[0], abs=0.5)
    assert (
        loss(start)[0] - minimize(loss, start, jac=True, method="L-BFGS-B", options={"maxiter": 15}).fun < 0.5
    )


@pytest.mark.parametrize(("count", "kernel"), [(40, "rbf"), (40, "spline"), (1100, "rbf")])
def test_two_nearly_equal_values_among_gradients_suffice(count, kernel):
    X, Y, dY = wave(count, 2)
    kept = (Y - Y[0]).abs().argsort()[:2]
    model = DerivativeGP(X, (Y * torch.nan).index_copy(0, kept, Y[kept]), dY, kernel)
    fit(model, seed=0)
    assert relative(model.predict_mean(X), Y) < (1e-3 if kernel == "rbf" else 0.05)


def test_one_value_sets_the_level_but_not_its_noise():
    X, Y, dY = wave(40, 2)
    model = DerivativeGP(X, Y.where(torch.arange(40) == 7, torch.nan), dY)
    with pytest.warns(AccuracyWarning, match="One value"):
        fit(model, seed=0)
    model.set_hyperparameters(nugget=1e-10)
    fit(model, params=["lengthscale", "scale", "gradient_nugget", "mean"], seed=0)
    assert relative(model.predict_mean(X), Y) < 1e-3


def test_a_subset_without_values_has_a_likelihood():
    X, Y, dY = wave(20, 2, noise=0.1)
    Y[:15] = torch.nan
    data, _ = DerivativeGP(X, Y, dY).scaled_problem()
    subset = data.subset(torch.arange(15), "exact")
    found = Likelihood(subset, subset.first_guess(), {"lengthscale", "scale", "mean"}, 0)
    oracle = DenseGP(subset.points, Y[:15], subset.observations[:, 1:], **vars(found.hyperparameters))
    assert float(found.samples[0]) == pytest.approx(float(oracle.loss()))


def test_a_large_fit_recovers_each_noise_and_is_calibrated():
    X, Y, dY = wave(1500, 2)
    errors = normal(1500, 3, seed=7) * torch.tensor([0.02, 0.5, 0.1])
    model = DerivativeGP(X, Y + errors[:, 0], dY + errors[:, 1:])
    found = fit(model, seed=0).hyperparameters
    noise = [(found["scale"] * float(each)) ** 0.5 for each in (found["nugget"], *found["gradient_nugget"])]
    assert model.method == "dski" and noise == pytest.approx([0.02, 0.5, 0.1], rel=0.1)
    queries, truth, slopes = wave(1000, 2, seed=1)
    prediction = model.predict(queries)
    assert relative(prediction.gradient, slopes) < 0.01
    assert (
        0.93
        < scores(truth + 0.02 * normal(1000, seed=8), prediction.mean, prediction.variance)["coverage"]
        < 0.97
    )


@pytest.mark.parametrize("count", [150, 1500])
def test_exact_data_are_interpolated_and_the_error_bars_hold_beyond_them(count):
    x = uniform(count, 1)
    model = DerivativeGP(x, 1 / (1 + 30 * (x - 0.5) ** 2), -60 * (x - 0.5) / (1 + 30 * (x - 0.5) ** 2) ** 2)
    fit(model, seed=0)
    queries = torch.linspace(0.05, 2, 40).double()[:, None]
    prediction = model.predict(queries)
    errors = (prediction.mean - 1 / (1 + 30 * (queries - 0.5) ** 2)).abs()
    assert errors[queries < 0.95].max() < 1e-4 and (errors < 4 * prediction.stddev).all()
    assert prediction.stddev[queries < 0.95].max() < 1e-2 and prediction.stddev.max() < 2


def test_fine_structure_that_a_subset_misses_is_found(monkeypatch):
    monkeypatch.setattr(stages, "_PILOT_OBSERVATIONS", 50)
    x = uniform(500, 1)[:, 0]
    model = DerivativeGP(x, torch.sin(300 * x) + 0.1 * normal(500))
    fit(model, seed=0)
    assert relative(model.predict_mean(x + 1e-3), torch.sin(300 * (x + 1e-3))) < 0.15


def test_linear_axes_do_not_turn_the_others_into_noise():
    X = uniform(45, 9)
    slopes = torch.linspace(0, 0.05, 8).double()
    values = torch.sin(6 * X[:, 0]) + X[:, 1:] @ slopes
    gradients = torch.column_stack([6 * torch.cos(6 * X[:, 0]), slopes.expand(45, 8)])
    model = DerivativeGP(X[:25], values[:25], gradients[:25])
    fit(model, seed=0)
    assert relative(model.predict_mean(X[25:]), values[25:]) < 0.05


def test_spline_recovers_a_circle_from_its_normals():
    angle = 2 * torch.pi * uniform(60)
    ring = torch.column_stack([angle.cos(), angle.sin()])
    model = DerivativeGP(ring + 0.01 * normal(60, 2), torch.zeros(60), ring, "spline", "dski", grid_size=25)
    fit(model, seed=0)
    assert (model.predict_mean(0.95 * ring) < 0).all() and (model.predict_mean(1.05 * ring) > 0).all()


@pytest.mark.parametrize("method", ["exact", "dski"])
@pytest.mark.parametrize("slope", [0.0, 2.0])
def test_constant_and_linear_data(method, slope):
    X = uniform(20, 2)
    model = DerivativeGP(X, 5 + slope * X[:, 0], torch.tensor([slope, 0]).expand(20, 2), method=method)
    fit(model, seed=0)
    found = model.predict([[0.5, 0.5]])
    assert [*found.mean, *found.gradient[0]] == pytest.approx([5 + slope / 2, slope, 0], abs=1e-4)


@pytest.mark.parametrize("params", [["lengthscale"], ["scale", "mean"], "gradient_nugget"])
def test_only_the_named_parameters_move(params):
    model = model_at_setting(*wave(20, 2, noise=0.1))
    before, after = model.hyperparameters(), fit(model, params=params, seed=0).hyperparameters
    moved = {name for name in before if not np.array_equal(before[name], after[name])}
    assert moved == ({params} if isinstance(params, str) else set(params))


def test_a_seed_repeats_the_fit_and_global_state_is_untouched():
    state = torch.get_rng_state()
    first, second = (fit(DerivativeGP(*wave(25, 2, noise=0.1), method="dski"), seed=3) for _ in range(2))
    assert first.trace == second.trace and torch.equal(state, torch.get_rng_state())


def test_running_out_of_steps_warns():
    with pytest.warns(ConvergenceWarning, match="limit of 1 steps"):
        assert not fit(model_at_setting(*wave(20, 2)), warm_start=True, max_steps=1).converged


def test_an_interrupted_or_failed_fit_leaves_the_model_alone(monkeypatch):
    model = model_at_setting(*wave(20, 2), method="dski", preconditioner_rank=0, max_iterations=1)
    before = {name: value.clone() for name, value in model.state_dict().items()}
    with pytest.raises(NumericalError, match="Conjugate gradients stopped"):
        fit(model, params="lengthscale")

    def interrupt(self):
        raise KeyboardInterrupt

    monkeypatch.setattr(Likelihood, "derivatives", interrupt)
    with pytest.raises(KeyboardInterrupt):
        fit(model)
    torch.testing.assert_close(dict(model.state_dict()), before, rtol=0, atol=0)


@pytest.mark.parametrize(
    "bad", [{"params": ["nu"]}, {"params": []}, {"method": "coverage"}, {"max_steps": 0}]
)
def test_bad_options(bad):
    with pytest.raises(InputError, match=next(iter(bad))):
        fit(DerivativeGP(*wave(5, 1)), **bad)


def test_trust_region_stops_at_a_bound_and_reports_an_obstacle():
    def evaluate(point, wall=np.inf):
        if point[0] > wall:
            raise NumericalError("A wall.")
        return NoisyLoss(point, np.full(2, ((point - 3) ** 2).sum()), 2 * (point - 3), np.eye(2), 1e-9, None)

    arguments = evaluate(np.zeros(2)), np.array([[-9, -9], [9, 2.0]]), np.ones(2), 50
    best, converged, _ = minimize_noisy(evaluate, *arguments)
    assert converged and best.point == pytest.approx([3, 2], abs=1e-3)
    best, converged, message = minimize_noisy(lambda point: evaluate(point, 1.5), *arguments)
    assert not converged and "A wall." in message and best.point[0] <= 1.5
