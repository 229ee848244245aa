"""A float64 copy of a user's model, for the search to work on.

The copy's constraints are removed, so each Parameter holds the value itself and not GPyTorch's raw form of
it. The search then chooses its own scale, and takes the constraints as bounds.
"""

import copy
import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
from gpytorch import settings
from gpytorch.constraints import GreaterThan
from gpytorch.distributions import MultitaskMultivariateNormal
from gpytorch.kernels import Kernel
from gpytorch.models import ExactGP
from linear_operator.utils.errors import NanError, NotPSDError
from torch import Tensor

from torch_muygps.core.terms.base import ConstrainedParameter
from torch_muygps.errors import InputError, NumericalError
from torch_muygps.training.exact.marginal import NU_BOUNDS, Variable, lengthscale_variable
from torch_muygps.training.params import check_params

_ROLES = {"raw_outputscale": "scale", "raw_constant": "mean", "raw_nugget": "nugget"}
_RANGE = 1e30  # A positive parameter is searched within this factor of its natural size.
_INSIDE = 1e-6  # The relative margin kept from a constraint's bound, where the raw form is infinite.


def _enforced(constrained: ConstrainedParameter) -> bool:
    return constrained.constraint is not None and constrained.constraint.enforced


def _parameters_by_path(model: ExactGP) -> dict[str, ConstrainedParameter]:
    paths = [name.rpartition(".") for name, _ in model.named_parameters()]
    return {
        path + dot + raw_name.removeprefix("raw_"): ConstrainedParameter(model.get_submodule(path), raw_name)
        for path, dot, raw_name in paths
    }


def named_values(model: ExactGP) -> dict[str, Any]:
    """Return the value of each parameter by its path, as ``covar_module.outputscale``."""
    values = {name: constrained.get() for name, constrained in _parameters_by_path(model).items()}
    return {name: value.item() if value.numel() == 1 else value.squeeze() for name, value in values.items()}


@dataclass(eq=False)
class TrainedParameter:
    """One Parameter that the fit moves.

    Attributes:
        role: What it does, such as ``"lengthscale"``, ``"scale"``, ``"noise"`` or ``"mean"``.
        raw: The Parameter in the copy.
        original: Its place in the user's model.
        columns: For a lengthscale, the ``n x k`` inputs that it divides.
        variables: The bounds and unit of each of its entries.
    """

    role: str
    raw: Tensor
    original: ConstrainedParameter
    columns: np.ndarray | None
    variables: list[Variable] = field(default_factory=list)

    def assign(self, values: Any) -> None:
        """Set the value in the copy, from one number per entry or from fewer that broadcast."""
        values = torch.as_tensor(values).to(self.raw)
        self.raw.data.copy_(values.view_as(self.raw) if values.numel() == self.raw.numel() else values)

    def write_back(self) -> None:
        """Set the value in the model."""
        self.original.set(self.raw.detach())
        if not self.original.raw.isfinite().all():
            raise NumericalError(f"The fitted {self.role} does not fit in {self.original.raw.dtype}.")


