"""The local Gaussian process itself: data and hyperparameters, joined by a search and a solver."""

from collections.abc import Callable, Collection, Sequence
from contextlib import AbstractContextManager
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, ClassVar, NamedTuple, Self

import torch
from torch import Tensor

from torch_muygps._support.counts import SIZE_NAMES
from torch_muygps.core.effects.record import Effects
from torch_muygps.core.families.evidence import as_sizes
from torch_muygps.core.geometry import (
    HeldMetric,
    MetricIndex,
    common_metric,
    holds_network,
    is_plain_matern,
    search_metric,
)
from torch_muygps.core.history.table import History, Record
from torch_muygps.core.hyperparameters import Hyperparameters
from torch_muygps.core.local.caches import Caches
from torch_muygps.core.local.data import TrainingData
from torch_muygps.core.local.neighborhood import MOST_EXACT, NeighborhoodChoice
from torch_muygps.core.local.pool import RowPool
from torch_muygps.core.local.records import EFFECTS_NAMES, RECORD_NAMES, checked_records, shown_records
from torch_muygps.core.local.trend import Trend
from torch_muygps.core.local.units import read_in_data_units, write_in_data_units
from torch_muygps.core.local_scale import LocalScale, scale_features
from torch_muygps.distributions import StandardNormal
from torch_muygps.errors import InputError
from torch_muygps.kriging.blending import BlendingSolver
from torch_muygps.kriging.problem import EMPTY, PIVOT_FLOOR, Field, Kriged
from torch_muygps.kriging.solver import Solver
from torch_muygps.neighbors.correlated import rises_with_distance
from torch_muygps.neighbors.patches import cover
from torch_muygps.neighbors.rule import NeighborhoodRule

_EVALUATIONS_PER_FIT = 50
_WHOLE_MODEL = {"mean", "scale"}  # Whoever sets or trains both starts afresh, without a history.


class Located(NamedTuple):
    """Inputs as each part of the model sees them.

    Attributes:
        features: After any input transform, for the mean module: ``... x q x d``.
        sites: Embedded, in float64, for the search.
        points: The sites followed by the terms' columns, for the engines.
        mean: The prior mean, ``... x q x m``, in float64.
        variance: That of a history's error, in the same shape, if it has any.
        design: That of any ``Effects``, ``... x q x p``.
    """

    features: Tensor
    sites: Tensor
    points: Tensor
    mean: Tensor
    variance: Tensor | None
    design: Tensor | None


class Observations(NamedTuple):
    """Training rows: what ``Located`` has of them, and their values.

    Attributes:
        residuals: Targets less the prior mean, ``n x m``.
        noise: Known noise variances, ``n x m``, or None.
        covariates: ``n x c``, or None.
        shares: The share of the learned noise that each row has, ``n``, or None if no repeats are pooled.
    """

    features: Tensor
    sites: Tensor
    points: Tensor
    mean: Tensor
    variance: Tensor | None
    design: Tensor | None
    residuals: Tensor
    noise: Tensor | None
    covariates: Tensor | None
    shares: Tensor | None


