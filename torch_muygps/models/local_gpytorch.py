"""What GPyTorch asks of ``LocalMuyGP``: distributions in both modes, and new training data."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import torch
from gpytorch import settings
from gpytorch.distributions import MultivariateNormal
from torch import Tensor

from torch_muygps.checks import as_points, as_targets, as_tensor, check_finite
from torch_muygps.errors import InputError
from torch_muygps.models.local_held_out import held_out, locate
from torch_muygps.models.local_joint import joint
from torch_muygps.models.local_transforms import features
from torch_muygps.models.noise import known_noise
from torch_muygps.models.normals import UnflooredNormal

if TYPE_CHECKING:
    from torch_muygps.models.local import LocalMuyGP


def unwrapped(inputs: Any) -> Any:
    """GPyTorch passes inputs as a tensor, or as a tuple or list of one."""
    is_wrapped = isinstance(inputs, tuple | list) and len(inputs) == 1 and isinstance(inputs[0], Tensor)
    return inputs[0] if is_wrapped else inputs


def batched_points(model: LocalMuyGP, value: Any, name: str = "X") -> Tensor:
    """Finite ``... x q x d`` points on the model's device. A vector is ``q`` points in one dimension."""
    X, inputs = as_tensor(value, name), model.train_inputs[0]
    points = X[:, None] if X.ndim == 1 else X
    if points.ndim < 2 or points.shape[-1] != inputs.shape[1]:
        raise InputError(f"{name} must have shape (..., q, {inputs.shape[1]}), not {tuple(X.shape)}.")
    return check_finite(points, name).to(inputs.device, torch.promote_types(X.dtype, inputs.dtype))


def batched_covariates(model: LocalMuyGP, value: Any, X: Tensor) -> Tensor | None:
    """Return the covariates at ``X`` as ``... x q x c``, or None for a model without any."""
    model.check_covariates_given(value)
    if model.covariates is None:
        return None
    covariates = check_finite(as_tensor(value, "covariates"), "covariates").to(X.device)
    shape = (*X.shape[:-1], model.covariates.shape[1])
    covariates = covariates[:, None] if covariates.ndim == 1 else covariates
    if covariates.shape not in (shape, shape[-2:]):
        raise InputError(f"covariates must have shape {shape}, not {tuple(covariates.shape)}.")
    return covariates.expand(shape)


def prior(model: LocalMuyGP, x: Any, covariates: Any) -> MultivariateNormal:
    """See ``LocalMuyGP.forward``."""
    X = batched_points(model, x)
    points, covariates = features(model, X, observed=False), batched_covariates(model, covariates, X)
    mean = model.mean_at(points.flatten(0, -2), None if covariates is None else covariates.flatten(0, -2))
    mean, sites = mean.unflatten(0, points.shape[:-1]).mT.to(X.dtype), model.to_sites(points, "X").to(X.dtype)
    if model.num_outputs == 1:
        return UnflooredNormal(mean[..., 0, :], model.covar_module(sites))
    return UnflooredNormal(mean, model.covar_module(sites.unsqueeze(-3).expand(*mean.shape, -1)))


def call(model: LocalMuyGP, x: Any, covariates: Any, rows: Any) -> MultivariateNormal:
    """See ``LocalMuyGP.__call__``."""
    if settings.prior_mode.on():
        return prior(model, x, covariates)
    X = batched_points(model, x)
    if rows is not None and not model.training:
        raise InputError("rows names training points to leave out, which needs model.train().")
    if model.training and model.fantasies is None and (found := locate(model, X, rows)) is not None:
        return held_out(model, *found, X.dtype)
    result = joint(model, X, batched_covariates(model, covariates, X))
    outputs: int | list[int] = 0 if model.num_outputs == 1 else list(range(model.num_outputs))
    covariance = result.covariance(model.scale()[:, None], outputs, X.dtype, model.products)
    normal = UnflooredNormal(result.mean[..., outputs, :].to(X.dtype), covariance)
    if (noise := model.typical_noise()) is not None:
        normal.known_noise = noise[outputs, None].to(X.dtype).expand_as(normal.loc)
    return normal


def _as_train_targets(model: LocalMuyGP, value: Any, rows: int) -> Tensor:
    targets, outputs = as_tensor(value, "targets"), model.num_outputs
    if targets.shape == (outputs, rows):
        targets = targets.T
    targets = as_targets(targets, "targets", rows=rows).reshape(rows, -1)
    if targets.shape[1] != outputs:
        raise InputError(f"targets has {targets.shape[1]} column(s), but the model has {outputs} output(s).")
    return targets.T.squeeze(0)


def set_train_data(
    model: LocalMuyGP, inputs: Any, targets: Any, strict: bool, train_Yvar: Any, covariates: Any
) -> None:
    """See ``LocalMuyGP.set_train_data``."""
    model.require_own_data("set_train_data")
    old = model.train_inputs[0]
    X = old if inputs is None else as_points(unwrapped(inputs), "inputs", dim=old.shape[1])
    if strict and len(X) != len(old):
        raise InputError(f"inputs has {len(X)} rows, not {len(old)}. Pass strict=False to change that.")
    noise = known_noise(model.likelihood)
    for name, given, kept in (
        ("targets", targets, old),
        ("train_Yvar", train_Yvar, noise),
        ("covariates", covariates, model.covariates),
    ):
        if given is not None and kept is None:
            raise InputError(f"{name} was given, but this model was built without any.")
        if given is None and kept is not None and len(kept) != len(X):
            raise InputError(f"{name} is needed too, because the number of rows changes.")
    Y = model.train_targets if targets is None else _as_train_targets(model, targets, len(X))
    noise = None if train_Yvar is None else model.as_noise(train_Yvar, "train_Yvar", len(X))
    covariates = model.covariates if covariates is None else model.as_covariates(covariates, len(X)).clone()
    with torch.no_grad():
        model.embed(X.to(old.device), "inputs", observed=True)

    model.to(torch.promote_types(old.dtype, torch.promote_types(X.dtype, Y.dtype)))  # No digit is cut.
    # The copies stay in autograd's graph, so a network outside the model can be trained through them.
    if inputs is not None:
        model.train_inputs = (X.to(model.train_targets, memory_format=torch.contiguous_format, copy=True),)
    model.train_targets, model.covariates = Y.to(model.train_targets, copy=True), covariates
    if noise is not None:
        model.likelihood.noise_covar.noise = noise.T.squeeze(0).to(model.train_targets, copy=True)
