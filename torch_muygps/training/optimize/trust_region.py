"""Newton steps in a trust region, for a loss that is known only up to sampling error.

A line search, as in L-BFGS, fails on such a loss, and would need several times as many evaluations.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import lsq_linear

from torch_muygps.errors import MemoryLimitError, NumericalError

_MOST_FAILURES = 3


@dataclass(frozen=True)
class NoisyLoss:
    """The loss at a point.

    Attributes:
        samples: Independent estimates of the loss.
        gradient: Its gradient.
        curvature: A positive semidefinite stand-in for its Hessian.
        tolerance: The smallest gain worth another step.
        details: Whatever the caller wants back.
    """

    point: np.ndarray
    samples: np.ndarray
    gradient: np.ndarray
    curvature: np.ndarray
    tolerance: float
    details: Any

    @property
    def loss(self) -> float:
        return float(self.samples.mean())


class NoisyMinimum(NamedTuple):
    """The best evaluation, whether the search converged, and why it stopped."""

    best: NoisyLoss
    converged: bool
    message: str


def _best_step(
    gradient: np.ndarray, curvature: np.ndarray, lower: np.ndarray, upper: np.ndarray
) -> np.ndarray:
    """Minimise the damped quadratic model within a box, by writing it as bounded least squares."""
    values, vectors = np.linalg.eigh(curvature)
    roots = np.sqrt(np.maximum(values, 0) + 1e-2)
    return lsq_linear(
        roots[:, None] * vectors.T, -(vectors.T @ gradient) / roots, (lower, upper), method="bvls"
    ).x


def match_secant(curvature: np.ndarray, step: np.ndarray, change: np.ndarray) -> np.ndarray:
    """Apply a damped BFGS update, so that the curvature agrees with the gradients along the last step."""
    image = curvature @ step
    expected, seen = step @ image, step @ change
    if expected <= 0:
        return curvature
    if seen < 0.2 * expected:
        share = 0.8 * expected / (expected - seen)
        change = share * change + (1 - share) * image
    return curvature - np.outer(image, image) / expected + np.outer(change, change) / (step @ change)


def minimize_noisy(
    evaluate: Callable[[np.ndarray], NoisyLoss],
    start: NoisyLoss,
    bounds: np.ndarray,
    longest_step: np.ndarray,
    max_steps: int,
) -> NoisyMinimum:
    """Minimise within ``2 x p`` bounds, by steps no longer than ``longest_step`` in each coordinate.

    ``evaluate`` may raise ``NumericalError`` or ``MemoryLimitError``, and the step is then shortened.
    """
    best, curvature, radius = start, start.curvature, 1.0
    failures, obstacle = 0, None
    for taken in range(max_steps + 1):
        lower, upper = np.clip(bounds - best.point, -radius * longest_step, radius * longest_step)
        step = _best_step(best.gradient, curvature, np.minimum(lower, -1e-12), np.maximum(upper, 1e-12))
        predicted_gain = -(best.gradient @ step + step @ curvature @ step / 2)
        if obstacle and (failures >= _MOST_FAILURES or predicted_gain < best.tolerance):
            message = f"The likelihood improves towards settings that cannot be computed. {obstacle}"
            return NoisyMinimum(best, False, message)
        if predicted_gain < best.tolerance:
            message = f"No step would improve the log-likelihood by {best.tolerance:.2g}."
            return NoisyMinimum(best, True, message)
        if taken == max_steps:
            break
        length = float(np.abs(step / longest_step).max())
        try:
            trial = evaluate(best.point + step)
        except (NumericalError, MemoryLimitError) as error:
            radius, failures, obstacle = length / 3, failures + 1, str(error)
            continue
        gains = best.samples - trial.samples
        gain, obstacle = gains.mean(), None
        if abs(gain) < 3 * gains.std(ddof=1) / np.sqrt(len(gains)):
            # The change is lost in sampling error, so integrate the gradients, which are less noisy.
            gain = -(best.gradient + trial.gradient) @ step / 2
        change = trial.gradient - best.gradient
        if gain > 0:
            best = trial
        curvature = match_secant(best.curvature, step, change)
        if gain < 0.25 * predicted_gain:
            radius = length / (2 if gain > 0 else 3)
        elif gain > 0.6 * predicted_gain:
            radius = min(1.0, max(radius, 2 * length))
    return NoisyMinimum(best, False, f"The limit of {max_steps} steps was reached. Raise max_steps.")
