"""Training batches: held-out points, each with the neighbours that it may see."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_muygps.core.local.process import LocalProcess
from torch_muygps.kernels.metric import apply_metric, squared_distances
from torch_muygps.kriging.problem import EMPTY
from torch_muygps.neighbors import build_index

FEW_ROWS = 400
"""Leave-one-out overfits data of up to this size, and one kernel is too sure of itself."""

_COMPARED_DIRECTLY, _STAGE_GROWTH = 512, 1.5
_FEWEST_TO_CHECK = 10


class Batch(NamedTuple):
    """``b`` training rows, and their ``b x k`` neighbours' rows, some of which may be ``EMPTY``."""

    rows: Tensor
    neighbors: Tensor


Sampler = Callable[[LocalProcess, int, np.random.Generator], Batch]


def sample_rows(count: int, size: int, rng: np.random.Generator, device: torch.device) -> Tensor:
    """``size`` of ``count`` rows in random order, none twice before all have come once."""
    passes = [rng.choice(count, min(count, size - done), replace=False) for done in range(0, size, count)]
    return torch.from_numpy(np.concatenate(passes)).to(device)


def sample_training_rows(process: LocalProcess, size: int, rng: np.random.Generator) -> Tensor:
    """At most ``size`` distinct training rows, and no outlier or hidden row."""
    count = process.data.count
    rows = sample_rows(count, min(size, count), rng, process.data.device)
    return rows[process.pool.is_visible(rows)]


def sample_targets(
    process: LocalProcess, size: int, rng: np.random.Generator, distinct: bool = True
) -> Tensor:
    """Rows to hold out: at most ``size`` ``distinct`` ones, or else ``size`` that repeat evenly."""
    count, pool = process.data.count, process.pool
    drawn = size if pool.share == 1 and pool.outliers is None else int(1.2 * (size + 20) / pool.share)
    rows = sample_rows(count, min(drawn, count) if distinct else drawn, rng, process.data.device)
    rows = rows[pool.may_hold_out(rows)]
    return rows[:size] if distinct else rows[torch.arange(size, device=rows.device) % len(rows)]


def joined(parts: Sequence[Batch], rng: np.random.Generator | None = None) -> Batch:
    """One batch of all ``parts``, shuffled if there is a generator."""
    k = max(part.neighbors.shape[1] for part in parts)
    padded = [torch.nn.functional.pad(near, (0, k - near.shape[1]), value=EMPTY) for _, near in parts]
    rows, neighbors = torch.cat([part.rows for part in parts]), torch.cat(padded)
    order = slice(None) if rng is None else torch.from_numpy(rng.permutation(len(rows))).to(rows.device)
    return Batch(rows[order], neighbors[order])


def leave_rows_out(process: LocalProcess, rows: Tensor) -> Batch:
    """Predict each of ``rows`` from its nearest other points."""
    return Batch(rows, process.rule.select(process.index(), process.data.sites(rows), rows)[1])


def leave_one_out_batch(process: LocalProcess, size: int, rng: np.random.Generator) -> Batch:
    """Plain leave-one-out on a random sample."""
    return leave_rows_out(process, sample_targets(process, size, rng))


def predecessors(points: Tensor, places: Tensor, count: int, backend: str = "auto") -> Tensor:
    """For rising ``places`` in an order of ``points``, the places of the ``count`` nearest earlier ones.

    Predicting each site from these is Vecchia's approximation to the likelihood. In a random order the early
    sites are far apart and the late ones close, so every distance that the data hold has its say.
    """
    k = min(count, len(points) - 1)
    start = max(_COMPARED_DIRECTLY, k + 1)
    early = places[places < start]
    distances = squared_distances(points[early], points[:start])
    distances.masked_fill_(
        torch.arange(distances.shape[1], device=points.device) >= early[:, None], torch.inf
    )
    distances, found = distances.topk(k, largest=False)
    parts = [found.masked_fill(distances.isinf(), EMPTY)]
    while start < len(points):  # Later sites see those before their stage, which one index serves.
        stop = int(start * _STAGE_GROWTH)
        if len(stage := places[(places >= start) & (places < stop)]):
            parts.append(build_index(points[:start], backend).query(points[stage], k)[1])
        start = stop
    return torch.cat(parts)


def in_order(process: LocalProcess, order: Tensor, places: Tensor) -> Batch:
    """The rows at these ``places`` of an ``order`` of rows, each with its ``predecessors``."""
    found = predecessors(
        process.index().locate(process.data.sites(order)), places, process.rule.count, process.backend
    )
    return Batch(order[places], order[found].masked_fill(found == EMPTY, EMPTY))


def ordered_batch(process: LocalProcess, size: int, rng: np.random.Generator) -> Batch:
    """All terms of the likelihood of ``size`` rows."""
    order = sample_training_rows(process, process.data.count, rng)[:size]
    return in_order(process, order, torch.arange(len(order), device=order.device))


@torch.no_grad()
def neighbor_distances(process: LocalProcess, batch: Batch) -> Tensor:
    """From each held-out point to its neighbours, in lengthscales. An empty slot is infinitely far."""
    offsets = process.data.sites(batch.neighbors) - process.data.sites(batch.rows)[:, None]
    return apply_metric(offsets, process.metric()).norm(dim=-1).where(batch.neighbors != EMPTY, torch.inf)


def nearest_first(process: LocalProcess, batch: Batch) -> Batch:
    """The batch with each point's neighbours in the order that a search would give them."""
    return Batch(
        batch.rows, batch.neighbors.gather(1, neighbor_distances(process, batch).argsort(dim=1, stable=True))
    )


def farthest_distance(process: LocalProcess, batch: Batch) -> Tensor:
    """The greatest distance from their neighbours, in lengthscales, that several held-out points reach."""
    nearest = neighbor_distances(process, batch).amin(1).nan_to_num(posinf=0)
    return nearest.topk(min(_FEWEST_TO_CHECK, 1 + len(nearest) // _FEWEST_TO_CHECK)).values[-1]
