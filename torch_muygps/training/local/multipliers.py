"""Bayesian optimisation of the loss, and the method of multipliers around it.

Algorithm 1 of Wood et al., "Scalable Gaussian process hyperparameter optimization via coverage
regularization", minimises ``loss + multipliers . violation + weight / 2 * |violation|^2``, where a violation
is the coverage at one level less that level. The multipliers then move by ``weight * violation``, and the
weight grows. Every trial keeps its loss and coverage, so a new Lagrangian is known at all of them for free.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from torch_muygps.errors import NumericalError
from torch_muygps.training.local.acquisition import Composite, propose, space_filling
from torch_muygps.training.local.boxes import Box
from torch_muygps.training.local.objective import Objective
from torch_muygps.training.local.task import Stream
from torch_muygps.training.local.trials import Scored, Trial, run_trial

_BEYOND_BUDGET = 1e6
_ERROR_BUDGET = 0.005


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


class Choice(NamedTuple):
    """A trial with its variance multiplied by ``exp(log_factor)``."""

    trial: Trial
    lagrangian: float
    loss: float
    coverage: np.ndarray
    log_factor: float


class MultiplierSearch:
    """All trials of one fit, and the current Lagrangian.

    By default the box holds the objective's hyperparameters. ``other_trial`` scores a point and its vector of
    other parameters, beside which the variance is free to take any factor.
    """

    def __init__(
        self,
        objective: Objective,
        box: Box,
        schedule: Schedule,
        levels: Sequence[float],
        other_trial: Callable[[np.ndarray, np.ndarray], Trial] | None = None,
    ) -> None:
        self.objective, self.box, self.schedule = objective, box, schedule
        self.levels = np.array(levels)
        self.multipliers, self.weight = np.zeros(len(levels)), schedule.weight
        self.may_rescale = other_trial is not None or (objective.task.scale_is_free and schedule.rounds > 0)
        self._run_trial = other_trial or partial(run_trial, objective, levels=levels)
        self.trials: list[Trial] = []

    def violation(self, covered: np.ndarray) -> np.ndarray:
        """Misses in binomial standard deviations, so that the high levels count as much as the rest."""
        miss = (covered - self.levels) / np.sqrt(self.levels * (1 - self.levels))
        allowed = self.schedule.tolerance / np.sqrt(len(self.objective.batch.rows))
        return miss - np.clip(miss, -allowed, allowed)

    def lagrangian(self, scored: Scored) -> np.ndarray:
        """Its value at each factor on the variance."""
        violation = self.violation(scored.coverage)
        return scored.loss + violation @ self.multipliers + self.weight / 2 * np.square(violation).sum(1)

    def choose(self, trial: Trial) -> Choice:
        """The trial at the best factor on its variance, if the scale is free to take one."""
        scored = trial.profile if self.may_rescale else trial.plain
        # Under a loss that ignores the variance all factors tie, and the one nearest 1 should win.
        values = self.lagrangian(scored) + 1e-9 * np.abs(scored.log_factors)
        at, log_factor = values.argmin(), 0.0
        if self.may_rescale:
            excess = trial.least_loss - min(other.least_loss for other in self.trials)
            budget = self.schedule.loss_budget / len(self.objective.batch.rows)
            values += _BEYOND_BUDGET * max(excess - budget, 0)
            log_factor = trial.misfit + scored.log_factors[at]
        elif "scale" in self.objective.space.names and np.isfinite(self.schedule.loss_budget):
            # Beside known noise, a scale that spoils the predictions would also cure wide intervals.
            fittest = min(self.trials, key=lambda other: other.plain.loss[0])
            values += _BEYOND_BUDGET * max(trial.log_error - fittest.log_error - _ERROR_BUDGET, 0)
        return Choice(trial, values[at], scored.loss[at], scored.coverage[at], log_factor)

    def best(self) -> Choice:
        """The choice with the lowest Lagrangian."""
        if not self.trials:
            raise NumericalError("The loss is not finite at any of the points that were tried.")
        return min(map(self.choose, self.trials), key=lambda choice: choice.lagrangian)

    def _composite(self, best: Trial) -> Composite:
        """The Lagrangian as a function of a trial's least loss and misfit.

        When the variance cannot be rescaled the Lagrangian is a thin valley, but those two are smooth, and
        the misfit says on which side of the valley a trial lies.
        """
        log_factors, cost = best.profile.log_factors, self.lagrangian(best.profile) - best.least_loss

        def combine(outcomes: np.ndarray) -> np.ndarray:
            return outcomes[..., 0] + np.interp(-outcomes[..., 1], log_factors, cost)

        return Composite(np.array([[trial.least_loss, trial.misfit] for trial in self.trials]), combine)

    def _evaluate(self, point: np.ndarray) -> None:
        try:
            self.trials.append(self._run_trial(point, self.box.place(point)))
        except NumericalError:
            self.objective.task.record("trial", np.inf)
        else:
            self._record("trial", self.choose(self.trials[-1]))

    def _record(self, stage: str, choice: Choice, **details: object) -> None:
        covered = dict(zip(self.levels.tolist(), choice.coverage.tolist(), strict=True))
        self.objective.task.record(stage, float(choice.loss), coverage=covered, **details)

    def _step(self, acquisition: str, rng: np.random.Generator) -> None:
        best = self.best().trial
        parts = self._composite(best) if self.schedule.rounds and not self.may_rescale else None
        points = np.array([trial.point for trial in self.trials])
        values = np.array([self.choose(trial).lagrangian for trial in self.trials])
        for point in propose(points, values, self.schedule.proposals, acquisition, rng, parts):
            self._evaluate(point)

    def run(self, acquisition: str) -> tuple[np.ndarray, float]:
        """Return the best search vector, and the factor on the variance that goes with it."""
        schedule, dim, rng = self.schedule, self.box.seeds.shape[1], self.objective.task.random(Stream.SEARCH)
        for point in [*self.box.seeds, *(space_filling(schedule.initial, dim, rng) if dim else [])]:
            self._evaluate(point)
        for _ in range(max(schedule.rounds, 1)):
            for _ in range(schedule.steps if dim else 0):
                self._step(acquisition, rng)
            best = self.best()
            if schedule.rounds:
                self.multipliers = self.multipliers + self.weight * self.violation(best.coverage)
                self._record("multipliers", best, multipliers=self.multipliers.tolist(), weight=self.weight)
                self.weight *= schedule.growth
        return best.trial.x, float(np.exp(best.log_factor))
