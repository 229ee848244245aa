import math

import numpy as np
import pytest
import torch
from botorch.acquisition.joint_entropy_search import qJointEntropySearch
from botorch.acquisition.thompson_sampling import PathwiseThompsonSampling
from botorch.acquisition.utils import get_optimal_samples
from botorch.models import ModelListGP
from botorch.models.transforms import Log, Normalize, Standardize
from botorch.sampling.pathwise import draw_matheron_paths, get_matheron_path_model
from gpytorch import kernels
from scipy.stats import kstest
from torch.testing import assert_close

from tests.models.local_helpers import SETTINGS, data, local_model, points, reference
from torch_muygps import LocalMuyGP, MaternKernel
from torch_muygps.core.local_scale import LocalScale
from torch_muygps.errors import InputError, MemoryLimitError
from torch_muygps.kernels.plane_waves import sum_waves
from torch_muygps.kernels.spectrum import waves_of

(X, Y), Z, COUNT = data(40), points(6, 2), 3200
BOUNDS = torch.tensor([[0.0, 0.0], [1.0, 1.0]], dtype=torch.float64)


def assert_moments(draws, mean, covariance):
    """To four and a half standard errors."""
    sd, error = covariance.diagonal().sqrt(), 4.5 / math.sqrt(len(draws))
    assert ((draws.mean(0) - mean) / sd).abs().max() < error
    assert ((draws.T.cov() - covariance) / sd / sd[:, None]).abs().max() < math.sqrt(2) * error


@pytest.mark.parametrize("k", [8, 40])
def test_draws_have_the_moments_of_a_dense_reference(k):
    known = points(40, seed=5) / 10
    draws = local_model(X, Y[:, 0], known, nn_count=k).simulate(Z, COUNT, seed=0)
    assert_moments(draws, *reference(X, Y, Z, k, known))


@pytest.mark.parametrize(
    ("nu", "coordinates"), [(0.1, "euclidean"), (0.5, "lonlat"), (math.inf, "euclidean")]
)
def test_increments_over_short_distances_are_the_posteriors(nu, coordinates):
    sites, queries = points(30, 3), points(3, 3, seed=4)
    model = LocalMuyGP(sites, sites.sum(1), coordinates=coordinates)
    model.set_hyperparameters(nu=nu, nugget=0.0)
    queries, differences = torch.cat([queries, queries + 1e-4, sites[:1] + 1e-3]), torch.eye(7).double()
    differences[3:6, :3] -= torch.eye(3)
    posterior = model.posterior(queries).distribution
    expected = differences @ posterior.mean, differences @ posterior.covariance_matrix @ differences.T
    assert_moments(model.simulate(queries, COUNT, seed=1) @ differences.T, *expected)
    assert_close(model.simulate(sites, 2, seed=0), sites.sum(1).expand(2, -1), atol=1e-3, rtol=0)


@pytest.mark.parametrize(
    "kernel",
    [
        MaternKernel(0.7, 2, rotate=True),
        kernels.MaternKernel(1.5, ard_num_dims=2),
        kernels.RQKernel(),
        kernels.ScaleKernel(kernels.RBFKernel(active_dims=[1])) + kernels.PeriodicKernel(),
        kernels.PeriodicKernel(active_dims=[0]) * (kernels.RBFKernel() + kernels.MaternKernel(0.5)),
    ],
)
@torch.no_grad()
def test_waves_add_up_to_their_kernel(kernel):
    for seed, parameter in enumerate(kernel.double().parameters()):
        parameter -= points(parameter.numel(), seed=seed).view_as(parameter)
    frequencies, weights = waves_of(kernel, 2, 2**15, np.random.default_rng(0))
    found = np.cos((Z[:, None] - Z).numpy() @ frequencies) @ weights
    np.testing.assert_allclose(found, kernel(Z).to_dense(), atol=0.04)


def test_the_compiled_waves_are_numpys():
    rng = np.random.default_rng(0)
    sites, frequencies, amplitudes = (
        rng.normal(size=(1100, 3)),
        rng.normal(0, 30, (3, 50)),
        rng.normal(size=(100, 2)),
    )
    expected = np.hstack([np.cos(sites @ frequencies), np.sin(sites @ frequencies)]) @ amplitudes
    np.testing.assert_allclose(sum_waves(sites, frequencies, amplitudes), expected, atol=1e-11)


@pytest.mark.parametrize("options", [{}, {"limits": (0, 3)}, {"groups": np.arange(40) % 4}])
def test_observations_follow_predict_with_its_local_scale_and_tails(options):
    model = local_model(X, Y[:, 0].clamp(0, 3), **options)
    scale = LocalScale.of(model.local_scale)
    scale.precision[:], scale.coefficients[:, :2], scale.tail[:] = 1.0, 0.8, 0.3
    groups = {"groups": [0, 1, 2, "new", "new", 3]} if "groups" in options else {}
    p, draws = model.predict(Z, **groups), model.simulate(Z, COUNT, seed=0, observation_noise=True, **groups)
    for share in (0.01, 0.25, 0.5, 0.9, 0.995):
        slack, quantile = 4.5 * math.sqrt(share * (1 - share) / COUNT), p.quantile(share)
        assert ((draws < quantile).double().mean(0) < share + slack).all()
        assert ((draws <= quantile).double().mean(0) > share - slack).all()


