"""Preconditioned conjugate gradients, and the Lanczos quadrature that comes with them.

linear_operator's version has absolute thresholds that stall it on these matrices, and does not say which
systems converged.
"""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

_QUADRATURE_NODES = 300


@dataclass(frozen=True)
class Solution:
    """The outcome for ``t`` systems.

    Attributes:
        vectors: ``N x t`` solutions.
        error: The largest relative error left, in the norm that the tolerance was for.
        converged: Whether every system met the tolerance.
        alphas: ``iterations x t`` step lengths, 0 once a system has stopped.
        betas: ``iterations x t`` weights of the previous search direction.
        start: ``t`` values of ``b' M^-1 b``.
    """

    vectors: Tensor
    error: float
    converged: bool
    alphas: Tensor
    betas: Tensor
    start: Tensor

    @property
    def iterations(self) -> int:
        return len(self.alphas)

    def log_quadrature(self, column: int) -> float:
        """Return ``z' log(M^-1/2 A M^-1/2) z``, where the column's right-hand side was ``M^1/2 z``."""
        count = min(int((self.alphas[:, column] > 0).sum()), _QUADRATURE_NODES)
        if count == 0:
            return 0.0
        # CG's coefficients give the Lanczos tridiagonal matrix, whose eigenpairs are a Gauss quadrature.
        inverse, betas = 1 / self.alphas[:count, column], self.betas[: count - 1, column]
        diagonal = torch.cat([inverse[:1], inverse[1:] + betas * inverse[:-1]])
        nodes, vectors = torch.linalg.eigh(diagonal.diag() + (betas.sqrt() * inverse[:-1]).diag(-1))
        return float(self.start[column] * (vectors[0].square() * nodes.clamp_min(1e-3).log()).sum())


def conjugate_gradients(
    matmul: Callable[[Tensor], Tensor],
    precondition: Callable[[Tensor], Tensor],
    targets: Tensor,
    tolerance: float,
    max_iterations: int,
    norm: str = "energy",
) -> Solution:
    """Solve ``A x = b`` for each column of ``targets``.

    With ``norm="energy"`` a system stops when ``r' M^-1 r <= tolerance^2 b' x``. As ``M <= A``, that bounds
    the relative error of ``x`` in the norm of ``A``, and so the error of a prediction.
    With ``norm="residual"`` it stops when ``|r| <= tolerance |b|``.
    """
    count = targets.shape[1]
    vectors, residual, direction = torch.zeros_like(targets), targets, precondition(targets)
    start = size = (residual * direction).sum(0)
    energy, error = torch.zeros_like(start), (start != 0).to(start)
    active = torch.arange(count, device=targets.device)
    keep, lengths = start > 0, targets.norm(dim=0)
    alphas, betas = [targets.new_zeros(0, count)], [targets.new_zeros(0, count)]
    for _ in range(max_iterations):
        if not keep.all():
            active, size = active[keep], size[keep]
            residual, direction = residual[:, keep], direction[:, keep]
        if not len(active):
            break
        image = matmul(direction)
        curvature = (direction * image).sum(0)
        positive = curvature > 0
        step = torch.where(positive, size / curvature, 0.0)
        vectors.index_add_(1, active, step * direction)
        energy[active] += step * size
        residual = torch.addcmul(residual, step, image, value=-1)
        preconditioned = precondition(residual)
        previous, size = size, (residual * preconditioned).sum(0)
        direction = torch.addcmul(preconditioned, size / previous, direction)
        alphas.append(targets.new_zeros(1, count).index_copy_(1, active, step[None]))
        betas.append(targets.new_zeros(1, count).index_copy_(1, active, (size / previous)[None]))
        if norm == "energy":
            error[active] = (size.abs() / energy[active]).sqrt()
        else:
            error[active] = residual.norm(dim=0) / lengths[active]
        keep = positive & (size > 0) & (error[active] > tolerance)
    worst = float(error.max()) if count else 0.0
    return Solution(vectors, worst, worst <= tolerance, torch.cat(alphas), torch.cat(betas), start)
