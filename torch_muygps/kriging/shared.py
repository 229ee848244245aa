"""Kriging where many queries share each neighbourhood, which is factorised once: the torch engine."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_muygps._support.checks import require_memory
from torch_muygps.kernels.lazy import recomputed
from torch_muygps.kriging.batched import ENTRIES_KEPT_FOR_BACKWARD, cholesky_with_jitter, window_means
from torch_muygps.kriging.dense import covariance
from torch_muygps.kriging.problem import ROUGHNESS_WINDOW, Field, MaternField, noise_ratio

_ENTRIES_PER_CHUNK = 2**20


class Shared(NamedTuple):
    """What to solve for ``r`` queries that are listed neighbourhood by neighbourhood.

    Attributes:
        starts: Where each of the ``t`` neighbourhoods' queries start, ``t + 1``. The fullest come first.
        measured: For how many of the first columns of the values the roughness is wanted.
        has_weights: Whether the weights are.
    """

    starts: Tensor
    measured: int
    has_weights: bool


class Solved(NamedTuple):
    """``Kriged`` with each query's ``weights``, ``r x k``. What is not wanted has no columns.

    The innovations are those of the neighbourhood's own order, so the roughness is continuous in the query.
    """

    mean: Tensor
    variance: Tensor
    jitter: Tensor
    roughness: Tensor
    weights: Tensor


def solve_shared(field: Field, queries: Tensor, neighbors: Tensor, job: Shared) -> Solved:
    """Predict ``r x d`` queries from ``t x k`` neighbours with no empty slot, differentiably."""
    (count, k), sizes, parts, first = neighbors.shape, job.starts.diff(), [], 0
    require_memory(64 * k * (k + int(sizes[0])), f"A patch of {k:,} points", "Lower nn_count.")
    is_large = k * (count * k + len(queries)) > ENTRIES_KEPT_FOR_BACKWARD

    def solve(points: Tensor, members: Tensor) -> Solved:
        return _solve_padded(field, points, members.flip(1), job)

    while first < count:
        slots = torch.arange(int(sizes[first]), device=sizes.device)
        some = slice(first, first + max(1, _ENTRIES_PER_CHUNK // (k * (k + len(slots)))))
        is_filled, first = slots < sizes[some, None], some.stop
        chunk = queries[job.starts[:-1][some, None] + slots * is_filled], neighbors[some]
        parts.append([part[is_filled] for part in (recomputed(solve, *chunk) if is_large else solve(*chunk))])
    return Solved(*map(torch.cat, zip(*parts, strict=True)))


def _solve_padded(field: Field, queries: Tensor, neighbors: Tensor, job: Shared) -> Solved:
    """For ``t x q x d`` queries, and neighbours that come farthest first."""
    sites, values, shape = field.sites[neighbors], field.values[neighbors], queries.shape[:2]
    among, cross = covariance(field, sites, sites), covariance(field, queries, sites)
    cholesky, jitter = cholesky_with_jitter(
        among + noise_ratio(field, neighbors).diag_embed(), among.detach().diagonal(dim1=1, dim2=2).mean(1)
    )
    whitened = torch.linalg.solve_triangular(cholesky, cross.mT, upper=False).mT
    innovations = torch.linalg.solve_triangular(cholesky, values, upper=False)
    prior = 1.0 if isinstance(field, MaternField) else field.kernel(queries, diag=True).double()
    mean, variance = whitened @ innovations, (prior - whitened.square().sum(-1)).clamp_min(0)
    roughness, weights = mean.new_zeros(*shape, 0, 2), mean.new_zeros(*shape, 0)
    if job.measured:
        nearest, window = cross.flatten(0, 1).topk(min(ROUGHNESS_WINDOW, cross.shape[-1]))
        own = torch.arange(shape[0], device=window.device).repeat_interleave(shape[1])[:, None], window
        columns = innovations[..., : job.measured][own], values[..., : job.measured][own]
        roughness = window_means(nearest, window >= 0, *columns, mean.flatten(0, 1)[:, : job.measured])
        roughness = roughness.unflatten(0, shape)
    if job.has_weights:
        weights = torch.linalg.solve_triangular(cholesky, whitened, upper=False, left=False).flip(-1)
    return Solved(mean, variance, jitter[:, None].expand(shape), roughness, weights)
