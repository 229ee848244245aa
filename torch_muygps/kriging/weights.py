"""The kriging weights and the roughness, from either engine, differentiable in everything."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import compress
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from torch_muygps.kernels import matern
from torch_muygps.kernels.lazy import recomputed
from torch_muygps.kernels.metric import apply_metric
from torch_muygps.kriging.batched import (
    ENTRIES_KEPT_FOR_BACKWARD,
    LocalFactors,
    factorize,
    factorize_field,
    krige_batched,
    split_job,
)
from torch_muygps.kriging.blocks import matern_blocks
from torch_muygps.kriging.dense import DenseFactor, is_dense
from torch_muygps.kriging.problem import EMPTY, Field, Kriged, MaternField, noise_ratio

_Solver = Callable[[Any, Tensor, Tensor], Any]


class LocalWeights(NamedTuple):
    """Each query's ``weights`` on its neighbours (``q x k``), latent ``variance`` and ``jitter`` (``q``)."""

    weights: Tensor
    variance: Tensor
    jitter: Tensor


def local_weights(
    field: Field, queries: Tensor, neighbors: Tensor, fused: bool, groups: Tensor | None = None
) -> LocalWeights:
    """Solve for ``q x d`` queries with ``q x k`` neighbours. ``fused`` permits the fused engine.

    With the queries' ``groups`` the weights predict the field plus the group's offset.
    """
    if is_dense(field, neighbors):
        return LocalWeights(*DenseFactor.of(field).weights(queries, neighbors, groups))
    if groups is not None:
        return _in_chunks(field, queries, neighbors, groups)
    if fused and isinstance(field, MaternField):
        field = replace(field, values=field.sites.new_zeros(len(field.sites), 1))
    return LocalWeights(*_solve(_fused_weights, _in_chunks, field, queries, neighbors, fused))


def krige_with_roughness(
    field: Field, queries: Tensor, neighbors: Tensor, fused: bool, groups: Tensor | None
) -> Kriged:
    """What an engine gives when it is asked for the roughness."""
    fast, slow = (
        partial(_fused_roughness, groups=groups),
        partial(krige_batched, roughness=True, groups=groups),
    )
    return Kriged(*_solve(fast, slow, field, queries, neighbors, fused))


def _solve(
    fast: _Solver, slow: _Solver, field: Field, queries: Tensor, neighbors: Tensor, fused: bool
) -> Any:
    """Run the torch engine's ``slow`` solver, unless the job is large or needs no gradient."""
    if fused and isinstance(field, MaternField):
        tensors = list(vars(field).values())
        tracked = torch.is_grad_enabled() and any(
            tensor is not None and tensor.requires_grad for tensor in (queries, *tensors)
        )
        if not tracked or neighbors.numel() * neighbors.shape[1] > ENTRIES_KEPT_FOR_BACKWARD:
            return _FusedForward.apply(fast, slow, neighbors, queries, *tensors)
    return slow(field, queries, neighbors)


def _fused_weights(field: MaternField, queries: Tensor, neighbors: Tensor) -> LocalWeights:
    from torch_muygps.kriging.fused import solve_fused

    kriged, solutions = solve_fused(field, queries, neighbors)
    return LocalWeights(solutions[:, 0].clone(), kriged.variance, kriged.jitter)


def _fused_roughness(field: MaternField, queries: Tensor, neighbors: Tensor, groups: Tensor | None) -> Kriged:
    from torch_muygps.kriging.fused import krige_fused

    return krige_fused(field, queries, neighbors, True, groups)


def _factorize(field: Field, queries: Tensor, neighbors: Tensor, groups: Tensor | None) -> LocalFactors:
    if (
        not (queries.requires_grad and isinstance(field, MaternField))
        or field.groups is not None
        or (neighbors == EMPTY).any()
    ):
        return factorize_field(field, queries, neighbors, groups)
    # Only the cross terms depend on the query. Showing autograd so halves an optimiser's step.
    sites = field.sites[neighbors]
    cross = matern(apply_metric(sites - queries[:, None], field.metric).square().sum(-1), field.nu)
    blocks = matern_blocks(sites, queries.detach(), field.metric, field.nu)._replace(cross=cross)
    return factorize(blocks, noise_ratio(field, neighbors))


def _in_chunks(
    field: Field, queries: Tensor, neighbors: Tensor, groups: Tensor | None = None
) -> LocalWeights:
    def solve(points: Tensor, indices: Tensor, codes: Tensor | None) -> tuple[Tensor, Tensor, Tensor]:
        factors = _factorize(field, points, indices, codes)
        return factors.weights(), factors.variance, factors.jitter

    chunks, large = split_job(queries, neighbors, groups)
    parts = [recomputed(solve, *chunk) if large else solve(*chunk) for chunk in chunks]
    return LocalWeights(*(torch.cat(column) for column in zip(*parts, strict=True)))


class _FusedForward(torch.autograd.Function):
    """Values from the fused engine. Gradients, which most callers never ask for, from the torch engine."""

    @staticmethod
    def forward(
        ctx: Any, fast: _Solver, slow: _Solver, neighbors: Tensor, queries: Tensor, *tensors: Any
    ) -> tuple[Tensor, ...]:
        results = tuple(fast(MaternField(*tensors), queries, neighbors))
        if any(ctx.needs_input_grad):
            ctx.slow = slow
            ctx.save_for_backward(neighbors, queries, *tensors)
        ctx.mark_non_differentiable(results[2])  # The jitter.
        return results

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, *seeds: Tensor) -> tuple[Any, ...]:
        needs = ctx.needs_input_grad[2:]
        leaves = [
            tensor.detach().requires_grad_() if needed else tensor
            for tensor, needed in zip(ctx.saved_tensors, needs, strict=True)
        ]
        neighbors, queries, *tensors = leaves
        with torch.enable_grad():
            results = ctx.slow(MaternField(*tensors), queries, neighbors)
            total = torch.stack(
                [(part * seed).sum() for part, seed in zip(results, seeds, strict=True)]
            ).sum()
        gradients = iter(torch.autograd.grad(total, list(compress(leaves, needs))))
        return None, None, *(next(gradients) if needed else None for needed in needs)
