import mpmath
import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import Matern

from torch_muygps.analysis import (
    collinearity,
    collinearity_map,
    kriging_variance,
    kriging_weights,
    sensitivity,
)
from torch_muygps.errors import AccuracyWarning, InputError, JitterWarning, MemoryLimitError

GRID = np.delete(np.linspace(0, 1, 21), 10)
SCATTER = np.random.default_rng(0).random((12, 2))


@pytest.mark.parametrize("nu", [0.05, 0.5, 1.3, np.inf])
def test_weights_and_variance_are_those_of_scikit_learn(nu):
    dense = GaussianProcessRegressor(3 * Matern(0.4, nu=nu), alpha=3 * 0.02, optimizer=None)
    weights, deviation = dense.fit(SCATTER, np.eye(12)).predict([[0.3, 0.6]], return_std=True)
    setting = {"nu": nu, "lengthscale": 0.4, "nugget": 0.02}
    ours = kriging_weights(pd.DataFrame(SCATTER), [0.3, 0.6], **setting)
    assert ours.numpy() == pytest.approx(weights[0], abs=1e-10)
    variance = kriging_variance(SCATTER, [0.3, 0.6], scale=3, **setting)
    assert variance.item() == pytest.approx(deviation[0, 0] ** 2, rel=1e-9)


def test_hyperparameters_broadcast():
    nu, lengthscale = np.array([[1.2], [0.4], [1.2]]), np.array([0.1, 2.0])
    weights = kriging_weights(GRID, 0.5, nu=nu, lengthscale=lengthscale, nugget=0.01)
    assert weights.shape == (3, 2, 20)
    for i, j in np.ndindex(3, 2):
        single = kriging_weights(GRID, 0.5, nu=nu[i, 0], lengthscale=lengthscale[j], nugget=0.01)
        torch.testing.assert_close(weights[i, j], single)


def test_autograd_reaches_every_hyperparameter_even_where_two_are_equal():
    def both(nu, lengthscale, nugget):
        setting = {"nu": nu, "lengthscale": lengthscale, "nugget": nugget}
        return tuple(f(SCATTER[:4], [0.5, 0.5], **setting) for f in (kriging_weights, kriging_variance))

    inputs = [torch.tensor(x, dtype=torch.float64, requires_grad=True) for x in ([1.5, 1.5], 0.4, [0.1, 0.2])]
    assert torch.autograd.gradcheck(both, inputs)


@given(st.floats(0.1, 3), st.floats(0.05, 3), st.floats(1e-4, 1), st.floats(-6, 6))
def test_units_do_not_matter_and_noise_only_adds_variance(nu, lengthscale, nugget, power):
    unit, at = 10**power, np.array([0.4, 0.5])
    plain = kriging_weights(SCATTER, at, nu=nu, lengthscale=lengthscale, nugget=nugget)
    moved = kriging_weights(
        unit * (SCATTER + 100), unit * (at + 100), nu=nu, lengthscale=unit * lengthscale, nugget=nugget
    )
    torch.testing.assert_close(plain, moved, atol=1e-8, rtol=0)
    less, more = kriging_variance(SCATTER, at, nu=nu, lengthscale=lengthscale, nugget=[nugget, 2 * nugget])
    assert 0 < less <= more <= 1


def test_singular_designs_are_not_passed_over_in_silence():
    with pytest.warns(JitterWarning):
        weights = kriging_weights([0.0, 0.0, 1.0], 0.2, nu=1.5, lengthscale=1)
    assert weights.isfinite().all()
    with pytest.warns(AccuracyWarning, match="nearly singular"):
        kriging_weights(GRID, 0.5, nu=2.4, lengthscale=40)
    with pytest.warns(AccuracyWarning, match="NaN"):
        assert np.isnan(collinearity(GRID, 0.5, nu=2.4, lengthscale=40))


def exact_outputs(of, nu, lengthscale, nugget):
    steps = [-3, -2, -1, 1, 2, 3]
    z = {i: mpmath.sqrt(2 * nu) * i / 10 / lengthscale for i in range(1, 7)}
    at = {0: 1 + nugget} | {
        i: 2 ** (1 - nu) / mpmath.gamma(nu) * z[i] ** nu * mpmath.besselk(nu, z[i]) for i in z
    }
    cross = mpmath.matrix([at[abs(i)] for i in steps])
    among = mpmath.matrix([[at[abs(i - j)] for j in steps] for i in steps])
    return cross if of == "correlation" else mpmath.lu_solve(among, cross)


@pytest.mark.parametrize(
    ("of", "setting", "params"),
    [
        ("correlation", (1.5, 2.0, 0.0), ("nu", "lengthscale")),
        ("weights", (0.5, 0.3, 0.0), ("nu", "lengthscale")),
        ("weights", (2.2, 1.0, 0.0), ("nu", "lengthscale")),
        ("weights", (1.3, 0.5, 0.01), ("nugget", "lengthscale")),
        ("weights", (1.3, 0.5, 0.01), ("nu", "lengthscale", "nugget")),
    ],
)
def test_collinearity_matches_finite_differences_in_forty_digits(of, setting, params):
    given = dict(zip(("nu", "lengthscale", "nugget"), setting, strict=True))
    with mpmath.workdps(40):
        exact, step = {name: mpmath.mpf(value) for name, value in given.items()}, mpmath.mpf("1e-15")
        base = exact_outputs(of, **exact)
        moved = [exact_outputs(of, **exact | {name: exact[name] + step}) for name in params]
        slopes = np.array([[float(x) for x in (column - base) / step] for column in moved]).T
    slopes /= np.linalg.norm(slopes, axis=0)
    expected = np.linalg.eigvalsh(slopes.T @ slopes)[0] ** -0.5
    design = np.array([-3, -2, -1, 1, 2, 3]) / 10
    assert collinearity(design, 0, of=of, params=params, **given) == pytest.approx(expected, rel=1e-4)


