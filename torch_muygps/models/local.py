"""``LocalMuyGP``: a Gaussian process that predicts each point from its nearest neighbours."""

import math
from typing import Any, NamedTuple

import torch
from gpytorch.kernels import Kernel, ScaleKernel
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood, GaussianLikelihood, Likelihood
from gpytorch.means import Mean
from gpytorch.models import GP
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
from torch_muygps.kriging.problem import Field, KernelField, Kriged, MaternField
from torch_muygps.models import local_defaults as defaults
from torch_muygps.models import local_record
from torch_muygps.models.geometry import COORDINATES, MetricIndex, is_plain_matern, on_sphere, search_metric
from torch_muygps.models.hyperparameters import read_hyperparameters, slots, write_hyperparameters
from torch_muygps.models.local_prediction import leave_one_out, predict
from torch_muygps.models.noise import (
    KnownNoiseLikelihood,
    NuggetLikelihood,
    NuggetNoise,
    known_noise,
    learned_noise,
)
from torch_muygps.neighbors import BACKENDS
from torch_muygps.prediction import Prediction


class Observations(NamedTuple):
    """Training rows as the engines see them, in float64.

    Attributes:
        sites: Embedded locations, ``n x d``.
        residuals: Targets less the prior mean, ``n x m``.
        noise: Known noise variances, ``n x m``, or None.
        inputs: The locations as given, ``n x d``, in the model's dtype.
        covariates: ``n x c``, or None.
    """

    sites: Tensor
    residuals: Tensor
    noise: Tensor | None
    inputs: Tensor
    covariates: Tensor | None


