"""Each family's integrals over a normal field, against SciPy's distributions on a fine grid."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.special import logsumexp, ndtr, ndtri

from torch_muygps.core.families.kinds import FAMILIES
from torch_muygps.core.families.predictive import Mixed, family_prediction
from torch_muygps.core.families.quadrature import tilted_by_a_bound

NAMES = pytest.mark.parametrize("name", FAMILIES)


def column(*values):
    return torch.tensor(values, dtype=torch.float64)[:, None]


def oracle(name, f, size):
    """The chance of a draw from a distribution, and that distribution, at the starting hyperparameters."""
    mean = size * np.exp(f)
    if name == "hurdle":
        return ndtr(f + ndtri(100 / 101)), stats.gamma(2, scale=mean / 2)
    if name == "binomial":
        return 1, stats.binom(size, ndtr(f))
    return 1, stats.poisson(mean) if name == "poisson" else stats.nbinom(1 / 0.3, 1 / (1 + 0.3 * mean))


def log_likelihood(name, y, f, size):
    if name == "binomial":  # The chance itself would round to 1.
        ways = stats.binom.logpmf(y, size, 0.5) + size * np.log(2)
        return ways + y * stats.norm.logcdf(f) + (size - y) * stats.norm.logsf(f)
    if name == "hurdle":
        z = f + ndtri(100 / 101)
        return stats.norm.logcdf(z) + oracle(name, f, size)[1].logpdf(y) if y else stats.norm.logsf(z)
    return oracle(name, f, size)[1].logpmf(y)


@NAMES
@given(
    y=st.sampled_from([0, 1, 7, 40_000]),
    spare=st.sampled_from([0, 1, 60]),
    mean=st.floats(-5, 5),
    spread=st.sampled_from([0.05, 0.5, 3.0]),
)
def test_tilted_moments(name, y, spare, mean, spread):
    size = max(1, y + spare) if name == "binomial" else 1 + spare
    f = np.linspace(-28, 28, 80_001)
    terms = log_likelihood(name, y, f, size) + stats.norm.logpdf(f, mean, spread)
    shares = np.exp(terms - logsumexp(terms))
    centre, variance = shares @ f, shares @ (f - shares @ f) ** 2
    found = [part.item() for part in FAMILIES[name]().tilted(*map(column, (y, size, mean, spread**2)))]
    assert found[0] == pytest.approx(logsumexp(terms) + np.log(f[1] - f[0]), abs=1e-3)
    assert found[1] == pytest.approx(centre, abs=2e-3 * variance**0.5)
    assert found[2] == pytest.approx(variance, rel=3e-3)


@pytest.mark.parametrize("bound", [-30.0, -2.0, 0.5, 9.0])
def test_a_bound_gives_the_truncated_normal(bound):
    found = tilted_by_a_bound(column(bound, -bound), column(1, -1), column(0, 0), column(4, 4))
    below = stats.truncnorm(-np.inf, bound / 2, scale=2)
    expected = [[stats.norm.logcdf(bound / 2)] * 2, [below.mean(), -below.mean()], [below.var()] * 2]
    np.testing.assert_allclose(torch.cat(found, 1).T, expected, rtol=1e-6)


@NAMES
@pytest.mark.parametrize(("mean", "spread", "size"), [(-1.0, 1.2, 1), (0.3, 0.5, 20), (0.5, 0.6, 30_000)])
def test_the_predictive_distribution(name, mean, spread, size):
    f = mean + spread * np.linspace(-9, 9, 8001)
    shares = stats.norm.pdf(f, mean, spread) * (f[1] - f[0])
    present, law = oracle(name, f, size)

    def cdf(y):
        return shares @ (1 - present + present * law.cdf(y)) * (y >= 0)

    mixed = Mixed(FAMILIES[name]().requires_grad_(False), *map(column, (mean, spread**2, size)))
    first, second = shares @ (present * law.mean()), shares @ (present * (law.var() + law.mean() ** 2))
    assert [part.item() for part in mixed.moments()] == pytest.approx([first, second - first**2], rel=1e-5)
    for share in (0.025, 0.5, 0.9):
        y = mixed.quantile(column(share)).item()
        assert mixed.cdf(column(y)).item() == pytest.approx(cdf(y), abs=1e-4)
        assert cdf(y - 1e-3) - 1e-4 <= share <= cdf(y) + 1e-4
    draws = np.random.default_rng(2).normal(mean, spread, 100_000)
    present, law = oracle(name, draws, size)
    draws = law.rvs(random_state=0) * (np.random.default_rng(1).random(len(draws)) < present)
    y = np.round(first)
    expected = np.abs(draws - y).mean() - np.abs(np.diff(draws)).mean() / 2
    assert mixed.crps(column(y)).item() == pytest.approx(expected, rel=0.03)


@NAMES
def test_the_rate_averages_over_the_nugget(name):
    rate = family_prediction(FAMILIES[name](), *map(column, (-1.0, 0.5, 0.8, 3)), torch.flatten).rate
    nodes, weights = np.polynomial.hermite_e.hermegauss(60)
    weights = weights / weights.sum()

    def at(f):
        present, law = oracle(name, np.add.outer(f, 0.3**0.5 * nodes), 1)
        return (present * law.mean()) @ weights

    rates, high = at(-1 + 0.5**0.5 * nodes), at(-1 + 0.5**0.5 * ndtri(0.975))
    assert rate.mean.item() == pytest.approx(rates @ weights)
    assert rate.variance.item() == pytest.approx((rates - rates @ weights) ** 2 @ weights, rel=1e-4)
    assert rate.interval(0.95)[1].item() == pytest.approx(high)
    assert [rate.cdf(value).item() for value in (-1, 0, high, 1e9)] == pytest.approx([0, 0, 0.975, 1])
    slope = (rate.cdf(high + 1e-5) - rate.cdf(high - 1e-5)) / 2e-5
    assert rate.log_prob(high).exp().item() == pytest.approx(slope.item(), rel=1e-4)


def test_impossible_values_have_no_probability():
    mixed = Mixed(FAMILIES["binomial"](), *(column(*[own] * 4) for own in (0.0, 1.0, 5)))
    assert mixed.log_prob(column(-1, 0.5, 6, np.inf)).isneginf().all()
    assert mixed.cdf(column(-1, 2.5, 6, np.inf)).flatten().tolist() == pytest.approx([0, 0.5, 1, 1])
