"""The fit by blocks and the calibrated intervals, with the limits lowered so that small data reach them."""

import pickle
from dataclasses import replace

import pytest
import torch

from tests.derivatives.oracle import SETTING, DenseGP, model_at_setting, normal, relative, uniform, wave
from torch_muygps import DerivativeGP, fit, load, save
from torch_muygps.derivatives import calibrated, likelihood, solver_choice, solvers
from torch_muygps.derivatives.calibration import covering_factor, leave_one_out
from torch_muygps.derivatives.likelihood import Likelihood
from torch_muygps.errors import AccuracyWarning, ConvergenceWarning
from torch_muygps.training.derivative import blocks, intervals, stages

pytestmark = pytest.mark.filterwarnings("error::torch_muygps.errors.MuyGPWarning")


@pytest.fixture
def small_blocks(monkeypatch):
    for module in (blocks, intervals, likelihood, stages):
        monkeypatch.setattr(module, "DENSE_LIMIT", 200)
    monkeypatch.setattr(stages, "_PILOT_OBSERVATIONS", 100)


@pytest.fixture
def never_dense(monkeypatch):
    monkeypatch.setattr(solver_choice, "ALWAYS_DENSE", 0)
    monkeypatch.setattr(solver_choice, "LARGEST_DENSE", 0)


@pytest.fixture
def few_pivots(never_dense, monkeypatch):
    monkeypatch.setattr(calibrated, "_RANKS", (150, 150))


def peak(count, dim, seed=0):
    """A function with heavier tails in its spectrum than the squared exponential expects."""
    X = (0.4 * normal(count, dim, seed=seed)).requires_grad_()
    Y = 1 / (1 + (X - 0.2).square().sum(1)) + 0.1 * X[:, 0] * X[:, 1]
    return X.detach(), Y.detach(), torch.autograd.grad(Y.sum(), X)[0]


def with_gaps(X, Y, dY):
    Y[::5] = dY[::3, 1] = torch.nan
    return X, Y, dY


def coverage(prediction, truth):
    low, high = prediction.interval(0.95)
    return float(((low <= truth) & (truth <= high)).double().mean())


def scaled(model):
    data, scaling = model.scaled_problem()
    return data, scaling.inward(model.current())


def dense(data, rows, given):
    return DenseGP(data.points[rows], data.observations[rows, 0], data.observations[rows, 1:], **vars(given))


@pytest.mark.parametrize("gradients", [True, False])
def test_the_likelihood_of_blocks_is_the_sum_of_dense_ones(gradients):
    X, Y, dY = wave(30, 4, noise=0.1)
    data, given = scaled(model_at_setting(*with_gaps(X, Y, dY) if gradients else (X, Y)))
    found = Likelihood(replace(data, blocks=(18, 12)), given, set(likelihood.SEARCHED), 0)
    logs = torch.cat([given.lengthscale, given.nuggets()]).log().requires_grad_()
    lengthscale, nugget, gradient_nugget = logs.exp().split([4, 1, 4])
    slopes = data.observations[:, 1:] if gradients else torch.full_like(X, torch.nan)
    parts = zip(*(each.split(18) for each in (data.points, data.observations[:, 0], slopes)), strict=True)
    loss = sum(
        DenseGP(*part, lengthscale, given.scale, nugget, gradient_nugget, given.mean).loss() for part in parts
    )
    torch.testing.assert_close(found.samples[0], loss.detach())
    torch.testing.assert_close(found.gradient()[0], torch.autograd.grad(loss, logs)[0])


def test_blocks_are_disjoint_and_ever_tighter(small_blocks):
    found = blocks.in_blocks(scaled(DerivativeGP(*wave(3000, 4)))[0], torch.arange(3000), True)
    spreads = [float(part.std(0).mean()) for part in found.points.split(found.blocks)]
    assert found.blocks == (40, 40, 40) and len(found.points.unique(dim=0)) == 120
    assert spreads[0] > 1.2 * spreads[1] > 1.44 * spreads[2]


