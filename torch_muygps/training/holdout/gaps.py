"""Gap-matched batches: each held-out point sees its data as one of the real queries sees its own.

A query's view is the set of offsets to its neighbours. The view is carried to a random training point, and
each offset takes the nearest site that is still free. On a grid that is an exact copy. Where no copy fits
(in many dimensions, on curved data, far outside the data) only the distance to the data is matched, by
hiding a ball. Every held-out point has its own query and place, so a batch pools thousands of patterns.
Only locations are used.
"""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torch_muygps.core.geometry import MetricIndex
from torch_muygps.core.local.process import LocalProcess
from torch_muygps.kriging.problem import EMPTY
from torch_muygps.neighbors import build_index
from torch_muygps.training.holdout.batches import (
    FEW_POINTS,
    Batch,
    Sampler,
    joined,
    sample_rows,
    sample_targets,
    sample_training_rows,
)

_SURVEY_SIZE = 1024
_AMONG_DATA = 1.15  # Queries whose neighbours are on average no farther than this, relatively, are in no gap.
_MOST_COPIED_AXES = 3
_PLACES_TRIED = 12
_PROBES = 5
_CANDIDATES = 6
_BALL_REACH = 6  # A search finds this many times the neighbours wanted. Beyond it the data are thinned.
_PATTERNS_PER_POINT = 4
_MATCHED_PER_PLAIN = 20
_JUST_APART = 1e-6  # Enough to hide the repeats of a site.


