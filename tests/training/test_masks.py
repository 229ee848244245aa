import numpy as np
import torch
from scipy.spatial import cKDTree

from torch_muygps.datasets import elevation_with_gaps
from torch_muygps.training.holdout import HoldOutDesign


def test_hidden_rows_lie_as_far_from_the_rest_as_the_gaps_do():
    data = elevation_with_gaps()
    known, gaps = data.train_X.numpy(), data.test_X.numpy()
    hidden, _ = HoldOutDesign(queries=data.test_X).hide(known, seed=0)
    real = cKDTree(known).query(gaps)[0].mean()
    assert 0.8 < cKDTree(known[~hidden]).query(known[hidden])[0].mean() / real < 1.4


def test_gaps_that_would_hide_nearly_everything_give_way_to_a_random_choice():
    generator = np.random.default_rng(0)
    known, gaps = generator.random((50, 2)), torch.tensor(generator.random((5000, 2)))
    hidden, origin = HoldOutDesign(queries=gaps).hide(known, seed=0)
    assert (hidden.sum(), origin) == (10, "hidden at random")


def test_the_seed_moves_the_clouds_and_not_the_terrain():
    first, again, other = (elevation_with_gaps(seed) for seed in (0, 0, 1))
    assert first.test_X.equal(again.test_X)
    assert not first.test_X.equal(other.test_X)
    assert first.train_Y.sum() + first.test_Y.sum() == other.train_Y.sum() + other.test_Y.sum()
    assert len(first.test_X) == 344 * 403 // 4
