"""Blended patches: against the dense GP, and smooth."""

import numpy as np
import pytest
import torch
from gpytorch.kernels import RBFKernel, ScaleKernel
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.ndimage import maximum_filter
from scipy.spatial.distance import cdist

from torch_muygps import LocalMuyGP, fit, scores
from torch_muygps.core.geometry import MetricIndex
from torch_muygps.errors import InputError
from torch_muygps.neighbors.patches import cover

pytestmark = pytest.mark.filterwarnings("ignore::torch_muygps.errors.MuyGPWarning")


def kernel(A, B):
    r = 3**0.5 * cdist(A, B) / 0.2
    return (1 + r) * np.exp(-r)


def survey(count=900, dim=2):
    """A Matern field with noise, and a hole in the middle."""
    rng = np.random.default_rng(0)
    X = rng.random((count, dim))
    X = X[np.linalg.norm(X - 0.5, axis=1) > 0.15]
    return X, np.linalg.cholesky(kernel(X, X) + 0.05 * np.eye(len(X))) @ rng.normal(size=len(X))


def known(X, y, *noise, **options):
    model = LocalMuyGP(X, y, *noise, **{"neighborhood": "patches", "anisotropy": "none"} | options)
    model.set_hyperparameters(
        nu=1.5, lengthscale=0.2, scale=1.0, mean=0.0, **({} if noise else {"nugget": 0.05})
    )
    return model


def dense(X, y, Z):
    weights = np.linalg.solve(kernel(X, X) + 0.05 * np.eye(len(X)), kernel(X, Z)).T
    return weights @ y, kernel(Z, Z) - weights @ kernel(X, Z)


def points(count, dim=2):
    return np.random.default_rng(1).random((count, dim))


@pytest.fixture(scope="module")
def uneven():
    """A fitted model with a local scale."""
    X, y = survey(1500)
    model = LocalMuyGP(X, y + np.random.default_rng(2).normal(0, 2 * X[:, 0] ** 3))
    assert fit(model, seed=0, batch_size=4096).neighborhood == "patches" and model.hyper.has_local_scale
    return model


@pytest.mark.parametrize("engine", ["torch", "fused"])
def test_one_patch_is_the_dense_gp(engine):
    (X, y), Z = survey(140), points(40) * 3 - 1
    found, (mean, covariance) = known(X, y, engine=engine).predict(Z), dense(X, y, Z)
    np.testing.assert_allclose([found.mean, found.latent_variance], [mean, covariance.diagonal()], atol=1e-9)


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_many_patches_are_closer_to_it_than_the_nearest_rows(dim):
    (X, y), Z = survey(1500, dim), points(300, dim)
    mean, covariance = dense(X, y, Z)
    blended, nearest = (known(X, y, neighborhood=name).predict(Z) for name in ("patches", "nearest"))
    assert np.std(blended.mean.numpy() - mean) < 0.7 * np.std(nearest.mean.numpy() - mean)
    excess = blended.latent_variance.numpy() / covariance.diagonal()
    assert excess.min() > 1 - 1e-9 and np.median(excess) < 1.03


@pytest.mark.parametrize("extra", ["plain", "noise", "groups", "outputs"])
def test_the_engines_agree(extra, uneven):
    (X, y), Z = survey(), points(200)
    y = np.column_stack([y * k + k for k in range(1, 5)]) if extra == "outputs" else y
    noise = [0.02 + 0.1 * X[:, 0]] if extra == "noise" else []
    groups = {"groups": np.arange(len(X)) % 7} if extra == "groups" else {}
    results = []
    for engine in ("torch", "fused"):
        model = known(X, y, *noise, engine=engine, nn_count=25, anisotropy="full", **groups)
        model.set_hyperparameters(shear=0.4)
        model.local_scale[:] = uneven.local_scale
        found = model.predict(Z, **{name: np.arange(200) % 9 for name in groups})
        with torch.no_grad():
            results.append(
                [found.mean, found.variance, model.posterior(torch.tensor(Z[:20])).mvn.covariance_matrix]
            )
    torch.testing.assert_close(*results, rtol=1e-7, atol=1e-9)


def test_the_mean_and_the_error_bar_have_no_jumps(uneven):
    """The largest step of a continuous function shrinks with the spacing. A jump does not."""

    def largest_steps(count, **options):
        found = uneven.predict(np.linspace([-0.1, 0.2], [1.1, 0.7], count), **options)
        return np.array([part.diff().abs().max() for part in (found.mean, found.stddev)])

    assert (largest_steps(32_000) < 0.2 * largest_steps(4000)).all()
    assert (largest_steps(32_000, nn_count=50) > 0.5 * largest_steps(4000, nn_count=50)).all()


def test_the_posterior_has_the_gradients_of_its_values(uneven):
    def moments(Z):
        posterior = uneven.posterior(Z)
        return posterior.mean, posterior.mvn.covariance_matrix

    assert torch.autograd.gradcheck(moments, torch.tensor(points(2)).requires_grad_(), atol=1e-4)


