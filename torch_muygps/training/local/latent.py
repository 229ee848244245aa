"""Training a field that is seen only through a family, or through bounds.

Sweeps of expectation propagation alternate with least squares for the trend, and with steps of Fisher scoring
on the log probability of held-out rows. Those are scored by their true likelihood, never as pseudo-values.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torch_muygps.core.families.evidence import Evidence
from torch_muygps.core.families.predictive import Mixed
from torch_muygps.core.local.caches import Caches
from torch_muygps.core.local.module import LocalModule
from torch_muygps.core.local.simulate import Simulation
from torch_muygps.errors import ConvergenceWarning, warn
from torch_muygps.training.holdout import HoldOutDesign
from torch_muygps.training.local.outliers import screen_outliers
from torch_muygps.training.local.selection import choose_rule
from torch_muygps.training.report import FitReport
from torch_muygps.core.local.process import LocalProcess
from torch_muygps.core.local.propagation import Propagation
from torch_muygps.kriging.problem import PIVOT_FLOOR
from torch_muygps.training.holdout.batches import Batch, farthest_distance, sample_rows
from torch_muygps.training.local.curves import FEWEST_ROWS, learn_smooth_curves
from torch_muygps.training.local.descent import grid_start
from torch_muygps.training.local.objective import Objective, Solution
from torch_muygps.training.local.task import FitTask, Stream

_MOST_ROWS, _CLUSTER = 2**15, 256
_START_SIZE, _SCORED = 512, 1024
_MOST_ROUNDS, _CURVES_ROUND = 40, 2
_LEAST_GAIN = 0.5  # In the batch's log probability: what chance gains for one hyperparameter.
_SETTLED = 0.1  # The change in a sweep, below which the loss can be trusted.
_DIFFERENCE, _LONGEST_STEP, _HALVINGS = 1e-3, 1.0, 4


class LogScore(Objective):
    """Twice the negative log probability of a batch's ``evidence``, given its neighbours' pseudo-values."""

    def __init__(self, task: FitTask, batch: Batch, evidence: Evidence) -> None:
        super().__init__(task, batch)
        self.evidence = evidence.at(batch.rows)

    def cavities(self) -> tuple[Tensor, Tensor]:
        """The mean and the variance of the noisy field at the batch, each ``b x m``."""
        process, kriged, given = self.task.process, self.predict().kriged, self.task.process.data.given
        known = None if given is None or given.noise is None else given.noise[self.batch.rows]
        variance = process.hyper.predictive_variance(kriged.variance, known, PIVOT_FLOOR)
        return kriged.mean + self._seen.mean[self._held_out], variance

    def scores(self) -> Tensor:
        """Each row's log probability, ``b``."""
        return self.evidence.tilted(*self.cavities())[0].sum(1)

    def loss(self) -> Tensor:
        return -2 * self.scores().mean()


def _step(objective: LogScore, part: LogScore, x: np.ndarray) -> tuple[np.ndarray, float]:
    """A step of Fisher scoring, and its gain. The information is that of the scores of a ``part`` of the batch."""
    space, count = objective.space, len(objective.batch.rows)
    loss, gradient = objective.value_and_gradient(x)
    objective.task.record("scoring", loss, batch_size=count)
    with torch.no_grad():
        centre, rows = part.scores(), []
        for move in _DIFFERENCE * np.diag(np.where(x + _DIFFERENCE < space.upper, 1, -1)):
            space.write(x + move)
            rows.append((part.scores() - centre).cpu().numpy() / move.sum())
    slopes = np.array(rows) - np.mean(rows, 1, keepdims=True)
    prior = np.diag(space.deviation.clip(max=3) ** -2.0) / count
    is_free = ~((x <= space.lower) & (gradient > 0) | (x >= space.upper) & (gradient < 0))
    information, step = (slopes @ slopes.T / len(centre) + prior)[is_free][:, is_free], np.zeros_like(x)
    step[is_free] = -np.linalg.solve(information, gradient[is_free] / 2)
    step /= max(1, abs(step).max() / _LONGEST_STEP)
    for halving in range(_HALVINGS):
        if (found := objective.value(moved := space.clip(x + step / 2**halving))) < loss:
            return moved, (loss - found) * count / 2
    space.write(x)
    return x, 0.0


