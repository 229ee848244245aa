"""Gross outliers: single readings that nothing around them explains.

A suspect's leave-one-out error is far beyond the usual one, and the largest in its neighbourhood. It is an
outlier if the errors of its neighbours, once they no longer see it, are small beside its own. On a real peak
or cliff they are not. Outliers stay in the model. Only the fit leaves them out, and at its end they become
``Spikes``.
"""

from dataclasses import replace

import torch
from torch import Tensor

from torch_muygps.core.local.process import LocalProcess
from torch_muygps.core.local.spikes import Spikes
from torch_muygps.kriging.problem import EMPTY, PIVOT_FLOOR
from torch_muygps.neighbors.choice import tree_prunes
from torch_muygps.training.holdout.batches import Batch, leave_rows_out, nearest_first, neighbor_distances
from torch_muygps.training.local.objective import Objective
from torch_muygps.training.local.task import FitTask

OUTLIERS_LEFT_OUT = (
    "The fit left such rows out, and predictions follow them only as far as the nearest other row. "
    "Remove any that are wrong."
)

_GROSS = 8.0  # In robust standard deviations, both of all errors and of the neighbours'.
_SUSPECT = 3.0  # Lower, because on few rows one outlier raises the usual error as long as the others see it.
_NEIGHBORS = 12
_NORMAL_DECILE = 1.645  # A tenth of normal errors are larger.
_MOST_ROWS = 2**17
_MOST_PAIRS = 2**31  # Where a search compares every pair.
_CHANCE = 0.01  # That sound data have an error as large as one that is named.
_HARMLESS = 0.1  # As a share of the sum of all squared errors.


def _usual(sizes: Tensor, dim: int = 0) -> Tensor:
    """A standard deviation that a tenth of the ``sizes`` cannot move, however large they are."""
    rank = max(1, int(0.9 * sizes.shape[dim]))
    return sizes.kthvalue(rank, dim).values / _NORMAL_DECILE


def _sizes(errors: Tensor) -> Tensor:
    """How many usual errors each row of ``errors`` ``(b, m)`` is off, in its worst output."""
    distances = (errors - errors.median(0).values).abs()
    return (distances / _usual(distances)).nan_to_num(0, 0).amax(1)


def _errors(task: FitTask, rows: Tensor, hidden: Tensor) -> tuple[Tensor, Tensor]:
    """The standardised leave-one-out errors of ``rows``, without the ``hidden`` ones, and the neighbours."""
    process = task.process
    neighbors = leave_rows_out(
        replace(process, rule=replace(process.rule, count=_NEIGHBORS, by_sector=False)), rows
    )[1]
    neighbors = neighbors.masked_fill(torch.isin(neighbors, hidden), EMPTY)
    held_out = Objective(task, Batch(rows, neighbors)).predict()
    variance = held_out.variance(process.hyper, PIVOT_FLOOR)
    return (held_out.error / variance.sqrt())[:, task.varying], neighbors


def _among_repeats(process: LocalProcess) -> tuple[Tensor, Tensor]:
    """The sites where one repeat lies grossly far from the others, and those repeats' rows."""
    repeats = process.data.repeats
    if repeats is None:
        return (torch.zeros(0, dtype=torch.long, device=process.data.device),) * 2
    rows = (repeats.counts[repeats.site] > 1).nonzero()[:, 0]
    deviation, variance = process.deviations_among_repeats(rows)
    sizes = (deviation / variance.sqrt()).abs()
    sizes = (sizes / _usual(sizes)).nan_to_num(0, 0).amax(1)
    sites = repeats.site[rows]
    largest = sizes.new_zeros(len(repeats.first)).scatter_reduce(0, sites, sizes, "amax")
    is_gross = (sizes > _GROSS) & (sizes >= largest[sites] * (1 - 1e-9))
    return sites[is_gross], rows[is_gross]


