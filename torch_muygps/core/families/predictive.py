"""The distributions of a new observation and of its rate, where the field is normal."""

import copy
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from torch_muygps._support.checks import describe_rows
from torch_muygps.core.families.kinds import Family
from torch_muygps.core.families.quadrature import REACH, around_the_peak, normal_log_density, spaced
from torch_muygps.distributions import Distribution, LocationScale, Transformed
from torch_muygps.errors import NumericalError
from torch_muygps.prediction import FamilyPrediction, NonGaussianPrediction

_ROWS_PER_CHUNK = 2**13
_FARTHEST, _HALVINGS = 300.0, 56  # The field's range in a search, and the steps that reach its last digits.
_TOLERANCE, _LEAST_AMOUNT = 1e-6, 1e-30  # Of a continuous quantile: relative, and as a share of its bound.
_CRPS_TAIL, _CRPS_CELLS = 1e-4, 32


def _in_chunks(function: Callable[..., Tensor], *columns: Tensor) -> Tensor:
    """Apply a function of ``q x 1`` columns, which may widen each row to its nodes."""
    parts = (column.split(_ROWS_PER_CHUNK) for column in torch.broadcast_tensors(*columns))
    return torch.cat([function(*chunk) for chunk in zip(*parts, strict=True)])


@dataclass(frozen=True)
class Mixed(Distribution):
    """Observations of a ``family`` and ``size``, over a normal field. The tensors are ``q x 1``."""

    family: Family
    mean: Tensor
    variance: Tensor
    size: Tensor

    def moments(self) -> tuple[Tensor, Tensor]:
        """The mean and the variance."""
        mean = self.size * self.family.log_rate(self.mean, self.variance).exp()
        return mean, (self.family.mean_square(self.mean, self.variance, self.size) - mean.square()).clamp_min(
            0
        )

    def _most(self, size: Tensor) -> Tensor:
        return size if self.family.is_bounded else torch.full_like(size, math.inf)

    def _cdf(self, value: Tensor, size: Tensor, mean: Tensor, variance: Tensor) -> Tensor:
        is_inside, reach = (value >= 0) & (value < self._most(size)), REACH * variance.sqrt()
        y = (value.floor() if self.family.is_discrete else value).where(is_inside, 0)
        if (self._most(size) == 1).all():
            return self.family.tilted(y, size, mean, variance)[0].exp().where(is_inside, value >= 0)
        centre, width = self.family.guess(y, size)
        nodes, weights = spaced(mean - reach, mean + reach, centre, width.sqrt())
        given = self.family.law(nodes.cpu().numpy(), size.cpu().numpy()).cdf(y.cpu().numpy())
        shares = (weights + normal_log_density(nodes, mean, variance)).softmax(1)
        return (shares * y.new_tensor(given)).sum(1, keepdim=True).clamp_max(1).where(is_inside, value >= 0)

    def cdf(self, value: Tensor) -> Tensor:
        return _in_chunks(self._cdf, value, self.size, self.mean, self.variance)

    def atom(self, value: Tensor) -> Tensor:
        return self.log_prob(value).exp().where((value == 0) | self.family.is_discrete, 0)

    def log_prob(self, value: Tensor) -> Tensor:
        is_possible = (value >= 0) & (value <= self._most(self.size)) & value.isfinite()
        is_possible &= (value == value.floor()) | (not self.family.is_discrete)
        columns = value.where(is_possible, 0), self.size, self.mean, self.variance
        return _in_chunks(lambda *part: self.family.tilted(*part)[0], *columns).where(is_possible, -math.inf)

    def quantile(self, probability: Tensor) -> Tensor:
        """By geometric bisection, between Cantelli's bounds."""
        (mean, variance), is_discrete = self.moments(), self.family.is_discrete
        share = probability.to(mean).expand_as(mean)
        high = (mean + (variance * share / (1 - share)).sqrt()).minimum(self._most(self.size))
        low = (mean - (variance * (1 - share) / share).sqrt()).maximum(_LEAST_AMOUNT * high)
        low, high = (low.floor(), high.ceil()) if is_discrete else (low, high)
        high = low.where(self.cdf(low) >= share, high).where(self.cdf(0 * low) < share, 0)
        while len(rows := (high - low > _TOLERANCE * low * (not is_discrete) + is_discrete).nonzero()[:, 0]):
            middle = (low[rows] + is_discrete).sqrt() * high[rows].sqrt()
            middle = middle.floor().clamp(low[rows] + 1, high[rows] - 1) if is_discrete else middle
            below = _in_chunks(self._cdf, middle, self.size[rows], self.mean[rows], self.variance[rows])
            is_enough, is_last = below >= share[rows], (middle <= low[rows]) | (middle >= high[rows])
            low[rows], high[rows] = (
                middle.where(~is_enough | is_last, low[rows]),
                middle.where(is_enough | is_last, high[rows]),
            )
        return high

    def crps(self, value: Tensor) -> Tensor:
        """The integral of the squared error of the cdf, on cells that widen geometrically."""
        low, high = self.interval(1 - 2 * _CRPS_TAIL)
        inside = value.clamp(low, high)
        unit = 1.0 if self.family.is_discrete else self.moments()[0].clamp_min(1e-300) / 10
        total = (value - inside).abs()
        for start, stop, truth in ((low, inside, 0), (inside, high, 1)):
            shares = torch.linspace(0, 1, _CRPS_CELLS + 1).to(value)
            edges = unit * torch.lerp((start / unit).log1p(), (stop / unit).log1p(), shares).expm1()
            edges = edges.round() if self.family.is_discrete else edges
            for left, right in zip(edges.T[:-1, :, None], edges.T[1:, :, None], strict=True):
                rows = (right > left).nonzero()[:, 0]
                own = (part[rows] for part in ((left + right) / 2, self.size, self.mean, self.variance))
                total[rows] += (right - left)[rows] * (_in_chunks(self._cdf, *own) - truth).square()
        return total


