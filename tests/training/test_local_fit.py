import itertools
import random
import warnings

import gpytorch
import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from scipy.optimize import minimize

from tests import dense
from torch_muygps import LocalMuyGP, fit, scores
from torch_muygps.errors import ConvergenceWarning, ExtrapolationWarning, InputError
from torch_muygps.training.local import acquisition, objective

TRUTH = {"nu": 0.9, "lengthscale": 0.15, "nugget": 0.02}
pytestmark = pytest.mark.filterwarnings("ignore::torch_muygps.errors.ExtrapolationWarning")


@pytest.fixture(scope="module")
def field():
    rng = np.random.default_rng(0)
    x = rng.random((1600, 2))
    y = dense.draw(x, rng, **TRUTH)
    return x[:1000], y[:1000], x[1000:], y[1000:]


def fitted(x, y, fit_options=None, **options):
    model = LocalMuyGP(x, y, **{"nn_count": 15, "engine": "fused"} | options)
    return model, fit(model, **{"method": "lbfgs", "seed": 0} | (fit_options or {}))


def score(model, z, truth, **options):
    prediction = model.predict(z, **options)
    return scores(truth, prediction.mean, prediction.variance)


@pytest.mark.parametrize(
    ("method", "loss"),
    [*itertools.product(["lbfgs", "coverage"], ["lool", "looph", "mse", "pseudo_huber"]), ("bayes", "lool")],
)
def test_every_method_and_loss_comes_close_to_the_true_model(field, method, loss):
    x, y, z, truth = field
    model, report = fitted(x, y, {"method": method, "loss": loss})
    oracle = LocalMuyGP(x, y, nn_count=15)
    oracle.set_hyperparameters(**TRUTH, scale=1, mean=0)
    reached = score(model, z, truth)
    assert report.converged
    assert reached["crps"] < 1.04 * score(oracle, z, truth)["crps"]
    assert reached["coverage"] == pytest.approx(0.95, abs=0.03)


@pytest.mark.parametrize("engine", ["torch", "fused"])
def test_lbfgs_finds_the_minimum_that_scipy_finds_on_a_dense_loss(field, engine):
    x, y = field[0][:50], field[1][:50]
    model = LocalMuyGP(x, y, anisotropy="none", engine=engine)
    model.set_hyperparameters(nu=0.9, nugget=0.02, mean=0.0)

    def loss(logs):
        covariance = np.exp(logs[0]) * (dense.correlation(x, x, 0.9, np.exp(logs[1])) + 0.02 * np.eye(50))
        precision = np.linalg.inv(covariance)
        return np.mean((precision @ y) ** 2 / precision.diagonal() - np.log(precision.diagonal()))

    report = fit(model, method="lbfgs", params=["lengthscale", "scale"], seed=0)
    best, values = minimize(loss, [0, -2], method="Nelder-Mead"), model.hyperparameters()
    assert report.loss == pytest.approx(best.fun, abs=1e-5)
    assert report.loss == pytest.approx(loss(np.log([values["scale"], values["lengthscale"]])), abs=1e-8)
    assert [values["nu"], values["nugget"], values["mean"]] == pytest.approx([0.9, 0.02, 0.0])


def test_the_report_describes_the_model_that_is_left(field):
    x, y = field[:2]
    model, report = fitted(
        x, y, {"method": "coverage", "stationary": True, "holdout": "loo", "levels": [0.8, 0.95]}
    )
    left_out = model.leave_one_out()
    for level in (0.8, 0.95):
        covered = scores(y, left_out.mean, left_out.variance, level)["coverage"]
        assert report.coverage[level] == pytest.approx(covered, abs=0.004)
    assert {step["stage"] for step in report.trace} == {"lbfgs", "trial", "multipliers", "final"}


