"""A model's choice of neighbours: what its user asked for, and what its last fit chose."""

from dataclasses import replace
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

_COUNT, _RULE, _POOLS, _EXACT_ROWS, _BY_CORRELATION, _COMMAND_COUNT = range(6)
_CHOICES = ("nearest", "sectors", "patches")


class NeighborhoodChoice(NamedTuple):
    """The user's settings, and the buffer in which a fit's choice goes into state dicts and files.

    Attributes:
        given: The ``nn_count`` that was given, or ``DEFAULT_COUNT``.
        name: The ``neighborhood`` that was given.
        on_sphere: Whether the sites lie on one.
        chosen: A fit's count or 0; the number of its rule; whether repeats are pooled; the ``rows`` at a
            fit that chose them all, or 0; whether a kernel that rises with distance picks the neighbours; and
            the count that the commands predict from, or 0 for the model's own.
        rows: The number of rows now, with any fantasies.
    """

    given: int
    name: str
    on_sphere: bool
    chosen: Tensor
    rows: int

    @staticmethod
    def buffer() -> Tensor:
        """``chosen`` before any fit."""
        return torch.tensor([0, 0, 1, 0, 1, 0])

    @staticmethod
    def upgraded(saved: Tensor | None) -> Tensor:
        """``chosen`` from any file. Format 1 has none, and in format 2 one entry stands for three."""
        saved = torch.zeros(4, dtype=torch.long) if saved is None else saved
        added = [1, 0] if saved[_POOLS] else [0, 200]
        return saved if len(saved) > _COMMAND_COUNT else torch.cat([saved, saved.new_tensor(added)])

    @property
    def is_open(self) -> bool:
        """Whether a fit may choose the count."""
        return isinstance(self.given, UnsetCount)

    @property
    def pools(self) -> bool:
        return bool(self.chosen[_POOLS])

    @property
    def by_correlation(self) -> bool:
        return bool(self.chosen[_BY_CORRELATION])

    @property
    def command_count(self) -> int | None:
        return int(self.chosen[_COMMAND_COUNT]) or None

    def options(self, dim: int) -> list[NeighborhoodRule]:
        """The rules that the default fit may leave for sites of ``dim`` coordinates, but for their counts."""
        axes, rule = dim - self.on_sphere, self.rule()
        if not self.is_open or self.name != "auto" or axes > MOST_AXES:
            return [rule]
        by_sector = replace(rule, by_sector=True)
        return [by_sector] if axes == 1 else [by_sector, replace(by_sector, in_patches=True)]

    def rule(self) -> NeighborhoodRule:
        count, chosen, _, exact_rows, *_ = self.chosen.tolist()
        name = _CHOICES[chosen] if self.name == "auto" else self.name
        if exact_rows:  # One neighbour short of all, each query would need its own large factorisation.
            count += max(0, self.rows - exact_rows)
            count = count if count <= 2 * MOST_EXACT else 0
        # A count that is set after the fit stands for itself, and not for patches of it.
        in_patches = name == "patches" and (self.is_open or self.name == "patches")
        return NeighborhoodRule(
            (self.is_open and count) or int(self.given), name != "nearest", self.on_sphere, in_patches
        )

    def record(self, rule: NeighborhoodRule | None = None, is_exact: bool = False) -> None:
        """Keep a fit's choice. With no arguments, forget it."""
        self.chosen[_COUNT], self.chosen[_RULE] = (
            (0, 0) if rule is None else (rule.count, _CHOICES.index(rule.name))
        )
        self.chosen[_EXACT_ROWS] = self.rows * is_exact
