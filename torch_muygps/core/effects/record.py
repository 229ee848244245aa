"""The trend as a Bayesian linear model: its basis functions, their weights, and the error of those.

With the design ``h`` and the kriging weights ``w`` on the neighbours ``N``, a prediction's error gains
``(h(x) - w' h(N)) . e``, where ``e`` is the error of the weights. This is universal kriging.
"""

from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from torch_muygps._support.packing import pack, unpack
from torch_muygps.core.effects.forest import Forest, row_keys
from torch_muygps.errors import InputError
from torch_muygps.kernels import matern

ROWS_ALL_FITTED = 4096
"""A trend is fitted on all of so many rows, and on a sample of more."""

_SMOOTHNESS = 1.5
_WAVES = 16


class Scales(NamedTuple):
    """For each of ``c`` columns of covariates: what stands in for a missing value, the ``origin`` and the
    ``spread`` that standardise it, its range in training, and whether it had gaps there."""

    fill: Tensor
    origin: Tensor
    spread: Tensor
    lowest: Tensor
    highest: Tensor
    has_gaps: Tensor

    @classmethod
    def of_none(cls, like: Tensor) -> Self:
        return cls(*like.new_zeros(len(cls._fields), 0))

    def standardized(self, covariates: Tensor) -> Tensor:
        """The standardised ``q x c`` covariates, followed by a mark for each column that had gaps."""
        is_missing = covariates.isnan()
        values = (covariates.double().where(~is_missing, self.fill) - self.origin) / self.spread
        return torch.cat([values, is_missing[:, self.has_gaps > 0]], 1)

    def excess(self, covariates: Tensor) -> Tensor:
        """How far each lies beyond its range, in its own units. It is zero where one is missing."""
        return (covariates - covariates.clamp(self.lowest, self.highest)).abs().nan_to_num(0)


class Curves(NamedTuple):
    """A Matern process over the standardised covariates, by its values at ``M`` of their rows (Nystrom).

    Attributes:
        metric: An inverse lengthscale for each column.
        anchors: Those rows, times the metric.
        whitening: ``M x r``. It turns correlations with them into features of unit prior variance.
        usual_rest: The share of the process's variance that the features miss at a typical training row.
    """

    metric: Tensor
    anchors: Tensor
    whitening: Tensor
    usual_rest: Tensor

    def correlations(self, columns: Tensor) -> Tensor:
        """Those of ``q`` standardised rows with the anchors, ``q x M``."""
        points = columns * self.metric
        squared = points.square().sum(1, keepdim=True) + self.anchors.square().sum(1)
        return matern(torch.addmm(squared, points, self.anchors.T, alpha=-2).clamp_min(0), _SMOOTHNESS)

    def at(self, columns: Tensor) -> Tensor:
        """Their features, ``q x r``."""
        return self.correlations(columns) @ self.whitening


class Basis(NamedTuple):
    """The ``p`` basis functions: a constant, the standardised covariates, any curves and any forest."""

    scales: Scales
    curves: Curves
    forest: Forest

    @classmethod
    def linear(cls, scales: Scales) -> Self:
        """One without curves or a forest."""
        none = scales.fill.new_zeros(0, 0)
        return cls(scales, Curves(*[none] * len(Curves._fields)), Forest(*[none] * len(Forest._fields)))

    @property
    def widths(self) -> list[int]:
        """The number of functions of each of the four kinds."""
        linear = len(self.scales.fill) + int(self.scales.has_gaps.sum())
        return [1, linear, self.curves.whitening.shape[1], self.forest.leaves.shape[1]]

    def design(self, features: Tensor, covariates: Tensor | None) -> Tensor:
        """Their ``q x p`` values at ``q x d`` transformed inputs with these covariates."""
        ones = self.scales.fill.new_ones(1, 1).expand(len(features), 1)
        if covariates is None or not len(self.scales.fill):
            return ones
        parts = [ones, columns := self.scales.standardized(covariates)]
        if len(self.curves.anchors):
            parts.append(self.curves.at(columns))
        if len(self.forest.roots):
            parts.append(self.forest.at(columns, row_keys(features, covariates)))
        return torch.cat(parts, 1)


