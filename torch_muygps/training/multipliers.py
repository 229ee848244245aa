"""Bayesian optimisation of the loss, and the method of multipliers around it.

Algorithm 1 of Wood et al., "Scalable Gaussian process hyperparameter optimization via coverage
regularization", minimises ``loss + multipliers . violation + weight / 2 * |violation|^2``, where a violation
is the coverage at one level less that level. The multipliers then move by ``weight * violation``, and the
weight grows. Every trial keeps its loss and coverage, so a new Lagrangian is known at all of them for free.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from scipy.interpolate import CubicSpline

from torch_muygps.errors import NumericalError
from torch_muygps.prediction import z_score
from torch_muygps.training.acquisition import propose, space_filling
from torch_muygps.training.losses import coverage
from torch_muygps.training.objective import Objective, Trace

# Logarithms of the factors on the variance for which a trial is scored when the scale is free.
_STRETCHES = np.linspace(-8, 4, 2401)
_STRETCH_KNOTS = np.linspace(-8, 4, 37)
_BEYOND_BUDGET = 1e6


@dataclass(frozen=True)
class Schedule:
    """The budget of a search.

    Attributes:
        rounds: Updates of the multipliers. Zero minimises the loss alone.
        initial: Space-filling trials at the start.
        steps: qEI steps for each inner problem.
        proposals: Trials per step, the ``q`` of qEI.
        weight: The first weight of the quadratic penalty.
        growth: The factor on the weight after each round.
        loss_budget: How much worse than the best trial another may fit, each at its own best scale, in
            loss summed over the batch. Where the levels cannot all be met the multipliers grow without
            end, and without a budget they would trade real accuracy for chance gains in coverage.
        tolerance: The standard errors of sampling by which a coverage may miss without a violation.
    """

    rounds: int
    initial: int
    steps: int
    proposals: int
    weight: float = 0.0
    growth: float = 1.0
    loss_budget: float = np.inf
    tolerance: float = 0.0


class Box(NamedTuple):
    """Maps the unit box to search vectors, as ``origin + u @ edges``. ``seeds`` are points to try first."""

    origin: np.ndarray
    edges: np.ndarray
    seeds: np.ndarray


class Trial(NamedTuple):
    """A point of the unit box, with its ``loss`` (``s``) and ``coverage`` (``s x levels``) for each of ``s``
    ``stretches`` of the variance. The kriging weights do not depend on a free scale, so one pass over the
    batch scores them all."""

    point: np.ndarray
    x: np.ndarray
    stretches: np.ndarray
    loss: np.ndarray
    coverage: np.ndarray


class Search:
    """All trials of one fit, and the current Lagrangian."""

    def __init__(
        self, objective: Objective, box: Box, schedule: Schedule, levels: Sequence[float], trace: Trace
    ) -> None:
        self.objective, self.box, self.schedule, self.trace = objective, box, schedule, trace
        self.levels = np.array(levels)
        self.multipliers = np.zeros(len(levels))
        self.weight = schedule.weight
        self.trials: list[Trial] = []

    def violation(self, covered: np.ndarray) -> np.ndarray:
        """Misses in binomial standard deviations, so that the high levels count as much as the rest."""
        miss = (covered - self.levels) / np.sqrt(self.levels * (1 - self.levels))
        allowed = self.schedule.tolerance / np.sqrt(len(self.objective.batch.rows))
        return miss - np.clip(miss, -allowed, allowed)

    def lagrangian(self, trial: Trial) -> np.ndarray:
        """Its value at each stretch."""
        violation = self.violation(trial.coverage)
        penalty = violation @ self.multipliers + self.weight / 2 * np.square(violation).sum(1)
        if len(trial.stretches) > 1:
            excess = trial.loss.min() - min(other.loss.min() for other in self.trials)
            budget = self.schedule.loss_budget / len(self.objective.batch.rows)
            penalty += _BEYOND_BUDGET * max(excess - budget, 0)
        # Under a loss that ignores the variance stretches tie, and the least should win.
        return trial.loss + penalty + 1e-9 * np.abs(trial.stretches)

    def best(self) -> tuple[Trial, int]:
        """The trial and the stretch with the lowest Lagrangian."""
        trial = min(self.trials, key=lambda trial: self.lagrangian(trial).min())
        if not np.isfinite(trial.loss).all():
            raise NumericalError("The loss is not finite at any of the points that were tried.")
        return trial, int(self.lagrangian(trial).argmin())

    @torch.no_grad()
    def _score(self, x: np.ndarray, stretches: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        self.objective.space.write(x)
        error, variance, *_ = self.objective.held_out()
        knots = _STRETCH_KNOTS if len(stretches) > 1 else stretches
        loss = np.array(
            [self.objective.problem.loss.value(error, variance * np.exp(t)).item() for t in knots]
        )
        if not np.isfinite(loss).all():
            raise NumericalError("The loss is not finite.")
        if len(stretches) > 1:
            loss = CubicSpline(knots, loss)(stretches)
        z_scores = np.outer(np.exp(stretches / 2), [z_score(level) for level in self.levels])
        covered = coverage(error, variance, torch.from_numpy(z_scores)).cpu().numpy()
        return loss + self.objective.penalty(x)[0].item(), covered

    def evaluate(self, point: np.ndarray) -> None:
        """Add a trial."""
        x = self.objective.space.clip(self.box.origin + point @ self.box.edges)
        stretches = (
            _STRETCHES if self.objective.problem.scale_is_free and self.schedule.rounds else np.zeros(1)
        )
        try:
            trial = Trial(point, x, stretches, *self._score(x, stretches))
        except NumericalError:
            trial = Trial(point, x, np.zeros(1), np.full(1, np.inf), np.zeros((1, len(self.levels))))
        self.trials.append(trial)
        self._record("trial", trial, int(self.lagrangian(trial).argmin()))

    def _record(self, stage: str, trial: Trial, stretch: int, **details: object) -> None:
        covered = dict(zip(self.levels.tolist(), trial.coverage[stretch].tolist(), strict=True))
        self.trace.add(stage, float(trial.loss[stretch]), coverage=covered, **details)

    def run(self, acquisition: str, rng: np.random.Generator) -> tuple[np.ndarray, float]:
        """Return the best search vector, and the factor on the variance that goes with it."""
        schedule, dim = self.schedule, len(self.box.edges)
        for point in [*self.box.seeds, *(space_filling(schedule.initial, dim, rng) if dim else [])]:
            self.evaluate(point)
        for _ in range(max(schedule.rounds, 1)):
            trial, stretch = self.best()
            for _ in range(schedule.steps if dim else 0):
                points = np.array([trial.point for trial in self.trials])
                values = np.array([self.lagrangian(trial).min() for trial in self.trials])
                for point in propose(points, values, schedule.proposals, acquisition, rng):
                    self.evaluate(point)
            trial, stretch = self.best()
            if schedule.rounds:
                self.multipliers = self.multipliers + self.weight * self.violation(trial.coverage[stretch])
                self._record(
                    "multipliers", trial, stretch, multipliers=self.multipliers.tolist(), weight=self.weight
                )
                self.weight *= schedule.growth
        return trial.x, float(np.exp(trial.stretches[stretch]))
