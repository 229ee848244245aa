import itertools
import math

import mpmath
import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import multivariate_normal
from sklearn.gaussian_process.kernels import Matern

from torch_muygps import ExactMaternGP, fit, scores
from torch_muygps.errors import ConvergenceWarning, InputError, JitterWarning, NumericalError
from torch_muygps.training.exact import search
from torch_muygps.training.exact.diagnostics import roughness
from torch_muygps.training.exact.rescore import rescore
from torch_muygps.training.exact.selection import matern_likelihoods

pytestmark = pytest.mark.filterwarnings("error::torch_muygps.errors.MuyGPWarning")

EVERYTHING = ["lengthscale", "scale", "mean", "nugget", "nu"]


def sample(n=20, noise=0.0, seed=0):
    random = np.random.default_rng(seed)
    X = random.random((n, 2))
    return X, np.sin(6 * X[:, 0]) * (1 + X[:, 1]) + noise * random.normal(size=n)


def dense_covariance(X, values):
    kernel = Matern(np.asarray(values["lengthscale"]), nu=values["nu"])
    return values["scale"] * (kernel(X) + values["nugget"] * np.eye(len(X)))


@pytest.fixture
def branin(data_file):
    table = np.loadtxt(data_file("mle/branin_uniform.csv"), delimiter=",", skiprows=1)
    return table[:, 1:3], table[:, 3]


def test_the_default_fit_finds_the_branin_optimum(branin):
    X, y = branin
    model = ExactMaternGP(X[:50], y[:50])
    report = fit(model)
    assert report.converged and report.jitter == report.hyperparameters["nugget"] == 0
    assert rescore(X[:50], y[:50], model.hyperparameters()) == pytest.approx(report.rescored_loss, abs=1e-9)
    assert report.loss == pytest.approx(report.rescored_loss, abs=1e-5) and report.loss < 111.6
    assert report.diagnostics.condition_number > 1e16 and report.diagnostics.likelihood_noise < 1e-6
    assert (model.predict(X[50:]).mean.numpy() - y[50:]).std() < 0.19


def test_the_likelihood_is_right_where_plain_float64_is_wrong_by_more_than_one(branin):
    X, y = (part[:50] for part in branin)
    model = ExactMaternGP(X, y, nugget=0.0)
    model.set_hyperparameters(lengthscale=[321.0, 2491.0])
    report = fit(model, params=["mean", "scale"])
    assert report.loss == pytest.approx(111.71, abs=0.01)
    assert 1e-10 < report.diagnostics.likelihood_noise < 1e-6
    assert report.loss == pytest.approx(report.rescored_loss, abs=1e-5)


@pytest.mark.parametrize("nu", [0.5, 1.3, 1.5, 2.5, math.inf])
def test_rescoring_agrees_with_scipy(nu):
    X, y = sample(7)
    values = {"nu": nu, "lengthscale": [0.4, 0.9], "scale": 2.0, "nugget": 0.01, "mean": 0.3}
    noise, digits = np.linspace(0, 1, 7), mpmath.mp.dps
    expected = -multivariate_normal(np.full(7, 0.3), dense_covariance(X, values) + np.diag(noise)).logpdf(y)
    assert rescore(X, y, values, known_noise=noise) == pytest.approx(expected, abs=1e-10)
    assert mpmath.mp.dps == digits


def test_rescoring_agrees_with_mpmaths_own_algebra_on_a_nearly_singular_matrix():
    X, y = sample(15)
    with mpmath.workdps(80):
        K = mpmath.matrix([[(1 + (mpmath.mpf(a) - b) ** 2) ** -2 for b in X[:, 0]] for a in X[:, 0]])
        quadratic = mpmath.fdot(y, mpmath.lu_solve(K, mpmath.matrix(y)))
        expected = float(quadratic / 1e20 + mpmath.log(mpmath.det(2e20 * mpmath.pi * K))) / 2
    values = {"nu": 2.0, "lengthscale": 1.0, "scale": 1e20, "nugget": 0.0, "mean": 0.0}
    assert rescore(X[:, :1], y, values, "rq") == pytest.approx(expected, rel=1e-13)


