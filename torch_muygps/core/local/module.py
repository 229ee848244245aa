"""The state of a local model: its data, settings and modules, and the ways to replace them."""

import copy
import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from typing import Any, Self

import numpy as np
import torch
from botorch.models.transforms.input import AppendFeatures
from gpytorch.kernels import Kernel
from gpytorch.likelihoods import Likelihood
from gpytorch.means import Mean
from gpytorch.models import GP
from torch import Tensor

from torch_muygps._support.checks import as_points, as_targets, check_choice, check_count
from torch_muygps._support.machine import check_conversion, settle_after_fork
from torch_muygps.columns import Columns
from torch_muygps.core.common import as_batched_queries, as_noise, refuse_on_fantasy
from torch_muygps.core.families.evidence import as_censored, as_sizes, check_values, family_named
from torch_muygps.core.families.kinds import FAMILIES
from torch_muygps.core.geometry import COORDINATES
from torch_muygps.core.hyperparameters import FAMILY_NU, Hyperparameters
from torch_muygps.core.local import defaults
from torch_muygps.core.local.caches import Caches
from torch_muygps.core.local.cautions import warn_of_contradictions
from torch_muygps.core.local.data import Rows, TrainingData, as_covariates
from torch_muygps.core.local.evidence import EvidenceModule
from torch_muygps.core.local.fantasy import Fantasies
from torch_muygps.core.local.groups import encode_groups
from torch_muygps.core.local.limits import Limits
from torch_muygps.core.local.loading import as_first_released, prepare_to_load
from torch_muygps.core.local.neighborhood import DEFAULT_COUNT, NeighborhoodChoice, UnsetCount
from torch_muygps.core.local.pool import RowPool
from torch_muygps.core.local.process import LocalProcess
from torch_muygps.core.local.replacement import checked_replacement
from torch_muygps.core.local.spikes import Spikes
from torch_muygps.core.local.state import relearn_transforms, set_anisotropy
from torch_muygps.core.local.transforms import Transforms, check_transforms
from torch_muygps.core.local.trend import TRENDS
from torch_muygps.core.noise import NuggetNoise, known_noise, learned_noise
from torch_muygps.core.terms.base import Term
from torch_muygps.core.terms.groups import GroupOffsets
from torch_muygps.covariates import CovariateColumns
from torch_muygps.errors import InputError
from torch_muygps.kriging.joint import PRODUCTS
from torch_muygps.kriging.solver import ENGINES
from torch_muygps.neighbors import BACKENDS
from torch_muygps.neighbors.rule import RULES
from torch_muygps.neighbors.sectors import MOST_AXES


