import warnings

import gpytorch
import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RationalQuadratic

from tests import dense
from torch_muygps import LocalMuyGP
from torch_muygps.errors import (
    BackendUnavailableError,
    InputError,
    JitterWarning,
    MemoryLimitError,
    NumericalError,
)

VALUES = {"nu": 0.8, "lengthscale": 0.3, "scale": 4.0, "nugget": 1e-3, "mean": 0.5}
engines = pytest.mark.parametrize("engine", ["torch", "fused"])


def data(n=60, d=2, seed=0):
    rng = np.random.default_rng(seed)
    x = rng.random((n, d))
    return x, np.sin(5 * x.sum(1)), rng.random((15, d))


def build(x, y, values=VALUES, **options):
    model = LocalMuyGP(x, y, **options)
    model.set_hyperparameters(**values)
    return model


@engines
@pytest.mark.parametrize("n", [1, 2, 60])
def test_equals_the_dense_gp_when_all_points_are_neighbours(engine, n):
    x, y, z = data(n)
    prediction = build(x, y, nn_count=100, engine=engine).predict(z)
    mean, latent = dense.posterior(x, y, z, **VALUES)
    assert_allclose(prediction.mean, mean, atol=1e-9)
    assert_allclose(prediction.latent_variance, latent, atol=1e-9)
    assert_allclose(prediction.variance, latent + 4e-3, atol=1e-9)
    assert_allclose(prediction.interval(0.95)[1], mean + 1.959963985 * np.sqrt(latent + 4e-3), atol=1e-7)


@engines
def test_neighbours_are_found_in_the_learned_metric(engine):
    x, y, z = data(200)
    lengthscale = np.array([0.05, 2.0])
    model = build(x, y, VALUES | {"lengthscale": lengthscale, "shear": 0.7}, anisotropy="full", engine=engine)
    prediction = model.predict(z, nn_count=8)
    mapped_x, mapped_z = (points / lengthscale @ [[1, 0], [0.7, 1]] for points in (x, z))
    for i, query in enumerate(mapped_z):
        near = np.argsort(np.linalg.norm(mapped_x - query, axis=1))[:8]
        mean, latent = dense.posterior(mapped_x[near], y[near], query[None], **VALUES | {"lengthscale": 1})
        assert_allclose([prediction.mean[i], prediction.latent_variance[i]], [*mean, *latent], atol=1e-9)


@engines
def test_leave_one_out_drops_a_point_by_its_index(engine):
    x, y, _ = data(20)
    x[5:9] = x[4]
    prediction = build(x, y, engine=engine).leave_one_out()
    for i in range(20):
        mean, latent = dense.posterior(np.delete(x, i, 0), np.delete(y, i), x[i : i + 1], **VALUES)
        assert_allclose([prediction.mean[i], prediction.latent_variance[i]], [*mean, *latent], atol=1e-9)


@engines
def test_one_point_left_out_gets_the_prior(engine):
    prediction = build([[0.0]], [3.0], engine=engine).leave_one_out()
    assert_allclose([*prediction.mean, *prediction.latent_variance], [0.5, 4.0])


@engines
@pytest.mark.parametrize("known_noise", [False, True])
def test_several_outputs_and_per_point_noise(engine, known_noise):
    x, y, z = data(40)
    targets, noise = np.column_stack([y, 100 * y**2]), np.linspace(1e-9, 0.3, 40)
    values = VALUES | {"scale": [4.0, 900.0], "mean": [0.5, 40.0]}
    model = build(x, targets, values, train_Yvar=noise if known_noise else None, engine=engine)
    prediction = model.predict(z, noise=0.25)
    for j in range(2):
        own = values | {"scale": values["scale"][j], "mean": values["mean"][j]}
        mean, latent = dense.posterior(x, targets[:, j], z, **own, noise=noise * known_noise)
        assert_allclose(prediction.mean[:, j], mean, atol=1e-7)
        assert_allclose(prediction.variance[:, j], latent + 1e-3 * own["scale"] + 0.25, atol=1e-7)