def test_leaving_out_matches_a_dense_gp_without_the_point(monkeypatch):
    monkeypatch.setattr(solvers, "_PANEL", 12)
    data, given = scaled(model_at_setting(*with_gaps(*wave(20, 4, noise=0.1))))
    expected = []
    for row in (row for row in range(10, 20) if row % 5):
        mean, _, variance = dense(data, torch.arange(20) != row, given).predict(data.points[row, None])
        expected.append([data.observations[row, 0] - mean[0], variance[0, 0] + given.scale * given.nugget])
    torch.testing.assert_close(torch.column_stack(leave_one_out(data, given, 10)), torch.tensor(expected))


def test_the_covering_factor_of_normal_errors_is_their_variance():
    assert covering_factor(3 * normal(4000), lambda factor: factor) == pytest.approx(9, rel=0.1)


def test_a_fit_by_blocks_predicts_nearly_as_the_whole_likelihood_does_and_covers(small_blocks, monkeypatch):
    data, (queries, truth, _) = peak(250, 4), peak(2000, 4, seed=1)
    model, whole = DerivativeGP(*data), DerivativeGP(*data, calibrate=False)
    assert max(entry["points"] for entry in fit(model, seed=0).trace) == 120
    monkeypatch.setattr(likelihood, "DENSE_LIMIT", 2000)
    assert fit(whole, blocks=False, seed=0).trace[-1]["points"] == 250
    found = model.predict(queries)
    assert relative(found.mean, truth) < 1.3 * relative(whole.predict_mean(queries), truth)
    # The 95th percentile of one sample's 250 errors is noisy, so take the mean of several samples.
    shares = [coverage(found, truth)]
    for seed in (2, 3, 4):
        fit(other := DerivativeGP(*peak(250, 4, seed)), seed=0)
        shares.append(coverage(other.predict(queries), truth))
    assert 0.93 < sum(shares) / 4 < 0.97


def test_a_small_fit_widens_intervals_that_the_likelihood_leaves_too_narrow():
    (queries, truth, _), shares = peak(2000, 4, seed=1), {True: [], False: []}
    for seed in (10, 11, 12, 13):
        for calibrate, found in shares.items():
            fit(model := DerivativeGP(*peak(120, 4, seed), calibrate=calibrate), seed=0)
            found.append(coverage(model.predict(queries), truth))
    assert sum(shares[False]) / 4 < 0.93 < sum(shares[True]) / 4 < 0.97


def test_a_small_fit_never_narrows_the_intervals_and_reports_only_its_search():
    found, plain = (fit(DerivativeGP(*wave(100, 4), calibrate=flag), seed=0) for flag in (True, False))
    torch.testing.assert_close(found.hyperparameters, plain.hyperparameters)
    assert found.trace == plain.trace


def test_a_flat_axis_gets_the_faint_noise_of_the_values():
    X, Y, dY = wave(40, 3)
    X, dY = torch.column_stack([X, uniform(40, 1, seed=5)]), torch.column_stack([dY, torch.zeros(40)])
    found = fit(DerivativeGP(X, Y, dY), seed=0).hyperparameters
    noise = float((found["scale"] * found["gradient_nugget"][3]).sqrt())
    assert noise == pytest.approx(1e-5 * float(Y.std()), rel=0.5)


def test_real_noise_is_kept_and_only_named_parameters_move(small_blocks):
    model = DerivativeGP(*wave(300, 4, noise=0.1))
    found = fit(model, seed=0).hyperparameters
    noise = (found["scale"] * torch.cat([found["gradient_nugget"], torch.tensor([found["nugget"]])])).sqrt()
    assert noise.tolist() == pytest.approx([0.1] * 5, rel=0.3)
    after = fit(model, params="lengthscale", warm_start=True, seed=1).hyperparameters
    assert (after["scale"], after["nugget"]) == (found["scale"], found["nugget"])


def test_dskip_is_fitted_by_the_exact_likelihood_and_still_warns_of_its_rank():
    data = wave(25, 5, noise=0.05)
    expected = fit(DerivativeGP(*data), seed=0).hyperparameters
    with pytest.warns(AccuracyWarning, match="D-SKIP of rank 3"):
        found = fit(DerivativeGP(*data, method="dskip", rank=3), seed=0).hyperparameters
    torch.testing.assert_close(found, expected)


