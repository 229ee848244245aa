import multiprocessing
import sys
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.distance import cdist
from scipy.special import gamma, kv

from torch_muygps.errors import InputError, MemoryLimitError, NumericalError
from torch_muygps.kriging.batched import krige_batched
from torch_muygps.kriging.fused import fused_is_ready, krige_fused, solve_fused
from torch_muygps.kriging.problem import EMPTY, JITTERS, MaternField

LEARNED = ("metric", "nu", "nugget", "noise_factor")


def scalar(value):
    return torch.tensor(value, dtype=torch.float64)


def problem(count=9, k=11, dim=2, outputs=1, nu=0.8, full=False, noisy=False, empty=0.0):
    rng = np.random.default_rng(0)
    n = k + 20
    field = MaternField(
        sites=scalar(rng.random((n, dim))),
        values=scalar(rng.normal(size=(n, outputs))),
        metric=scalar(rng.normal(size=(dim, dim)) if full else 1 + rng.random(dim)),
        nu=scalar(nu),
        nugget=scalar(0.02),
        noise=scalar(rng.random(n)) if noisy else None,
        noise_factor=scalar(0.3) if noisy else None,
    )
    neighbors = rng.random((count, n)).argsort(1)[:, :k]
    neighbors[rng.random(neighbors.shape) < empty] = EMPTY
    return field, scalar(rng.random((count, dim))), torch.from_numpy(neighbors)


def dense(field, query, row):
    row, nu = row[row != EMPTY], field.nu.item()
    metric = field.metric if field.metric.ndim == 2 else field.metric.diag()
    points = ((torch.cat([field.sites[row], query[None]]) - query) @ metric).numpy()
    z = np.sqrt(2 * nu) * cdist(points, points)
    safe = np.where(z > 0, z, 1)
    block = np.where(z > 0, 2 ** (1 - nu) / gamma(nu) * safe**nu * kv(nu, safe), 1)
    noise = 0 if field.noise is None else (field.noise[row] * field.noise_factor).numpy()
    inner = block[:-1, :-1] + np.eye(len(row)) * (field.nugget.item() + noise)
    solved = np.linalg.solve(inner, np.column_stack([block[-1, :-1], field.values[row].numpy()]))
    return block[-1, :-1] @ solved[:, 1:], 1 - block[-1, :-1] @ solved[:, 0], solved.T


def assert_dense(field, queries, neighbors):
    result, solutions = solve_fused(field, queries, neighbors)
    assert not result.jitter.any()
    assert not solutions.transpose(1, 2)[neighbors == EMPTY].any()
    for i, (query, row) in enumerate(zip(queries, neighbors, strict=True)):
        mean, variance, solved = dense(field, query, row)
        np.testing.assert_allclose(result.mean[i], mean, atol=1e-9)
        np.testing.assert_allclose(result.variance[i], variance, atol=1e-10)
        np.testing.assert_allclose(solutions[i][:, row != EMPTY], solved, atol=1e-7)


def gradients(engine, field, queries, neighbors):
    leaves = {n: getattr(field, n).clone().requires_grad_() for n in LEARNED if getattr(field, n) is not None}
    result = engine(replace(field, **leaves), queries, neighbors)
    loss = result.mean.sin().sum() + (result.variance + 0.1).log().sum()
    return torch.autograd.grad(loss, list(leaves.values()))


shapes = {
    "count": st.integers(1, 10),
    "k": st.integers(1, 40),
    "dim": st.integers(1, 5),
    "outputs": st.integers(1, 7),
    "nu": st.sampled_from([0.01, 0.3, 0.5, 1.0, 2.2, 20.0]),
    "full": st.booleans(),
    "noisy": st.booleans(),
    "empty": st.sampled_from([0.0, 0.4]),
}


@given(st.fixed_dictionaries(shapes))
def test_equals_dense_kriging_with_bessel_functions(shape):
    assert_dense(*problem(**shape))


@given(st.fixed_dictionaries(shapes))
def test_values_and_gradients_equal_the_torch_engine(shape):
    case = problem(**shape)
    torch.testing.assert_close(krige_fused(*case), krige_batched(*case), atol=1e-8, rtol=0)
    ours, theirs = gradients(krige_fused, *case), gradients(krige_batched, *case)
    torch.testing.assert_close(ours, theirs, atol=1e-7, rtol=1e-7)


@pytest.mark.parametrize("k", [200, 700])
def test_large_neighbourhoods(k):
    assert_dense(*problem(count=2, k=k))


@pytest.mark.parametrize("nu", [0.02, 0.7, 3.0])
@pytest.mark.parametrize("full", [False, True])
def test_repeated_and_nearly_repeated_sites(nu, full):
    field, queries, neighbors = problem(count=5, k=20, outputs=2, nu=nu, full=full, noisy=True, empty=0.1)
    field.sites[:10], queries[:3] = 0, 0
    field.sites[10:20] *= 1e-12
    assert_dense(field, queries[:3], neighbors[:3])

    def predict(*leaves):
        learned = dict(zip(LEARNED, leaves, strict=True))
        return krige_fused(replace(field, **learned), queries[:3], neighbors[:3])[:2]

    assert torch.autograd.gradcheck(predict, [getattr(field, n).clone().requires_grad_() for n in LEARNED])


