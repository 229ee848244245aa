"""``LocalMuyGP``: a Gaussian process that predicts each point from its nearest neighbours."""

import math
from typing import Any

import torch
from gpytorch.kernels import Kernel
from gpytorch.likelihoods import Likelihood
from gpytorch.means import Mean
from torch import Tensor

from torch_muygps.checks import (
    as_points,
    as_targets,
    as_tensor,
    check_choice,
    check_count,
    check_finite,
    check_non_negative,
)
from torch_muygps.errors import InputError
from torch_muygps.kriging.engines import ENGINES, Engine, choose_engine
from torch_muygps.kriging.joint import PRODUCTS
from torch_muygps.kriging.problem import Field, Kriged
from torch_muygps.models import local_defaults as defaults
from torch_muygps.models import local_record
from torch_muygps.models import local_transforms as transforms
from torch_muygps.models.geometry import (
    COORDINATES,
    MetricIndex,
    is_plain_matern,
    on_sphere,
    search_metric,
)
from torch_muygps.models.hyperparameters import read_hyperparameters, slots, write_hyperparameters
from torch_muygps.models.local_caches import Caches
from torch_muygps.models.local_fields import Observations, StoredRows, fields_of
from torch_muygps.models.local_interfaces import LocalInterfaces
from torch_muygps.models.local_prediction import leave_one_out, predict
from torch_muygps.models.noise import NuggetNoise, known_noise, learned_noise
from torch_muygps.neighbors import BACKENDS
from torch_muygps.prediction import Prediction


