"""The trained hyperparameters as one bounded vector. Positive ones enter as logarithms."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np
import torch
from torch import Tensor

from torch_muygps.core.hyperparameters import Hyperparameters
from torch_muygps.core.local.defaults import target_spread
from torch_muygps.core.local.process import Observations
from torch_muygps.core.terms.base import ConstrainedParameter
from torch_muygps.errors import InputError

_LARGEST_SHEAR = 100.0
# Student-t priors of two degrees of freedom on each shear, each log ratio of lengthscales and the log nugget.
_TAIL_WEIGHT, _ISOTROPY_WIDTH = 3.0, 0.75
_NOISE_SHIFT, _NOISE_WIDTH = np.log(10), 2.5  # Field data have more noise than a model starts with.
_INSIDE = 1e-6  # A raw parameter is infinite at its constraint's edge.


def kind_of(name: str) -> str:
    """``"lengthscale"`` for ``"kernels.0.lengthscale"``."""
    return name.rpartition(".")[2]


def trained_names(hyper: Hyperparameters, params: Sequence[str] | str | None) -> list[str]:
    """Resolve ``fit``'s ``params``. ``"lengthscale"`` stands for the whole metric."""
    found = hyper.by_name()
    has_own_mean = "mean" not in found and any(p.requires_grad for p in hyper.mean_module.parameters())
    if params is None:
        free = [name for name, parameter in found.items() if parameter.raw.requires_grad]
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


def _is_positive(parameter: ConstrainedParameter) -> bool:
    return parameter.constraint is not None and bool((parameter.constraint.lower_bound >= 0).all())


def _describe(hyper: Hyperparameters, name: str, sample: Observations) -> Tensor:
    """Rows: each entry's typical value, lower and upper bound, and prior deviation, in search units."""
    parameter, variance = hyper.by_name()[name], target_spread(sample.residuals).square()
    if _is_positive(parameter):
        size, current = parameter.raw.numel(), parameter.get().log()
        variance = variance if size == len(variance) else variance.mean()
        typical, low, high, deviation = hyper.search_range(name, sample.sites, variance)
        centre = torch.as_tensor(typical, dtype=torch.float64).to(current).flatten().expand(size).log()
        centre = centre.reshape(current.shape)
        lower, upper = centre + math.log(low), centre + math.log(high)
        if kind_of(name) == "lengthscale":  # Outlying sites can make the spread a poor guide.
            lower, upper = lower.minimum(current), upper.maximum(current)
    else:
        bound, deviation = (_LARGEST_SHEAR, 1.0) if kind_of(name) == "shear" else (math.inf, math.inf)
        centre = torch.zeros_like(parameter.get())
        lower, upper = centre - bound, centre + bound
    if parameter.constraint is not None and (_is_positive(parameter) or not parameter.constraint.enforced):
        floor, ceiling = parameter.constraint.lower_bound.double(), parameter.constraint.upper_bound.double()
        if _is_positive(parameter):
            floor, ceiling = floor.log() + _INSIDE, ceiling.log() - _INSIDE
        lower, upper = lower.clamp(floor, ceiling), upper.clamp(floor, ceiling)
    return torch.stack([centre, lower, upper, torch.full_like(centre, deviation)]).reshape(4, -1)