def test_a_hyperparameter_with_no_effect_of_its_own_is_infinitely_collinear():
    setting = {"nu": 1.0, "lengthscale": 1.0}
    assert collinearity(GRID, 0.5, of="correlation", params=("nu", "nugget"), nugget=0.1, **setting) == np.inf
    assert collinearity([0.0], 0.5, **setting) == np.inf
    assert collinearity([0.0, 1.0], 0.5, **setting) == np.inf


def test_the_map_holds_the_pointwise_indices_and_draws_its_bands():
    nu, lengthscale = [0.3, 1.2, 2.4], [0.5, 4.0]
    with torch.inference_mode():
        result = collinearity_map(GRID, 0.5, of="correlation", nu=nu, lengthscale=lengthscale)
    single = [
        [collinearity(GRID, 0.5, of="correlation", nu=a, lengthscale=b) for b in lengthscale] for a in nu
    ]
    assert result.index.numpy() == pytest.approx(np.array(single))
    bands = np.digitize(single, [10, 20])
    assert set(bands.flat) == {0, 1, 2}
    assert list(result.shares().values()) == pytest.approx(np.bincount(bands.flatten(), minlength=4) / 6)
    assert np.array_equal(result.plot().axes[0].collections[0].get_array(), bands)


def test_the_default_map_follows_the_units_of_the_design():
    metres, kilometres = (
        collinearity_map(unit * GRID[7:13], unit / 2, nu=[0.4, 1.7], nugget=0.01) for unit in (1000, 1)
    )
    torch.testing.assert_close(metres.lengthscale, 1000 * kilometres.lengthscale)
    torch.testing.assert_close(metres.index, kilometres.index, rtol=1e-4, atol=0)


@pytest.mark.parametrize("log", [False, True])
def test_variance_indices_agree_with_scipy_on_a_design_of_one_point(log):
    ranges = {"scale": (0.5, 2), "lengthscale": (0.2, 3), "nu": (0.1, 2), "nugget": (0.01, 0.5)}

    def variance(x):
        scale, lengthscale, nu, nugget = x
        z = np.sqrt(2 * nu) / lengthscale
        return scale * (
            1 - (2 ** (1 - nu) / special.gamma(nu) * z**nu * special.kv(nu, z)) ** 2 / (1 + nugget)
        )

    laws = [stats.loguniform(a, b) if log else stats.uniform(a, b - a) for a, b in ranges.values()]
    theirs = stats.sobol_indices(func=variance, n=2**14, dists=laws, random_state=0)
    ours = sensitivity([1.0], 0.0, of="variance", log=log, seed=0, **ranges)
    assert [e.value for e in ours.total.values()] == pytest.approx(theirs.total_order, abs=0.015)
    assert [e.value for e in ours.first_order.values()] == pytest.approx(theirs.first_order, abs=0.015)


def test_noise_free_weights_depend_on_nu_and_hardly_on_the_lengthscale():
    total = sensitivity(GRID, 0.5, nugget=0, samples=64, seed=0).total
    assert list(total) == ["lengthscale", "nu", "position"]
    assert total["nu"].low > 5 * total["lengthscale"].high


def test_only_the_nearest_points_count():
    options = {"nu": 0.5, "samples": 64, "seed": 0}
    nearest = sensitivity([0.45, 0.56, 0.3], 0.5, **options)
    assert sensitivity([9, 0.56, 0.3, -4, 0.45], 0.5, nn_count=3, **options) == nearest


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: kriging_weights(SCATTER, 0.5, nu=1, lengthscale=1), "at must be one point with 2"),
        (lambda: kriging_weights([0, np.nan], 0.5, nu=1, lengthscale=1), "X has NaN"),
        (lambda: kriging_weights(GRID, 0.5, nu=0, lengthscale=1), "nu must be positive"),
        (lambda: kriging_weights(GRID, 0.5, nu=1, lengthscale=1, nugget=-1), "nugget must be zero or"),
        (lambda: kriging_weights(GRID, 0.5, nu=[1, 2], lengthscale=[1, 2, 3]), "must broadcast"),
        (lambda: kriging_variance(GRID, 0.5, nu=1, lengthscale=1, scale=np.nan), "scale must be positive"),
        (lambda: collinearity(GRID, 0.5, nu=1, lengthscale=1, params=["nu"]), "two or three"),
        (lambda: collinearity(GRID, 0.5, nu=[1, 2], lengthscale=1), "nu must be one number"),
        (lambda: collinearity(GRID, 0.5, nu=np.inf, lengthscale=1), "nu must be finite"),
        (lambda: collinearity_map(GRID, 0.5, nu=[2, 1]), "increasing"),
        (lambda: sensitivity(GRID, 0.5, scale=(1, 2)), "scale has no effect"),
        (lambda: sensitivity(GRID, 0.5, nu=(2, 1)), "low < high"),
        (lambda: sensitivity(GRID, 0.5, nugget=(0, 1), log=True), "above zero"),
        (lambda: sensitivity(GRID, 0.5, nu=1, lengthscale=1, nugget=0), "Every hyperparameter is fixed"),
        (lambda: sensitivity([0.5, 0.5], 0.5), "coincide"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(InputError, match=message):
        call()


def test_a_design_too_large_for_memory_is_refused():
    with pytest.raises(MemoryLimitError, match="nearest points"):
        kriging_weights(np.arange(1e6), 0.5, nu=1, lengthscale=1)
