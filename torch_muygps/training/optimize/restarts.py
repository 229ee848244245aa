"""Starts and restarts for L-BFGS-B, on plain vectors, for any model's loss.

The strategy is that of Basak et al., "Numerical issues in maximum likelihood parameter estimation for
Gaussian process interpolation": take the best of a few starts, descend, and descend again with a cleared
memory for as long as that helps.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.optimize import Bounds, minimize

from torch_muygps.errors import NumericalError

ValueAndGradient = Callable[[np.ndarray], tuple[float, np.ndarray]]
Limits = Sequence[tuple[float | None, float | None]] | np.ndarray | None

SOFT_FTOL = 1e7 * float(np.finfo(float).eps)  # SciPy's default.

_MESSAGES = {
    "gradient": "The gradient is within tolerance.",
    "loss": "The loss stopped falling.",
    "line search": "The line search found no lower point.",
    "iterations": "The limit on iterations was reached.",
}


@dataclass(frozen=True)
class Minimum:
    """The best point that a search saw.

    Attributes:
        x: The point.
        loss: The loss there.
        gradient: The gradient there, with zeros where a bound blocks the descent.
        stop: What ended the search: ``"gradient"``, ``"loss"``, ``"line search"`` or ``"iterations"``.
        evaluations: Calls of the loss, over all runs.
        failures: Those of the calls that gave no finite answer.
        runs: Runs of L-BFGS-B, the first included.
    """

    x: np.ndarray
    loss: float
    gradient: np.ndarray
    stop: str
    evaluations: int
    failures: int
    runs: int

    @property
    def converged(self) -> bool:
        """Whether a stopping rule was met."""
        return self.stop in ("gradient", "loss")

    @property
    def message(self) -> str:
        """Why the search ended, in plain words."""
        return _MESSAGES[self.stop]


def best_start(objective: Callable[[np.ndarray], float], candidates: Iterable[np.ndarray]) -> np.ndarray:
    """Return the candidate with the lowest finite ``objective``; the first of them in a tie.

    Raises:
        NumericalError: If the objective is finite at none of them.
    """
    best, lowest = None, math.inf
    for candidate in candidates:
        point = np.array(candidate, dtype=float)
        try:
            value = float(objective(point))
        except NumericalError:
            continue
        if math.isfinite(value) and value < lowest:
            best, lowest = point, value
    if best is None:
        raise NumericalError("The loss is not finite at any of the starting points.")
    return best


class _Descent:
    """Runs of L-BFGS-B that share a record of the best point."""

    def __init__(self, function: ValueAndGradient, start: np.ndarray, bounds: Limits) -> None:
        self.function = function
        pairs = [(None, None)] * len(start) if bounds is None else bounds
        self.lower = np.array([-np.inf if low is None else low for low, _ in pairs], dtype=float)
        self.upper = np.array([np.inf if high is None else high for _, high in pairs], dtype=float)
        self.evaluations = self.failures = 0
        self.x, self.loss, self.gradient = np.clip(start, self.lower, self.upper), math.inf, 0 * start
        if self._try(self.x) is None:
            raise NumericalError("The loss or its gradient is not finite at the starting point.")

    def _try(self, x: np.ndarray) -> tuple[float, np.ndarray] | None:
        self.evaluations += 1
        try:
            value, slope = self.function(x.copy())
        except NumericalError:
            value, slope = math.nan, x
        loss, gradient = float(value), np.array(slope, dtype=float)
        if not (math.isfinite(loss) and np.isfinite(gradient).all()):
            self.failures += 1
            return None
        if loss < self.loss:
            self.x, self.loss, self.gradient = x, loss, gradient
        return loss, gradient

    def _evaluate(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        if np.array_equal(x, self.x):
            return self.loss, self.gradient
        # Where the loss fails, infinity would end the run. Report the value and slope of a parabola that
        # rises from the best point instead, so that the line search steps back.
        return self._try(x) or (self.loss + abs(self.gradient @ (x - self.x)), -3 * self.gradient)

    def free_gradient(self) -> np.ndarray:
        """Return the gradient, with zeros where a bound blocks the descent."""
        blocked = np.where(self.gradient > 0, self.x <= self.lower, self.x >= self.upper)
        return np.where(blocked, 0.0, self.gradient)

    def run(self, max_iterations: int, ftol: float, gtol: float, on_step: Callable[[], None]) -> str:
        slope_norm = float(np.linalg.norm(self.free_gradient()))
        if slope_norm <= gtol:
            return "gradient"
        # With bounds, L-BFGS-B's first step is the whole gradient, which can leap to a flat corner. This
        # change of units keeps the step below 1. The unit is a power of two, so it loses no digits.
        unit = 2.0 ** -math.ceil(math.log2(max(slope_norm, 1.0)) / 2)

        def scaled(u: np.ndarray) -> tuple[float, np.ndarray]:
            loss, gradient = self._evaluate(u * unit)
            return loss, gradient * unit

        result = minimize(
            scaled,
            self.x / unit,
            jac=True,
            method="L-BFGS-B",
            bounds=Bounds(self.lower / unit, self.upper / unit),
            callback=lambda _: on_step(),
            options={"maxiter": max_iterations, "ftol": ftol, "gtol": gtol * unit},
        )
        if result.status == 0:
            return "gradient" if np.abs(self.free_gradient()).max() <= gtol else "loss"
        return "iterations" if result.status == 1 else "line search"


def minimize_with_restarts(
    value_and_gradient: ValueAndGradient,
    start: np.ndarray,
    bounds: Limits = None,
    *,
    restarts: int = 5,
    max_iterations: int = 1000,
    ftol: float = SOFT_FTOL,
    gtol: float = 1e-5,
    on_step: Callable[[np.ndarray, float], None] | None = None,
) -> Minimum:
    """Minimise with L-BFGS-B, restarting from the best point until that gains nothing.

    Args:
        value_and_gradient: Maps a vector to its loss and gradient. Where it has no answer it may return
            NaN or infinity, or raise ``NumericalError``: the search steps back.
        start: The first point, ``p``. It is moved inside the bounds.
        bounds: One ``(lower, upper)`` pair per entry, with ``None`` or infinity for no bound.
        restarts: The most runs after the first.
        max_iterations: The most iterations in each run.
        ftol: Stop when a step lowers the loss by less than ``ftol * max(|loss|, 1)``.
        gtol: Stop when no entry of the projected gradient exceeds this.
        on_step: Called after each iteration with the best point so far and its loss.

    Returns:
        The best point seen, which need not be the last one evaluated.

    Raises:
        NumericalError: If the loss or its gradient is not finite at ``start``.
    """
    descent = _Descent(value_and_gradient, np.array(start, dtype=float), bounds)

    def step() -> None:
        if on_step is not None:
            on_step(descent.x.copy(), descent.loss)

    stop, runs = descent.run(max_iterations, ftol, gtol, step), 1
    while runs <= restarts and stop != "gradient":
        before = descent.loss
        latest, runs = descent.run(max_iterations, ftol, gtol, step), runs + 1
        stalled = before - descent.loss <= ftol * max(abs(before), 1.0)
        # A restart that cannot move confirms a stopping rule that was already met.
        if not (stalled and stop == "loss"):
            stop = latest
        if stalled:
            break
    return Minimum(
        descent.x, descent.loss, descent.free_gradient(), stop, descent.evaluations, descent.failures, runs
    )