class LocalMuyGP(GP):
    """A Gaussian process that conditions each prediction on its ``nn_count`` nearest observations.

    The covariance is ``scale * (matern(nu, distance / lengthscale) + nugget * I)``. Hyperparameters start
    from the data, so nothing needs standardising. Several outputs share the correlation and the nugget,
    and each has its own scale and mean. The model keeps a copy of the data and computes in float64.

    Args:
        train_X: Locations, ``n x d`` or ``n``: a tensor, array or data frame.
        train_Y: Observations, ``n``, ``n x 1`` or ``n x m``.
        train_Yvar: Known noise variances, ``n`` or ``n x m``. With them the nugget starts frozen at zero.
        likelihood: A GPyTorch Gaussian likelihood, in place of the nugget.
        covar_module: A GPyTorch kernel, in place of the Matern. One that is no ``ScaleKernel`` is wrapped in
            one that starts at 1.
        mean_module: A GPyTorch mean, in place of the constant.
        outcome_transform: A BoTorch outcome transform.
        input_transform: A BoTorch input transform.
        nn_count: The number of neighbours.
        anisotropy: ``"none"``, ``"diagonal"`` (a lengthscale per axis), ``"full"`` (any rotation), or
            ``"auto"`` for the richest that the data support.
        neighbors: The search: ``"kdtree"``, ``"keops"``, ``"torch"`` or ``"auto"``.
        engine: ``"torch"``, ``"fused"`` (compiled, for the Matern kernel on a CPU) or ``"auto"``.
        coordinates: ``"euclidean"``, or ``"lonlat"`` for longitude and latitude in degrees. Distance is then
            the chord through the sphere, in degrees of arc (111.2 km on the Earth).
        covariates: ``n x c`` or ``n`` values that enter a linear trend, and not the distance.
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
    ) -> None:
        super().__init__()
        if outcome_transform is not None or input_transform is not None:
            raise NotImplementedError("Transforms are not supported yet.")
        self.nn_count = check_count(nn_count, "nn_count")
        self.neighbors = check_choice(neighbors, "neighbors", BACKENDS)
        self.engine = check_choice(engine, "engine", ENGINES)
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
        targets = targets.double()
        if covariates is not None:
            self.covariates = self.as_covariates(covariates, len(inputs)).detach().clone()
            self.trend_module = defaults.default_trend(self.covariates, targets)
            targets = targets - self.trend_module(self.covariates).detach()

        sites = self.sites()
        if anisotropy == "auto":
            anisotropy = defaults.choose_anisotropy(*sites.shape, coordinates)
        self.anisotropy = anisotropy
        variance = defaults.target_spread(targets).square().to(dtype)
        if covar_module is None:
            covar_module = defaults.scaled(defaults.default_correlation(sites, anisotropy, dtype), variance)
        elif not isinstance(covar_module, Kernel):
            raise InputError(f"covar_module must be a GPyTorch kernel, not {type(covar_module).__name__}.")
        elif not isinstance(covar_module, ScaleKernel):
            covar_module = defaults.scaled(covar_module, torch.ones_like(variance))
        if covar_module.base_kernel.batch_shape.numel() > 1:
            raise InputError(
                "covar_module has a batch shape, but all outputs share one correlation here. Give only its "
                "ScaleKernel a batch shape, or use one model per output in a ModelListGP."
            )
        self.covar_module = covar_module
        self.mean_module = defaults.default_mean(targets) if mean_module is None else mean_module
        self.likelihood = self._choose_likelihood(likelihood, train_Yvar)
        self.register_buffer("checked_distance", torch.tensor(math.inf))
        self.to(device, dtype)
        if likelihood is None:
            self.set_hyperparameters(nugget=defaults.START_NUGGET if train_Yvar is None else 0.0)
            slots(self)["nugget"].raw.requires_grad_(train_Yvar is None)
        self.warned_of_distance = False
        self._index: MetricIndex | None = None

    def _choose_likelihood(self, likelihood: Likelihood | None, train_Yvar: Any) -> Likelihood:
        if likelihood is None and train_Yvar is None:
            return NuggetLikelihood(self.covar_module)
        if likelihood is None:
            noise = self.as_noise(train_Yvar, "train_Yvar", self.num_observations)
            return KnownNoiseLikelihood(
                self.covar_module, noise.T.squeeze(0).to(self.train_targets, copy=True)
            )
        if train_Yvar is not None:
            raise InputError("Give train_Yvar or likelihood, not both: each says what the noise is.")
        if not isinstance(likelihood, GaussianLikelihood | FixedNoiseGaussianLikelihood):
            raise InputError(
                "likelihood must be a GaussianLikelihood or FixedNoiseGaussianLikelihood, "
                f"not {type(likelihood).__name__}."
            )
        if (noise := known_noise(likelihood)) is not None:
            self.as_noise(noise, "likelihood's noise", self.num_observations)
        return likelihood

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

    def as_queries(self, value: Any, name: str) -> Tensor:
        """Check points in the units of ``train_X``, and return them as ``q x d`` on the model's device."""
        inputs = self.train_inputs[0]
        return as_points(value, name, dim=inputs.shape[1], allow_empty=True).to(inputs.device)

    def embed(self, X: Tensor, name: str = "X") -> Tensor:
        """Map ``... x d`` inputs to the float64 space in which the kernel measures distance."""
        return on_sphere(X, name) if self.coordinates == "lonlat" else X.double()

    def sites(self, rows: Tensor | None = None) -> Tensor:
        """The embedded training inputs, or those in ``rows`` (indices of any shape)."""
        return self.embed(self.train_inputs[0] if rows is None else self.train_inputs[0][rows], "train_X")

    def prior_mean(self, X: Tensor, covariates: Tensor | None) -> Tensor:
        """The prior mean at ``q x d`` inputs, as ``q x m`` in float64."""
        mean = torch.atleast_2d(self.mean_module(X.to(self.train_targets.dtype))).T.double()
        mean = mean.expand(-1, self.num_outputs)
        return mean if self.trend_module is None else mean + self.trend_module(covariates)

    def observations(self, rows: Tensor | None = None) -> Observations:
        """The training data, or the given ``rows`` of it, ready for ``krige``."""
        inputs, targets = self.train_inputs[0], torch.atleast_2d(self.train_targets).T
        covariates, noise = self.covariates, known_noise(self.likelihood)
        if rows is not None:
            inputs, targets = inputs[rows], targets[rows]
            covariates = None if covariates is None else covariates[rows]
            noise = None if noise is None else noise[rows]
        return Observations(
            self.embed(inputs, "train_X"),
            (targets - self.prior_mean(inputs, covariates)).contiguous(),
            None if noise is None else noise.double().expand(-1, self.num_outputs),
            inputs,
            covariates,
        )

    def metric(self) -> Tensor:
        """The metric in which neighbours are searched: inverse lengthscales, or a matrix."""
        return search_metric(self.covar_module.base_kernel, self.embed(self.train_inputs[0][:1]))

    def neighbor_index(self) -> MetricIndex:
        """The index of the training sites in the current metric, rebuilt if either has changed."""
        key = (self.sites(), self.metric(), self.neighbors)
        if self._index is None or not self._index.serves(*key):
            self._index = None  # Frees the old one first.
            self._index = MetricIndex(*key)
        return self._index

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

    @property
    def noise_is_relative(self) -> bool:
        """Whether all noise is a share of the scale, so that the kriging weights do not depend on it."""
        return known_noise(self.likelihood) is None and isinstance(
            learned_noise(self.likelihood), NuggetNoise
        )

    def fields(self, data: Observations) -> list[Field]:
        """``data`` under the current hyperparameters: one field if the outputs share a factorisation, or one
        for each."""
        kernel, nugget, scale = self.covar_module.base_kernel, self.nugget(), self.scale()
        fields: list[Field] = []
        for output in range(1 if self.noise_is_relative else self.num_outputs):
            values = (
                data.residuals if self.noise_is_relative else data.residuals[:, output, None].contiguous()
            )
            known = (
                (None, None)
                if data.noise is None
                else (data.noise[:, output].contiguous(), 1 / scale[output])
            )
            if is_plain_matern(kernel):
                metric = kernel.metric(data.sites.shape[1])
                fields.append(
                    MaternField(data.sites, values, metric, kernel.nu.double(), nugget[output], *known)
                )
            else:
                fields.append(KernelField(data.sites, values, kernel, nugget[output], *known))
        return fields

    def choose_engine(self, blocks: float, k: int) -> Engine:
        """The engine for a job of ``blocks`` neighbourhoods of ``k`` points."""
        return choose_engine(
            self.engine,
            is_matern=is_plain_matern(self.covar_module.base_kernel),
            device=self.train_targets.device,
            entries=blocks * k**2,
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
        """
        return read_hyperparameters(self)

    def set_hyperparameters(self, **values: Any) -> None:
        """Set any of ``hyperparameters()``. A single ``lengthscale`` makes the kernel isotropic."""
        write_hyperparameters(self, values)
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
        sites = self.sites()
        index = MetricIndex(sites, sites.new_ones(sites.shape[1]), self.neighbors)
        return index.query(self.embed(self.as_queries(X, "X")), 1)[0][:, 0]

    def to_record(self) -> dict[str, Any]:
        """Return everything that ``from_record`` needs, as tensors and plain values."""
        return local_record.to_record(self)

    @classmethod
    def from_record(cls, record: dict[str, Any]) -> "LocalMuyGP":
        """Rebuild a model from ``to_record``."""
        return local_record.from_record(cls, record)
