"""Neighbour search in a k-d tree, for few dimensions on the CPU."""

from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import torch
from scipy.spatial import cKDTree
from torch import Tensor

from torch_muygps.compiled.threads import thread_count
from torch_muygps.neighbors.base import NeighborIndex, check_searchable
from torch_muygps.neighbors.sectors import Sectors

if TYPE_CHECKING:
    from torch_muygps.neighbors.tree_build import Tree

_ROWS_IN_CACHE = 2**16
_WORK_WORTH_LOADING = 20_000
WORK_WORTH_COMPILING = 1_000_000


class KDTreeIndex(NeighborIndex):
    """SciPy's k-d tree for small jobs, and a compiled one, several times faster, for the rest.

    Work is counted in points indexed and neighbours found. Each tree is built when it is first needed.
    """

    def __init__(self, points: Tensor) -> None:
        super().__init__(points)
        self._work = len(self)

    @classmethod
    def of_mapped(cls, points: Tensor, mapped: Callable[[Tensor], Tensor]) -> Self:
        """Build the compiled tree of ``mapped(points)`` at once, a run of rows at a time."""
        from torch_muygps.neighbors.tree_build import new_table, put_points, tree_of

        index = cls(mapped(points[:1]).expand(len(points), -1))
        table = new_table(*index._like.shape)
        for start in range(0, len(points), _ROWS_IN_CACHE):
            run = check_searchable(mapped(points[start : start + _ROWS_IN_CACHE]), "points")
            put_points(table, start, run.numpy())
        vars(index)["_compiled_tree"] = tree_of(table)
        del vars(index)["points"]
        return index

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.points,)

    @cached_property
    def points(self) -> Tensor:  # type: ignore[override]
        """The compiled tree holds them too, so from then on they are put together only on request."""
        return torch.from_numpy(self._compiled_tree.table[:-1].T[self._columns]).to(self._like)

    @cached_property
    def _columns(self) -> np.ndarray:
        """Where each point is in the compiled tree's table."""
        columns, rows = np.empty(len(self), np.uint32), self._compiled_tree.table[-1, : len(self)]
        for start in range(0, len(rows), _ROWS_IN_CACHE):
            run = rows[start : start + _ROWS_IN_CACHE].astype(np.intp)
            columns[run] = np.arange(start, start + len(run))
        return columns

    @cached_property
    def _scipy_tree(self) -> cKDTree:
        return cKDTree(self.points.cpu().numpy(), leafsize=32, balanced_tree=False, compact_nodes=False)

    @cached_property
    def _compiled_tree(self) -> "Tree":
        from torch_muygps.neighbors.tree_build import build_tree

        vars(self).pop("_scipy_tree", None)
        tree = vars(self)["_compiled_tree"] = build_tree(self.points.cpu().numpy())
        vars(self).pop("points", None)
        return tree

    def _search(self, queries: Tensor, exclude: Tensor | None, k: int, count: int) -> tuple[Tensor, Tensor]:
        self._work += len(queries) * count
        if self._work < _WORK_WORTH_LOADING:
            return super()._search(queries, exclude, k, count)
        from torch_muygps.neighbors.tree_search import search_rows, search_tree  # Importing Numba takes time.

        if self._work < WORK_WORTH_COMPILING and not search_rows.is_ready():
            return super()._search(queries, exclude, k, count)
        squared, indices = np.empty((len(queries), k)), np.empty((len(queries), k), np.int64)
        left_out = np.empty(0, np.int64) if exclude is None else exclude.cpu().numpy()
        search_tree(self._compiled_tree, queries.cpu().contiguous().numpy(), left_out, squared, indices)
        return torch.from_numpy(squared).to(queries.device), torch.from_numpy(indices).to(queries.device)

    def _search_sectors(
        self, queries: Tensor, exclude: Tensor | None, k: int, sectors: Sectors, count: int
    ) -> tuple[Tensor, Tensor]:
        self._work += len(queries) * count
        if self._work < _WORK_WORTH_LOADING:
            return super()._search_sectors(queries, exclude, k, sectors, count)
        from torch_muygps.neighbors.tree_sectors import spread_over_sectors, spread_rows

        if self._work < WORK_WORTH_COMPILING and not spread_rows.is_ready():
            return super()._search_sectors(queries, exclude, k, sectors, count)
        squared, indices = (part.cpu() for part in self.query_squared(queries, k, exclude))
        left_out = np.empty(0, np.int64) if exclude is None else exclude.cpu().numpy()
        columns, frames = self._columns, sectors.frames(queries).cpu().numpy()
        sites, results = queries.cpu().contiguous().numpy(), (squared.numpy(), indices.numpy())
        spread_over_sectors(self._compiled_tree, columns, sites, frames, left_out, sectors.quota, *results)
        return squared.to(queries.device), indices.to(queries.device)

    def _propose(self, queries: Tensor, count: int) -> tuple[Tensor, Tensor]:
        workers = thread_count() if len(queries) > 256 else 1
        distances, found = self._scipy_tree.query(queries.cpu().numpy(), count, workers=workers)
        floor = torch.from_numpy(distances[:, -1] ** 2 * (1 - 1e-12))
        return torch.from_numpy(found).long().to(queries.device), floor.to(queries.device)
