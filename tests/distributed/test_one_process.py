import copy
from itertools import pairwise

import numpy as np
import pytest
import torch
import torch.distributed as dist
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

from tests.models.local_helpers import SETTINGS, data, points, reference
from torch_muygps import LocalMuyGP, fit, save
from torch_muygps.distributed import DistributedMuyGP, ShardedMuyGP
from torch_muygps.distributed.search import OwnIndex, merge
from torch_muygps.errors import InputError


@given(st.integers(0, 999), st.sets(st.integers(1, 39), max_size=4), st.integers(1, 45), st.booleans())
def test_merged_candidates_are_the_nearest_with_ties_to_the_lower_row(seed, cuts, k, leave_out):
    X = (4 * points(40, 2, seed=seed)).floor()
    metric, own = X.new_ones(2), torch.arange(40) if leave_out else None
    shards = [
        OwnIndex(LocalMuyGP(X[first:last], X[first:last, 0]).training_data, "torch", X[:1], first)
        for first, last in pairwise([0, *sorted(cuts), 40])
    ]
    distances, rows = merge([shard.candidates(metric, X - X[0], k, leave_out) for shard in shards], k, own)
    squared = (X[:, None] - X).square().sum(-1).numpy() + np.diag(np.full(40, np.inf if leave_out else 0))
    expected = squared.argsort(1, kind="stable")[:, : min(k, 40 - leave_out)]
    assert rows.tolist() == expected.tolist()
    np.testing.assert_allclose(distances.numpy(), np.take_along_axis(squared, expected, 1) ** 0.5)


def test_the_same_script_runs_without_a_job():
    (X, Y), Z = data(), points(7, 2)
    expected = fit(LocalMuyGP(X, Y, nn_count=8), method="lbfgs", seed=0)
    mean, covariance = reference(X, Y, Z, 8)
    for model in (DistributedMuyGP(LocalMuyGP(X, Y, nn_count=8)), ShardedMuyGP(X, Y, nn_count=8)):
        assert fit(model, method="lbfgs", seed=0).trace == expected.trace
        model.set_hyperparameters(**SETTINGS)
        prediction = model.predict(Z)
        assert_close((prediction.mean[:, 0], prediction.latent_variance[:, 0]), (mean, covariance.diagonal()))
        assert model.rank == 0 and not dist.is_initialized()


def test_a_subclass_keeps_its_methods():
    class Shifted(LocalMuyGP):
        def mean_at(self, points, covariates):
            return super().mean_at(points, covariates) + 10 * points[:, :1].square()

    options = {"method": "lbfgs", "params": ["nugget"], "seed": 0}
    loss = fit(DistributedMuyGP(Shifted(*data(), nn_count=4)), **options).loss
    assert loss == fit(Shifted(*data(), nn_count=4), **options).loss
    assert loss != fit(LocalMuyGP(*data(), nn_count=4), **options).loss


def test_a_shard_is_never_stored_as_if_it_were_the_whole(tmp_path):
    model = ShardedMuyGP(*data())
    for store in (lambda: save(model, tmp_path / "model.pt"), lambda: copy.deepcopy(model)):
        with pytest.raises(InputError, match="state_dict"):
            store()
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("timeout", [0, -1, None, float("nan"), float("inf"), "60"])
def test_a_bad_timeout_is_refused(timeout):
    with pytest.raises(InputError, match="timeout"):
        ShardedMuyGP(*data(), timeout=timeout)


@pytest.mark.filterwarnings("ignore::torch_muygps.errors.MuyGPWarning")
def test_replicas_take_patches_and_shards_take_sectors():
    X, Z = points(600, 2), points(20, 2, seed=1)
    y = (5 * X).sin().sum(1) + 0.1 * points(600, 1, seed=2)[:, 0]
    models = LocalMuyGP(X, y), DistributedMuyGP(LocalMuyGP(X, y)), ShardedMuyGP(X, y)
    rules = [fit(model, seed=0, batch_size=1024).neighborhood for model in models]
    assert rules == ["patches", "patches", "sectors"]
    alone, replicated, sharded = (model.predict(Z).mean for model in models)
    assert_close(replicated, alone)
    assert_close(sharded, alone, atol=0.02, rtol=0)
    with pytest.raises(InputError, match="neighborhood='patches' needs all rows"):
        ShardedMuyGP(X, y, neighborhood="patches")
