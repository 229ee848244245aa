"""The fit's check on itself, on rows that it never held out in training."""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from torch_muygps.kernels.metric import squared_distances
from torch_muygps.kriging.problem import PIVOT_FLOOR
from torch_muygps.training.holdout.batches import nearest_first, neighbor_distances
from torch_muygps.training.local.objective import FitTask, Objective
from torch_muygps.training.report import SelfCheck

COVERAGE_SLACK = 0.03
"""Errors that are not of the assumed shape cannot meet every level at once."""

BASELINE_NEIGHBORS = 12

_SIZE = 2048
_FEWEST_POINTS = 5
_STANDARD_ERRORS = 3.0
_CLEAR_LOSS = 0.1  # As a share of the baseline's mean squared error.
_REGIONS = 64


def inverse_distance_mean(distances: Tensor, values: Tensor) -> Tensor:
    """The baseline, ``q x m``: the ``q x k x m`` values, weighted by their inverse squared distances."""
    weights = (
        (distances.amin(1, keepdim=True) / distances).nan_to_num(1.0).square().where(distances.isfinite(), 0)
    )
    return (weights[..., None] * values).sum(1) / weights.sum(1, keepdim=True).clamp_min(1e-300)


def regions_of(points: Tensor) -> Tensor:
    """Divide ``b x d`` points that come in random order into compact regions, and give each one's number."""
    return squared_distances(points, points[: max(2, min(_REGIONS, len(points) // 4))]).argmin(1)


def _standard_error(values: Tensor, regions: Tensor) -> Tensor:
    """Of the means of ``b x c`` values, which may go together within a region."""
    centred = values - values.mean(0)
    pooled = centred.new_zeros(int(regions.max()) + 1, centred.shape[1]).index_add_(0, regions, centred)
    return pooled.square().sum(0).maximum(centred.square().sum(0)).sqrt() / len(values)


@torch.no_grad()
def check_fit(task: FitTask, levels: Sequence[float]) -> tuple[SelfCheck | None, list[str]]:
    """The scores on the reserved rows, if there are enough of them, and a sentence for each failure."""
    process = replace(task.process, pool=task.process.pool._replace(is_check=True))
    if process.data.count * process.pool.reserve < _FEWEST_POINTS:
        return None, []
    batch = task.without_outliers(
        task.design.anchored_batch(process, min(_SIZE, task.batch_size), task.random(6))
    )
    if (distinct := len(batch.rows.unique())) < _FEWEST_POINTS:
        return None, []
    batch = nearest_first(process, batch)
    held_out = Objective(task, batch).predict()
    variance = held_out.variance(process.hyper, PIVOT_FLOOR, process.local_factor(held_out.kriged))
    near = batch._replace(neighbors=batch.neighbors[:, :BASELINE_NEIGHBORS])
    seen, places = process.gather(torch.column_stack(near))
    values = seen.residuals[places]
    plain = values[:, 0] - inverse_distance_mean(neighbor_distances(process, near), values[:, 1:])
    error, plain, variance = (part[:, task.varying] for part in (held_out.error, plain, variance))
    regions, failures = regions_of(process.index().locate(process.data.sites(batch.rows))), []

    excess = (error.square() - plain.square()) / plain.square().mean(0).clamp_min(1e-300)
    if (excess.mean(0) > _CLEAR_LOSS + _STANDARD_ERRORS * _standard_error(excess, regions)).any():
        ratio = (1 + excess.mean(0).max()).sqrt()
        failures.append(
            f"On rows that it did not train on, its errors are {ratio:.2f} times those of "
            "inverse-distance weighting."
        )

    stated, standard = error.new_tensor(levels), process.standard_error()
    half_widths = error.new_tensor([standard.half_width(level) for level in levels])
    inside = ((error.abs() / variance.sqrt())[..., None] <= half_widths).double().mean(1)
    chance = _standard_error(inside, regions).maximum((stated * (1 - stated) / distinct).sqrt())
    misses = (inside.mean(0) - stated).abs() - COVERAGE_SLACK - _STANDARD_ERRORS * chance
    if misses.max() > 0:
        worst = int(misses.argmax())
        failures.append(
            f"On rows that it did not train on, the {levels[worst]:g} level has "
            f"coverage {inside.mean(0)[worst]:.3f}."
        )
    rmse, baseline = (part.square().mean().sqrt().item() for part in (error, plain))
    return SelfCheck(
        distinct, rmse, baseline, dict(zip(levels, inside.mean(0).tolist(), strict=True))
    ), failures
