"""Input and outcome transforms of ``LocalMuyGP``.

A transform learns its bounds or moments once, from the training data. The model keeps its inputs as they were
given, and its targets transformed.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from botorch.models.transforms.input import AffineInputTransform, InputTransform
from botorch.models.transforms.outcome import OutcomeTransform, Standardize
from torch import Tensor
from torch.nn import Module

from torch_muygps.checks import as_tensor, check_finite
from torch_muygps.errors import InputError
from torch_muygps.models.hyperparameters import slots
from torch_muygps.prediction import Prediction

if TYPE_CHECKING:
    from torch_muygps.models.local import LocalMuyGP

_QUADRATURE_NODES = 64


@contextmanager
def evaluating(module: Module) -> Iterator[None]:
    """Put ``module`` in evaluation mode inside the block."""
    training = [part for part in module.modules() if part.training]
    try:
        for part in training:
            part.training = False
        yield
    finally:
        for part in training:
            part.training = True


def attach(model: LocalMuyGP, input_transform: Any, outcome_transform: Any) -> None:
    """Give ``model`` the transforms that are not None, since BoTorch detects them by ``hasattr``."""
    inputs = model.train_inputs[0]
    if input_transform is not None:
        if not isinstance(input_transform, Module):
            raise InputError(
                "input_transform must be a BoTorch input transform or a torch.nn.Module, "
                f"not {type(input_transform).__name__}."
            )
        if model.coordinates == "lonlat":
            raise InputError("input_transform cannot go with coordinates='lonlat', which needs degrees.")
        model.input_transform = input_transform.to(inputs)
    if outcome_transform is not None:
        if not isinstance(outcome_transform, OutcomeTransform):
            raise InputError(
                f"outcome_transform must be one of BoTorch's, not {type(outcome_transform).__name__}."
            )
        model.outcome_transform = outcome_transform.to(inputs)


@torch.no_grad()
def learn(model: LocalMuyGP, targets: Tensor, noise: Tensor | None) -> tuple[Tensor, Tensor | None]:
    """Show the data to the transforms, and return the ``n x m`` targets and noise, transformed."""
    inputs = model.train_inputs[0]
    if isinstance(getattr(model, "input_transform", None), InputTransform):
        model.input_transform(inputs)
    if hasattr(model, "outcome_transform"):
        try:
            targets, noise = model.outcome_transform.train()(
                targets, noise, X=features(model, inputs, observed=True)
            )
        except RuntimeError as error:
            raise InputError(f"outcome_transform does not suit train_Y: {error}") from error
        check_finite(targets, "outcome_transform(train_Y)")
    freeze(model)
    return targets, noise


def freeze(model: LocalMuyGP) -> None:
    """In training mode BoTorch's transforms would learn anew from whatever they are next shown."""
    for child in model.children():
        if isinstance(child, InputTransform | OutcomeTransform):
            child.eval()


def features(model: LocalMuyGP, X: Tensor, *, observed: bool) -> Tensor:
    """What the kernel and the mean see of ``... x q x d`` inputs, which are ``observed`` or else queries."""
    transform = getattr(model, "input_transform", None)
    if transform is None:
        return X
    X = X.to(model.train_targets.dtype)
    if isinstance(transform, InputTransform):
        with evaluating(transform):
            mapped = transform.preprocess_transform(X) if observed else transform(X)
    else:
        flat = X.flatten(0, -2)
        if torch.is_grad_enabled():
            mapped = transform(flat)
        else:  # Dropout and batch statistics belong to gradient steps only.
            with evaluating(transform):
                mapped = transform(flat)
        if mapped.ndim != 2 or len(mapped) != len(flat):
            raise InputError(f"input_transform must map (n, d) to (n, p), but gave {tuple(mapped.shape)}.")
        mapped = mapped.unflatten(0, X.shape[:-1])
    return check_finite(mapped, "The output of input_transform")


def transform_outcomes(model: LocalMuyGP, X: Tensor, Y: Tensor) -> Tensor:
    """Map new ``... x q x m`` observations at ``X`` to the units of ``train_targets``."""
    if not hasattr(model, "outcome_transform"):
        return Y
    with evaluating(model.outcome_transform):
        mapped = model.outcome_transform(Y, X=features(model, X, observed=True))[0]
    return check_finite(mapped, "outcome_transform(Y)")


@dataclass(frozen=True)
class WarpedPrediction(Prediction):
    """The moments of a prediction that is normal only under a nonlinear outcome transform."""

    normal: Prediction
    transform: OutcomeTransform
    features: Tensor

    def interval(self, level: float = 0.95) -> tuple[Tensor, Tensor]:
        """Return the exact central interval, which is not symmetric about the mean."""
        one, other = (
            self.transform.untransform(end, X=self.features)[0].view_as(self.mean).to(self.mean)
            for end in self.normal.interval(level)
        )
        return one.minimum(other), one.maximum(other)


def untransformed_moments(
    transform: Any, points: Tensor, mean: Tensor, variance: Tensor
) -> tuple[Tensor, Tensor]:
    """The mean and variance, in the data's units, of ``q x m`` normals at transformed ``points``."""
    if transform._is_linear:
        return transform.untransform(mean, variance, X=points)
    centre, deviation = transform.untransform(mean, X=points)[0], variance.sqrt()
    first, second = torch.zeros_like(centre), torch.zeros_like(centre)
    for node, weight in zip(*np.polynomial.hermite_e.hermegauss(_QUADRATURE_NODES), strict=True):
        offset = transform.untransform(mean + node * deviation, X=points)[0] - centre
        share = offset * (weight / math.sqrt(2 * math.pi))
        first, second = first + share, second + share * offset
    return centre + first, (second - first.square()).clamp_min(0)


def _units(model: LocalMuyGP) -> dict[str, tuple[Tensor | float, Tensor]]:
    """By hyperparameter, the offset and factor that undo an affine transform."""
    units: dict[str, tuple[Tensor | float, Tensor]] = {}
    transform, kernel = getattr(model, "input_transform", None), model.covar_module.base_kernel
    if isinstance(transform, AffineInputTransform) and transform.transform_on_train:
        widths = transform.coefficient.double().flatten().abs()
        factor = widths.new_ones(model.train_inputs[0].shape[1])
        factor[getattr(transform, "indices", slice(None))] = 1 / widths if transform.reverse else widths
        units["lengthscale"] = 0.0, factor if kernel.active_dims is None else factor[kernel.active_dims]
    if type(outcome := getattr(model, "outcome_transform", None)) is Standardize:
        centre, spread = outcome.means.double().flatten(), outcome.stdvs.double().flatten()
        units |= {"scale": (0.0, spread.square()), "mean": (centre, spread), "coefficients": (0.0, spread)}
    return units


def in_data_units(model: LocalMuyGP, values: dict[str, Any]) -> dict[str, Any]:
    """Convert hyperparameters from the units that the modules work in."""
    converted = dict(values)
    for name, (offset, factor) in _units(model).items():
        if name in values:
            value = offset + factor * values[name]
            converted[name] = value.item() if value.numel() == 1 and name != "coefficients" else value
    return converted


def in_module_units(model: LocalMuyGP, values: Mapping[str, Any]) -> dict[str, Any]:
    """The inverse of ``in_data_units``."""
    converted, found = dict(values), slots(model)
    for name, (offset, factor) in _units(model).items():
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
    return converted