class LocalModule(EvidenceModule):
    """The part of ``LocalMuyGP`` that holds its state. That class describes the arguments.

    The attributes follow GPyTorch's and BoTorch's conventions, and users may replace them at any time. So the
    equations and the training work on a ``process``, which is put together from them at each call.
    """

    train_inputs: tuple[Tensor]
    train_targets: Tensor
    covariates: Tensor | None
    checked_distance: Tensor
    local_scale: Tensor
    fantasies: Fantasies | None = None
    chosen_neighborhood: Tensor
    spikes: Tensor
    output_values: Tensor
    history: Tensor
    effects: Tensor
    is_shard = False
    # Old pickles lack these.
    limits: tuple[Any, Any] | None = None
    groups: Tensor | None = None
    group_labels: list[Any] | None = None
    neighborhood = "auto"
    columns: Columns | None = None
    covariate_columns: CovariateColumns | None = None
    trend = "auto"

    def __init__(
        self,
        train_X: Any,
        train_Y: Any,
        train_Yvar: Any = None,
        likelihood: Likelihood | None = None,
        covar_module: Kernel | None = None,
        mean_module: Mean | None = None,
        outcome_transform: Any = None,
        input_transform: Any = None,
        *,
        nn_count: int = DEFAULT_COUNT,
        anisotropy: str = "auto",
        neighbors: str = "auto",
        engine: str = "auto",
        coordinates: str = "euclidean",
        covariates: Any = None,
        products: str = "auto",
        limits: Any = None,
        groups: Any = None,
        neighborhood: str = "auto",
        trend: str = "auto",
        family: Any = None,
        exposure: Any = None,
        trials: Any = None,
        censored: Any = None,
        cokriging: bool = False,
    ) -> None:
        super().__init__()
        if cokriging:  # LocalMuyGP itself hands these to another class.
            raise InputError(f"cokriging cannot go with a {type(self).__name__}. Use LocalMuyGP.")
        if isinstance(train_Yvar, Likelihood) and likelihood is None:
            train_Yvar, likelihood = None, train_Yvar
        self.caches = Caches()
        others = {"train_Yvar": train_Yvar, "outcome_transform": outcome_transform, "limits": limits}
        self.family = family_named(family, likelihood, **others, censored=censored)
        likelihood = None if self.family else likelihood
        self.nn_count, self.neighborhood = nn_count, check_choice(neighborhood, "neighborhood", RULES)
        self.neighbors = check_choice(neighbors, "neighbors", BACKENDS)
        self.engine = check_choice(engine, "engine", ENGINES)
        self.products = check_choice(products, "products", PRODUCTS)
        self.coordinates = check_choice(coordinates, "coordinates", COORDINATES)
        self.trend = check_choice(trend, "trend", TRENDS)
        check_choice(anisotropy, "anisotropy", defaults.ANISOTROPIES)

        self.columns = Columns.of(train_X, "train_X", in_days=True)
        self.columns.warn_if_swapped(coordinates, "train_X")
        inputs = as_points(self.columns.read(train_X, "train_X"), "train_X")
        advice = "If not every output was measured in every row, use LocalMuyGP(..., cokriging=True)."
        targets = as_targets(train_Y, "train_Y", rows=len(inputs), for_gaps=advice)
        dtype, device = torch.promote_types(inputs.dtype, targets.dtype), inputs.device
        self.flat_targets = targets.ndim == 1
        targets = targets.detach().reshape(len(inputs), -1).to(device, dtype, copy=True)
        inputs = inputs.detach().to(dtype, memory_format=torch.contiguous_format, copy=True)
        noise = None
        if train_Yvar is not None:
            noise = as_noise(train_Yvar, "train_Yvar", len(inputs), targets.shape[1], device).to(dtype)
        if limits is not None:
            checked = Limits.of(limits, targets.shape[1], device)
            checked.check(targets, "train_Y")
            self.limits = checked.plain()
        self.sizes = as_sizes(self.family, targets, exposure, trials)
        self.censored = as_censored(censored, targets)
        check_transforms(input_transform, outcome_transform, coordinates)
        for name, transform in (("input", input_transform), ("outcome", outcome_transform)):
            if transform is not None:  # BoTorch detects a transform by hasattr.
                setattr(self, f"{name}_transform", transform.to(inputs))
        transforms = Transforms(input_transform, outcome_transform, dtype)
        targets, noise = transforms.learn(inputs, targets, noise)
        self.train_inputs, self.train_targets, targets = (inputs,), targets.T.squeeze(0), targets.double()
        if self.family:
            check_values(self.family, targets, self.sizes, "train_Y")
            self.family_module = FAMILIES[self.family]().to(device)
            sizes = torch.ones_like(targets) if self.sizes is None else self.sizes
            targets = self.family_module.start(targets, sizes).expand_as(targets)
        self.covariates = self.trend_module = None
        if covariates is not None:
            self.covariate_columns, covariates = CovariateColumns.learn(covariates)
            self.covariates = as_covariates(covariates, inputs).detach().clone()
            filled = self.covariate_columns.filled(self.covariates)
            self.trend_module = defaults.default_trend(filled, targets)
            targets = targets - self.trend_module(filled).detach()

        with torch.no_grad():
            sites = TrainingData(Rows(inputs, targets, None, None), transforms, coordinates, False).sites()
        dim = sites.shape[1] - (coordinates == "lonlat")
        if neighborhood in ("sectors", "patches") and dim > MOST_AXES:
            raise InputError(f"neighborhood={neighborhood!r} takes up to {MOST_AXES} inputs, not {dim}.")
        is_automatic = anisotropy == "auto" and covar_module is None
        if anisotropy == "auto":
            anisotropy = defaults.choose_anisotropy(len(sites), sites.shape[1], coordinates)
        self.anisotropy = anisotropy
        variance = defaults.target_spread(targets).square().to(dtype)
        if covar_module is None:
            correlation = defaults.default_correlation(sites, anisotropy, coordinates, dtype)
            if self.family:
                correlation.nu = FAMILY_NU
            covar_module = defaults.scaled(correlation, variance)
        self.covar_module, self.anisotropy_is_automatic = covar_module, is_automatic
        self.mean_module = defaults.default_mean(targets) if mean_module is None else mean_module
        self.likelihood = defaults.choose_likelihood(likelihood, noise, self.covar_module)
        if likelihood is not None and (noise := known_noise(likelihood)) is not None:
            as_noise(noise, "likelihood's noise", len(inputs), targets.shape[1], device)
        if groups is not None:
            codes, self.group_labels = encode_groups(groups, len(inputs))
            self.groups, self.group_module = codes.to(device), GroupOffsets()
        for name, value in as_first_released(self).items():
            self.register_buffer(name, value)
        self.chosen_neighborhood = NeighborhoodChoice.buffer()
        if limits is not None and censored is not False:
            self.slack = inputs.new_zeros(2, self.num_outputs)
        self.register_buffer("checked_distance", torch.tensor(math.inf))
        self.to(device, dtype)
        if likelihood is None:
            # Single trials cannot tell a nugget from their own chance.
            is_binary = self.family == "binomial" and bool((sizes == 1).all())
            has_nugget = train_Yvar is None and not is_binary
            self.set_hyperparameters(nugget=defaults.start_nugget(input_transform) if has_nugget else 0.0)
            self.hyper.by_name()["nugget"].raw.requires_grad_(has_nugget)
            warn_of_contradictions(self.training_data.held, self.censored)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        for name, value in as_first_released(self).items():
            if name not in self._buffers:
                self.register_buffer(name, value)
        self.chosen_neighborhood = NeighborhoodChoice.upgraded(self.chosen_neighborhood)
        if self.covariate_columns is not None:
            self.covariate_columns = CovariateColumns.upgraded(self.covariate_columns)

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "covar_module":
            value = defaults.checked_kernel(value, self.train_targets.new_ones(self.num_outputs))
            self.anisotropy_is_automatic = False
            noise = learned_noise(self.likelihood) if hasattr(self, "likelihood") else None
            if isinstance(noise, NuggetNoise):
                noise.follow(value)
        super().__setattr__(name, value)

    @property
    def nn_count(self) -> int:
        """The number of neighbours: the one that was given, or else the last fit's choice, or else 50."""
        return self.choice.rule().count

    @nn_count.setter
    def nn_count(self, value: int) -> None:
        self.__dict__["nn_count"] = value if isinstance(value, UnsetCount) else check_count(value, "nn_count")

    @property
    def choice(self) -> NeighborhoodChoice:
        """What decides the neighbourhood rule."""
        on_sphere = self.coordinates == "lonlat"
        added = 0 if self.fantasies is None else self.fantasies.inputs.shape[-2]
        rows = 0 if self.is_shard else self.num_observations + added
        return NeighborhoodChoice(
            vars(self)["nn_count"], self.neighborhood, on_sphere, self.chosen_neighborhood, rows
        )

    @property
    def num_outputs(self) -> int:
        """The number of outputs, ``m``."""
        return 1 if self.train_targets.ndim == 1 else len(self.train_targets)

    @property
    def num_observations(self) -> int:
        """The number of training points, ``n``."""
        return len(self.train_inputs[0])

    @property
    def training_data(self) -> TrainingData:
        """The training rows as they are now."""
        targets = torch.atleast_2d(self.train_targets).T
        return TrainingData(
            Rows(self.train_inputs[0], targets, self.covariates, known_noise(self.likelihood), self.groups),
            Transforms(
                self._modules.get("input_transform"), self._modules.get("outcome_transform"), targets.dtype
            ),
            self.coordinates,
            self.flat_targets,
            None if self.limits is None else Limits.of(self.limits, targets.shape[1], targets.device),
            self.group_labels,
            columns=self.columns,
            covariate_columns=self.covariate_columns or CovariateColumns(),
            family=self.family,
            sizes=self.sizes,
        )

    def batched_queries(self, value: Any, name: str, observed: bool = False) -> Tensor:
        """A user's points, checked, as ``... x q x d``. A transform may widen any but ``observed`` ones."""
        transform = self._modules.get("input_transform")
        parts = () if observed or transform is None else transform.modules()
        appends = any(isinstance(part, AppendFeatures) for part in parts)
        return as_batched_queries(value, name, self.train_inputs[0], self.columns, appends)

    @property
    def hyper(self) -> Hyperparameters:
        """The modules that hold the hyperparameters now."""
        modules = self.covar_module, self.mean_module, self.likelihood, self.trend_module
        further = tuple(part for part in self.children() if isinstance(part, Term))
        history = self.caches.history(self.history, lambda: self.training_data)
        return Hyperparameters(
            *(self, self.num_outputs, *modules, further, self.local_scale, self.output_values, history),
            self.family_module if self.family else None,
        )

    def add_term(self, name: str, term: Term) -> None:
        """Add a term to the covariance, as the attribute ``name``."""
        taken = [own for own in term.by_name() if own in self.hyper.by_name()] + [name] * hasattr(self, name)
        if taken:
            raise InputError(f"term cannot be added: this model already has a {taken[0]!r}.")
        self.add_module(name, term.to(self.train_targets))

    def process(
        self, action: str | None = None, *, pooled: bool = True, targets: Tensor | None = None
    ) -> LocalProcess:
        """The Gaussian process of the training data. Name an ``action`` to refuse it on a fantasy model.

        Unless ``pooled`` it holds the rows as they were given. Otherwise their repeats are pooled, and any
        ``evidence`` is replaced by its pseudo-values, or else by these ``n x m`` ``targets`` to train on.
        """
        settle_after_fork()
        if action is not None:
            refuse_on_fantasy(action, self.fantasies)
        data, hyper, choice, caches = self.training_data, self.hyper, self.choice, self.caches
        if targets is not None:
            data = replace(data, held=data.held._replace(targets=targets))
        elif pooled and (pseudo := self._settled(data)) is not None:
            data = data.standing_in(pseudo)
        if pooled and choice.pools:
            learns_noise = any(p.requires_grad for p in self.likelihood.parameters()) or hyper.nugget().any()
            if targets is not None and not learns_noise:  # A fit would blame their scatter on a vast scale.
                data = replace(data, held=data.held.reconciled())
            by_covariates = any(term.reads_covariates for term in hyper.further_terms)
            data, caches = caches.pooled(data, not learns_noise, by_covariates)
        return LocalProcess(
            *(data, hyper, self.mean_at, self.spikes, self.history, self.effects, self.trend == "auto"),
            *(choice.rule(), choice, self.neighbors, self.engine, caches, self.checked_distance),
            *(self._richest_metric, RowPool()),
        )

    @contextmanager
    def _richest_metric(self) -> Iterator[None]:
        """Free an automatic metric of the limits that the number of rows sets, unless the block fails."""
        before, kernel = self.anisotropy, self.hyper.correlation
        dim = self.training_data.first_site().shape[1]
        if not (self.anisotropy_is_automatic and kernel.raw_lengthscale.requires_grad):
            yield
            return
        richest = defaults.choose_anisotropy(math.inf, dim, self.coordinates)
        self.anisotropy = set_anisotropy(kernel, richest, dim)
        try:
            yield
        except BaseException:
            self.anisotropy = set_anisotropy(kernel, before, dim)
            raise

    def snapshot(self) -> Self:
        """A copy in evaluation mode that shares this model's data and index."""
        shared = [*self.train_inputs, self.train_targets, self.covariates, self.groups, self.group_labels]
        shared += [self.sizes, self.censored, self.pseudo]
        shared += [] if known_noise(self.likelihood) is None else [self.likelihood.noise_covar.noise]
        other = copy.deepcopy(self, {id(part): part for part in (*shared, self.fantasies)}).eval()
        other.caches = self.caches.copy()
        return other

    def mean_at(self, points: Tensor, covariates: Tensor | None) -> Tensor:
        """The prior mean at ``q x d`` transformed inputs, as ``q x m`` in float64."""
        mean = torch.atleast_2d(self.mean_module(points.to(self.train_targets.dtype))).T.double()
        mean = mean.expand(-1, self.num_outputs)
        if self.trend_module is None or covariates is None:
            return mean
        return mean + self.trend_module((self.covariate_columns or CovariateColumns()).filled(covariates))

    def hyperparameters(self) -> dict[str, Any]:
        """Return ``nu``, ``lengthscale``, ``scale``, ``nugget`` and ``mean``, in the data's units.

        A rotated metric adds ``shear``, covariates add ``coefficients`` and groups ``group_nugget``. Scalars
        are floats. What each output has for itself comes again, a row for each, as ``output_nugget`` and so
        on. A fit may add a stack's ``history`` and the covariates' ``effects``, each packed into one vector.
        Without covariates it adds ``mean_uncertainty``, the variance of the mean as a share of the scale.
        ``Normalize`` and ``Standardize`` are undone. Under a nonlinear transform the units are
        its output's.
        """
        return self.process(pooled=False).hyperparameters()

    def set_hyperparameters(self, **values: Any) -> None:
        """Set any of ``hyperparameters()``. A single ``lengthscale`` makes the kernel isotropic.

        The model becomes the stationary GP with these values: a local scale that ``fit`` learned is
        dropped, and so are its choice of neighbours, its handling of outliers and ``mean_uncertainty``. All
        outputs share what is set, unless its name starts with ``output_``.

        A stack's history stays, since the kernel describes what that leaves. Setting both ``mean`` and
        ``scale`` without it drops it, as does ``history=[]``. Setting ``coefficients`` without ``effects``
        leaves the plain slopes, taken as known.
        """
        # Another model's fit may have used a richer metric than this one starts with.
        is_richer = bool({"shear", "output_shear"} & values.keys()) or (
            self.anisotropy == "none" and np.ndim(values.get("lengthscale", 0)) > 0
        )
        with self._richest_metric() if is_richer else nullcontext():
            self.process(pooled=False).set_hyperparameters(values)
        self.slack.zero_()

    def set_train_data(
        self,
        inputs: Any = None,
        targets: Any = None,
        strict: bool = True,
        *,
        train_Yvar: Any = None,
        covariates: Any = None,
        groups: Any = None,
        exposure: Any = None,
        trials: Any = None,
        censored: Any = None,
    ) -> None:
        """Replace any of the data, and keep the hyperparameters and transforms.

        Args:
            inputs: ``n x d`` or ``n``.
            targets: Shaped as ``train_targets`` or ``train_Y``, in the units of ``train_targets``.
            strict: Whether the number of rows must stay the same.
            train_Yvar: Known noise variances in the same units, if the model has them.
            covariates: ``n x c``, if the model has them.
            groups: ``n`` labels, if the model has them.
            exposure: As in the constructor. This and the next two are needed if the number of rows changes.
            trials: As in the constructor.
            censored: As in the constructor.
        """
        data = self.process("set_train_data", pooled=False).data
        new, labels = checked_replacement(data, inputs, targets, strict, train_Yvar, covariates, groups)
        self._replace_evidence(new.targets.to(data.device), exposure, trials, censored)
        dtype = torch.promote_types(new.inputs.dtype, new.targets.dtype)
        self.to(torch.promote_types(data.inputs.dtype, dtype))  # No digit is cut.
        # The copies stay in autograd's graph, so a network outside the model can be trained through them.
        if inputs is not None:
            own = new.inputs.to(self.train_targets, memory_format=torch.contiguous_format, copy=True)
            self.train_inputs = (own,)
        if new.covariates is not None:
            self.covariates = new.covariates.clone()
        if new.groups is not None:
            self.groups, self.group_labels = new.groups.to(data.device), labels
        self._store_outcomes(new.targets, new.noise)
        self.spikes = self._own_spikes(self.spikes)
        if (held := self.training_data.held).has_exact_values and not self.hyper.nugget().any():
            warn_of_contradictions(held, self.censored)

    def _own_spikes(self, table: Tensor) -> Tensor:
        """The part of a table of spikes that belongs to readings in the present data."""
        if len(table) == 0 or self.is_shard:  # The other shards have the other readings.
            return table
        spikes = Spikes.of(table.to(self.spikes.device), self.num_outputs)
        return spikes.among(self.training_data.held).table()

    def _store_outcomes(self, targets: Tensor, noise: Tensor | None) -> None:
        """Keep copies of ``n x m`` targets and known noise, in GPyTorch's layout."""
        self.train_targets = targets.T.squeeze(0).to(self.train_targets, copy=True)
        if noise is not None:
            self.likelihood.noise_covar.noise = noise.T.squeeze(0).to(self.train_targets, copy=True)

    def train(self, mode: bool = True) -> Self:
        """Switch the mode. The transforms keep the bounds and moments that they have."""
        GP.train(self, mode)  # Not BoTorch's, which would swap train_inputs for their transforms.
        self.training_data.transforms.freeze()
        return self

    def _clear_cache(self) -> None:
        self.caches.expire()

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        check_conversion(fn, self.train_targets)
        self.train_inputs, self.train_targets = (fn(self.train_inputs[0]),), fn(self.train_targets)
        for name in ("covariates", "groups", "sizes", "censored"):
            if (column := getattr(self, name)) is not None:
                setattr(self, name, column.to(self.train_targets.device))
        if self.fantasies is not None:
            inputs, targets, noise = self.fantasies
            self.fantasies = Fantasies(fn(inputs), fn(targets), None if noise is None else fn(noise))
        return super()._apply(fn, recurse)

    def load_state_dict(
        self,
        state_dict: Mapping[str, Any],
        strict: bool = True,
        keep_transforms: bool = True,
        assign: bool = False,
    ) -> Any:
        """Load the hyperparameters and transforms of a model that may have other data.

        With ``keep_transforms=False`` the transforms then learn again from this model's data.
        """
        if assign and (floats := [value for value in state_dict.values() if value.is_floating_point()]):
            self.to(floats[0])
        result = torch.nn.Module.load_state_dict(self, state_dict, strict=strict, assign=assign)
        if not keep_transforms:
            self._store_outcomes(*relearn_transforms(self.training_data))
            self.spikes = self._own_spikes(self.spikes)
        return result

    def _save_to_state_dict(self, destination: dict[str, Any], prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        if self.columns is not None and set(self.columns.per_day) - {1}:
            destination[f"{prefix}per_day"] = torch.tensor(self.columns.per_day)

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        prepare_to_load(self, state_dict, prefix)
        GP._load_from_state_dict(self, state_dict, prefix, *args)
