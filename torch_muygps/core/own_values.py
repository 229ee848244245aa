"""Hyperparameters that each output has for itself, on top of the ones that all share.

The shared parameters stay what programs read and set. An output's own value stands in for one only as long as
that still has the value beside which it was fitted. So setting it, by any means, makes the outputs share it.
"""

from typing import NamedTuple

import torch
from torch import Tensor


class OwnValues(NamedTuple):
    """The shared raw ``parameters``, and a ``table`` of them: as they were, then a row for each output."""

    parameters: list[Tensor]
    table: Tensor

    def shared_row(self) -> Tensor:
        """The parameters as they are now, side by side."""
        return torch.cat(
            [self.table.new_zeros(0), *(raw.detach().flatten().to(self.table) for raw in self.parameters)]
        )

    def in_force(self) -> dict[int, Tensor]:
        """By the id of each parameter that the outputs do not share, its ``m`` rows of the table."""
        sizes = [raw.numel() for raw in self.parameters]
        if len(self.table) == 0 or self.table.shape[1] != sum(sizes):
            return {}
        return {
            id(raw): part[1:].to(raw).reshape(-1, *raw.shape)
            for raw, part in zip(self.parameters, self.table.split(sizes, 1), strict=True)
            if torch.equal(part[0], raw.detach().flatten().to(part)) and (part != part[0]).any()
        }

    def record(self, own: dict[int, Tensor], outputs: int) -> None:
        """Put these in force, and no others. They are laid out as ``in_force`` gives them."""
        if not own:
            self.table.resize_(0, 0)
            return
        rows = [
            own.get(id(raw), raw.detach().expand(outputs, *raw.shape)).reshape(outputs, -1)
            for raw in self.parameters
        ]
        table = torch.cat([self.shared_row()[None], torch.cat(rows, 1).to(self.table)])
        self.table.resize_(table.shape).copy_(table)