@pytest.mark.parametrize("known_noise", [False, True])
def test_the_constraint_mends_coverage_that_the_likelihood_misses(field, known_noise):
    rng = np.random.default_rng(1)
    x, y = field[0], field[1] + 0.3 * rng.standard_t(1.5, 1000)
    options = {"train_Yvar": np.full(1000, 0.01)} if known_noise else {}
    plain, constrained = (
        fitted(x, y, {"method": method, "levels": [0.8], "holdout": "loo"}, **options)[1].coverage[0.8]
        for method in ("lbfgs", "coverage")
    )
    assert plain > 0.92
    assert constrained == pytest.approx(0.8, abs=0.03)


def test_robust_losses_resist_outliers(field):
    x, y, z, truth = field
    spoiled = y + 15 * (np.arange(1000) % 100 == 0)
    plain, robust = (fitted(x, spoiled, {"loss": loss})[0] for loss in ("lool", "looph"))
    assert score(robust, z, truth)["interval"] < 0.8 * score(plain, z, truth)["interval"]


def test_the_paper_preset_starts_cold_and_uses_classic_qei(field, monkeypatch):
    built = []
    classic = acquisition.ACQUISITIONS["qei"]
    monkeypatch.setitem(acquisition.ACQUISITIONS, "qei", lambda *a, **k: built.append(1) or classic(*a, **k))
    model = LocalMuyGP(*field[:2], nn_count=10)
    model.set_hyperparameters(scale=1.0, nugget=0.02)
    report = fit(model, preset="paper", seed=0)
    stages = [step["stage"] for step in report.trace]
    assert "lbfgs" not in stages
    assert (len(built), stages.count("trial"), stages.count("multipliers")) == (40, 43, 4)
    assert [report.hyperparameters[name] for name in ("scale", "nugget")] == pytest.approx([1.0, 0.02])
    assert report.coverage[0.95] == pytest.approx(0.95, abs=0.02)


def test_a_seed_repeats_a_fit_and_no_global_state_changes(field, capsys):
    def state():
        return torch.get_rng_state().tolist(), np.random.get_state()[1].tolist(), random.getstate()

    before = state()
    first = fitted(*field[:2], {"method": "coverage", "seed": None, "batch_size": 200})[1]
    second = fitted(*field[:2], {"method": "coverage", "seed": first.seed, "batch_size": 200})[1]
    assert first.trace == second.trace
    assert state() == before
    assert capsys.readouterr() == ("", "")


def test_units_and_irrelevant_columns_hardly_matter(field):
    x, y, z, truth = field
    rng = np.random.default_rng(0)
    plain = score(fitted(x, y)[0], z, truth)["rmse"]
    stretched = fitted(x * [5000, 1] + 4e6, 1e-7 * y)[0]
    assert score(stretched, z * [5000, 1] + 4e6, 1e-7 * truth)["rmse"] == pytest.approx(
        1e-7 * plain, rel=1e-3
    )
    padded_x, padded_z = (np.column_stack([p, rng.random((len(p), 5)), np.ones(len(p))]) for p in (x, z))
    assert score(fitted(padded_x, y)[0], padded_z, truth)["rmse"] < 1.04 * plain


def test_a_rotated_field_is_recovered():
    rng = np.random.default_rng(0)
    x = rng.random((1000, 2))
    y = dense.draw(
        x @ np.array([[1, 1], [1, -1]]) / 2**0.5, rng, nu=1.0, lengthscale=[0.05, 0.4], nugget=1e-3
    )
    axes, inverse_lengths, _ = np.linalg.svd(fitted(x, y)[0].metric().detach())
    assert abs(axes[:, 0].sum()) / 2**0.5 > 0.995
    assert inverse_lengths[0] / inverse_lengths[1] == pytest.approx(8, rel=0.25)


