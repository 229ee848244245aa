"""Conditioning ``LocalMuyGP`` on further observations, with its hyperparameters unchanged."""

from __future__ import annotations

import copy
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from torch_muygps.checks import as_tensor, check_finite, check_non_negative
from torch_muygps.errors import InputError
from torch_muygps.models.local_gpytorch import batched_covariates, batched_points, unwrapped
from torch_muygps.models.local_joint import Fantasies
from torch_muygps.models.local_transforms import transform_outcomes
from torch_muygps.models.noise import known_noise

if TYPE_CHECKING:
    from torch_muygps.models.local import LocalMuyGP


def per_output(value: Any, name: str, count: int, outputs: int, *, is_variance: bool = False) -> Tensor:
    """Return finite values as ``... x count x outputs``. Variances may be shared by rows or by outputs."""
    given = check_finite(as_tensor(value, name), name)
    values = given.reshape(-1, 1) if given.ndim < 2 and (outputs == 1 or is_variance) else given
    shared = (1,) * is_variance
    if (
        values.ndim < 2
        or values.shape[-2] not in (count, *shared)
        or values.shape[-1] not in (outputs, *shared)
    ):
        raise InputError(f"{name} must have shape (..., {count}, {outputs}), not {tuple(given.shape)}.")
    return (check_non_negative(values, name) if is_variance else values).expand(
        *values.shape[:-2], count, outputs
    )


def condition_on_observations(model: LocalMuyGP, X: Any, Y: Any, noise: Any, covariates: Any) -> LocalMuyGP:
    """See ``LocalMuyGP.condition_on_observations``."""
    X = batched_points(model, X)
    Y = per_output(Y, "Y", X.shape[-2], model.num_outputs).to(X.device)
    return _conditioned(model, X, transform_outcomes(model, X, Y), noise, covariates)


def get_fantasy_model(
    model: LocalMuyGP, inputs: Any, targets: Any, noise: Any, covariates: Any
) -> LocalMuyGP:
    """See ``LocalMuyGP.get_fantasy_model``."""
    X = batched_points(model, unwrapped(inputs), "inputs")
    count, outputs = X.shape[-2], model.num_outputs

    def with_outputs_last(value: Any, name: str) -> Tensor:
        values = as_tensor(value, name)
        if values.ndim == 0 or values.shape[-1] != count:
            return values
        return values[..., None] if outputs == 1 or values.ndim == 1 else values.mT

    Y = per_output(with_outputs_last(targets, "targets"), "targets", count, outputs).to(X.device)
    return _conditioned(model, X, Y, None if noise is None else with_outputs_last(noise, "noise"), covariates)


def _joined(first: Tensor, second: Tensor) -> Tensor:
    batch = torch.broadcast_shapes(first.shape[:-2], second.shape[:-2])
    return torch.cat([part.expand(*batch, -1, -1) for part in (first, second)], dim=-2)


def _conditioned(model: LocalMuyGP, X: Tensor, Y: Tensor, noise: Any, covariates: Any) -> LocalMuyGP:
    known, covariates = known_noise(model.likelihood), batched_covariates(model, covariates, X)
    if noise is not None:
        noise = per_output(noise, "noise", *Y.shape[-2:], is_variance=True).to(X.device)
    elif known is not None:
        raise InputError("noise is needed for the new observations, because the model has train_Yvar.")
    parts = [part for part in (X, Y, noise, covariates) if part is not None]
    try:
        batch = torch.broadcast_shapes(model.batch_shape, *(part.shape[:-2] for part in parts))
    except RuntimeError:
        shapes = ", ".join(str(tuple(part.shape)) for part in parts)
        raise InputError(
            f"The batch shapes of the model and the new data, {shapes}, do not broadcast."
        ) from None

    shared = [*model.train_inputs, model.train_targets, model.covariates, model.fantasies]
    shared += [] if known is None else [model.likelihood.noise_covar.noise]
    child = copy.deepcopy(model, {id(part): part for part in shared}).eval()
    is_plain = not batch and model.fantasies is None and (noise is None) == (known is None)
    if is_plain and not any(part.requires_grad for part in parts):
        child.set_train_data(
            torch.cat([model.train_inputs[0], X]),
            torch.cat([torch.atleast_2d(model.train_targets), Y.T], dim=1),
            strict=False,
            train_Yvar=None if known is None else torch.cat([known.expand(-1, Y.shape[1]), noise]),
            covariates=None if model.covariates is None else _joined(model.covariates, parts[-1]),
        )
        return child

    if noise is not None and known is None:  # As in GPyTorch, it takes the place of the learned noise.
        noise = noise - (model.scale() * model.nugget()).detach()
    added = Fantasies(X if covariates is None else torch.cat([X, covariates], dim=-1), Y, noise)
    if (before := model.fantasies) is not None:
        noises = [
            Y.new_zeros(part.targets.shape[-2:]) if part.noise is None else part.noise
            for part in (before, added)
        ]
        noise = None if before.noise is None and noise is None else _joined(*noises)
        added = Fantasies(_joined(before.inputs, added.inputs), _joined(before.targets, Y), noise)
    model.neighbor_index()
    child.fantasies, child.caches = added, model.caches.copy()
    return child