class ModelCopy:
    """The copy, and the Parameters that ``params`` names as ``trained``: by default all with gradients."""

    def __init__(self, model: ExactGP, params: Any) -> None:
        self.model = copy.deepcopy(model).train().double()
        self.targets = self.model.train_targets
        self.variance = self.targets.var(correction=0).item() or 1.0
        originals, copies = _parameters_by_path(model), _parameters_by_path(self.model)
        roles = {
            name: _ROLES.get(constrained.raw_name, name.rpartition(".")[2])
            for name, constrained in copies.items()
        }
        if params is None:
            chosen = [name for name, constrained in copies.items() if constrained.raw.requires_grad]
        else:
            aliases = {"nugget": "noise"} if "noise" in roles.values() else {}
            named = check_params(params, list(dict.fromkeys([*roles.values(), *aliases, *copies])))
            named += [aliases[name] for name in named if name in aliases]
            chosen = [name for name in copies if name in named or roles[name] in named]
        chosen = [name for name in chosen if copies[name].get().isfinite().all()]  # An infinite nu stays.
        if not chosen:
            raise InputError("model has no parameter that requires gradients, so there is nothing to fit.")

        seen = self._kernel_inputs()
        self.model.requires_grad_(False)
        self.trained = []
        for name in chosen:
            constrained, role = copies[name], roles[name]
            columns = seen.get(constrained.module) if role == "lengthscale" else None
            parameter = TrainedParameter(role, constrained.raw.requires_grad_(), originals[name], columns)
            if _enforced(constrained):
                constrained.raw.data = constrained.get()
                setattr(
                    constrained.module,
                    f"{constrained.raw_name}_constraint",
                    GreaterThan(-math.inf, transform=None),
                )
            parameter.variables = self._describe(name, parameter)
            self.trained.append(parameter)
        self._constant = self._find_constant()

    def _kernel_inputs(self) -> dict[Any, np.ndarray]:
        """Run the model once to see what each kernel is given, after transforms and ``active_dims``."""
        seen: dict[Any, np.ndarray] = {}

        def recording(kernel: Kernel, forward: Any) -> Any:
            def record(x1: Tensor, *args: Any, **kwargs: Any) -> Any:
                seen[kernel] = x1.detach().reshape(-1, x1.shape[-1]).cpu().numpy()
                return forward(x1, *args, **kwargs)

            return record

        kernels = [module for module in self.model.modules() if isinstance(module, Kernel)]
        for kernel in kernels:
            kernel.forward = recording(kernel, kernel.forward)
        self.residual_and_covariance()
        for kernel in kernels:
            del kernel.forward
        # A periodic kernel's lengthscale is no length along the input axis.
        return {kernel: columns for kernel, columns in seen.items() if not hasattr(kernel, "period_length")}

    def _describe(self, name: str, parameter: TrainedParameter) -> list[Variable]:
        """Give each entry the usual range for its role, narrowed to the model's own constraint."""
        constraint, count = parameter.original.constraint, parameter.raw.numel()
        lows, highs = [-math.inf] * count, [math.inf] * count
        if constraint is not None:
            limits = (constraint.lower_bound, constraint.upper_bound)
            lows, highs = (limit.double().expand_as(parameter.raw).flatten().tolist() for limit in limits)
        units = {"scale": self.variance, "noise": self.variance, "mean": math.sqrt(self.variance)}
        variables = []
        for index, (low, high) in enumerate(zip(lows, highs, strict=True)):
            label, unit = name if count == 1 else f"{name}[{index}]", units.get(parameter.role, 1.0)
            usual = Variable(label, unit / _RANGE, unit * _RANGE, unit=unit)
            if low < 0:
                usual = Variable(label, -math.inf, math.inf, positive=False, unit=unit)
            elif parameter.role == "nu":
                usual = Variable(label, *NU_BOUNDS)
            elif parameter.columns is not None:
                axes = parameter.raw.shape[-1]
                usual = lengthscale_variable(
                    label, parameter.columns if axes == 1 else parameter.columns[:, [index % axes]]
                )
            if math.isfinite(low):
                low += _INSIDE * min(abs(low) if low >= 0 else math.inf, high - low, max(abs(low), 1))
            if math.isfinite(high):
                high -= _INSIDE * min(max(abs(high), 1), high - low)
            low, high = np.clip([usual.lower, usual.upper], low, high).tolist()
            variables.append(replace(usual, lower=low, upper=high))
        return variables

    def residual_and_covariance(self) -> tuple[Tensor, Tensor]:
        """Return the targets less the prior mean, ``... x n``, and their covariance, ``... x n x n``."""
        inputs = self.model.train_inputs
        try:
            with settings.debug(False):
                marginal = self.model.likelihood(self.model(*inputs), *inputs)
                residual = self.targets - marginal.mean
                if isinstance(marginal, MultitaskMultivariateNormal):
                    residual = (residual if marginal._interleaved else residual.mT).flatten(-2)
                return residual, marginal.lazy_covariance_matrix.to_dense()
        except (NanError, NotPSDError) as error:
            raise NumericalError(f"The model's covariance cannot be computed: {error}") from error

    def other_terms(self, priors: bool) -> Tensor | float:
        """Return the log prior, if wanted, plus the model's added loss terms."""
        terms = [term.loss(*self.model.train_inputs).sum() for term in self.model.added_loss_terms()]
        if priors:
            for _, module, prior, closure, _ in self.model.named_priors():
                value = closure(module)
                if not prior.support.check(value).all():
                    raise NumericalError("A hyperparameter is outside the support of its prior.")
                terms.append(prior.log_prob(value).sum())
        return sum(terms, 0.0)

    def _find_constant(self) -> TrainedParameter | None:
        """Find the unbounded Parameter, one number per batch, that shifts the prior mean and no more."""
        for parameter in self.trained:
            unbounded = all(v.lower == -math.inf and v.upper == math.inf for v in parameter.variables)
            if parameter.role == "mean" and unbounded:
                start, step = parameter.raw.detach().clone(), math.sqrt(self.variance)
                before = self.residual_and_covariance()[0]
                parameter.assign(start + step)
                after = self.residual_and_covariance()[0]
                parameter.assign(start)
                one_per_batch = start.numel() == before.shape[:-1].numel()
                if one_per_batch and ((before - after) / step - 1).abs().max() < 1e-3:
                    return parameter
        return None

    def free_constant(self, priors: bool) -> TrainedParameter | None:
        """Return the constant mean, if generalised least squares gives its optimum."""
        has_prior = self._constant is not None and priors and self._constant.original.module._priors
        return None if has_prior else self._constant

    def rescale(self, parameters: list[TrainedParameter], factor: Tensor) -> None:
        """Multiply the signal and noise variances by ``factor``, one per batch, if a scale is trained."""
        if not any(parameter.role == "scale" for parameter in parameters):
            return
        for parameter in parameters:
            if parameter.role in ("scale", "noise"):
                matches = factor.numel() == parameter.raw.numel()
                parameter.assign(
                    parameter.raw.detach() * (factor.view_as(parameter.raw) if matches else factor.mean())
                )

    def set_moments(self, parameters: list[TrainedParameter], nugget: float) -> None:
        """Set means and variances from the moments of the targets."""
        for parameter in parameters:
            per_batch = self.targets.ndim > 1 and self.targets.shape[:-1].numel() == parameter.raw.numel()
            targets = self.targets if per_batch else self.targets.flatten()
            variance = targets.var(-1, correction=0)
            variance = variance.where(variance > 0, self.variance)
            moments = {"mean": targets.mean(-1), "scale": variance, "noise": nugget * variance}
            if parameter.role in moments:
                parameter.assign(moments[parameter.role])