@pytest.mark.parametrize(("lengthscale", "profile"), list(itertools.product([0.4, 9.0], [True, False])))
@pytest.mark.parametrize(
    "options", [{}, {"nu": 0.8}, {"nu": 3.0, "train_Yvar": 0.01}, {"kernel": "rq"}], ids=str
)
def test_the_gradient_matches_differences(options, lengthscale, profile):
    model = ExactMaternGP(*sample(12), nugget=1e-3, **options)
    model.set_hyperparameters(lengthscale=[lengthscale, 2 * lengthscale], mean=0.5)
    (mll,), _ = matern_likelihoods(model, EVERYTHING, profile)
    mll.jitter_boost = 1e8  # Large enough for its own slope to show.
    values = mll.starts("current")[0][0]
    steps = 1e-5 * np.diag(values)
    differences = [mll.evaluate(values + h, None).loss - mll.evaluate(values - h, None).loss for h in steps]
    gradient = mll.evaluate(values, None, gradient=True).gradient
    np.testing.assert_allclose(gradient * values, np.array(differences) / 2e-5, rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize(
    "options",
    [
        {"start": "profiled", "profile": False},
        {"start": "moment", "profile": False},
        {"start": "current"},
        {"parameterization": "softplus"},
        {"parameterization": "softplus-standardized", "profile": False},
        {"stopping": "strict", "restarts": 0},
        {"starts": 3, "seed": 1},
        {"preset": "fast"},
        {"jitter": 0},
    ],
    ids=str,
)
def test_every_lever_takes_its_own_path_to_the_optimum_of_an_easy_problem(options):
    X, y = sample(25, 0.05)
    default, report = (fit(ExactMaternGP(X, y, nugget="learned"), **given) for given in ({}, options))
    values = report.hyperparameters
    assert report.converged and report.trace != default.trace
    assert report.loss == pytest.approx(default.loss, abs=0.02)
    dense = multivariate_normal(np.full(25, values["mean"]), dense_covariance(X, values))
    assert report.loss == pytest.approx(-dense.logpdf(y), abs=1e-7)


def test_noise_is_found_with_the_defaults_and_the_intervals_cover():
    (X, y), (new_X, new_y) = sample(120, 0.2), sample(2000, 0.2, seed=1)
    model = ExactMaternGP(X, y)
    values = fit(model).hyperparameters
    assert math.sqrt(values["scale"] * values["nugget"]) == pytest.approx(0.2, rel=0.2)
    predicted = model.predict(new_X)
    assert 0.9 < scores(new_y, predicted.mean, predicted.variance)["coverage"] < 0.99


@settings(max_examples=5)
@given(st.integers(-12, 12), st.integers(-30, 30))
def test_the_fit_does_not_depend_on_units_or_offsets(x_power, y_power):
    X, y = sample(15)
    units, y_unit = np.array([10.0**x_power, 3.0]), 10.0**y_power
    plain, moved = fit(ExactMaternGP(X, y)), fit(ExactMaternGP((X + 1e4) * units, (y - 1e4) * y_unit))
    assert moved.loss - 15 * math.log(y_unit) == pytest.approx(plain.loss, abs=1e-5)
    lengthscales = (report.hyperparameters["lengthscale"].numpy() for report in (moved, plain))
    np.testing.assert_allclose(next(lengthscales) / units, next(lengthscales), rtol=1e-3)


def test_only_the_named_hyperparameters_move_and_nu_can_be_one():
    X = np.linspace(0, 1, 120)
    rough = np.random.default_rng(0).normal(size=120).cumsum()
    model = ExactMaternGP(X, rough, nugget=0.0)
    before = model.hyperparameters()
    after = fit(model, params=["nu", "lengthscale", "scale"]).hyperparameters
    assert after["mean"] == before["mean"] and after["nugget"] == 0
    assert after["nu"] == pytest.approx(0.5, abs=0.15)


def test_a_start_on_the_white_noise_plateau_is_rescued(data_file, monkeypatch):
    monkeypatch.setattr(search, "_FEW_ROWS", 0)
    table = np.genfromtxt(data_file("mle/benchmark/weldedbeamdesign_5d.csv"), delimiter=",", skip_header=1)
    stuck, rescued = (fit(ExactMaternGP(table[:, 1:5], table[:, 6], nugget=0), restarts=k) for k in (0, 5))
    assert rescued.loss < stuck.loss - 10


def test_a_parabola_is_predicted_although_its_fitted_mean_is_vast():
    X = sample(30)[0][:, 0]
    model = ExactMaternGP(X, X**2)
    assert abs(fit(model, preset="fast").hyperparameters["mean"]) > 1e6
    np.testing.assert_allclose(model.predict([0.3, 0.6]).mean, [0.09, 0.36], atol=1e-9)


def test_the_grid_reaches_down_to_the_spacing_of_clustered_points():
    X, y = sample(25, 0.05)
    alone = fit(ExactMaternGP(X, y))
    both = fit(ExactMaternGP(np.vstack([X, X + 1e4]), np.hstack([y, y])), restarts=0)
    assert both.loss == pytest.approx(2 * alone.loss, abs=1e-3)


def test_a_multi_start_repeats_with_its_seed_and_leaves_the_generators_alone():
    state = torch.get_rng_state(), np.random.get_state()[1].copy()
    first = fit(ExactMaternGP(*sample(8), nugget=0), starts=3)
    assert fit(ExactMaternGP(*sample(8), nugget=0), starts=3, seed=first.seed).trace == first.trace
    assert torch.equal(state[0], torch.get_rng_state()) and (state[1] == np.random.get_state()[1]).all()


def test_jitter_is_reported_and_does_not_pile_up():
    X = np.linspace(0, 1, 30)
    model = ExactMaternGP(X, np.sin(6 * X), kernel="rbf", nugget=0.0)
    with pytest.warns(JitterWarning, match="jitter of"):
        first, second = fit(model), fit(model)
    assert (
        0 < first.jitter == second.jitter == pytest.approx(model.hyperparameters()["nugget"], rel=1e-9, abs=0)
    )
    assert first.stopped_by_noise and first.converged
    assert "noise" in first.message and "jitter" in first.message
    assert first.loss == pytest.approx(first.rescored_loss, abs=0.05)
    np.testing.assert_allclose(model.predict(X[1:] - 0.01).mean, np.sin(6 * (X[1:] - 0.01)), atol=1e-5)


def test_without_jitter_the_report_owns_up_to_the_noise():
    X = np.linspace(0, 1, 30)
    with pytest.warns(ConvergenceWarning, match="Numerical noise"):
        report = fit(ExactMaternGP(X, np.sin(6 * X), kernel="rbf", nugget=0.0), jitter=0)
    assert report.stopped_by_noise and not report.converged and report.jitter == 0


def test_condition_numbers_are_those_of_the_dense_matrix():
    X, y = sample(15, 0.1)
    report = fit(ExactMaternGP(X, y, nugget=1e-4))
    eigenvalues = np.linalg.eigvalsh(dense_covariance(X, report.hyperparameters))
    expected = np.linalg.norm(eigenvalues) * np.linalg.norm(1 / eigenvalues) / abs(np.log(eigenvalues).sum())
    assert report.diagnostics.condition_number == pytest.approx(eigenvalues[-1] / eigenvalues[0])
    assert report.diagnostics.logdet_condition_number == pytest.approx(expected)
    assert 0 < report.diagnostics.quadratic_noise < 1e-11 and not report.stopped_by_noise


def test_roughness_recovers_noise_laid_over_a_parabola():
    t = np.linspace(0, 1, 400)
    samples = 1e3 * t**2 + 1e-4 * np.random.default_rng(0).normal(size=400)
    assert roughness(samples) == pytest.approx(1e-4, rel=0.1)


def test_copies_of_rows_change_nothing_and_disagreements_mean_noise():
    X, y = sample(15)
    twice = np.vstack([X, X[:4]])
    model = ExactMaternGP(twice, np.hstack([y, y[:4]]))
    with pytest.warns(JitterWarning):
        report = fit(model)
    assert report.loss == pytest.approx(fit(ExactMaternGP(X, y)).loss, abs=1e-4) and "4 row" in report.message
    np.testing.assert_allclose(model.predict(X).mean, y, atol=1e-6)
    assert fit(ExactMaternGP(twice, np.hstack([y, y[:4] + 0.1]))).hyperparameters["nugget"] > 1e-6
    with pytest.raises(InputError, match="rows 15, 16, 17, 18"):
        fit(ExactMaternGP(twice, np.hstack([y, y[:4] + 0.1]), nugget=0))


@pytest.mark.parametrize("n", [1, 6])
def test_constant_targets_are_predicted_with_a_warning(n):
    model = ExactMaternGP(sample(n)[0], np.full(n, 0.1))
    with pytest.warns(ConvergenceWarning, match="constant"):
        assert not fit(model).converged
    predicted = model.predict(sample(3, seed=1)[0])
    np.testing.assert_allclose(predicted.mean, 0.1)
    assert ((predicted.variance > 0) & predicted.variance.isfinite()).all()


def test_a_fit_cut_short_warns_unless_it_is_the_fast_one():
    with pytest.warns(ConvergenceWarning, match="limit on iterations"):
        fit(ExactMaternGP(*sample(), nugget=0), max_iterations=1, restarts=0)
    report = fit(ExactMaternGP(*sample(), nugget=0), max_iterations=1, preset="fast")
    assert not report.converged and report.diagnostics is None and report.rescored_loss is None


def test_a_failed_or_interrupted_fit_leaves_the_model_as_it_was(monkeypatch):
    X = np.array([0, 1e-12, 0.5, 1])
    model = ExactMaternGP(X, X**2, nugget=0)
    before = model.hyperparameters()
    with pytest.raises(NumericalError, match="jitter='auto'"):
        fit(model, jitter=0)

    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(search.MLLSearch, "without_jitter", interrupt)
    with pytest.raises(KeyboardInterrupt):
        fit(model)
    assert model.hyperparameters() == before


@pytest.mark.parametrize(
    "options",
    [
        {"method": "coverage"},
        {"params": ["length"]},
        {"params": []},
        {"preset": "slow"},
        {"start": "random"},
        {"parameterization": "exp"},
        {"stopping": "never"},
        {"restarts": -1},
        {"starts": 0},
        {"jitter": -1e-8},
        {"jitter": math.nan},
        {"seed": 0.5},
    ],
    ids=str,
)
def test_bad_options_are_named(options):
    with pytest.raises(InputError, match=next(iter(options))):
        fit(ExactMaternGP(*sample(5)), **options)
