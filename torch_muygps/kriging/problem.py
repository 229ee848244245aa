"""What the kriging engines take and give."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

EMPTY = -1
"""Marks an unused slot in a row of neighbour indices."""

NEW_GROUP = -1
"""The code of a group that has no training row. The others count from 1."""

PIVOT_FLOOR = 1e-14
"""A Cholesky pivot whose square is below this share of the prior variance is rounding error."""

JITTERS = (1e-12, 1e-10, 1e-8, 1e-6, 1e-4)
"""Added in turn, as shares of the prior variance, to the diagonal of a block that has such a pivot."""

ROUGHNESS_WINDOW = 25
"""The roughness is measured on this many of the nearest neighbours."""

WEIGHT_FLOOR = 1e-12
"""Added to their weights, which are then equal where their correlations with the query are."""


@dataclass(frozen=True)
class MaternField:
    """Zero-mean, unit-variance observations under a Matern correlation. All tensors are float64.

    Attributes:
        sites: Locations, ``n x d``.
        values: Observations less their prior mean, ``n x m``. The columns share one factorisation.
        metric: ``d`` inverse lengthscales, or a ``d x d`` matrix. The scaled distance is the norm of
            ``(x - x') * metric`` or of ``(x - x') @ metric``.
        nu: Smoothness, a scalar.
        nugget: Noise-to-signal ratio of every observation, a scalar.
        noise: Further noise variance of each observation, ``n``, or None.
        noise_factor: The scalar that turns ``noise`` into a noise-to-signal ratio.
        shares: The share of ``nugget`` that each observation has, ``n``, if some are means of several.
    """

    sites: Tensor
    values: Tensor
    metric: Tensor
    nu: Tensor
    nugget: Tensor
    noise: Tensor | None = None
    noise_factor: Tensor | None = None
    shares: Tensor | None = None


@dataclass(frozen=True)
class KernelField:
    """As ``MaternField``, under any GPyTorch kernel.

    The fused engine takes it only if ``fused`` holds the metric, nu and the variance of a group's offset: the
    kernel is then the Matern plus those offsets, and the sites' last column has the groups' codes.
    """

    sites: Tensor
    values: Tensor
    kernel: Kernel
    nugget: Tensor
    noise: Tensor | None = None
    noise_factor: Tensor | None = None
    shares: Tensor | None = None
    fused: tuple[Tensor, Tensor, Tensor] | None = None


Field = MaternField | KernelField


def noise_ratio(field: Field, rows: Tensor) -> Tensor:
    """The noise-to-signal ratio of the field's observations in ``rows``, of any shape."""
    nugget = field.nugget.expand(rows.shape) if field.shares is None else field.nugget * field.shares[rows]
    if field.noise is None:
        return nugget
    return nugget + field.noise[rows] * (1 if field.noise_factor is None else field.noise_factor)


class Kriged(NamedTuple):
    """Local predictions.

    Attributes:
        mean: ``q x m``.
        variance: Latent variance, ``q``. Never negative.
        jitter: What was added to each block's diagonal, ``q``. Mostly zero.
        roughness: If asked for, ``q x m x 2``; the neighbours must then come nearest first. It holds two
            weighted means over the window: of the squared error in predicting each neighbour from the farther
            ones, over that error's variance; and of its squared difference from ``mean``. A weight is the
            correlation with the query less the window's lowest, so neither jumps when neighbours swap ranks.
        trend_variance: What the error of the trend's coefficients adds, ``q x m``. The engines leave it out.
    """

    mean: Tensor
    variance: Tensor
    jitter: Tensor
    roughness: Tensor | None = None
    trend_variance: Tensor | None = None


def concatenate(parts: Iterable[Kriged]) -> Kriged:
    """Join the results of consecutive runs of queries."""
    columns = [[part for part in column if part is not None] for column in zip(*parts, strict=True)]
    return Kriged(*(torch.cat(column) if column else None for column in columns))  # type: ignore[arg-type]
