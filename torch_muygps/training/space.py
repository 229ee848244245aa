"""The trained hyperparameters as one bounded vector. Positive ones enter as logarithms."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np
import torch
from torch import Tensor

from torch_muygps.errors import InputError
from torch_muygps.models.hyperparameters import Slot, slots
from torch_muygps.models.local import LocalMuyGP, Observations
from torch_muygps.models.local_defaults import START_NU, START_NUGGET, start_lengthscale, target_spread

TREND_NAMES = ("mean", "coefficients")

# By kind: the bounds as factors on a value typical of the data, and the weak prior's deviation in the log.
_RANGES = {
    "nu": (0.01 / START_NU, 25 / START_NU, 1.0),
    "lengthscale": (1e-7, 1e3, 1.5),
    "nugget": (1e-10 / START_NUGGET, 1e3 / START_NUGGET, 5.0),
    "scale": (1e-14, 1e14, math.inf),
}
_OTHER_RANGE = (1e-8, 1e8, math.inf)
_LARGEST_SHEAR = 100.0
_INSIDE = 1e-6  # A raw parameter is infinite at its constraint's edge.


def kind_of(name: str) -> str:
    """``"lengthscale"`` for ``"kernels.0.lengthscale"``."""
    return name.rpartition(".")[2]


def trained_names(model: LocalMuyGP, params: Sequence[str] | str | None) -> list[str]:
    """Resolve ``fit``'s ``params``. ``"lengthscale"`` stands for the whole metric."""
    found = slots(model)
    has_own_mean = "mean" not in found and any(p.requires_grad for p in model.mean_module.parameters())
    if params is None:
        free = [name for name, slot in found.items() if slot.raw.requires_grad]
        names = [name for name in free if not found[name].get().isinf().any()]
        if "lengthscale" not in names and "shear" in names:
            names.remove("shear")
        return names + ["mean"] * has_own_mean
    wanted = {params} if isinstance(params, str) else set(params)
    known = [*found, *["mean"] * has_own_mean]
    if not wanted or (unknown := wanted - {*known, *map(kind_of, known)}):
        cause = f"names {', '.join(sorted(map(repr, unknown)))}" if wanted else "is empty"
        raise InputError(f"params {cause}, but this model's hyperparameters are {', '.join(known)}.")
    if "lengthscale" in wanted:
        wanted.add("shear")
    return [name for name in known if name in wanted or kind_of(name) in wanted]


def _is_positive(slot: Slot) -> bool:
    return slot.constraint is not None and bool((slot.constraint.lower_bound >= 0).all())


def _typical(name: str, slot: Slot, sample: Observations) -> Tensor:
    """A value of the hyperparameter that suits the data, in the parameter's shape."""
    kind, size = kind_of(name), slot.raw.numel()
    variance = target_spread(sample.residuals).square()
    variance = variance if size == len(variance) else variance.mean()
    if kind == "lengthscale":
        axes = slot.module.active_dims
        value = start_lengthscale(sample.sites if axes is None else sample.sites[:, axes], per_axis=size > 1)
    elif kind == "nu":
        value = variance.new_tensor(START_NU)
    elif name == "nugget":
        value = START_NUGGET * variance if slot.raw_name == "raw_noise" else variance.new_tensor(START_NUGGET)
    else:
        value = variance if name == "scale" else slot.get()
    return value.flatten().expand(size).reshape(slot.raw.shape)


