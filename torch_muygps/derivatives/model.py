"""A Gaussian process conditioned on values and gradients."""

import warnings
from dataclasses import asdict, dataclass, fields, replace
from typing import Any

import gpytorch
import torch
from gpytorch.constraints import Positive
from gpytorch.distributions import MultivariateNormal
from linear_operator import to_linear_operator
from torch import Tensor

from torch_muygps._support import checks
from torch_muygps._support.machine import check_conversion
from torch_muygps._support.seeding import resolve_seed
from torch_muygps.columns import Columns, columns_from_record, read_columns
from torch_muygps.core.common import OneOutputPosterior, as_queries
from torch_muygps.core.normals import UnflooredNormal
from torch_muygps.derivatives.conditioned import Conditioned
from torch_muygps.derivatives.data import (
    GPParameters,
    Scaling,
    as_bounds,
    as_gradients,
    as_hyperparameter,
    as_values,
    bounding_box,
    check_inside,
)
from torch_muygps.derivatives.dskip import DEFAULT_RANK
from torch_muygps.derivatives.grid import check_grid_size
from torch_muygps.derivatives.interpolation import SCHEMES
from torch_muygps.derivatives.marginal import BoTorchHooks
from torch_muygps.derivatives.problem import GRID_DIMENSIONS, METHODS, Settings, choose_method
from torch_muygps.derivatives.profiles import KERNELS, SPLINE_MARGIN
from torch_muygps.derivatives.scaled import ScaledData
from torch_muygps.derivatives.variance import ESTIMATORS
from torch_muygps.errors import AccuracyWarning, InputError
from torch_muygps.prediction import Prediction

_NAMES = tuple(field.name for field in fields(GPParameters))


@dataclass(frozen=True)
class GradientPrediction(Prediction):
    """A :class:`Prediction` with ``gradient``, the ``q x d`` gradient of the mean."""

    gradient: Tensor


