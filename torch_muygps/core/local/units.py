"""Hyperparameters in the data's units, although the modules see the data through affine transforms."""

from collections.abc import Mapping
from typing import Any

import torch
from botorch.models.transforms.input import AffineInputTransform
from botorch.models.transforms.outcome import Standardize
from torch import Tensor

from torch_muygps._support.checks import as_tensor
from torch_muygps.core.hyperparameters import OWN, Hyperparameters
from torch_muygps.core.local.data import TrainingData
from torch_muygps.errors import InputError


def _conversions(data: TrainingData, hyper: Hyperparameters) -> dict[str, tuple[Tensor | float, Tensor]]:
    """By hyperparameter, the offset and factor that undo an affine transform."""
    units: dict[str, tuple[Tensor | float, Tensor]] = {}
    transform, axes = data.transforms.input, hyper.correlation.active_dims
    if isinstance(transform, AffineInputTransform) and transform.transform_on_train:
        widths = transform.coefficient.double().flatten().abs()
        factor = widths.new_ones(data.inputs.shape[1])
        factor[getattr(transform, "indices", slice(None))] = 1 / widths if transform.reverse else widths
        units["lengthscale"] = 0.0, factor if axes is None else factor[axes]
        units[OWN + "lengthscale"] = units["lengthscale"]
    if type(outcome := data.transforms.outcome) is Standardize:
        centre, spread = outcome.means.double().flatten(), outcome.stdvs.double().flatten()
        units |= {"scale": (0.0, spread.square()), "mean": (centre, spread), "coefficients": (0.0, spread)}
    return units


def read_in_data_units(data: TrainingData, hyper: Hyperparameters) -> dict[str, Any]:
    """As ``Hyperparameters.read``."""
    values = hyper.read()
    for name, (offset, factor) in _conversions(data, hyper).items():
        if name in values:
            is_column = name.startswith(OWN) and values[name].ndim == 1 and len(factor) > 1
            value = offset + factor * (values[name][:, None] if is_column else values[name])
            values[name] = value.item() if value.numel() == 1 and name != "coefficients" else value
    return values


def write_in_data_units(data: TrainingData, hyper: Hyperparameters, values: Mapping[str, Any]) -> None:
    """As ``Hyperparameters.write``."""
    converted, found = dict(values), hyper.by_name()
    for name, (offset, factor) in _conversions(data, hyper).items():
        if name.startswith(OWN) and name in values:
            rows = as_tensor(values[name], name).to(factor)
            rows = (
                (rows[:, None] if rows.ndim == 1 else rows) / factor
                if rows.ndim == 1 or rows.shape[-1:] == factor.shape
                else rows
            )
            converted[name] = (
                rows.mean(1) if rows.ndim == 2 and found["lengthscale"].raw.numel() == 1 else rows
            )
        if name not in values or name not in found:
            continue
        given, size = as_tensor(values[name], name).detach().to(factor), found[name].raw.numel()
        if given.numel() not in (1, size, len(factor)):
            raise InputError(f"{name} must have {size} value(s) in this model, not {given.numel()}.")
        if name == "lengthscale" and given.numel() == 1 and "shear" in found:
            converted.setdefault("shear", 0.0)
        value = (given.reshape(-1, len(factor) if given.numel() % len(factor) == 0 else 1) - offset) / factor
        if size == 1 and value.numel() > 1:
            if not torch.allclose(value, value.mean(), rtol=1e-6, atol=0):
                raise InputError(
                    f"{name} is one number after the transform, so it must be in the proportions that "
                    f"hyperparameters() shows, not {given.tolist()}."
                )
            value = value.mean()
        converted[name] = value
    hyper.write(converted)
