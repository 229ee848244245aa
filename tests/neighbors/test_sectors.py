import numpy as np
import pytest
import torch
from gpytorch.kernels import PeriodicKernel, RBFKernel
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.testing import assert_close

from torch_muygps import LocalMuyGP
from torch_muygps.distributed.search import OwnIndex, merge
from torch_muygps.errors import InputError
from torch_muygps.neighbors import build_index, kdtree
from torch_muygps.neighbors.sectors import Sectors


def by_the_definition(points, query, k, quota, left_out):
    offsets = np.pad(points - query, ((0, 0), (0, max(0, 2 - len(query)))))
    third = offsets[:, 2] >= 0 if len(query) == 3 else abs(offsets[:, 0]) >= abs(offsets[:, 1])
    sectors = list(zip(offsets[:, 0] >= 0, offsets[:, 1] >= 0, third, strict=True))
    order = [row for row in np.square(offsets).sum(1).argsort(kind="stable") if row != left_out]
    firsts = {row for each in set(sectors) for row in [r for r in order if sectors[r] == each][:quota]}
    rest = [row for row in order if row not in firsts][: k - len(firsts)]
    return [row for row in order if row in firsts or row in rest]


@given(st.integers(0, 999), st.integers(1, 3), st.sampled_from([8, 19, 50]), st.booleans(), st.booleans())
@settings(max_examples=30)
def test_every_search_follows_the_definition_on_ties_too(seed, dim, k, on_grid, leave_out):
    rng = np.random.default_rng(seed)
    points, queries = rng.normal(size=(rng.integers(5, 600), dim)) ** 3, 2 * rng.normal(size=(6, dim))
    points, queries = (torch.tensor(part.round() if on_grid else part) for part in (points, queries))
    exclude, sectors = torch.arange(6) % 5 if leave_out else None, Sectors(k // 8)
    expected = [
        by_the_definition(points.numpy(), query.numpy(), k, k // 8, number % 5 if leave_out else -1)
        for number, query in enumerate(queries)
    ]
    assert build_index(points, "torch").query(queries, k, exclude, sectors)[1].tolist() == expected
    compiled = build_index(points, "kdtree")
    compiled._work = kdtree.WORK_WORTH_COMPILING
    assert compiled.query(queries, k, exclude, sectors)[1].tolist() == expected
    shards = [
        OwnIndex(LocalMuyGP(part, part[:, 0]).training_data, "torch", 0 * points[:1], first)
        for part, first in ((points[:3], 0), (points[3:], 3))
    ]
    offers = [shard.candidates(points.new_ones(dim), queries, k, leave_out, sectors) for shard in shards]
    assert merge(offers, k, exclude, sectors)[1].tolist() == expected


def test_on_the_sphere_the_sectors_are_those_of_the_compass():
    rng = np.random.default_rng(0)
    X = np.column_stack([rng.uniform(-180, 180, 4000), rng.uniform(-90, 90, 4000)])
    X = X[(abs(X[:, 1] - 20) > 15) | (abs(X[:, 0]) < 150)]
    Z, found = torch.tensor([[180.0, 7.0], [30.0, 90.0]], dtype=torch.float64), []
    for backend in ("torch", "kdtree"):
        process = LocalMuyGP(
            X, X[:, 0], coordinates="lonlat", neighborhood="sectors", neighbors=backend
        ).process()
        process.index().index._work = kdtree.WORK_WORTH_COMPILING
        found.append(process.rule.select(process.index(), process.data.embed(Z))[1])
    assert torch.equal(*found)
    assert (X[found[0][0], 1] > 35).sum() >= 12  # Across the gap, although its near rim is 2 degrees away.
    assert np.histogram(X[found[0][1], 0], 4, (-180, 180))[0].min() >= 6  # All round the pole.


def test_predictions_posteriors_and_fantasies_share_the_rule():
    x = torch.linspace(0, 1, 200, dtype=torch.float64)
    X, Z = torch.cartesian_prod(x, x.new_tensor([0, 0.2])), x.new_tensor([[0.5, 0.03], [0.1, 0.15]])
    models = [LocalMuyGP(X, 5 * X[:, 1], nn_count=16, neighborhood=name) for name in ("sectors", "nearest")]
    for model in models:
        model.set_hyperparameters(lengthscale=3.0, nugget=1e-6)
    ours, nearest = (model.predict(Z).mean for model in models)
    assert (ours - 5 * Z[:, 1]).abs().max() < 0.02 < 0.1 < (nearest - 5 * Z[:, 1]).abs().min()
    assert_close(models[0].posterior(Z).mean[:, 0], ours)
    added = x.new_tensor([[0.4, 0.1]]), x.new_tensor([[3.0]])
    fantasy = models[0].condition_on_observations(*(part[None] for part in added))
    assert_close(
        fantasy.posterior(Z).mean[0, :, 0], models[0].condition_on_observations(*added).predict(Z).mean
    )


def test_sectors_need_few_inputs():
    with pytest.raises(InputError, match="up to 3 inputs"):
        LocalMuyGP(np.eye(4), np.ones(4), neighborhood="sectors")


def test_under_a_periodic_kernel_the_neighbours_are_the_most_correlated_points():
    X, kernel = (
        torch.linspace(0, 20, 1500, dtype=torch.float64),
        PeriodicKernel().initialize(period_length=1.0),
    )
    noise = torch.randn(1500, generator=torch.Generator().manual_seed(0))
    model, Z = (
        LocalMuyGP(X, (2 * torch.pi * X).sin() + 0.1 * noise, covar_module=kernel),
        21 + X[::50, None] / 9,
    )
    assert (model.predict(Z).mean - (2 * torch.pi * Z[:, 0]).sin()).abs().max() < 0.08
    assert_close(model.posterior(Z).mean[:, 0], model.predict(Z).mean)
    assert_close(model.train()(X[:9]).mean, model.leave_one_out().mean[:9])
    assert LocalMuyGP(X, X, covar_module=RBFKernel()).process().index().correlation is None
