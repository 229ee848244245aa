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
from scipy.special import betaln, roots_legendre, stdtr, stdtrit
from torch import Tensor

_QUADRATURE_NODES = 32
_MOMENT_NODES, _MOMENT_REACH = 128, 14.0  # The reach is in standard deviations.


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

    def atom(self, value: Tensor) -> Tensor:
        """The probability of exactly ``value``."""
        return torch.zeros_like(value)

    def share_covered(self, value: Tensor, levels: Sequence[float]) -> Tensor:
        """The chance that the randomised probability integral transform of ``value`` is in each central band.

        It is ``levels x q x m``. Unlike an interval's coverage, it averages to the level for counts too.
        """
        if not (atom := self.atom(value)).any():
            return torch.stack(
                [(low <= value) & (value <= high) for low, high in map(self.interval, levels)]
            ).double()
        top, half, atom = (
            self.cdf(value) - 0.5,
            value.new_tensor(levels)[:, None, None] / 2,
            atom.clamp_min(1e-12),
        )
        return (top.minimum(half) - (top - atom).maximum(-half)).clamp_min(0) / atom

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
    nodes, weights = roots_legendre(_QUADRATURE_NODES)
    angles = math.pi / 4 * (nodes + 1)
    return np.sin(angles) ** 2, weights * math.pi / 4 * np.sin(2 * angles)


@dataclass(frozen=True)
class StandardNormal(Distribution):
    """The distribution of an error divided by its standard deviation, if errors are normal."""

    tail: float = 0.0
    """One over the degrees of freedom."""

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

    def excess_moments(self, threshold: Tensor) -> tuple[Tensor, Tensor]:
        """The mean of ``max(error - threshold, 0)``, and of its square."""
        tail, above = self.tail, self.cdf(-threshold)
        first = self.log_prob(threshold).exp() * (1 - 2 * tail + tail * threshold.square()) / (1 - tail)
        second = above + threshold * first * (1 - tail) / (1 - 2 * tail)
        return first - threshold * above, second - 2 * threshold * first + threshold.square() * above


def student_log_density(value: Tensor, tail: Tensor) -> Tensor:
    """Of a Student-t with variance 1 and ``1 / tail`` degrees of freedom. Differentiable in both."""
    half, width = 0.5 / tail, 1 / tail - 2
    constant = torch.lgamma(half + 0.5) - torch.lgamma(half) - (math.pi * width).log() / 2
    return constant - (half + 0.5) * torch.log1p(value.square() / width)