def test_transforms_covariates_and_outputs():
    (sites, values), extra = data(40, m=2), points(46, seed=9)
    model = LocalMuyGP(sites, values.exp(), outcome_transform=Log(), covariates=extra[:40], nn_count=8)
    draws = model.simulate(Z, 1000, seed=0, observation_noise=True, covariates=extra[40:])
    shares = torch.stack([model.predict(Z, covariates=extra[40:]).cdf(draw) for draw in draws[:300]])
    assert (
        draws.shape == (1000, 6, 2) and min(kstest(shares[:, 0, j], "uniform").pvalue for j in (0, 1)) > 1e-3
    )
    assert draws[:, 0].log().T.corrcoef()[0, 1].abs() < 0.15


def test_a_seed_names_a_draw_whatever_else_is_asked_for():
    model, many = local_model(X, Y[:, 0]), points(2500, 2)
    state, options = torch.get_rng_state(), {"seed": 3, "observation_noise": True}
    draws = model.simulate(many, 34, **options)
    assert_close(model.simulate(many[-9:].flip(0), 33, chunk_size=2, **options), draws[:33, -9:].flip(1))
    assert not torch.allclose(model.simulate(Z, seed=4), model.simulate(Z, seed=3))
    assert model.simulate(Z[[0, 0]], 5, **options).diff().abs().min() > 0
    assert model.simulate(Z[:0], 3).shape == (3, 0) and torch.equal(state, torch.get_rng_state())


def test_totals_have_the_variance_of_a_sum_of_correlated_errors():
    model, queries = local_model(X, Y[:, 0]), 0.5 + points(30, 2) / 5
    labels, weights = np.array(["b", "a", None] * 10), 1 + points(30, seed=2)
    result = model.totals(queries, labels, weights=weights, count=COUNT, seed=0)
    mean, covariance = reference(X, Y, queries, 8)
    rows = torch.stack([weights * torch.tensor(labels == name) for name in "ba"])
    sd = (rows @ covariance @ rows.T).diagonal().sqrt()
    assert result.labels == ["b", "a"] and (sd > 1.3 * (rows.square() @ covariance.diagonal()).sqrt()).all()
    assert_close(result.average.mean, rows @ mean / rows.sum(1))
    assert_close(result.total.stddev, sd, rtol=0.08, atol=0)
    assert_close(result.total.interval(0.9)[1] - rows @ mean, 1.645 * sd, rtol=0.1, atol=0)
    assert result.to_frame().loc["a", "total_sd"] == result.total.stddev[1]


def test_the_size_above_a_threshold_is_the_sum_of_the_chances():
    model = local_model(X, Y[:, 0])
    level = model.predict(Z).mean[0].item()
    result = model.totals(Z, of=lambda value: value > level, observation_noise=True, seed=0)
    assert f"mean={result.total.mean}" in repr(result)
    assert result.total.mean.item() == pytest.approx((1 - model.predict(Z).cdf(level)).sum().item(), abs=0.08)


def test_paths_are_the_same_draws_and_differentiable_and_outlast_a_change():
    model = LocalMuyGP(X, Y, input_transform=Normalize(2), outcome_transform=Standardize(1), nn_count=8)
    model.set_hyperparameters(nu=math.inf)
    paths, draws = model.sample_paths(3, seed=5), model.simulate(Z, 3, seed=5)[..., 0]
    model.set_hyperparameters(**SETTINGS)
    assert_close(paths(Z), draws)
    assert_close(paths(Z.view(3, 2, 2)), torch.stack([draws[0, :2], draws[1, 2:4], draws[2, 4:]]))
    assert torch.autograd.gradcheck(paths, Z[:2].clone().requires_grad_())


def test_botorch_draws_optimises_and_searches_with_them():
    model = local_model(X, Y, nn_count=40)
    with torch.random.fork_rng():
        torch.manual_seed(0)
        assert draw_matheron_paths(model, torch.Size([2, 3]))(Z).shape == (2, 3, 6)
        for both in (local_model(*data(40, m=2)), ModelListGP(model, model)):
            assert get_matheron_path_model(both, torch.Size([4]))(Z).shape == (4, 6, 2)
        assert PathwiseThompsonSampling(model)(Z.view(3, 2, 2)).shape == (3,)
        best, values = get_optimal_samples(model, BOUNDS, 4, raw_samples=64, num_restarts=2)
        gain = qJointEntropySearch(model, best, values)(Z[:, None])
    assert (values > model.predict(points(200, 2)).mean.max() - 0.4).all() and gain.isfinite().all()


@pytest.mark.parametrize(
    ("call", "error", "cause"),
    [
        (lambda model: model.simulate(Z, 0), InputError, "count"),
        (lambda model: model.simulate(Z, 10**12), MemoryLimitError, "totals"),
        (lambda model: model.totals(Z, count=10**12), MemoryLimitError, "Lower count"),
        (lambda model: model.simulate(Z, observation_noise=-1.0), InputError, "negative"),
        (lambda model: model.totals(Z, [1, 2]), InputError, "regions"),
        (lambda model: model.totals(Z, weights=-Z[:, 0]), InputError, "weights"),
        (lambda model: model.totals(Z, of=torch.sum), InputError, "of must"),
        (
            lambda _: LocalMuyGP(X, Y, covar_module=kernels.LinearKernel()).simulate(Z),
            InputError,
            "LinearKernel",
        ),
    ],
)
def test_bad_requests_are_refused(call, error, cause):
    with pytest.raises(error, match=cause):
        call(local_model(X, Y))
