"""Neighbours under a kernel whose correlation does not fall with distance, such as a periodic one."""

import torch
from gpytorch.kernels import Kernel
from linear_operator import to_dense
from torch import Tensor

_PROBES = 128
_CLEAR_RISE = 0.05
_CHUNK_ENTRIES = 2**20


def _correlations(kernel: Kernel, first: Tensor, second: Tensor) -> Tensor:
    """Their sizes, ``q x n``: a negative correlation tells as much as a positive one."""
    deviations = [kernel(points, diag=True).clamp_min(1e-300).sqrt() for points in (first, second)]
    return (to_dense(kernel(first, second)) / deviations[0][:, None] / deviations[1]).abs()


@torch.no_grad()
def rises_with_distance(kernel: Kernel, sites: Tensor) -> bool:
    """Whether the correlation rises again along some axis, within the extent of ``n x d`` sites."""
    low, high = sites.aminmax(dim=0)
    shares = torch.logspace(-4, 0, _PROBES).to(sites)
    probes = low + (shares[:, None, None] * (high - low).diag()).flatten(0, 1)
    found = _correlations(kernel, low[None], probes).view(_PROBES, -1)
    return bool((found - found.cummin(0).values).max() > _CLEAR_RISE)


@torch.no_grad()
def most_correlated(kernel: Kernel, sites: Tensor, queries: Tensor, k: int, exclude: Tensor | None) -> Tensor:
    """The rows, ``q x k``, of the sites that are most correlated with each query. It compares all pairs."""
    k, step = min(k, len(sites) - (exclude is not None)), max(1, _CHUNK_ENTRIES // len(sites))
    rows = torch.empty(len(queries), k, dtype=torch.long, device=queries.device)
    for start in range(0, len(queries), step):
        found = _correlations(kernel, queries[start : start + step], sites)
        if exclude is not None:
            found.scatter_(1, exclude[start : start + step, None], -1.0)
        rows[start : start + step] = found.topk(k).indices
    return rows
