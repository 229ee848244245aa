"""The local Gaussian process itself: data and hyperparameters, joined by a search and an engine."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, NamedTuple

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from torch_muygps.core.geometry import (
    HeldMetric,
    InOwnDtype,
    MetricIndex,
    common_metric,
    holds_network,
    is_plain_matern,
    search_metric,
)
from torch_muygps.core.hyperparameters import Hyperparameters
from torch_muygps.core.local.caches import Caches
from torch_muygps.core.local.data import TrainingData
from torch_muygps.core.local.groups import NEW_GROUP
from torch_muygps.core.local.neighborhood import NeighborhoodChoice
from torch_muygps.core.local.pool import RowPool
from torch_muygps.core.local.spikes import Spikes
from torch_muygps.core.local.units import read_in_data_units, write_in_data_units
from torch_muygps.core.local_scale import LocalScale, scale_features
from torch_muygps.distributions import StandardNormal
from torch_muygps.kriging.batched import krige_batched
from torch_muygps.kriging.dense import DenseFactor, is_dense
from torch_muygps.kriging.engines import Engine, choose_engine
from torch_muygps.kriging.problem import EMPTY, PIVOT_FLOOR, Field, KernelField, Kriged, MaternField
from torch_muygps.kriging.weights import krige_with_roughness
from torch_muygps.neighbors.correlated import rises_with_distance
from torch_muygps.neighbors.rule import NeighborhoodRule

_EVALUATIONS_PER_FIT = 50


class Observations(NamedTuple):
    """Training rows as the engines see them, in float64.

    Attributes:
        sites: Embedded locations, ``n x d``.
        residuals: Targets less the prior mean, ``n x m``.
        noise: Known noise variances, ``n x m``, or None.
        features: What the mean module sees: the locations after any input transform, ``n x d``.
        covariates: ``n x c``, or None.
        groups: The groups' codes, ``n``, or None.
        shares: The share of the learned noise that each row has, ``n``, or None if no repeats are pooled.
    """

    sites: Tensor
    residuals: Tensor
    noise: Tensor | None
    features: Tensor
    covariates: Tensor | None
    groups: Tensor | None
    shares: Tensor | None


@dataclass(frozen=True)
class LocalProcess:
    """All that predicting and training need of a local model. It shares the model's tensors and modules.

    Attributes:
        trend_at: The prior mean (``q x m``) at ``q x d`` transformed inputs and their covariates, without
            spikes.
        spikes: The table of any ``Spikes``.
        rule: Which rows a query is predicted from.
        choice: What the model's user and its last fit have said about that.
        backend: The name of the neighbour search.
        engine_name: One of ``ENGINES``.
        checked_distance: How far from the data, in lengthscales, the last fit held points out.
        richest_metric: A block in which ``anisotropy="auto"`` has all the freedom that a fit may use.
        pool: Which rows a fit may hold out.
        held_metric: Lets a fit on many rows search in a metric that is only close to the kernel's.
    """

    data: TrainingData
    hyper: Hyperparameters
    trend_at: Callable[[Tensor, Tensor | None], Tensor]
    spikes: Tensor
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

    def hyperparameters(self) -> dict[str, Any]:
        """The values by name, in the data's units."""
        return read_in_data_units(self.data, self.hyper)

    def set_hyperparameters(self, values: dict[str, Any]) -> None:
        """Set some of ``hyperparameters()``."""
        write_in_data_units(self.data, self.hyper, values)
        self._forget_extras()
        self.caches.expire()
        if "lengthscale" in values or "shear" in values:
            self.checked_distance.fill_(torch.inf)

    def forget_fit(self) -> None:
        """Go back to the stationary GP with the shared hyperparameters."""
        self.hyper.output_values.resize_(0, 0)
        self._forget_extras()

    def _forget_extras(self) -> None:
        """Drop what a fit learned beyond the hyperparameters, which holds only for those that it found."""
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

    def mean_at(self, features: Tensor, covariates: Tensor | None, sites: Tensor | None = None) -> Tensor:
        """The prior mean, ``q x m``, at ``q x d`` transformed inputs, whose ``sites`` may be at hand."""
        mean = self.trend_at(features, covariates)
        if len(self.spikes) == 0:
            return mean
        sites = self.data.to_sites(features, "X") if sites is None else sites
        return mean + Spikes.of(self.spikes, self.data.outputs).at(self.data, self.metric(), sites)

    def index_metric(self) -> Tensor:
        """The metric of ``index``."""
        return self.metric() if self.held_metric is None else self.held_metric.near(self.metric())

    def index(self) -> MetricIndex:
        """The index of the training sites in the current metric, rebuilt if either has changed."""
        index, kernel = (
            self.caches.index(self.data, self.index_metric(), self.backend),
            self.hyper.correlation,
        )
        # A model from an old file neither pools nor does this.
        may_rise = self.choice.pools and not is_plain_matern(kernel) and not holds_network(kernel)
        index.correlation = kernel if may_rise and rises_with_distance(kernel, index.sites) else None
        return index

    def is_plain_dense_gp(self) -> bool:
        """Whether the kernel, the mean and the likelihood alone say all that it predicts."""
        extras = self.hyper.has_local_scale or self.hyper.is_separate or len(self.spikes) or self.data.limits
        return self.rule.count >= self.data.count and not extras and self.data.held.groups is None

    def engine(self, blocks: float, k: int, repeatable: bool = False) -> Engine:
        """The engine for a job of ``blocks`` neighbourhoods of ``k`` points. See ``choose_engine``."""
        return choose_engine(
            self.engine_name,
            is_matern=is_plain_matern(self.hyper.correlation),
            device=self.data.device,
            entries=blocks * k**2,
            repeatable=repeatable,
        )

    def training_engine(self) -> Engine:
        """The engine for all of a fit's solves."""
        count = self.data.count
        return self.engine(_EVALUATIONS_PER_FIT * count, min(self.rule.count, count), repeatable=True)

    def observations(self, rows: Tensor | None = None, sites: Tensor | None = None) -> Observations:
        """The training data, or these ``rows``, under the current prior mean. ``sites`` may be at hand."""
        inputs, targets, covariates, noise, groups, shares = (
            self.data.held if rows is None else self.data.rows(rows)
        )
        features = self.data.transforms.features(inputs, observed=True)
        return Observations(
            self.data.to_sites(features, "train_X") if sites is None else sites,
            (targets - self.mean_at(features, covariates, sites)).contiguous(),
            None if noise is None else noise.double().expand(-1, self.data.outputs),
            features,
            covariates,
            None if groups is None else groups.double(),
            shares,
        )

    def gather(self, rows: Tensor) -> tuple[Observations, Tensor]:
        """The observations that ``rows`` (any shape, some ``EMPTY``) name, and their places among them."""
        used, places = rows.clamp_min(0).unique(return_inverse=True)
        return self.observations(used), places.where(rows != EMPTY, EMPTY)

    def deviations_among_repeats(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        """How far these unpooled ``rows`` lie from their sites' means, and the variance: ``b x m``."""
        data = self.data
        assert data.repeats is not None
        own = replace(self, data=replace(data, held=data.original)).observations(rows)
        site = self.observations(data.repeats.site[rows])
        assert site.shares is not None
        known = None if own.noise is None or site.noise is None else own.noise - site.noise
        variance = self.hyper.predictive_variance(0.0, known, PIVOT_FLOOR, share=1 - site.shares[:, None])
        return own.residuals - site.residuals, variance

    def kernel_on_sites(self, output: int) -> Kernel:
        """One output's correlation, in a form that takes float64 sites."""
        kernel = self.hyper.correlation_of(output)
        return InOwnDtype(kernel) if holds_network(kernel) else kernel

    def fields(self, seen: Observations) -> list[Field]:
        """What the engines take: one field if the outputs share a factorisation, or else one for each."""
        nugget, scale, shared = self.hyper.nugget(), self.hyper.scale(), self.hyper.shares_weights
        fields: list[Field] = []
        for output in range(1 if shared else self.data.outputs):
            kernel = self.kernel_on_sites(output)
            values = seen.residuals if shared else seen.residuals[:, output, None].contiguous()
            noise = (
                (None, None)
                if seen.noise is None
                else (seen.noise[:, output].contiguous(), 1 / scale[output])
            )
            known = *noise, seen.shares, seen.groups, self.hyper.group_nugget()
            if is_plain_matern(kernel):
                metric = kernel.metric(seen.sites.shape[1])
                fields.append(
                    MaternField(seen.sites, values, metric, kernel.nu.double(), nugget[output], *known)
                )
            else:
                fields.append(KernelField(seen.sites, values, kernel, nugget[output], *known))
        return fields

    def krige(
        self,
        fields: list[Field],
        queries: Tensor,
        neighbors: Tensor,
        engine: Engine,
        roughness: bool = False,
        groups: Tensor | None = None,
        own: Tensor | None = None,
    ) -> Kriged:
        """Predict the residual and its stationary latent variance, each ``q x m``, at embedded queries.

        Args:
            roughness: Whether to measure that, which is always done if the model has a local scale.
            groups: The queries' groups, by default new ones. The result includes their offsets.
            own: If the queries are sites that see all sites but themselves, their places in the fields.
        """
        roughness = roughness or self.hyper.has_local_scale
        if fields[0].groups is not None:
            groups = (
                (torch.full_like(queries[:, 0], NEW_GROUP) if groups is None else groups).detach().double()
            )
        if is_dense(fields[0], neighbors, own is not None):
            parts = [DenseFactor.of(f).krige(queries, neighbors, roughness, groups, own) for f in fields]
        elif roughness and torch.is_grad_enabled():
            parts = [
                krige_with_roughness(f, queries, neighbors, engine is not krige_batched, groups)
                for f in fields
            ]
        else:
            parts = [engine(field, queries, neighbors, roughness, groups) for field in fields]
        mean, variance, jitter, measured = zip(*parts, strict=True)
        latent = torch.stack(variance, 1) * self.hyper.scale()
        return Kriged(
            torch.cat(mean, 1),
            latent,
            torch.stack(jitter).amax(0),
            torch.cat(measured, 1) if roughness else None,
        )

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