@dataclass(frozen=True)
class StandardT(StandardNormal):
    """The same with the heavier tails of a Student-t, scaled to variance 1. ``tail`` is below 1/2."""

    @property
    def _unit(self) -> float:
        return math.sqrt(1 - 2 * self.tail)

    def half_width(self, level: float) -> float:
        return self._unit * float(stdtrit(1 / self.tail, 0.5 + level / 2))

    def quantile(self, probability: Tensor) -> Tensor:
        return self._unit * probability.new_tensor(stdtrit(1 / self.tail, probability.detach().cpu().numpy()))

    def cdf(self, value: Tensor) -> Tensor:
        below = value.new_tensor(stdtr(1 / self.tail, value.detach().cpu().numpy() / self._unit))
        if not value.requires_grad:
            return below
        # Torch has no Student-t cdf. A zero term with the density as its slope gives the gradient.
        return below + self.log_prob(value.detach()).exp() * (value - value.detach()).nan_to_num(0)

    def log_prob(self, value: Tensor) -> Tensor:
        return student_log_density(value, value.new_tensor(self.tail))

    def crps(self, value: Tensor) -> Tensor:
        freedom = 1 / self.tail
        betas = math.exp(betaln(0.5, freedom - 0.5) - 2 * betaln(0.5, freedom / 2))
        half_spread = 2 * self._unit * math.sqrt(freedom) / (freedom - 1) * betas  # Half of E|X - X'|.
        return value.abs() + 2 * self.excess_moments(value.abs())[0] - half_spread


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

    def moments(self, lower: Tensor, upper: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and the variance after clipping to these limits, which may be infinite. Differentiable."""
        deviation, centre = self.variance.clamp_min(1e-280).sqrt(), self.mean.clamp(lower, upper)
        # Measured from the clipped mean, the parts above and below it lose no digits to each other.
        parts = []
        for sign, limit in ((1, upper), (-1, lower)):
            start, end = (
                (sign * (at - self.mean) / deviation).clamp(-1e20, 1e20)
                for at in (centre, limit.where(limit.isfinite(), centre))
            )
            first, second = self.standard.excess_moments(start)
            cut, cut_square = (part * limit.isfinite() for part in self.standard.excess_moments(end))
            parts.append((sign * (first - cut), second - cut_square - 2 * (end - start) * cut))
        shift, square = (above + below for above, below in zip(*parts, strict=True))
        mean = (centre + deviation * shift).clamp(lower, upper)
        return mean, self.variance * (square - shift.square()).clamp_min(0)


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

    def moments(self, lower: Tensor, upper: Tensor) -> tuple[Tensor, Tensor]:
        """As ``LocationScale.moments``, for a normal base: quadrature between the limits, and their mass."""
        base, standard = self.base, self.base.standard
        centre, deviation = self.transform.inverse(base.mean).clamp(lower, upper), base.variance.sqrt()
        first, second, ends = torch.zeros_like(centre), torch.zeros_like(centre), []
        for limit, no_limit in ((lower, 0.0), (upper, 1.0)):
            below = self.cdf(limit.expand_as(centre)).where(limit.isfinite(), no_limit)
            offset = (limit - centre).where(limit.isfinite(), 0)
            share = offset * (below - no_limit).abs()
            first, second = first + share, second + share * offset
            ends.append(
                standard.quantile(below.where(self._rises(), 1 - below)).clamp(-_MOMENT_REACH, _MOMENT_REACH)
            )
        middle, half = (ends[0] + ends[1]) / 2, (ends[0] - ends[1]).abs() / 2
        for node, weight in np.column_stack(roots_legendre(_MOMENT_NODES)):
            error = middle + node * half
            offset = self.transform.inverse(base.mean + error * deviation).clamp(lower, upper) - centre
            share = offset * weight * half * standard.log_prob(error).exp()
            first, second = first + share, second + share * offset
        return (centre + first).clamp(lower, upper), (second - first.square()).clamp_min(0)


@dataclass(frozen=True)
class Limited(Distribution):
    """``base``, with the probability beyond a limit moved onto it, as a dry day has exactly no rain."""

    base: Distribution
    lower: Tensor
    upper: Tensor

    def quantile(self, probability: Tensor) -> Tensor:
        return self.base.quantile(probability).clamp(self.lower, self.upper)

    def interval(self, level: float) -> tuple[Tensor, Tensor]:
        lower, upper = (end.clamp(self.lower, self.upper) for end in self.base.interval(level))
        return lower, upper

    def cdf(self, value: Tensor) -> Tensor:
        return self.base.cdf(value).where(value >= self.lower, 0).where(value < self.upper, 1)

    def atom(self, value: Tensor) -> Tensor:
        return self.log_prob(value).exp().where((value == self.lower) | (value == self.upper), 0)

    def log_prob(self, value: Tensor) -> Tensor:
        """On a limit it is the logarithm of the probability there."""
        below = self.base.cdf(value)
        on_limit = below.where(value == self.lower, 1 - below).log()
        result = self.base.log_prob(value).where((value != self.lower) & (value != self.upper), on_limit)
        return result.where((value >= self.lower) & (value <= self.upper), -math.inf)

    def crps(self, value: Tensor) -> Tensor:
        """The base's score, less the quantile loss that each limit saves."""
        inside = value.clamp(self.lower, self.upper)
        total = self.base.crps(inside) + (value - inside).abs()
        for limit, end in ((self.lower, 0.0), (self.upper, 1.0)):
            if limit.isfinite().any():
                limit = limit.expand_as(value)
                beyond = (self.base.cdf(limit) - end).abs().where(limit.isfinite(), 0)
                for node, weight in zip(*_unit_quadrature(), strict=True):
                    quantile = self.base.quantile((end - beyond * node).abs().clamp(1e-16, 1 - 1e-16))
                    total -= (2 * weight * node * beyond.square() * (limit - quantile).abs()).where(
                        beyond > 0, 0
                    )
        return total.clamp_min(0)
