"""The hyperparameters of a model: by name for users and optimisers, and as tensors for the equations."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import torch
from gpytorch import Module
from gpytorch.kernels import Kernel, ScaleKernel
from gpytorch.likelihoods import Likelihood
from gpytorch.means import ConstantMean, Mean
from torch import Tensor

from torch_muygps._support.checks import as_tensor
from torch_muygps._support.module_views import view_of
from torch_muygps.core.families.kinds import Family
from torch_muygps.core.history.covariation import Covariation
from torch_muygps.core.history.table import History
from torch_muygps.core.noise import NuggetNoise, known_noise, learned_noise
from torch_muygps.core.own_values import OwnValues
from torch_muygps.core.terms.base import ConstrainedParameter, SearchRange, Term
from torch_muygps.core.terms.kernel import Correlation
from torch_muygps.core.terms.nugget import Nugget
from torch_muygps.core.terms.total import TermSum
from torch_muygps.core.trend import CovariateTrend
from torch_muygps.errors import InputError

OWN = "output_"
"""What the name of a hyperparameter starts with, where each output has its own."""

FAMILY_NU = 0.75
"""The typical smoothness behind a family, whose noise hides it. A smoother field would be too sure."""


@dataclass(frozen=True)
class Hyperparameters:
    """The modules that hold a model's hyperparameters. Values are in the units that the modules work in.

    Attributes:
        owner: The module that contains these. Its priors and parameters include any of a transform.
        outputs: The number of outputs, ``m``.
        term_modules: The model's terms beside the correlation and the nugget.
        local_scale: The table of a ``LocalScale``.
        output_values: The table of ``OwnValues``.
        history: That of a stack, if a fit has learned one.
        family: The likelihood, if it is not normal. The other values then describe the field behind it.
    """

    owner: Module
    outputs: int
    covar_module: ScaleKernel
    mean_module: Mean
    likelihood: Likelihood
    trend_module: CovariateTrend | None = None
    term_modules: tuple[Term, ...] = ()
    local_scale: Tensor = field(default_factory=lambda: torch.zeros(0))
    output_values: Tensor = field(default_factory=lambda: torch.zeros(0, 0))
    history: History | None = None
    family: Family | None = None

    @property
    def correlation(self) -> Kernel:
        """The kernel without its scale."""
        return self.covar_module.base_kernel

    @cached_property
    def further_terms(self) -> tuple[Term, ...]:
        """Those beside the correlation and the nugget."""
        if self.history is None or not len(self.history.record.taper):
            return self.term_modules
        return *self.term_modules, Covariation(self.history)

    @cached_property
    def terms(self) -> list[Term]:
        """The terms of the covariance, as all outputs share them."""
        return [Correlation(self.correlation), Nugget(learned_noise(self.likelihood)), *self.further_terms]

    @cached_property
    def shared_sum(self) -> TermSum:
        """Those but the nugget, as one kernel."""
        return TermSum(Correlation(self.correlation), self.further_terms)

    def sum_of(self, output: int) -> TermSum:
        """The same for one output."""
        kernel = self.correlation_of(output)
        return (
            self.shared_sum
            if kernel is self.correlation
            else TermSum(Correlation(kernel), self.further_terms)
        )

    def separable(self) -> dict[str, ConstrainedParameter]:
        """The hyperparameters of which a module holds one for all outputs, and each may have its own."""
        kernel = {id(module) for module in self.correlation.modules()}
        return {
            name: parameter
            for name, parameter in self.by_name().items()
            if id(parameter.module) in kernel or parameter.raw_name == "raw_nugget"
        }

    @property
    def own_values(self) -> OwnValues:
        return OwnValues([parameter.raw for parameter in self.separable().values()], self.output_values)

    def _in_force(self) -> dict[int, Tensor]:
        return self.own_values.in_force() if len(self.output_values) else {}

    @property
    def is_separate(self) -> bool:
        """Whether any output has a kernel or a nugget of its own."""
        return bool(self._in_force())

    def correlation_of(self, output: int) -> Kernel:
        """One output's kernel, without its scale."""
        own = {key: rows[output] for key, rows in self._in_force().items()}
        return view_of(self.correlation, own) if own else self.correlation

    def scale(self) -> Tensor:
        """The signal variance of each output, ``m``, in float64."""
        return self.covar_module.outputscale.double().reshape(-1).expand(self.outputs)

    def nugget(self) -> Tensor:
        """The learned noise-to-signal ratio of each output, ``m``, in float64."""
        noise = learned_noise(self.likelihood)
        if noise is None:
            return torch.zeros_like(self.scale())
        if isinstance(noise, NuggetNoise):
            raw = self._in_force().get(id(noise.raw_nugget), noise.raw_nugget)
            return noise.raw_nugget_constraint.transform(raw).double().expand(self.outputs)
        return noise.noise.double().reshape(-1) / self.scale()

    @property
    def noise_is_relative(self) -> bool:
        """Whether all noise is a share of the scale, so that the kriging weights do not depend on it."""
        return known_noise(self.likelihood) is None and isinstance(
            learned_noise(self.likelihood), NuggetNoise
        )

    @property
    def shares_weights(self) -> bool:
        """Whether one set of kriging weights serves all outputs."""
        return self.noise_is_relative and not self.is_separate

    @property
    def has_local_scale(self) -> bool:
        """Whether the model is anything but the stationary GP with normal errors."""
        return bool(self.local_scale.any())

    def predictive_variance(
        self,
        latent: Tensor | float = 0.0,
        known: Tensor | None = None,
        floor: float = 0.0,
        factor: Tensor | None = None,
        share: Tensor | float = 1.0,
    ) -> Tensor:
        """The variance of an observation, ``... x m``. With no arguments, that of the learned noise.

        Args:
            latent: The stationary variance of the noise-free function there.
            known: The observation's known noise variance.
            floor: A share of the scale to add, which keeps a loss finite at an observed point.
            factor: The local scale. It multiplies ``latent`` and the nugget, but not the noise of a user's
                own likelihood, which that module adds as it is.
            share: The share of the learned noise that is left in a mean of repeats.
        """
        variance = latent + self.scale() * (share * self.nugget() + floor)
        if factor is not None:
            is_nugget = isinstance(learned_noise(self.likelihood), NuggetNoise)
            variance = factor * variance if is_nugget else variance + (factor - 1) * latent
        return variance if known is None else variance + known

    def log_priors(self) -> Iterator[Tensor]:
        """The log density of each GPyTorch prior."""
        for _, module, prior, closure, _ in Module.named_priors(self.owner):
            yield prior.log_prob(closure(module)).sum()

    def by_name(self) -> dict[str, ConstrainedParameter]:
        """Every hyperparameter."""
        correlation, *others = self.terms
        found = correlation.by_name() | {"scale": ConstrainedParameter(self.covar_module, "raw_outputscale")}
        for term in [*others, *filter(None, [self.family])]:
            found |= term.by_name()
        if isinstance(self.mean_module, ConstantMean):
            found["mean"] = ConstrainedParameter(self.mean_module, "raw_constant")
        if self.trend_module is not None:
            found["coefficients"] = ConstrainedParameter(self.trend_module, "raw_coefficients")
        return found

    def search_range(self, name: str, sites: Tensor, variance: Tensor) -> SearchRange:
        """As ``Term.search_range``, for any positive hyperparameter."""
        if name == "scale":
            # A link has no units. Its prior keeps the field finite where classes are perfectly separated.
            return (
                SearchRange(variance, 1e-14, 1e14)
                if self.family is None
                else SearchRange(1.0, 1e-4, 1e4, 2.0)
            )
        parts = [*self.terms, *filter(None, [self.family])]
        found = next(part for part in parts if name in part.by_name()).search_range(name, sites, variance)
        return found._replace(typical=FAMILY_NU) if self.family and name == "nu" else found

    def read(self) -> dict[str, Any]:
        """All values by name. Scalars come as floats and the rest as tensors."""
        found = self.by_name()
        values = {name: parameter.get() for name, parameter in found.items()}
        if "nugget" in found and found["nugget"].raw_name == "raw_noise":
            values["nugget"] = values["nugget"].flatten() / values["scale"]
        plain: dict[str, Any] = {}
        for name, value in values.items():
            if name == "coefficients":
                plain[name] = value.squeeze(1)
            else:
                plain[name] = value.item() if value.numel() == 1 else value.squeeze()
        own = self._in_force()
        for name, parameter in self.separable().items() if own else ():
            if (rows := own.get(id(parameter.raw))) is not None:
                rows = (
                    rows.double()
                    if parameter.constraint is None
                    else parameter.constraint.transform(rows.double())
                )
                plain[OWN + name] = rows.reshape(self.outputs, -1).squeeze(1)
        return plain

    def write(self, values: Mapping[str, Any]) -> None:
        """Set all of ``values``, or none of them if one is refused."""
        found = self.by_name()
        separable = {OWN + name: each for name, each in self.separable().items()} if self.outputs > 1 else {}
        if unknown := [name for name in values if name not in found | separable]:
            raise InputError(
                f"{unknown[0]} is not a hyperparameter of this model. It has {', '.join(found)}."
            )
        with restored_on_error(self.owner):
            own = self._in_force()
            # In the model's order, because an absolute noise needs the new scale.
            for name in filter(values.__contains__, found):
                parameter = found[name]
                value = as_tensor(values[name], name).detach().to(parameter.raw.device, torch.float64)
                if (
                    name == "lengthscale"
                    and value.numel() == 1
                    and "shear" in found
                    and "shear" not in values
                ):
                    found["shear"].set(value.new_zeros(()))
                    own.pop(id(found["shear"].raw), None)
                if name == "nugget" and parameter.raw_name == "raw_noise":
                    value = value * found["scale"].get()
                parameter.set(_checked(name, value, parameter))
                own.pop(id(parameter.raw), None)
            for name in values.keys() & separable.keys():
                parameter, rows = (
                    separable[name],
                    as_tensor(values[name], name).detach().to(self.output_values.device, torch.float64),
                )
                if rows.ndim == 0 or len(rows) != self.outputs:
                    raise InputError(f"{name} must have a row for each of the {self.outputs} outputs.")
                rows = torch.stack(
                    [
                        _checked(name.removeprefix(OWN), row, parameter).expand_as(parameter.raw)
                        for row in rows
                    ]
                )
                own[id(parameter.raw)] = parameter.to_raw(rows)
            if own or len(self.output_values):
                self.own_values.record(own, self.outputs)


