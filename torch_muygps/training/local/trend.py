"""Generalised least squares for the prior mean, under the model's own covariance.

The data are whitened as in Vecchia's approximation, so every range has its say. With at most ``nn_count + 1``
points this is exact. Weights that the data may not support are shrunk, by priors whose widths they choose.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_muygps.core.effects.record import ROWS_ALL_FITTED, Basis, Effects, Scales
from torch_muygps.core.local.defaults import target_spread
from torch_muygps.core.local.process import LocalProcess, Observations
from torch_muygps.kriging.problem import PIVOT_FLOOR, noise_ratio
from torch_muygps.training.holdout.batches import predecessors, sample_training_rows
from torch_muygps.training.local.ridge import FIXED, FLAT, Ridge, ridge

_POINTS_FOR_SLOPES = 2**16
_TYPICAL_SHARE = 0.25  # Of the targets' variance: what the slopes, and the curves, are expected to explain.
_FOREST_WEIGHT, _FOREST_DEVIATION = 0.5, 0.1  # On few rows, out-of-bag values understate a forest's worth.
_MOST_OPTIMISM = 0.9


class Fitted(NamedTuple):
    """A ``basis``, its ``design`` at the sampled rows, and the fit of each output.

    The weights of any parameters of a user's mean module come first.
    """

    basis: Basis
    design: Tensor
    ridges: list[Ridge]

    @property
    def deviance(self) -> float:
        return sum(each.deviance for each in self.ridges)


def covariate_part(process: LocalProcess, seen: Observations) -> Tensor:
    """What the covariates add to the prior mean of these rows, ``n x m``."""
    slopes, effects = process.hyper.trend_module, process.effects
    assert slopes is not None and seen.covariates is not None
    part = slopes(process.data.covariate_columns.filled(seen.covariates))
    return part if effects is None or seen.design is None else part + seen.design @ effects.weights


@dataclass(frozen=True)
class TrendFit:
    """Estimates those of the mean and the covariates' coefficients that are among ``names``.

    The default fit is ``complete``: it may shrink the slopes, and records the error of a constant mean too.
    """

    names: Sequence[str]
    is_complete: bool

    @torch.no_grad()
    def update(self, process: LocalProcess, rng: np.random.Generator, whiten: bool = True) -> None:
        """Estimate again, on the basis that the model has. Without ``whiten``, errors are independent."""
        if "mean" in self.names or "coefficients" in self.names:
            regression = Regression(self, process, rng, whiten)
            regression.adopt(regression.solve(regression.basis))


class Regression:
    """A sample of the training rows, on which any basis can be fitted under the present covariance."""

    def __init__(self, fit: TrendFit, process: LocalProcess, rng: np.random.Generator, whiten: bool) -> None:
        self._fit, self._has_slopes = fit, "coefficients" in fit.names
        self.process = process = process.unpooled() if self._has_slopes else process
        size = _POINTS_FOR_SLOPES if self._has_slopes else ROWS_ALL_FITTED
        self.seen = seen = process.observations(sample_training_rows(process, size, rng))
        self._is_constant = "mean" in fit.names and "mean" in process.hyper.by_name()
        self._own = seen.residuals[:, :0]
        self._parameters: list[torch.nn.Parameter] = []
        if "mean" in fit.names and not self._is_constant:
            self._own, self._parameters = process.trend.own_mean_columns(seen.features)
        self._values, effects = seen.residuals, process.effects
        self.basis = Basis.linear(self._scales())
        if self._has_slopes:
            self.basis = effects.basis if effects is not None and effects.is_curved else self.basis
            self._offset = self.basis.scales.origin @ process.hyper.by_name()["coefficients"].get()
            self._values = seen.residuals + covariate_part(process, seen) - self._offset
        ranks = torch.arange(len(seen.sites), device=seen.sites.device)
        self._rows = (ranks % (ranks // ROWS_ALL_FITTED + 1) == 0).nonzero()[:, 0]  # Thinned late on.
        points = process.index().locate(seen.sites)
        self._neighbors = (
            predecessors(points, self._rows, process.rule.count, process.backend) if whiten else None
        )

    def _scales(self) -> Scales:
        data, given = self.process.data, self.seen.covariates
        if given is None or not self._has_slopes:
            return Scales.of_none(self.seen.sites)
        columns, width = data.covariate_columns, given.shape[1]
        # A sharded model holds only some rows, so there the sample stands for all.
        every = data.held.covariates if len(data.inputs) == data.count else given
        assert every is not None
        filled, is_class = columns.filled(given), given.new_tensor(columns.is_class(width)) > 0
        fill, whole = columns.filled(torch.full_like(given[0], torch.nan)), columns.filled(every)
        origin = (filled[0] + (filled - filled[0]).mean(0)) * self._is_constant
        ends = whole.amin(0).where(~is_class, 0), whole.amax(0)
        return Scales(fill, origin, target_spread(filled).where(~is_class, 1), *ends, every.isnan().any(0))

    def _whitened(self, design: Tensor) -> list[tuple[Tensor, Tensor]]:
        """For each output, the errors in predicting the design and the values from earlier rows."""
        rows, outputs = self._rows, self._values.shape[1]
        if self._neighbors is None:
            return [(design[rows], column) for column in self._values[rows].T]
        fields, parts = self.process.fields(self.seen._replace(residuals=self._values)), []
        for field in fields:
            columns, leading = torch.cat([field.values, design], 1), outputs // len(fields)
            mean, latent, *_ = self.process.training_solver().krige_wide(
                replace(field, values=columns), field.sites[rows], self._neighbors, 0
            )
            variance = latent + noise_ratio(field, rows) + PIVOT_FLOOR
            errors = (columns[rows] - mean) / variance.sqrt()[:, None]
            parts += [(errors[:, leading:], column) for column in errors[:, :leading].T]
        return parts

    def _prior(self, basis: Basis, output: int) -> tuple[Tensor, Tensor, Tensor]:
        """The group, the typical variance and the mean of each weight, for ``ridge``."""
        process, (_, linear, curves, trees), width = self.process, basis.widths, len(basis.scales.fill)
        columns, own = process.data.covariate_columns, self._own.shape[1]
        sources = columns.sources(width) if width else []
        is_shrunk = (self._fit.is_complete and process.may_curve) or 2 * width >= process.data.count
        is_linked = process.hyper.family is not None  # A covariate may separate the classes.
        # A column that is constant in training needs a prior, or a query that differs would be unbounded.
        slopes = [
            2 + source if is_class else 0 if is_shrunk or is_linked else FLAT if varies else FIXED
            for source, is_class, varies in zip(
                sources, columns.is_class(width), basis.scales.highest > basis.scales.lowest, strict=False
            )
        ]
        total = 1.0 if is_linked else _TYPICAL_SHARE * target_spread(self._values)[output].item() ** 2
        is_own = [float(place == output) for place in range(trees)]
        groups = [FLAT] * own + [FLAT if self._is_constant else FIXED, *slopes]
        groups += [0] * (linear - width) + [1] * curves + [FIXED] * trees
        variances = [total] * own + [total * self._is_constant] + [total / max(len({*sources}), 1)] * linear
        variances += [total] * curves + [each * _FOREST_DEVIATION**2 for each in is_own]
        means = [0.0] * (len(groups) - trees) + [each * _FOREST_WEIGHT for each in is_own]
        numbers = self._values.new_tensor([groups, variances, means])
        return numbers[0].long(), numbers[1], numbers[2]

    def solve(self, basis: Basis) -> Fitted:
        """The weights of this basis."""
        design, ridges = basis.design(self.seen.features, self.seen.covariates), []
        for output, (columns, values) in enumerate(self._whitened(torch.cat([self._own, design], 1))):
            groups, variances, means = self._prior(basis, output)
            # Pseudo-values have the noise that they state, however they scatter.
            known = None if self.process.data.given is None else self.process.hyper.scale()[output]
            found = ridge(columns, values - columns @ means, groups, variances, known)
            ridges.append(found._replace(weights=found.weights + means))
        return Fitted(basis, design, ridges)

    def adopt(self, fitted: Fitted) -> None:
        """Give the model this trend."""
        process, (basis, design, ridges), own = self.process, fitted, self._own.shape[1]
        found, scales, width = process.hyper.by_name(), basis.scales, len(basis.scales.fill)
        steps, weights = torch.stack([each.weights for each in ridges], 1).tensor_split([own])
        for parameter in self._parameters:
            step, steps = steps.tensor_split([parameter.numel()])
            parameter.add_(step.reshape(parameter.shape).to(parameter))
        # The best linear summary of the curves goes into the slopes, so that those stay the overall ones.
        plain, curved = design.tensor_split([1 + width], 1)
        departures, centred = curved @ weights[1 + width :], (plain - plain.mean(0))[:, 1:]
        gram = centred.T @ centred + torch.eye(width).to(design)
        summary = torch.linalg.solve(gram, centred.T @ departures)
        level = (departures - plain[:, 1:] @ summary).mean(0) * self._is_constant
        constant, slopes = weights[0] + level, weights[1 : 1 + width] + summary
        weights = torch.cat([-level[None], -summary, weights[1 + width :]])
        if self._has_slopes:
            found["coefficients"].set(coefficients := slopes / scales.spread[:, None])
            constant = constant + self._offset - scales.origin @ coefficients
        if self._is_constant:
            current = found["mean"].get()
            found["mean"].set(
                current + (constant.mean() if current.numel() == 1 else constant.reshape(current.shape))
            )
        before = process.effects
        if self._has_slopes or (self._fit.is_complete and not (before and before.has_covariates)):
            root = torch.stack([each.root[own:, own:] for each in ridges])
            process.keep_effects(Effects(basis, weights, root, *self._doubts(fitted, slopes, departures)))

    def _doubts(self, fitted: Fitted, slopes: Tensor, departures: Tensor) -> tuple[Tensor, Tensor]:
        """The ``doubts`` and the ``optimism`` of ``Effects``."""
        process, basis, width = self.process, fitted.basis, len(slopes)
        sizes = slopes.square()
        sources = slopes.new_tensor(process.data.covariate_columns.sources(width)[:width]).long()
        for source in (sources.bincount() > 1).nonzero()[:, 0]:  # A new class is like the others.
            is_own = sources == source
            sizes[is_own] = slopes[is_own & (basis.scales.highest > 0)].var(0, correction=0)
        curves = torch.zeros_like(departures[:1])
        if basis.widths[2]:
            shares = basis.curves.metric.square() / basis.curves.metric.square().sum()
            sizes = sizes + shares[:width, None] * departures.var(0, correction=0)
            first = self._own.shape[1] + sum(basis.widths[:2])
            curves = torch.stack([each.variances[first] for each in fitted.ridges])[None]
        # Whoever asks for plain slopes says that they go on beyond the data.
        doubts = torch.cat([sizes * (self._fit.is_complete and process.may_curve), sizes, curves])
        freedom = slopes.new_tensor([each.freedom for each in fitted.ridges])
        return doubts, (freedom / process.data.count).clamp_max(_MOST_OPTIMISM)
