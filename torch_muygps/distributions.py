"""The predictive distribution of a new observation, at many points at once.

Scores, calibration and the coverage constraint ask these classes, so none of them assumes normal errors.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from statistics import NormalDist
from typing import Protocol

import numpy as np
import torch
from scipy.special import roots_hermitenorm, roots_legendre
from torch import Tensor

_QUADRATURE_NODES = 64


class Distribution(ABC):
    """Independent distributions of one number each. Arguments and results are float64, ``q x m``."""

    @abstractmethod
    def quantile(self, probability: Tensor) -> Tensor:
        """The value that an observation stays below with the given ``probability``, which broadcasts."""

    @abstractmethod
    def cdf(self, value: Tensor) -> Tensor:
        """The probability of an observation at or below ``value``."""

    @abstractmethod
    def log_prob(self, value: Tensor) -> Tensor:
        """The logarithm of the density at ``value``."""

    def interval(self, level: float) -> tuple[Tensor, Tensor]:
        """The ends of the central interval that holds an observation with probability ``level``."""
        lower, upper = torch.tensor([0.5 - level / 2, 0.5 + level / 2], dtype=torch.float64)
        return self.quantile(lower), self.quantile(upper)

    def crps(self, value: Tensor) -> Tensor:
        """The continuous ranked probability score: twice the quantile loss, averaged over probabilities.

        The loss has a kink at the probability of ``value``, so each side gets a quadrature of its own.
        """
        below, total = self.cdf(value), torch.zeros_like(value)
        for node, weight in zip(*_unit_quadrature(), strict=True):
            for probability, side in ((below * node, below), (1 - (1 - below) * node, below - 1)):
                inside = probability.clamp(1e-16, 1 - 1e-16)
                total += weight * node * side * side.abs() * (value - self.quantile(inside))
        return 2 * total


@cache
def _unit_quadrature() -> tuple[np.ndarray, np.ndarray]:
    """Gauss-Legendre nodes and weights on (0, 1), crowded at both ends, where quantiles change fastest."""
    nodes, weights = roots_legendre(_QUADRATURE_NODES // 2)
    angles = math.pi / 4 * (nodes + 1)
    return np.sin(angles) ** 2, weights * math.pi / 4 * np.sin(2 * angles)


@dataclass(frozen=True)
class StandardNormal(Distribution):
    """The distribution of an error divided by its standard deviation, if errors are normal."""

    def half_width(self, level: float) -> float:
        """Of the central interval that covers ``level``."""
        return NormalDist().inv_cdf(0.5 + level / 2)

    def coverage(self, errors: Tensor, levels: Sequence[float], widening: Tensor | float = 1.0) -> Tensor:
        """The share of standardised ``errors`` inside each level's interval, times ``widening``."""
        half_widths = errors.new_tensor([self.half_width(level) for level in levels])
        ranked = errors.abs().flatten().sort().values
        return torch.searchsorted(ranked, widening * half_widths, right=True).double() / len(ranked)

    def quantile(self, probability: Tensor) -> Tensor:
        return torch.special.ndtri(probability)

    def cdf(self, value: Tensor) -> Tensor:
        return torch.special.erfc(-value / math.sqrt(2)) / 2

    def log_prob(self, value: Tensor) -> Tensor:
        return -(value.square() + math.log(2 * math.pi)) / 2

    def crps(self, value: Tensor) -> Tensor:
        return value * (2 * self.cdf(value) - 1) + 2 * self.log_prob(value).exp() - 1 / math.sqrt(math.pi)


@dataclass(frozen=True)
class LocationScale(Distribution):
    """``mean + sqrt(variance) * error``, for a ``standard`` error of mean 0 and variance 1."""

    mean: Tensor
    variance: Tensor
    standard: StandardNormal = StandardNormal()

    def _standardized(self, value: Tensor) -> Tensor:
        """With no variance all the probability is at the mean, and counts as at or below it."""
        return ((value - self.mean) / self.variance.sqrt()).nan_to_num(math.inf, math.inf, -math.inf)

    def quantile(self, probability: Tensor) -> Tensor:
        return self.mean + self.standard.quantile(probability) * self.variance.sqrt()

    def interval(self, level: float) -> tuple[Tensor, Tensor]:
        half_width = self.standard.half_width(level) * self.variance.sqrt()
        return self.mean - half_width, self.mean + half_width

    def cdf(self, value: Tensor) -> Tensor:
        return self.standard.cdf(self._standardized(value))

    def log_prob(self, value: Tensor) -> Tensor:
        spread_out = self.standard.log_prob(self._standardized(value)) - self.variance.log() / 2
        return spread_out.where(self.variance > 0, torch.where(value == self.mean, math.inf, -math.inf))

    def crps(self, value: Tensor) -> Tensor:
        spread_out = self.variance.sqrt() * self.standard.crps(self._standardized(value))
        return spread_out.where(self.variance > 0, (value - self.mean).abs())


class Bijection(Protocol):
    """A monotonic map of each ``q x m`` value, from the data's units to the model's."""

    def forward(self, value: Tensor) -> Tensor: ...

    def inverse(self, value: Tensor) -> Tensor: ...


@dataclass(frozen=True)
class Transformed(Distribution):
    """An observation whose ``transform`` has the distribution ``base``."""

    base: LocationScale
    transform: Bijection

    def _rises(self) -> Tensor:
        return self.transform.inverse(self.base.mean + 1) >= self.transform.inverse(self.base.mean)

    def quantile(self, probability: Tensor) -> Tensor:
        mirrored = torch.where(self._rises(), probability, 1 - probability)
        return self.transform.inverse(self.base.quantile(mirrored))

    def interval(self, level: float) -> tuple[Tensor, Tensor]:
        one, other = map(self.transform.inverse, self.base.interval(level))
        return one.minimum(other), one.maximum(other)

    def cdf(self, value: Tensor) -> Tensor:
        mapped = self.transform.forward(value)
        below = self.base.cdf(mapped)
        # A value that the transform does not take, as a negative one under a logarithm, is beyond one end.
        beyond = (value > self.transform.inverse(self.base.mean)).to(below)
        return below.where(self._rises(), 1 - below).where(~mapped.isnan(), beyond)

    def log_prob(self, value: Tensor) -> Tensor:
        mapped, pull_back, *_ = torch.func.vjp(self.transform.forward, value)
        (slope,) = pull_back(torch.ones_like(mapped))
        return (self.base.log_prob(mapped) + slope.abs().log()).where(mapped.isfinite(), -math.inf)

    def moments(self) -> tuple[Tensor, Tensor]:
        """The mean and the variance, by Gauss-Hermite quadrature."""
        centre, deviation = self.transform.inverse(self.base.mean), self.base.variance.sqrt()
        first, second = torch.zeros_like(centre), torch.zeros_like(centre)
        for node, weight in np.column_stack(roots_hermitenorm(_QUADRATURE_NODES)):
            offset = self.transform.inverse(self.base.mean + node * deviation) - centre
            share = offset * (weight / math.sqrt(2 * math.pi))
            first, second = first + share, second + share * offset
        return centre + first, (second - first.square()).clamp_min(0)
