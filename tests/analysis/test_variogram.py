import numpy as np
import pytest
import torch
from gpytorch.kernels import RBFKernel
from scipy.spatial.distance import pdist
from scipy.stats import binned_statistic
from sklearn.gaussian_process.kernels import Matern

from torch_muygps import ExactMaternGP, LocalMuyGP
from torch_muygps.analysis import variogram
from torch_muygps.errors import InputError

rng = np.random.default_rng(0)
X, Y = rng.random((80, 2)), rng.normal(size=(80, 2))
FIRST, SECOND = np.triu_indices(80, 1)


def banded(distance, values, reach, bins):
    means = binned_statistic(distance, values, bins=bins, range=(0, reach)).statistic
    return means[~np.isnan(means)]


@pytest.mark.parametrize("scaled", [False, True])
def test_both_curves_match_a_sum_over_all_pairs(scaled):
    noise, groups, lengthscale = rng.random(80), np.arange(80) % 5, np.array([0.2, 0.5])
    model = LocalMuyGP(X, Y, noise, groups=groups, anisotropy="diagonal")
    model.set_hyperparameters(nu=0.8, lengthscale=lengthscale, scale=[1, 3], nugget=0.1, group_nugget=0.2)
    found = variogram(model, max_distance=0.6, bins=7, scaled=scaled, output=1)

    correlation = Matern(lengthscale, nu=0.8)(X)[FIRST, SECOND]
    expected = 3 * (1.1 - correlation + 0.2 * (groups[FIRST] != groups[SECOND]))
    expected += (noise[FIRST] + noise[SECOND]) / 2
    distance = pdist(X / lengthscale if scaled else X)
    np.testing.assert_allclose(found.distance, banded(distance, distance, 0.6, 7))
    np.testing.assert_allclose(found.empirical, banded(distance, pdist(Y[:, 1:]) ** 2 / 2, 0.6, 7))
    np.testing.assert_allclose(found.fitted, banded(distance, expected, 0.6, 7), rtol=1e-6)
    assert found.pairs.sum() == (distance < 0.6).sum()


def test_another_kernel_and_a_trend():
    model = LocalMuyGP(X, 5 * Y[:, 0], covariates=Y[:, 0], covar_module=RBFKernel())
    model.set_hyperparameters(lengthscale=0.3, scale=2.0, nugget=0.5, coefficients=5.0)
    found, distance = variogram(model, max_distance=0.5), pdist(X)
    assert found.empirical.max() < 1e-20
    expected = banded(distance, 2 * (1.5 - np.exp(-0.5 * (distance / 0.3) ** 2)), 0.5, 15)
    np.testing.assert_allclose(found.fitted, expected, rtol=1e-5)


def test_much_data_have_pairs_at_short_distances_and_a_random_walk_has_its_line():
    steps = torch.arange(200_000.0, dtype=torch.float64)
    model = LocalMuyGP(steps, rng.normal(size=len(steps)).cumsum())
    found = variogram(model, max_distance=60, bins=6)
    assert found.pairs.min() > 1000
    np.testing.assert_allclose(found.empirical, found.distance / 2, rtol=0.15)
    (axes,) = found.plot().axes
    np.testing.assert_array_equal(axes.collections[0].get_offsets()[:, 1], found.empirical)
    np.testing.assert_array_equal(axes.lines[0].get_ydata(), found.fitted)


@pytest.mark.parametrize(
    "options", [{"bins": 0}, {"output": 2}, {"max_distance": -1}, {"max_distance": 1e-9}, {"seed": -1}]
)
def test_a_bad_argument_is_named(options):
    with pytest.raises(InputError, match=next(iter(options))):
        variogram(LocalMuyGP(X, Y), **options)


def test_another_model_is_refused():
    with pytest.raises(InputError, match="must be a LocalMuyGP"):
        variogram(ExactMaternGP(X, Y[:, 0]))
