"""The state of a dense model, and its posterior."""

import math
from numbers import Real
from typing import Any

import torch
from botorch.models.gpytorch import GPyTorchModel
from gpytorch import settings
from gpytorch.distributions import MultivariateNormal
from gpytorch.kernels import ScaleKernel
from gpytorch.means import ConstantMean
from gpytorch.models import ExactGP
from linear_operator.operators import DenseLinearOperator
from torch import Tensor

from torch_muygps._support.checks import as_points, as_tensor, check_choice, require_memory
from torch_muygps._support.machine import check_conversion
from torch_muygps.columns import Columns, read_columns
from torch_muygps.core.common import (
    OneOutputPosterior,
    as_batched_queries,
    as_noise,
    as_one_output,
    refuse_on_fantasy,
    unwrapped,
)
from torch_muygps.core.exact.covariance import Covariance, Design
from torch_muygps.core.exact.posterior import Conditioned, Posterior, factorise
from torch_muygps.core.hyperparameters import Hyperparameters
from torch_muygps.core.noise import KnownNoiseLikelihood, NuggetLikelihood, known_noise
from torch_muygps.core.normals import UnflooredNormal
from torch_muygps.errors import InputError
from torch_muygps.kernels.kernel import MaternKernel, log_scale
from torch_muygps.kernels.rational import RationalQuadraticKernel
from torch_muygps.kernels.series import Correlation

_START_NUGGET = 1e-6
_WIDEST = 1e130
_COPIES_HELD = 10


