"""Neighbour search by matrix products, in plain torch on any device."""

import torch
from torch import Tensor

from torch_muygps.neighbors.base import NeighborIndex

_POINTS_PER_BLOCK = 2**14
_BLOCK_ENTRIES = 2**21


class TorchIndex(NeighborIndex):
    """Compares every query with every point, one block at a time."""

    def _propose(self, queries: Tensor, count: int) -> tuple[Tensor, Tensor]:
        # Centring keeps the expanded square accurate under a large offset.
        center = self.points[:: max(1, len(self) // 1024)].median(dim=0).values
        queries = queries - center
        width = min(len(self), max(_POINTS_PER_BLOCK, count))
        # Each entry is lowered by a bound on its rounding error, so that it is a floor under the true one.
        shrink = 1 - 8 * (queries.shape[1] + 4) * torch.finfo(queries.dtype).eps
        found, floors = [], []
        for chunk in queries.split(max(1, _BLOCK_ENTRIES // width)):
            best = chunk.new_empty(len(chunk), 0)
            where = torch.empty_like(best, dtype=torch.int64)
            for start in range(0, len(self), width):
                block = self.points[start : start + width] - center
                partial = torch.addmm(shrink * block.square().sum(1), chunk, block.T, alpha=-2)
                near, at = partial.topk(min(count, len(block)), largest=False, sorted=False)
                best, kept = torch.cat([best, near], 1).topk(count, largest=False, sorted=False)
                where = torch.cat([where, at + start], 1).gather(1, kept)
            found.append(where)
            floors.append(best.amax(1) + shrink * chunk.square().sum(1))
        return torch.cat(found), torch.cat(floors)
