"""The kriging weights from either engine, and torch's gradients for what the fused engine computes."""

from collections.abc import Callable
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

_Engine = Callable[[Field, Tensor, Tensor], Any]


class LocalWeights(NamedTuple):
    """Each query's ``weights`` on its neighbours (``q x k``), latent ``variance`` and ``jitter`` (``q``)."""

    weights: Tensor
    variance: Tensor
    jitter: Tensor


def fused_weights(field: Field, queries: Tensor, neighbors: Tensor) -> LocalWeights:
    """Solve for ``q x d`` queries with ``q x k`` neighbours, without autograd."""
    from torch_muygps.kriging.fused import solve_fused

    kriged, solutions = solve_fused(replace(field, values=field.values[:, :1]), queries, neighbors)
    return LocalWeights(solutions[:, 0].clone(), kriged.variance, kriged.jitter)


def torch_weights(field: Field, queries: Tensor, neighbors: Tensor) -> LocalWeights:
    """The same, differentiable in everything."""

    def solve(points: Tensor, indices: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        factors = _factorize(field, points, indices)
        return factors.weights(), factors.variance, factors.jitter

    chunks, large = split_job(queries, neighbors)
    parts = [recomputed(solve, *chunk) if large else solve(*chunk) for chunk in chunks]
    return LocalWeights(*(torch.cat(column) for column in zip(*parts, strict=True)))


def _factorize(field: Field, queries: Tensor, neighbors: Tensor) -> LocalFactors:
    if not (queries.requires_grad and isinstance(field, MaternField)) or (neighbors == EMPTY).any():
        return factorize_field(field, queries, neighbors)
    # Only the cross terms depend on the query. Showing autograd so halves an optimiser's step.
    sites = field.sites[neighbors]
    cross = matern(apply_metric(sites - queries[:, None], field.metric).square().sum(-1), field.nu)
    blocks = matern_blocks(sites, queries.detach(), field.metric, field.nu)._replace(cross=cross)
    return factorize(blocks, noise_ratio(field, neighbors))


def with_torch_gradients(
    fast: _Engine, slow: _Engine, field: Field, queries: Tensor, neighbors: Tensor
) -> Any:
    """The results of the fused engine's ``fast`` function, unless the job is small and needs gradients.

    Gradients, which most callers never ask for, come from the torch engine's ``slow`` one.
    """
    parts = {name: part for name, part in vars(field).items() if isinstance(part, Tensor)}
    tensors = [
        queries,
        *parts.values(),
        *(() if isinstance(field, MaternField) else field.kernel.parameters()),
    ]
    is_tracked = torch.is_grad_enabled() and any(tensor.requires_grad for tensor in tensors)
    if is_tracked and neighbors.numel() * neighbors.shape[1] <= ENTRIES_KEPT_FOR_BACKWARD:
        return slow(field, queries, neighbors)
    return _FusedForward.apply(fast, slow, field, list(parts), neighbors, *tensors)


class _FusedForward(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any,
        fast: _Engine,
        slow: _Engine,
        field: Field,
        names: list[str],
        neighbors: Tensor,
        *tensors: Tensor,
    ) -> tuple[Tensor, ...]:
        results = tuple(fast(field, tensors[0], neighbors))
        if any(ctx.needs_input_grad):
            ctx.slow, ctx.field, ctx.names = slow, field, names
            ctx.save_for_backward(neighbors, *tensors)
        ctx.mark_non_differentiable(results[2])  # The jitter.
        return results

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, *seeds: Tensor) -> tuple[Any, ...]:
        neighbors, *tensors = ctx.saved_tensors
        count = 1 + len(ctx.names)  # The rest are a kernel's parameters, which it reads for itself.
        queries, *parts = (part.detach().requires_grad_(part.requires_grad) for part in tensors[:count])
        leaves = [queries, *parts, *tensors[count:]]
        with torch.enable_grad():
            results = ctx.slow(
                replace(ctx.field, **dict(zip(ctx.names, parts, strict=True))), queries, neighbors
            )
            total = torch.stack(
                [(part * seed).sum() for part, seed in zip(results, seeds, strict=True) if part is not None]
            ).sum()
        gradients = iter(
            torch.autograd.grad(total, [leaf for leaf in leaves if leaf.requires_grad], allow_unused=True)
        )
        return *(None,) * 5, *(next(gradients) if leaf.requires_grad else None for leaf in leaves)
