"""The neighbourhood rule: which rows a query is predicted from."""

from dataclasses import dataclass
from typing import Protocol

from torch import Tensor


class Searchable(Protocol):
    """Anything that answers ``NeighborIndex.query``, such as an index that is spread over several ranks."""

    def query(self, queries: Tensor, k: int, exclude: Tensor | None = None) -> tuple[Tensor, Tensor]: ...


@dataclass(frozen=True)
class NeighborhoodRule:
    """The ``count`` nearest rows. Predicting, training and the joint covariance all choose by this rule."""

    count: int

    def select(
        self, index: Searchable, queries: Tensor, exclude: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """The distances and rows, each ``q x k``, of the neighbours of ``q x d`` queries, nearest first.

        ``exclude`` names one row for each query that it may not see.
        """
        return index.query(queries, self.count, exclude)

    def select_among(self, distances: Tensor) -> Tensor:
        """The places, ``... x k``, of the neighbours among candidates at ``... x c`` distances."""
        return distances.argsort(dim=-1, stable=True)[..., : self.count]
