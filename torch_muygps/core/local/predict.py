"""Predictions in chunks, without autograd."""

import copy
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_muygps._support.checks import check_count, describe_rows, require_memory
from torch_muygps._support.progress import progress_bar
from torch_muygps.core.common import as_noise
from torch_muygps.core.effects.record import ROWS_ALL_FITTED
from torch_muygps.core.families.predictive import family_prediction
from torch_muygps.core.local.cautions import is_untested, warn_of_covariates, warn_of_distance
from torch_muygps.core.local.data import TrainingData
from torch_muygps.core.local.groups import look_up_groups
from torch_muygps.core.local.limits import Limits
from torch_muygps.core.local.process import LocalProcess, Observations
from torch_muygps.core.local.spikes import Spikes
from torch_muygps.core.local.transforms import OutcomeMap
from torch_muygps.distributions import Limited, LocationScale, StandardNormal, Transformed
from torch_muygps.errors import NumericalError
from torch_muygps.kriging.problem import PIVOT_FLOOR, Kriged
from torch_muygps.kriging.solver import Solver, warn_of_jitter
from torch_muygps.neighbors.patches import compact_order
from torch_muygps.neighbors.rule import NeighborhoodRule
from torch_muygps.prediction import NonGaussianPrediction, Prediction

_NEIGHBORS_PER_CHUNK = 2**21
_NUMBERS_PER_BLEND = 6  # What a query in patches holds, beside its values.
_MOST_TABLE_ENTRIES, _ROWS_PER_GATHERED = 2**25, 16  # Gathering a row costs as much as preparing these many.
_MOST_LEVERAGE = 0.9


class Queries(NamedTuple):
    """The ``sites``, ``points`` and ``design`` of ``Located``, and any ``own`` rows that they may not see."""

    sites: Tensor
    points: Tensor
    design: Tensor | None = None
    own: Tensor | None = None

    def cut(self, rows: slice) -> "Queries":
        return Queries._make(None if part is None else part[rows] for part in self)


ChunkSolver = Callable[[Queries], tuple[Tensor, Kriged]]
"""From queries to their neighbours' distances and the result."""
SolverFactory = Callable[[LocalProcess, int, NeighborhoodRule], ChunkSolver]


def kriging(process: LocalProcess, seen: Observations, solver: Solver) -> Callable[[Queries, Tensor], Kriged]:
    """A function of queries and their neighbours among those ``seen``. It kriges the trend's design too."""
    fields, effects, hyper = process.fields(seen), process.effects, process.hyper
    if effects is None or seen.design is None:
        return lambda queries, neighbors: process.krige(
            fields, queries.points, neighbors, solver, own=queries.own
        )
    width = fields[0].values.shape[1]
    fields = [replace(field, values=torch.cat([field.values, seen.design], 1)) for field in fields]

    def krige(queries: Queries, neighbors: Tensor) -> Kriged:
        measured = width * hyper.has_local_scale
        parts = [
            solver.krige_wide(field, queries.points, neighbors, measured, queries.own) for field in fields
        ]
        assert queries.design is not None
        left = queries.design - torch.stack([part.mean[:, width:] for part in parts])
        kriged = process.combined(
            [part._replace(mean=part.mean[:, :width]) for part in parts], queries.points
        )
        return kriged._replace(trend_variance=(left @ effects.root).square().sum(-1).T * hyper.scale())

    return krige


def _table_width(process: LocalProcess) -> int:
    return process.data.outputs + (len(effects.weights) if (effects := process.effects) else 0)


def chunk_solver(process: LocalProcess, count: int, rule: NeighborhoodRule) -> ChunkSolver:
    """Prepare to krige ``count`` queries. If the whole table costs too much, each chunk has its own."""
    index, solver, rows = process.index(), process.solver(count, rule.count), process.data.count
    if rule.in_patches:

        def blend(queries: Queries) -> tuple[Tensor, Kriged]:
            seen, places, blending = process.neighborhoods(queries.sites, rule, solver)
            return index.query(queries.sites, 1)[0], kriging(process, seen, blending)(queries, places)

        return blend
    is_needed = _ROWS_PER_GATHERED * count * rule.count >= rows
    whole = None
    if is_needed and (rows * _table_width(process) <= _MOST_TABLE_ENTRIES or rule.count >= rows - 1):
        whole = kriging(process, process.observations(sites=index.sites), solver)

    def solve(queries: Queries) -> tuple[Tensor, Kriged]:
        distances, neighbors = rule.select(index, queries.sites, queries.own)
        if whole is not None:
            return distances, whole(queries, neighbors)
        seen, places = process.gather(neighbors)
        return distances, kriging(process, seen, solver)(queries._replace(own=None), places)

    return solve


