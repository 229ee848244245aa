"""The covariances among each query and its neighbours."""

from functools import lru_cache
from typing import NamedTuple

import torch
from gpytorch.kernels import Kernel
from linear_operator import to_dense
from torch import Tensor

from torch_muygps.kernels import matern
from torch_muygps.kernels.metric import apply_metric, squared_distances


class Blocks(NamedTuple):
    """Noise-free covariances: ``among`` the neighbours (``q x k x k``), ``cross`` between them and the
    query (``q x k``), and the query's ``prior`` variance (``q``)."""

    among: Tensor
    cross: Tensor
    prior: Tensor


@lru_cache(maxsize=8)
def _triangle(k: int, device: torch.device) -> tuple[Tensor, Tensor]:
    """Flat positions of a block's strict lower triangle, and each entry's place in ``[1, triangle]``."""
    with torch.inference_mode(False):
        rows, columns = torch.tril_indices(k, k, -1, device=device)
        places = torch.zeros(k, k, dtype=torch.long, device=device)
        places[rows, columns] = places[columns, rows] = torch.arange(1, len(rows) + 1, device=device)
        return rows * k + columns, places.flatten()


def matern_blocks(neighbors: Tensor, queries: Tensor, metric: Tensor, nu: Tensor) -> Blocks:
    """Blocks for ``q x k x d`` neighbours of ``q x d`` queries. Each pair is evaluated once."""
    count, k = neighbors.shape[:2]
    offsets = apply_metric(neighbors - queries[:, None], metric)
    lower, places = _triangle(k, offsets.device)
    pairs = squared_distances(offsets, offsets).flatten(1).gather(1, lower.expand(count, -1))
    prior = offsets.new_ones(count)
    entries = torch.cat([prior[:, None], matern(pairs, nu)], dim=1)
    among = entries.gather(1, places.expand(count, -1)).view(count, k, k)
    return Blocks(among, matern(offsets.square().sum(-1), nu), prior)


def kernel_blocks(neighbors: Tensor, queries: Tensor, kernel: Kernel) -> Blocks:
    """The same blocks under any GPyTorch kernel."""
    points = torch.cat([neighbors, queries[:, None]], dim=1)
    if kernel.is_stationary:  # Centring saves the digits that a large offset would cost.
        points = points - queries[:, None].detach()
    bordered = to_dense(kernel(points)).double()
    return Blocks(bordered[:, :-1, :-1], bordered[:, -1, :-1], bordered[:, -1, -1])
