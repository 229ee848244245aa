"""The families: how an observation ``y`` of some ``size`` depends on the field ``f``.

The size is the exposure or the number of trials. Every likelihood here is log-concave in ``f``.
"""

import math
from abc import abstractmethod
from typing import Any, ClassVar

import numpy as np
import torch
from scipy import special, stats
from torch import Tensor
from torch.special import log_ndtr, ndtri

from torch_muygps.core.families.quadrature import (
    REACH,
    around_the_peak,
    normal_log_density,
    tilted_by_a_bound,
)
from torch_muygps.core.terms.base import Learned, SearchRange


class Family(Learned):
    """A likelihood, by default for counts with a log link. Arguments are float64, ``q x 1`` or ``q x k``.

    Attributes:
        is_bounded: Whether an observation is at most its size.
        is_discrete: Whether the observations are whole numbers.
    """

    is_bounded = False
    is_discrete = True

    @abstractmethod
    def log_prob(self, y: Tensor, f: Tensor, size: Tensor) -> Tensor:
        """The logarithm of ``p(y | f)``."""

    @abstractmethod
    def law(self, f: np.ndarray, size: np.ndarray) -> Any:
        """The same distribution, with SciPy's ``cdf`` and ``ppf``."""

    def guess(self, y: Tensor, size: Tensor) -> tuple[Tensor, Tensor]:
        """Roughly where the likelihood has its peak or its edge, and its squared width there."""
        return ((y + 0.5) / size).log(), 1 / (y + 0.5)

    def start(self, y: Tensor, size: Tensor) -> Tensor:
        """Prepare for these data, and return a constant field that suits them."""
        return self.guess(y.sum(), size.sum())[0]

    def log_rate(self, mean: Tensor, variance: Tensor) -> Tensor:
        """The logarithm of the mean of ``y / size``, over a normal ``f``. It rises with ``mean``."""
        return mean + variance / 2

    @abstractmethod
    def mean_square(self, mean: Tensor, variance: Tensor, size: Tensor) -> Tensor:
        """The mean of ``y**2``, over a normal ``f``."""

    def tilted(
        self, y: Tensor, size: Tensor, mean: Tensor, variance: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Over a normal ``f``: the differentiable log probability of ``y``, and ``f``'s moments given it."""

        def joint(f: Tensor, rows: Tensor | slice) -> Tensor:
            return self.log_prob(y[rows], f, size[rows]) + normal_log_density(f, mean[rows], variance[rows])

        (centre, width), reach = self.guess(y, size), REACH * variance.sqrt()
        ends = mean.minimum(centre) - reach, mean.maximum(centre) + reach
        nodes, weights, values = around_the_peak(joint, *ends, centre, width.sqrt())
        terms = weights + (joint(nodes, slice(None)) if torch.is_grad_enabled() else values)
        shares = terms.detach().softmax(1)
        first = (shares * nodes).sum(1, keepdim=True)
        return terms.logsumexp(1, True), first, (shares * (nodes - first).square()).sum(1, keepdim=True)


class Poisson(Family):
    """``y ~ Poisson(size * exp(f))``."""

    def log_prob(self, y: Tensor, f: Tensor, size: Tensor) -> Tensor:
        return y * f - size * f.clamp_max(300).exp() + (y * size.log() - (y + 1).lgamma())

    def law(self, f: np.ndarray, size: np.ndarray) -> Any:
        return stats.poisson(size * np.exp(f))

    def mean_square(self, mean: Tensor, variance: Tensor, size: Tensor) -> Tensor:
        expected = size * self.log_rate(mean, variance).exp()
        return expected + expected.square() * variance.exp()


class NegativeBinomial(Poisson):
    """Counts of mean ``m = size * exp(f)`` and variance ``m + dispersion * m**2``."""

    RANGES: ClassVar = {"dispersion": SearchRange(0.3, 1e-5, 1e3, 2.0)}

    def log_prob(self, y: Tensor, f: Tensor, size: Tensor) -> Tensor:
        shape = 1 / self.value("dispersion")
        odds, ways = f + (size / shape).log(), (y + shape).lgamma() - shape.lgamma() - (y + 1).lgamma()
        return ways + y * odds - (y + shape) * torch.nn.functional.softplus(odds, threshold=40)

    def law(self, f: np.ndarray, size: np.ndarray) -> Any:
        dispersion = self.value("dispersion").item()
        return stats.nbinom(1 / dispersion, 1 / (1 + dispersion * size * np.exp(f)))

    def guess(self, y: Tensor, size: Tensor) -> tuple[Tensor, Tensor]:
        centre, width = super().guess(y, size)
        return centre, width + self.value("dispersion").detach()

    def mean_square(self, mean: Tensor, variance: Tensor, size: Tensor) -> Tensor:
        extra = self.value("dispersion") * size.square() * (2 * mean + 2 * variance).exp()
        return super().mean_square(mean, variance, size) + extra


class Binomial(Family):
    """``y`` successes in ``size`` trials, each with the chance ``Phi(f)``: the probit link."""

    is_bounded = True

    def log_prob(self, y: Tensor, f: Tensor, size: Tensor) -> Tensor:
        ways = (size + 1).lgamma() - (y + 1).lgamma() - (size - y + 1).lgamma()
        return ways + y * log_ndtr(f) + (size - y) * log_ndtr(-f)

    def law(self, f: np.ndarray, size: np.ndarray) -> Any:
        return stats.binom(size, special.ndtr(f))

    def guess(self, y: Tensor, size: Tensor) -> tuple[Tensor, Tensor]:
        centre = ndtri(share := (y + 0.5) / (size + 1))
        return centre, share * (1 - share) / size * 2 * math.pi * centre.square().exp()

    def log_rate(self, mean: Tensor, variance: Tensor) -> Tensor:
        return log_ndtr(mean / (1 + variance).sqrt())

    def mean_square(self, mean: Tensor, variance: Tensor, size: Tensor) -> Tensor:
        parts = mean / (1 + variance).sqrt(), (1 + 2 * variance).rsqrt()
        unlike = 2 * mean.new_tensor(special.owens_t(*(part.cpu().numpy() for part in parts)))
        return size.square() * self.log_rate(mean, variance).exp() - size * (size - 1) * unlike

    def tilted(
        self, y: Tensor, size: Tensor, mean: Tensor, variance: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        if (size == 1).all():
            return tilted_by_a_bound(torch.zeros_like(y), 1 - 2 * y, mean, variance, blur=1.0)
        return super().tilted(y, size, mean, variance)


class Hurdle(Family):
    """Zero, or a gamma amount of mean ``m = size * exp(f)`` and variance ``dispersion * m**2``.

    The chance of an amount is ``Phi(a + steepness * (f - centre))``. ``centre`` is the logarithm of the
    data's mean amount per unit of size, and ``a`` gives the ``odds`` of an amount there.
    """

    RANGES: ClassVar = {
        "dispersion": SearchRange(0.5, 1e-4, 1e2, 2.0),
        "odds": SearchRange(100.0, 1e-8, 1e8, 4.0),
        "steepness": SearchRange(1.0, 1e-3, 1e2, 1.5),
    }
    is_discrete = False
    centre: Tensor

    def __init__(self) -> None:
        super().__init__()
        self.register_buffer("centre", torch.zeros((), dtype=torch.float64))

    def _probit(self, f: Tensor) -> Tensor:
        return self.value("steepness") * (f - self.centre) - ndtri(1 / (1 + self.value("odds")))

    def log_prob(self, y: Tensor, f: Tensor, size: Tensor) -> Tensor:
        shape, amount = 1 / self.value("dispersion"), y.where(y > 0, 1)
        ratio = ((amount * shape / size).log() - f).clamp_max(300)
        density = shape * ratio - ratio.exp() - (shape.lgamma() + amount.log())
        return log_ndtr(self._probit(f) * (2 * (y > 0) - 1)) + density * (y > 0)

    def law(self, f: np.ndarray, size: np.ndarray) -> Any:
        none = special.ndtr(-self._probit(self.centre.new_tensor(f).double()).detach().cpu().numpy())
        dispersion = self.value("dispersion").item()
        return _WithZeros(stats.gamma(1 / dispersion, scale=dispersion * size * np.exp(f)), none)

    def guess(self, y: Tensor, size: Tensor) -> tuple[Tensor, Tensor]:
        steepness, dispersion = self.value("steepness").detach(), self.value("dispersion").detach()
        edge = -self._probit(y.new_zeros(())).detach() / steepness
        return (y / size).log().where(y > 0, edge), torch.where(y > 0, dispersion, steepness**-2)

    def start(self, y: Tensor, size: Tensor) -> Tensor:
        self.centre.copy_((y / size)[y > 0].mean().log().nan_to_num(0))
        share = (y.count_nonzero() + 0.5) / (len(y) + 1)
        return (ndtri(share.double()) - self._probit(y.new_zeros(()))).detach()

    def log_rate(self, mean: Tensor, variance: Tensor, power: int = 1) -> Tensor:
        blur = (1 + self.value("steepness").square() * variance).sqrt()
        return power * mean + power**2 * variance / 2 + log_ndtr(self._probit(mean + power * variance) / blur)

    def mean_square(self, mean: Tensor, variance: Tensor, size: Tensor) -> Tensor:
        return size.square() * (1 + self.value("dispersion")) * self.log_rate(mean, variance, 2).exp()


class _WithZeros:
    """SciPy's distribution of positive ``amounts``, with the chance ``none`` of a zero."""

    def __init__(self, amounts: Any, none: np.ndarray) -> None:
        self.amounts, self.none = amounts, none.clip(max=1 - 1e-16)

    def cdf(self, y: np.ndarray) -> np.ndarray:
        return self.none * (y >= 0) + (1 - self.none) * self.amounts.cdf(y)

    def ppf(self, probability: np.ndarray) -> np.ndarray:
        return self.amounts.ppf(((probability - self.none) / (1 - self.none)).clip(0))


FAMILIES: dict[str, type[Family]] = {
    "poisson": Poisson,
    "negative_binomial": NegativeBinomial,
    "binomial": Binomial,
    "hurdle": Hurdle,
}
