"""Scoring a fitted model as it will predict, and its check on rows that it never held out in training."""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from torch_muygps.core.local.process import LocalProcess
from torch_muygps.kernels.metric import squared_distances
from torch_muygps.kriging.dense import DenseFactor
from torch_muygps.kriging.problem import EMPTY, PIVOT_FLOOR, ROUGHNESS_WINDOW
from torch_muygps.training.holdout.batches import Batch, neighbor_distances
from torch_muygps.training.local.objective import BatchPrediction, Objective
from torch_muygps.training.local.selection import WIDEST_BLOCK
from torch_muygps.training.local.task import FitTask, Stream
from torch_muygps.training.report import SelfCheck

BASELINE_NEIGHBORS = 12

_SLACK = 0.03  # Errors that are not of the assumed shape cannot meet every level at once.
_SIZE = 2048
_WORK_LIMIT = 3e10  # Points times the cube of their blocks' size: a fraction of a second.
_FEWEST_POINTS = 5
_RESERVE, _ROWS_FOR_HALF_RESERVE = 0.1, 300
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


def coverage_of(
    process: LocalProcess, rows: Tensor, sizes: Tensor, levels: Sequence[float]
) -> tuple[dict[float, float], float, bool]:
    """The coverage of these ``rows``' standardised errors by level, the worst level, and whether all hold."""
    stated, standard = sizes.new_tensor(levels), process.standard_error()
    half_widths = sizes.new_tensor([standard.half_width(level) for level in levels])
    inside, rows = (sizes.abs()[..., None] <= half_widths).double().mean(1), rows[: len(sizes)]
    regions = regions_of(process.index().locate(process.data.sites(rows)))
    chance = _standard_error(inside[: len(rows)], regions).maximum(
        (stated * (1 - stated) / len(rows.unique())).sqrt()
    )
    misses = (inside.mean(0) - stated).abs() - _SLACK - _STANDARD_ERRORS * chance
    worst = levels[int((misses if misses.max() > 0 else (inside.mean(0) - stated).abs()).argmax())]
    return dict(zip(levels, inside.mean(0).tolist(), strict=True)), worst, bool(misses.max() <= 0)


@torch.no_grad()
def as_predicted(task: FitTask, process: LocalProcess, stream: Stream) -> tuple[Batch, Tensor, Tensor]:
    """A batch from the process's pool, with the errors and variances (``b x m``) that ``predict`` would have.

    The fit trains on fewer neighbours than it may choose to predict from.
    """
    rule, size = process.choice.rule(), min(_SIZE, task.batch_size)
    k = min(rule.count, process.data.count - 1)
    sees_all = k > max(WIDEST_BLOCK, process.rule.count)
    if k > process.rule.count:
        size = min(size, int(_WORK_LIMIT / min(k, WIDEST_BLOCK) ** 3))
    drawn = replace(process, rule=replace(process.rule, by_sector=False) if sees_all else rule)
    batch = task.like_the_queries(drawn, size, stream)
    kept, held_out = (
        from_all_rows(task, batch) if sees_all else (slice(None), Objective(task, batch).predict())
    )
    batch = Batch(*(part[kept] for part in batch))
    factor = process.local_factor(held_out.kriged, k) if process.hyper.has_local_scale else None
    return (
        batch,
        held_out.error[:, task.varying],
        held_out.variance(process.hyper, PIVOT_FLOOR, factor)[:, task.varying],
    )


def from_all_rows(task: FitTask, batch: Batch) -> tuple[Tensor, BatchPrediction]:
    """Let each point also see every row beyond its neighbours. Return those for which that is cheap."""
    process, (rows, neighbors), groups = task.process, batch, task.process.data.held.groups
    seen, neighbors = process.observations(), neighbors.where(neighbors != EMPTY, rows[:, None])
    places = process.index().locate(seen.sites)
    distances = squared_distances(places[rows], places)
    hidden = distances < distances.gather(1, neighbors).amax(1, keepdim=True)
    hidden |= ~process.pool.is_visible(torch.arange(len(places), device=rows.device))
    if groups is not None and task.design.new_groups:
        is_mate = groups[rows, None] == groups
        hidden |= is_mate & ~is_mate.gather(1, neighbors).any(1, keepdim=True)
    hidden.scatter_(1, torch.column_stack([rows, neighbors]), False)
    counts, order = hidden.sum(1).sort()
    kept = (
        order[((counts**3).cumsum(0) <= _WORK_LIMIT) & (counts < len(places) - ROUGHNESS_WINDOW)]
        .sort()
        .values
    )
    window = distances.masked_fill(hidden, torch.inf).scatter(1, rows[:, None], torch.inf)[kept]
    rows, window = rows[kept], window.topk(ROUGHNESS_WINDOW, largest=False).indices
    parts = [DenseFactor.of(field).without(rows, hidden[kept], window) for field in process.fields(seen)]
    return kept, BatchPrediction.of(process.combined(parts, seen.points[rows]), seen, rows, process.effects)


@torch.no_grad()
def reserve_for(count: int) -> float:
    """The share of ``count`` rows to keep for the check: none, if they would be too few for it."""
    share = _RESERVE * count / (count + _ROWS_FOR_HALF_RESERVE)
    return share if share * count >= _FEWEST_POINTS else 0.0


def check_fit(task: FitTask, levels: Sequence[float]) -> tuple[SelfCheck | None, list[str]]:
    """The scores on the reserved rows, if there are enough of them, and a sentence for each failure."""
    process = replace(task.process, pool=task.process.pool._replace(is_check=True))
    if not process.pool.reserve:
        return None, []
    batch, error, variance = as_predicted(task, process, Stream.CHECK)
    if (distinct := len(batch.rows.unique())) < _FEWEST_POINTS:
        return None, []
    near = batch._replace(neighbors=batch.neighbors[:, :BASELINE_NEIGHBORS])
    seen, places = process.gather(torch.column_stack(near))
    values = seen.residuals[places]
    plain = values[:, 0] - inverse_distance_mean(neighbor_distances(process, near), values[:, 1:])
    plain = plain[:, task.varying]
    regions, failures = regions_of(process.index().locate(process.data.sites(batch.rows))), []

    excess = (error.square() - plain.square()) / plain.square().mean(0).clamp_min(1e-300)
    if (excess.mean(0) > _CLEAR_LOSS + _STANDARD_ERRORS * _standard_error(excess, regions)).any():
        ratio = (1 + excess.mean(0).max()).sqrt()
        failures.append(
            f"On rows that it did not train on, its errors are {ratio:.2f} times those of "
            "inverse-distance weighting."
        )

    covered, worst, is_met = coverage_of(process, batch.rows, error / variance.sqrt(), levels)
    if not is_met:
        failures.append(
            f"On rows that it did not train on, the {worst:g} level has coverage {covered[worst]:.3f}."
        )
    rmse, baseline = (part.square().mean().sqrt().item() for part in (error, plain))
    return SelfCheck(distinct, rmse, baseline, covered), failures
