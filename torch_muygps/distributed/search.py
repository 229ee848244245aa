"""Neighbour search when the rows, or the queries, are spread over the ranks."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_muygps.core.geometry import MetricIndex
from torch_muygps.core.local.data import TrainingData
from torch_muygps.neighbors import NeighborIndex, build_index
from torch_muygps.neighbors.sectors import SECTORS, Sectors, choose_by_sector


class RemoteIndex(NamedTuple):
    """Stands in for a ``NeighborIndex`` of all rows, by asking the ranks."""

    search: Callable[[Tensor, int, Tensor | None, Sectors | None], tuple[Tensor, Tensor]]

    def query(
        self, queries: Tensor, k: int, exclude: Tensor | None = None, sectors: Sectors | None = None
    ) -> tuple[Tensor, Tensor]:
        return self.search(queries, k, exclude, sectors)


class Candidates(NamedTuple):
    """A shard's nearest rows to each query, ``q x c``. Square roots would turn near-ties into ties."""

    squared_distances: Tensor
    rows: Tensor
    sectors: Tensor


class OwnIndex:
    """This rank's ``data``: the rows from ``first_row`` on of a set whose first site is ``origin``."""

    def __init__(self, data: TrainingData, backend: str, origin: Tensor, first_row: int = 0) -> None:
        self._data, self._backend, self._origin, self._first_row = data, backend, origin, first_row
        self._built: tuple[MetricIndex, NeighborIndex] | None = None

    def frame(self, metric: Tensor, search: Any = None) -> MetricIndex:
        """Locates points as an index of all rows would, to the last bit, and queries them by ``search``."""
        frame: Any = MetricIndex(self._origin, metric, self._backend)
        frame.index = RemoteIndex(search)
        return frame

    @torch.no_grad()
    def _index(self, metric: Tensor) -> NeighborIndex:
        if self._built is None or not self._built[0].serves(self._origin, metric, self._backend):
            self._built, frame = None, self.frame(metric)  # Frees the old one first.
            self._built = frame, build_index(frame.locate(self._data.sites()), self._backend)
        return self._built[1]

    def query(self, metric: Tensor, *request: Any) -> tuple[Tensor, Tensor]:
        """See ``NeighborIndex.query``. The points are located."""
        return self._index(metric).query(*request)

    def candidates(
        self, metric: Tensor, points: Tensor, k: int, excludes: bool, sectors: Sectors | None = None
    ) -> Candidates:
        """All of these sites that could be among the ``k`` neighbours of each of the located ``points``."""
        index, count = self._index(metric), k + excludes
        if sectors is None:
            squared, found = index.query_squared(points, count)
            return Candidates(squared, found + self._first_row, found[:, :0])
        sectors = sectors._replace(quota=sectors.quota + excludes)
        squared, found = index.query_squared(points, count + SECTORS * sectors.quota, None, sectors)
        return Candidates(squared, found + self._first_row, sectors.of(points, index.points[found]))


def merge(
    offers: Sequence[Candidates], k: int, exclude: Tensor | None, sectors: Sectors | None = None
) -> tuple[Tensor, Tensor]:
    """The distances and rows of the ``k`` neighbours, from the shards' ``offers`` in order.

    Ties within an offer are already in the order of the rows, so a stable sort gives them to the lower row.
    """
    squared, rows, found = (torch.cat(column, dim=1) for column in zip(*offers, strict=True))
    if exclude is not None:
        squared.masked_fill_(rows == exclude[:, None], torch.inf)
        k = min(k, rows.shape[1] - 1)
    ranked, order = squared.sort(dim=1, stable=True)
    if sectors is not None:
        found = found.gather(1, order).masked_fill(ranked.isinf(), -1)
        order = order.gather(1, choose_by_sector(found, sectors.quota, k))
    return squared.gather(1, order[:, :k]).sqrt(), rows.gather(1, order[:, :k])
