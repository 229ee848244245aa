"""The search for the maximum: coordinates, starts, descents and the removal of jitter."""

import math
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import cycle, islice

import numpy as np

from torch_muygps.errors import NumericalError
from torch_muygps.training.exact.marginal import MarginalLikelihood, Variable
from torch_muygps.training.exact.options import TOLERANCES, Options
from torch_muygps.training.optimize.restarts import Minimum, best_start, minimize_with_restarts

_SCATTER = math.log(5) / 1.96  # 95% of a multi-start's lengthscales lie within a factor of 5 of the start.
_NO_TINY_EIGENVALUES = 1e-4  # Below this, removing the jitter does not move the optimum.
_WHITE_NOISE_LOSS = (1 + math.log(2 * math.pi)) / 2  # Per standardised observation.
_CLEAR_GAIN = 2.0  # A fit that beats white noise by less log-likelihood than this may have found no signal.
_ROUGH_DESCENTS = 5
_FEW_ROWS = 200
_LEAST_GAIN = 1e-3  # A later start must win by this much, so that rounding does not pick among equals.


class Coordinates:
    """The map between hyperparameters and the vector that L-BFGS-B moves."""

    def __init__(self, variables: list[Variable], parameterization: str) -> None:
        self.positive = np.array([variable.positive for variable in variables], dtype=bool)
        self.softplus = parameterization != "log"
        raw_lengths = parameterization == "softplus"
        self.unit = np.array([1.0 if raw_lengths and v.is_lengthscale else v.unit for v in variables])
        self.lower = np.array([variable.lower for variable in variables])
        self.upper = np.array([variable.upper for variable in variables])
        self.bounds = np.stack([self.encode(self.lower), self.encode(self.upper)], 1)

    def encode(self, values: np.ndarray) -> np.ndarray:
        """Map hyperparameters, moved inside their bounds, to the search's vector."""
        x = np.clip(values, self.lower, self.upper) / self.unit
        sizes = x[self.positive]
        x[self.positive] = sizes + np.log(-np.expm1(-sizes)) if self.softplus else np.log(sizes)
        return x

    def decode(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the hyperparameters, and the derivative of each by its coordinate."""
        values, slopes = x.copy(), np.ones_like(x)
        sizes = np.logaddexp(0, x[self.positive]) if self.softplus else np.exp(x[self.positive])
        values[self.positive], slopes[self.positive] = sizes, -np.expm1(-sizes) if self.softplus else sizes
        return values * self.unit, slopes * self.unit


@dataclass(frozen=True)
class Optimum:
    """Where a search ended.

    Attributes:
        mll: The likelihood that was searched.
        values: The hyperparameters.
        jitter: The jitter setting that belongs to them.
        minimum: The optimiser's account, with the loss less ``mll.offset``.
        max_slope: The largest change of the loss per relative change of a hyperparameter that can move.
        at_bounds: The names of the variables on a bound.
    """

    mll: MarginalLikelihood
    values: np.ndarray
    jitter: float | None
    minimum: Minimum
    max_slope: float
    at_bounds: tuple[str, ...]

    @property
    def loss(self) -> float:
        """The negative log-likelihood."""
        return self.minimum.loss + self.mll.offset


class MLLSearch:
    """Searches under one set of options. ``on_step`` gets the loss after each iteration."""

    def __init__(self, options: Options, seed: int, on_step: Callable[[float], None]) -> None:
        self.options, self.on_step = options, on_step
        self.random = np.random.default_rng(seed)
        self.evaluations = 0

    def run(self, mll: MarginalLikelihood) -> Optimum | None:
        """Descend from every start, and return the best end, or ``None`` if no start has a likelihood."""
        options, groups = self.options, mll.starts(self.options.start)
        starts: list[np.ndarray] = []
        for group in groups:
            with suppress(NumericalError):
                starts.append(self._best_start(mll, group))
        best = self._best_descent(mll, starts, None)
        if best is None:
            return None

        # Small data sets often have local optima, and very short lengthscales give a plateau on which no two
        # points are correlated. Restarts escape neither, so also try rough descents from across the grid.
        gain = mll.count * _WHITE_NOISE_LOSS - best.minimum.loss
        may_be_stuck = mll.count <= _FEW_ROWS or gain < _CLEAR_GAIN
        if options.start == "grid" and options.restarts and may_be_stuck:
            best = self._explore(mll, groups[0][:: math.ceil(len(groups[0]) / _ROUGH_DESCENTS)], best)

        lengths = np.array([variable.is_lengthscale for variable in mll.variables], dtype=bool)
        scattered = (
            start * np.exp(_SCATTER * lengths * self.random.standard_normal(len(start)))
            for start in islice(cycle(starts), options.starts - 1)
        )
        return self._best_descent(mll, scattered, best, complete=True)

    def _explore(self, mll: MarginalLikelihood, starts: list[np.ndarray], best: Optimum) -> Optimum:
        """Descend loosely from each start, and finish the best of those descents if it beats ``best``."""
        ftol, gtol = TOLERANCES["loose"]
        rough = MLLSearch(replace(self.options, ftol=ftol, gtol=gtol, restarts=0), 0, self.on_step)
        found = rough._best_descent(mll, starts, best, complete=True)
        self.evaluations += rough.evaluations
        if found is None or found is best:
            return best
        return self._best_descent(mll, [found.values], best) or best

    def _best_descent(
        self,
        mll: MarginalLikelihood,
        starts: Iterable[np.ndarray],
        best: Optimum | None,
        complete: bool = False,
    ) -> Optimum | None:
        """Descend from each start, after ``_completed`` if asked. Return the best end, ``best`` included."""
        for start in starts:
            with suppress(NumericalError):
                first = self._completed(mll, start) if complete else start
                optimum = self._descend(mll, first, self.options.jitter)
                if best is None or optimum.loss < best.loss - _LEAST_GAIN:
                    best = optimum
        return best

    def _completed(self, mll: MarginalLikelihood, values: np.ndarray) -> np.ndarray:
        """Move a start inside the bounds, and profile its mean and scale if its kind calls for that."""
        lower, upper = np.array([(v.lower, v.upper) for v in mll.variables]).reshape(-1, 2).T
        if self.options.start not in ("moment", "current"):
            values = mll.profiled(np.clip(values, lower, upper), self.options.jitter)
        return np.clip(values, lower, upper)

    def _best_start(self, mll: MarginalLikelihood, candidates: list[np.ndarray]) -> np.ndarray:
        def loss(values: np.ndarray) -> float:
            self.evaluations += 1
            return mll.evaluate(self._completed(mll, values), self.options.jitter).loss

        return self._completed(mll, best_start(loss, candidates))

    def _descend(
        self,
        mll: MarginalLikelihood,
        start: np.ndarray,
        jitter: float | None,
        max_tiny_eigenvalues: float = math.inf,
    ) -> Optimum:
        options = self.options
        coordinates = Coordinates(mll.variables, options.parameterization)

        def value_and_gradient(x: np.ndarray) -> tuple[float, np.ndarray]:
            self.evaluations += 1
            values, slopes = coordinates.decode(x)
            found = mll.evaluate(values, jitter, gradient=True)
            if found.tiny_eigenvalues > max_tiny_eigenvalues:
                raise NumericalError("Rounding errors would decide the likelihood here.")
            # The stopping rule is relative, so the units of the targets must stay out of the loss.
            return found.loss - mll.offset, slopes * found.gradient

        minimum = minimize_with_restarts(
            value_and_gradient,
            coordinates.encode(start),
            coordinates.bounds,
            restarts=options.restarts,
            max_iterations=options.max_iterations,
            ftol=options.ftol,
            gtol=options.gtol,
            on_step=lambda _, loss: self.on_step(loss + mll.offset),
        )
        values, slopes = coordinates.decode(minimum.x)
        relative = minimum.gradient * np.where(coordinates.positive, values / slopes, 1.0)
        on_bound = (minimum.x[:, None] == coordinates.bounds).any(1)
        names = tuple(variable.name for variable, hit in zip(mll.variables, on_bound, strict=True) if hit)
        return Optimum(mll, values, jitter, minimum, float(np.abs(relative).max(initial=0)), names)

    def without_jitter(self, optimum: Optimum) -> Optimum:
        """Take the automatic jitter away and finish the descent, if the likelihood is sound without it."""
        if optimum.jitter is not None or optimum.mll.needs_jitter(optimum.values):
            return optimum
        mll = optimum.mll
        try:
            bare = mll.evaluate(optimum.values, 0.0, gradient=True)
            if bare.tiny_eigenvalues < _NO_TINY_EIGENVALUES:
                minimum = replace(optimum.minimum, loss=bare.loss - mll.offset)
                return replace(optimum, jitter=0.0, minimum=minimum)
            polished = self._descend(mll, optimum.values, 0.0, mll.max_tiny_eigenvalues)
        except NumericalError:
            return optimum
        return polished if polished.loss < optimum.loss + mll.max_tiny_eigenvalues else optimum
