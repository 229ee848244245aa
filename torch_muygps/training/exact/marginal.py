"""The marginal likelihood of an exact GP, as the search sees it."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.spatial import KDTree
from torch import Tensor

LONGEST = 1e6
"""The upper bound of a lengthscale, in units of the data's extent along its axis."""

NU_BOUNDS = (0.05, 30.0)
START_NUGGETS = (1e-6, 1e-3, 0.03, 1.0)

# Starting lengthscales, as multiples of the data's diameter.
_GRID = np.geomspace(1 / 50, 2, 5)
_FINER_GRID = _GRID[0] * np.logspace(-6, -0.5, 12)
_SPACINGS_RESOLVED = 2.0  # The finer grid goes down to this many distances between nearest neighbours.


@dataclass(frozen=True)
class Variable:
    """One number that the search moves.

    Attributes:
        name: Its name in reports.
        lower: Its lower bound.
        upper: Its upper bound.
        positive: Whether it acts by multiplication, and so is searched on a transformed scale.
        unit: Its natural size.
        is_lengthscale: Whether it is a length along an input axis.
    """

    name: str
    lower: float
    upper: float
    positive: bool = True
    unit: float = 1.0
    is_lengthscale: bool = False


@dataclass(frozen=True)
class MLLValue:
    """The likelihood at one point.

    Attributes:
        loss: The negative log-likelihood, with any priors.
        quadratic: ``r' K^-1 r``.
        log_determinant: ``log det K``.
        jitter: The jitter in ``K``, as a share of the signal variance.
        gradient: The gradient of the loss, if asked for.
        tiny_eigenvalues: Roughly how many eigenvalues of ``K`` are small enough for rounding to disturb:
            the automatic jitter times the trace of ``K^-1``. It is computed only with the gradient.
    """

    loss: float
    quadratic: float
    log_determinant: float
    jitter: float
    gradient: np.ndarray | None = None
    tiny_eigenvalues: float = math.nan


class MarginalLikelihood(ABC):
    """A marginal log-likelihood (MLL) as a function of a vector of ``variables``, in the data's units.

    ``jitter`` is a share of the signal variance, or ``None`` for the automatic amount.

    Attributes:
        variables: What the vector holds.
        count: The number of observations.
        offset: The part of the loss that comes from the units of the targets.
        max_tiny_eigenvalues: The most tiny eigenvalues at which the loss is trusted without jitter.
        jitter_boost: A factor on the automatic jitter.
    """

    variables: list[Variable]
    count: int
    offset: float
    max_tiny_eigenvalues: float
    jitter_boost = 1.0

    def needs_jitter(self, values: np.ndarray) -> bool:
        """Whether the model needs the automatic jitter even if this likelihood is sound without it."""
        return self.jitter_boost > 1

    def along_a_line(self, values: np.ndarray, jitter: float | None, steps: np.ndarray) -> list[MLLValue]:
        """Evaluate at relative ``steps`` along a fixed line through ``values``, to measure the noise."""
        return [self.evaluate(perturbed(values, step), jitter) for step in steps]

    @abstractmethod
    def evaluate(self, values: np.ndarray, jitter: float | None, gradient: bool = False) -> MLLValue:
        """Return the likelihood, or raise ``NumericalError``."""

    @abstractmethod
    def starts(self, kind: str) -> list[list[np.ndarray]]:
        """Return groups of candidates. A search begins at the best of each group."""

    @abstractmethod
    def profiled(self, values: np.ndarray, jitter: float | None) -> np.ndarray:
        """Return ``values`` with the mean and the scale set by generalised least squares."""

    @abstractmethod
    def matrices(self, values: np.ndarray, jitter: float | None) -> tuple[Tensor, Tensor]:
        """Return a multiple of ``K`` and the inverse of that, in any orthonormal basis."""

    @abstractmethod
    def adopt(self, values: np.ndarray, jitter: float | None) -> dict[str, Any]:
        """Write the result into the model, and return its hyperparameters."""


def perturbed(values: np.ndarray, step: float) -> np.ndarray:
    """Grow ``values`` by up to the share ``step``, at unequal rates so that their ratios change too."""
    return values * (1 + step * np.linspace(1, 0.5, len(values)))


def start_lengthscales(kind: str, points: np.ndarray) -> list[np.ndarray]:
    """Return the lengthscales that a start of this ``kind`` tries, shortest first."""
    varies = np.ptp(points, axis=0) > 0
    if kind != "grid":
        return [np.where(varies, points.std(axis=0), 1.0)]
    nominal = np.where(varies, math.sqrt(points.shape[1]) * np.ptp(points, axis=0), 1.0)
    distinct = np.unique(points / nominal, axis=0)
    spacing = np.median(KDTree(distinct).query(distinct, 2)[0][:, 1])
    # Dense or clustered points can resolve lengthscales far below the usual grid.
    factors = [*_FINER_GRID[_SPACINGS_RESOLVED * spacing < _FINER_GRID], *_GRID]
    return [np.where(varies, factor * nominal, 1.0) for factor in factors]


def lengthscale_variable(name: str, columns: np.ndarray) -> Variable:
    """Describe the lengthscale that serves the ``n x k`` input ``columns``."""
    gaps = np.diff(np.sort(columns, axis=0), axis=0)
    if not gaps.any():
        return Variable(name, 1 / LONGEST, LONGEST, is_lengthscale=True)
    extent = float(np.ptp(columns, axis=0).max())
    shortest = min(extent / 1000, float(np.median(gaps[gaps > 0])) / 10)
    return Variable(name, shortest, LONGEST * extent, True, float(columns.std(axis=0).max()), True)
