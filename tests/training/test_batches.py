import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial import KDTree

from torch_muygps import LocalMuyGP
from torch_muygps.kriging.problem import EMPTY
from torch_muygps.training.holdout import HoldOutDesign
from torch_muygps.training.holdout.batches import Batch, leave_one_out_batch, mixed_batch


def model_at(x, **options):
    return LocalMuyGP(x, np.zeros(len(x)), **{"nn_count": 12, "anisotropy": "none"} | options)


def matched(model, queries, size=500):
    design = HoldOutDesign(queries=model.training_data.embed(torch.as_tensor(queries)))
    batch = design.batch(model.process(), size, np.random.default_rng(0))
    return Batch(*(part[:size] for part in batch))  # The plain points come last.


def distances(model, batch):
    offsets = model.training_data.sites(batch.neighbors) - model.training_data.sites(batch.rows)[:, None]
    return offsets.norm(dim=-1).where(batch.neighbors != EMPTY, torch.inf).sort(1).values.numpy()


def test_on_a_grid_the_queries_views_are_copied():
    grid = np.indices((70, 70)).reshape(2, -1).T.astype(float)
    hidden = np.linalg.norm(grid - [30, 25], axis=1) < 9
    model = model_at(grid[~hidden])
    real = KDTree(grid[~hidden]).query(grid[hidden], 12)[0]
    copies = distances(model, matched(model, grid[hidden]))
    assert np.mean(KDTree(real).query(np.nan_to_num(copies, posinf=1e3))[0] < 1e-9) > 0.8
    assert copies[:, 0].mean() == pytest.approx(real[:, 0].mean(), rel=0.03)


@pytest.mark.parametrize("dim", [1, 2, 3, 5, 12])
def test_scattered_gaps_are_matched_in_distance(dim):
    x = np.random.default_rng(0).random((6000, dim))
    hidden = x[:, 0] > 0.75
    queries = x[hidden] + 0.1 * (dim > 3) * dim**0.5 * np.eye(dim)[0]
    model = model_at(x[~hidden])
    real = KDTree(x[~hidden]).query(queries)[0]
    nearest = distances(model, matched(model, queries))[:, 0]
    assert np.quantile(nearest, [0.5, 0.9]) == pytest.approx(np.quantile(real, [0.5, 0.9]), rel=0.2)


def test_a_polar_gap_is_matched_on_the_sphere():
    rng = np.random.default_rng(0)
    x = np.column_stack([rng.uniform(-180, 180, 8000), np.degrees(np.arcsin(rng.uniform(-1, 1, 8000)))])
    hidden = x[:, 1] > 55
    model = model_at(x[~hidden], coordinates="lonlat")
    nearest = distances(model, matched(model, x[hidden]))[:, 0]
    assert nearest.mean() == pytest.approx(model.distance_to_data(x[hidden]).mean().item(), rel=0.2)


@pytest.mark.parametrize("dim", [1, 2, 8])
def test_queries_among_the_data_give_plain_leave_one_out(dim):
    x, queries = np.random.default_rng(0).random((2, 2000, dim))
    model = model_at(x)
    expected = leave_one_out_batch(model.process(), 500, np.random.default_rng(0))
    assert torch.equal(matched(model, queries).neighbors, expected.neighbors)


def test_the_mixed_batch_reaches_into_gaps_and_keeps_some_close_points():
    model = model_at(np.indices((80, 80)).reshape(2, -1).T)
    nearest = distances(model, mixed_batch(model.process(), 1000, np.random.default_rng(0)))[:, 0]
    assert np.mean(nearest == 1) > 0.15
    assert np.mean(nearest > 3) > 0.15


@given(
    count=st.integers(3, 150),
    dim=st.integers(1, 5),
    away=st.sampled_from([0, 0.5, 100]),
    repeats=st.sampled_from([1, 20]),
)
def test_no_point_sees_itself_or_a_neighbour_twice(count, dim, away, repeats):
    rng = np.random.default_rng(count)
    model = model_at(rng.random((count, dim)).repeat(repeats, 0))
    for batch in (matched(model, rng.random((9, dim)) + away, 60), mixed_batch(model.process(), 60, rng)):
        for row, neighbors in zip(batch.rows.tolist(), batch.neighbors.tolist(), strict=True):
            seen = [row, *(neighbor for neighbor in neighbors if neighbor != EMPTY)]
            assert len(set(seen)) == len(seen)
