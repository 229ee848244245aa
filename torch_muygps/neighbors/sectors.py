"""Neighbours from all sides: the nearest few in each sector around a query, and then the nearest of the rest.

In the plane, and on a sphere's tangent plane, the sectors are the eight octants. In space they are the eight
orthants, as they are of east, north and a further input on a sphere. On a line they are its two sides.
"""

from typing import NamedTuple

import torch
from torch import Tensor

SECTORS = 8
MOST_AXES = 3


class Sectors(NamedTuple):
    """Each sector gets its ``quota`` of nearest points. ``centre`` (``d``) is that of the sphere, if any."""

    quota: int
    centre: Tensor | None = None

    def frames(self, queries: Tensor) -> Tensor:
        """The two or three directions that bound the sectors of each query, ``... x (2 or 3) x d``."""
        dim = queries.shape[-1]
        if self.centre is None:
            return (
                torch.eye(max(dim, 2), dim, device=queries.device)
                .to(queries)
                .expand(*queries.shape[:-1], -1, -1)
            )
        x, y, z = (queries - self.centre)[..., :3].unbind(-1)
        x = x.where((x != 0) | (y != 0), 1e-9 * z)  # At a pole any meridian will do.
        ring, length = x * x + y * y, (x * x + y * y + z * z).sqrt()
        east, north = torch.stack([-y, x, 0 * x], -1), torch.stack([-z * x, -z * y, ring], -1)
        tangent = torch.nn.functional.pad(torch.stack([east * length[..., None], north], -2), (0, dim - 3))
        return torch.cat(
            [
                tangent,
                torch.eye(dim, device=queries.device)[3:].to(queries).expand(*queries.shape[:-1], -1, -1),
            ],
            -2,
        )

    def of(self, queries: Tensor, points: Tensor) -> Tensor:
        """The sector, from 0 to 7, of each of ``... x c x d`` points around its ``... x d`` query."""
        offsets, frames = points - queries[..., None, :], self.frames(queries)
        # Summed axis by axis, as the compiled search does, so that both agree on every boundary.
        along = offsets[..., 0, None] * frames[..., None, :, 0]
        for axis in range(1, offsets.shape[-1]):
            along = along + offsets[..., axis, None] * frames[..., None, :, axis]
        third = along[..., 2] >= 0 if along.shape[-1] == 3 else along[..., 0].abs() >= along[..., 1].abs()
        return (along[..., 0] >= 0) + 2 * (along[..., 1] >= 0) + 4 * third


def within_quota(sectors: Tensor, quota: int) -> Tensor:
    """Which candidates, nearest first along the last axis, are among the first ``quota`` of their sector."""
    chosen = torch.zeros_like(sectors, dtype=torch.bool)
    for sector in range(SECTORS):
        inside = sectors == sector
        chosen |= inside & (inside.cumsum(-1) <= quota)
    return chosen


def choose_by_sector(sectors: Tensor, quota: int, count: int) -> Tensor:
    """The places, ``... x count`` and rising, of the neighbours among candidates that come nearest first.

    A candidate whose sector is negative is taken only if there are too few others.
    """
    priority = (~within_quota(sectors, quota)).byte() + (sectors < 0).byte()
    return priority.argsort(dim=-1, stable=True)[..., :count].sort(dim=-1).values