class Effects(NamedTuple):
    """What a fit has learned of the trend of ``m`` outputs, in the units of ``train_targets``.

    Attributes:
        weights: Of the basis, ``p x m``. They give what the trend adds to the mean and the plain slopes.
        root: ``m x p x p``. Times its transpose and the scale, it is the covariance of the weights' error.
        doubts: Variances, ``(2 c + 1) x m``: per squared spread beyond each column's range, of its effect if
            it is missing, and of the curves.
        optimism: The share by which the trend's fit shrinks the variance of the training residuals, ``m``.
    """

    basis: Basis
    weights: Tensor
    root: Tensor
    doubts: Tensor
    optimism: Tensor

    @classmethod
    def of_mean(cls, uncertainty: Tensor) -> Self:
        """No more than the variance of each of ``m`` constant means, as a share of the scale."""
        none, basis = torch.zeros_like(uncertainty), Basis.linear(Scales.of_none(uncertainty))
        return cls(basis, none[None], uncertainty.sqrt()[:, None, None], none[None], none)

    def packed(self) -> Tensor:
        """The one vector in which a model keeps it."""
        return pack([*(part for group in self.basis for part in group), *self[1:]])

    @classmethod
    def of(cls, packed: Tensor) -> Self | None:
        """The inverse of ``packed``. An empty vector gives None."""
        if not len(packed):
            return None
        if packed.dtype != torch.float64:
            raise InputError("effects must be as hyperparameters() gave it, or empty.")
        kinds = Scales, Curves, Forest
        count = sum(len(kind._fields) for kind in (*kinds, cls)) - 1
        parts = iter(unpack(packed, count, "effects"))
        groups: list = [kind(*(next(parts) for _ in kind._fields)) for kind in kinds]
        return cls(Basis(*groups), *parts)

    @property
    def has_covariates(self) -> bool:
        """Whether it holds more than the error of a constant mean."""
        return len(self.weights) > 1

    @property
    def is_curved(self) -> bool:
        return any(self.basis.widths[2:])

    def unknown(self, design: Tensor, covariates: Tensor | None) -> Tensor | None:
        """The ``q x m`` variance of what the basis cannot say at new rows: off its range, or with a gap."""
        if covariates is None or not self.has_covariates:
            return None
        scales, curves = self.basis.scales, design.split(self.basis.widths, 1)[2]
        rest = (1 - curves.square().sum(1, keepdim=True) - self.basis.curves.usual_rest.sum()).clamp_min(0)
        beyond = (scales.excess(covariates.double()) / scales.spread).square()
        return torch.cat([beyond, covariates.isnan(), rest], 1) @ self.doubts

    def loadings(self, left: Tensor, scale: Tensor, design: Tensor, covariates: Tensor | None) -> Tensor:
        """The trend's errors at ``q`` rows as multiples of independent normal values: ``m x q x r``.

        ``left`` is what kriging leaves of their ``design``: ``(1 or m) x q x p``. What is ``unknown`` goes
        together between rows with similar covariates.
        """
        loadings = left @ (self.root * scale.sqrt()[:, None, None])
        if (unknown := self.unknown(design, covariates)) is None:
            return loadings
        columns = design.split(self.basis.widths, 1)[1]
        frequencies = np.random.default_rng(0).standard_normal((columns.shape[1], _WAVES))
        phases = columns @ columns.new_tensor(frequencies / len(frequencies) ** 0.5)
        waves = torch.cat([phases.cos(), phases.sin()], 1)
        return torch.cat([loadings, (unknown.T / _WAVES).clamp_min(1e-300).sqrt()[..., None] * waves], -1)