@pytest.mark.parametrize("method", ["exact", "dskip"])
def test_a_complete_preconditioner_gives_the_dense_posterior(method, never_dense):
    data, queries = with_gaps(*wave(150, 4, noise=0.02)), uniform(6, 4, seed=1)
    model = model_at_setting(*data, method=method)
    model.set_hyperparameters(lengthscale=3.0)
    mean, _, covariance = DenseGP(*data, **SETTING | {"lengthscale": 3.0}).predict(queries)
    assert relative(model.predict(queries).latent_variance, covariance.diag()) < 1e-3
    assert relative(model(queries).mean, mean) < 1e-5
    assert relative(model(queries).covariance_matrix, covariance) < 1e-3
    assert torch.autograd.gradcheck(lambda x: model(x).variance, queries[:1].requires_grad_(), atol=1e-7)


def test_the_least_noise_that_a_fit_allows_is_solved(never_dense):
    (X, Y, dY), (queries, truth, _) = wave(300, 4), wave(50, 4, seed=1)
    model = DerivativeGP(X, Y, dY)
    model.set_hyperparameters(lengthscale=1.5, nugget=1e-11, gradient_nugget=1e-11)
    assert relative(model.predict(queries).mean, truth) < 1e-3


def test_with_few_pivots_the_mean_is_near_exact_and_held_out_points_size_the_intervals(few_pivots):
    (queries, truth, _), shares = peak(500, 4, seed=1), []
    setting = {"lengthscale": 0.7, "scale": 0.02, "nugget": 1e-4, "gradient_nugget": 1e-2, "mean": 0.3}
    for seed in (0, 2, 3, 4):
        model = DerivativeGP(*(data := with_gaps(*peak(400, 4, seed))))
        model.set_hyperparameters(**setting)
        shares.append(coverage(found := model.predict(queries), truth))
    mean, _, covariance = DenseGP(*data, **setting).predict(queries[:20])
    assert ((found.mean[:20] - mean).abs() < 0.1 * covariance.diag().sqrt()).all()
    assert 0.93 < sum(shares) / 4 < 0.97
    assert float(model.predict(queries[:1] + 50).latent_variance) == pytest.approx(0.02)


def test_with_few_pivots_solves_still_give_the_models_own_variance(few_pivots):
    data, queries = wave(120, 4), uniform(3, 4, seed=1)
    model, expected = model_at_setting(*data), DenseGP(*data, **SETTING).predict(queries)[2].diag()
    for found in (model.predict(queries, variance="solve").latent_variance, model(queries).variance):
        assert relative(found, expected) < 1e-5


def test_an_unfinished_solve_warns(few_pivots):
    with pytest.warns(ConvergenceWarning, match="Conjugate gradients stopped"):
        model_at_setting(*wave(120, 4), max_iterations=2).predict(uniform(2, 4))


def test_files_keep_the_calibration_and_older_ones_keep_the_bound(few_pivots, tmp_path):
    data, queries = wave(120, 4), uniform(5, 4, seed=1)
    model, expected = model_at_setting(*data), model_at_setting(*data, calibrate=False).predict(queries)
    save(model, tmp_path / "model.pt")
    assert torch.equal(load(tmp_path / "model.pt").predict(queries).variance, model.predict(queries).variance)
    assert not torch.allclose(model.predict(queries).variance, expected.variance)
    record = model.to_record()
    del record["arguments"]["calibrate"], vars(model._settings)["calibrate"]
    for old in (DerivativeGP.from_record(record), pickle.loads(pickle.dumps(model))):
        assert torch.equal(old.predict(queries).variance, expected.variance)


def test_a_state_dict_says_whether_to_calibrate():
    X = torch.rand(9, 4, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    model, other = (DerivativeGP(X, X.sum(1), torch.ones_like(X)) for _ in range(2))
    other.load_state_dict(state := model.state_dict())
    assert other.to_record()["arguments"]["calibrate"]
    other.load_state_dict({name: value for name, value in state.items() if name != "calibrated"})
    assert not other.to_record()["arguments"]["calibrate"]
    other.load_state_dict(state)
    assert other.to_record()["arguments"]["calibrate"]
