"""Scores of Gaussian predictions (Gneiting and Raftery, 2007)."""

import math
from typing import Any

import torch
from torch import Tensor

from torch_muygps.checks import as_tensor, check_finite, check_non_negative
from torch_muygps.errors import InputError
from torch_muygps.prediction import z_score


def errors_and_deviations(y: Any, mean: Any, variance: Any) -> tuple[Tensor, Tensor]:
    """Check the arguments, and return ``y - mean`` and the standard deviation, in float64 on the CPU."""
    columns = {}
    for name, value in (("y", y), ("mean", mean), ("variance", variance)):
        values = check_finite(as_tensor(value, name).detach().cpu().double(), name)
        columns[name] = values.squeeze(1) if values.ndim == 2 else values
        if columns[name].shape != columns["y"].shape:
            raise InputError(
                f"{name} has shape {tuple(values.shape)}, but y has shape {tuple(columns['y'].shape)}."
            )
    if columns["y"].numel() == 0:
        raise InputError("y is empty: there is nothing to score.")
    return columns["y"] - columns["mean"], check_non_negative(columns["variance"], "variance").sqrt()


def scores(y: Any, mean: Any, variance: Any, level: float = 0.95) -> dict[str, float]:
    """Score Gaussian predictions against the truth, averaged over points and outputs.

    Args:
        y: The true values, ``q`` or ``q x m``.
        mean: The predicted means, of the same shape.
        variance: The predicted variances of an observation, of the same shape.
        level: The level of the interval behind ``"interval"`` and ``"coverage"``.

    Returns:
        ``"mae"``, ``"rmse"``, ``"crps"`` and ``"interval"`` in the units of ``y`` (lower is better), and
        ``"coverage"``, the share of ``y`` inside the interval.
    """
    error, deviation = errors_and_deviations(y, mean, variance)
    miss = error.abs()
    z = torch.where(miss > 0, miss / deviation, 0.0)
    density = torch.exp(-z.square() / 2) / math.sqrt(2 * math.pi)
    crps = miss * torch.erf(z / math.sqrt(2)) + deviation * (2 * density - 1 / math.sqrt(math.pi))
    half_width = z_score(level) * deviation
    interval = 2 * half_width + 2 / (1 - level) * (miss - half_width).clamp_min(0)
    return {
        "mae": miss.mean().item(),
        "rmse": miss.square().mean().sqrt().item(),
        "crps": crps.mean().item(),
        "interval": interval.mean().item(),
        "coverage": (miss <= half_width).double().mean().item(),
    }
