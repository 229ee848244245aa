"""The negative log marginal likelihood, its gradient and an estimate of its curvature."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from torch_muygps.derivatives.data import Hyperparameters
from torch_muygps.derivatives.problem import Problem
from torch_muygps.derivatives.solvers import CholeskySolver
from torch_muygps.errors import NumericalError

DENSE_LIMIT = 2000
_SOLVES = 40
_SMALLEST_SCALE = 1e-20  # Constant data would send the scale to zero.


class Likelihood:
    """The likelihood at one setting. The best scale and mean have closed forms, so they are not searched for.

    Attributes:
        hyperparameters: Those given, with the best scale and mean where those are free.
        samples: Independent estimates of the loss, one for each probe. All are equal for a dense solver.

    Raises:
        NumericalError: If a solve fails.
    """

    def __init__(self, problem: Problem, given: Hyperparameters, free: set[str], seed: int) -> None:
        self.problem, self.free = problem, free
        self.solver = solver = problem.solver(given, DENSE_LIMIT, _SOLVES)
        targets = problem.targets(given.mean)[:, : 1 + ("mean" in free)]
        solved = solver.solve(targets, 1e-7 if solver.is_sharp else 1e-4)
        residual, weights = targets[:, 0], solved[:, 0]
        if "mean" in free:
            shift = targets[:, 1] @ weights / (targets[:, 1] @ solved[:, 1])
            residual, weights = residual - shift * targets[:, 1], weights - shift * solved[:, 1]
            given = replace(given, mean=given.mean + shift)
        self.weights, self.misfit = weights, (residual @ weights).clamp_min(_SMALLEST_SCALE)
        if "scale" in free:
            given = replace(given, scale=self.misfit / problem.count)
        self.hyperparameters = given
        if not solver.failure:
            normalizer = problem.count * (2 * math.pi * given.scale).log()
            self.samples = (self.misfit / given.scale + normalizer + solver.log_determinants(seed)) / 2
        if solver.failure or not self.samples.isfinite().all():
            raise NumericalError(solver.failure or "The likelihood is not finite.")

    def derivatives(self) -> tuple[Tensor, Tensor]:
        """Return the gradient, and the average information, which stands in for the Hessian.

        Both are in the logarithms of ``d`` lengthscales, the nugget and ``d`` gradient nuggets. The
        information is ``(dK a)' K^-1 (dK a) / 2`` with ``a = K^-1 y``: one solve for each parameter.
        """
        problem, solver, scale = self.problem, self.solver, self.hyperparameters.scale
        by_noise, by_lengthscale, moved = solver.traces(self.weights, "lengthscale" in self.free)
        components = torch.eye(problem.width, problem.dim + 1).to(moved).repeat(len(problem.points), 1)
        errors = solver.noise.nan_to_num(posinf=0.0) * self.weights
        moved = torch.cat([moved, errors[:, None] * components], 1)
        pull = self.weights @ moved
        gradient = (torch.cat([by_lengthscale, by_noise @ components]) - pull / scale) / 2
        information = moved.T @ solver.solve(moved, 1e-4 if solver.is_sharp else 1e-2)
        if "scale" in self.free:
            information = information - pull.outer(pull) / self.misfit
        return gradient, (information + information.T) / (4 * scale)


def leave_one_out_error(problem: Problem, given: Hyperparameters) -> float:
    """Return the RMSE of the values, each predicted without its own point's value or gradient. Dense."""
    solver = CholeskySolver(problem.covariance(given), problem.noise(given))
    count, width = problem.observations.shape
    inverse = solver.solve(torch.eye(count * width).to(problem.points), 0.0)
    weights = (inverse @ problem.targets(given.mean)[:, 0]).view(count, width)
    blocks = inverse.reshape(count, width, count, width).diagonal(dim1=0, dim2=2).permute(2, 0, 1)
    errors = torch.linalg.solve_ex(blocks + problem.observations.isnan().diag_embed(), weights).result
    return float(errors[:, 0].square().mean().sqrt())