class LatentFit:
    """Trains a ``task``, whose process holds the rows as they were given, on their ``evidence``."""

    def __init__(self, task: FitTask, evidence: Evidence, may_curve: bool) -> None:
        self.whole, self.may_curve = Propagation(task.process, evidence), may_curve
        self.task = task

    @cached_property
    def _sample(self) -> Propagation:
        """Of many rows, some at random for the long distances, and as many in clusters for the short ones."""
        process, data = self.whole.process, self.whole.process.data
        if data.count <= _MOST_ROWS:
            return self.whole
        rows = sample_rows(data.count, _MOST_ROWS // 2, self.task.random(Stream.SAMPLE), data.device)
        near = process.index().query(data.sites(rows[: len(rows) // _CLUSTER]), _CLUSTER)[1]
        rows = torch.cat([rows, near.flatten()]).unique()
        part = replace(process, data=replace(data, held=data.rows(rows)), caches=Caches())
        return Propagation(part, self.whole.evidence.at(rows))

    def run(self) -> Solution:
        """Alternate until a step gains less than chance does. ``whole`` is then close to settled."""
        sample = self._sample
        task = replace(self.task, process=sample.gaussian())

        def scored(batch: Batch, most: int | None = None) -> LogScore:
            task.process = sample.gaussian()
            return LogScore(task, Batch(*(column[:most] for column in batch)), sample.evidence)

        def draw() -> Batch:
            return task.design.batch(task.process, task.batch_size, task.random(Stream.BATCH))

        batch, index = draw(), task.process.index()
        x, gain = grid_start(scored(batch, _START_SIZE)), 0.0
        task.space.write(x)
        for number in range(_MOST_ROUNDS):
            change, task.process = sample.sweep(), sample.gaussian()
            if number == _CURVES_ROUND and self.may_curve and task.evidence >= FEWEST_ROWS:
                learn_smooth_curves(task.trend_fit, task.process, task.random(Stream.TREND))
            else:
                task.update_trend()
            if task.process.index() is not index:
                batch, index = draw(), task.process.index()
            if len(x):
                x, gain = _step(scored(batch), scored(batch, _SCORED), x)
            task.steps[-1].update(gain=gain, change=change, x=x)
            if converged := number > _CURVES_ROUND and gain < _LEAST_GAIN and change < _SETTLED:
                break
        message = "A further step would gain less than chance does." if converged else "The rounds are spent."
        return Solution(scored(batch), x, converged, message)


def fit_family(
    model: LocalModule, task: FitTask, evidence: Evidence, method: str, levels: Sequence[float], seed: int
) -> FitReport:
    """All of ``fit`` for a model with a family."""
    latent = LatentFit(task, evidence, task.is_complete and task.process.may_curve and "coefficients" in task.names)
    solution = latent.run()
    score, choice = solution.objective, task.process.choice
    assert isinstance(score, LogScore) and evidence.family is not None
    with torch.no_grad():
        predicted, loss = Mixed(evidence.family, *score.cavities(), score.evidence.details), score.loss().item()
        covered = predicted.share_covered(score.evidence.values, levels).mean((1, 2)).tolist()
    task.record("final", loss)
    model.checked_distance.copy_(farthest_distance(score.task.process, score.batch))
    model.caches.warned_of_distance = False
    if task.is_complete:
        rule = choose_rule(replace(task, process=latent.whole.gaussian()))
        choice.record(rule, rule.count >= task.process.data.count)
    model.pseudo = latent.whole.settle()
    if not solution.converged:
        warn(f"The fit has not converged. {solution.message}", ConvergenceWarning, stacklevel=4)
    return FitReport(
        *(method, solution.converged, solution.message, loss, model.hyperparameters(), task.steps),
        *(dict(zip(levels, covered, strict=True)), seed),
        nn_count=choice.rule().count,
        neighborhood=choice.rule().name,
    )


def completed_targets(task: FitTask, evidence: Evidence, seed: int) -> Tensor:
    """x"""
