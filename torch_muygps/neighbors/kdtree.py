"""Neighbour search in a k-d tree, for few dimensions on the CPU."""

import torch
from scipy.spatial import cKDTree
from torch import Tensor

from torch_muygps.neighbors.base import NeighborIndex


class KDTreeIndex(NeighborIndex):
    """SciPy's k-d tree."""

    def __init__(self, points: Tensor) -> None:
        super().__init__(points)
        self._tree = cKDTree(points.cpu().numpy(), leafsize=32, balanced_tree=False, compact_nodes=False)

    def _propose(self, queries: Tensor, count: int) -> tuple[Tensor, Tensor]:
        workers = torch.get_num_threads() if len(queries) > 256 else 1
        distances, found = self._tree.query(queries.cpu().numpy(), count, workers=workers)
        floor = torch.from_numpy(distances[:, -1] ** 2 * (1 - 1e-12))
        return torch.from_numpy(found).long().to(queries.device), floor.to(queries.device)
