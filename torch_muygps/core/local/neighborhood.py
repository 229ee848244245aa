"""A model's choice of neighbours: what its user asked for, and what its last fit chose."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_muygps.neighbors.rule import NeighborhoodRule
from torch_muygps.neighbors.sectors import MOST_AXES


class UnsetCount(int):
    """The type of the default ``nn_count``, by which a model tells that its user did not give one."""


DEFAULT_COUNT = UnsetCount(50)
MOST_EXACT = 4096
"""A fit makes a model of up to this many sites the exact GP. It stays so until it has twice as many."""

_COUNT, _BY_SECTOR, _POOLS, _EXACT_ROWS = range(4)


class NeighborhoodChoice(NamedTuple):
    """The user's settings, and the buffer in which a fit's choice goes into state dicts and files.

    Attributes:
        given: The ``nn_count`` that was given, or ``DEFAULT_COUNT``.
        name: The ``neighborhood`` that was given.
        on_sphere: Whether the sites lie on one.
        chosen: A fit's count or 0; whether it chose sectors; whether repeats are pooled, which they are not
            in a model from an old file; and the ``rows`` at a fit that chose them all, or 0.
        rows: The number of rows now, with any fantasies.
    """

    given: int
    name: str
    on_sphere: bool
    chosen: Tensor
    rows: int

    @staticmethod
    def buffer(pools: bool) -> Tensor:
        """``chosen`` before any fit."""
        return torch.tensor([0, 0, int(pools), 0])

    @property
    def is_open(self) -> bool:
        """Whether a fit may choose the count."""
        return isinstance(self.given, UnsetCount)

    @property
    def pools(self) -> bool:
        return bool(self.chosen[_POOLS])

    def may_choose_sectors(self, dim: int) -> bool:
        return self.is_open and self.name == "auto" and dim - self.on_sphere <= MOST_AXES

    def rule(self) -> NeighborhoodRule:
        count, by_sector, _, exact_rows = self.chosen.tolist()
        if exact_rows:  # One neighbour short of all, each query would need its own large factorisation.
            count += max(0, self.rows - exact_rows)
            count = count if count <= 2 * MOST_EXACT else 0
        by_sector = self.name == "sectors" or (self.name == "auto" and bool(by_sector))
        return NeighborhoodRule((self.is_open and count) or int(self.given), by_sector, self.on_sphere)

    def record(self, count: int = 0, by_sector: bool = False, is_exact: bool = False) -> None:
        """Keep a fit's choice. With no arguments, forget it."""
        self.chosen[_COUNT], self.chosen[_BY_SECTOR] = count, by_sector
        self.chosen[_EXACT_ROWS] = self.rows * is_exact
