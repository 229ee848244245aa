"""The covariances among each query and its neighbours."""

from functools import lru_cache
from typing import NamedTuple

import torch
from gpytorch.kernels import Kernel
from linear_operator import to_dense
from torch import Tensor

from torch_muygps.kernels import matern
from torch_muygps.kernels.metric import apply_metric, squared_distances

_MOST_AXES_IN_TURN = 4  # Autograd keeps a tensor for each.


class Blocks(NamedTuple):
    """Noise-free covariances: ``among`` the neighbours (``q x k x k``), ``cross`` between them and the
    query (``q x k``), and the query's ``prior`` variance (``q``)."""

    among: Tensor
    cross: Tensor
    prior: Tensor


@lru_cache(maxsize=8)
def _ring(size: int, device: torch.device) -> tuple[Tensor, Tensor]:
    """Pair each of ``size`` points on a ring with the ``size // 2`` after it, which covers every pair.

    Returns the pairs' flat positions in a block, and each entry's place in ``[diagonal, *pairs]``.
    """
    with torch.inference_mode(False):
        rows = torch.arange(size, device=device).repeat(size // 2)
        columns = (rows + torch.arange(len(rows), device=device) // size + 1) % size
        places = torch.zeros(size, size, dtype=torch.long, device=device)
        places[rows, columns] = torch.arange(1, len(rows) + 1, device=device)
        return rows * size + columns, places.maximum(places.T)


def _ring_distances(points: Tensor) -> Tensor:
    """The squared distances of the ring's pairs among ``q x size x d`` points."""
    count, size, dim = points.shape
    if dim > _MOST_AXES_IN_TURN:
        pairs = _ring(size, points.device)[0]
        return squared_distances(points, points).flatten(1).gather(1, pairs.expand(count, -1))
    # Windows on two turns of the ring are its rotations, at the cost of no copy and no index.
    first, *others = (
        torch.cat([axis, axis], 1).unfold(1, size, 1)[:, 1 : size // 2 + 1] - axis[:, None]
        for axis in points.movedim(2, 0).contiguous()
    )
    total = first.square()
    for steps in others:
        total += steps.square()
    return total.flatten(1)


def matern_blocks(neighbors: Tensor, queries: Tensor, metric: Tensor, nu: Tensor) -> Blocks:
    """Blocks for ``q x k x d`` neighbours of ``q x d`` queries. Each pair is evaluated once."""
    count, k = neighbors.shape[:2]
    offsets = apply_metric(neighbors - queries[:, None], metric)
    pairs = _ring_distances(torch.nn.functional.pad(offsets, (0, 0, 0, 1)))  # The query is the last point.
    prior, places = offsets.new_ones(count), _ring(k + 1, offsets.device)[1]
    entries = torch.cat([prior[:, None], matern(pairs, nu)], dim=1)
    bordered = entries.gather(1, places[:, :k].reshape(1, -1).expand(count, -1)).view(count, k + 1, k)
    among, cross = bordered.split([k, 1], dim=1)
    return Blocks(among, cross[:, 0], prior)


def kernel_blocks(neighbors: Tensor, queries: Tensor, kernel: Kernel) -> Blocks:
    """The same blocks under any GPyTorch kernel."""
    points = torch.cat([neighbors, queries[:, None]], dim=1)
    if kernel.is_stationary:  # Centring saves the digits that a large offset would cost.
        points = points - queries[:, None].detach()
    bordered = to_dense(kernel(points)).double()
    return Blocks(bordered[:, :-1, :-1], bordered[:, -1, :-1], bordered[:, -1, -1])
