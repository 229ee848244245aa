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

from torch_muygps.core.local.process import LocalProcess, Observations
from torch_muygps.core.trend import least_squares
from torch_muygps.errors import InputError
from torch_muygps.kriging.problem import EMPTY, PIVOT_FLOOR, noise_ratio
from torch_muygps.neighbors import build_index
from torch_muygps.training.holdout.batches import sample_training_rows

_POINTS_FOR_SLOPES = 2**16
_POINTS_FOR_MEAN = 4096
_MOST_PER_STAGE = 2048
_STAGE_GROWTH = 1.5


def _predecessors(process: LocalProcess, sites: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return a sample of the ``sites``' rows, their earlier neighbours, and how many rows each stands for."""
    points, k = process.index().locate(sites), min(process.rule.count, len(sites) - 1)
    first = torch.arange(k + 1, device=sites.device)
    stages = [(first, first[:k].where(first[:k] < first[:, None], EMPTY), torch.ones(k + 1))]
    start = k + 1
    while start < len(sites):
        stop = min(len(sites), int(start * _STAGE_GROWTH) + 1)
        rows = torch.arange(start, min(stop, start + _MOST_PER_STAGE), device=sites.device)
        neighbors = build_index(points[:start], process.backend).query(points[rows], k)[1]
        stages.append((rows, neighbors, torch.full((len(rows),), (stop - start) / len(rows))))
        start = stop
    rows, neighbors, weights = (torch.cat(column) for column in zip(*stages, strict=True))
    return rows, neighbors, weights.to(sites)


def _own_mean_columns(process: LocalProcess, inputs: Tensor) -> tuple[Tensor, list[torch.nn.Parameter]]:
    """The ``n x p`` derivative of a user's mean module in its parameters: its design, if it is linear."""
    if process.data.outputs > 1:
        raise InputError(
            "With several outputs, fit estimates only a constant mean_module. Freeze this one's parameters, "
            "or leave 'mean' out of params."
        )
    free = {name: p for name, p in process.hyper.mean_module.named_parameters() if p.requires_grad}
    slopes = torch.func.jacfwd(lambda p: torch.func.functional_call(process.hyper.mean_module, p, inputs))(
        free
    )
    return torch.cat([slope.reshape(len(inputs), -1) for slope in slopes.values()], 1).double(), [
        *free.values()
    ]


def _solve(process: LocalProcess, seen: Observations, design: Tensor) -> Tensor:
    """The ``p x m`` coefficients of the residuals on an ``n x p`` design."""
    rows, neighbors, weights = _predecessors(process, seen.sites)
    engine, width, solutions = process.training_engine(), design.shape[1], []
    for field in process.fields(seen):
        columns = torch.cat([design, field.values], dim=1)
        mean, latent, *_ = engine(replace(field, values=columns), seen.sites[rows], neighbors)
        variance = latent + noise_ratio(field, rows) + PIVOT_FLOOR
        whitened = (columns[rows] - mean) * (weights / variance).sqrt()[:, None]
        solutions.append(least_squares(whitened[:, :width], whitened[:, width:]))
    return torch.cat(solutions, dim=1)


def _estimate(process: LocalProcess, seen: Observations, mean: bool, slopes: bool) -> None:
    found = process.hyper.by_name()
    constant = mean and "mean" in found
    mean_columns, parameters = seen.sites.new_ones(len(seen.sites), int(constant)), None
    if mean and not constant:
        mean_columns, parameters = _own_mean_columns(process, seen.features)
    covariates = seen.covariates.double() if slopes and seen.covariates is not None else seen.sites[:, :0]
    # Measured from one row, a covariate with a large offset is not mistaken for the constant.
    origin = covariates[0] * constant
    steps = _solve(process, seen, torch.cat([mean_columns, covariates - origin], dim=1))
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
def estimate_trend(process: LocalProcess, names: Sequence[str], rng: np.random.Generator) -> None:
    """Set those of the mean and the covariates' coefficients that are among ``names``."""
    if "coefficients" in names:
        seen = process.observations(sample_training_rows(process, _POINTS_FOR_SLOPES, rng))
        _estimate(process, seen, "mean" in names, slopes=True)
    # Close pairs know the slopes of rough covariates. For the mean, a sample of them is only noise.
    if "mean" in names:
        seen = process.observations(sample_training_rows(process, _POINTS_FOR_MEAN, rng))
        _estimate(process, seen, mean=True, slopes=False)