def test_the_trend_is_generalised_least_squares(field):
    x, noise = field[0][:40], field[1][:40]
    covariates = np.column_stack([1e6 + 100 * x[:, 0], np.cos(9 * x[:, 1])])
    y = covariates @ [0.03, -2] + noise
    model = LocalMuyGP(x, y, covariates=covariates)
    model.set_hyperparameters(**TRUTH)
    values = fit(model, method="lbfgs", params=["mean", "coefficients"]).hyperparameters
    root = np.linalg.cholesky(dense.correlation(x, x, 0.9, 0.15) + 0.02 * np.eye(40))
    design = np.column_stack([np.ones(40), covariates])
    expected = np.linalg.lstsq(np.linalg.solve(root, design), np.linalg.solve(root, y), rcond=1e-15)[0]
    assert_allclose([values["mean"], *values["coefficients"]], expected, rtol=1e-5)


def test_a_slope_is_found_where_ordinary_least_squares_is_misled(field):
    x, y = field[:2]
    smooth = fitted(x, y)[0].predict(x, nn_count=50).mean.numpy()
    covariate = smooth + 3 * np.random.default_rng(0).normal(size=1000)
    slope = fitted(x, y - 0.65 * covariate, covariates=covariate)[1].hyperparameters["coefficients"].item()
    assert abs(np.polyfit(covariate, y - 0.65 * covariate, 1)[0] + 0.65) > 0.05
    assert slope == pytest.approx(-0.65, abs=0.02)


def test_a_users_own_modules_are_trained_within_their_constraints(field):
    x, y, z, truth = field
    kernel = gpytorch.kernels.MaternKernel(1.5, lengthscale_constraint=gpytorch.constraints.Interval(0.2, 3))
    own = {
        "likelihood": gpytorch.likelihoods.GaussianLikelihood(),
        "mean_module": gpytorch.means.LinearMean(2),
    }
    own["mean_module"].initialize(weights=torch.zeros(2, 1), bias=torch.zeros(1))
    model, _ = fitted(x, y + 40 * x[:, 0], {"method": "coverage"}, covar_module=kernel, engine="auto", **own)
    assert 0.2 <= kernel.lengthscale.item() < 0.4
    assert own["mean_module"].weights[0].item() == pytest.approx(40, abs=4)
    assert score(model, z, truth + 40 * z[:, 0])["crps"] < 1.1 * score(fitted(x, y)[0], z, truth)["crps"]


def test_several_outputs_get_their_own_scale_and_a_constant_one_does_no_harm(field):
    x, y = field[:2]
    single = fitted(x, y)[1].hyperparameters
    several = fitted(x, np.column_stack([y, 5 - 1000 * y, np.ones(1000)]))[1].hyperparameters
    assert several["nu"] == pytest.approx(single["nu"], rel=1e-2)
    assert_allclose(several["scale"][:2], single["scale"] * np.array([1, 1e6]), rtol=1e-2)


@pytest.mark.parametrize("count", [3, 8, 30])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.filterwarnings("ignore::torch_muygps.errors.ConvergenceWarning")
@pytest.mark.filterwarnings("error::torch_muygps.errors.OutlierWarning")
def test_small_noise_free_data_with_repeats(count, dtype):
    x = np.linspace(0, 1, count, dtype=dtype).repeat(2)
    model, _ = fitted(x, np.sin(3 * x), {"method": "coverage"})
    # Three sites cannot rule noise out.
    assert_allclose(model.predict(x).mean, np.sin(3 * x), atol=0.01 if count > 3 else 0.1)


def test_constant_targets_are_reported():
    with pytest.warns(ConvergenceWarning, match="constant"):
        model, report = fitted(np.arange(20.0), np.full(20, 3.0))
    assert not report.converged
    assert model.predict([4.5]).mean.item() == 3


def test_far_queries_warn_once_unless_the_fit_was_told_of_them(field):
    x, y = field[:2]
    outside = np.linalg.norm(x - 0.5, axis=1) > 0.35
    model, _ = fitted(x[outside], y[outside])
    with pytest.warns(ExtrapolationWarning, match="predict_at") as caught:
        model.predict(x[~outside], chunk_size=10)
        model.predict(x[~outside])
    assert len(caught) == 1
    fit(model, method="lbfgs", predict_at=x[~outside], seed=0)
    with warnings.catch_warnings(action="error"):
        model.predict(x[~outside])