def test_infinite_smoothness():
    case = problem(nu=np.inf)
    torch.testing.assert_close(krige_fused(*case), krige_batched(*case), atol=1e-8, rtol=0)


@pytest.mark.parametrize("shape", [{"k": 0}, {"empty": 1.0}, {"count": 0}])
def test_nothing_to_krige_from_gives_the_prior(shape):
    case = problem(**shape)
    result = krige_fused(*case)
    assert result.mean.shape == (len(case[1]), 1)
    assert not result.mean.any()
    assert (result.variance == 1).all()
    assert not any(gradient.any() for gradient in gradients(krige_fused, *case))


def test_a_large_offset_costs_no_digits():
    field, queries, neighbors = problem()
    sites, queries = field.sites + 4e6, queries + 4e6
    far = krige_fused(replace(field, sites=sites), queries, neighbors)
    assert torch.equal(
        far.mean, krige_fused(replace(field, sites=sites - 4e6), queries - 4e6, neighbors).mean
    )


def test_jitter_goes_only_where_it_is_needed():
    field, queries, _ = problem(count=4)
    field.sites[1] = field.sites[0]
    field = replace(field, nugget=scalar(0.0))
    neighbors = torch.tensor([[2, 3, 4], [0, 1, 2], [0, 2, 3], [5, 6, 7]])
    result = krige_fused(field, queries, neighbors)
    assert result.jitter.tolist() == [0, JITTERS[0], 0, 0]
    assert result.mean.isfinite().all()
    assert torch.equal(result.mean[2:], krige_fused(field, queries[2:], neighbors[2:]).mean)
    with pytest.raises(NumericalError, match="jitter"):
        krige_fused(replace(field, nugget=scalar(-0.5)), queries, neighbors)


def test_variance_at_a_noiseless_site_is_not_negative():
    field, _, neighbors = problem(count=200, k=30, nu=2.5)
    result = krige_fused(replace(field, nugget=scalar(0.0)), field.sites[neighbors[:, -1]], neighbors)
    assert 0 <= result.variance.min() <= result.variance.max() < 1e-9


@pytest.fixture
def three_threads():
    before = torch.get_num_threads()
    torch.set_num_threads(3)
    yield
    torch.set_num_threads(before)


def test_no_bit_depends_on_companions_padding_or_threads(three_threads):
    field, queries, neighbors = case = problem(count=1500, k=50, empty=0.2, noisy=True)
    whole, slopes = krige_fused(*case), gradients(krige_fused, *case)
    torch.set_num_threads(1)
    for row in (0, 701, 1499):
        alone = krige_fused(field, queries[row][None], neighbors[row][neighbors[row] != EMPTY][None])
        torch.testing.assert_close(
            [part[0] for part in alone[:3]], [part[row] for part in whole[:3]], atol=0, rtol=0
        )
    torch.testing.assert_close(gradients(krige_fused, *case), slopes, atol=0, rtol=0)


def test_calls_from_several_threads(three_threads):
    cases = [problem(count=900, k=50, nu=nu) for nu in (0.4, 0.9, 1.7)]
    with ThreadPoolExecutor(3) as pool:
        results = list(pool.map(lambda case: krige_fused(*case), cases))
    torch.testing.assert_close(results, [krige_fused(*case) for case in cases], atol=0, rtol=0)
    assert fused_is_ready()


@pytest.mark.skipif(sys.platform != "linux", reason="forks")
def test_a_forked_child_can_use_the_engine(three_threads):
    case = problem(count=900, k=50)
    expected = krige_fused(*case).mean.numpy()
    child = multiprocessing.get_context("fork").Process(
        target=lambda: np.testing.assert_array_equal(krige_fused(*case).mean.numpy(), expected), daemon=True
    )
    child.start()
    child.join(60)
    assert child.exitcode == 0


def test_bad_input():
    field, queries, neighbors = problem()
    for wrong in (len(field.sites), -2):
        with pytest.raises(InputError, match="neighbors must hold"):
            krige_fused(field, queries, torch.full_like(neighbors, wrong))
    with pytest.raises(InputError, match="shapes"):
        krige_fused(field, queries[1:], neighbors)
    with pytest.raises(InputError, match="NaN"):
        krige_fused(field, queries * torch.nan, neighbors)
    with pytest.raises(NumericalError, match="finite"):
        krige_fused(replace(field, nugget=scalar(np.nan)), queries, neighbors)
    with pytest.raises(InputError, match="no gradients"):
        krige_fused(field, queries.clone().requires_grad_(), neighbors)
    with pytest.raises(MemoryLimitError, match="nn_count"):
        krige_fused(field, queries[:1], torch.zeros(1, 10**6, dtype=torch.int64))
