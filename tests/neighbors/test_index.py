import copy
import os
import pickle
import subprocess
import sys
from contextlib import contextmanager

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial import cKDTree

from torch_muygps.errors import InputError
from torch_muygps.neighbors import build_index, kdtree, keops_unavailable

needs_keops = pytest.mark.skipif(bool(keops_unavailable()), reason=str(keops_unavailable()))


@contextmanager
def using(name):
    """Name a back end. "kdtree" is SciPy's tree, and "compiled" is the one that large jobs get."""
    with pytest.MonkeyPatch.context() as patch:
        for threshold in ("_WORK_WORTH_LOADING", "WORK_WORTH_COMPILING"):
            patch.setattr(kdtree, threshold, 0 if name == "compiled" else np.inf)
        yield name.replace("compiled", "kdtree")


@pytest.fixture(params=["kdtree", "compiled", "torch", pytest.param("keops", marks=needs_keops)])
def backend(request):
    with using(request.param) as name:
        yield name


def reference(points, queries, k, exclude=None):
    squared = sum((queries.numpy()[:, None, a] - points.numpy()[:, a]) ** 2 for a in range(points.shape[1]))
    if exclude is not None:
        squared[np.arange(len(queries)), exclude.numpy()] = np.inf
    order = np.argsort(squared, axis=1, kind="stable")[:, : min(k, len(points) - (exclude is not None))]
    return np.sqrt(np.take_along_axis(squared, order, 1)), order


def assert_exact(index, points, queries, k, exclude=None):
    distances, indices = index.query(queries, k, exclude)
    expected_distances, expected_indices = reference(points, queries, k, exclude)
    assert indices.dtype == torch.int64
    np.testing.assert_array_equal(indices.numpy(), expected_indices)
    np.testing.assert_allclose(distances.numpy(), expected_distances, rtol=1e-15)


def cloud(count, dim=2, seed=0):
    return torch.from_numpy(np.random.default_rng(seed).random((count, dim)))


def test_scattered_points_silently(backend, capfd):
    points = cloud(3000)
    assert_exact(build_index(points, backend), points, 3 * cloud(600, seed=1) - 1, 50)
    assert capfd.readouterr() == ("", "")


def test_ties_on_a_grid_with_a_large_offset(backend):
    points = torch.cartesian_prod(torch.arange(40.0), torch.arange(50.0)).double() * 0.1 + 4.5e6
    assert_exact(build_index(points, backend), points, points[::7], 40, torch.arange(0, 2000, 7))


def test_more_repeats_than_k(backend):
    points = cloud(3).repeat(80, 1)
    assert_exact(build_index(points, backend), points, points, 55, torch.arange(240))


@pytest.mark.parametrize(("count", "k"), [(1, 5), (4, 4), (4, 0), (20, 3), (700, 650)])
def test_k_is_clipped(backend, count, k):
    points = cloud(count)
    index = build_index(points, backend)
    assert_exact(index, points, points[:9], k)
    assert_exact(index, points, points[:9], k, torch.arange(min(9, count)))


def test_nothing_to_find(backend):
    assert build_index(cloud(9), backend).query(cloud(0), 3)[1].shape == (0, 3)
    assert build_index(cloud(0), backend).query(cloud(2), 3)[0].shape == (2, 0)


def test_copies(backend):
    points = cloud(300)
    index = build_index(points, backend)
    index.query(points, 5)
    for twin in (copy.deepcopy(index), pickle.loads(pickle.dumps(index))):
        assert_exact(twin, points, cloud(20, seed=1), 5)


@pytest.mark.parametrize("name", ["auto", "kdtree", "compiled", "torch"])
@given(st.integers(1, 600), st.integers(1, 12), st.integers(1, 70), st.sampled_from([2, 10, 10**9]))
def test_any_shape(name, count, dim, k, levels):
    points = (cloud(count, dim) * levels).round()
    with using(name) as backend:
        assert_exact(build_index(points, backend), points, (cloud(40, dim, 1) * levels).round(), k)


def test_tight_clusters_far_apart_in_several_blocks():
    points = cloud(33_000) * 1e-3 + 1e7 * (torch.arange(33_000) % 2)[:, None]
    for name in ("torch", "kdtree", "compiled"):
        with using(name) as backend:
            assert_exact(build_index(points, backend), points, points[:10], 5)


def test_many_dimensions_in_several_blocks():
    points = cloud(40_003, dim=20)
    assert_exact(build_index(points), points, points[-20:], 9, torch.arange(39_983, 40_003))


@pytest.mark.parametrize("base", [2.0, 1.05])
def test_a_lopsided_tree(base):
    points = (base ** torch.arange(-500.0, 490.0, dtype=torch.float64))[:, None]
    with using("compiled") as backend:
        assert_exact(build_index(points, backend), points, points.flip(0), 7, torch.arange(990).flip(0))


def test_a_tree_grown_in_branches():
    points = cloud(300_000) ** 3
    with using("compiled") as backend:
        distances, _ = build_index(points, backend).query(points[::100], 12)
    np.testing.assert_allclose(distances, cKDTree(points).query(points[::100], 12)[0], rtol=1e-14)


def test_sites_one_rounding_step_apart():
    points = 1 + torch.finfo(torch.float64).eps * (torch.arange(400) % 3).double()[:, None]
    with using("compiled") as backend:
        assert_exact(build_index(points, backend), points, points, 150)


def test_bad_input():
    index = build_index(cloud(9))
    with pytest.raises(InputError, match=r"queries has NaN.*row 0"):
        index.query(torch.full((1, 2), torch.nan), 1)
    with pytest.raises(InputError, match=r"shape \(q, 2\)"):
        index.query(cloud(3, 3), 1)
    with pytest.raises(InputError, match="exclude"):
        index.query(cloud(3), 1, torch.arange(2))
    with pytest.raises(InputError, match="neighbors must be one of"):
        build_index(cloud(9), "ball")


def test_without_a_compiler(tmp_path):
    program = """
import sys, torch
from torch_muygps.errors import BackendUnavailableError
from torch_muygps.neighbors import build_index
points = torch.rand(100_000, 20, dtype=torch.float64)
print(build_index(points).query(points[7:8], 1)[1].item())
build_index(points[:200, :2]).query(points[:200, :2], 20)
assert "numba" not in sys.modules, "a small job should not even import the compiler"
try:
    build_index(points, "keops")
except BackendUnavailableError as error:
    print(error)
"""
    env = {**os.environ, "PATH": str(tmp_path), "KEOPS_CACHE_FOLDER": str(tmp_path)}
    env.pop("CXX", None)
    done = subprocess.run(
        [sys.executable, "-c", program], env=env, capture_output=True, text=True, check=True
    )
    found, message = done.stdout.splitlines()
    assert found == "7"
    assert "compiler" in message or "pykeops cannot be imported" in message


def test_a_tree_that_maps_its_points_in_runs_is_the_same(monkeypatch):
    monkeypatch.setattr("torch_muygps.neighbors.kdtree._ROWS_IN_CACHE", 70)
    points = torch.tensor(np.random.default_rng(0).random((500, 3)))
    lean, plain = kdtree.KDTreeIndex.of_mapped(points, torch.exp), build_index(points.exp(), "torch")
    for queries in (points.exp(), points[:2]):
        assert all(map(torch.equal, lean.query(queries, 50), plain.query(queries, 50)))
