"""Models of counts, presences and censored values: against MCMC and known fields, and in each Python face."""

import copy
import pickle
from functools import cache

import numpy as np
import pytest
import torch
from botorch.fit import fit_gpytorch_mll
from botorch.models.transforms import Log
from gpytorch.kernels import PiecewisePolynomialKernel
from gpytorch.likelihoods import BernoulliLikelihood
from gpytorch.mlls import ExactMarginalLogLikelihood
from scipy import stats
from scipy.special import ndtr
from torch.testing import assert_close

from tests import dense
from torch_muygps import FastMean, LocalMuyGP, analysis, cross_validate, fit, load, save
from torch_muygps.core.local import propagation
from torch_muygps.distributed import DistributedMuyGP, ShardedMuyGP
from torch_muygps.errors import AccuracyWarning, ConvergenceWarning, InputError, OutlierWarning
from torch_muygps.lightning import MuyGPModule
from torch_muygps.sklearn import MuyGPRegressor

FAMILIES = ["poisson", "negative_binomial", "binomial", "hurdle"]
RNG = np.random.default_rng(0)
X = RNG.random((1400, 2))
FIELD = dense.draw(X, RNG, nu=1.0, lengthscale=0.15, nugget=1e-9)
DEPTH, SIZE = RNG.uniform(-1, 1, len(X)), RNG.integers(1, 9, len(X))
TRAIN, TEST = slice(700), slice(700, None)


def sizes(family, rows):
    return {"trials" if family == "binomial" else "exposure": SIZE[rows]}


def observe(family, f, size, rng):
    """Observations, and their true rate."""
    if family == "binomial":
        return rng.binomial(size, ndtr(f)), ndtr(f)
    if family == "hurdle":
        return (rng.random(f.shape) < ndtr(f)) * rng.gamma(2, size * np.exp(f) / 2), ndtr(f) * np.exp(f)
    return rng.poisson(size * np.exp(f) * (rng.gamma(2, 0.5, f.shape) if family != "poisson" else 1)), np.exp(
        f
    )


@cache
def fitted(family):
    y, rate = observe(family, FIELD + 0.5 - 2 * DEPTH**2, SIZE, np.random.default_rng(1))
    model = LocalMuyGP(X[TRAIN], y[TRAIN], family=family, covariates=DEPTH[TRAIN], **sizes(family, TRAIN))
    assert fit(model, predict_at=X[TEST], seed=0).converged
    return model, y, rate


def predicted(model, rows=TEST):
    return model.predict(X[rows], covariates=DEPTH[rows], **sizes(model.family, rows))


