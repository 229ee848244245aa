"""Generalised least squares for the prior mean, under the model's own covariance.

The data are whitened as in Vecchia's approximation, so every range has its say. With at most ``nn_count + 1``
points this is exact.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch

from torch_muygps.core.local.process import LocalProcess
from torch_muygps.core.trend import least_squares
from torch_muygps.kriging.problem import PIVOT_FLOOR, noise_ratio
from torch_muygps.training.holdout.batches import predecessors, sample_training_rows

_POINTS_FOR_SLOPES = 2**16
_POINTS_FOR_MEAN = 4096


def _estimate(process: LocalProcess, rng: np.random.Generator, with_mean: bool, with_slopes: bool) -> None:
    seen = process.observations(
        sample_training_rows(process, _POINTS_FOR_SLOPES if with_slopes else _POINTS_FOR_MEAN, rng)
    )
    design, move = process.trend.design(seen.features, seen.covariates if with_slopes else None, with_mean)
    # Late in the order, one point stands for several.
    strides = torch.arange(len(design), device=design.device) // _POINTS_FOR_MEAN + 1
    rows = (torch.arange(len(design), device=design.device) % strides == 0).nonzero()[:, 0]
    neighbors = predecessors(process.index().locate(seen.sites), rows, process.rule.count, process.backend)
    solver, steps = process.training_solver(), []
    for field in process.fields(seen):
        columns = torch.cat([design, field.values], dim=1)
        mean, latent, *_ = solver.krige(replace(field, values=columns), field.sites[rows], neighbors)
        variance = latent + noise_ratio(field, rows) + PIVOT_FLOOR
        whitened = (columns[rows] - mean) * (strides[rows] / variance).sqrt()[:, None]
        steps.append(least_squares(*whitened.tensor_split([design.shape[1]], dim=1)))
    move(torch.cat(steps, dim=1))


@torch.no_grad()
def estimate_trend(process: LocalProcess, names: Sequence[str], rng: np.random.Generator) -> None:
    """Set those of the mean and the covariates' coefficients that are among ``names``."""
    if "coefficients" in names:
        _estimate(process, rng, "mean" in names, with_slopes=True)
    # Close pairs know the slopes of rough covariates. For the mean, a sample of them is only noise.
    if "mean" in names:
        _estimate(process, rng, with_mean=True, with_slopes=False)
