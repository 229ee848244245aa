"""The negative log marginal likelihood, its gradient and an estimate of its curvature."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from torch_muygps.derivatives.data import GPParameters
from torch_muygps.derivatives.scaled import ScaledData
from torch_muygps.derivatives.solvers import CholeskySolver
from torch_muygps.errors import NumericalError

DENSE_LIMIT = 2000  # The most observations to factorise by Cholesky at each step of a fit.
_SOLVES = 40  # About how many systems one evaluation solves, which sets the preconditioner's rank.
_SMALLEST_SCALE = 1e-20  # Constant data would send the scale to zero.


class Likelihood:
    """The likelihood at one setting. The best scale and mean have closed forms, so they are not searched for.

    Attributes:
        hyperparameters: Those given, with the best scale and mean where those are free.
        samples: Independent estimates of the loss, one for each probe. All are equal for a dense solver.

    Raises:
        NumericalError: If a solve fails.
    """

    def __init__(self, data: ScaledData, given: GPParameters, free: set[str], seed: int) -> None:
        self.data, self.free = data, free
        self.solver = solver = data.solver(given, DENSE_LIMIT, _SOLVES)
        finds_mean = "mean" in free and len(data.values) > 0  # Gradients say nothing of it.
        targets = data.targets(given.mean)[:, : 1 + finds_mean]
        solved = solver.solve(targets, 1e-7 if solver.is_nearly_exact else 1e-4)
        residual, weights = targets[:, 0], solved[:, 0]
        if finds_mean:
            shift = targets[:, 1] @ weights / (targets[:, 1] @ solved[:, 1])
            residual, weights = residual - shift * targets[:, 1], weights - shift * solved[:, 1]
            given = replace(given, mean=given.mean + shift)
        self.weights, self.quadratic = weights, (residual @ weights).clamp_min(_SMALLEST_SCALE)
        if "scale" in free:
            given = replace(given, scale=self.quadratic / data.count)
        self.hyperparameters = given
        if not solver.failure:
            normalizer = data.count * (2 * math.pi * given.scale).log()
            self.samples = (self.quadratic / given.scale + normalizer + solver.log_determinants(seed)) / 2
        if solver.failure or not self.samples.isfinite().all():
            raise NumericalError(solver.failure or "The likelihood is not finite.")

    def derivatives(self) -> tuple[Tensor, Tensor]:
        """Return the gradient, and the average information, which stands in for the Hessian.

        Both are in the logarithms of ``d`` lengthscales, the nugget and ``d`` gradient nuggets. The
        information is ``(dK a)' K^-1 (dK a) / 2`` with ``a = K^-1 y``: one solve for each parameter.
        """
        data, solver, scale = self.data, self.solver, self.hyperparameters.scale
        by_noise, by_lengthscale, tangents = solver.traces(self.weights, "lengthscale" in self.free)
        components = torch.eye(data.width, data.dim + 1).to(tangents).repeat(len(data.points), 1)
        errors = solver.noise.nan_to_num(posinf=0.0) * self.weights
        tangents = torch.cat([tangents, errors[:, None] * components], 1)
        quadratic_slopes = self.weights @ tangents
        gradient = (torch.cat([by_lengthscale, by_noise @ components]) - quadratic_slopes / scale) / 2
        information = tangents.T @ solver.solve(tangents, 1e-4 if solver.is_nearly_exact else 1e-2)
        if "scale" in self.free:
            information = information - quadratic_slopes.outer(quadratic_slopes) / self.quadratic
        return gradient, (information + information.T) / (4 * scale)


def leave_one_out_error(data: ScaledData, given: GPParameters) -> float:
    """Return the RMSE of the values, each predicted without its own point's value or gradient. Dense."""
    solver = CholeskySolver(data.covariance(given), data.noise(given))
    count, width = data.observations.shape
    inverse = solver.solve(torch.eye(count * width).to(data.points), 0.0)
    weights = (inverse @ data.targets(given.mean)[:, 0]).view(count, width)
    blocks = inverse.reshape(count, width, count, width).diagonal(dim1=0, dim2=2).permute(2, 0, 1)
    errors = torch.linalg.solve_ex(blocks + data.observations.isnan().diag_embed(), weights).result
    return float(errors[data.observations[:, 0].isfinite(), 0].square().mean().sqrt())
