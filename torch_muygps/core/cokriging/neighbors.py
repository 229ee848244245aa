"""Neighbours from every variable. A value goes by its flat place in the ``n x m`` table."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import torch
from torch import Tensor

from torch_muygps.neighbors import NeighborIndex, build_index
from torch_muygps.neighbors.base import repeats_last


class Source(NamedTuple):
    """Some ``rows`` in which a ``variable`` was measured, and the ``search`` among their places."""

    variable: int
    rows: Tensor
    search: NeighborIndex

    @classmethod
    def of(cls, variable: int, rows: Tensor, places: Tensor, backend: str) -> Self:
        """``places`` has every row's site, in the space that is searched."""
        return cls(variable, rows, build_index(places[rows], backend))

    def nearest(self, points: Tensor, count: int) -> Tensor:
        """The ``q x count`` nearest rows, or all if there are fewer."""
        return self.rows[self.search.query(points, min(count, len(self.rows)))[1]]


def neighbors_of(
    points: Tensor, sources: Sequence[Source], places: Tensor, count: int, outputs: int
) -> Tensor:
    """For each of ``q x d`` points, as many values as the ``count`` nearest of each source would be.

    A value says most beside the other variables' values at its site, since only together do they show where
    the variables part. So each variable's nearest values come in turn, each with its closest partners.
    """
    candidates = places.new_empty(len(points), count, len(sources), len(sources), dtype=torch.long)
    for place, source in enumerate(sources):
        rows = source.nearest(points, count)
        rows = rows[:, torch.arange(count, device=rows.device).clamp_max(rows.shape[1] - 1)]
        distinct, inverse = rows.unique(return_inverse=True)
        for step in range(len(sources)):
            other = sources[(place + step) % len(sources)]
            partners = other.nearest(places[distinct], 1)[inverse, 0] if step else rows
            candidates[:, :, step, place] = partners * outputs + other.variable
    candidates = candidates.flatten(1)
    size = sum(min(count, len(source.rows)) for source in sources)
    return candidates.gather(1, repeats_last(candidates)[:, :size])
