"""Predictions in chunks, without autograd."""

import copy
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_muygps._support.checks import check_count, describe_rows, require_memory
from torch_muygps._support.progress import progress_bar
from torch_muygps.core.common import as_noise
from torch_muygps.core.local.groups import look_up_groups
from torch_muygps.core.local.limits import Limits
from torch_muygps.core.local.process import LocalProcess
from torch_muygps.core.local.transforms import OutcomeMap
from torch_muygps.distributions import Limited, LocationScale, Transformed
from torch_muygps.errors import ExtrapolationWarning, NumericalError
from torch_muygps.kriging.problem import Kriged
from torch_muygps.kriging.solver import warn_of_jitter
from torch_muygps.neighbors.rule import NeighborhoodRule
from torch_muygps.prediction import NonGaussianPrediction, Prediction

_NEIGHBORS_PER_CHUNK = 2**22
_MUCH_FARTHER = 3.0


class Queries(NamedTuple):
    """The ``sites`` and ``points`` of ``Located``, and any ``own`` rows that the queries may not see."""

    sites: Tensor
    points: Tensor
    own: Tensor | None = None

    def cut(self, rows: slice) -> "Queries":
        return Queries._make(None if part is None else part[rows] for part in self)


ChunkSolver = Callable[[Queries], tuple[Tensor, Kriged]]
"""From queries to their neighbours' distances and the result."""
SolverFactory = Callable[[LocalProcess, int, NeighborhoodRule], ChunkSolver]