def gap_matched_batch(
    process: LocalProcess,
    size: int,
    rng: np.random.Generator,
    queries: Tensor,
    plain: Sampler,
) -> Batch:
    """A batch for the ``q x d`` embedded ``queries``, or the ``plain`` one if they lie among the data."""
    index, k = process.index(), min(process.rule.count, process.data.count - 1)
    rule = replace(process.rule, count=k)
    survey_rng = rng.spawn(1)[0]
    surveyed = sample_training_rows(process, _SURVEY_SIZE, survey_rng)
    typical = index.query(process.data.sites(surveyed), k, surveyed)[0]
    count = min(size, _PATTERNS_PER_POINT * process.data.count)
    queries = queries[sample_rows(len(queries), count, survey_rng, queries.device)]
    distances, seen = index.query(queries, k)
    if (distances.mean(0) <= _AMONG_DATA * typical.mean(0)).all():
        return plain(process, size, rng)
    # Far points alone cannot tell noise from signal, so a few plain ones come along.
    close = plain(
        process,
        max(1, count // _MATCHED_PER_PLAIN, min(FEW_POINTS, count // _PATTERNS_PER_POINT)),
        survey_rng,
    )

    may_copy = queries.shape[1] - rule.on_sphere <= _MOST_COPIED_AXES
    if rule.by_sector and may_copy:
        seen = rule.select(index, queries)[1]
    nearest, spacing, dim = distances[:, 0], typical[:, 0].mean(), queries.shape[1]
    rows = sample_targets(process, count, rng, distinct=False)
    neighbors = torch.full_like(seen, EMPTY)
    copied = torch.zeros_like(rows, dtype=torch.bool)
    if may_copy:
        clearance = (nearest - spacing / 2).maximum(_JUST_APART * nearest)
        views = index.locate(process.data.sites(seen)) - index.locate(queries)[:, None]
        tolerance = typical[:, min(2, k - 1)].median().maximum(typical[:, -1].median() / 4)
        rows, copied = _place_views(process, index, views, rows, tolerance, rng)
        neighbors[copied] = _copy_views(process, index, views[copied], rows[copied], clearance[copied])
    # The ball lacks the volume of one site, so that the first site beyond it lies where the query's does.
    radii = nearest * (1 - (spacing / nearest).nan_to_num(1) ** dim).clamp(0, 1 - _JUST_APART) ** (1 / dim)
    radii = radii.maximum(_JUST_APART * nearest)
    neighbors[~copied] = _beyond_balls(process, index, rows[~copied], radii[~copied], k, rng)
    return joined([Batch(rows, neighbors), close])


def _place_views(
    process: LocalProcess,
    index: MetricIndex,
    views: Tensor,
    rows: Tensor,
    tolerance: Tensor,
    rng: np.random.Generator,
) -> tuple[Tensor, Tensor]:
    """Move each ``k x d`` view to random rows until it falls on data. Return the rows, and which fit."""
    probes = views[:, torch.linspace(0, views.shape[1] - 1, _PROBES).long()]
    rows, fits = rows.clone(), torch.zeros_like(rows, dtype=torch.bool)
    pending, tried = torch.arange(len(rows), device=rows.device), rows.clone()
    for _ in range(_PLACES_TRIED):
        targets = index.locate(process.data.sites(tried))[:, None] + probes[pending]
        landed = (index.index.query(targets.flatten(0, 1), 1)[0].view(-1, _PROBES) <= tolerance).all(1)
        rows[pending[landed]], fits[pending[landed]] = tried[landed], True
        pending = pending[~landed]
        if len(pending) == 0:
            break
        tried = sample_targets(process, len(pending), rng, distinct=False)
    return rows, fits


def _copy_views(
    process: LocalProcess, index: MetricIndex, views: Tensor, rows: Tensor, clearance: Tensor
) -> Tensor:
    """Give each offset the nearest site that is not taken, nor within ``clearance`` of the held-out row."""
    centres = index.locate(process.data.sites(rows))
    targets = centres[:, None] + views
    chosen = torch.full(views.shape[:2], EMPTY, device=rows.device)
    for wanted in (1, _CANDIDATES):  # On a grid the first candidate settles nearly every offset.
        point, slot = (chosen == EMPTY).nonzero(as_tuple=True)
        candidates = index.index.query(targets[point, slot], wanted, exclude=rows[point])[1]
        clear = (index.locate(process.data.sites(candidates)) - centres[point, None]).norm(
            dim=-1
        ) >= clearance[point, None]
        for candidate in candidates.where(clear, EMPTY).T:
            offers = torch.full_like(chosen, EMPTY)
            offers[point, slot] = candidate
            chosen = _accept_new(chosen, offers)
    return chosen


def _accept_new(chosen: Tensor, offers: Tensor) -> Tensor:
    """Fill empty slots with their offers, except where the row already holds that site."""
    free = chosen == EMPTY
    merged = offers.where(free, chosen)
    order = (2 * merged + free).argsort(dim=1, stable=True)
    ranked = merged.gather(1, order)
    repeated = torch.zeros_like(free).scatter_(1, order[:, 1:], ranked[:, 1:] == ranked[:, :-1])
    return merged.masked_fill(repeated, EMPTY)


def _beyond_balls(
    process: LocalProcess, index: MetricIndex, rows: Tensor, radii: Tensor, k: int, rng: np.random.Generator
) -> Tensor:
    """The ``k`` nearest sites beyond each row's radius, or the farthest that there are."""
    centres = index.locate(process.data.sites(rows))
    neighbors = torch.full((len(rows), k), EMPTY, device=rows.device)
    pending, reach, size = (
        torch.arange(len(rows), device=rows.device),
        _BALL_REACH * k,
        process.data.count,
    )
    while len(pending):
        if size == process.data.count:
            distances, found = index.index.query(centres[pending], reach, exclude=rows[pending])
        else:
            pool = sample_training_rows(process, size, rng)
            thinned = build_index(index.locate(process.data.sites(pool)), process.backend)
            distances, found = thinned.query(centres[pending], reach)
            found = pool[found]
        hidden, spare = (distances < radii[pending, None]).sum(1), found.shape[1] - k
        settled = (hidden <= spare) | (size <= reach)
        places = hidden.clamp_max(max(spare, found.shape[1] // 2))[:, None] + torch.arange(
            k, device=rows.device
        )
        picked = torch.nn.functional.pad(found, (0, k), value=EMPTY).gather(1, places)
        if process.rule.by_sector and spare > 0:
            is_hidden = torch.arange(found.shape[1], device=rows.device) < places[:, :1]
            points, apart = (
                index.locate(process.data.sites(found)),
                distances.masked_fill(is_hidden, torch.inf),
            )
            places = replace(process.rule, count=k).select_among(index, centres[pending], points, apart)
            picked = found.masked_fill(is_hidden, EMPTY).gather(1, places)
        neighbors[pending[settled]] = picked[settled]
        pending, size = pending[~settled], max(size // (_BALL_REACH // 2), reach)
    return neighbors.masked_fill(neighbors == rows[:, None], EMPTY)
