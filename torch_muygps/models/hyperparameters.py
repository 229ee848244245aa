"""Reading and writing a local model's hyperparameters, in the data's units."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import torch
from gpytorch import Module
from gpytorch.constraints import Interval
from gpytorch.means import ConstantMean
from torch import Tensor
from torch.nn import Parameter

from torch_muygps.checks import as_tensor
from torch_muygps.errors import InputError
from torch_muygps.models.noise import NuggetNoise, learned_noise


@dataclass(frozen=True)
class Slot:
    """A ``raw_*`` Parameter, the module that holds it, and its constraint."""

    module: Module
    raw_name: str

    @property
    def raw(self) -> Parameter:
        return getattr(self.module, self.raw_name)

    @property
    def constraint(self) -> Interval | None:
        return getattr(self.module, f"{self.raw_name}_constraint", None)

    def get(self) -> Tensor:
        """The constrained value, in float64, without autograd."""
        raw = self.raw.detach().double().clone()
        return raw if self.constraint is None else self.constraint.transform(raw)

    def to_raw(self, value: Tensor) -> Tensor:
        return value if self.constraint is None else self.constraint.inverse_transform(value)

    def set(self, value: Tensor) -> None:
        with torch.no_grad():
            self.raw.copy_(self.to_raw(value))


def slots(model: Any) -> dict[str, Slot]:
    """Every hyperparameter by name. A sub-kernel's are named by their path, as ``kernels.0.lengthscale``."""
    found = {}
    for path, module in model.covar_module.base_kernel.named_modules():
        for raw_name, _ in module.named_parameters(recurse=False):
            found[".".join(filter(None, [path, raw_name.removeprefix("raw_")]))] = Slot(module, raw_name)
    found["scale"] = Slot(model.covar_module, "raw_outputscale")
    if (noise := learned_noise(model.likelihood)) is not None:
        found["nugget"] = Slot(noise, "raw_nugget" if isinstance(noise, NuggetNoise) else "raw_noise")
    if isinstance(model.mean_module, ConstantMean):
        found["mean"] = Slot(model.mean_module, "raw_constant")
    if model.trend_module is not None:
        found["coefficients"] = Slot(model.trend_module, "raw_coefficients")
    return found


def read_hyperparameters(model: Any) -> dict[str, Any]:
    """Scalars come as floats and the rest as tensors."""
    found = slots(model)
    values = {name: slot.get() for name, slot in found.items()}
    if "nugget" in found and found["nugget"].raw_name == "raw_noise":
        values["nugget"] = values["nugget"].flatten() / values["scale"]
    plain: dict[str, Any] = {}
    for name, value in values.items():
        if name == "coefficients":
            plain[name] = value.squeeze(1)
        else:
            plain[name] = value.item() if value.numel() == 1 else value.squeeze()
    return plain


def write_hyperparameters(model: Any, values: Mapping[str, Any]) -> None:
    """Set all of ``values``, or none of them if one is refused."""
    found = slots(model)
    if unknown := [name for name in values if name not in found]:
        raise InputError(f"{unknown[0]} is not a hyperparameter of this model. It has {', '.join(found)}.")
    with restored_on_error(model):
        for name in sorted(values, key=list(found).index):  # An absolute noise needs the new scale.
            slot = found[name]
            value = as_tensor(values[name], name).detach().to(slot.raw.device, torch.float64)
            if name == "lengthscale" and value.numel() == 1 and "shear" in found and "shear" not in values:
                found["shear"].set(value.new_zeros(()))
            if name == "nugget" and slot.raw_name == "raw_noise":
                value = value * found["scale"].get()
            slot.set(_checked(name, value, slot))


def _checked(name: str, value: Tensor, slot: Slot) -> Tensor:
    shape, constraint = slot.raw.shape, slot.constraint
    if value.numel() not in (1, shape.numel()):
        raise InputError(f"{name} must have {shape.numel()} value(s) in this model, not {value.numel()}.")
    value = value.reshape(shape if value.numel() > 1 else ())
    if not (torch.isfinite(value) | ((value > 0) & (name == "nu"))).all():
        raise InputError(f"{name} must be finite, not {value.tolist()}.")
    if constraint is not None:
        at_zero = name != "nugget" and bool(((value == 0) & (constraint.lower_bound == 0)).any())
        if at_zero or not constraint.check(value):
            raise InputError(f"{name} must satisfy its constraint {constraint}, but is {value.tolist()}.")
    return value


@contextmanager
def restored_on_error(model: Module) -> Iterator[None]:
    """Put ``model``'s parameters back if the block fails or is interrupted."""
    before = [(parameter, parameter.detach().clone()) for parameter in model.parameters()]
    try:
        yield
    except BaseException:
        with torch.no_grad():
            for parameter, value in before:
                parameter.copy_(value)
        raise
