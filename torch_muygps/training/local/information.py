"""The Fisher information of a batch, for Newton steps and for the hyperparameters' uncertainty.

For independent errors ``e`` of variance ``v`` it is the sum of ``e' e' / v + v' v' / (2 v^2)``. The primes
are slopes in the search vector, and come from finite differences.
"""

import math
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from torch_muygps.training.holdout.batches import Batch
from torch_muygps.training.local.objective import Objective, Solution
from torch_muygps.training.local.task import FitTask
from torch_muygps.training.optimize.trust_region import NoisyLoss, match_secant, minimize_noisy

_STEP = 1e-3
_TERMS = 1024  # A part of the batch measures the information well enough.
_MOST_STEPS, _LEAST_GAIN = 40, 0.5  # In the log-likelihood: what chance gains for one hyperparameter.
_HALF_WIDTH = 1.96


class State(NamedTuple):
    """A search vector, its log posterior, its ``b x m`` errors and variances, and their log factor."""

    x: np.ndarray
    density: float
    error: Tensor
    variance: Tensor
    log_factor: float


@torch.no_grad()
def state_at(objective: Objective, x: np.ndarray) -> State:
    """Move the model to ``x``, and score it."""
    task = objective.task
    objective.space.write(x)
    error, variance, factor, _ = objective.held_out()
    deviance = error.numel() * task.loss.value(error, variance) + task.evidence * objective.penalty(x)[0]
    return State(x, -deviance.item() / 2, error, variance, factor[task.varying].log().mean().item())


class Information(NamedTuple):
    """What a batch says of the ``p`` searched values. Any free scale is profiled out.

    Attributes:
        expected: The Fisher information, with the prior's: ``p x p``.
        observed: The same from the variance of the errors' own scores, which allows for heavy tails.
        scale_slopes: The change of the free scale's logarithm with each value, ``p``.
        scale_variance: The variance of that logarithm, given the values.
    """

    expected: np.ndarray
    observed: np.ndarray
    scale_slopes: np.ndarray
    scale_variance: float

    @classmethod
    def at(cls, objective: Objective, centre: State, share: float = 1.0) -> Self:
        """That of a batch of which the ``objective`` holds this ``share``."""
        space, slopes, scale_slopes = objective.space, [], []
        for step in _STEP * np.diag(np.where(centre.x + _STEP < space.upper, 1, -1)):
            moved = state_at(objective, centre.x + step)
            changes = (
                (moved.error - centre.error) / centre.variance.sqrt(),
                (moved.variance / centre.variance).log() / 2**0.5,
            )
            slopes.append(torch.stack(changes).flatten(1).cpu().numpy() / step.sum())
            scale_slopes.append((moved.log_factor - centre.log_factor) / step.sum())
        sizes = (centre.error / centre.variance.sqrt()).flatten().cpu().numpy()
        scores = (np.array(slopes) * [sizes, (1 - sizes**2) / 2**0.5]).sum(1)
        prior = np.diag(np.minimum(space.deviation, space.upper - space.lower).clip(_STEP, 10) ** -2.0)
        expected, observed = (
            part @ part.T / share + prior for part in (np.reshape(slopes, (len(scores), -1)), scores)
        )
        return cls(expected, observed, np.array(scale_slopes), share * np.var(sizes**2) / len(sizes))

    def laplace(self) -> np.ndarray:
        """The covariance of Laplace's approximation to the posterior."""
        sizes, directions = np.linalg.eigh(self.expected)
        return directions / sizes.clip(1e-12 * sizes[-1]) @ directions.T

    def spread(self) -> np.ndarray:
        """The sandwich covariance of the values, followed by the free scale's logarithm."""
        carried = np.vstack([np.eye(len(self.expected)), self.scale_slopes]) @ self.laplace()
        total = carried @ self.observed @ carried.T
        total[-1, -1] += self.scale_variance
        return total


def by_scoring(objective: Objective, start: np.ndarray) -> Solution:
    """Fisher scoring from a ``start`` near the optimum, until a step would gain less than chance does."""
    task, space, count = objective.task, objective.space, len(objective.batch.rows)
    part = Objective(task, Batch(*(column[:: -(-count // _TERMS)] for column in objective.batch)))
    information = Information.at(part, state_at(part, start), len(part.batch.rows) / count)
    terms = count * int(task.varying.sum())

    seen: list[NoisyLoss] = []

    def evaluate(x: np.ndarray) -> NoisyLoss:
        loss, gradient = objective.value_and_gradient(x)
        task.record("scoring", loss, batch_size=count)
        gradient, curvature = gradient * terms / 2, information.expected
        if seen:  # The information is the curvature only as far as the model is right.
            curvature = match_secant(seen[-1].curvature, x - seen[-1].point, gradient - seen[-1].gradient)
        seen.append(NoisyLoss(x, np.full(2, loss * terms / 2), gradient, curvature, _LEAST_GAIN, None))
        return seen[-1]

    bounds = np.stack([space.lower, space.upper])
    best, converged, message = minimize_noisy(
        evaluate, evaluate(start), bounds, np.ones(len(start)), _MOST_STEPS
    )
    space.write(best.point)
    return Solution(objective, best.point, converged, message, spread=information.spread())


@torch.no_grad()
def ranges_of(task: FitTask, spread: np.ndarray) -> dict[str, tuple[Any, Any]]:
    """The ends of each estimate's 95% range, in the form of ``hyperparameters()``."""
    process, space, (*reach, of_scale) = task.process, task.space, _HALF_WIDTH * np.sqrt(spread.diagonal())
    kept, x = [(each, each.detach().clone()) for each in process.hyper.owner.parameters()], space.read()
    fitted, ranges = process.hyperparameters(), {}
    for name in dict.fromkeys(space.names):
        ends = []
        for sign in (-1, 1):
            space.write(space.clip(x + sign * np.array(reach) * space.named(name)))
            ends.append(process.hyperparameters()[name])
        ranges[name] = ends[0], ends[1]
    for parameter, value in kept:
        parameter.copy_(value)
    if task.scale_is_free:
        ranges["scale"] = fitted["scale"] / math.exp(of_scale), fitted["scale"] * math.exp(of_scale)
    if "mean" in fitted and "mean_uncertainty" in fitted:
        error = _HALF_WIDTH * (fitted["mean_uncertainty"] * fitted["scale"]) ** 0.5
        ranges["mean"] = fitted["mean"] - error, fitted["mean"] + error
    return ranges
