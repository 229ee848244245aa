"""Survey tracks, as the order of the rows shows them.

Rows along a ship's track or a flight line share errors of position and of the instrument. A row that is
predicted from its own track therefore says little about a query on a new one.
"""

import numpy as np
import torch
from torch import Tensor

from torch_muygps.core.local.process import LocalProcess
from torch_muygps.training.holdout.batches import sample_rows, sample_training_rows

_DETOUR = 3.0  # The way along a track between two of its rows, over their distance, at most.
_REACH = 8  # So many rows before and after one are on its track, however it lingers or turns.
_IN_LINE = 0.98  # The cosine of the angle between a track and a query that continues it.


def _around(process: LocalProcess, rows: Tensor, reach: int) -> Tensor:
    """The points of ``b`` rows and of so many rows before and after each: ``b x (2 reach + 1) x d``."""
    others = rows[:, None] + torch.arange(-reach, reach + 1, device=rows.device)
    return process.index().locate(process.data.sites(others % process.data.count))


def _steps(process: LocalProcess, rows: Tensor) -> Tensor:
    """The usual distance from one row to the next, around each of ``rows``."""
    return _around(process, rows, _REACH).diff(dim=1).norm(dim=-1).median(1).values


def same_track(process: LocalProcess, rows: Tensor, others: Tensor, distances: Tensor) -> Tensor:
    """Which of the ``b x c`` ``others``, at these ``distances``, are on the same pass as their row."""
    return ((others - rows[:, None]).abs() - _REACH) * _steps(process, rows)[:, None] <= _DETOUR * distances


@torch.no_grad()
def share_on_new_tracks(
    process: LocalProcess, queries: Tensor | None, size: int, rng: np.random.Generator
) -> float:
    """1 if most ``queries`` are neither within a step of a track nor in line with it, and otherwise 0.

    It takes a sample of this ``size``. The share is a half if the queries are not known, and zero if the rows
    follow no tracks, or nothing but one line.
    """
    index, rows = process.index(), sample_training_rows(process, size, rng)
    distances = index.query(process.data.sites(rows), 1, rows)[0]
    has_tracks = (_steps(process, rows) < _DETOUR * distances[:, 0] / 2).double().mean() > 0.5
    far = rows.roll(1)[:, None]
    apart = (_around(process, rows, 0) - _around(process, far[:, 0], 0)).norm(dim=-1)
    if not has_tracks or same_track(process, rows, far, apart).double().mean() > 0.5:
        return 0.0
    if queries is None or not len(queries):
        return 0.5
    queries = queries[sample_rows(len(queries), min(size, len(queries)), rng, queries.device)]
    before, nearest, after = _around(process, index.query(queries, 1)[1][:, 0], 1).unbind(1)
    headings, offsets = torch.stack([before - nearest, after - nearest]), index.locate(queries) - nearest
    steps, apart = headings.norm(dim=-1), offsets.norm(dim=-1)
    is_in_line = ((headings * offsets).sum(-1).abs() >= _IN_LINE * steps * apart).any(0)
    return float((is_in_line | (apart <= steps.amin(0))).double().mean() < 0.5)
