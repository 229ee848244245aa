"""Held-out rows that lie in gaps: each sees nothing within a radius, and perhaps nothing of its own kind.

The radii copy the distances from the real queries to the data. Every row has its own, so a batch pools
thousands of gaps. Only locations are used.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torch_muygps.core.geometry import MetricIndex
from torch_muygps.core.local.process import LocalProcess
from torch_muygps.kriging.problem import EMPTY
from torch_muygps.training.holdout.batches import Batch, sample_rows, sample_training_rows

Mates = Callable[[LocalProcess, Tensor, Tensor, Tensor], Tensor]
"""From ``b`` rows, ``b x c`` other rows and their distances, to which of those are of the same kind."""

_GROWTH = 4  # Of the candidates from one search to the next, and of the thinning from one level to the next.
_MOST_CANDIDATES, _CANDIDATES_PER_CHUNK = 2**14, 2**20
_WIDEST_GAP = 10  # In neighbourhoods, where the queries are not known.


def same_label(labels: Tensor) -> Mates:
    """Rows are mates if they have the same of these ``n`` labels."""
    return lambda process, rows, others, distances: labels[others] == labels[rows, None]


def without_mates(process: LocalProcess, batch: Batch, mates: Mates, share: float) -> Batch:
    """The batch, but with this ``share`` of its rows blind to their ``mates``."""
    rows, neighbors = (part[: round(share * len(part))] for part in batch)
    if not len(rows):
        return batch
    points, others = (process.index().locate(process.data.sites(part)) for part in (rows, neighbors))
    hidden = mates(process, rows, neighbors, (others - points[:, None]).norm(dim=-1))
    return Batch(batch.rows, torch.cat([neighbors.masked_fill(hidden, EMPTY), batch.neighbors[len(rows) :]]))


def _spacing(process: LocalProcess, rows: Tensor) -> tuple[Tensor, int]:
    """The radius of the ball that holds one site around each of ``rows``, and the number of axes."""
    sites = process.data.sites(rows)
    distances, axes = process.index().query(sites, 12, rows)[0], sites.shape[1] - process.rule.on_sphere
    return distances[:, -1] / distances.shape[1] ** (1 / axes), axes


def radii_like(
    process: LocalProcess, rows: Tensor, queries: Tensor, mates: Mates | None, rng: np.random.Generator
) -> Tensor:
    """Gaps that put ``rows``, without their ``mates``, as far from the data as the ``queries`` are.

    The loneliest rows stand for the farthest queries, so that no more is hidden than that takes.
    """
    chosen, index = queries[sample_rows(len(queries), len(rows), rng, queries.device)], process.index()
    wanted, (spacing, axes) = index.query(chosen, 1)[0][:, 0], _spacing(process, rows)
    if mates is not None:
        distances, others = index.query(process.data.sites(rows), process.rule.count, rows)
        own = distances.where(~mates(process, rows, others, distances), distances[:, -1:]).amin(1)
        wanted = wanted.sort().values[own.argsort().argsort()]
    # The ball lacks the volume of two sites, so that a query among the data has no gap at all.
    return wanted * (1 - 2 * (spacing / wanted).nan_to_num(1) ** axes).clamp_min(0) ** (1 / axes)


def radii_of_many_widths(process: LocalProcess, rows: Tensor, rng: np.random.Generator) -> Tensor:
    """Gaps that hide a log-uniform number of sites, up to several neighbourhoods or a tenth of the data."""
    most, (spacing, axes) = (
        min(_WIDEST_GAP * process.rule.count, process.data.count / 10),
        _spacing(process, rows),
    )
    return spacing * spacing.new_tensor(max(most, 1) ** rng.random(len(rows)) - 1) ** (1 / axes)


def in_gaps(
    process: LocalProcess, rows: Tensor, radii: Tensor, mates: Mates | None, rng: np.random.Generator
) -> Batch:
    """Each of ``rows`` with its neighbours beyond its radius, but for its ``mates``.

    A gap that holds many neighbourhoods is searched in thinned data, so that its cost is bounded.
    """
    count, (spacing, axes) = process.data.count, _spacing(process, rows)
    k = min(process.rule.count, count - 1)
    inside = ((radii / spacing).nan_to_num(0) ** axes).clamp_max(count / _GROWTH)
    levels = ((inside / (2 * k)).log() / np.log(_GROWTH)).ceil().clamp_min(0)
    neighbors = torch.full((len(rows), k), EMPTY, device=rows.device)
    for level in levels.unique().tolist():
        pool = sample_training_rows(process, int(count / _GROWTH**level), rng) if level else None
        space = (
            process.index()
            if pool is None
            else MetricIndex(process.data.sites(pool), process.index_metric(), process.backend)
        )
        pending, reach = (levels == level).nonzero()[:, 0], k + 1
        if mates is not None or radii[pending].count_nonzero() > len(pending) / 2:
            reach *= _GROWTH
        while len(pending):
            is_last = reach >= min(count if pool is None else len(pool), _MOST_CANDIDATES)
            for part in pending.split(max(1, _CANDIDATES_PER_CHUNK // reach)):
                search = space, pool, reach, is_last
                found = _first_visible(process, rows[part], radii[part], mates, *search)[:, :k]
                neighbors[part, : found.shape[1]] = found
            pending, reach = pending[(neighbors[pending] == EMPTY).any(1) & (not is_last)], _GROWTH * reach
    return Batch(rows, neighbors)


def _first_visible(
    process: LocalProcess,
    rows: Tensor,
    radii: Tensor,
    mates: Mates | None,
    space: MetricIndex,
    pool: Tensor | None,
    reach: int,
    is_last: bool,
) -> Tensor:
    """The neighbours among so many candidates, from a ``space`` that holds the ``pool`` or all rows."""
    points = space.locate(process.data.sites(rows))
    distances, found = replace(process.rule, count=reach).select_located(space, points)
    found = found if pool is None else pool[found]
    if is_last:  # A gap wider than the data leaves the farther half of them.
        radii = radii.minimum(distances[:, max(found.shape[1] // 2, found.shape[1] - process.rule.count)])
    hidden = (distances < radii[:, None]) | (found == rows[:, None])
    if mates is not None:
        further = hidden | mates(process, rows, found, distances)
        hidden = further.where(~further.all(1, keepdim=True) | (not is_last), hidden)
    candidates = space.locate(process.data.sites(found)) if process.rule.by_sector else points
    places = process.rule.select_among(space, points, candidates, distances.masked_fill(hidden, torch.inf))
    return found.masked_fill(hidden, EMPTY).gather(1, places)
