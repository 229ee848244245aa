import copy
import dataclasses
import pickle

import numpy as np
import pytest
import torch
from botorch.models.transforms import Log
from botorch.models.transforms.outcome import Power
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, stats

from tests.models.local_helpers import data, points
from torch_muygps import LocalMuyGP, Prediction, scores
from torch_muygps.analysis import calibration
from torch_muygps.distributions import Limited, LocationScale, StandardT, Transformed
from torch_muygps.errors import InputError


def integrated_crps(cdf, value, lower=-np.inf, upper=np.inf):
    inside = np.clip(value, lower, upper)
    below = integrate.quad(lambda x: cdf(x) ** 2, lower, inside)[0]
    return below + integrate.quad(lambda x: (1 - cdf(x)) ** 2, inside, upper)[0] + abs(value - inside)


def under(transform, count=6):
    """A prediction under an outcome transform, and the normal distribution behind it."""
    (X, Y), Z = data(), points(count, 2)
    model = LocalMuyGP(X, Y[:, 0].exp(), outcome_transform=transform)
    plain = LocalMuyGP(X, model.train_targets)
    for each in (model, plain):
        each.set_hyperparameters(nugget=0.6)
    normal = plain.predict(Z)
    return model.predict(Z), stats.norm(normal.mean, normal.stddev)


def test_a_prediction_of_three_tensors_is_normal():
    mean, deviation, y = points(3, 5, 2).unbind()
    p, normal = Prediction(mean, deviation**2, deviation**2), stats.norm(mean, deviation)
    np.testing.assert_allclose(p.quantile(0.9), normal.ppf(0.9))
    np.testing.assert_allclose(p.quantile(y), normal.ppf(y))
    np.testing.assert_allclose(p.cdf(y), normal.cdf(y))
    np.testing.assert_allclose(p.log_prob(0.3), normal.logpdf(0.3))
    assert scores(y, p) == scores(y, mean, deviation**2)


def test_under_a_logarithm_it_is_lognormal():
    p, normal = under(Log())
    lognormal, y = stats.lognorm(normal.std(), scale=np.exp(normal.mean())), 8 * points(6, seed=3)
    np.testing.assert_allclose(p.quantile(0.2), lognormal.ppf(0.2))
    np.testing.assert_allclose([p.mean, p.variance], lognormal.stats())
    for value in (y, -1.0, 0.0):
        np.testing.assert_allclose(p.cdf(value), lognormal.cdf(value))
        np.testing.assert_allclose(p.log_prob(value), lognormal.logpdf(value))
    crps = [integrated_crps(lambda x, i=i: lognormal.cdf(x)[i], y[i].item(), 0) for i in range(6)]
    assert scores(y, p)["crps"] == pytest.approx(np.mean(crps), rel=1e-6)


def test_a_falling_transform_keeps_quantiles_in_order():
    p, normal = under(Power(-1.0))
    np.testing.assert_allclose(p.quantile(0.4), 1 / normal.ppf(0.6))
    np.testing.assert_allclose(p.cdf(p.quantile(0.4)), 0.4)


def test_scores_and_calibration_use_the_intervals_that_a_user_gets():
    p, normal = under(Log(), 4000)
    y = torch.tensor(np.exp(normal.rvs(random_state=0)))
    lower, upper = p.interval(0.5)
    covered = ((lower <= y) & (y <= upper)).double().mean().item()
    assert covered == pytest.approx(0.5, abs=0.02)
    assert calibration(y, p, levels=[0.5]).by_level[0]["coverage"] == covered
    assert scores(y, p, level=0.5)["coverage"] == covered
    assert scores(y, p.mean, p.variance, 0.5)["coverage"] > 0.55


def test_copies_keep_the_distribution_and_the_fields_stay_three():
    p = under(Log())[0]
    for other in (copy.deepcopy(p), pickle.loads(pickle.dumps(p))):
        assert torch.equal(other.quantile(0.1), p.quantile(0.1))
    assert list(vars(p)) == list(dataclasses.asdict(p)) == ["mean", "variance", "latent_variance"]
    assert torch.equal(dataclasses.replace(p, mean=p.mean + 1).quantile(0.5), p.mean + 1)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda p: p.quantile(1.0), "probability must lie"),
        (lambda p: p.quantile([0.1, 0.9]), "probability must be one number or have shape"),
        (lambda p: p.cdf([0.0, np.nan, 1.0]), "value is NaN in row 1"),
        (lambda p: scores(p.mean, p, 0.9), "level="),
        (lambda p: scores(p.mean, p.mean), "variance"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(InputError, match=message):
        call(Prediction(*points(3, 3)))


def number(value):
    return torch.tensor([[value]], dtype=torch.float64)


class Logarithm:
    forward, inverse = staticmethod(torch.log), staticmethod(torch.exp)


@given(
    mean=st.floats(-3, 3),
    deviation=st.floats(0.2, 1.5),
    kind=st.sampled_from(["normal", 3.0, 8.0, "lognormal"]),
    limits=st.sampled_from([(-np.inf, np.inf), (0.5, np.inf), (-np.inf, 1.0), (0.2, 2.0), (-1.0, 4.0)]),
    value=st.floats(0.1, 4),
)
@settings(max_examples=40)
def test_limited_distributions_agree_with_scipy(mean, deviation, kind, limits, value):
    ours, theirs = LocationScale(number(mean), number(deviation**2)), stats.norm(mean, deviation)
    if kind == "lognormal":
        ours, theirs = Transformed(ours, Logarithm()), stats.lognorm(deviation, scale=np.exp(mean))
    elif kind != "normal":
        ours = dataclasses.replace(ours, standard=StandardT(1 / kind))
        theirs = stats.t(kind, mean, deviation * np.sqrt(1 - 2 / kind))
    (lower, upper), ends = limits, [number(end)[0] for end in limits]
    limited, (start, stop) = Limited(ours, *ends), np.clip(theirs.support(), *limits)

    def moment(power):
        masses = zip(limits, (theirs.cdf(lower), theirs.sf(upper)), strict=True)
        on_limits = sum(end**power * mass for end, mass in masses if mass)
        return theirs.expect(lambda x: x**power, lb=start, ub=stop) + on_limits

    expected = moment(1), moment(2) - moment(1) ** 2
    assert [part.item() for part in ours.moments(*ends)] == pytest.approx(expected, rel=1e-5, abs=1e-7)
    assert limited.quantile(number(0.3)).item() == pytest.approx(np.clip(theirs.ppf(0.3), *limits))
    crps = integrated_crps(theirs.cdf, value, start, stop)
    assert limited.crps(number(value)).item() == pytest.approx(crps, rel=1e-4, abs=1e-5)
    if lower < value < upper:
        assert limited.cdf(number(value)).item() == pytest.approx(theirs.cdf(value))
        assert limited.log_prob(number(value)).item() == pytest.approx(theirs.logpdf(value))
    if np.isfinite(lower):
        assert limited.log_prob(number(lower)).exp().item() == pytest.approx(theirs.cdf(lower))


def test_a_certain_prediction_beyond_a_limit_lies_on_it():
    base = LocationScale(number(-2.0), number(0.0), StandardT(0.2))
    assert [part.item() for part in base.moments(number(0.0)[0], number(np.inf)[0])] == pytest.approx(
        [0, 0], abs=1e-100
    )
