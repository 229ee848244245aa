import copy
import pickle
import warnings

import gpytorch
import numpy as np
import pytest
import torch
from botorch.models.transforms import Log, Standardize
from botorch.sampling import SobolQMCNormalSampler
from scipy import stats
from scipy.spatial.distance import cdist
from torch.testing import assert_close

from torch_muygps import FastMean, LocalMuyGP, fit, load, save, scores
from torch_muygps.analysis import calibration
from torch_muygps.errors import ConvergenceWarning, InputError, OutlierWarning, muted
from torch_muygps.kriging.batched import krige_batched
from torch_muygps.kriging.fused import krige_fused
from torch_muygps.kriging.problem import EMPTY, MaternField
from torch_muygps.sklearn import MuyGPRegressor

pytestmark = pytest.mark.filterwarnings("error::torch_muygps.errors.MuyGPWarning")
QUICK = {"seed": 0, "batch_size": 4096}


def gaussian_field(count, seed=0, noise=0.1):
    """Points, and a stationary Matern 3/2 field with normal noise on them."""
    rng = np.random.default_rng(seed)
    X, waves = rng.random((count, 2)), rng.normal(size=(600, 2)) / np.sqrt(rng.chisquare(3, (600, 1)) / 3)
    field = np.cos(10 * X @ waves.T + rng.uniform(0, 7, 600)).sum(1) / 300**0.5
    return torch.tensor(X), torch.tensor(field + rng.normal(0, noise, count))


def uneven_field(count=1500):
    """Training data, and test data, twenty times as rough in the east as in the west."""
    X, y = gaussian_field(count + 4000)
    y = y * (3 * X[:, 0]).exp()
    return X[:count], y[:count], X[count:], y[count:]


X, Y, Z, TRUTH = uneven_field()


def fitted(y=Y, fit_options=None, **options):
    model = LocalMuyGP(X, y, **{"nn_count": 20} | options)
    fit(model, **QUICK | (fit_options or {}))
    return model.eval()


@pytest.fixture(scope="module")
def model():
    return fitted()


def coverages(model, truth=TRUTH, **options):
    """At the 50% and 95% levels, and at 95% in the calmest and the roughest fifth."""
    check = calibration(truth, model.predict(Z, **options), roughness=model.roughness(Z), levels=[0.5, 0.95])
    rows = (*check.by_level, check.by_roughness[0], check.by_roughness[-1])
    return [row["coverage"] for row in rows]


@pytest.mark.parametrize("engine", [krige_batched, krige_fused])
def test_the_roughness_is_that_of_the_dense_equations(engine):
    sites, values, query = X[:40].numpy(), torch.stack([Y[:40], Y[40:80]], 1), Z[:1].numpy()
    order = cdist(query, sites)[0].argsort()
    neighbors = torch.tensor([[*order[:3], EMPTY, *order[3:]], [EMPTY] * 41])
    field = MaternField(X[:40], values, *(torch.tensor(v, dtype=torch.float64) for v in ([3, 3], 0.5, 0.1)))
    kriged = engine(field, Z[:2], neighbors, True)

    among, cross = np.exp(-3 * cdist(sites, sites)) + 0.1 * np.eye(40), np.exp(-3 * cdist(query, sites))[0]
    mean, squares = cross @ np.linalg.solve(among, values.numpy()), []
    for rank, row in enumerate(order[:25]):
        farther = order[rank + 1 :]
        weights = np.linalg.solve(among[np.ix_(farther, farther)], among[farther, row])
        error = values[row].numpy() - weights @ values[farther].numpy()
        squares.append([error**2 / (1.1 - weights @ among[farther, row]), (values[row].numpy() - mean) ** 2])
    expected = np.average(squares, axis=0, weights=cross[order[:25]] - cross[order[24]]).T
    np.testing.assert_allclose(kriged.roughness[0], expected, rtol=1e-7)
    assert not kriged.roughness[1].any()


@pytest.mark.parametrize("engine", ["torch", "fused"])
def test_intervals_hold_in_calm_and_rough_regions(engine):
    model, plain = fitted(engine=engine), fitted(fit_options={"stationary": True})
    half, *others = coverages(model)
    assert half == pytest.approx(0.5, abs=0.05) and others == pytest.approx([0.95] * 3, abs=0.02)
    assert coverages(plain)[0] > 0.65 and coverages(plain)[3] < 0.88
    ours, theirs = (scores(TRUTH, each.predict(Z))["interval"] for each in (model, plain))
    assert ours < 0.75 * theirs