def _checked(name: str, value: Tensor, parameter: ConstrainedParameter) -> Tensor:
    shape, constraint = parameter.raw.shape, parameter.constraint
    if value.numel() not in (1, shape.numel()):
        raise InputError(f"{name} must have {shape.numel()} value(s) in this model, not {value.numel()}.")
    value = value.reshape(shape if value.numel() > 1 else ())
    if not (torch.isfinite(value) | ((value > 0) & (name == "nu"))).all():
        raise InputError(f"{name} must be finite, not {value.tolist()}.")
    if constraint is not None:
        at_zero = not name.endswith("nugget") and bool(((value == 0) & (constraint.lower_bound == 0)).any())
        if at_zero or not constraint.check(value):
            raise InputError(f"{name} must satisfy its constraint {constraint}, but is {value.tolist()}.")
    return value


@contextmanager
def restored_on_error(model: torch.nn.Module) -> Iterator[None]:
    """Put ``model``'s parameters and buffers back if the block fails or is interrupted."""
    before = [(tensor, tensor.detach().clone()) for tensor in (*model.parameters(), *model.buffers())]
    try:
        yield
    except BaseException:
        with torch.no_grad():
            for tensor, value in before:
                if not torch.equal(tensor, value):  # A constraint's bounds may share one number's memory.
                    tensor.data = value if tensor.shape != value.shape else tensor.copy_(value).data
        raise
