"""Loading a state dict that comes from a local model with other data."""

import copy
from typing import Any

import torch
from botorch.models.transforms.input import InputTransform
from torch import Tensor

from torch_muygps.core.local.data import TrainingData
from torch_muygps.kernels import MaternKernel

_ORDER = ("none", "diagonal", "full")


def set_anisotropy(kernel: MaternKernel, anisotropy: str, dim: int) -> str:
    """Give ``kernel`` that kind of metric, as near to its present one as it can be, and return the name."""
    raw = kernel.raw_lengthscale
    if kernel.tied_dims > 1:  # It has only one kind.
        return anisotropy
    kernel.ard_num_dims, kernel.rotate = None if anisotropy == "none" else dim, anisotropy == "full"
    raw.data, raw.grad = raw.data.expand(1, dim)[:, : kernel.ard_num_dims or 1].clone(), None
    if kernel.rotate and not hasattr(kernel, "raw_shear"):
        kernel.raw_shear = torch.nn.Parameter(raw.new_zeros(dim * (dim - 1) // 2))
    elif hasattr(kernel, "raw_shear") and not kernel.rotate:
        del kernel.raw_shear
    return anisotropy


def match_anisotropy(
    kernel: MaternKernel, anisotropy: str, data: TrainingData, state: dict[str, Any], prefix: str
) -> str:
    """Give ``kernel`` and the ``state`` under ``prefix`` the richer of their two metrics, and name it.

    They can differ because ``anisotropy="auto"`` depends on the number of rows.
    """
    lengthscale, shear, site = f"{prefix}raw_lengthscale", f"{prefix}raw_shear", data.first_site()
    if lengthscale not in state or (size := state[lengthscale].numel()) not in (1, site.shape[1]):
        return anisotropy
    incoming = "full" if shear in state else "diagonal" if size > 1 else "none"
    if _ORDER.index(incoming) > _ORDER.index(anisotropy):
        anisotropy = set_anisotropy(kernel, incoming, site.shape[1])
    state[lengthscale] = state[lengthscale].reshape(1, -1).expand_as(kernel.raw_lengthscale)
    if kernel.rotate:
        state.setdefault(shear, torch.zeros_like(kernel.raw_shear))
    return anisotropy


@torch.no_grad()
def original_outcomes(data: TrainingData) -> tuple[Tensor, Tensor | None, Tensor]:
    """The targets and known noise in the data's units, and the transformed inputs."""
    targets, noise = data.held.targets, data.held.noise
    features = data.transforms.features(data.inputs, observed=True)
    if data.transforms.outcome is not None:
        targets, noise = data.transforms.outcome.untransform(targets, noise, X=features)
    return targets, noise, features


@torch.no_grad()
def outcomes_under(
    data: TrainingData, state: dict[str, Any], prefix: str
) -> tuple[Tensor, Tensor | None] | None:
    """The targets and known noise under the outcome transform in ``state``, or None if that is the same."""
    current = {} if data.transforms.outcome is None else data.transforms.outcome.state_dict()
    incoming = {name: state.get(prefix + name, value) for name, value in current.items()}
    if all(torch.equal(incoming[name].to(value), value) for name, value in current.items()):
        return None
    transform = copy.deepcopy(data.transforms.outcome).eval()
    transform.load_state_dict(incoming)
    targets, noise, features = original_outcomes(data)
    return transform(targets, noise, X=features)


@torch.no_grad()
def relearn_transforms(data: TrainingData) -> tuple[Tensor, Tensor | None]:
    """Let the transforms learn again from these data, and return the new targets and known noise."""
    targets, noise, _ = original_outcomes(data)
    if isinstance(data.transforms.input, InputTransform):
        data.transforms.input.train()
    return data.transforms.learn(data.inputs, targets, noise)