@dataclass(frozen=True)
class RateLink:
    """Between the rate and the noise-free field. The rate averages over ``noise`` of this variance."""

    family: Family
    noise: Tensor

    def inverse(self, value: Tensor) -> Tensor:
        return self.family.log_rate(value, self.noise).exp()

    def forward(self, value: Tensor) -> Tensor:
        wanted, field = value.log(), torch.zeros_like(value)
        for step in range(1, _HALVINGS):
            is_low = self.family.log_rate(field, self.noise) <= wanted.detach()
            field = field + (2 * is_low.double() - 1) * _FARTHEST / 2**step
        slope = (
            self.family.log_rate(field + 1e-5, self.noise) - self.family.log_rate(field - 1e-5, self.noise)
        ) / 2e-5
        # The second term is zero, and carries the gradient.
        return (field + (wanted - wanted.detach()) / slope).where(slope > 0, math.nan)


def _rate_variance(family: Family, mean: Tensor, latent: Tensor, noise: Tensor) -> Tensor:
    def joint(f: Tensor, rows: Tensor | slice) -> Tensor:
        return 2 * family.log_rate(f, noise[rows]) + normal_log_density(f, mean[rows], latent[rows])

    reach, ones = REACH * latent.sqrt(), torch.ones_like(mean)
    knee, width = family.guess(0 * ones, ones)
    high = mean.maximum(knee) + 2 * latent + reach
    _, weights, values = around_the_peak(joint, mean - reach, high, knee, width.sqrt())
    square = (weights + values).logsumexp(1, True)
    return (-square.exp() * (2 * family.log_rate(mean, latent + noise) - square).expm1()).clamp_min(0)


def family_prediction(
    family: Family,
    mean: Tensor,
    latent: Tensor,
    variance: Tensor,
    size: Tensor,
    shaped: Callable[[Tensor], Tensor],
) -> FamilyPrediction:
    """From the field's ``q x 1`` moments, without its nugget and with it. The results are ``shaped``."""
    family, noise = copy.deepcopy(family).requires_grad_(False), (variance - latent).clamp_min(0)
    observed = Mixed(family, mean, variance, size)
    (expected, spread), unsure = (
        observed.moments(),
        _in_chunks(partial(_rate_variance, family), mean, latent, noise),
    )
    if (broken := ~(shaped(expected).isfinite() & shaped(spread).isfinite())).any():
        raise NumericalError(
            f"The prediction is too large to hold in {describe_rows(broken)}. Check the covariates there."
        )
    of_rate = Transformed(LocationScale(mean, latent), RateLink(family, noise))
    rate = NonGaussianPrediction(shaped(expected / size), shaped(unsure), shaped(unsure), of_rate)
    return FamilyPrediction(shaped(expected), shaped(spread), shaped(size.square() * unsure), observed, rate)
