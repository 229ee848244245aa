"""Which rows a fit may draw on."""

from typing import NamedTuple

import torch
from torch import Tensor

_GOLDEN, _PRIME = 1_327_217_884, 2**31 - 1  # Their ratio spreads consecutive rows evenly over (0, 1).


class RowPool(NamedTuple):
    """By default every row may be held out and may be a neighbour.

    Attributes:
        reserve: The share of the rows that training never holds out, so that the fit can be checked on them.
        is_check: Whether those are the ones to hold out.
        outliers: Rows that are neither held out nor neighbours.
        hidden: A mask of rows that may be held out, but are no neighbours.
        copies: A mask of rows that are neighbours, but are never held out.
    """

    reserve: float = 0.0
    is_check: bool = False
    outliers: Tensor | None = None
    hidden: Tensor | None = None
    copies: Tensor | None = None

    @property
    def share(self) -> float:
        """About how many of the rows may be held out."""
        return self.reserve if self.is_check else 1 - self.reserve

    def is_sound(self, rows: Tensor) -> Tensor:
        """Which ``rows`` are no outliers."""
        return (
            torch.ones_like(rows, dtype=torch.bool)
            if self.outliers is None
            else ~torch.isin(rows, self.outliers)
        )

    def is_visible(self, rows: Tensor) -> Tensor:
        """Which ``rows`` may be neighbours."""
        return self.is_sound(rows) if self.hidden is None else self.is_sound(rows) & ~self.hidden[rows]

    def may_hold_out(self, rows: Tensor) -> Tensor:
        is_reserved = (rows + 1) * _GOLDEN % _PRIME < int(self.reserve * _PRIME)
        may = (is_reserved == self.is_check) & self.is_sound(rows)
        return may if self.copies is None else may & ~self.copies[rows]
