"""The kriging weights themselves, from either engine, differentiable in everything."""

from dataclasses import replace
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
    split_job,
)
from torch_muygps.kriging.blocks import matern_blocks
from torch_muygps.kriging.problem import EMPTY, Field, MaternField, noise_ratio


class LocalWeights(NamedTuple):
    """Each query's ``weights`` on its neighbours (``q x k``), latent ``variance`` and ``jitter`` (``q``)."""

    weights: Tensor
    variance: Tensor
    jitter: Tensor


def local_weights(field: Field, queries: Tensor, neighbors: Tensor, fused: bool) -> LocalWeights:
    """Solve for ``q x d`` queries with ``q x k`` neighbours. ``fused`` permits the fused engine."""
    if fused and isinstance(field, MaternField):
        tensors = list(vars(replace(field, values=field.sites.new_zeros(len(field.sites), 1))).values())
        tracked = torch.is_grad_enabled() and any(
            tensor is not None and tensor.requires_grad for tensor in (queries, *tensors)
        )
        if not tracked or neighbors.numel() * neighbors.shape[1] > ENTRIES_KEPT_FOR_BACKWARD:
            return LocalWeights(*_FusedForward.apply(neighbors, queries, *tensors))
    return _in_chunks(field, queries, neighbors)


def _factorize(field: Field, queries: Tensor, neighbors: Tensor) -> LocalFactors:
    if not (queries.requires_grad and isinstance(field, MaternField)) or (neighbors == EMPTY).any():
        return factorize_field(field, queries, neighbors)
    # Only the cross terms depend on the query. Showing autograd so halves an optimiser's step.
    sites = field.sites[neighbors]
    cross = matern(apply_metric(sites - queries[:, None], field.metric).square().sum(-1), field.nu)
    blocks = matern_blocks(sites, queries.detach(), field.metric, field.nu)._replace(cross=cross)
    return factorize(blocks, noise_ratio(field, neighbors))


def _in_chunks(field: Field, queries: Tensor, neighbors: Tensor) -> LocalWeights:
    def solve(points: Tensor, indices: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        factors = _factorize(field, points, indices)
        return factors.weights(), factors.variance, factors.jitter

    chunks, large = split_job(queries, neighbors)
    parts = [recomputed(solve, *chunk) if large else solve(*chunk) for chunk in chunks]
    return LocalWeights(*(torch.cat(column) for column in zip(*parts, strict=True)))


class _FusedForward(torch.autograd.Function):
    """Values from the fused engine. Gradients, which most callers never ask for, from the torch engine."""

    @staticmethod
    def forward(ctx: Any, neighbors: Tensor, queries: Tensor, *tensors: Any) -> tuple[Tensor, ...]:
        from torch_muygps.kriging.fused import solve_fused

        kriged, solutions = solve_fused(MaternField(*tensors), queries, neighbors)
        if any(ctx.needs_input_grad):
            ctx.save_for_backward(neighbors, queries, *tensors)
        ctx.mark_non_differentiable(kriged.jitter)
        return solutions[:, 0].clone(), kriged.variance, kriged.jitter

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, for_weights: Tensor, for_variance: Tensor, _: Tensor) -> tuple[Any, ...]:
        leaves = [
            tensor.detach().requires_grad_() if needed else tensor
            for tensor, needed in zip(ctx.saved_tensors, ctx.needs_input_grad, strict=True)
        ]
        neighbors, queries, *tensors = leaves
        with torch.enable_grad():
            solved = _in_chunks(MaternField(*tensors), queries, neighbors)
        wanted = [leaf for leaf, needed in zip(leaves, ctx.needs_input_grad, strict=True) if needed]
        gradients = iter(torch.autograd.grad(solved[:2], wanted, (for_weights, for_variance)))
        return tuple(next(gradients) if needed else None for needed in ctx.needs_input_grad)