def test_an_interrupted_fit_leaves_the_model_as_it_was(field, monkeypatch):
    def interrupt(*args, **kwargs):
        raise KeyboardInterrupt

    model = LocalMuyGP(*field[:2], nn_count=10, anisotropy="none")
    before = model.hyperparameters()
    monkeypatch.setattr(objective.FitTask, "record", interrupt)
    with pytest.raises(KeyboardInterrupt):
        fit(model)
    assert model.hyperparameters() == before
    assert all(parameter.requires_grad for parameter in model.parameters())


@pytest.mark.parametrize(
    "options",
    [
        {"method": "adam"},
        {"loss": "mae"},
        {"params": ["rho"]},
        {"levels": [95]},
        {"batch_size": 0},
        {"predict_at": [[0.0, np.nan]]},
        {"preset": "quick"},
        {"seed": -1},
        {"epochs": 3},
    ],
)
def test_bad_options_are_named(field, options):
    with pytest.raises(InputError, match=next(iter(options))):
        fit(LocalMuyGP(*field[:2]), **options)


def wavy(count, noise, seed=0):
    rng = np.random.default_rng(seed)
    x, z = rng.random((2, count, 2))
    signal, truth = (np.sin(6 * p[:, 0]) * np.cos(5 * p[:, 1]) for p in (x, z))
    return x, signal + noise * rng.normal(size=count), z, truth


@pytest.mark.parametrize("seed", range(3))
def test_queries_far_beyond_the_data_do_not_spoil_the_fit(seed):
    x, y, z, truth = wavy(600, 0.1, seed)
    model, _ = fitted(x, y, {"method": "coverage", "predict_at": z + 3, "batch_size": 1000})
    assert model.predict(z + 3).mean.abs().max() < 1.5
    assert score(model, z, truth)["rmse"] < 0.15


def test_gap_matching_keeps_the_noise_of_much_repeated_sites():
    x, y, z, _ = wavy(30, 0.0)
    noisy = y.repeat(30) + 0.1 * np.random.default_rng(0).normal(size=900)
    values = fitted(x.repeat(30, 0), noisy, {"predict_at": z, "batch_size": 1500})[1].hyperparameters
    assert values["nugget"] * values["scale"] == pytest.approx(0.01, rel=0.5)


@pytest.mark.filterwarnings("ignore::torch_muygps.errors.ConvergenceWarning")
def test_overstated_noise_is_not_cured_by_worse_predictions():
    x, y, z, truth = wavy(600, 0.5)
    plain, constrained = (
        score(fitted(x, y, {"method": method}, train_Yvar=np.full(600, 0.35))[0], z, truth)["rmse"]
        for method in ("lbfgs", "coverage")
    )
    assert constrained < 1.2 * plain


@pytest.mark.parametrize("case", ["tiny float32", "absolute noise"])
def test_the_scale_matches_the_errors(case):
    x, y, _, _ = wavy(400, 0.1)
    if case == "tiny float32":
        x, y, options = x.astype("f"), (1e-12 * y).astype("f"), {}
    else:
        options = {"likelihood": gpytorch.likelihoods.GaussianLikelihood()}
    left_out = fitted(x, y, {"loss": "mse"}, **options)[0].leave_one_out()
    assert np.std((y - left_out.mean.numpy()) / left_out.stddev.numpy()) == pytest.approx(1, abs=0.03)


def test_inference_mode_is_left_or_named():
    x, y, _, _ = wavy(40, 0.1)
    model = LocalMuyGP(x, y)
    with torch.inference_mode():
        assert fit(model, method="lbfgs", seed=0).converged
        with pytest.raises(InputError, match="inference_mode"):
            fit(LocalMuyGP(x, y))