class LocalMuyGP(LocalInterfaces):
    """A Gaussian process that conditions each prediction on its ``nn_count`` nearest observations.

    The covariance is ``scale * (matern(nu, distance / lengthscale) + nugget * I)``. Hyperparameters start
    from the data, so nothing needs standardising. Several outputs share the correlation and the nugget,
    and each has its own scale and mean. The model keeps a copy of the data and computes in float64.

    Args:
        train_X: Locations, ``n x d`` or ``n``: a tensor, array or data frame.
        train_Y: Observations, ``n``, ``n x 1`` or ``n x m``.
        train_Yvar: Known noise variances, ``n`` or ``n x m``. With them the nugget starts frozen at zero.
            A likelihood in this place, as GPyTorch's models take it, is read as ``likelihood``.
        likelihood: A GPyTorch Gaussian likelihood, in place of the nugget.
        covar_module: A GPyTorch kernel, in place of the Matern. One that is no ``ScaleKernel`` is wrapped in
            one that starts at 1.
        mean_module: A GPyTorch mean, in place of the constant.
        outcome_transform: A BoTorch outcome transform.
        input_transform: A BoTorch input transform, or a feature network that maps ``n x d`` to ``n x p``.
        nn_count: The number of neighbours.
        anisotropy: ``"none"``, ``"diagonal"`` (a lengthscale per axis), ``"full"`` (any rotation), or
            ``"auto"`` for the richest that the data support.
        neighbors: The search: ``"kdtree"``, ``"keops"``, ``"torch"`` or ``"auto"``.
        engine: ``"torch"``, ``"fused"`` (compiled, for the Matern kernel on a CPU) or ``"auto"``.
        coordinates: ``"euclidean"``, or ``"lonlat"`` for longitude and latitude in degrees. Distance is then
            the chord through the sphere, in degrees of arc (111.2 km on the Earth).
        covariates: ``n x c`` or ``n`` values that enter a linear trend, and not the distance.
        products: How a large joint covariance multiplies vectors: ``"keops"``, ``"torch"``, or ``"auto"`` for
            the faster.
    """

    checked_distance: Tensor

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
        nn_count: int = 50,
        anisotropy: str = "auto",
        neighbors: str = "auto",
        engine: str = "auto",
        coordinates: str = "euclidean",
        covariates: Any = None,
        products: str = "auto",
    ) -> None:
        super().__init__()
        if isinstance(train_Yvar, Likelihood) and likelihood is None:
            train_Yvar, likelihood = None, train_Yvar
        self.caches = Caches()
        self.nn_count = check_count(nn_count, "nn_count")
        self.neighbors = check_choice(neighbors, "neighbors", BACKENDS)
        self.engine = check_choice(engine, "engine", ENGINES)
        self.products = check_choice(products, "products", PRODUCTS)
        self.coordinates = check_choice(coordinates, "coordinates", COORDINATES)
        check_choice(anisotropy, "anisotropy", defaults.ANISOTROPIES)

        inputs = as_points(train_X, "train_X")
        targets = as_targets(train_Y, "train_Y", rows=len(inputs))
        dtype, device = torch.promote_types(inputs.dtype, targets.dtype), inputs.device
        self.flat_targets = targets.ndim == 1
        targets = targets.detach().reshape(len(inputs), -1).to(device, dtype, copy=True)
        self.train_inputs = (inputs.detach().to(dtype, memory_format=torch.contiguous_format, copy=True),)
        self.train_targets = targets.T.squeeze(0)
        self.covariates = None
        self.trend_module = None
        noise = None if train_Yvar is None else self.as_noise(train_Yvar, "train_Yvar", len(inputs)).to(dtype)
        transforms.attach(self, input_transform, outcome_transform)
        targets, noise = transforms.learn(self, targets, noise)
        self.train_targets, targets = targets.T.squeeze(0), targets.double()
        if covariates is not None:
            self.covariates = self.as_covariates(covariates, len(inputs)).detach().clone()
            self.trend_module = defaults.default_trend(self.covariates, targets)
            targets = targets - self.trend_module(self.covariates).detach()

        with torch.no_grad():
            sites = self.sites()
        is_automatic = anisotropy == "auto" and covar_module is None
        if anisotropy == "auto":
            anisotropy = defaults.choose_anisotropy(len(sites), sites.shape[1], coordinates)
        self.anisotropy = anisotropy
        variance = defaults.target_spread(targets).square().to(dtype)
        if covar_module is None:
            covar_module = defaults.scaled(defaults.default_correlation(sites, anisotropy, dtype), variance)
        self.covar_module, self.anisotropy_is_automatic = covar_module, is_automatic
        self.mean_module = defaults.default_mean(targets) if mean_module is None else mean_module
        self.likelihood = defaults.choose_likelihood(likelihood, noise, self.covar_module)
        if likelihood is not None and (noise := known_noise(likelihood)) is not None:
            self.as_noise(noise, "likelihood's noise", len(inputs))
        self.register_buffer("checked_distance", torch.tensor(math.inf))
        self.to(device, dtype)
        if likelihood is None:
            self.set_hyperparameters(
                nugget=defaults.start_nugget(input_transform) if train_Yvar is None else 0.0
            )
            slots(self)["nugget"].raw.requires_grad_(train_Yvar is None)
        self.warned_of_distance = False

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "covar_module":
            value = defaults.checked_kernel(value, self.train_targets.new_ones(self.num_outputs))
            self.anisotropy_is_automatic = False
            if hasattr(self, "likelihood") and isinstance(
                noise := learned_noise(self.likelihood), NuggetNoise
            ):
                noise.follow(value)
        super().__setattr__(name, value)

    @property
    def num_outputs(self) -> int:
        """The number of outputs, ``m``."""
        return 1 if self.train_targets.ndim == 1 else len(self.train_targets)

    @property
    def num_observations(self) -> int:
        """The number of training points, ``n``."""
        return len(self.train_inputs[0])

    def varying_outputs(self) -> Tensor:
        """Which of the ``m`` outputs are not constant."""
        self.require_own_data("Training")
        lowest, highest = torch.atleast_2d(self.train_targets).aminmax(dim=1)
        return highest > lowest

    def as_noise(self, value: Any, name: str, rows: int) -> Tensor:
        """Check noise variances, one for all or one per row, and return them as ``rows x m``."""
        noise = as_tensor(value, name).detach()
        noise = check_finite(noise, name) if noise.ndim == 0 else as_targets(noise, name, rows=rows)
        if noise.ndim == 2 and noise.shape[1] not in (1, self.num_outputs):
            raise InputError(f"{name} has {noise.shape[1]} columns, for {self.num_outputs} output(s).")
        noise = check_non_negative(noise, name).to(self.train_targets.device, torch.float64)
        return (noise[:, None] if noise.ndim == 1 else noise).expand(rows, self.num_outputs)

    def as_covariates(self, value: Any, rows: int) -> Tensor:
        """Check covariates for ``rows`` points, and return them as ``rows x c``."""
        dim = None if self.covariates is None else self.covariates.shape[1]
        covariates = as_points(value, "covariates", dim=dim, allow_empty=True)
        if len(covariates) != rows:
            raise InputError(f"covariates has {len(covariates)} rows, but there are {rows} points.")
        return covariates.to(self.train_targets.device)

    def check_covariates_given(self, value: Any) -> None:
        """Raise unless covariates are given exactly when the model has them."""
        if value is None and self.covariates is not None:
            raise InputError(
                "covariates is missing: this model has a trend on covariates, and needs them at X."
            )
        if value is not None and self.covariates is None:
            raise InputError("covariates was given, but this model was built without any.")

    def as_queries(self, value: Any, name: str) -> Tensor:
        """Check points in the units of ``train_X``, and return them as ``q x d`` on the model's device."""
        inputs = self.train_inputs[0]
        return as_points(value, name, dim=inputs.shape[1], allow_empty=True).to(inputs.device)

    def to_sites(self, points: Tensor, name: str) -> Tensor:
        """Map ``... x d`` transformed inputs to the float64 space in which the kernel measures distance."""
        return on_sphere(points, name) if self.coordinates == "lonlat" else points.double()

    def embed(self, X: Tensor, name: str = "X", *, observed: bool = False) -> Tensor:
        """Map ``... x d`` inputs, queries unless ``observed``, through the input transform to sites."""
        if not hasattr(self, "input_transform"):
            return self.to_sites(X, name)
        points = transforms.features(self, X.reshape(-1, X.shape[-1]), observed=observed)
        if len(points) != X.shape[:-1].numel():
            raise InputError(f"input_transform turns each row of {name} into several. Use posterior.")
        return self.to_sites(points, name).reshape(*X.shape[:-1], points.shape[-1])

    def sites(self, rows: Tensor | None = None) -> Tensor:
        """The embedded training inputs, or those in ``rows`` (indices of any shape)."""
        inputs = self.train_inputs[0]
        return self.embed(inputs if rows is None else inputs[rows], "train_X", observed=True)

    def mean_at(self, points: Tensor, covariates: Tensor | None) -> Tensor:
        """The prior mean at ``q x d`` transformed inputs, as ``q x m`` in float64."""
        mean = torch.atleast_2d(self.mean_module(points.to(self.train_targets.dtype))).T.double()
        mean = mean.expand(-1, self.num_outputs)
        return mean if self.trend_module is None else mean + self.trend_module(covariates)

    def prior_mean(self, X: Tensor, covariates: Tensor | None) -> Tensor:
        """The prior mean at ``q x d`` inputs, as ``q x m`` in float64 and the units of ``train_targets``."""
        return self.mean_at(transforms.features(self, X, observed=False), covariates)

    def stored_rows(self, rows: Tensor | None = None) -> StoredRows:
        """The training data, or the given ``rows`` of it."""
        inputs, targets = self.train_inputs[0], torch.atleast_2d(self.train_targets).T
        covariates, noise = self.covariates, known_noise(self.likelihood)
        if rows is not None:
            inputs, targets = inputs[rows], targets[rows]
            covariates = None if covariates is None else covariates[rows]
            noise = None if noise is None else noise[rows]
        return StoredRows(inputs, targets, covariates, noise)

    def observations(self, rows: Tensor | None = None) -> Observations:
        """The same, ready for ``krige``."""
        inputs, targets, covariates, noise = self.stored_rows(rows)
        inputs = transforms.features(self, inputs, observed=True)
        return Observations(
            self.to_sites(inputs, "train_X"),
            (targets - self.mean_at(inputs, covariates)).contiguous(),
            None if noise is None else noise.double().expand(-1, self.num_outputs),
            inputs,
            covariates,
        )

    @torch.no_grad()
    def metric(self) -> Tensor:
        """The metric in which neighbours are searched: inverse lengthscales, or a matrix."""
        return search_metric(
            self.covar_module.base_kernel, self.embed(self.train_inputs[0][:1], observed=True)
        )

    def neighbor_index(self) -> MetricIndex:
        """The index of the training sites in the current metric, rebuilt if either has changed."""
        return self.caches.index(self)

    def scale(self) -> Tensor:
        """The signal variance of each output, ``m``, in float64."""
        return self.covar_module.outputscale.double().reshape(-1).expand(self.num_outputs)

    def nugget(self) -> Tensor:
        """The learned noise-to-signal ratio of each output, ``m``, in float64."""
        noise = learned_noise(self.likelihood)
        if noise is None:
            return torch.zeros_like(self.scale())
        if isinstance(noise, NuggetNoise):
            return noise.nugget.double().expand(self.num_outputs)
        return noise.noise.double().reshape(-1) / self.scale()

    def typical_noise(self) -> Tensor | None:
        """The average known noise variance of each output, ``m``, which stands in for a new point's."""
        noise = known_noise(self.likelihood)
        return None if noise is None else noise.double().mean(0).expand(self.num_outputs)

    @property
    def noise_is_relative(self) -> bool:
        """Whether all noise is a share of the scale, so that the kriging weights do not depend on it."""
        return known_noise(self.likelihood) is None and isinstance(
            learned_noise(self.likelihood), NuggetNoise
        )

    def fields(self, data: Observations) -> list[Field]:
        """``data`` under the current hyperparameters: one field if the outputs share a factorisation, or one
        for each."""
        return fields_of(self, data)

    def choose_engine(self, blocks: float, k: int, repeatable: bool = False) -> Engine:
        """The engine for a job of ``blocks`` neighbourhoods of ``k`` points."""
        return choose_engine(
            self.engine,
            is_matern=is_plain_matern(self.covar_module.base_kernel),
            device=self.train_targets.device,
            entries=blocks * k**2,
            repeatable=repeatable,
        )

    def krige(self, fields: list[Field], queries: Tensor, neighbors: Tensor, engine: Engine) -> Kriged:
        """Predict the residual and its latent variance, each ``q x m``, at embedded queries."""
        mean, variance, jitter = zip(*(engine(field, queries, neighbors) for field in fields), strict=True)
        return Kriged(
            torch.cat(mean, 1), torch.stack(variance, 1) * self.scale(), torch.stack(jitter).amax(0)
        )

    def hyperparameters(self) -> dict[str, Any]:
        """Return ``nu``, ``lengthscale``, ``scale``, ``nugget`` and ``mean``, in the data's units.

        A rotated metric adds ``shear``, and covariates add ``coefficients``. Scalars are floats.
        ``Normalize`` and ``Standardize`` are undone. Under a nonlinear transform the units are its output's.
        """
        return transforms.in_data_units(self, read_hyperparameters(self))

    def set_hyperparameters(self, **values: Any) -> None:
        """Set any of ``hyperparameters()``. A single ``lengthscale`` makes the kernel isotropic."""
        write_hyperparameters(self, transforms.in_module_units(self, values))
        self.caches.expire()
        if "lengthscale" in values or "shear" in values:
            self.checked_distance.fill_(math.inf)

    def predict(
        self,
        X: Any,
        *,
        covariates: Any = None,
        noise: Any = None,
        nn_count: int | None = None,
        chunk_size: int | None = None,
        progress: bool | None = None,
    ) -> Prediction:
        """Predict at ``X``, in chunks and without autograd.

        Args:
            X: ``q x d`` points.
            covariates: ``q x c``. Needed if the model has covariates.
            noise: Known noise variance of the new observations, a scalar, ``q`` or ``q x m``. It adds to the
                nugget. By default it is the average of ``train_Yvar``, or zero.
            nn_count: The number of neighbours, if not the model's. More help most in wide gaps.
            chunk_size: Queries per chunk. It bounds memory and does not change the result.
            progress: Whether to draw a progress bar. By default, for long work on a terminal.
        """
        return predict(self, X, covariates, noise, nn_count, chunk_size, progress)

    def leave_one_out(
        self, *, nn_count: int | None = None, chunk_size: int | None = None, progress: bool | None = None
    ) -> Prediction:
        """Predict each training point from the others. The arguments are those of ``predict``."""
        return leave_one_out(self, nn_count, chunk_size, progress)

    @torch.no_grad()
    def distance_to_data(self, X: Any) -> Tensor:
        """The plain distance from each of ``q x d`` points to the nearest training site, in ``X``'s units."""
        sites = self.to_sites(self.train_inputs[0], "train_X")
        index = MetricIndex(sites, sites.new_ones(sites.shape[1]), self.neighbors)
        return index.query(self.to_sites(self.as_queries(X, "X"), "X"), 1)[0][:, 0]

    def to_record(self) -> dict[str, Any]:
        """Return everything that ``from_record`` needs, as tensors and plain values."""
        return local_record.to_record(self)

    @classmethod
    def from_record(cls, record: dict[str, Any]) -> "LocalMuyGP":
        """Rebuild a model from ``to_record``."""
        return local_record.from_record(cls, record)
