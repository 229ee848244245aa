"""``ExactMaternGP``: a dense Gaussian process for up to a few thousand points."""

import math
from numbers import Real
from typing import Any, Self

import torch
from gpytorch.kernels import ScaleKernel
from gpytorch.means import ConstantMean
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
from torch_muygps.kernels.kernel import MaternKernel, log_scale
from torch_muygps.kernels.rational import RationalQuadraticKernel
from torch_muygps.kernels.series import Correlation
from torch_muygps.models.exact_botorch import ExactInterfaces
from torch_muygps.models.exact_covariance import Covariance, Design
from torch_muygps.models.exact_posterior import Posterior, factorise
from torch_muygps.models.hyperparameters import read_hyperparameters, slots, write_hyperparameters
from torch_muygps.models.noise import KnownNoiseLikelihood, NuggetLikelihood, known_noise
from torch_muygps.prediction import Prediction
from torch_muygps.progress import progress_bar

_START_NUGGET = 1e-6
_ENTRIES_PER_CHUNK = 2**18
_WIDEST = 1e130


class ExactMaternGP(ExactInterfaces):
    """A Gaussian process with a constant mean and one lengthscale per axis, solved exactly.

    The covariance is ``scale * (matern(nu, distance / lengthscale) + nugget * I)``. Nothing needs
    standardising. The model keeps a copy of the data and computes in float64, in a form that stays accurate
    at the long lengthscales that smooth data ask for. It is a GPyTorch ``ExactGP`` and a BoTorch model.

    Args:
        train_X: Points, ``n x d`` or ``n``: a tensor, array or data frame.
        train_Y: Observations, ``n`` or ``n x 1``.
        nu: The smoothness, from 0.01 to ``math.inf``. It is trained only if ``fit``'s ``params`` names it.
        train_Yvar: Known noise variances: a number, ``n`` or ``n x 1``.
        nugget: The noise-to-signal ratio. A number fixes it, and 0 interpolates. ``"learned"`` trains it.
            ``"auto"`` fits with and without noise and keeps the better; with ``train_Yvar`` it means 0.
        kernel: ``"matern"``; ``"rbf"``, the squared exponential, which ignores ``nu``; or ``"rq"``, the
            rational quadratic ``(1 + r^2) ** -nu``.

    Attributes:
        jitter: The part of the nugget that the last fit added against rounding errors.
    """

    jitter: Tensor
    trend_module = None

    def __init__(
        self,
        train_X: Any,
        train_Y: Any,
        nu: float = 2.5,
        *,
        train_Yvar: Any = None,
        nugget: float | str = "auto",
        kernel: str = "matern",
    ) -> None:
        check_choice(kernel, "kernel", ("matern", "rbf", "rq"))
        is_number = isinstance(nugget, Real) and not isinstance(nugget, bool)
        if not is_number and not (isinstance(nugget, str) and nugget in ("auto", "learned")):
            raise InputError(f"nugget must be 'auto', 'learned' or a number, not {nugget!r}.")
        inputs, targets = _checked_data(train_X, train_Y)
        dim = inputs.shape[1]
        base = RationalQuadraticKernel(dim) if kernel == "rq" else MaternKernel(ard_num_dims=dim)
        signal = ScaleKernel(base, outputscale_constraint=log_scale())
        if train_Yvar is None:
            likelihood = NuggetLikelihood(signal)
        else:
            likelihood = KnownNoiseLikelihood(signal, _variances(train_Yvar, "train_Yvar", len(inputs)))
            nugget = 0.0 if nugget == "auto" else nugget
        super().__init__(inputs, targets, likelihood)
        self.mean_module, self.covar_module = ConstantMean(), signal
        self.kernel, self.may_interpolate = kernel, nugget == "auto"
        self.flat_targets = as_tensor(train_Y, "train_Y").ndim == 1
        self.register_buffer("jitter", torch.zeros((), dtype=torch.float64, device=inputs.device))
        for module in self.children():
            module.to(inputs.device, torch.float64)
        self._cache: tuple[list[Tensor], Posterior] | None = None
        spread, variance = inputs.double().std(0, correction=0), targets.double().var(correction=0)
        self.set_hyperparameters(
            nu=math.inf if kernel == "rbf" else nu,
            lengthscale=spread.where(inputs.amax(0) > inputs.amin(0), 1.0),
            scale=variance if targets.max() > targets.min() else 1.0,
            nugget=_START_NUGGET if isinstance(nugget, str) else nugget,
            mean=targets.double().mean(),
        )
        base.raw_nu.requires_grad_(False)
        slots(self)["nugget"].raw.requires_grad_(isinstance(nugget, str))

    def hyperparameters(self) -> dict[str, Any]:
        """Return ``nu``, ``lengthscale``, ``scale``, ``nugget`` (jitter included) and ``mean``."""
        values = read_hyperparameters(self)
        return values | {"nu": float(f"{values['nu']:.15g}")}  # It comes back from its logarithm.

    def set_hyperparameters(self, **values: Any) -> None:
        """Set any of ``hyperparameters()``, in the data's units. One ``lengthscale`` serves every axis."""
        self._require_plain("set_hyperparameters")
        if "nu" in values:
            nu = as_tensor(values["nu"], "nu")
            if not (nu >= 0.01).all() or (self.kernel == "rq" and nu.isinf().any()):
                raise InputError(f"nu must be at least 0.01, and finite for 'rq', not {nu.tolist()}.")
        write_hyperparameters(self, values)
        if "nugget" in values:
            self.jitter.zero_()

    def set_train_data(self, inputs: Any = None, targets: Any = None, strict: bool = True) -> None:
        """Replace the data and keep the hyperparameters. ``strict=False`` allows another number of rows."""
        self._require_plain("set_train_data")
        inputs = inputs[0] if isinstance(inputs, tuple) and len(inputs) == 1 else inputs
        old_inputs, old_targets = self._data()
        inputs, targets = _checked_data(
            old_inputs if inputs is None else inputs,
            old_targets if targets is None else targets,
            old_inputs.shape[1],
        )
        if len(inputs) != len(old_inputs) and known_noise(self.likelihood) is not None:
            raise InputError(
                "train_Yvar fixes the number of rows. Use condition_on_observations to add some."
            )
        if len(inputs) != len(old_inputs) and strict:
            raise InputError(f"inputs has {len(inputs)} rows, not {len(old_inputs)}. Pass strict=False.")
        super().set_train_data(inputs, targets, strict=False)

    def _correlation(self, nu: float) -> Correlation:
        return Correlation("rq" if self.kernel == "rq" else "matern", nu)

    def _known_noise(self) -> Tensor | None:
        noise = known_noise(self.likelihood)
        return None if noise is None else noise[:, 0].double()

    def _new_noise(self, known: Tensor | None) -> Tensor:
        if known is None and (observed := self._known_noise()) is not None:
            known = observed.mean()
        learned = (self.covar_module.outputscale * slots(self)["nugget"].get()).detach().double()
        return learned if known is None else learned + known

    def _posterior(self) -> Posterior:
        noise = self._known_noise()
        state = [*self._data(), *self.parameters(), *([] if noise is None else [noise])]
        if self._cache is None or not all(map(_same, state, self._cache[0])):
            self._cache = None  # Frees the old one first.
            with torch.inference_mode(False), torch.no_grad():
                state, values = [part.clone() for part in state], self.hyperparameters()
                covariance = Covariance(
                    Design(state[0].double()),
                    self._correlation(values["nu"]),
                    slots(self)["lengthscale"].get()[0],
                    None if noise is None else noise / values["scale"],
                )
                factor = factorise(covariance, values["nugget"])
                self._cache = state, Posterior(factor, state[1].double(), values["mean"], values["scale"])
        return self._cache[1]

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_cache": None}

    def _prediction(self, mean: Tensor, latent: Tensor, noise: Tensor, dtype: torch.dtype) -> Prediction:
        parts = (mean, latent + noise, latent)
        return Prediction(*((part if self.flat_targets else part[:, None]).to(dtype) for part in parts))

    @torch.no_grad()
    def predict(
        self, X: Any, *, noise: Any = None, chunk_size: int | None = None, progress: bool | None = None
    ) -> Prediction:
        """Predict at ``X``, in chunks and without autograd.

        Args:
            X: ``q x d`` points.
            noise: Known noise variance of the new observations, a number or ``q``. It adds to the nugget.
                By default it is the average of ``train_Yvar``, or zero.
            chunk_size: Queries per chunk, to bound memory.
            progress: Whether to draw a progress bar. By default, for long work on a terminal.
        """
        self._require_plain("predict")
        inputs = self.train_inputs[0]
        X = as_points(X, "X", dim=inputs.shape[1], allow_empty=True).to(inputs.device)
        known = None if noise is None else _variances(noise, "noise", len(X)).to(inputs.device)
        size = max(_ENTRIES_PER_CHUNK // len(inputs), 256) if chunk_size is None else chunk_size
        size, posterior = check_count(size, "chunk_size"), self._posterior()
        mean, latent = X.new_empty((2, len(X)), dtype=torch.float64)
        with progress_bar("Predicting", len(X), progress, "point") as bar:
            for first in range(0, len(X), size):
                rows = slice(first, first + size)
                means, variances = posterior.joint(X[rows, None].double())
                mean[rows], latent[rows] = means.flatten(), variances.flatten()
                bar.update(len(means))
        dtype = torch.promote_types(X.dtype, inputs.dtype)
        return self._prediction(mean, latent, self._new_noise(known), dtype)

    @torch.no_grad()
    def leave_one_out(self) -> Prediction:
        """Predict each training point from the others, in closed form, at the current hyperparameters."""
        self._require_plain("leave_one_out")
        mean, variance = self._posterior().leave_one_out()
        noise = self._new_noise(self._known_noise())
        return self._prediction(mean, (variance - noise).clamp_min(0), noise, self.train_targets.dtype)

    def to_record(self) -> dict[str, Any]:
        """Return everything that ``from_record`` needs, as tensors and plain values."""
        self._require_plain("Saving")
        inputs, targets = self._data()
        return {
            "train_X": inputs,
            "train_Y": targets if self.flat_targets else targets[:, None],
            "train_Yvar": self._known_noise(),
            "kernel": self.kernel,
            "may_interpolate": self.may_interpolate,
            "jitter": self.jitter.item(),
            "raw": {name: slot.raw.detach().clone() for name, slot in slots(self).items()},
            "trained": [name for name, slot in slots(self).items() if slot.raw.requires_grad],
        }

    @classmethod
    def from_record(cls, record: dict[str, Any]) -> Self:
        """Rebuild a model from ``to_record``."""
        model = cls(
            record["train_X"], record["train_Y"], train_Yvar=record["train_Yvar"], kernel=record["kernel"]
        )
        model.may_interpolate = record["may_interpolate"]
        model.jitter.fill_(record["jitter"])
        for name, slot in slots(model).items():
            slot.raw.requires_grad_(name in record["trained"]).data.copy_(record["raw"][name])
        return model.eval()


def _same(first: Tensor, second: Tensor) -> bool:
    return first.device == second.device and torch.equal(first, second)


def _checked_data(train_X: Any, train_Y: Any, dim: int | None = None) -> tuple[Tensor, Tensor]:
    inputs = as_points(train_X, "train_X", dim=dim).detach()
    targets = as_targets(train_Y, "train_Y", rows=len(inputs)).detach()
    if targets.numel() > len(inputs):
        raise InputError(
            f"train_Y has {targets.shape[1]} columns, but ExactMaternGP models one output. Make one model "
            "per column; BoTorch's ModelListGP joins them."
        )
    for name, values in (("train_X", inputs.double()), ("train_Y", targets.double())):
        extent = values.amax(0) - values.amin(0)
        if ((extent > _WIDEST) | ((extent > 0) & (extent < 1 / _WIDEST))).any():
            raise InputError(
                f"{name} spans {extent.tolist()}: its square leaves float64's range. Rescale it."
            )
    dtype = torch.promote_types(inputs.dtype, targets.dtype)
    return inputs.to(dtype, copy=True), targets.flatten().to(inputs.device, dtype, copy=True)


def _variances(value: Any, name: str, rows: int) -> Tensor:
    noise = as_tensor(value, name).detach().double()
    if noise.shape not in ((), (rows,), (rows, 1)):
        raise InputError(f"{name} must be a number or have shape ({rows},), not {tuple(noise.shape)}.")
    return check_non_negative(check_finite(noise, name), name).flatten().expand(rows).clone()