def slice_sample(log_likelihood, root, rng, chains=300, steps=250):
    """Elliptical slice sampling of a field with the prior ``root @ normals``, in many chains at once."""
    f, kept = np.zeros((chains, len(root))), []
    for _ in range(steps):
        other, level = rng.normal(size=f.shape) @ root.T, log_likelihood(f) + np.log(rng.random(chains))
        high, rows = rng.uniform(0, 2 * np.pi, chains), np.arange(chains)
        low, angle = high - 2 * np.pi, high.copy()
        while len(rows):
            tried = f[rows] * np.cos(angle[:, None]) + other[rows] * np.sin(angle[:, None])
            is_in = log_likelihood(tried) > level[rows]
            f[rows[is_in]], rows, angle = tried[is_in], rows[~is_in], angle[~is_in]
            low[rows], high[rows] = (
                np.where(angle < 0, angle, low[rows]),
                np.where(angle < 0, high[rows], angle),
            )
            angle = rng.uniform(low[rows], high[rows])
        kept.append(f.copy())
    return np.concatenate(kept[steps // 3 :])


@pytest.mark.parametrize("kind", ["poisson", "binomial", "hurdle", "censored"])
def test_the_posterior_is_that_of_mcmc(kind):
    rng, sites, f = np.random.default_rng(2), X[:17], FIELD[:14]
    if kind == "censored":
        y, nugget = np.maximum(f, 0.2), 0.3
        model = LocalMuyGP(sites[:14], y, censored=y == 0.2)
    else:
        y, nugget = observe(kind, f, 1, rng)[0], 0.0
        model = LocalMuyGP(sites[:14], y, family=kind)
    model.set_hyperparameters(nu=1.5, lengthscale=0.4, scale=1.0, nugget=nugget, mean=0.0)
    if kind == "hurdle":
        model.set_hyperparameters(
            odds=ndtr(model.family_module.centre.item()) / ndtr(-model.family_module.centre.item())
        )
    terms = {
        "poisson": lambda f: y * f - np.exp(f),
        "binomial": lambda f: np.log(ndtr((2 * y - 1) * f)),
        "hurdle": lambda f: np.where(y > 0, np.log(ndtr(f)) - 2 * f - 2 * y * np.exp(-f), np.log(ndtr(-f))),
        "censored": lambda f: np.where(y == 0.2, np.log(ndtr((y - f) / 0.3**0.5)), -((y - f) ** 2) / 0.6),
    }[kind]
    root = np.linalg.cholesky(dense.correlation(sites, sites, 1.5, 0.4))
    with np.errstate(divide="ignore"):
        draws = slice_sample(lambda f: terms(f[:, :14]).sum(1), root, rng)
    with torch.no_grad():
        latent = model.eval()(torch.tensor(sites))
    np.testing.assert_allclose(latent.mean, draws.mean(0), atol=0.04)
    np.testing.assert_allclose(latent.stddev, draws.std(0), rtol=0.06)


def test_local_cavities_come_close_to_dense_ones():
    y, found = observe("binomial", FIELD, 1, np.random.default_rng(3))[0], []
    for count in (50, 400):
        model = LocalMuyGP(X[:400], y[:400], family="binomial", nn_count=count)
        model.set_hyperparameters(nu=1.0, lengthscale=0.15, scale=1.0, mean=0.0)
        found.append(model.predict(X[TEST], nn_count=400).mean)
    assert 0 < (found[0] - found[1]).abs().max() < 0.01


@pytest.mark.parametrize("family", FAMILIES)
def test_a_fit_is_calibrated_and_finds_the_rate(family):
    model, y, rate = fitted(family)
    p = predicted(model)
    for row in analysis.calibration(y[TEST], p, levels=[0.3, 0.6, 0.95]).by_level:
        assert row["coverage"] == pytest.approx(row["level"], abs=0.07)
    lower, upper = (end.numpy() for end in p.rate.interval(0.95))
    assert np.mean((lower < rate[TEST]) & (rate[TEST] < upper)) > 0.85
    assert stats.spearmanr(p.rate.mean, rate[TEST]).statistic > 0.85
    assert 0.4 < model.hyperparameters()["scale"] < 2.5
    assert_close(p.mean, p.rate.mean * torch.tensor(SIZE[TEST]))
    assert model.leave_one_out().log_prob(y[TRAIN]).mean() == pytest.approx(
        p.log_prob(y[TEST]).mean().item(), abs=0.2
    )


@pytest.mark.parametrize("family", FAMILIES)
def test_draws_and_totals_follow_the_prediction(family):
    model, rows = fitted(family)[0], slice(700, 712)
    p, at = predicted(model, rows), {"covariates": DEPTH[rows], "seed": 0}
    rates = model.simulate(X[rows], 800, **at)
    assert (rates <= p.rate.quantile(0.8)).double().mean() == pytest.approx(0.8, abs=0.03)
    at |= sizes(family, rows) | {"observation_noise": True}
    draws, middle = model.simulate(X[rows], 800, **at), p.quantile(0.6)
    assert_close((draws <= middle).double().mean(0), p.cdf(middle), atol=0.07, rtol=0)
    assert (draws == draws.round()).all() == (family != "hurdle")
    total = model.totals(X[rows], np.arange(12) // 6, **at).total
    assert_close(total.mean, p.mean.view(2, 6).sum(1), rtol=0.08, atol=0)


@pytest.mark.parametrize("family", ["binomial", "hurdle"])
def test_a_saved_model_predicts_what_it_did(family, tmp_path):
    model, y, _ = fitted(family)
    save(model, tmp_path / "m.pt")
    for other in (load(tmp_path / "m.pt"), pickle.loads(pickle.dumps(model))):
        assert_close(predicted(other).quantile(0.9), predicted(model).quantile(0.9))
        assert_close(predicted(other).mean, predicted(model).mean)
    other = LocalMuyGP(X[TRAIN], y[TRAIN], family=family, covariates=DEPTH[TRAIN], **sizes(family, TRAIN))
    other.load_state_dict(model.state_dict())
    assert_close(predicted(other).mean, predicted(model).mean, rtol=0.01, atol=2e-3)


def test_the_pseudo_values_follow_the_data_and_the_hyperparameters():
    y = observe("poisson", FIELD, 1, np.random.default_rng(0))[0]
    model, fresh = (LocalMuyGP(X[:200], own[:200], family="poisson") for own in (0 * y, y))
    model.predict(X[:1])
    model.set_train_data(targets=y[:200])
    model.predict(X[:1])
    for each in (model, fresh):
        each.set_hyperparameters(scale=3.0, lengthscale=0.1, mean=0.0)
    assert_close(model.predict(X[TEST]).mean, fresh.predict(X[TEST]).mean, rtol=0.02, atol=0)


def test_groups_validation_and_effects():
    rng, boat = np.random.default_rng(0), np.arange(500) % 10
    y = rng.poisson(SIZE[:500] * np.exp(FIELD[:500] + DEPTH[:500] + (boat % 2)))
    extras = {"groups": boat, "exposure": SIZE[:500], "covariates": np.c_[rng.random(500), DEPTH[:500]]}
    fit(model := LocalMuyGP(X[:500], y, family="poisson", trend="linear", **extras), seed=0)
    one, other = model.predict(X[[0, 0]], groups=[0, 1], exposure=1, covariates=[[0.5, 0]] * 2).mean
    assert (other / one).log() == pytest.approx(1, abs=0.3)
    assert model.hyperparameters()["coefficients"].tolist() == pytest.approx([0, 1], abs=0.15)
    assert analysis.effects(model).importance.index[0] == "1"
    result = cross_validate(model, design="kfold", folds=2, refit=False, seed=0)
    assert result.scores["rmse"] < result.baseline["rmse"]
    assert result.calibration.by_level[4]["coverage"] == pytest.approx(0.5, abs=0.07)


@pytest.mark.parametrize("family", FAMILIES)
def test_all_zeros(family):
    model = LocalMuyGP(X[:200], np.zeros(200), family=family)
    with pytest.warns(ConvergenceWarning, match="constant"):
        fit(model)
    p = model.predict(X[TEST])
    assert (p.cdf(0.0) > 0.98).all() and (p.cdf(0.0) < 1).all() and not p.interval(0.95)[1].any()


@pytest.mark.parametrize("by_covariate", [False, True])
def test_separated_classes(by_covariate):
    side = DEPTH if by_covariate else X[:, 0] - 0.5
    given = [{"covariates": side[rows]} if by_covariate else {} for rows in (slice(300), TEST)]
    model = LocalMuyGP(X[:300], side[:300] > 0, likelihood=BernoulliLikelihood(), **given[0])
    assert fit(model, seed=0).converged
    p = model.predict(X[TEST], **given[1])
    assert p.log_prob(side[TEST] > 0).mean() > -0.1 and p.log_prob(side[TEST] <= 0).isfinite().all()


def test_counts_in_the_tens_of_thousands():
    y = np.random.default_rng(0).poisson(30_000 * np.exp(FIELD / 3))
    model = LocalMuyGP(X[:400], y[:400], family="negative_binomial")
    assert fit(model, seed=0).converged
    p = model.predict(X[-200:])
    lower, upper = (end.numpy() for end in p.interval(0.9))
    assert np.mean((lower <= y[-200:]) & (y[-200:] <= upper)) == pytest.approx(0.9, abs=0.07)
    assert np.abs(p.mean.numpy() / y[-200:] - 1).mean() < 0.1


def test_many_rows_are_trained_on_a_sample(monkeypatch):
    monkeypatch.setattr("torch_muygps.training.local.latent._MOST_ROWS", 512)
    whole, y, _ = fitted("poisson")
    model = LocalMuyGP(X[TRAIN], y[TRAIN], family="poisson", covariates=DEPTH[TRAIN], exposure=SIZE[TRAIN])
    assert fit(model, seed=0).trace[0]["batch_size"] < 512
    assert predicted(model).log_prob(y[TEST]).mean() > predicted(whole).log_prob(y[TEST]).mean() - 0.03


def test_propagation_that_has_not_settled_says_so(monkeypatch):
    monkeypatch.setattr(propagation, "_MOST_SWEEPS", 0)
    with pytest.warns(ConvergenceWarning, match="propagation"):
        LocalMuyGP(X[:50], FIELD[:50] > 0, family="binomial").predict(X[:1])


@pytest.mark.parametrize(
    ("y", "options", "message"),
    [
        ([1, -1, 2], {"family": "poisson"}, "train_Y is negative in row 1"),
        ([1, 0, 2.5], {"family": "negative_binomial"}, "not a whole number in row 2"),
        ([4, 0, 4], {"family": "binomial", "trials": [3, 3, 3]}, "above the number of trials.* rows 0, 2"),
        ([1, 0, 2], {"family": "binomial"}, "above the number of trials"),
        ([1, 0, 1], {"family": "binomial", "trials": 1.5}, "trials is not a whole number"),
        ([1, 0, 2], {"family": "hurdle", "exposure": [1, 0, 1]}, "exposure is zero or negative in row 1"),
        ([1, 0, 2], {"family": "poisson", "exposure": [1, np.nan, 1]}, "exposure has NaN.* row 1"),
        ([1, 0, 2], {"family": "poisson", "exposure": [1, 1]}, "exposure must be one number or 3"),
        ([1, 0, 2], {"family": "poisson", "trials": 3}, "trials goes with the family 'binomial'"),
        ([[1, 0]] * 3, {"family": "poisson", "cokriging": True}, "family cannot go with cokriging"),
        ([1, 0, 2], {"exposure": 3}, "exposure goes with"),
        ([1, 0, 2], {"family": "gamma"}, "family must be one of"),
        ([1, 0, 2], {"family": "poisson", "limits": (0, None)}, "limits cannot go with family"),
        ([1, 0, 2], {"family": "poisson", "censored": [0, 1, 0]}, "censored cannot go with family"),
        ([[1, 0]] * 3, {"family": "poisson"}, "2 columns"),
        ([1, 0, 2], {"censored": [0, 2, 0]}, "neither true nor false in row 1"),
        ([1, 0, 2], {"censored": [0, 1]}, "a mark for each"),
    ],
)
def test_bad_input_is_refused(y, options, message):
    with pytest.raises(InputError, match=message):
        LocalMuyGP(X[:3], y, **options)


@pytest.mark.parametrize(
    ("use", "message"),
    [
        (lambda model: model.predict(X[:2]), "exposure is missing"),
        (lambda model: model.predict(X[:2], exposure=1, noise=0.1), "noise cannot go"),
        (lambda model: model.set_train_data(X[:4], [1] * 4, strict=False), "exposure is needed too"),
        (lambda model: model.set_train_data(targets=[1, 0.5, 1]), "not a whole number in row 1"),
        (lambda model: fit(model, loss="mse"), "leave out method, loss"),
        (lambda model: model.posterior(X[:2]), "family='poisson'"),
        (lambda model: model.condition_on_observations(X[:1], [[1.0]]), "family='poisson'"),
        (lambda model: model.train()(X[:3]), "family='poisson'"),
        (lambda model: fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model)), "family="),
        (lambda _: ShardedMuyGP(X[:3], [1, 0, 2], family="poisson"), "takes no family"),
        *((use, "family='poisson'") for use in (FastMean, MuyGPModule, DistributedMuyGP, analysis.variogram)),
    ],
)
def test_what_cannot_take_a_family_says_so(use, message):
    with pytest.raises(InputError, match=message):
        use(LocalMuyGP(X[:3], [1, 0, 2], family="poisson", exposure=2))


def test_scikit_learn_takes_a_family():
    y = observe("poisson", FIELD, 1, np.random.default_rng(0))[0]
    regressor = (
        MuyGPRegressor(family="poisson", random_state=0).set_params(nn_count=20).fit(X[TRAIN], y[TRAIN])
    )
    assert regressor.predict_distribution(X[TEST]).cdf(0).mean() == pytest.approx(
        np.mean(y[TEST] == 0), abs=0.05
    )


NOISY = FIELD + 0.2 * RNG.normal(size=len(X))


def test_detection_limits_do_not_bias_the_map(tmp_path):
    amount, limit = np.exp(NOISY), np.where(np.arange(len(X)) % 2, 1.0, 0.7)
    reported, below = np.maximum(amount, limit), amount < limit
    model = LocalMuyGP(X[TRAIN], reported[TRAIN], censored=below[TRAIN], outcome_transform=Log(), nn_count=20)
    fit(model, predict_at=X[TEST], batch_size=1000, seed=0)
    p = model.predict(X[TEST])
    assert p.cdf(0.4).mean() == pytest.approx(np.mean(amount[TEST] < 0.4), abs=0.05)
    assert_close(model.train_targets.exp(), torch.tensor(reported[TRAIN]))
    save(model, tmp_path / "m.pt")
    assert_close(load(tmp_path / "m.pt").predict(X[TEST]).mean, p.mean)
    result = cross_validate(model, design="kfold", folds=2, refit=False, seed=0)
    assert result.y.min() == pytest.approx(1) and "highest detection limit" in result.caption
    assert result.calibration.by_level[4]["coverage"] == pytest.approx(0.5, abs=0.07)
    assert model.condition_on_observations(X[-1:], [[9.0]]).predict(X[-1:]).mean > p.mean[-1]


@pytest.mark.parametrize("sign", [1, -1])
def test_the_chance_of_a_value_on_a_limit(sign):
    rain = sign * np.maximum(NOISY - np.median(NOISY), 0) ** 2
    model = LocalMuyGP(X[TRAIN], rain[TRAIN], limits=(0, None)[::sign], nn_count=20)
    fit(model, predict_at=X[TEST], batch_size=1000, levels=[0.95], seed=0)
    said = model.predict(X[TEST]).log_prob(0.0).exp().mean().item()
    assert said == pytest.approx(np.mean(rain[TEST] == 0), abs=0.05)


def test_a_sample_of_many_rows_may_hold_no_censored_one(monkeypatch):
    monkeypatch.setattr("torch_muygps.training.local.latent._MOST_ROWS", 512)
    model = LocalMuyGP(X, NOISY, limits=(NOISY.min(), None), nn_count=15)
    assert fit(model, method="lbfgs", batch_size=300, seed=0).converged


def test_an_outlier_does_not_spoil_the_censored_rows():
    y = np.maximum(NOISY, 0)
    y[y[TRAIN].argmax()] = 100
    with pytest.warns(OutlierWarning):
        fit(model := LocalMuyGP(X[TRAIN], y[TRAIN], limits=(0, None), nn_count=20), batch_size=1000, seed=0)
    assert np.median(np.abs(model.predict(X[TEST]).mean.numpy() - y[TEST])) < 0.15


def test_several_censored_outputs_known_noise_and_any_kernel():
    truth = np.c_[NOISY, -2 * NOISY]
    options = {"limits": (0, None), "covar_module": PiecewisePolynomialKernel(1), "nn_count": 15}
    model = LocalMuyGP(X[:300], truth[:300].clip(0), np.full((300, 2), [0.04, 0.16]), **options)
    fit(model, method="lbfgs", seed=0)
    np.testing.assert_allclose(model.predict(X[TEST]).cdf(0.0).mean(0), (truth[TEST] < 0).mean(0), atol=0.06)


def test_an_old_state_and_other_trainers_take_limits_as_exact():
    model, exact = (
        LocalMuyGP(X[:99], NOISY[:99].clip(0), limits=(0, None), censored=own) for own in (None, False)
    )
    assert (model.predict(X[TEST]).mean - exact.predict(X[TEST]).mean).abs().max() > 0.01
    other = copy.deepcopy(model)
    other.load_state_dict({name: value for name, value in model.state_dict().items() if name != "slack"})
    with pytest.warns(AccuracyWarning, match="as exact"):
        fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    assert_close(other.predict(X[TEST]).mean, exact.predict(X[TEST]).mean)
    fit_gpytorch_mll(ExactMarginalLogLikelihood(exact.likelihood, exact))
    assert_close(model.predict(X[TEST]).mean, exact.predict(X[TEST]).mean)