class DerivativeGP(OneOutputPosterior, BoTorchHooks):
    """A Gaussian process for values and gradients, and a one-output BoTorch model.

    Nothing needs standardising. All arithmetic is in float64, and results have the type of the inputs.

    Args:
        train_X: ``n x d`` points, or ``n`` in one dimension.
        train_Y: ``n`` or ``n x 1`` values. NaN marks a point that has only a gradient, or part of one.
        train_dY: ``n x d`` gradients, in units of ``Y`` per unit of ``X``. NaN marks a partial derivative
            that was not observed. ``None`` gives a model of the values alone.
        kernel: ``"rbf"`` or ``"spline"``.
        method: ``"exact"``, ``"dski"``, ``"dskip"``, or ``"auto"`` to choose by size and dimension.
        grid_size: Nodes along each axis, one number or ``d``. By default the grid follows the lengthscale.
        grid_bounds: ``2 x d``, the corners of the box that the grid spans. The spline kernel answers only
            within it. By default the data's box, with a tenth more on each side for the spline.
        interpolation: ``"bspline"``, or ``"convolution"`` for the paper's less accurate scheme.
        rank: The most columns in each of D-SKIP's two factors.
        preconditioner_rank: The most pivots in the preconditioner. By default as many as save time, up to
            2,500 or 1 GB.
        max_iterations: The most conjugate-gradient iterations in a solve.
        dense_limit: The most observations from which ``method="exact"`` predicts by Cholesky rather than by
            conjugate gradients. By default 6,000, and up to 11,500 where that is estimated to be faster.
        calibrate: Whether points left out set the width of the intervals, with the squared exponential on
            100 values or more in over three dimensions. Otherwise they are the likelihood's.
    """

    train_X: Tensor
    train_Y: Tensor
    train_dY: Tensor | None
    grid_bounds: Tensor

    columns: Columns | None = None  # Old pickles lack it.

    def __init__(
        self,
        train_X: Any,
        train_Y: Any,
        train_dY: Any = None,
        kernel: str = "rbf",
        method: str = "auto",
        *,
        grid_size: Any = None,
        grid_bounds: Any = None,
        interpolation: str = "bspline",
        rank: int = DEFAULT_RANK,
        preconditioner_rank: int | None = None,
        max_iterations: int = 2000,
        dense_limit: int | None = None,
        calibrate: bool = True,
    ) -> None:
        super().__init__()
        self.columns = Columns.of(train_X, "train_X")
        X = checks.as_points(self.columns.read(train_X, "train_X"), "train_X").detach().clone()
        train_dY = Columns(self.columns.names).read(train_dY, "train_dY")
        dY = (
            None
            if train_dY is None
            else as_gradients(train_dY, "train_dY", X.shape).detach().to(X.device, copy=True)
        )
        Y = as_values(train_Y, X, dY)
        checks.check_choice(kernel, "kernel", KERNELS)
        if checks.check_choice(method, "method", METHODS) == "dskip" and kernel == "spline":
            raise InputError('method="dskip" needs a product of one-dimensional kernels: use kernel="rbf".')
        if preconditioner_rank is not None:
            preconditioner_rank = checks.check_count(preconditioner_rank, "preconditioner_rank", minimum=0)
        if dense_limit is not None:
            dense_limit = checks.check_count(dense_limit, "dense_limit", minimum=0)
        observations = int(Y.isfinite().sum()) + (0 if dY is None else int(dY.isfinite().sum()))
        self._settings = Settings(
            kernel,
            choose_method(kernel, len(X), X.shape[1], observations) if method == "auto" else method,
            check_grid_size(grid_size, X.shape[1]),
            checks.check_choice(interpolation, "interpolation", SCHEMES),
            checks.check_count(rank, "rank"),
            preconditioner_rank,
            checks.check_count(max_iterations, "max_iterations"),
            dense_limit,
            bool(calibrate),
        )
        if grid_bounds is None:
            box = bounding_box(X, SPLINE_MARGIN if kernel == "spline" else 0.0)
        else:
            box = as_bounds(grid_bounds, "grid_bounds", X.shape[1]).to(X.device)
        for name, tensor in (("train_X", X), ("train_Y", Y), ("train_dY", dY), ("grid_bounds", box)):
            self.register_buffer(name, tensor, persistent=False)
        self._conditioned: tuple[list[float], Conditioned] | None = None

        problem, scaling = self.scaled_problem()
        start = problem.first_guess()
        problem.check_grid(start.lengthscale)
        for name, value in vars(scaling.outward(start)).items():
            self.register_parameter(
                f"raw_{name}", torch.nn.Parameter(value if name == "mean" else value.log())
            )
            if name != "mean":
                constraint = Positive(transform=torch.exp, inv_transform=torch.log)
                gpytorch.Module.register_constraint(self, f"raw_{name}", constraint)
        self.eval()

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_conditioned": None}

    def _save_to_state_dict(self, destination: dict[str, Any], prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        if self._settings.calibrate and self.train_X.shape[1] > GRID_DIMENSIONS:
            destination[f"{prefix}calibrated"] = torch.tensor(True)

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        """A state predicts as its own model did, whether that one calibrated or, like an old one, did not."""
        calibrate = state_dict.pop(f"{prefix}calibrated", None) is not None
        if self.train_X.shape[1] > GRID_DIMENSIONS:
            self._settings, self._conditioned = replace(self._settings, calibrate=calibrate), None
        super()._load_from_state_dict(state_dict, prefix, *args)

    def _apply(self, fn: Any, recurse: bool = True) -> "DerivativeGP":
        check_conversion(fn, self.train_X)
        self._conditioned = None
        return super()._apply(fn, recurse)

    @property
    def method(self) -> str:
        """The method in use: ``"exact"``, ``"dski"`` or ``"dskip"``."""
        return self._settings.method

    def _raw(self) -> dict[str, Tensor]:
        return {name: getattr(self, f"raw_{name}") for name in _NAMES}

    def scaled_problem(self) -> tuple[ScaledData, Scaling]:
        """Return the data in the model's own units, with the map to them. For the training routine."""
        values = self.train_Y.double().flatten()
        gradients = None if self.train_dY is None or self.train_dY.isnan().all() else self.train_dY.double()
        scaling = Scaling.of(self.grid_bounds.double(), values, gradients)
        points = scaling.points(self._inside(self.train_X, "train_X"))
        return ScaledData(points, scaling.observations(values, gradients), self._settings), scaling

    def _inside(self, points: Tensor, name: str) -> Tensor:
        return (
            check_inside(points, self.grid_bounds.double(), name)
            if self._settings.kernel == "spline"
            else points
        )

    def current(self) -> GPParameters:
        """Return the hyperparameters as float64 tensors in the data's units. For the training routine."""
        return GPParameters.of_raw({name: value.detach() for name, value in self._raw().items()})

    def hyperparameters(self) -> dict[str, Any]:
        """Return ``lengthscale`` (``d``), ``scale``, ``nugget``, ``gradient_nugget`` (``d``) and ``mean``.

        The noise variance is ``scale * nugget`` for a value and ``scale * gradient_nugget`` for a gradient.
        """
        return {name: value if value.ndim else float(value) for name, value in vars(self.current()).items()}

    def set_hyperparameters(self, **values: Any) -> None:
        """Set any of :meth:`hyperparameters`. One number serves for all axes."""
        current = self.current()
        checked = {}
        for name, value in values.items():
            checks.check_choice(name, "A hyperparameter's name", _NAMES)
            checked[name] = as_hyperparameter(value, name, getattr(current, name))
        lengthscale = checked.get("lengthscale", current.lengthscale)
        if self._settings.kernel == "spline" and not torch.allclose(lengthscale, current.lengthscale, atol=0):
            raise InputError("The spline kernel's lengthscale follows from grid_bounds, and cannot be set.")
        with torch.no_grad():
            for name, value in checked.items():
                getattr(self, f"raw_{name}").copy_(value if name == "mean" else value.log())

    def _condition(self) -> Conditioned:
        key = torch.cat([parameter.detach().flatten() for parameter in self.parameters()]).tolist()
        if self._conditioned is None or self._conditioned[0] != key:
            self._conditioned = None  # Free the old one first.
            with torch.inference_mode(False), torch.no_grad():
                self._conditioned = key, Conditioned(*self.scaled_problem(), self.current())
        conditioned = self._conditioned[1]
        if conditioned.accuracy_warning:
            warnings.warn(conditioned.accuracy_warning, AccuracyWarning, stacklevel=3)
        return conditioned

    def _queries(self, X: Any) -> tuple[Tensor, torch.dtype]:
        queries = as_queries(X, "X", self.train_X, self.columns)
        return self._inside(queries, "X"), torch.promote_types(queries.dtype, self.train_Y.dtype)

    def predict_mean(self, X: Any) -> Tensor:
        """Return the mean alone at ``q x d`` points, which is much cheaper than :meth:`predict`."""
        queries, dtype = self._queries(X)
        with torch.no_grad():
            mean = self._condition().mean(queries, gradients=False)[:, 0]
        return mean.to(dtype).reshape(len(queries), *self.train_Y.shape[1:])

    def predict(
        self, X: Any, *, variance: str = "bound", probes: int = 32, seed: int | None = None
    ) -> GradientPrediction:
        """Predict values, variances and gradients at ``q x d`` points, without autograd.

        Args:
            X: The points.
            variance: ``"bound"`` is fast and never below the true variance, unless ``calibrate`` sizes
                it by held-out errors. ``"solve"`` is exact, at one solve for each point.
                ``"pivoted_cholesky"`` is never above the true variance, and
                ``"randomized"`` is unbiased but noisy: where either is negative it warns and
                gives the bound.
            probes: The number of random vectors for ``"randomized"``.
            seed: Makes ``"randomized"`` repeatable.
        """
        queries, dtype = self._queries(X)
        checks.check_choice(variance, "variance", ESTIMATORS)
        options = variance, checks.check_count(probes, "probes"), resolve_seed(seed)
        with torch.no_grad():
            conditioned = self._condition()
            sums = conditioned.mean(queries, gradients=True)
            columns = sums[:, 0], *conditioned.variances(queries, *options)
        mean, noisy, latent = (
            column.to(dtype).reshape(len(queries), *self.train_Y.shape[1:]) for column in columns
        )
        return GradientPrediction(mean, noisy, latent, sums[:, 1:].to(dtype))

    def forward(self, X: Tensor) -> MultivariateNormal:
        """Return the joint posterior of the noise-free values at ``... x q x d`` points, with autograd."""
        return self._joint(X, False)

    def _joint(self, X: Any, noise: bool | Tensor) -> MultivariateNormal:
        X = checks.as_tensor(read_columns(self.columns, X, "X"), "X")
        X = X[:, None] if X.ndim == 1 else X
        queries, dtype = self._queries(X.flatten(0, -2))
        conditioned = self._condition()
        mean = conditioned.mean(queries, gradients=False).reshape(X.shape[:-1])
        covariance = conditioned.covariance(queries.reshape(X.shape))
        added = noise if isinstance(noise, Tensor) else noise * conditioned.noise
        covariance = covariance + torch.diag_embed(added.expand_as(mean))
        return UnflooredNormal(mean.to(dtype), to_linear_operator(covariance.to(dtype)))

    def to_record(self) -> dict[str, Any]:
        """Return the data, the options and the hyperparameters, for ``save``."""
        data = {name: getattr(self, name) for name in ("train_X", "train_Y", "train_dY", "grid_bounds")}
        raw = {name: parameter.detach().clone() for name, parameter in self.named_parameters()}
        return {
            "arguments": data | asdict(self._settings),
            "parameters": raw,
            "columns": self.columns and self.columns.to_record(),
        }

    @classmethod
    def from_record(cls, record: dict[str, Any]) -> "DerivativeGP":
        """Rebuild the model that :meth:`to_record` described."""
        former = {"dense_limit": Settings.dense_limit, "calibrate": Settings.calibrate}
        model = cls(**former | record["arguments"])
        model.columns = columns_from_record(record.get("columns"))
        with torch.no_grad():
            for name, parameter in model.named_parameters():
                parameter.copy_(record["parameters"][name])
        return model
