"""Neighbour search when the rows, or the queries, are spread over the ranks."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torch_muygps.core.geometry import MetricIndex
from torch_muygps.core.local.data import TrainingData
from torch_muygps.neighbors import NeighborIndex, build_index


class RemoteIndex(NamedTuple):
    """Stands in for a ``NeighborIndex`` of all rows, by asking the ranks."""

    search: Callable[[Tensor, int, Tensor | None], tuple[Tensor, Tensor]]

    def query(self, queries: Tensor, k: int, exclude: Tensor | None = None) -> tuple[Tensor, Tensor]:
        return self.search(queries, k, exclude)


class Candidates(NamedTuple):
    """A shard's nearest rows to each query, ``q x c``. Square roots would turn near-ties into ties."""

    squared_distances: Tensor
    rows: Tensor


class OwnIndex:
    """This rank's ``data``: the rows from ``first_row`` on of a set whose first site is ``origin``."""

    def __init__(self, data: TrainingData, backend: str, origin: Tensor, first_row: int = 0) -> None:
        self._data, self._backend, self._origin, self._first_row = data, backend, origin, first_row
        self._built: tuple[MetricIndex, NeighborIndex] | None = None

    def frame(self, metric: Tensor) -> MetricIndex:
        """An index of the origin alone. It locates points as one of all rows would, to the last bit."""
        return MetricIndex(self._origin, metric, self._backend)

    @torch.no_grad()
    def _index(self, metric: Tensor) -> NeighborIndex:
        if self._built is None or not self._built[0].serves(self._origin, metric, self._backend):
            self._built, frame = None, self.frame(metric)  # Frees the old one first.
            self._built = frame, build_index(frame.locate(self._data.sites()), self._backend)
        return self._built[1]

    def query(self, metric: Tensor, points: Tensor, k: int, exclude: Tensor | None) -> tuple[Tensor, Tensor]:
        """See ``NeighborIndex.query``. The ``points`` are located."""
        return self._index(metric).query(points, k, exclude)

    def candidates(self, metric: Tensor, points: Tensor, count: int) -> Candidates:
        """The ``count`` nearest of these sites to each of the located ``points``, or all of them."""
        squared, found = self._index(metric).query_squared(points, count)
        return Candidates(squared, found.add_(self._first_row))


def merge(offers: Sequence[Candidates], k: int, exclude: Tensor | None) -> tuple[Tensor, Tensor]:
    """The distances and rows of the ``k`` nearest, from the shards' ``offers`` in order.

    Each offer holds ``k`` candidates, or one more with ``exclude``. Ties within it are already in the order
    of the rows, so a stable sort gives them all to the lower row.
    """
    squared, rows = (torch.cat(column, dim=1) for column in zip(*offers, strict=True))
    if exclude is not None:
        squared.masked_fill_(rows == exclude[:, None], torch.inf)
        k = min(k, rows.shape[1] - 1)
    squared, order = squared.sort(dim=1, stable=True)
    return squared[:, :k].sqrt(), rows.gather(1, order[:, :k])
