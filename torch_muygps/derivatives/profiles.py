"""The two kernels, as functions of the squared scaled distance ``s``, with their derivatives in ``s``."""

import math

import torch
from torch import Tensor

KERNELS = ("rbf", "spline")
SPLINE_MARGIN = 0.1  # The default domain reaches this share beyond the data on each side.
_SMALLEST = 1e-200  # Keeps the root's derivative finite at zero.
_FAINTEST = 460.0  # exp(-230) is as good as 0, and products of such numbers are not slow subnormals.


def gaussian(squared: Tensor) -> Tensor:
    """``exp(-s / 2)``."""
    return torch.exp(-0.5 * squared.clamp_max(_FAINTEST))


def _mean_cubed_cosine(dim: int) -> float:
    return math.exp(math.lgamma(dim / 2) - math.lgamma((dim + 3) / 2)) / math.sqrt(math.pi)


def spline_radius(diameter: float, dim: int) -> float:
    """Return a lengthscale at which the spline kernel is positive definite on a domain of this diameter.

    In one dimension the diameter suffices. Averaging that kernel over all directions gives this bound,
    with a little to spare for interpolation.
    """
    return 1.05 * diameter / (dim * _mean_cubed_cosine(dim))


def _spline_depth(dim: int) -> float:
    """Return the factor on the spline's varying part, which keeps it positive definite for large d."""
    return min(1.0, 2 / (dim**3 * _mean_cubed_cosine(dim) ** 2))


def correlation(kernel: str, squared: Tensor, dim: int) -> Tensor:
    """``exp(-s / 2)`` for ``"rbf"``, and ``1 - 3 s + 2 s^(3/2)`` for ``"spline"``."""
    if kernel == "rbf":
        return gaussian(squared)
    return 1 + _spline_depth(dim) * squared * (2 * squared.clamp_min(_SMALLEST).sqrt() - 3)


def with_derivatives(kernel: str, squared: Tensor, dim: int) -> tuple[Tensor, Tensor, Tensor]:
    """Return the correlation ``g``, ``2 g'`` and ``4 g''``."""
    value = correlation(kernel, squared, dim)
    if kernel == "rbf":
        return value, -value, value
    distance, depth = squared.clamp_min(_SMALLEST).sqrt(), 6 * _spline_depth(dim)
    return value, depth * (distance - 1), depth / distance