def test_heavy_tails_are_learned():
    X, y = gaussian_field(7000, noise=0)
    y = y + 0.3 * torch.tensor(stats.t(4).rvs(7000, random_state=0))
    model = LocalMuyGP(X[:3000], y[:3000], nn_count=20)
    with warnings.catch_warnings(action="ignore", category=OutlierWarning):  # Such tails reach that far.
        report = fit(model, **QUICK)
    assert report.coverage == pytest.approx({level: level for level in report.coverage}, abs=0.012)
    assert 3 < 1 / model.process().standard_error().tail < 12 and "Student-t" in report.message
    check = calibration(y[3000:], model.predict(X[3000:]), levels=[0.5, 0.99])
    assert [row["coverage"] for row in check.by_level] == [
        pytest.approx(0.5, abs=0.04),
        pytest.approx(0.99, abs=0.007),
    ]


@pytest.mark.parametrize(("count", "seed"), [(40, 0), (200, 1), (1000, 2), (3000, 3)])
def test_a_stationary_gaussian_field_stays_one(count, seed):
    model = LocalMuyGP(*gaussian_field(count, seed), nn_count=20)
    assert 0.5 in fit(model, **QUICK).coverage
    assert not model.local_scale.any()


@pytest.mark.parametrize(
    "options",
    [{"stationary": True}, {"params": ["nu", "scale", "nugget"]}, {"method": "lbfgs"}],
    ids=lambda options: next(iter(options)),
)
def test_other_fits_drop_the_local_scale(model, options):
    other = copy.deepcopy(model)
    assert 0.5 not in fit(other, **QUICK, **options).coverage
    assert not other.local_scale.any()


def test_hyperparameters_set_by_hand_give_the_stationary_model(model):
    other, new = copy.deepcopy(model), LocalMuyGP(X, Y, nn_count=20)
    for each in (other, new):
        each.set_hyperparameters(**model.hyperparameters())
    assert_close(vars(other.predict(Z)), vars(new.predict(Z)))
    assert_close(new.predict(Z).mean, model.predict(Z).mean)


def test_calibration_holds_at_other_neighbour_counts():
    rng = np.random.default_rng(0)
    X = rng.uniform(-1, 1, (7000, 5))
    y = np.sin(3 * X[:, 0] * X[:, 1] + X[:, 2]) * np.exp(X[:, 3]) + np.abs(X[:, 4])
    model = LocalMuyGP(X[:5000], y[:5000], nn_count=20)
    fit(model, seed=0)
    for count in (5, 20, 80, 250):
        assert scores(y[5000:], model.predict(X[5000:], nn_count=count))["coverage"] == pytest.approx(
            0.95, abs=0.02
        )


VARIANTS = {
    "default": dict,
    "two outputs": lambda: {"y": torch.stack([Y, Y.flip(0)], 1)},
    "known noise": lambda: {"train_Yvar": 0.01},
    "own likelihood": lambda: {"likelihood": gpytorch.likelihoods.GaussianLikelihood()},
    "standardized": lambda: {"outcome_transform": Standardize(1), "y": Y[:, None]},
    "limits": lambda: {"y": Y.clamp_min(-3), "limits": (-3, None)},
    "standardized limits": lambda: {
        "y": Y.clamp(-9, 9),
        "limits": (-9, 9),
        "outcome_transform": Standardize(1),
    },
}


@pytest.mark.parametrize("name", VARIANTS)
@pytest.mark.filterwarnings("ignore::torch_muygps.errors.ConvergenceWarning")
def test_every_face_has_the_same_moments_and_a_file_keeps_them(name, tmp_path):
    model, at = fitted(**VARIANTS[name]()), Z[:30]
    assert model.local_scale.any()
    p = model.predict(at)
    mean, variance, latent = (part.reshape(30, -1) for part in vars(p).values())
    noisy, clean = (model.posterior(at, observation_noise=noise) for noise in (True, False))
    assert_close((noisy.mean, clean.mean, noisy.variance, clean.variance), (mean, mean, variance, latent))
    if "standardized" not in name:
        assert_close(model(at).variance.reshape(-1, 30).T, latent)
        assert_close(model.likelihood(model(at)).variance.reshape(-1, 30).T, variance)
    save(model, tmp_path / "model.pt")
    rebuilt = LocalMuyGP(
        X, **{"train_Y": (options := VARIANTS[name]()).pop("y", Y), "nn_count": 20} | options
    )
    rebuilt.load_state_dict(model.state_dict())
    for other in (load(tmp_path / "model.pt"), pickle.loads(pickle.dumps(model)), rebuilt):
        assert_close(other.predict(at).quantile(0.02), p.quantile(0.02))