def test_a_prediction_does_not_depend_on_the_other_queries(uneven):
    Z = np.vstack([points(3000), [[40.0, -7.0]]])
    whole, chunked, few = uneven.predict(Z), uneven.predict(Z, chunk_size=700), uneven.predict(Z[:3])
    for name in ("mean", "variance"):
        torch.testing.assert_close(getattr(chunked, name), getattr(whole, name), rtol=1e-10, atol=1e-12)
        torch.testing.assert_close(getattr(few, name), getattr(whole, name)[:3], rtol=1e-10, atol=1e-12)
    assert uneven.predict(Z[:0]).mean.shape == (0,)


def test_the_posterior_draws_and_totals_agree_with_it(uneven):
    Z = torch.tensor(0.3 + 0.4 * points(30))
    with torch.no_grad():
        found, posterior = uneven.predict(Z), uneven.posterior(Z)
    torch.testing.assert_close(posterior.mean[:, 0], found.mean)
    torch.testing.assert_close(posterior.variance[:, 0], found.latent_variance)
    model = known(*survey())
    covariance, draws = dense(*survey(), Z.numpy())[1], model.simulate(Z, 2048, seed=0, chunk_size=16)
    size = covariance.max()
    assert np.abs(np.cov(draws.T) - covariance).max() < 0.12 * size
    assert (draws.mean(0) - model.predict(Z).mean).abs().max() < 0.08 * size**0.5
    assert np.abs(model.posterior(Z).mvn.covariance_matrix.detach().numpy() - covariance).max() < 0.05 * size
    assert model.totals(Z, count=512, seed=0).total.stddev.item() == pytest.approx(
        covariance.sum() ** 0.5, rel=0.1
    )


def test_noisy_data_give_no_false_peaks():
    rng = np.random.default_rng(0)
    X, grid = rng.random((2000, 2)), np.indices((80, 80)).reshape(2, -1).T / 79
    fit(model := LocalMuyGP(X, np.sin(5 * X).sum(1) + rng.normal(size=2000)), seed=0, batch_size=4096)
    maps = [model.predict(grid, nn_count=count).mean.numpy().reshape(80, 80) for count in (None, 50)]
    blended, nearest = ((maximum_filter(each, 3) == each).sum() for each in maps)
    assert blended < 15 and nearest > 100


def test_patches_cross_the_date_line_and_the_pole():
    rng = np.random.default_rng(0)
    X = np.column_stack([rng.uniform(-180, 180, 1500), np.degrees(np.arcsin(rng.uniform(-1, 1, 1500)))])
    y = np.cos(np.radians(X[:, 1])) * np.sin(np.radians(X[:, 0])) + rng.normal(0, 0.05, 1500)
    model = LocalMuyGP(X[:1200], y[:1200], coordinates="lonlat")
    assert fit(model, seed=0, batch_size=2048).neighborhood == "patches"
    assert scores(y[1200:], model.predict(X[1200:]))["rmse"] < 0.06
    mean = model.predict([[180, 10], [-180, 10], [0, 90], [77, 90]]).mean
    torch.testing.assert_close(mean[::2], mean[1::2])


def test_any_kernel_can_take_patches():
    def short():
        return RBFKernel().initialize(lengthscale=0.05)

    (X, y), Z = survey(500), points(50)
    found = [
        LocalMuyGP(X, y, np.full(len(X), 0.05), covar_module=ScaleKernel(short()), **options).predict(Z).mean
        for options in ({"neighborhood": "patches"}, {"nn_count": len(X)})
    ]
    torch.testing.assert_close(*found, atol=0.03, rtol=0)


def test_fantasies_move_the_mean_where_they_lie():
    model, Z = known(*survey()), torch.tensor([[0.5, 0.5], [0.05, 0.9]]).double()
    moved = model.condition_on_observations(Z[:1], torch.tensor([[5.0]]).double()).posterior(Z).mean
    change = (moved - model.posterior(Z).mean).abs()
    assert change[0] > 2 and change[1] < 0.05


def test_four_inputs_are_refused():
    with pytest.raises(InputError, match="neighborhood='patches' takes up to 3 inputs"):
        LocalMuyGP(points(20, 4), np.zeros(20), neighborhood="patches")


@settings(max_examples=25)
@given(
    count=st.integers(1, 400),
    dim=st.integers(1, 3),
    copies=st.sampled_from([1, 30]),
    away=st.sampled_from([0, 50]),
)
def test_every_query_has_shares_that_sum_to_one_and_no_patch_holds_a_row_twice(count, dim, copies, away):
    sites = torch.tensor(np.random.default_rng(count).random((count, dim)) ** 4).repeat(copies, 1)
    queries = torch.cat([sites[:20], torch.tensor(points(50, dim)) + away])
    found = cover(MetricIndex(sites, sites.new_ones(dim), "auto"), queries, 24)
    torch.testing.assert_close(
        found.blend(torch.ones_like(found.shares), len(queries)), queries.new_ones(len(queries))
    )
    assert (found.rows.sort(1).values.diff() > 0).all() and (found.starts.diff(n=2) <= 0).all()
