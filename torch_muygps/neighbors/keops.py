"""Neighbour search by KeOps' ``argKmin``, which stores no distance matrix."""

import torch
from torch import Tensor

from torch_muygps._support.quiet_keops import compiling_quietly, keops_unavailable
from torch_muygps.errors import BackendUnavailableError
from torch_muygps.neighbors.brute import TorchIndex

_COUNTS = (64, 256)
"""KeOps compiles once for each count of candidates, and slows down as it grows."""


class KeOpsIndex(TorchIndex):
    """Compares every query with every point in one compiled reduction.

    Requests for more than 256 candidates take the plain torch path.
    """

    def __init__(self, points: Tensor) -> None:
        if reason := keops_unavailable(points.device.type):
            raise BackendUnavailableError(
                f'The "keops" neighbour search cannot run: {reason}. "auto", "kdtree" and "torch" can.'
            )
        super().__init__(points)

    def _propose(self, queries: Tensor, count: int) -> tuple[Tensor, Tensor]:
        # An index may be unpickled on another machine.
        if count > _COUNTS[-1] or keops_unavailable(queries.device.type):
            return super()._propose(queries, count)
        from pykeops.torch import LazyTensor

        squared = LazyTensor(queries.contiguous()[:, None]).sqdist(LazyTensor(self.points[None]))
        try:
            with compiling_quietly():
                found = squared.argKmin(min(size for size in _COUNTS if size >= count), dim=1)[:, :count]
        except (ImportError, OSError) as error:
            raise BackendUnavailableError(
                f'KeOps failed to compile its search ({error}). "kdtree" and "torch" need no compiler.'
            ) from error
        slack = 8 * (queries.shape[1] + 4) * torch.finfo(queries.dtype).eps
        return found, self._squared_distances(queries, found[:, -1:])[:, 0] * (1 - slack)
