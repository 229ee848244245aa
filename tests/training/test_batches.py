import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial import KDTree

from torch_muygps import LocalMuyGP, fit, scores
from torch_muygps.kriging.problem import EMPTY
from torch_muygps.training.holdout import HoldOutDesign


def model_at(x, **options):
    return LocalMuyGP(x, np.zeros(len(x)), **{"nn_count": 12, "anisotropy": "none"} | options)


def design_for(model, queries):
    return HoldOutDesign(queries=model.training_data.embed(torch.as_tensor(queries)))


def matched(model, queries, size=500):
    return design_for(model, queries).batch(model.process(), size, np.random.default_rng(0))


def nearest_in(model, batch):
    offsets = model.training_data.sites(batch.neighbors) - model.training_data.sites(batch.rows)[:, None]
    return offsets.norm(dim=-1).where(batch.neighbors != EMPTY, torch.inf).amin(1).numpy()


def test_a_hole_in_a_grid_is_matched_in_distance():
    grid = np.indices((70, 70)).reshape(2, -1).T.astype(float)
    hidden = np.linalg.norm(grid - [30, 25], axis=1) < 9
    model, real = model_at(grid[~hidden]), KDTree(grid[~hidden]).query(grid[hidden])[0]
    copies = nearest_in(model, matched(model, grid[hidden]))
    assert np.quantile(copies, [0.1, 0.5, 0.9]) == pytest.approx(np.quantile(real, [0.1, 0.5, 0.9]), rel=0.12)


@pytest.mark.parametrize("dim", [1, 2, 3, 5, 12])
def test_scattered_gaps_are_matched_in_distance(dim):
    x = np.random.default_rng(0).random((6000, dim))
    hidden = x[:, 0] > 0.75
    queries = x[hidden] + 0.1 * (dim > 3) * dim**0.5 * np.eye(dim)[0]
    model = model_at(x[~hidden])
    real = KDTree(x[~hidden]).query(queries)[0]
    nearest = nearest_in(model, matched(model, queries))
    assert np.quantile(nearest, [0.5, 0.9]) == pytest.approx(np.quantile(real, [0.5, 0.9]), rel=0.2)


def test_a_polar_gap_is_matched_on_the_sphere():
    rng = np.random.default_rng(0)
    x = np.column_stack([rng.uniform(-180, 180, 8000), np.degrees(np.arcsin(rng.uniform(-1, 1, 8000)))])
    hidden = x[:, 1] > 55
    model = model_at(x[~hidden], coordinates="lonlat")
    nearest = nearest_in(model, matched(model, x[hidden]))
    assert nearest.mean() == pytest.approx(model.distance_to_data(x[hidden]).mean().item(), rel=0.2)


@pytest.mark.parametrize("dim", [1, 2, 8])
def test_queries_among_the_data_leave_hardly_any_gap(dim):
    x, queries = np.random.default_rng(0).random((2, 2000, dim))
    batch = matched(model := model_at(x), queries)
    assert np.mean(nearest_in(model, batch) <= KDTree(x).query(x[batch.rows], 2)[0][:, 1] + 1e-12) > 0.85


def test_the_mixed_batch_reaches_into_gaps_and_keeps_some_close_points():
    model = model_at(np.indices((80, 80)).reshape(2, -1).T)
    nearest = nearest_in(model, HoldOutDesign("mixed").batch(model.process(), 1000, np.random.default_rng(0)))
    assert np.mean(nearest == 1) > 0.15
    assert np.mean(nearest > 3) > 0.15


@given(
    count=st.integers(3, 150),
    dim=st.integers(1, 5),
    away=st.sampled_from([0, 0.5, 100]),
    repeats=st.sampled_from([1, 20]),
    strangers=st.sampled_from([0.0, 1.0]),
)
def test_each_point_sees_others_and_none_twice(count, dim, away, repeats, strangers):
    rng = np.random.default_rng(count)
    model = model_at(rng.random((count, dim)).repeat(repeats, 0))
    for queries in (torch.tensor(rng.random((9, dim)) + away), None):
        batch = HoldOutDesign("mixed", queries, strangers=strangers).batch(model.process(), 60, rng)
        for row, neighbors in zip(batch.rows.tolist(), batch.neighbors.tolist(), strict=True):
            seen = [row, *(neighbor for neighbor in neighbors if neighbor != EMPTY)]
            assert 1 < len(set(seen)) == len(seen)


def tracks(count, length=150, seed=0):
    """Straight passes across the unit square, and the number of each row's pass."""
    rng = np.random.default_rng(seed)
    middles, angles = rng.random((count, 1, 2)), rng.uniform(0, np.pi, (count, 1))
    along = np.linspace(-0.4, 0.4, length)[:, None] * np.stack([np.cos(angles), np.sin(angles)], -1)
    return (middles + along).reshape(-1, 2), np.arange(count).repeat(length)


def share_found(x, queries):
    model = model_at(x)
    return design_for(model, queries).with_tracks(model.process(), 512, np.random.default_rng(0)).strangers


def test_tracks_matter_only_for_queries_off_them():
    (x, _), rng = tracks(20), np.random.default_rng(1)
    new, is_skipped = tracks(5, seed=1)[0], rng.random(len(x)) < 0.2
    assert share_found(x, new) == 1
    assert share_found(x[~is_skipped], x[is_skipped]) == 0
    assert share_found(rng.permutation(x), new) == 0
    assert share_found(x[:150], new) == 0


def test_a_row_on_a_new_track_sees_other_tracks():
    x, track = tracks(20)
    design, rng = HoldOutDesign("mixed", strangers=1.0), np.random.default_rng(0)
    for draw in (design.batch, design.terms):
        rows, neighbors = (part.numpy() for part in draw(model_at(x).process(), 500, rng))
        assert not ((track[rows, None] == track[neighbors]) & (neighbors != EMPTY)).any()


@pytest.mark.filterwarnings("ignore::torch_muygps.errors.MuyGPWarning")
def test_intervals_hold_on_new_tracks_whose_errors_go_together():
    (x, track), rng = tracks(110, 100), np.random.default_rng(2)
    y = np.sin(5 * x).sum(1) + rng.normal(0, 0.2, 110)[track] + rng.normal(0, 0.01, len(x))
    old, found = track < 60, []
    for order in (np.arange(old.sum()), rng.permutation(old.sum())):
        model = LocalMuyGP(x[order], y[order])
        fit(model, predict_at=x[~old], seed=0, batch_size=4096)
        found.append(scores(y[~old], model.predict(x[~old])))
    assert found[0]["coverage"] > 0.9 and found[0]["crps"] < found[1]["crps"]