class ExactModule(OneOutputPosterior, ExactGP, GPyTorchModel):  # type: ignore[misc]
    """The part of ``ExactMaternGP`` that training needs. That class describes the arguments."""

    train_inputs: tuple[Tensor]
    train_targets: Tensor
    jitter: Tensor
    _num_outputs = 1
    _conditioned: Conditioned | None = None
    columns: Columns | None = None  # Old pickles lack it.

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
        columns = Columns.of(train_X, "train_X")
        inputs, targets = _checked_data(columns.read(train_X, "train_X"), train_Y)
        dim = inputs.shape[1]
        base = RationalQuadraticKernel(dim) if kernel == "rq" else MaternKernel(ard_num_dims=dim)
        signal = ScaleKernel(base, outputscale_constraint=log_scale())
        if train_Yvar is None:
            likelihood = NuggetLikelihood(signal)
        else:
            likelihood = KnownNoiseLikelihood(
                signal, as_noise(train_Yvar, "train_Yvar", len(inputs), 1, inputs.device)[:, 0].clone()
            )
            nugget = 0.0 if nugget == "auto" else nugget
        super().__init__(inputs, targets, likelihood)
        self.mean_module, self.covar_module, self.columns = ConstantMean(), signal, columns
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
        self.hyper.by_name()["nugget"].raw.requires_grad_(isinstance(nugget, str))

    @property
    def hyper(self) -> Hyperparameters:
        """The modules that hold the hyperparameters."""
        return Hyperparameters(self, 1, self.covar_module, self.mean_module, self.likelihood)

    def hyperparameters(self) -> dict[str, Any]:
        """Return ``nu``, ``lengthscale``, ``scale``, ``nugget`` (jitter included) and ``mean``."""
        values = self.hyper.read()
        return values | {"nu": float(f"{values['nu']:.15g}")}  # It comes back from its logarithm.

    def set_hyperparameters(self, **values: Any) -> None:
        """Set any of ``hyperparameters()``, in the data's units. One ``lengthscale`` serves every axis."""
        self.require_own_data("set_hyperparameters")
        if "nu" in values:
            nu = as_tensor(values["nu"], "nu")
            if not (nu >= 0.01).all() or (self.kernel == "rq" and nu.isinf().any()):
                raise InputError(f"nu must be at least 0.01, and finite for 'rq', not {nu.tolist()}.")
        self.hyper.write(values)
        if "nugget" in values:
            self.jitter.zero_()

    def set_train_data(self, inputs: Any = None, targets: Any = None, strict: bool = True) -> None:
        """Replace the data and keep the hyperparameters. ``strict=False`` allows another number of rows."""
        self.require_own_data("set_train_data")
        old_inputs, old_targets = self.train_data()
        inputs, targets = _checked_data(
            old_inputs if inputs is None else read_columns(self.columns, unwrapped(inputs), "inputs"),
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

    def correlation(self, nu: float) -> Correlation:
        """The model's kind of correlation function, at smoothness ``nu``."""
        return Correlation("rq" if self.kernel == "rq" else "matern", nu)

    def train_noise(self) -> Tensor | None:
        """The known noise variances, ``n`` in float64, if there are any."""
        noise = known_noise(self.likelihood)
        return None if noise is None else noise[:, 0].double()

    def _new_noise(self, known: Tensor | None) -> Tensor:
        """The noise variance of new observations, whose known part is by default the data's average."""
        if known is None and (observed := self.train_noise()) is not None:
            known = observed.mean()
        return self.hyper.predictive_variance(known=known).detach()

    def _posterior(self) -> Posterior:
        noise = self.train_noise()
        state = [*self.train_data(), *self.parameters(), *([] if noise is None else [noise])]
        if self._cache is None or not all(map(_same, state, self._cache[0])):
            self._cache = None  # Frees the old one first.
            with torch.inference_mode(False), torch.no_grad():
                state, values = [part.clone() for part in state], self.hyperparameters()
                covariance = Covariance(
                    Design(state[0].double()),
                    self.correlation(values["nu"]),
                    self.hyper.by_name()["lengthscale"].get()[0],
                    None if noise is None else noise / values["scale"],
                )
                factor = factorise(covariance, values["nugget"])
                self._cache = state, Posterior(factor, state[1].double(), values["mean"], values["scale"])
        return self._cache[1]

    def _apply(self, fn: Any, recurse: bool = True) -> Any:
        check_conversion(fn, self.train_targets)
        return super()._apply(fn)

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_cache": None}

    def forward(self, x: Tensor) -> MultivariateNormal:
        """Return the prior at ``... x q x d`` points."""
        x = x.to(self.mean_module.constant.dtype)
        return MultivariateNormal(self.mean_module(x), self.covar_module(x))

    def __call__(self, x: Any) -> MultivariateNormal:
        """Return the prior in training mode, and the latent posterior in evaluation mode."""
        x = as_tensor(read_columns(self.columns, x, "X"), "X")
        if self.training or settings.prior_mode.on():
            return ExactGP.__call__(self, x)
        return self._joint(x, False)

    def _joint(self, X: Any, noise: bool | Tensor) -> MultivariateNormal:
        X = as_batched_queries(X, "X", self.train_inputs[0], self.columns)
        require_memory(
            8.0 * _COPIES_HELD * X.shape[:-1].numel() * (X.shape[-2] + self.train_targets.shape[-1]),
            f"A joint posterior at points of shape {tuple(X.shape)}",
            "Use predict, which works in chunks.",
        )
        mean, covariance = (self._conditioned or self._posterior()).joint(X.double())
        if isinstance(noise, Tensor) or noise:
            added = self._given_noise(noise.double()) if isinstance(noise, Tensor) else self._new_noise(None)
            covariance = covariance + torch.diag_embed(added.expand_as(mean))
        normal = UnflooredNormal(mean.to(X.dtype), DenseLinearOperator(covariance.to(X.dtype)))
        if (known := known_noise(self.likelihood)) is not None:
            normal.known_noise = known.mean().expand_as(mean)
        return normal

    def _given_noise(self, noise: Tensor) -> Tensor:
        """As in GPyTorch, a given noise replaces a learned one, but adds to the nugget of a known one."""
        return noise if known_noise(self.likelihood) is None else self._new_noise(noise)

    def train_data(self) -> tuple[Tensor, Tensor]:
        """The inputs and the targets."""
        return self.train_inputs[0], self.train_targets

    def require_own_data(self, action: str) -> None:
        """Refuse ``action`` on a fantasy model."""
        refuse_on_fantasy(action, self._conditioned)


def _same(first: Tensor, second: Tensor) -> bool:
    return first.device == second.device and torch.equal(first, second)


def _checked_data(train_X: Any, train_Y: Any, dim: int | None = None) -> tuple[Tensor, Tensor]:
    inputs = as_points(train_X, "train_X", dim=dim).detach()
    targets = as_one_output(train_Y, inputs)
    for name, values in (("train_X", inputs.double()), ("train_Y", targets.double())):
        extent = values.amax(0) - values.amin(0)
        if ((extent > _WIDEST) | ((extent > 0) & (extent < 1 / _WIDEST))).any():
            raise InputError(
                f"{name} spans {extent.tolist()}: its square leaves float64's range. Rescale it."
            )
    dtype = torch.promote_types(inputs.dtype, targets.dtype)
    return inputs.to(dtype, copy=True), targets.flatten().to(inputs.device, dtype, copy=True)
