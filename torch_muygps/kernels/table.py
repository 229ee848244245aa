"""A piecewise-quintic table of the Matern correlation over the squared distance.

A cell is found from the bits of the float64 ``s``, so a look-up needs no logarithm and no square root::

    s      = clip(s, SMALLEST, table.largest)
    cell   = (bits(s) >> CELL_SHIFT) - FIRST_CELL
    offset = s - float((bits(s) & CELL_MASK) | HALF_CELL)
    value  = sum(table.coefficients[cell, p] * offset**p for p in range(6))

The last cell is zero. Below ``SMALLEST`` the correlation is ``1 - cusp * s**nu`` for
``nu < CUSP_NU`` (see ``correlation.below_table``), and 1 otherwise.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from torch_muygps.kernels.mixture import SMALLEST_EXPONENT, gaussian_mixture

_MANTISSA_BITS = 5
CELL_SHIFT = 52 - _MANTISSA_BITS
CELL_MASK = -(1 << CELL_SHIFT)
HALF_CELL = 1 << (CELL_SHIFT - 1)
FIRST_CELL = (1023 + SMALLEST_EXPONENT) << _MANTISSA_BITS
SMALLEST = 2.0**SMALLEST_EXPONENT
CUSP_NU = 0.9

_TAYLOR_TERMS = 8
_UNDERFLOW = -150.0  # Dropping smaller terms keeps slow subnormal numbers out of the products.


class MaternTable(NamedTuple):
    """``cells x 6`` coefficients, lowest power first, and the squared distance of the last cell."""

    coefficients: np.ndarray
    largest: float


@lru_cache(maxsize=16)
def matern_table(nu: float, nu_order: int = 0) -> MaternTable:
    """Tabulate the correlation, or its ``nu_order``-th derivative in ``nu``. Do not modify the result."""
    rates, weights = gaussian_mixture(nu, nu_order)
    centres, half_widths, largest = _cells(math.ceil(math.log2(max(512, 2048 / nu))))
    powers = np.arange(_TAYLOR_TERMS)
    factorials = np.cumprod(np.maximum(powers, 1))
    moments = weights[:, None] * (-rates[:, None]) ** powers / factorials
    taylor = _gaussians(centres.tobytes(), rates.tobytes()) @ moments

    # Chebyshev economisation folds the sixth and seventh powers into the quintic.
    sixth, seventh, h2 = taylor[:, 6], taylor[:, 7], half_widths**2
    coefficients = np.zeros((len(centres) + 1, 6))
    coefficients[:-1] = taylor[:, :6] + np.stack(
        [
            sixth * h2**3 / 32,
            seventh * h2**3 * 7 / 64,
            sixth * h2**2 * -9 / 16,
            seventh * h2**2 * -7 / 8,
            sixth * h2 * 3 / 2,
            seventh * h2 * 7 / 4,
        ],
        axis=1,
    )
    return MaternTable(coefficients, largest)


@lru_cache(maxsize=4)
def _cells(largest_exponent: int) -> tuple[np.ndarray, np.ndarray, float]:
    count = (largest_exponent - SMALLEST_EXPONENT) << _MANTISSA_BITS
    edges = (np.arange(FIRST_CELL, FIRST_CELL + count + 1, dtype=np.int64) << CELL_SHIFT).view(np.float64)
    return (edges[1:] + edges[:-1]) / 2, np.diff(edges) / 2, float(edges[-1])


@lru_cache(maxsize=2)
def _gaussians(centres: bytes, rates: bytes) -> np.ndarray:
    """Nearby values of ``nu`` share their nodes, so a fit seldom recomputes these exponentials."""
    exponents = -np.outer(np.frombuffer(centres), np.frombuffer(rates))
    return np.exp(exponents, out=np.zeros_like(exponents), where=exponents > _UNDERFLOW)
