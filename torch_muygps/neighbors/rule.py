"""The neighbourhood rule: which rows a query is predicted from."""

from dataclasses import dataclass
from typing import Any, Protocol

from torch import Tensor

from torch_muygps.neighbors.correlated import most_correlated
from torch_muygps.neighbors.sectors import SECTORS, Sectors, choose_by_sector

RULES = ("auto", "nearest", "sectors", "patches")

_ROWS_PER_NEIGHBOR = 3  # So that a query anywhere in a patch has about ``count`` of them close by.


class Located(Protocol):
    """An ``index`` that answers ``NeighborIndex.query``, and the map from sites to its space."""

    index: Any
    correlation: Any

    @property
    def sites(self) -> Tensor: ...

    def locate(self, points: Tensor) -> Tensor: ...


@dataclass(frozen=True)
class NeighborhoodRule:
    """Predicting, training and the joint covariance all choose their neighbours by this rule.

    Attributes:
        count: The number of neighbours.
        by_sector: Whether an eighth of them, rounded down, goes to each sector. The rest are the nearest.
        on_sphere: Whether the sites lie on a sphere around the origin.
        in_patches: Whether predictions blend patches. Whatever needs each query's own neighbours, such as a
            held-out row or a fantasy, still takes them by the rest of the rule.
    """

    count: int
    by_sector: bool = False
    on_sphere: bool = False
    in_patches: bool = False

    @property
    def name(self) -> str:
        return "patches" if self.in_patches else "sectors" if self.by_sector else "nearest"

    @property
    def rows(self) -> int:
        """The number that one factorisation holds."""
        return self.count * _ROWS_PER_NEIGHBOR if self.in_patches else self.count

    def select(self, space: Located, sites: Tensor, exclude: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """The distances and rows, each ``q x k``, of the neighbours of ``q x d`` sites, nearest first.

        ``exclude`` names one row for each query that it may not see. If the space has a ``correlation``, the
        neighbours are the most correlated sites.
        """
        points = space.locate(sites)
        if space.correlation is None:
            return self.select_located(space, points, exclude)
        rows = most_correlated(space.correlation, space.sites, sites.detach(), self.count, exclude)
        distances, order = (space.index.points[rows] - points[:, None]).norm(dim=-1).sort(dim=1, stable=True)
        return distances, rows.gather(1, order)

    def select_located(
        self, space: Located, points: Tensor, exclude: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """The same, by distance alone, for ``points`` that are in the index's space already."""
        return space.index.query(points, self.count, exclude, self._sectors(space, points))

    def select_among(self, space: Located, points: Tensor, candidates: Tensor, distances: Tensor) -> Tensor:
        """The places, ``... x k``, of the neighbours of ``... x d`` located points among their candidates.

        Those are ``... x c x d``, at ``... x c`` distances. One at an infinite distance comes last.
        """
        distances, order = distances.sort(dim=-1, stable=True)
        if (sectors := self._sectors(space, points)) is None:
            return order[..., : self.count]
        found = sectors.of(points, candidates).gather(-1, order).masked_fill(distances.isinf(), -1)
        return order.gather(-1, choose_by_sector(found, sectors.quota, self.count))

    def _sectors(self, space: Located, points: Tensor) -> Sectors | None:
        if not self.by_sector or self.count < SECTORS:
            return None
        centre = space.locate(points.new_zeros(1, points.shape[-1]))[0] if self.on_sphere else None
        return Sectors(self.count // SECTORS, centre)