class _Columns(NamedTuple):
    """Predictions, each ``q x m``: the ``mean``, the stationary ``latent`` variance and any local scale."""

    mean: Tensor
    latent: Tensor
    factor: Tensor | None


@dataclass(frozen=True)
class Predictor:
    """One call of ``predict`` or ``leave_one_out``. ``LocalMuyGP.predict`` describes the options.

    A distributed model brings a ``solver`` that shares each chunk among its ranks.
    """

    process: LocalProcess
    nn_count: int | None = None
    chunk_size: int | None = None
    progress: bool | None = None
    solver: SolverFactory = chunk_solver

    @torch.no_grad()
    def predict(
        self, X: Any, covariates: Any = None, noise: Any = None, groups: Any = None, **sizes: Any
    ) -> Prediction:
        """Predict at new points. ``sizes`` are a family's ``exposure`` or ``trials`` there."""
        process, data = self.process, self.process.data
        points = data.queries(X)
        size = process.sizes_at(points, noise, True, **sizes)
        covariates = data.covariates_at(covariates, points)
        given = None if noise is None else as_noise(noise, "noise", len(points), data.outputs, data.device)
        codes = look_up_groups(groups, "groups", len(points), data.group_labels)
        effects = process.effects
        warn_of_covariates(process, covariates)
        features, nearest, rule = data.transforms.features(points, observed=False), [], self.rule()
        apart = points.new_zeros(len(points), 1, dtype=torch.float64) if process.hyper.further_terms else None

        def chunk(rows: slice | Tensor, solve: ChunkSolver) -> tuple[_Columns, Tensor]:
            own, labels = (None if part is None else part[rows] for part in (covariates, codes))
            located = process.locate(points[rows], own, labels, sites=data.embed(points[rows]))
            distances, kriged = solve(Queries(located.sites, located.points, located.design))
            nearest.append(is_untested(process, distances[:, 0]))
            if apart is not None:
                apart[rows] = process.hyper.shared_sum.query_noise(located.points)[:, None]
            unknown = (
                None if effects is None or located.design is None else effects.unknown(located.design, own)
            )
            factor = process.local_factor(kriged, rule.rows)
            latent = _with_trend_errors(
                kriged.variance, factor, located.variance, kriged.trend_variance, unknown
            )
            return _Columns(kriged.mean + located.mean, latent, factor), kriged.jitter

        mean, latent, factor = self._in_chunks(points, rule, chunk)
        if nearest:
            warn_of_distance(process, torch.cat(nearest))
        known = data.typical_noise() if given is None else data.transforms.noise(features, mean, given)
        unshared = 0.0 if apart is None else apart
        return as_prediction(process, features, mean, latent, known, factor, points.dtype, unshared, size)

    @torch.no_grad()
    def leave_one_out(self) -> Prediction:
        """Predict each training point from the others."""
        process, data, hyper = self.process, self.process.data, self.process.hyper
        unspiked = replace(process, spikes=process.spikes[:0])
        inputs, targets, covariates, noise, groups, _ = data.original
        prior_means, trend_variances, numbers = [], [], torch.arange(len(inputs), device=data.device)

        def chunk(rows: slice | Tensor, solve: ChunkSolver) -> tuple[_Columns, Tensor]:
            held = (None if part is None else part[rows] for part in (data.held.covariates, data.held.groups))
            own = numbers[: len(data.inputs)][rows]
            seen = (
                unspiked.locate(data.inputs[rows], *held, observed=True)
                if data.repeats is None
                else unspiked.observations(own)
            )
            kriged = solve(Queries(seen.sites, seen.points, seen.design, own))[1]
            trend_variances.append(
                torch.zeros_like(kriged.mean) if kriged.trend_variance is None else kriged.trend_variance
            )
            prior_means.append((seen.mean, seen.variance))
            return _Columns(
                kriged.mean, kriged.variance, process.local_factor(kriged, self.rule().count)
            ), kriged.jitter

        mean, latent, factor = self._in_chunks(data.inputs, replace(self.rule(), in_patches=False), chunk)
        trend_variance = torch.cat(trend_variances)
        if (repeats := data.repeats) is not None:
            each = unspiked.locate(inputs, covariates, groups, observed=True)
            prior_means, stationary = [(each.mean, each.variance)], latent[repeats.site]
            factor = None if factor is None else factor[repeats.site]
            variances = hyper.predictive_variance(known=noise).expand_as(each.mean)
            mean, latent = repeats.given_the_others(mean, latent, targets - each.mean, variances)
            # A row's repeats take away as much of the trend's error as of the field's.
            trend_variance = trend_variance[repeats.site] * (latent / stationary).nan_to_num(0).square()
        mean += torch.cat([part for part, _ in prior_means])
        # The trend has seen the row. Its leverage says by how much that has drawn the prediction towards it.
        leverage = trend_variance / hyper.predictive_variance(latent, noise, PIVOT_FLOOR)
        is_fitted = (leverage < 1) & (len(inputs) <= ROWS_ALL_FITTED)
        if len(process.spikes):  # The fit left those rows out.
            is_fitted &= ~torch.isin(targets, Spikes.of(process.spikes, data.outputs).targets.to(targets))
        leverage = leverage.clamp_max(_MOST_LEVERAGE).where(is_fitted, 0)
        mean -= (targets - mean) * leverage / (1 - leverage)
        histories = torch.cat([torch.zeros_like(part) if own is None else own for part, own in prior_means])
        latent = _with_trend_errors(latent, factor, histories, trend_variance / (1 - leverage))
        features = data.transforms.features(inputs, observed=True)
        known = (data.given or data.original).noise
        return as_prediction(process, features, mean, latent, known, factor, features.dtype, size=data.sizes)

    def rule(self) -> NeighborhoodRule:
        """The model's rule, for the number of neighbours that this call can have."""
        rule = self.process.rule
        wanted = check_count(rule.count if self.nn_count is None else self.nn_count, "nn_count")
        in_patches = rule.in_patches and (self.nn_count is None or self.process.choice.name == "patches")
        rule = replace(rule, count=min(wanted, self.process.data.count), in_patches=in_patches)
        return replace(rule, in_patches=self.process.is_patched(rule))

    def _in_chunks(
        self,
        points: Tensor,
        rule: NeighborhoodRule,
        chunk: Callable[[slice | Tensor, ChunkSolver], tuple[_Columns, Tensor]],
    ) -> _Columns:
        """Join what ``chunk`` gives for runs of the ``points``, and warn of any jitter that it reports."""
        process, count, k, outputs = self.process, len(points), rule.count, self.process.data.outputs
        width = (
            _NUMBERS_PER_BLEND + 2 * _table_width(process)
            if rule.in_patches
            else max(k, _table_width(process))
        )
        step = max(1, _NEIGHBORS_PER_CHUNK // width)
        step = check_count(step if self.chunk_size is None else self.chunk_size, "chunk_size")
        require_memory(
            8 * (count * (6 * outputs + 2) + 3 * min(step, count) * width + k**2),
            f"Predicting {count:,} points from {k:,} neighbours",
            "Lower nn_count or chunk_size, or predict fewer points at a time.",
        )
        mean = torch.empty(count, outputs, dtype=torch.float64, device=process.data.device)
        whole = _Columns(
            mean, torch.empty_like(mean), torch.empty_like(mean) if process.hyper.has_local_scale else None
        )
        jitter, solve = mean.new_empty(count, dtype=torch.float32), self.solver(process, count, rule)
        with progress_bar("predict", count, self.progress, unit="pt") as bar:
            for rows in chunks_of(points, step, rule.in_patches):
                found, added = chunk(rows, solve)
                jitter[rows] = added.float()
                for column, part in zip(whole, found, strict=True):
                    if column is not None and part is not None:
                        column[rows] = part
                bar.update(len(added))
        warn_of_jitter(jitter)
        return whole


def chunks_of(points: Tensor, step: int, compact: bool) -> Iterable[slice | Tensor]:
    """Runs of ``step`` of the ``q x d`` points. ``compact`` ones lie close together, so few patches recur."""
    if compact and len(points) > step:
        return compact_order(points).split(step)
    return (slice(start, start + step) for start in range(0, len(points), step))


def _with_trend_errors(latent: Tensor, factor: Tensor | None, *variances: Tensor | None) -> Tensor:
    """Add their ``variances`` so that the local scale, which is applied later, leaves them alone."""
    return latent + sum(each if factor is None else each / factor for each in variances if each is not None)


def as_prediction(
    process: LocalProcess,
    features: Tensor,
    mean: Tensor,
    latent: Tensor,
    noise: Tensor | None,
    factor: Tensor | None,
    dtype: torch.dtype,
    unshared: Tensor | float = 0.0,
    size: Tensor | None = None,
) -> Prediction:
    """Finish ``q x m`` predictions at transformed inputs, given their known noise and local scale.

    ``unshared`` is the terms' ``query_noise``, which ``latent`` still includes. ``size`` is a family's.
    ``latent`` is overwritten, because a large prediction's memory peaks here.
    """
    variance = process.hyper.predictive_variance(latent, noise, factor=factor)
    latent.sub_(unshared * process.hyper.scale()).clamp_min_(0).mul_(1 if factor is None else factor)
    if (family := process.hyper.family) is not None:
        dtype = torch.promote_types(dtype, process.data.transforms.dtype)
        shape = (-1,) if process.data.flat_targets else (-1, 1)
        moments = mean, latent.clamp_min(PIVOT_FLOOR), variance.clamp_min(PIVOT_FLOOR)
        size = torch.ones_like(mean) if size is None else size
        return family_prediction(family, *moments, size, lambda column: column.reshape(shape).to(dtype))
    return finished(process.data, features, mean, latent, variance, process.standard_error(), dtype)


def finished(
    data: TrainingData,
    features: Tensor,
    mean: Tensor,
    latent: Tensor,
    variance: Tensor,
    standard: StandardNormal,
    dtype: torch.dtype,
) -> Prediction:
    """Take ``q x m`` moments from the units of ``train_targets`` to the data's, and within its limits."""
    transforms, limits = data.transforms, data.limits
    if transforms.outcome is not None and transforms.outcome_is_linear:
        latent = transforms.outcome.untransform(mean, latent, X=features)[1]
        mean, variance = transforms.outcome.untransform(mean, variance, X=features)
    observed: LocationScale | Transformed = LocationScale(mean, variance, standard)
    noise_free: LocationScale | Transformed = LocationScale(mean, latent, standard)
    if not transforms.outcome_is_linear:
        outcome = OutcomeMap(copy.deepcopy(transforms.outcome), features)
        observed, noise_free = (
            Transformed(LocationScale(mean, part), outcome) for part in (variance, latent)
        )
    if limits is not None or not transforms.outcome_is_linear:
        ends = limits or Limits.of((None, None), data.outputs, mean.device)
        (mean, variance), latent = observed.moments(*ends), noise_free.moments(*ends)[1]
    columns = [column.to(torch.promote_types(dtype, transforms.dtype)) for column in (mean, variance, latent)]
    is_suspect = not (columns[0].sum() + columns[1].sum()).isfinite()  # Sums need no copies.
    if is_suspect and (broken := ~(columns[0].isfinite() & columns[1].isfinite())).any():
        raise NumericalError(
            f"The prediction is not finite in {describe_rows(broken)}. Check the hyperparameters."
        )
    mean, variance, latent = (column[:, 0] if data.flat_targets else column for column in columns)
    if limits is None and transforms.outcome_is_linear and not standard.tail:
        return Prediction(mean, variance, latent)
    return NonGaussianPrediction(
        mean, variance, latent, observed if limits is None else Limited(observed, *limits)
    )
