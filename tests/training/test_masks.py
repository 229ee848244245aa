import numpy as np
import pytest
import torch
from scipy.spatial import cKDTree

from torch_muygps.datasets import elevation_with_gaps
from torch_muygps.training.holdout import HoldOutDesign


def test_hidden_rows_lie_as_far_from_the_rest_as_the_gaps_do():
    data = elevation_with_gaps()
    known, gaps = data.train_X.numpy(), data.test_X.numpy()
    design, (hidden,), _ = HoldOutDesign(queries=data.test_X).hide(known, seed=0)
    assert design == "gaps"
    real = cKDTree(known).query(gaps)[0].mean()
    assert 0.8 < cKDTree(known[~hidden]).query(known[hidden])[0].mean() / real < 1.4


def test_gaps_that_would_hide_nearly_everything_give_way_to_a_random_choice():
    generator = np.random.default_rng(0)
    known, gaps = generator.random((50, 2)), torch.tensor(generator.random((5000, 2)))
    folds = HoldOutDesign(queries=gaps).hide(known, seed=0)
    assert (folds.design, [mask.sum() for mask in folds.masks]) == ("kfold", [5] * 10)


@pytest.mark.parametrize(("rows", "dim", "folds"), [(74, 2, 10), (900, 1, 5), (6000, 8, 2), (25_000, 3, 1)])
def test_scattered_rows_are_hidden_at_random_in_fewer_folds_as_they_grow(rows, dim, folds):
    found = HoldOutDesign().hide(np.random.default_rng(0).random((rows, dim)), seed=0)
    assert (found.design, len(found.masks), found.too_near, found.too_far) == ("kfold", folds, False, False)
    assert np.sum(found.masks, axis=0).max() == 1


def test_blocks_on_lines_match_a_map_in_any_units():
    lines = np.array([(x, y) for y in np.linspace(0, 1, 8) for x in np.linspace(0, 1, 400)])
    design, masks, _ = HoldOutDesign().hide(lines * [1000, 1], seed=0)
    assert design == "blocks" and (np.sum(masks, axis=0) == 1).all()
    distances = np.concatenate([cKDTree(lines[~mask]).query(lines[mask])[0] for mask in masks])
    assert distances.mean() == pytest.approx(1 / 28, rel=0.15)  # A quarter of the lines' spacing.


def test_repeats_of_a_site_are_hidden_together():
    sites = np.repeat(np.random.default_rng(0).random((40, 2)), 10, axis=0)
    assert all(
        np.ptp(mask.reshape(40, 10) + 0, axis=1).max() == 0 for mask in HoldOutDesign().hide(sites, 0).masks
    )


@pytest.mark.parametrize("sites", [np.ones((9, 2)), np.arange(9.0)[:, None] * [1, 2], np.eye(2)])
def test_sites_without_an_area(sites):
    assert (np.sum(HoldOutDesign().hide(sites, seed=0).masks, axis=0) == 1).all()


def test_the_seed_moves_the_clouds_and_not_the_terrain():
    first, again, other = (elevation_with_gaps(seed) for seed in (0, 0, 1))
    assert first.test_X.equal(again.test_X)
    assert not first.test_X.equal(other.test_X)
    assert first.train_Y.sum() + first.test_Y.sum() == other.train_Y.sum() + other.test_Y.sum()
    assert len(first.test_X) == 344 * 403 // 4
