"""Loading a state dict that comes from a ``LocalMuyGP`` with other data."""

from __future__ import annotations

import copy
from typing import TYPE_CHECKING, Any

import torch
from botorch.models.transforms.input import InputTransform
from torch import Tensor

from torch_muygps.models import local_transforms
from torch_muygps.models.local_defaults import default_correlation
from torch_muygps.models.noise import known_noise

if TYPE_CHECKING:
    from torch_muygps.models.local import LocalMuyGP

_ORDER = ("none", "diagonal", "full")


def match_anisotropy(model: LocalMuyGP, state: dict[str, Any], prefix: str) -> None:
    """``anisotropy="auto"`` depends on the number of rows. Let the richer of the two metrics hold both."""
    lengthscale, shear = (f"{prefix}covar_module.base_kernel.raw_{name}" for name in ("lengthscale", "shear"))
    if lengthscale not in state or not model.anisotropy_is_automatic:
        return
    with torch.no_grad():
        site = model.sites(model.train_targets.new_zeros(1, dtype=torch.long))
    size = state[lengthscale].numel()
    if size not in (1, site.shape[1]):
        return
    incoming = "full" if shear in state else "diagonal" if size > 1 else "none"
    kernel = model.covar_module.base_kernel
    if _ORDER.index(incoming) > _ORDER.index(model.anisotropy):
        richer = default_correlation(site, incoming, model.train_targets.dtype)
        kernel.ard_num_dims, kernel.rotate, model.anisotropy = richer.ard_num_dims, richer.rotate, incoming
        kernel.raw_lengthscale.data, kernel.raw_lengthscale.grad = richer.raw_lengthscale.data, None
        if richer.rotate:
            kernel.raw_shear = richer.raw_shear
    state[lengthscale] = state[lengthscale].reshape(1, -1).expand_as(kernel.raw_lengthscale)
    if kernel.rotate:
        state.setdefault(shear, torch.zeros_like(kernel.raw_shear))


@torch.no_grad()
def _original_outcomes(model: LocalMuyGP) -> tuple[Tensor, Tensor | None, Tensor]:
    targets, noise = torch.atleast_2d(model.train_targets).T, known_noise(model.likelihood)
    points = local_transforms.features(model, model.train_inputs[0], observed=True)
    if hasattr(model, "outcome_transform"):
        targets, noise = model.outcome_transform.untransform(targets, noise, X=points)
    return targets, noise, points


def _store_outcomes(model: LocalMuyGP, targets: Tensor, noise: Tensor | None) -> None:
    model.train_targets = targets.T.squeeze(0).to(model.train_targets)
    if noise is not None:
        model.likelihood.noise_covar.noise = noise.T.squeeze(0).to(model.train_targets)


@torch.no_grad()
def match_outcome_transform(model: LocalMuyGP, state: dict[str, Any], prefix: str) -> None:
    """Put the targets in the units of the outcome transform that is about to be loaded."""
    if not hasattr(model, "outcome_transform"):
        return
    current = model.outcome_transform.state_dict()
    incoming = {
        name: state.get(f"{prefix}outcome_transform.{name}", value) for name, value in current.items()
    }
    if all(torch.equal(incoming[name].to(value), value) for name, value in current.items()):
        return
    transform = copy.deepcopy(model.outcome_transform).eval()
    transform.load_state_dict(incoming)
    targets, noise, points = _original_outcomes(model)
    _store_outcomes(model, *transform(targets, noise, X=points))


def relearn_transforms(model: LocalMuyGP) -> None:
    """Let the transforms learn their bounds and moments again, from this model's data."""
    targets, noise, _ = _original_outcomes(model)
    if isinstance(getattr(model, "input_transform", None), InputTransform):
        model.input_transform.train()
    _store_outcomes(model, *local_transforms.learn(model, targets, noise))