def test_another_kernel_matches_scikit_learn_despite_an_offset():
    x, y, z = data()
    model = LocalMuyGP(x + 5e6, y, covar_module=gpytorch.kernels.RQKernel(), nn_count=60)
    model.set_hyperparameters(lengthscale=0.4, alpha=1.3, nugget=0.01, mean=0.0)
    oracle = GaussianProcessRegressor(RationalQuadratic(0.4, 1.3), alpha=0.01, optimizer=None).fit(x, y)
    mean, deviation = oracle.predict(z, return_std=True)
    prediction = model.predict(z + 5e6)
    assert_allclose(prediction.mean, mean, atol=1e-6)
    assert_allclose(prediction.latent_variance, deviation**2, atol=1e-6)
    with pytest.raises(BackendUnavailableError, match="fused"):
        LocalMuyGP(x, y, covar_module=gpytorch.kernels.RQKernel(), engine="fused").predict(z)


def test_covariates_enter_the_trend_and_not_the_distance():
    x, y, z = data(40)
    at_x, at_z = np.split(np.random.default_rng(1).normal(size=55) * 1000, [40])
    model = build(x, y, VALUES | {"coefficients": 0.002}, covariates=at_x)
    mean, _ = dense.posterior(x, y - 0.002 * at_x, z, **VALUES)
    assert_allclose(model.predict(z, covariates=at_z).mean, mean + 0.002 * at_z, atol=1e-9)
    with pytest.raises(InputError, match="covariates is missing"):
        model.predict(z)


def test_lonlat_is_right_across_the_date_line_and_at_the_poles():
    rng = np.random.default_rng(0)
    x, y = rng.uniform([-180, -90], [180, 90], (300, 2)), rng.normal(size=300)
    z = np.array([[180.0, 10], [-180, 10], [0, 90], [123, 90]])
    values = VALUES | {"lengthscale": 30.0}

    def chords(points):
        lon, lat = np.radians(points).T
        return np.degrees(
            np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])
        )

    model = build(x, y, values, coordinates="lonlat")
    assert_allclose(
        model.predict(z, nn_count=300).mean, dense.posterior(chords(x), y, chords(z), **values)[0]
    )
    local = model.predict(z, nn_count=5).mean
    assert_allclose(local[::2], local[1::2], atol=1e-10)
    with pytest.raises(InputError, match="latitude"):
        model.predict([[10.0, 120.0]])


@engines
@given(seed=st.integers(0, 999), chunk=st.integers(1, 15), on_grid=st.booleans())
def test_a_prediction_ignores_the_chunks_and_the_other_queries(engine, seed, chunk, on_grid):
    x, y, z = data(80, seed=seed)
    if on_grid:  # Tied distances and repeated sites.
        x, z = np.round(x, 1), np.round(z, 1)
    model = build(x, y, nn_count=7, engine=engine)
    whole, parts = model.predict(z), model.predict(z[::-2], chunk_size=chunk)
    assert_allclose(parts.mean, whole.mean.numpy()[::-2], atol=1e-12)
    assert_allclose(parts.variance, whole.variance.numpy()[::-2], atol=1e-12)
    assert (whole.latent_variance >= 0).all()


@engines
def test_jitter_goes_only_where_it_is_needed_with_one_warning(engine):
    x, y, _ = data(100)
    exact = VALUES | {"nugget": 0.0}
    repeated = build(
        np.vstack([x, 9 + 1e-14 * np.indices((5, 6)).reshape(2, -1).T]),
        np.r_[y, [2.0] * 30],
        exact,
        nn_count=10,
        engine=engine,
    )
    z = np.array([[0.5, 0.5], [9.0, 9.0], [9.0, 9.0]])
    with pytest.warns(JitterWarning, match="2 of 3") as caught:
        prediction = repeated.predict(z, chunk_size=1)
    assert len(caught) == 1
    assert_allclose(prediction.mean[1:], 2.0, atol=1e-6)
    with warnings.catch_warnings(action="error"):
        clean = repeated.predict(z[:1])
    assert prediction.variance[0] == clean.variance[0]


@engines
@pytest.mark.filterwarnings("ignore::torch_muygps.errors.JitterWarning")
@pytest.mark.parametrize("width", [1e-3, 1e-6, 1e-10])
@pytest.mark.parametrize("nu", [0.8, 2.5, 7.3, np.inf])
def test_tight_clusters_without_noise_interpolate(engine, width, nu):
    rng = np.random.default_rng(0)
    x = rng.random((8, 2)).repeat(30, 0) + width * rng.normal(size=(240, 2))
    z = x[::7] + width * rng.normal(size=(35, 2))
    prediction = build(x, np.sin(x.sum(1)), VALUES | {"nu": nu, "nugget": 0}, engine=engine).predict(z)
    assert_allclose(prediction.mean, np.sin(z.sum(1)), atol=1e-3)
    assert prediction.variance.min() >= 0 and prediction.variance.max() < max(10 * width, 1e-7)


