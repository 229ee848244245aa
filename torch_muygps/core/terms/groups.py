"""The term that the rows of one track, station, hole or instrument share."""

from collections.abc import Callable
from typing import ClassVar

import torch
from torch import Tensor

from torch_muygps.core.terms.base import Draws, Points, SearchRange, Term
from torch_muygps.kriging.problem import NEW_GROUP


class GroupOffsets(Term):
    """An offset for each group, of variance ``group_nugget``. To the field, a new group's is noise."""

    RANGES: ClassVar = {"group_nugget": SearchRange(0.05, 1e-8, 2e4, 5.0)}
    width = stream = 1

    @property
    def group_nugget(self) -> Tensor:
        return self.value("group_nugget")

    def columns(self, sites: Tensor, covariates: Tensor | None, groups: Tensor | None) -> Tensor:
        return torch.full_like(sites[:, :1], NEW_GROUP) if groups is None else groups[:, None]

    def block(self, first: Points, second: Points) -> Tensor:
        return self.group_nugget * ((first.columns == second.columns.mT) & (first.columns != NEW_GROUP))

    def query_noise(self, queries: Points) -> Tensor:
        return self.group_nugget * (queries.columns[..., 0] == NEW_GROUP)

    def draw(self, draws: Draws) -> Callable[[Points], Tensor]:
        spread = self.group_nugget.sqrt()
        return lambda points: spread * (points.columns != NEW_GROUP) * draws.normals(points.columns[:, 0])
