"""The stages of a :class:`DerivativeGP` fit: pilots on subsets, then a search on all the data."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from torch_muygps.derivatives.data import Hyperparameters
from torch_muygps.derivatives.likelihood import DENSE_LIMIT, Likelihood, leave_one_out_error
from torch_muygps.derivatives.problem import Problem
from torch_muygps.derivatives.solvers import PROBES
from torch_muygps.errors import (
    MemoryLimitError,
    NumericalError,
)
from torch_muygps.training.optimize.trust_region import Evaluation, Outcome, minimize_noisy

SEARCHED = ("lengthscale", "nugget", "gradient_nugget")
_PILOT_OBSERVATIONS = 600
_PILOT_STEPS = 40
_DITHER = (1e-5, 2e-4)  # As a share of the data, for few observations and for many.
_TOLERANCE = (5e-5, 1e-3)  # The gain for each observation that is worth a step, likewise.
_SUSPECT_RANGE = 1e4
_GROWTH = 10  # Each stage of a large fit has this many times the points of the one before.
_LENGTHSCALES = (1e-4, 100.0)  # In widths of the data.
_LARGEST_NOISE = 1e4
_SMALLEST_NOISE = 1e-10  # Rounding in N rows of unit size must stay well below the noise.
_ROUNDING_PER_ROW = 1e-14


class _Search:
    """The likelihood of one set of points, as a function of the logarithms of the free hyperparameters.

    A free gradient nugget is searched as a share of the gradient's prior variance, where its bounds belong.
    If the fit is ``tied``, one serves all axes instead.
    """

    def __init__(self, fit: "StagedFit", problem: Problem) -> None:
        self.problem, self.fixed, self.free, self.seed = problem, fit.current, fit.free, fit.seed
        self.record = partial(fit.record, problem)
        dim = problem.dim
        names = np.repeat(SEARCHED, [dim, 1, dim])
        self.chosen = np.isin(names, list(fit.free))
        self.to_logs, self.spread = np.eye(2 * dim + 1), np.eye(2 * dim + 1)[:, self.chosen]
        floor = max(_SMALLEST_NOISE, _ROUNDING_PER_ROW * problem.count)
        is_length = (names == "lengthscale")[self.chosen]
        self.bounds = np.log(np.where(is_length, np.c_[list(_LENGTHSCALES)], [[floor], [_LARGEST_NOISE]]))
        if fit.tied:
            self.spread = np.column_stack([self.spread[:, :-dim], self.spread[:, -dim:].sum(1)])
            self.bounds, is_length = self.bounds[:, : 1 - dim], is_length[: 1 - dim]
            self.bounds[:, -1] -= 2 * float(problem.first_guess().lengthscale.min().log())
        elif "gradient_nugget" in fit.free:
            self.to_logs[dim + 1 :, :dim] = -2 * np.eye(dim)
        self.reach = np.where(is_length, 0.7, 4.0)

    def _coordinates(self, given: Hyperparameters) -> np.ndarray:
        logs = torch.cat([given.lengthscale, given.nugget[None], given.gradient_nugget]).log()
        return np.linalg.solve(self.to_logs, logs.cpu().numpy())

    def evaluate(self, point: np.ndarray) -> Evaluation:
        coordinates = np.where(self.chosen, self.spread @ point, self._coordinates(self.fixed))
        values, dim = self.fixed.mean.new_tensor(np.exp(self.to_logs @ coordinates)), self.problem.dim
        given = replace(
            self.fixed, lengthscale=values[:dim], nugget=values[dim], gradient_nugget=values[dim + 1 :]
        )
        likelihood = Likelihood(self.problem, given, self.free, self.seed)
        gradient, information = (part.cpu().numpy() for part in likelihood.derivatives())
        solver, chain = likelihood.solver, self.to_logs @ self.spread
        samples = likelihood.samples.cpu().numpy()
        self.record(
            {
                "loss": float(samples.mean()),
                "points": len(self.problem.points),
                "iterations": solver.iterations,
            }
        )
        tolerance = 0.01 + _TOLERANCE[self.problem.count > DENSE_LIMIT] * self.problem.count
        tolerance += 0 if solver.is_sharp else len(point) / PROBES
        details = likelihood.hyperparameters, solver.covariance.shortfall(self.problem.relative_noise(given))
        return Evaluation(point, samples, gradient @ chain, chain.T @ information @ chain, tolerance, details)

    def _begin(self, start: Hyperparameters) -> Evaluation:
        """Evaluate a start, with more noise if it cannot be solved as it is."""
        point = np.clip(self._coordinates(start) @ self.spread / self.spread.sum(0), *self.bounds)
        is_noise = self.reach > 1
        for _ in range(3 * is_noise.any()):
            try:
                return self.evaluate(point)
            except NumericalError:
                point = np.minimum(point + math.log(1e3) * is_noise, self.bounds[1])
        return self.evaluate(point)

    def run(self, starts: list[Hyperparameters], max_steps: int) -> Outcome:
        """Search from the best of the starts."""
        evaluations = []
        for number, start in enumerate(starts, 1):
            try:
                evaluations.append(self._begin(start))
            except (NumericalError, MemoryLimitError):
                if number == len(starts) and not evaluations:
                    raise
        best = min(evaluations, key=lambda evaluation: evaluation.loss)
        if not self.chosen.any():
            return best, True, "The scale and the mean have closed forms."
        return minimize_noisy(self.evaluate, best, self.bounds, self.reach, max_steps)


@dataclass
class StagedFit:
    """A sequence of searches on ever more of the data, so that the whole needs only a few steps."""

    problem: Problem
    current: Hyperparameters
    free: set[str]
    seed: int
    record: Callable[[Problem, dict], None]
    tied: bool = False

    def search(self, problem: Problem, starts: list[Hyperparameters], max_steps: int) -> Outcome:
        return _Search(self, problem).run(starts, max_steps)

    def pilot(self, index: Tensor, shrink: float) -> Hyperparameters:
        """Fit the exact model to a few points, from the model's values or from a guess."""
        subset, guess = self.problem.subset(index, "exact"), self.problem.first_guess()
        starts = [self.current] + [_stretched(guess, factor) for factor in (shrink / 3, shrink * 2)]
        best = self.search(subset, starts, _PILOT_STEPS)[0]
        found = best.details[0]
        if self.is_noisy(found):
            # What passes for noise may be signal at a shorter scale.
            spacing = torch.full_like(guess.lengthscale, shrink * len(index) ** (-1 / subset.dim))
            shorter = replace(
                guess, lengthscale=spacing, nugget=guess.nugget * 1e3, gradient_nugget=0.1 / spacing**2
            )
            best = min(best, self.search(subset, [shorter], _PILOT_STEPS)[0], key=lambda each: each.loss)
        return best.details[0]

    def tie_if_better(self, index: Tensor, found: Hyperparameters) -> Hyperparameters:
        """Give all axes one gradient noise from here on, if that predicts better.

        When some partial derivatives are constant, the likeliest model can be a plane that calls all the
        others noise. Its sign is a vast range of noises.
        """
        noises = found.gradient_nugget
        if "gradient_nugget" not in self.free or noises.max() < _SUSPECT_RANGE * noises.min():
            return found
        subset, other = self.problem.subset(index, "exact"), replace(self, tied=True).pilot(index, 1.0)
        self.tied = leave_one_out_error(subset, other) < 0.9 * leave_one_out_error(subset, found)
        return other if self.tied else found

    def is_noisy(self, found: Hyperparameters) -> bool:
        values = self.problem.observations[:, 0]
        return "lengthscale" in self.free and bool(
            found.scale * found.nugget > 0.01 * values.var(correction=0)
        )

    def dither(self, found: Hyperparameters) -> Hyperparameters:
        """Add faint noise to any component that seems to have less, and return a start to match.

        Exact data drive the nugget to its bound. The likelihood then gains by shrinking the scale, which
        makes the error bars too narrow away from the data, and the solves slow.
        """
        problem, level = self.problem, _DITHER[self.problem.count > DENSE_LIMIT]
        wanted = level**2 * problem.observations.square().nanmean(0).nan_to_num(0.0) / found.scale
        nuggets = torch.cat([found.nugget[None], found.gradient_nugget])
        learned = wanted.new_tensor(
            [name in self.free for name in ["nugget"] + ["gradient_nugget"] * problem.dim]
        )
        added = torch.where(nuggets[: problem.width] < 10 * wanted, wanted * learned[: problem.width], 0.0)
        generator = torch.Generator().manual_seed(self.seed)
        noise = torch.randn(problem.observations.shape, generator=generator, dtype=added.dtype).to(added)
        self.problem = replace(
            problem, observations=problem.observations + noise * (added * found.scale).sqrt()
        )
        nuggets[: problem.width] += added
        return replace(found, nugget=nuggets[0], gradient_nugget=nuggets[1:])

    def starts(self) -> list[Hyperparameters]:
        points, count = self.problem.points, len(self.problem.points)
        order = torch.randperm(count, generator=torch.Generator().manual_seed(self.seed)).to(points.device)
        size = max(40, _PILOT_OBSERVATIONS * count // self.problem.count)
        size = count if count < 1.5 * size else size
        found = self.tie_if_better(order[:size], self.pilot(order[:size], 1.0))
        starts = [self.dither(found)]
        if size < count and self.is_noisy(found):
            # Scattered points miss fine structure that a cluster of as many shows.
            cluster = (points - points[order[0]]).norm(dim=1).topk(size, largest=False).indices
            local = self.pilot(cluster, (size / count) ** (1 / self.problem.dim))
            if found.nugget > 1 > local.nugget or (
                local.lengthscale / found.lengthscale
            ).log().mean() < -math.log(2):
                return [*starts, local]
        while (size := size * _GROWTH) * 3 < count:
            subset = self.problem.subset(order[:size], self.problem.settings.method)
            starts = [self.search(subset, starts, _PILOT_STEPS)[0].details[0]]
        return starts


def _stretched(given: Hyperparameters, factor: Tensor | float) -> Hyperparameters:
    return replace(
        given, lengthscale=given.lengthscale * factor, gradient_nugget=given.gradient_nugget / factor**2
    )