@dataclass(frozen=True)
class LocalProcess:
    """All that predicting and training need of a local model. It shares the model's tensors and modules.

    Attributes:
        smooth_mean, spikes: See ``Trend``.
        packed_history, packed_effects: The model's buffers for the ``Record`` of a history, and ``Effects``.
            The latter's bits pass as whole numbers, so that no cast of the model rounds them.
        may_curve: Whether a fit may go beyond plain slopes.
        rule: Which rows a query is predicted from.
        choice: What the model's user and its last fit have said about that.
        backend: The name of the neighbour search.
        engine_name: One of ``ENGINES``.
        checked_distance: How far from the data, in lengthscales, the last fit held points out.
        richest_metric: A block in which ``anisotropy="auto"`` has all the freedom that a fit may use.
        pool: Which rows a fit may hold out.
        held_metric: Lets a fit on many rows search in a metric that is only close to the kernel's.
        is_spread: Whether its searches and solves are the work of several processes.
    """

    data: TrainingData
    hyper: Hyperparameters
    smooth_mean: Callable[[Tensor, Tensor | None], Tensor]
    spikes: Tensor
    packed_history: Tensor
    packed_effects: Tensor
    may_curve: bool
    rule: NeighborhoodRule
    choice: NeighborhoodChoice
    backend: str
    engine_name: str
    caches: Caches
    checked_distance: Tensor
    richest_metric: Callable[[], AbstractContextManager[None]]
    pool: RowPool
    _: KW_ONLY
    held_metric: HeldMetric | None = None
    is_spread: ClassVar[bool] = False

    def hyperparameters(self) -> dict[str, Any]:
        """The values by name, in the data's units."""
        return read_in_data_units(self.data, self.hyper) | shown_records(self.packed_history, self.effects)

    def set_hyperparameters(self, values: dict[str, Any]) -> None:
        """Set some of ``hyperparameters()``."""
        packed, effects = checked_records(values, self.data)
        write_in_data_units(
            self.data, self.hyper, {name: values[name] for name in values if name not in RECORD_NAMES}
        )
        if "history" in values or values.keys() >= _WHOLE_MODEL:
            self.packed_history.data = packed.to(self.packed_history, copy=True)
        self._forget_extras(values)
        if values.keys() & EFFECTS_NAMES:
            self.keep_effects(effects)
        self.caches.expire()
        if "lengthscale" in values or "shear" in values:
            self.checked_distance.fill_(torch.inf)

    def forget_fit(self, names: Sequence[str], learns_history: bool = False) -> Self:
        """Go back to the stationary GP with the shared hyperparameters, before ``names`` are trained."""
        self.hyper.output_values.resize_(0, 0)
        self._forget_extras(names)
        return self.keep_history(torch.zeros(0)) if learns_history or {*names} >= _WHOLE_MODEL else self

    @property
    def effects(self) -> Effects | None:
        """What a fit has learned of the trend beyond its mean and slopes."""
        return Effects.of(self.packed_effects.view(torch.float64)) if len(self.packed_effects) else None

    def keep_effects(self, effects: Effects | None) -> None:
        """Give the model these, or none."""
        packed = self.packed_effects.new_zeros(0) if effects is None else effects.packed().view(torch.int64)
        self.packed_effects.data = packed.to(self.packed_effects.device)

    def unpooled(self) -> Self:
        """This process with a row for each repeat."""
        if (repeats := self.data.repeats) is None:
            return self
        data, (_, _, outliers, hidden, _) = (
            replace(self.data, held=self.data.original, repeats=None),
            self.pool,
        )
        pool = self.pool._replace(
            outliers=None if outliers is None else torch.isin(repeats.site, outliers).nonzero()[:, 0],
            hidden=None if hidden is None else hidden[repeats.site],
            copies=None,
        )
        return replace(self, data=data, pool=pool, caches=Caches())

    def with_history(self, record: Record | None) -> Self:
        """This process with another history, or none. The model keeps its own."""
        history = None if record is None else History(record, self.data.embed)
        return replace(self, hyper=replace(self.hyper, history=history))

    def keep_history(self, packed: Tensor) -> Self:
        """Give the model a ``packed`` record, or an empty one, and return the process that has it."""
        self.packed_history.data = packed.to(self.packed_history)  # Whoever holds the old one keeps it.
        return self.with_history(Record.of(self.packed_history.detach()) if len(packed) else None)

    def _forget_extras(self, names: Collection[str]) -> None:
        """Drop what a fit learned beyond the hyperparameters, which holds only for those that it found.

        The covariates' effects go with their coefficients, if those are among the ``names`` that change.
        """
        if (effects := self.effects) and ("coefficients" in names or not effects.has_covariates):
            self.keep_effects(None)
        self.hyper.local_scale.zero_()
        self.choice.record()
        self.spikes.resize_(0, self.spikes.shape[1])

    def metric(self) -> Tensor:
        """The metric in which neighbours are searched: inverse lengthscales, or a matrix."""
        hyper, site = self.hyper, self.data.first_site()
        if not hyper.is_separate:
            return search_metric(hyper.correlation, site)
        return common_metric(
            [search_metric(hyper.correlation_of(output), site) for output in range(hyper.outputs)]
        )

    @property
    def trend(self) -> Trend:
        """The prior mean."""
        return Trend(self.data, self.hyper, self.smooth_mean, self.effects, self.spikes, self.metric)

    def locate(
        self,
        X: Tensor,
        covariates: Tensor | None,
        groups: Tensor | None = None,
        *,
        observed: bool = False,
        sites: Tensor | None = None,
    ) -> Located:
        """Prepare ``... x q x d`` checked inputs, which are queries unless ``observed``.

        Their ``sites`` may be at hand. Without the codes of their ``groups``, they are of new ones.
        """
        features = self.data.transforms.features(X, observed=observed)
        sites = self.data.to_sites(features, "X") if sites is None else sites
        shape, flat = features.shape[:-1], sites.flatten(0, -2)
        covariates = None if covariates is None else covariates.expand(*shape, -1).flatten(0, -2)
        points = self.hyper.shared_sum.points(flat, covariates, None if groups is None else groups.flatten())
        prior = self.trend.at(features.flatten(0, -2), covariates, flat)
        parts: list[Any] = [None if part is None else part.unflatten(0, shape) for part in (points, *prior)]
        return Located(features, sites, *parts)

    def sizes_at(
        self, X: Tensor, noise: Any, needed: bool, exposure: Any = None, trials: Any = None
    ) -> Tensor | None:
        """A family's checked sizes at ``q x d`` queries, ``q x 1``, or None. It takes no known ``noise``."""
        family, sizes = self.data.family, as_sizes(self.data.family, X, exposure, trials)
        if family is not None and noise is not None:
            raise InputError("A known noise cannot go with a family, which says how the values arise.")
        if family is not None and needed and sizes is None and self.data.sizes is not None:
            name = SIZE_NAMES[family]
            raise InputError(f"{name} is missing: this model needs it at X. For a map, give {name}=1.")
        return sizes

    def index_metric(self) -> Tensor:
        """The metric of ``index``."""
        return self.metric() if self.held_metric is None else self.held_metric.near(self.metric())

    def index(self) -> MetricIndex:
        """The index of the training sites in the current metric, rebuilt if either has changed."""
        index, kernel = (
            self.caches.index(self.data, self.index_metric(), self.backend),
            self.hyper.correlation,
        )
        may_rise = self.choice.by_correlation and not is_plain_matern(kernel) and not holds_network(kernel)
        index.correlation = kernel if may_rise and rises_with_distance(kernel, index.sites) else None
        return index

    def is_plain_dense_gp(self) -> bool:
        """Whether the kernel, the mean and the likelihood alone say all that it predicts."""
        extras = self.hyper.has_local_scale or self.hyper.is_separate or len(self.spikes) or self.data.limits
        return (
            self.rule.count >= self.data.count
            and not (extras or self.data.given)
            and not (self.hyper.further_terms or self.hyper.history)
        )

    def solver(self, blocks: float, k: int, repeatable: bool = False) -> Solver:
        """The solver for a job of ``blocks`` neighbourhoods of ``k`` points. See ``Solver.choose``."""
        is_fusable = self.hyper.shared_sum.is_fusable
        return Solver.choose(self.engine_name, is_fusable, self.data.device, blocks * k**2, repeatable)

    def training_solver(self) -> Solver:
        """The solver for all of a fit."""
        count = self.data.count
        return self.solver(_EVALUATIONS_PER_FIT * count, min(self.rule.count, count), repeatable=True)

    def observations(self, rows: Tensor | None = None, sites: Tensor | None = None) -> Observations:
        """The training data, or these ``rows``, under the current prior mean. ``sites`` may be at hand."""
        inputs, targets, covariates, noise, groups, shares = (
            self.data.held if rows is None else self.data.rows(rows)
        )
        located = self.locate(inputs, covariates, groups, observed=True, sites=sites)
        if self.data.repeats is not None and (effects := self.effects) and effects.has_covariates:
            located = self._with_pooled_effects(located, effects, rows)
        noise = None if noise is None else noise.double().expand(-1, self.data.outputs)
        return Observations(*located, (targets - located.mean).contiguous(), noise, covariates, shares)

    def _with_pooled_effects(self, located: Located, effects: Effects, rows: Tensor | None) -> Located:
        """A site's trend is the mean of its repeats' trends, and not the trend of their mean covariates."""
        repeats, (inputs, _, covariates, noise, *_) = self.data.repeats, self.data.original
        assert repeats is not None and covariates is not None and located.design is not None
        rows = torch.arange(self.data.count, device=inputs.device) if rows is None else rows
        sites, places = rows.unique(return_inverse=True)
        members = torch.isin(repeats.site, sites).nonzero()[:, 0]
        each = effects.basis.design(
            self.data.transforms.features(inputs[members], observed=True), covariates[members]
        )
        design = each.new_zeros(len(sites), each.shape[1]).index_add(
            0, torch.searchsorted(sites, repeats.site[members]), each * repeats.weights(noise)[members, :1]
        )[places]
        return located._replace(
            mean=located.mean + (design - located.design) @ effects.weights, design=design
        )

    def gather(self, rows: Tensor) -> tuple[Observations, Tensor]:
        """The observations that ``rows`` (any shape, some ``EMPTY``) name, and their places among them."""
        used, places = rows.clamp_min(0).unique(return_inverse=True)
        return self.observations(used), places.where(rows != EMPTY, EMPTY)

    def is_patched(self, rule: NeighborhoodRule) -> bool:
        """Whether ``rule`` blends patches. Without a local scale, the exact GP is as continuous."""
        is_exact = rule.count >= self.data.count and (
            rule.rows > MOST_EXACT or not self.hyper.has_local_scale
        )
        return rule.in_patches and self.data.is_whole and not is_exact

    def neighborhoods(
        self, sites: Tensor, rule: NeighborhoodRule, solver: Solver
    ) -> tuple[Observations, Tensor, Solver]:
        """What ``rule`` predicts ``q x d`` sites from, the neighbours' places in that, and their solver."""
        if not (self.is_patched(rule) and len(sites)):
            return *self.gather(rule.select(self.index(), sites)[1]), solver
        index = self.caches.index(self.data, self.index_metric(), self.backend)
        found = cover(index, sites, rule.rows, rule.on_sphere)
        used, places = found.rows.unique(return_inverse=True)
        return (
            self.observations(used),
            places,
            BlendingSolver(solver.fused, found._replace(rows=places), used),
        )

    def deviations_among_repeats(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        """How far these unpooled ``rows`` lie from their sites' means, and the variance: ``b x m``."""
        data = self.data
        assert data.repeats is not None
        own = self.unpooled().observations(rows)
        site = self.observations(data.repeats.site[rows])
        assert site.shares is not None
        known = None if own.noise is None or site.noise is None else own.noise - site.noise
        variance = self.hyper.predictive_variance(0.0, known, PIVOT_FLOOR, share=1 - site.shares[:, None])
        return own.residuals - site.residuals, variance

    def fields(self, seen: Observations) -> list[Field]:
        """What the engines take: one field if the outputs share a factorisation, or else one for each."""
        hyper, fields = self.hyper, []
        nugget, scale, shared = hyper.nugget(), hyper.scale(), hyper.shares_weights and seen.noise is None
        for output in range(1 if shared else self.data.outputs):
            values = seen.residuals if shared else seen.residuals[:, output, None].contiguous()
            known = (
                (None, None)
                if seen.noise is None
                else (seen.noise[:, output].contiguous(), 1 / scale[output])
            )
            fields.append(
                hyper.sum_of(output).field(seen.points, values, nugget[output], *known, seen.shares)
            )
        return fields

    def krige(
        self,
        fields: list[Field],
        queries: Tensor,
        neighbors: Tensor,
        solver: Solver,
        roughness: bool = False,
        own: Tensor | None = None,
    ) -> Kriged:
        """Predict the residual and its stationary variance, each ``q x m``, at the points of ``queries``.

        Args:
            roughness: Whether to measure that, which is always done if the model has a local scale.
            own: If the queries are sites that see all sites but themselves, their places in the fields.
        """
        roughness = roughness or self.hyper.has_local_scale
        return self.combined(
            [solver.krige(field, queries, neighbors, roughness, own) for field in fields], queries
        )

    def combined(self, parts: list[Kriged], queries: Tensor) -> Kriged:
        """The fields' results as one. Its variance includes the terms' ``query_noise``, but no nugget."""
        mean, variance, jitter, measured, _ = zip(*parts, strict=True)
        total = torch.stack(variance, 1) + self.hyper.shared_sum.query_noise(queries)[:, None]
        roughness = None if measured[0] is None else torch.cat(measured, 1)
        return Kriged(torch.cat(mean, 1), total * self.hyper.scale(), torch.stack(jitter).amax(0), roughness)

    def local_factor(self, kriged: Kriged, count: int | None = None) -> Tensor | None:
        """Any local scale: ``q x m`` factors on the variances of predictions from ``count`` neighbours."""
        if kriged.roughness is None:
            return None
        found = scale_features(kriged, self.hyper.scale(), self.hyper.nugget())
        count = min(count or self.rule.count, self.data.count - 1)
        return LocalScale.of(self.hyper.local_scale).factor(found, max(count, 1))

    def standard_error(self) -> StandardNormal:
        """The distribution of a prediction's error, divided by its standard deviation."""
        return LocalScale.of(self.hyper.local_scale).standard_error()
