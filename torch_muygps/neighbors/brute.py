"""Neighbour search by matrix products, in plain torch."""

import math

import torch
from torch import Tensor

from torch_muygps.neighbors.base import NeighborIndex

_POINTS_PER_BLOCK = 2**15
_BLOCK_ENTRIES = 2**20


class TorchIndex(NeighborIndex):
    """Compares every query with every point, one block at a time."""

    def _propose(self, queries: Tensor, count: int) -> tuple[Tensor, Tensor]:
        # Centring keeps the expanded square accurate under a large offset.
        center = self.points[:: max(1, len(self) // 256)].median(dim=0).values
        queries = queries - center
        # Each entry is lowered by a bound on its rounding error, so that it is a floor under the true one.
        shrink = 1 - 8 * (queries.shape[1] + 4) * torch.finfo(queries.dtype).eps
        best = queries.new_empty(len(queries), 0)
        found = torch.empty_like(best, dtype=torch.int64)
        width = min(len(self), max(_POINTS_PER_BLOCK, count))
        step = max(1, _BLOCK_ENTRIES // width)
        for start in range(0, len(self), width):
            block = self.points[start : start + width] - center
            norms = shrink * block.square().sum(1)
            # Small results kept between large temporaries would fragment the heap, so both are reused.
            near = queries.new_empty(len(queries), min(count, len(block)))
            at = torch.empty_like(near, dtype=torch.int64)
            room = queries.new_empty(min(step, len(queries)), len(block))
            for chunk, values, places in zip(
                queries.split(step), near.split(step), at.split(step), strict=True
            ):
                partial = torch.addmm(norms, chunk, block.T, alpha=-2, out=room[: len(chunk)])
                values[:], places[:] = _least(partial, near.shape[1])
            best, kept = torch.cat([best, near], 1).topk(count, largest=False, sorted=False)
            found = torch.cat([found, at + start], 1).gather(1, kept)
        return found, best.amax(1) + shrink * queries.square().sum(1)


def _least(values: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """Each row's ``count`` least values and their places.

    They lie in the ``count`` groups with the least minima, and a minimum costs far less than ``topk``.
    """
    size = math.isqrt(values.shape[1] // count)
    if size < 3:
        return values.topk(count, largest=False, sorted=False)
    groups = values.shape[1] // size
    minima = values[:, : size * groups].unflatten(1, (size, groups)).amin(1)
    chosen = minima.topk(count, largest=False, sorted=False).indices
    members = chosen[:, None] + groups * torch.arange(size, device=values.device)[:, None]
    ungrouped = torch.arange(size * groups, values.shape[1], device=values.device)
    places = torch.cat([members.flatten(1), ungrouped.expand(len(values), -1)], 1)
    least, kept = values.gather(1, places).topk(count, largest=False, sorted=False)
    return least, places.gather(1, kept)