@engines
def test_float32_and_large_offsets(engine):
    x, y, z = data()
    x, z = np.round(x * 1000), np.round(z * 1000)
    values, offset = VALUES | {"lengthscale": 300.0}, np.array([5e5, 4.2e6])
    model = build((x + offset).astype("f"), y.astype("f"), values, nn_count=60, engine=engine)
    prediction = model.predict((z + offset).astype("f"))
    assert prediction.mean.dtype == torch.float32
    assert_allclose(prediction.mean, dense.posterior(x, y, z, **values)[0], atol=1e-5)
    assert model.predict(z + offset).mean.dtype == torch.float64


def test_constant_targets_a_constant_column_and_no_queries():
    x, y, z = data()
    assert_allclose(LocalMuyGP(x, np.full(60, 0.1)).predict(z).mean, 0.1, rtol=1e-15)
    padded = build(np.column_stack([x, np.full(60, 7.0)]), y).predict(np.column_stack([z, np.full(15, 7.0)]))
    assert_allclose(padded.mean, build(x, y).predict(z).mean, atol=1e-10)
    assert build(x, y[:, None]).predict(z[:0]).variance.shape == (0, 1)


def test_takes_data_frames_and_keeps_its_own_copy():
    x, y, z = data()
    expected = build(x, y).predict(z).mean
    from_frames, from_arrays = build(pd.DataFrame(x), pd.Series(y)), build(x, y)
    assert_allclose(from_frames.predict(pd.DataFrame(z)).mean, expected)
    x[:], y[:] = 0, 0
    assert_allclose(from_arrays.predict(z).mean, expected)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"train_X": [[0, 1], [np.nan, 2], [3, np.inf]]}, "train_X has NaN or infinite values in rows 1, 2"),
        ({"train_Y": np.ma.masked_equal([1, 2, -9], -9)}, "train_Y has NaN or infinite values in row 2.$"),
        ({"train_Y": [[1, 2], [3, np.nan], [5, 6]]}, "train_Y has NaN .* in row 1.*cokriging=True"),
        ({"train_Y": [1, 2]}, r"train_Y must have one row per point.*\(2,\)"),
        ({"train_Y": ["a", "b", "c"]}, "train_Y must be a rectangular array of real numbers"),
        ({"train_Yvar": [0.1, -0.1, 0.1]}, "train_Yvar .* negative in row 1"),
        ({"covariates": [1, 2]}, "covariates has 2 rows"),
        ({"nn_count": 0}, "nn_count must be"),
        ({"anisotropy": "some"}, "anisotropy must be one of"),
    ],
)
def test_bad_input_is_named(change, message):
    with pytest.raises(InputError, match=message):
        LocalMuyGP(**{"train_X": np.eye(3)[:, :2], "train_Y": [1, 2, 3]} | change)


@pytest.mark.parametrize("bad", [{"nugget": -1}, {"scale": 0}, {"mean": np.nan}, {"rho": 1}, {"nu": [1, 2]}])
def test_a_refused_hyperparameter_changes_nothing(bad):
    model = build(*data()[:2], anisotropy="none")
    with pytest.raises(InputError, match=next(iter(bad))):
        model.set_hyperparameters(lengthscale=5.0, **bad)
    assert model.hyperparameters() == pytest.approx(VALUES)


def test_a_neighbourhood_too_large_for_memory_is_refused():
    points = np.arange(1e6)
    with pytest.raises(MemoryLimitError, match="nn_count"):
        LocalMuyGP(points, points).predict([0.5], nn_count=10**6)


def test_a_variance_that_overflows_is_refused_but_not_one_whose_sum_would():
    X, y, _ = (torch.tensor(part).float() for part in data())
    model, far = LocalMuyGP(X, y), torch.full((20, 2), 50.0)
    model.set_hyperparameters(**VALUES | {"scale": 1e38})
    assert_allclose(model.predict(far).variance, 1.001e38, rtol=1e-4)
    model.set_hyperparameters(nugget=10.0)
    with pytest.raises(NumericalError, match="not finite in rows 0, 1"):
        model.predict(far)
