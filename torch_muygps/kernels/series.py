"""Correlations near zero distance, free of cancellation.

Near zero a correlation of the squared distance ``s`` is ``1 - curvature * s + remainder(s)``. With long
lengthscales all that tells the points apart is in the remainder, far below the rounding error of the sum.
A power series gives the remainder to full relative precision.
"""

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import mpmath
import numpy as np
import torch
from torch import Tensor

from torch_muygps.kernels.correlation import CLOSED_FORMS, matern

_TERMS = 32
_POWERS = np.arange(_TERMS)
_EPSILON = float(np.finfo(float).eps)
_SMOOTH_NU = 1.25  # Towards nu = 1 the curvature grows without bound, so splitting it off gains nothing.
_TABLE_PENALTY = 100.0  # The tabulated Matern's error, in units of float64's.
_NEAR_ZERO = 1e-200


@lru_cache(maxsize=1)
def sixty_digits() -> Any:
    """Return an mpmath context of our own, so that the caller's precision stays as it was."""
    context = mpmath.mp.clone()
    context.dps = 60
    return context


@dataclass(frozen=True)
class Correlation:
    """One correlation function of the squared scaled distance ``s``.

    Attributes:
        family: ``"matern"``, or ``"rq"`` for the rational quadratic ``(1 + s) ** -nu``.
        nu: The smoothness or the exponent. An infinite smoothness gives ``exp(-s / 2)``.
    """

    family: str
    nu: float

    def __call__(self, s: Tensor) -> Tensor:
        """Evaluate the whole correlation, at any distance."""
        return torch.exp(-self.nu * s.log1p()) if self.family == "rq" else matern(s, self.nu)

    def with_slope(self, s: Tensor) -> Tensor:
        """Return the whole correlation and its derivative, ``2 x ...``."""
        with torch.inference_mode(False), torch.enable_grad():
            s = s.clone().requires_grad_()
            values = self(s)
            return torch.stack([values.detach(), *torch.autograd.grad(values.sum(), s)])

    @property
    def needs_bessel(self) -> bool:
        """Whether the correlation has no short closed form."""
        return self.family == "matern" and self.nu not in CLOSED_FORMS

    @property
    def reach(self) -> float:
        """The squared diameter of data up to which the series is used. It holds out to twice this."""
        return 0.125 / max(self.nu, 1) if self.family == "rq" else 1.0

    @property
    def curvature(self) -> float:
        """The coefficient of ``-s`` in the series. It is zero for rough kernels, whose remainder keeps it."""
        if self.family == "rq":
            return self.nu
        return 0.5 / (1 - 1 / self.nu) if self.nu >= _SMOOTH_NU else 0.0

    def resolution(self, squared_diameter: float) -> float:
        """Return a smooth bound on the rounding error of one entry, for data of this extent."""
        order = 2 if self.family == "rq" else min(self.nu, 1) + min(max(self.nu - _SMOOTH_NU, 0), 1)
        size = (squared_diameter / (squared_diameter + self.reach)) ** order
        return _EPSILON * size * (1 + _TABLE_PENALTY * size if self.needs_bessel else 1)

    def remainder(self, s: Tensor, largest: float, slope: bool = False) -> Tensor:
        """Return ``correlation - 1 + curvature * s`` for ``s <= largest <= 2 * reach``.

        With ``slope`` the result is ``2 x ...`` and holds the derivative too.
        """
        table, delta = _coefficients(self)
        sizes = np.abs(table[:, :2]).sum(1) * max(largest, 1e-8) ** _POWERS
        terms = np.flatnonzero(sizes > sizes.max() * _EPSILON / 64)[-1] + 1
        columns = torch.as_tensor(table[:terms, : 4 if slope else 2], device=s.device)
        *lower, sums = columns.reshape(terms, -1, *[1] * s.ndim).unbind()
        for coefficient in reversed(lower):
            sums = torch.addcmul(coefficient, sums, s)
        if delta is None:
            return sums[::2] if slope else sums[0]
        apart = s > _NEAR_ZERO
        s = s.clamp_min(_NEAR_ZERO)
        cusp = torch.expm1(delta * s.log()) / delta
        value = (sums[0] + cusp * sums[1]) * apart
        if not slope:
            return value
        return torch.stack([value, (sums[2] + cusp * sums[3] + (1 + delta * cusp) * sums[1] / s) * apart])


@lru_cache(maxsize=64)
def _coefficients(correlation: Correlation) -> tuple[np.ndarray, float | None]:
    """Write the remainder as ``P(s) + Q(s) * (s ** delta - 1) / delta``.

    Returns the coefficients of ``P``, ``Q`` and their derivatives in four columns, and ``delta``, which is
    ``None`` if ``Q`` is zero.
    """
    nu, delta = correlation.nu, None
    table = np.zeros((_TERMS, 4))
    if correlation.family == "rq":
        table[1:, 0] = np.cumprod(-(nu + _POWERS[:-1]) / _POWERS[1:])
    elif nu > _TERMS:  # The fractional powers begin beyond the last term.
        table[1:, 0] = np.cumprod(-0.5 / (_POWERS[1:] * (1 - _POWERS[1:] / nu)))
    else:
        table[:, :2], delta = _matern_coefficients(nu)
    table[: 2 if correlation.curvature else 1, 0] = 0
    table[:-1, 2:] = table[1:, :2] * _POWERS[1:, None]
    return table, delta


def _matern_coefficients(smoothness: float) -> tuple[np.ndarray, float]:
    """Pair the whole and the fractional powers of the Bessel series, whose poles at whole ``nu`` cancel."""
    mp = sixty_digits()
    nu = mp.mpf(smoothness) + mp.mpf(10) ** -25
    first = max(math.floor(smoothness + 0.5), 2 if smoothness >= _SMOOTH_NU else 1)
    whole, fractional = mp.one, -mp.gamma(1 - nu) / mp.gamma(1 + nu) * (nu / 2) ** nu
    table = np.zeros((_TERMS, 2))
    for power in range(1, _TERMS):
        whole *= nu / (2 * power * (power - nu))
        if power < first:
            table[power, 0] = whole
        else:
            table[power] = whole + fractional, fractional * (nu - first)
            step = power - first + 1
            fractional *= nu / (2 * step * (step + nu))
    return table, float(nu - first)
