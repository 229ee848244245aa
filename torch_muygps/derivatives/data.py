"""Checked values and gradients, and the scaling between the data's units and the model's."""

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torch_muygps._support.checks import as_tensor, check_finite, describe_rows
from torch_muygps.core.common import as_one_output
from torch_muygps.errors import InputError

_ROUNDING = 1e-6  # A point this far outside the bounds, as a share of their width, counts as on them.


def as_gradients(value: Any, name: str, shape: torch.Size) -> Tensor:
    """Return gradients as ``n x d``, with NaN for those that are missing."""
    gradients = as_tensor(value, name)
    if gradients.ndim == 1 and shape[1] == 1:
        gradients = gradients[:, None]
    if gradients.shape != shape:
        raise InputError(
            f"{name} must have one partial derivative for each point and axis, shape {tuple(shape)}, "
            f"but its shape is {tuple(gradients.shape)}."
        )
    if gradients.isinf().any():
        raise InputError(
            f"{name} has infinite values in {describe_rows(gradients.isinf())}. Mark a missing one with NaN."
        )
    return gradients


def as_values(value: Any, points: Tensor, gradients: Tensor | None) -> Tensor:
    """Return ``train_Y`` as given (``n`` or ``n x 1``), with NaN where a point has only a gradient."""
    given = as_tensor(value, "train_Y").detach().to(points.device, copy=True)
    as_one_output(torch.zeros_like(given), points)  # For its checks of the shape.
    if given.isinf().any():
        raise InputError(
            f"train_Y has infinite values in {describe_rows(given.isinf())}. Mark a missing one with NaN."
        )
    missing = given.isnan().flatten()
    empty = missing if gradients is None else missing & gradients.isnan().all(1)
    if empty.any():
        raise InputError(
            f"train_Y has NaN in {describe_rows(empty)}, where train_dY has no partial derivative either. "
            "Leave out a point at which nothing was observed."
        )
    if missing.all():
        raise InputError(
            "train_Y has NaN in every row, and gradients fix a function only up to a constant. "
            "Give at least one value: if the level is arbitrary, 0 at any one point."
        )
    return given


def as_bounds(value: Any, name: str, dim: int | None = None) -> Tensor:
    """Return a box as ``2 x d`` in float64: the lower corner, then the upper."""
    bounds = check_finite(as_tensor(value, name), name).detach().double().clone()
    bounds = bounds[:, None] if bounds.ndim == 1 else bounds
    if bounds.ndim != 2 or len(bounds) != 2 or bounds.shape[1] != (dim or max(1, bounds.shape[1])):
        raise InputError(
            f"{name} must have shape (2, {dim or 'd'}), the lower corner and then the upper, "
            f"but its shape is {tuple(bounds.shape)}."
        )
    if (bounds[0] >= bounds[1]).any():
        raise InputError(f"{name} must have its first row below its second, but it is {bounds.tolist()}.")
    return bounds


def as_hyperparameter(value: Any, name: str, like: Tensor) -> Tensor:
    """Return a finite value with the shape of ``like``. All but the mean must be positive."""
    tensor = as_tensor(value, name).detach().to(like)
    if tensor.numel() not in (1, like.numel()):
        many = f", or one for each of the {like.numel()} axes" if like.ndim else ""
        raise InputError(f"{name} must be one number{many}, but its shape is {tuple(tensor.shape)}.")
    if not tensor.isfinite().all() or (name != "mean" and (tensor <= 0).any()):
        hint = " For exact data use a tiny one, such as 1e-10." if name.endswith("nugget") else ""
        raise InputError(
            f"{name} must be finite{'' if name == 'mean' else ' and positive'}, not {value!r}.{hint}"
        )
    return tensor.flatten().expand(like.numel()).reshape(like.shape)


