"""The negative log-likelihood in 60-digit arithmetic, from the textbook formula."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from torch_muygps.errors import NumericalError
from torch_muygps.kernels.series import sixty_digits

_BITS = 200


def rescore(
    points: np.ndarray,
    targets: np.ndarray,
    hyperparameters: Mapping[str, Any],
    kernel: str = "matern",
    known_noise: np.ndarray | None = None,
) -> float:
    """Return the negative log-likelihood of ``targets`` (``n``) at ``points`` (``n x d``).

    ``hyperparameters`` and ``kernel`` are those of an ``ExactMaternGP``. mpmath evaluates the kernel and
    the logarithms. The sums of products run on 200-bit integers, which is ten times faster.

    Raises:
        NumericalError: If the covariance matrix is singular even so.
    """
    mp, count = sixty_digits(), len(targets)
    scale, mean, nugget = (mp.mpf(float(hyperparameters[name])) for name in ("scale", "mean", "nugget"))
    lengthscales = np.broadcast_to(np.asarray(hyperparameters["lengthscale"], dtype=float), points.shape[1:])
    correlation = _correlation(mp, kernel, float(hyperparameters["nu"]))

    def fixed(value: Any) -> int:
        return int(mp.ldexp(value, _BITS))

    scaled = np.array(
        [
            [fixed(mp.mpf(x) / size) for x, size in zip(row, lengthscales, strict=True)]
            for row in points.tolist()
        ],
        dtype=object,
    )
    # Cholesky in fixed point. An extra row holds the residuals, so the same loop also solves for them.
    lower = np.zeros((count + 1, count), dtype=object)
    lower[count] = [fixed((target - mean) / mp.sqrt(scale)) for target in targets.tolist()]
    for j in range(count):
        lower[j, j] = fixed(1 + nugget + (0 if known_noise is None else float(known_noise[j]) / scale))
        squares = ((scaled[j + 1 :] - scaled[j]) ** 2).sum(1)
        lower[j + 1 : count, j] = [fixed(correlation(mp.ldexp(s, -2 * _BITS)) if s else 1) for s in squares]
        column = (lower[j:, j] << _BITS) - lower[j:, :j] @ lower[j, :j]
        if column[0] < 1 << (_BITS + 30):
            raise NumericalError("The covariance matrix is singular, even with 60 digits.")
        lower[j:, j] = column // math.isqrt(column[0])
    quadratic = mp.ldexp(lower[count] @ lower[count], -2 * _BITS)
    log_root = mp.fsum(mp.log(mp.ldexp(pivot, -_BITS)) for pivot in lower.diagonal())
    return float(quadratic / 2 + log_root + count * mp.log(2 * mp.pi * scale) / 2)


def _correlation(mp: Any, kernel: str, nu: float) -> Callable[[Any], Any]:
    if kernel == "rq":
        return lambda s: (1 + s) ** -nu
    if math.isinf(nu):
        return lambda s: mp.exp(-s / 2)
    order, third = mp.mpf(nu), mp.one / 3
    closed_forms = {0.5: lambda z: 1, 1.5: lambda z: 1 + z, 2.5: lambda z: 1 + z + z * z * third}
    constant, twice = 2 ** (1 - order) / mp.gamma(order), 2 * order

    def matern(s: Any) -> Any:
        z = mp.sqrt(twice * s)
        return (
            closed_forms[nu](z) * mp.exp(-z)
            if nu in closed_forms
            else constant * z**order * mp.besselk(order, z)
        )

    return matern
