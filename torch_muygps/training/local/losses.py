"""Losses on held-out errors and their predicted variances, each ``b x m``.

All are averages over points and outputs, on a logarithmic scale, so the data's units only shift them.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from torch import Tensor

_TINY = 1e-300
_HUBER_BOUNDARY = 1.5  # In robust standard deviations of the errors.
_LOOPH_BOUNDARY = 3.0  # In predicted standard deviations.
_MEAN_ABSOLUTE_NORMAL = float(np.sqrt(2 / np.pi))
_SCALE_ITERATIONS = 30


def _pseudo_huber(squares: Tensor, boundary: Tensor | float) -> Tensor:
    """``2 b^2 (sqrt(1 + e^2 / b^2) - 1)``: the square near zero, and linear beyond the boundary ``b``."""
    return 2 * squares / (1 + (1 + squares / boundary**2).sqrt())


def _looph_normal_slope() -> float:
    z, weights = np.polynomial.hermite_e.hermegauss(60)
    return float(np.average(z**2 / np.sqrt(1 + (z / _LOOPH_BOUNDARY) ** 2), weights=weights))


# Weighting the log-variance by this makes the robust likelihood find the true variance of normal errors.
_LOOPH_CONSISTENCY = _looph_normal_slope()


def mse(error: Tensor, variance: Tensor) -> Tensor:
    """``log mean(e^2)``."""
    return error.square().mean(0).clamp_min(_TINY).log().mean()


def pseudo_huber(error: Tensor, variance: Tensor) -> Tensor:
    """As ``mse``, but errors far above the mean absolute error count linearly."""
    typical = (error.square() + _TINY).sqrt().mean(0) / _MEAN_ABSOLUTE_NORMAL
    relative = _pseudo_huber((error / typical).square(), _HUBER_BOUNDARY).mean(0)
    return (relative.clamp_min(_TINY).log() + 2 * typical.log()).mean()


def lool(error: Tensor, variance: Tensor) -> Tensor:
    """The leave-one-out likelihood, ``mean(log v + e^2 / v)``."""
    return (variance.log() + error.square() / variance).mean()


def looph(error: Tensor, variance: Tensor) -> Tensor:
    """As ``lool``, but errors beyond three standard deviations count linearly."""
    robust = _pseudo_huber(error.square() / variance, _LOOPH_BOUNDARY)
    return (variance.log() + robust / _LOOPH_CONSISTENCY).mean()


def likelihood_factor(squares: Tensor) -> Tensor:
    """The factor on each column's variance that minimises ``lool``, from ``e^2 / v``."""
    return squares.mean(0)


def robust_factor(squares: Tensor) -> Tensor:
    """The same for ``looph``. The iteration at least halves its error in each step."""
    factor = squares.mean(0).clamp_min(_TINY)
    for _ in range(_SCALE_ITERATIONS):
        factor = (squares / (1 + squares / (factor * _LOOPH_BOUNDARY**2)).sqrt()).mean(0) / _LOOPH_CONSISTENCY
        factor = factor.clamp_min(_TINY)
    return factor


@dataclass(frozen=True)
class Loss:
    """A loss, and how to estimate the scale under it.

    Attributes:
        value: What is minimised.
        variance_factor: Maps ``b x m`` standardised squared errors to ``m`` factors on the variance.
        sees_variance: Whether ``value`` depends on the variance. If not it is the logarithm of a mean error.
    """

    value: Callable[[Tensor, Tensor], Tensor]
    variance_factor: Callable[[Tensor], Tensor]
    sees_variance: bool

    def reported(self, value: float) -> float:
        """``value`` as users know it: the mean squared error itself, not its logarithm."""
        return value if self.sees_variance else float(np.exp(value))


LOSSES = {
    "lool": Loss(lool, likelihood_factor, True),
    "looph": Loss(looph, robust_factor, True),
    "mse": Loss(mse, likelihood_factor, False),
    "pseudo_huber": Loss(pseudo_huber, robust_factor, False),
}