def _describe(name: str, slot: Slot, sample: Observations) -> Tensor:
    """Rows: each entry's typical value, lower and upper bound, and prior deviation, in search units."""
    if _is_positive(slot):
        low, high, deviation = _RANGES.get(kind_of(name), _OTHER_RANGE)
        centre, current = _typical(name, slot, sample).log(), slot.get().log()
        lower, upper = centre + math.log(low), centre + math.log(high)
        if kind_of(name) == "lengthscale":  # Outlying sites can make the spread a poor guide.
            lower, upper = lower.minimum(current), upper.maximum(current)
        if slot.raw_name == "raw_noise":
            lower = lower + math.log(1e-4)
    else:
        bound, deviation = (_LARGEST_SHEAR, 1.0) if kind_of(name) == "shear" else (math.inf, math.inf)
        centre = torch.zeros_like(slot.get())
        lower, upper = centre - bound, centre + bound
    if slot.constraint is not None and (_is_positive(slot) or not slot.constraint.enforced):
        floor, ceiling = slot.constraint.lower_bound.double(), slot.constraint.upper_bound.double()
        if _is_positive(slot):
            floor, ceiling = floor.log() + _INSIDE, ceiling.log() - _INSIDE
        lower, upper = lower.clamp(floor, ceiling), upper.clamp(floor, ceiling)
    return torch.stack([centre, lower, upper, torch.full_like(centre, deviation)]).reshape(4, -1)


class SearchSpace:
    """The hyperparameters ``names`` of ``model``, with bounds taken from a ``sample`` of its data.

    Attributes:
        names: The hyperparameter that each entry of the vector belongs to.
        typical, lower, upper, deviation: Per entry, in search units.
        noise_is_absolute: Whether the entries named "nugget" are a variance rather than a ratio.
    """

    def __init__(self, model: LocalMuyGP, names: Sequence[str], sample: Observations) -> None:
        self._model = model
        found = slots(model)
        self._slots = {name: found[name] for name in names}
        self.names = [name for name, slot in self._slots.items() for _ in range(slot.raw.numel())]
        self.noise_is_absolute = any(slot.raw_name == "raw_noise" for slot in self._slots.values())
        columns = [_describe(name, slot, sample).cpu() for name, slot in self._slots.items()]
        self.typical, self.lower, self.upper, self.deviation = np.hstack([np.empty((4, 0)), *columns])

    def mask(self, kind: str) -> np.ndarray:
        """Which entries are of this kind."""
        return np.array([kind_of(name) == kind for name in self.names], dtype=bool)

    def clip(self, x: np.ndarray) -> np.ndarray:
        return np.clip(x, self.lower, self.upper)

    def read(self) -> np.ndarray:
        """The model's current values, moved inside the bounds."""
        parts = [
            slot.get().log() if _is_positive(slot) else slot.raw.detach() for slot in self._slots.values()
        ]
        return self.clip(np.concatenate([np.empty(0), *(part.flatten().cpu().numpy() for part in parts)]))

    def _raw_values(self, x: Tensor) -> list[Tensor]:
        parts = x.split([slot.raw.numel() for slot in self._slots.values()])
        values = []
        for slot, part in zip(self._slots.values(), parts, strict=True):
            value = part.to(slot.raw.device).view(slot.raw.shape)
            values.append(slot.to_raw(value.exp()) if _is_positive(slot) else value)
        return values

    @torch.no_grad()
    def write(self, x: np.ndarray) -> None:
        """Set the model's hyperparameters."""
        for slot, value in zip(self._slots.values(), self._raw_values(torch.from_numpy(x)), strict=True):
            slot.raw.copy_(value)

    def gradient(self, loss: Tensor, x: np.ndarray) -> np.ndarray:
        """The gradient in ``x`` of a loss that was computed from the model after ``write(x)``."""
        raws = [slot.raw for slot in self._slots.values()]
        slopes = torch.autograd.grad(loss, raws, materialize_grads=True)
        point = torch.tensor(x, requires_grad=True)
        return torch.autograd.grad(self._raw_values(point), point, [slope.double() for slope in slopes])[
            0
        ].numpy()

    @contextmanager
    def differentiable(self) -> Iterator[None]:
        """Let autograd track these parameters and no others."""
        trained = {id(slot.raw) for slot in self._slots.values()}
        flags = [(parameter, parameter.requires_grad) for parameter in self._model.parameters()]
        try:
            for parameter, _ in flags:
                parameter.requires_grad_(id(parameter) in trained)
            with torch.enable_grad():
                yield
        finally:
            for parameter, flag in flags:
                parameter.requires_grad_(flag)
