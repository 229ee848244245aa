"""The Matern correlation as a sum of Gaussians, which needs no Bessel function.

With ``g ~ Gamma(nu, 1)``, ``matern(s) = E[exp(-nu s / (2 g))]`` at squared distance ``s``. The trapezoid
rule in ``t = log(g / nu)`` converges geometrically, and only its weights depend on ``nu``.
"""

import math

import numpy as np
from scipy.special import digamma, polygamma

SMALLEST_EXPONENT = -64
"""The sum holds for squared distances from ``2 ** SMALLEST_EXPONENT`` up."""

_NEGLIGIBLE = 40.0  # exp(-40) is below float64's resolution.
_GAUSSIAN_NU = 1e15  # Beyond this the Matern is the squared exponential, to rounding.


def gaussian_mixture(nu: float, nu_order: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """Return ``rates`` and ``weights`` such that ``matern(s) = sum(weights * exp(-rates * s))``.

    With ``nu_order`` 1 or 2 the sum is that derivative in ``nu``. For ``nu < 1`` the weights fall short of
    one: the rest belongs to rates so high that they matter only below the smallest squared distance.
    """
    if nu_order > 2:
        raise NotImplementedError("The Matern correlation has two derivatives in nu here, and no more.")
    if nu > _GAUSSIAN_NU:
        return np.array([0.5]), np.array([float(nu_order == 0)])
    step = min(0.2, 0.4 / math.sqrt(nu))
    tail = _NEGLIGIBLE / nu
    highest = min(math.sqrt(2 * tail), math.log(2 * tail + 4))
    lowest = max(-tail - math.sqrt(2 * tail), SMALLEST_EXPONENT * math.log(2) - math.log(2 * _NEGLIGIBLE))
    t = step * np.arange(math.floor(lowest / step), math.ceil(highest / step) + 1)
    exponent = t - np.expm1(t)
    weights = np.exp(nu * exponent)
    if nu < 1:
        weights *= step * math.exp(nu * math.log(nu) - nu - math.lgamma(nu))
        # The score is the derivative of a log-weight in nu, and score_slope is its second derivative.
        score, score_slope = exponent + math.log(nu) - digamma(nu), 1 / nu - polygamma(1, nu)
    else:  # The nodes span the whole density, and normalising by their sum avoids cancellation.
        weights /= weights.sum()
        score = exponent - weights @ exponent
        score_slope = -weights @ score**2
    return np.exp(-t) / 2, weights * (1.0, score, score**2 + score_slope)[nu_order]