class SearchSpace:
    """The hyperparameters ``names``, with bounds taken from a ``sample`` of the data.

    Attributes:
        names: The hyperparameter that each entry of the vector belongs to.
        typical, lower, upper, deviation: Per entry, in search units.
        noise_is_absolute: Whether the entries named "nugget" are a variance rather than a ratio.
    """

    def __init__(self, hyper: Hyperparameters, names: Sequence[str], sample: Observations) -> None:
        self._owner = hyper.owner
        found = hyper.by_name()
        self._trained = {name: found[name] for name in names}
        self.names = [name for name, parameter in self._trained.items() for _ in range(parameter.raw.numel())]
        self.noise_is_absolute = any(
            parameter.raw_name == "raw_noise" for parameter in self._trained.values()
        )
        columns = [_describe(hyper, name, sample).cpu() for name in names]
        self.typical, self.lower, self.upper, self.deviation = np.hstack([np.empty((4, 0)), *columns])

    def named(self, name: str) -> np.ndarray:
        """Which entries belong to this hyperparameter."""
        return np.array([own == name for own in self.names], dtype=bool)

    def mask(self, kind: str) -> np.ndarray:
        """Which entries are of this kind."""
        return np.array([kind_of(name) == kind for name in self.names], dtype=bool)

    def prior(self, x: np.ndarray, for_field_data: bool) -> tuple[float, np.ndarray]:
        """Twice the negative log density of the weak prior at ``x``, and its gradient.

        That ``for_field_data`` also favours isotropy and some noise. Its tails are heavy, so that an axis
        that plainly differs, or data without noise, are let go.
        """
        axes, noise, shear = (
            self.named(name) & for_field_data for name in ("lengthscale", "nugget", "shear")
        )
        offset = (x - self.typical) / self.deviation * ~noise
        skew = (x - self.typical - _NOISE_SHIFT * noise) * (axes | noise | shear)
        skew[axes] -= skew[axes].sum() / max(axes.sum(), 1)
        width = np.where(noise, _NOISE_WIDTH, _ISOTROPY_WIDTH)
        pull = 2 * _TAIL_WEIGHT * skew / (width**2 + skew**2)
        return (
            offset @ offset + _TAIL_WEIGHT * np.log1p((skew / width) ** 2).sum(),
            2 * offset / self.deviation + pull - axes * pull[axes].sum() / max(axes.sum(), 1),
        )

    def clip(self, x: np.ndarray) -> np.ndarray:
        return np.clip(x, self.lower, self.upper)

    def read(self) -> np.ndarray:
        """The model's current values, moved inside the bounds."""
        parts = [
            parameter.get().log() if _is_positive(parameter) else parameter.raw.detach()
            for parameter in self._trained.values()
        ]
        return self.clip(np.concatenate([np.empty(0), *(part.flatten().cpu().numpy() for part in parts)]))

    def _raw_values(self, x: Tensor) -> list[Tensor]:
        parts = x.split([parameter.raw.numel() for parameter in self._trained.values()])
        values = []
        for parameter, part in zip(self._trained.values(), parts, strict=True):
            value = part.to(parameter.raw.device).view(parameter.raw.shape)
            values.append(parameter.to_raw(value.exp()) if _is_positive(parameter) else value)
        return values

    @torch.no_grad()
    def write(self, x: np.ndarray) -> None:
        """Set the model's hyperparameters."""
        for parameter, value in zip(
            self._trained.values(), self._raw_values(torch.from_numpy(x)), strict=True
        ):
            parameter.raw.copy_(value)

    def gradient(self, loss: Tensor, x: np.ndarray) -> np.ndarray:
        """The gradient in ``x`` of a loss that was computed from the model after ``write(x)``."""
        raws = [parameter.raw for parameter in self._trained.values()]
        slopes = torch.autograd.grad(loss, raws, materialize_grads=True)
        point = torch.tensor(x, requires_grad=True)
        return torch.autograd.grad(self._raw_values(point), point, [slope.double() for slope in slopes])[
            0
        ].numpy()

    @contextmanager
    def differentiable(self) -> Iterator[None]:
        """Let autograd track these parameters and no others."""
        trained = {id(parameter.raw) for parameter in self._trained.values()}
        flags = [(parameter, parameter.requires_grad) for parameter in self._owner.parameters()]
        try:
            for parameter, _ in flags:
                parameter.requires_grad_(id(parameter) in trained)
            with torch.enable_grad():
                yield
        finally:
            for parameter, flag in flags:
                parameter.requires_grad_(flag)