def bounding_box(points: Tensor, margin: float) -> Tensor:
    """Return the ``2 x d`` box around the points, widened on each side by a share of its width."""
    lower, upper = points.detach().double().aminmax(dim=0)
    padding = torch.where(upper > lower, margin * (upper - lower), 0.5 * lower.abs().clamp_min(1))
    return torch.stack([lower - padding, upper + padding])


def check_inside(points: Tensor, box: Tensor, name: str) -> Tensor:
    """Return ``n x d`` points in float64, or raise if any lies outside the box."""
    points, slack = points.double(), _ROUNDING * (box[1] - box[0])
    outside = (points < box[0] - slack) | (points > box[1] + slack)
    if outside.any():
        lower, upper = ([float(f"{end:.10g}") for end in corner] for corner in box.tolist())
        raise InputError(
            f"{name} lies outside the bounds {lower} to {upper} in {describe_rows(outside)}. "
            "The spline kernel is a covariance only within them: pass wider grid_bounds."
        )
    return points + (points.clamp(box[0], box[1]) - points).detach()


@dataclass(frozen=True)
class GPParameters:
    """The covariance is ``scale * (correlation + diag(nugget, gradient_nugget))``. All are tensors."""

    lengthscale: Tensor
    scale: Tensor
    nugget: Tensor
    gradient_nugget: Tensor
    mean: Tensor

    @classmethod
    def of_raw(cls, raw: dict[str, Tensor]) -> "GPParameters":
        """Take the mean as it is, and the rest from their logarithms, in float64."""
        wide = {name: value.double() for name, value in raw.items()}
        return cls(**{name: value.clone() if name == "mean" else value.exp() for name, value in wide.items()})

    def nuggets(self) -> Tensor:
        """Return the ``d + 1`` noise-to-signal ratios: the value's, then each partial derivative's."""
        return torch.cat([self.nugget[None], self.gradient_nugget])


@dataclass(frozen=True)
class Scaling:
    """The model works with ``(x - centre) / extent`` and ``(y - offset) / spread``."""

    centre: Tensor
    extent: Tensor
    offset: Tensor
    spread: Tensor

    @classmethod
    def of(cls, box: Tensor, values: Tensor, gradients: Tensor | None) -> "Scaling":
        """Map ``box`` to the unit cube about 0, and the values and gradients to sizes of order one."""
        values = values[values.isfinite()]
        extent, offset = box[1] - box[0], values.mean()
        sizes = [(values - offset).abs().max()]
        if gradients is not None:
            sizes.append((gradients * extent).nan_to_num(0.0).abs().max() / 10)
        spread = torch.stack(sizes).max()
        return cls(box.mean(0), extent, offset, spread if spread > 0 else offset.abs().clamp_min(1))

    def points(self, points: Tensor) -> Tensor:
        return (points.double() - self.centre) / self.extent

    def observations(self, values: Tensor, gradients: Tensor | None) -> Tensor:
        """Return ``n x width`` scaled values and gradients."""
        columns = [values - self.offset] + ([] if gradients is None else [gradients * self.extent])
        return torch.column_stack(columns) / self.spread

    def log_jacobian(self, observations: Tensor) -> float:
        """Return what takes the loss of ``n x width`` observations from the model's units to the data's."""
        units = torch.cat([self.spread[None], self.spread / self.extent])[: observations.shape[1]]
        return float((observations.isfinite() * units.log()).sum())

    def inward(self, given: GPParameters) -> GPParameters:
        """Convert from the data's units to the model's."""
        return replace(
            given,
            lengthscale=given.lengthscale / self.extent,
            scale=given.scale / self.spread**2,
            gradient_nugget=given.gradient_nugget * self.extent**2,
            mean=(given.mean - self.offset) / self.spread,
        )

    def outward(self, scaled: GPParameters) -> GPParameters:
        """Convert from the model's units to the data's."""
        return replace(
            scaled,
            lengthscale=scaled.lengthscale * self.extent,
            scale=scaled.scale * self.spread**2,
            gradient_nugget=scaled.gradient_nugget / self.extent**2,
            mean=scaled.mean * self.spread + self.offset,
        )
