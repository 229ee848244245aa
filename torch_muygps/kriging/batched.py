"""The torch engine: one batched Cholesky factorisation, differentiable, on a CPU or CUDA.

With ``L L' = K(N, N) + noise`` and ``v = inv(L) K(N, z)``, the local mean is ``v' inv(L) y`` and the local
variance is ``K(z, z) - v'v``.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_muygps._support.checks import require_memory
from torch_muygps.errors import NumericalError
from torch_muygps.kernels.lazy import recomputed
from torch_muygps.kriging.blocks import Blocks, kernel_blocks, matern_blocks
from torch_muygps.kriging.problem import (
    EMPTY,
    JITTERS,
    PIVOT_FLOOR,
    ROUGHNESS_WINDOW,
    WEIGHT_FLOOR,
    Field,
    Kriged,
    MaternField,
    concatenate,
    noise_ratio,
)

_CPU_CHUNK_ENTRIES = 2**19
_GPU_CHUNK_ENTRIES = 2**24
ENTRIES_KEPT_FOR_BACKWARD = 2**23
_BYTES_PER_ENTRY = 64


class LocalFactors(NamedTuple):
    """``L`` (``q x k x k``), ``v`` (``q x k``), the latent variance and the jitter (``q`` each)."""

    cholesky: Tensor
    whitened_cross: Tensor
    variance: Tensor
    jitter: Tensor

    def weights(self) -> Tensor:
        """The kriging weights, ``q x k``. They are zero in empty slots."""
        return torch.linalg.solve_triangular(self.cholesky.mT, self.whitened_cross[..., None], upper=True)[
            ..., 0
        ]


def factorize(blocks: Blocks, noise: Tensor, present: Tensor | None = None) -> LocalFactors:
    """Factorise ``blocks`` with ``noise`` (broadcast to ``q x k``) on their diagonals.

    Slots where ``present`` (``q x k``) is False take no part.
    """
    among, cross, prior = blocks
    noise = noise.expand(cross.shape)
    if present is not None:
        among = among * (present[:, :, None] & present[:, None, :])
        cross, noise = cross * present, noise.where(present, prior[:, None])
    matrices = among.mT.clone()  # Symmetric, and now in LAPACK's order.
    matrices.diagonal(dim1=1, dim2=2).add_(noise)
    cholesky, jitter = cholesky_with_jitter(matrices, prior.detach())
    whitened = torch.linalg.solve_triangular(cholesky, cross[..., None], upper=False)[..., 0]
    return LocalFactors(cholesky, whitened, (prior - whitened.square().sum(-1)).clamp_min(0), jitter)


def _try_cholesky(matrices: Tensor, prior: Tensor) -> tuple[Tensor, Tensor]:
    cholesky, info = torch.linalg.cholesky_ex(matrices)
    sound = cholesky.detach().diagonal(dim1=-2, dim2=-1).square() >= PIVOT_FLOOR * prior[:, None]
    return cholesky, (info != 0) | ~sound.all(-1)


def cholesky_with_jitter(matrices: Tensor, prior: Tensor) -> tuple[Tensor, Tensor]:
    """The factors of ``q x k x k`` matrices with the variances ``prior``, and the jitter that each needed."""
    cholesky, failed = _try_cholesky(matrices, prior)
    jitter = torch.zeros_like(prior)
    if not failed.any():
        return cholesky, jitter
    identity = torch.eye(matrices.shape[-1], dtype=matrices.dtype, device=matrices.device)
    pending = failed.nonzero()[:, 0]
    for share in JITTERS:
        jitter[pending] = share * prior[pending]
        retried = matrices.detach()[pending] + jitter[pending, None, None] * identity
        pending = pending[_try_cholesky(retried, prior[pending])[1]]
        if len(pending) == 0:
            # Afresh, so that no failed factor lies in autograd's path.
            return torch.linalg.cholesky(matrices + jitter[:, None, None] * identity), jitter
    raise NumericalError(
        f"{len(pending)} neighbourhood(s) are not positive definite even with jitter {JITTERS[-1]:g}. "
        "Check that the kernel is valid and its hyperparameters are finite."
    )


def factorize_field(field: Field, queries: Tensor, neighbors: Tensor) -> LocalFactors:
    """Factorise the neighbourhoods (``q x k`` indices into ``field``) of ``q x d`` queries, in one piece."""
    sites = field.sites[neighbors]
    if isinstance(field, MaternField):
        blocks = matern_blocks(sites, queries, field.metric, field.nu)
    else:
        blocks = kernel_blocks(sites, queries, field.kernel)
    present = neighbors != EMPTY
    return factorize(blocks, noise_ratio(field, neighbors), None if present.all() else present)


def _krige_chunk(field: Field, queries: Tensor, neighbors: Tensor, roughness: bool) -> Kriged:
    neighbors = neighbors.flip(1) if roughness else neighbors
    factors, values = factorize_field(field, queries, neighbors), field.values[neighbors]
    mean = (factors.weights()[..., None] * values).sum(1)
    measured = _roughness(factors, values, mean, neighbors != EMPTY) if roughness else None
    return Kriged(mean, factors.variance, factors.jitter, measured)


def _roughness(factors: LocalFactors, values: Tensor, mean: Tensor, present: Tensor) -> Tensor:
    """``Kriged.roughness``, from the ``q x k x m`` values of neighbours that come farthest first."""
    in_window = present & (present.flip(1).cumsum(1).flip(1) <= ROUGHNESS_WINDOW)
    correlation = (factors.cholesky @ factors.whitened_cross[..., None])[..., 0]
    innovations = torch.linalg.solve_triangular(factors.cholesky, values * present[..., None], upper=False)
    return window_means(correlation, in_window, innovations, values, mean)


def window_means(
    correlation: Tensor, in_window: Tensor, innovations: Tensor, values: Tensor, mean: Tensor
) -> Tensor:
    """The two weighted means of ``Kriged.roughness``, over the ``q x k`` neighbours ``in_window``."""
    least = correlation.where(in_window, torch.inf).amin(1, keepdim=True)
    weights = (correlation - least + WEIGHT_FLOOR).where(in_window, 0)
    weights = weights / weights.sum(1, keepdim=True).clamp_min(WEIGHT_FLOOR)
    squares = torch.stack([innovations, values - mean[:, None]], -1).square()
    return (weights[..., None, None] * squares).sum(1)


def split_job(
    queries: Tensor, neighbors: Tensor, outputs: int = 1
) -> tuple[list[tuple[Tensor, Tensor]], bool]:
    """Return chunks of the two, and whether the job is too large to keep for backward."""
    k = neighbors.shape[1]
    entries = (k + 1) * max(k + 1, queries.shape[1], outputs)
    require_memory(entries * _BYTES_PER_ENTRY, f"A neighbourhood of {k:,} points", "Lower nn_count.")
    step = max(1, (_CPU_CHUNK_ENTRIES if queries.device.type == "cpu" else _GPU_CHUNK_ENTRIES) // entries)
    chunks = list(zip(queries.split(step), neighbors.split(step), strict=True))
    return chunks, len(queries) * entries > ENTRIES_KEPT_FOR_BACKWARD


def krige_batched(field: Field, queries: Tensor, neighbors: Tensor, roughness: bool = False) -> Kriged:
    """Predict at ``q x d`` queries from their ``q x k`` neighbours, in bounded memory."""
    chunks, large = split_job(queries, neighbors, field.values.shape[1])
    run = recomputed if large else lambda function, *arguments: function(*arguments)
    return concatenate([run(_krige_chunk, field, *chunk, roughness) for chunk in chunks])