def test_training_mode_agrees_with_leave_one_out(model):
    other = copy.deepcopy(model).train()
    other.process().keep_effects(None)  # Training takes the mean as known.
    assert_close(other.likelihood(other(X)).variance, other.leave_one_out().variance)


def test_results_do_not_depend_on_the_chunks_or_the_engine(model):
    other = copy.deepcopy(model)
    assert_close(vars(other.predict(Z[:50], chunk_size=7)), vars(model.predict(Z[:50])), rtol=1e-12, atol=0)
    other.engine = "torch"
    assert_close(vars(other.predict(Z[:50])), vars(model.predict(Z[:50])))


@pytest.mark.parametrize("limits", [None, (Y.min(), 30.0 + Y.max())])
def test_the_posterior_is_differentiable_and_takes_fantasies(model, limits):
    other = LocalMuyGP(X, Y, nn_count=20, limits=limits)
    other.load_state_dict(model.state_dict())
    at = Z[:3].clone().requires_grad_()
    assert torch.autograd.gradcheck(
        lambda z: other.posterior(z, observation_noise=True).variance, at, eps=1e-7
    )
    fantasy = other.fantasize(at[None], SobolQMCNormalSampler(torch.Size([4]), seed=0))
    assert (fantasy.posterior(at).variance < other.posterior(at).variance).all()


def test_large_jobs_take_their_gradients_from_the_torch_engine(model, monkeypatch):
    def slope(engine):
        other, at = copy.deepcopy(model), Z[:9].clone().requires_grad_()
        other.engine = engine
        return torch.autograd.grad(other.posterior(at).variance.sum(), at)

    monkeypatch.setattr("torch_muygps.kriging.weights.ENTRIES_KEPT_FOR_BACKWARD", 0)
    assert_close(slope("fused"), slope("torch"))


def test_under_a_logarithm_the_tails_stay_normal():
    with muted(ConvergenceWarning):  # Normal tails can barely meet the level 0.5 too.
        model = fitted((Y / 10).exp(), outcome_transform=Log())
    assert model.local_scale.any() and not model.process().standard_error().tail
    assert coverages(model, (TRUTH / 10).exp())[:2] == pytest.approx([0.5, 0.95], abs=0.04)


def test_rain_is_never_negative():
    X, y = gaussian_field(4000)
    rain = (y + 0.3).clamp_min(0) ** 2
    regressor = MuyGPRegressor(20, limits=(0, None), random_state=0).fit(X[:2000], rain[:2000])
    model, at, truth = regressor.model_, X[2000:], rain[2000:]
    p = regressor.predict_distribution(at)
    draws = model.posterior(at[:200], observation_noise=True).rsample(torch.Size([20]))
    for values in (p.mean, p.quantile(1e-6), p.interval(0.999)[0], draws, FastMean(model)(at)):
        assert values.min() >= 0
    assert (draws == 0).any() and (p.cdf(-1e-9) == 0).all()
    assert 0.93 < scores(truth, p)["coverage"] < 0.99
    assert p.cdf(0.0)[truth == 0].mean() > 3 * p.cdf(0.0)[truth > 0].mean()


@pytest.mark.parametrize(
    ("limits", "message"),
    [
        (0, "must be a pair"),
        ((1, 0), "lower end below"),
        ((np.nan, None), "NaN"),
        (([0, 0, 0], None), "Each end of limits"),
        ((0, None), "train_Y lies outside the model's limits in rows"),
    ],
)
def test_bad_limits_are_refused(limits, message):
    with pytest.raises(InputError, match=message):
        LocalMuyGP(X, Y, limits=limits)


def test_new_data_must_keep_to_the_limits():
    model = LocalMuyGP(X, Y.exp(), limits=(0.0, 1e30), outcome_transform=Log())
    with pytest.raises(InputError, match="outside the model's limits"):
        model.condition_on_observations(Z[:1], torch.tensor([[1e31]], dtype=torch.float64))