def _rows_to_screen(task: FitTask) -> Tensor:
    """All rows, rising. Of large data, those that the batches draw on most, and any that stand out."""
    data, dim = task.process.data, task.sample.sites.shape[1]
    most = _MOST_ROWS if tree_prunes(data.count, dim) else min(_MOST_ROWS, _MOST_PAIRS // data.count)
    if data.count <= most:
        return torch.arange(data.count, device=data.device)
    drawn = torch.cat(
        [torch.column_stack(batch)[:, : _NEIGHBORS // 2] for batch in (task.draw(1024), task.draw())]
    )
    drawn = drawn[:, : max(1, most // len(drawn))].flatten()
    # With their neighbours they are too few to change what is usual.
    striking = _most_striking(task.process, 1 + len(drawn) // (20 * _NEIGHBORS))
    around = task.process.index().query(data.sites(striking), _NEIGHBORS + 1)[1]
    return torch.cat([drawn, striking, around.flatten()]).clamp_min(0).unique()


def _most_striking(process: LocalProcess, count: int) -> Tensor:
    """The ``count`` rows that differ most from the median of the five around them in the table.

    That needs no search. It finds spikes along a track or a scan line, and extreme values in any order.
    """
    data, found = process.data, []
    for start in range(0, data.count, _MOST_ROWS):
        rows = torch.arange(start - 2, min(start + _MOST_ROWS, data.count) + 2, device=data.device)
        values = data.rows(rows % data.count).targets.detach().double()
        sizes = (values[2:-2] - values.unfold(0, 5, 1).median(-1).values).abs()
        largest, places = (sizes / _usual(sizes).clamp_min(1e-100)).amax(1).topk(min(count, len(sizes)))
        found.append((largest, start + places))
    sizes, rows = map(torch.cat, zip(*found, strict=True))
    return rows[sizes.topk(count).indices]


@torch.no_grad()
def screen_outliers(task: FitTask) -> bool:
    """Take new outliers out of the task's pool. Return whether they can have misled the search so far."""
    process, device = task.process, task.process.data.device
    known = (
        torch.zeros(0, dtype=torch.long, device=device)
        if process.pool.outliers is None
        else process.pool.outliers
    )
    rows = _rows_to_screen(task)
    rows = rows[process.pool.is_sound(rows)]
    errors, neighbors = _errors(task, rows, known)
    sizes = _sizes(errors)
    # Rows that fit in one neighbourhood are too few to say what is usual.
    large = ((sizes > _SUSPECT) & (len(rows) > _NEIGHBORS)).nonzero()[:, 0]
    places = torch.searchsorted(rows, neighbors[large]).clamp_max(len(rows) - 1)
    is_screened = rows[places] == neighbors[large]
    is_peak = (sizes[large, None] >= sizes[places].where(is_screened, 0)).all(1)
    suspects, places, is_screened = large[is_peak], places[is_peak], is_screened[is_peak]
    if len(suspects):
        others = places[is_screened].unique()
        errors[others] = _errors(task, rows[others], torch.cat([known, rows[suspects]]))[0]
        sizes = _sizes(errors)
        around = _usual(sizes[places].where(is_screened, 0), 1)
        suspects = suspects[sizes[suspects] > _GROSS * around.clamp_min(1)]
    sites, repeated = _among_repeats(process)
    is_new = process.pool.is_sound(sites)
    found = rows[suspects]
    whole = found[~torch.isin(found, sites)]
    if (repeats := process.data.repeats) is not None:
        whole = torch.isin(repeats.site, whole).nonzero()[:, 0]
    task.outliers += [*whole.tolist(), *repeated[is_new].tolist()]
    if len(found) or is_new.any():
        task.leave_out(torch.cat([known, found, sites]).unique())
    return bool(is_new.any() or sizes[suspects].square().sum() > _HARMLESS * len(rows))


@torch.no_grad()
def drop_plausible(task: FitTask, lacks_history: Tensor | None) -> None:
    """Name only those outliers that the fitted tails and the local roughness cannot explain either.

    In a stack, the error of a row that ``lacks_history`` may be its place's pattern.
    """
    process, sites = task.process, task.process.pool.outliers
    if sites is None:
        return
    sites = sites[~torch.isin(sites, _among_repeats(process)[0])]
    if not len(sites):
        return
    batch = nearest_first(process, task.without_outliers(leave_rows_out(process, sites)))
    held_out = Objective(task, batch).predict()
    variance = held_out.variance(process.hyper, PIVOT_FLOOR, process.local_factor(held_out.kriged))
    sizes = (held_out.error.abs() / variance.sqrt())[:, task.varying].amax(1)
    is_plausible = 2 * process.data.count * process.standard_error().cdf(-sizes) > _CHANCE
    plausible = sites[is_plausible if lacks_history is None else is_plausible | lacks_history[sites]]
    if (repeats := process.data.repeats) is not None:
        plausible = torch.isin(repeats.site, plausible).nonzero()[:, 0]
    task.outliers = sorted({*task.outliers} - {*plausible.tolist()})


@torch.no_grad()
def keep_as_spikes(task: FitTask) -> None:
    """Put what the fitted model cannot explain of each outlier into its prior mean."""
    process, data, sites = task.process, task.process.data, task.process.pool.outliers
    if sites is None:
        return
    batch = leave_rows_out(process, sites)
    kriged, rows = Objective(task, task.without_outliers(batch)).predict().kriged, data.rows(sites)
    height, targets = process.observations(sites).residuals - kriged.mean, rows.targets
    if (repeats := data.repeats) is not None:
        targets, (spoiled, bad) = data.original.targets[repeats.first[sites]], _among_repeats(process)
        # Of a site with one bad repeat, only that one's pull on the mean is unexplained.
        places, others = (
            torch.searchsorted(sites, spoiled).clamp_max(len(sites) - 1),
            repeats.counts[spoiled, None] - 1,
        )
        chosen = sites[places] == spoiled
        height[places[chosen]] = (process.deviations_among_repeats(bad)[0] / others)[chosen]
        targets[places[chosen]] = data.original.targets[bad[chosen]]
    radius = neighbor_distances(process, batch).amin(1, keepdim=True)
    table = Spikes(rows.inputs, targets, height, radius).table()[radius[:, 0] > 0]
    process.spikes.resize_(table.shape).copy_(table)