def chunk_solver(process: LocalProcess, count: int, rule: NeighborhoodRule) -> ChunkSolver:
    """Prepare to krige ``count`` queries."""
    index = process.index()
    fields = process.fields(process.observations(sites=index.sites))
    solver = process.solver(count, rule.count)

    def solve(queries: Queries) -> tuple[Tensor, Kriged]:
        sites, points, own = queries
        distances, neighbors = rule.select(index, sites, own)
        return distances, process.krige(fields, points, neighbors, solver, own=own)

    return solve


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
    def predict(self, X: Any, covariates: Any = None, noise: Any = None, groups: Any = None) -> Prediction:
        """Predict at new points."""
        process, data = self.process, self.process.data
        points = data.queries(X)
        covariates = data.covariates_at(covariates, points)
        given = None if noise is None else as_noise(noise, "noise", len(points), data.outputs, data.device)
        codes = look_up_groups(groups, "groups", len(points), data.group_labels)
        located = process.locate(points, covariates, codes, sites=data.embed(points))
        mean, latent, factor, nearest = self._krige(Queries(located.sites, located.points))
        warn_of_distance(process, nearest)
        mean += located.mean
        latent = _with_trend_error(latent, located.variance, factor)
        features, unshared = located.features, process.hyper.shared_sum.query_noise(located.points)
        known = data.typical_noise() if given is None else data.transforms.noise(features, mean, given)
        del located
        return as_prediction(process, features, mean, latent, known, factor, points.dtype, unshared[:, None])

    @torch.no_grad()
    def leave_one_out(self) -> Prediction:
        """Predict each training point from the others."""
        process, data = self.process, self.process.data
        own, sites = torch.arange(len(data.inputs), device=data.device), data.sites()
        mean, latent, factor, _ = self._krige(
            Queries(
                sites, process.hyper.shared_sum.points(sites, data.held.covariates, data.held.groups), own
            )
        )
        inputs, targets, covariates, noise, *_ = data.original
        features = data.transforms.features(inputs, observed=True)
        unspiked = process.trend._replace(spikes=process.spikes[:0])
        prior_mean, uncertain = unspiked.at(features, covariates, data.to_sites(features, "train_X"))
        if (repeats := data.repeats) is not None:
            factor = None if factor is None else factor[repeats.site]
            variances = process.hyper.predictive_variance(known=noise).expand_as(prior_mean)
            mean, latent = repeats.given_the_others(mean, latent, targets - prior_mean, variances)
        latent = _with_trend_error(latent, uncertain, factor)
        return as_prediction(process, features, mean + prior_mean, latent, noise, factor, features.dtype)

    def rule(self) -> NeighborhoodRule:
        """The model's rule, for the number of neighbours that this call can have."""
        rule = self.process.rule
        wanted = check_count(rule.count if self.nn_count is None else self.nn_count, "nn_count")
        return replace(rule, count=min(wanted, self.process.data.count))

    def _krige(self, queries: Queries) -> tuple[Tensor, Tensor, Tensor | None, Tensor]:
        """The residual, latent variance and any local scale (``q x m``), and the distance to the data."""
        count, outputs, rule = len(queries.sites), self.process.data.outputs, self.rule()
        k = rule.count
        step = max(1, _NEIGHBORS_PER_CHUNK // k) if self.chunk_size is None else self.chunk_size
        require_memory(
            8 * (count * (6 * outputs + 2) + 3 * min(check_count(step, "chunk_size"), count) * k + k**2),
            f"Predicting {count:,} points from {k:,} neighbours",
            "Lower nn_count or chunk_size, or predict fewer points at a time.",
        )
        mean, latent = queries.sites.new_empty(count, outputs), queries.sites.new_empty(count, outputs)
        nearest, jitter = queries.sites.new_zeros(count), queries.sites.new_empty(count)
        factor = torch.empty_like(mean) if self.process.hyper.has_local_scale else None
        solve = self.solver(self.process, count, rule)
        with progress_bar("predict", count, self.progress, unit="pt") as bar:
            for start in range(0, count, step):
                rows = slice(start, min(start + step, count))
                distances, kriged = solve(queries.cut(rows))
                mean[rows], latent[rows], jitter[rows] = kriged[:3]
                if factor is not None and (local := self.process.local_factor(kriged, k)) is not None:
                    factor[rows] = local
                if queries.own is None:
                    nearest[rows] = distances[:, 0]
                bar.update(rows.stop - rows.start)
        warn_of_jitter(jitter)
        return mean, latent, factor, nearest * self.process.metric().abs().max()


def _with_trend_error(latent: Tensor, variance: Tensor | None, factor: Tensor | None) -> Tensor:
    """Add its ``variance`` in such a way that the local scale, which is applied later, leaves it alone."""
    return latent if variance is None else latent + (variance if factor is None else variance / factor)


def as_prediction(
    process: LocalProcess,
    features: Tensor,
    mean: Tensor,
    latent: Tensor,
    noise: Tensor | None,
    factor: Tensor | None,
    dtype: torch.dtype,
    unshared: Tensor | float = 0.0,
) -> Prediction:
    """Finish ``q x m`` predictions at transformed inputs, given their known noise and local scale.

    ``unshared`` is the terms' ``query_noise``, which ``latent`` still includes.
    """
    transforms, limits, standard = process.data.transforms, process.data.limits, process.standard_error()
    variance = process.hyper.predictive_variance(latent, noise, factor=factor)
    latent = (latent - unshared * process.hyper.scale()).clamp_min(0)
    latent = latent if factor is None else factor * latent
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
        ends = limits or Limits.of((None, None), process.data.outputs, mean.device)
        (mean, variance), latent = observed.moments(*ends), noise_free.moments(*ends)[1]
    columns = [column.to(torch.promote_types(dtype, transforms.dtype)) for column in (mean, variance, latent)]
    broken = ~(torch.isfinite(columns[0]) & torch.isfinite(columns[1]))
    if broken.any():
        raise NumericalError(
            f"The prediction is not finite in {describe_rows(broken)}. Check the hyperparameters: "
            f"{process.hyperparameters()}."
        )
    mean, variance, latent = (column[:, 0] if process.data.flat_targets else column for column in columns)
    if limits is None and transforms.outcome_is_linear and not standard.tail:
        return Prediction(mean, variance, latent)
    return NonGaussianPrediction(
        mean, variance, latent, observed if limits is None else Limited(observed, *limits)
    )


def warn_of_distance(process: LocalProcess, nearest: Tensor) -> None:
    """Say once if queries whose ``nearest`` site is this many lengthscales away are untested."""
    far = nearest > _MUCH_FARTHER * process.checked_distance
    if far.any() and not process.caches.warned_of_distance:
        warnings.warn(
            f"{int(far.sum()):,} of {len(far):,} queries lie more than {_MUCH_FARTHER:g} times as far from "
            "the data as any point that the fit has checked, so their error bars are untested. "
            "fit(model, predict_at=X) trains for such gaps where the data allow.",
            ExtrapolationWarning,
            stacklevel=5,
        )
        process.caches.warned_of_distance = True
