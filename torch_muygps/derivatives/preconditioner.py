"""The pivoted-Cholesky preconditioner, in the stable QR form."""

import math
from dataclasses import dataclass

import torch
from scipy.linalg.lapack import dpstrf
from torch import Tensor

from torch_muygps._support.checks import require_memory
from torch_muygps.derivatives.covariance import Covariance

_POOL = 96  # Candidate pivots examined at once.
_SMALLEST_PIVOT = 0.02  # As a share of the largest remaining variance: smaller ones magnify rounding.
_ROUNDING = 2e-14  # A remaining variance below this share of the original is rounding error.
_COMPLETE_TRACE = 1.0  # Stop when the variance left out, in total, is that of one observation's noise.
_POLISHED_TRACE = 1e-4  # While pivots cost next to nothing, more of them sharpen the variance bound.
_NEGLIGIBLE_WORK = 2e8
_MAX_RANK = 2500
_MAX_NUMBERS = 2**27
_MOST_ITERATIONS = 400  # Keep adding pivots, whatever they cost, while CG would need more than this.


def is_complete(remainder: float) -> bool:
    """Whether the trace that a factor leaves out is about as small as the noise in one observation."""
    return remainder <= 4 * _COMPLETE_TRACE


@dataclass(frozen=True)
class Preconditioner:
    """``M = I + G G'``, where ``G G'`` approximates the covariance in units of the noise, from below.

    With the thin QR factorisation ``[G; I] = [Q; Q2] R``, the inverse is ``I - Q Q'``. No matrix with the
    squared condition number of ``G`` is formed, as it would be in the Woodbury formula.

    Attributes:
        basis: ``Q``, ``N x p``.
        triangle: ``R``, ``p x p``.
        pivots: The ``p`` chosen rows.
        pivot_factor: Those rows of ``G``, lower triangular.
        remainder: The trace of what ``G G'`` leaves out.
    """

    basis: Tensor
    triangle: Tensor
    pivots: Tensor
    pivot_factor: Tensor
    remainder: float

    @property
    def rank(self) -> int:
        return len(self.pivots)

    def solve(self, vectors: Tensor) -> Tensor:
        """Return ``M^-1`` times ``N x t`` vectors."""
        return vectors - ((vectors.T @ self.basis) @ self.basis.T).T

    def log_determinant(self) -> float:
        return 2 * float(self.triangle.diagonal().abs().log().sum())


def pivots_needed(covariance: Covariance, noise: Tensor, total: int) -> int:
    """Estimate the rank of a complete preconditioner for ``total`` observations, from a sample of them.

    ``covariance`` and its ``N`` noises are the sample's. The estimate errs low, and is at most ``N``.
    """
    observed = noise.isfinite().nonzero()[:, 0]
    weights = noise[observed].rsqrt()
    matrix = covariance.dense(observed).mul_(weights).mul_(weights[:, None])
    negligible = max(_COMPLETE_TRACE / total, _ROUNDING * float(matrix.diagonal().max()))
    return int(dpstrf(matrix.cpu().numpy().T, tol=negligible, overwrite_a=True)[2])


def _choose_pivots(
    covariance: Covariance, weights: Tensor, rows: Tensor, remaining: Tensor, draws: Tensor
) -> Tensor:
    """Pivot within a pool drawn in proportion to the remaining variance, so that it is spread out."""
    keys = remaining / draws
    keys[remaining.argmax()] = math.inf
    pool = keys.topk(min(_POOL, int((remaining > 0).sum()))).indices
    known = rows[:, pool]
    block = covariance.block(pool) * weights[pool] * weights[pool, None] - known.T @ known
    _, order, count, _ = dpstrf(block.cpu().numpy(), tol=_SMALLEST_PIVOT * float(remaining.max()), lower=True)
    return pool[torch.from_numpy(order[: max(1, count)] - 1).long().to(pool.device)]


def pivot_rows(
    covariance: Covariance, weights: Tensor, limit: int, solves: int | None = None
) -> tuple[Tensor, Tensor, float]:
    """Return the ``p x N`` matrix ``G'``, its ``p <= limit`` pivots, and the trace that it leaves out.

    Given a number of ``solves``, it stops where more pivots would cost more time than they save.
    """
    size, limit = covariance.size, min(int((weights > 0).sum()), limit)
    remaining = covariance.diagonal() * weights.square()
    floor = _ROUNDING * remaining
    rows, pivots = remaining.new_empty(limit, size), weights.new_zeros(0, dtype=torch.long)
    generator = torch.Generator().manual_seed(0)
    remainder = float(remaining.sum())
    # For each rank at which to stop: the estimated cost of the QR and the solves, the rank, the remainder.
    stops: list[tuple[float, int, float]] = []
    while (done := len(pivots)) < limit:
        if remainder <= (_POLISHED_TRACE if size * done**2 < _NEGLIGIBLE_WORK else _COMPLETE_TRACE):
            break
        draws = torch.empty(size, dtype=rows.dtype).exponential_(generator=generator).to(rows.device)
        chosen = _choose_pivots(covariance, weights, rows[:done], remaining, draws)[: limit - done]
        new = covariance.columns(chosen).T.contiguous().mul_(weights).mul_(weights[chosen, None])
        new.addmm_(rows[:done, chosen].T, rows[:done], alpha=-1)
        factor, failed = torch.linalg.cholesky_ex(new[:, chosen])
        count = int(failed) - 1 if failed else len(chosen)
        new = torch.linalg.solve_triangular(factor[:count, :count].T, new[:count].T, upper=True, left=False).T
        rows[done : done + count], pivots = new, torch.cat([pivots, chosen[:count]])
        remaining -= new.square().sum(0)
        remaining[chosen[: count + 1]] = 0
        remaining[remaining <= floor] = 0
        done, remainder = len(pivots), float(remaining.sum())
        iterations = 3 * math.sqrt(1 + remainder / max(1, done))
        if solves is not None and iterations < _MOST_ITERATIONS and remainder > _COMPLETE_TRACE:
            stops.append((5 * done**2 + iterations * solves * (covariance.cost + 12 * done), done, remainder))
            if 7 * done**2 > 2 * min(stops)[0]:  # The pivots alone now cost far more: return to the best.
                _, done, remainder = min(stops)
                pivots = pivots[:done]
                break
    return rows[: len(pivots)], pivots, remainder


def pivoted_cholesky(
    covariance: Covariance, weights: Tensor, rank: int | None = None, solves: int = 1
) -> Preconditioner:
    """Build the preconditioner from the diagonal and the pivots' columns alone.

    Args:
        covariance: The matrix to approximate.
        weights: ``N`` reciprocal standard deviations of the noise, 0 where there is no observation.
        rank: The most pivots. ``None`` adds pivots for as long as they are likely to save time.
        solves: How many systems will be solved, for that estimate.
    """
    size = covariance.size
    limit = min(int((weights > 0).sum()), min(_MAX_RANK, _MAX_NUMBERS // size) if rank is None else rank)
    require_memory(
        24.0 * size * limit,
        f"A preconditioner of rank {limit} for {size:,} observations",
        "Lower preconditioner_rank.",
    )
    rows, pivots, remainder = pivot_rows(covariance, weights, limit, solves if rank is None else None)
    pivot_factor = rows[:, pivots].T.tril()
    stacked = torch.cat([rows, torch.eye(len(rows), dtype=rows.dtype, device=rows.device)], 1).T
    del rows
    basis, triangle = torch.linalg.qr(stacked)
    return Preconditioner(basis[:size], triangle, pivots, pivot_factor, remainder)
