"""The interface of a neighbour index, and the exact ranking that every back end shares."""

from abc import ABC, abstractmethod
from functools import cached_property

import torch
from torch import Tensor

from torch_muygps._support.checks import check_count, describe_rows, require_memory
from torch_muygps.errors import InputError
from torch_muygps.neighbors.sectors import SECTORS, Sectors, choose_by_sector, within_quota

_SPARE = 8
"""Candidates asked for beyond ``k``, so that ties for the last place are seen at the first attempt."""

_CHUNK_ENTRIES = 2**19
_WIDENING = 6


class NeighborIndex(ABC):
    """Exact Euclidean nearest neighbours among ``points``, ``n x d``, which must not change afterwards.

    A back end only proposes candidates. They are ranked here, by squared distance summed axis by axis and
    then by index, so all back ends agree to the last bit, on ties too.
    """

    def __init__(self, points: Tensor) -> None:
        self.points = points

    @cached_property
    def _like(self) -> Tensor:
        """The points' shape, type and device, without their memory."""
        return self.points.new_empty(1, 1).expand_as(self.points)

    def __len__(self) -> int:
        return len(self._like)

    def query(
        self, queries: Tensor, k: int, exclude: Tensor | None = None, sectors: Sectors | None = None
    ) -> tuple[Tensor, Tensor]:
        """Find each query's ``k`` nearest points.

        Args:
            queries: ``q x d``.
            k: Neighbours wanted. Clipped to ``n``, or to ``n - 1`` with ``exclude``.
            exclude: For each query, the index of one point to leave out, ``q``.
            sectors: To share the neighbours among the sectors around each query.

        Returns:
            Distances and indices, both ``q x k``, nearest first. Of equally near points the one with the
            lower index comes first.
        """
        squared, indices = self.query_squared(queries, k, exclude, sectors)
        return squared.sqrt_(), indices

    def query_squared(
        self, queries: Tensor, k: int, exclude: Tensor | None = None, sectors: Sectors | None = None
    ) -> tuple[Tensor, Tensor]:
        """The same with squared distances, among which rounding makes no new ties."""
        device, dim = self._like.device, self._like.shape[1]
        if queries.ndim != 2 or queries.shape[1] != dim:
            raise InputError(f"queries must have shape (q, {dim}), but its shape is {tuple(queries.shape)}.")
        queries = check_searchable(queries.detach().to(self._like), "queries")
        if exclude is not None:
            if exclude.shape != (len(queries),) or exclude.is_floating_point():
                raise InputError(f"exclude must hold one index for each of the {len(queries)} queries.")
            exclude = exclude.to(device, torch.int64)
        k = max(0, min(check_count(k, "k", minimum=0), len(self) - (exclude is not None)))
        require_memory(
            16 * len(queries) * k, f"Finding {k} neighbours of {len(queries):,} points", "Query in chunks."
        )
        if len(queries) == 0 or k == 0:
            return _results(queries, k)
        if sectors is None or k == len(self) - (exclude is not None):
            return self._search(queries, exclude, k, k + _SPARE)
        return self._search_sectors(queries, exclude, k, sectors, _WIDENING * k)

    def _search_sectors(
        self, queries: Tensor, exclude: Tensor | None, k: int, sectors: Sectors, count: int
    ) -> tuple[Tensor, Tensor]:
        """Choose among the ``count`` nearest, and among more wherever they leave a sector short."""
        squared, indices = _results(queries, k)
        available = len(self) - (exclude is not None)
        count, full = min(count, available), sectors.quota * (2 if queries.shape[1] == 1 else SECTORS)
        step = max(1, _CHUNK_ENTRIES // count)
        for start in range(0, len(queries), step):
            rows = slice(start, start + step)
            chunk, left_out = queries[rows], None if exclude is None else exclude[rows]
            reach, candidates = self._search(chunk, left_out, count, count + _SPARE)
            found = sectors.of(chunk, self.points[candidates])
            places = choose_by_sector(found, sectors.quota, k)
            squared[rows], indices[rows] = reach.gather(1, places), candidates.gather(1, places)
            short = within_quota(found, sectors.quota).sum(1) < full
            if count < available and short.any():
                squared[rows][short], indices[rows][short] = self._search_sectors(
                    chunk[short], None if left_out is None else left_out[short], k, sectors, _WIDENING * count
                )
        return squared, indices

    @abstractmethod
    def _propose(self, queries: Tensor, count: int) -> tuple[Tensor, Tensor]:
        """Return ``q x count`` distinct candidates, and a floor ``q`` under all other squared distances."""

    def _search(self, queries: Tensor, exclude: Tensor | None, k: int, count: int) -> tuple[Tensor, Tensor]:
        """Rank ``count`` candidates, and more wherever another point could compete. Distances are squared."""
        squared, indices = _results(queries, k)
        count, step = min(count, len(self)), max(1, _CHUNK_ENTRIES // count)
        for start in range(0, len(queries), step):
            rows = slice(start, start + step)
            chunk, left_out = queries[rows], None if exclude is None else exclude[rows]
            if count == len(self):
                candidates = torch.arange(count, device=chunk.device).expand(len(chunk), -1)
                floor = chunk.new_tensor(torch.inf)
            else:
                proposed, floor = self._propose(chunk, count)
                candidates = proposed.sort(dim=1).values
            reach = self._squared_distances(chunk, candidates)
            if left_out is not None:
                reach.masked_fill_(candidates == left_out[:, None], torch.inf)
            reach, order = reach.sort(dim=1, stable=True)
            squared[rows], indices[rows] = reach[:, :k], candidates.gather(1, order[:, :k])
            unsettled = reach[:, k - 1] >= floor
            if unsettled.any():
                squared[rows][unsettled], indices[rows][unsettled] = self._search(
                    chunk[unsettled], None if left_out is None else left_out[unsettled], k, 4 * count
                )
        return squared, indices

    def _squared_distances(self, queries: Tensor, candidates: Tensor) -> Tensor:
        total = queries.new_zeros(candidates.shape)
        for axis in range(queries.shape[1]):
            total += self.points[:, axis][candidates].sub_(queries[:, axis, None]).square_()
        return total


def _results(queries: Tensor, k: int) -> tuple[Tensor, Tensor]:
    return queries.new_empty(len(queries), k), queries.new_empty(len(queries), k, dtype=torch.int64)


def repeats_last(candidates: Tensor) -> Tensor:
    """The places in each row of ``q x c`` candidates, in order, but with any repeats at the end."""
    ranked, order = candidates.sort(dim=1, stable=True)
    is_repeat = torch.zeros_like(candidates, dtype=torch.bool)
    is_repeat.scatter_(1, order[:, 1:], ranked[:, 1:] == ranked[:, :-1])
    return is_repeat.byte().argsort(dim=1, stable=True)


def check_searchable(points: Tensor, name: str) -> Tensor:
    """Return ``points``, or raise if squared distances between them would not be finite."""
    if points.numel() and not all(abs(float(end)) < 1e150 for end in torch.aminmax(points)):
        bad = ~(points.abs() < 1e150)
        raise InputError(f"{name} has NaN, infinite or enormous (over 1e150) values in {describe_rows(bad)}.")
    return points
