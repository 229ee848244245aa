"""Generalised least squares for the prior mean, under the model's own covariance.

The data are whitened as in Vecchia's approximation: in a random order, each point is predicted from its
nearest predecessors. Early points are far apart and late ones close, so every range has its say. With at most
``nn_count + 1`` points this is exact.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torch_muygps.errors import InputError
from torch_muygps.kriging.problem import EMPTY, PIVOT_FLOOR
from torch_muygps.models.hyperparameters import slots
from torch_muygps.models.local import LocalMuyGP, Observations
from torch_muygps.models.trend import least_squares
from torch_muygps.neighbors import build_index
from torch_muygps.training.batches import sample_training_rows
from torch_muygps.training.objective import training_engine

_POINTS_FOR_SLOPES = 2**16
_POINTS_FOR_MEAN = 4096
_MOST_PER_STAGE = 2048
_STAGE_GROWTH = 1.5


def _predecessors(model: LocalMuyGP, sites: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return a sample of the ``sites``' rows, their earlier neighbours, and how many rows each stands for."""
    points, k = model.neighbor_index().locate(sites), min(model.nn_count, len(sites) - 1)
    first = torch.arange(k + 1, device=sites.device)
    stages = [(first, first[:k].where(first[:k] < first[:, None], EMPTY), torch.ones(k + 1))]
    start = k + 1
    while start < len(sites):
        stop = min(len(sites), int(start * _STAGE_GROWTH) + 1)
        rows = torch.arange(start, min(stop, start + _MOST_PER_STAGE), device=sites.device)
        neighbors = build_index(points[:start], model.neighbors).query(points[rows], k)[1]
        stages.append((rows, neighbors, torch.full((len(rows),), (stop - start) / len(rows))))
        start = stop
    rows, neighbors, weights = (torch.cat(column) for column in zip(*stages, strict=True))
    return rows, neighbors, weights.to(sites)


def _own_mean_columns(model: LocalMuyGP, inputs: Tensor) -> tuple[Tensor, list[torch.nn.Parameter]]:
    """The ``n x p`` derivative of a user's mean module in its parameters: its design, if it is linear."""
    if model.num_outputs > 1:
        raise InputError(
            "With several outputs, fit estimates only a constant mean_module. Freeze this one's parameters, "
            "or leave 'mean' out of params."
        )
    free = {name: p for name, p in model.mean_module.named_parameters() if p.requires_grad}
    slopes = torch.func.jacfwd(lambda p: torch.func.functional_call(model.mean_module, p, inputs))(free)
    return torch.cat([slope.reshape(len(inputs), -1) for slope in slopes.values()], 1).double(), [
        *free.values()
    ]


def _solve(model: LocalMuyGP, data: Observations, design: Tensor) -> Tensor:
    """The ``p x m`` coefficients of the residuals on an ``n x p`` design."""
    rows, neighbors, weights = _predecessors(model, data.sites)
    engine, width, solutions = training_engine(model), design.shape[1], []
    for field in model.fields(data):
        columns = torch.cat([design, field.values], dim=1)
        mean, latent, _ = engine(replace(field, values=columns), data.sites[rows], neighbors)
        variance = latent + field.nugget + PIVOT_FLOOR
        if field.noise is not None and field.noise_factor is not None:
            variance = variance + field.noise[rows] * field.noise_factor
        whitened = (columns[rows] - mean) * (weights / variance).sqrt()[:, None]
        solutions.append(least_squares(whitened[:, :width], whitened[:, width:]))
    return torch.cat(solutions, dim=1)


def _estimate(model: LocalMuyGP, data: Observations, mean: bool, slopes: bool) -> None:
    found = slots(model)
    constant = mean and "mean" in found
    mean_columns, parameters = data.sites.new_ones(len(data.sites), int(constant)), None
    if mean and not constant:
        mean_columns, parameters = _own_mean_columns(model, data.inputs)
    covariates = data.covariates.double() if slopes and data.covariates is not None else data.sites[:, :0]
    # Measured from one row, a covariate with a large offset is not mistaken for the constant.
    origin = covariates[0] * constant
    steps = _solve(model, data, torch.cat([mean_columns, covariates - origin], dim=1))
    mean_steps, slope_steps = steps.split([mean_columns.shape[1], covariates.shape[1]])
    if len(slope_steps):
        found["coefficients"].set(found["coefficients"].get() + slope_steps)
    if constant:
        current, step = found["mean"].get(), mean_steps[0] - origin @ slope_steps
        found["mean"].set(current + (step.mean() if current.numel() == 1 else step.reshape(current.shape)))
    if parameters is not None:
        for parameter, step in zip(
            parameters, mean_steps.split([p.numel() for p in parameters]), strict=True
        ):
            parameter.add_(step.reshape(parameter.shape).to(parameter))


@torch.no_grad()
def estimate_trend(model: LocalMuyGP, names: Sequence[str], rng: np.random.Generator) -> None:
    """Set those of the mean and the covariates' coefficients that are among ``names``."""
    if "coefficients" in names:
        data = model.observations(sample_training_rows(model, _POINTS_FOR_SLOPES, rng))
        _estimate(model, data, "mean" in names, slopes=True)
    # Close pairs know the slopes of rough covariates. For the mean, a sample of them is only noise.
    if "mean" in names:
        data = model.observations(sample_training_rows(model, _POINTS_FOR_MEAN, rng))
        _estimate(model, data, mean=True, slopes=False)
