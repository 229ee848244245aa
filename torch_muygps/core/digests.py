"""Whole numbers that stand for rows, so that equal rows can be found quickly."""

import numpy as np
import torch
from torch import Tensor

_MIXER = np.uint64(0x9E3779B97F4A7C15)
_ROWS_IN_CACHE = 2**14


def row_bits(columns: list[np.ndarray], rows: slice | np.ndarray) -> np.ndarray:
    """These rows of all the columns as whole numbers. Adding zero turns -0.0 into 0.0."""
    return (np.hstack([column[rows] for column in columns], dtype=np.float64) + 0.0).view(np.uint64)


def row_digests(columns: list[np.ndarray]) -> np.ndarray:
    """64 bits for each row of these ``n x c`` arrays, side by side."""
    digests = np.zeros(len(columns[0]), np.uint64)
    for start in range(0, len(digests), _ROWS_IN_CACHE):
        rows = slice(start, start + _ROWS_IN_CACHE)
        digest = digests[rows]
        for key in row_bits(columns, rows).T:
            digest[:] = (digest ^ (digest >> np.uint64(29)) ^ key ^ (key >> np.uint64(32))) * _MIXER
    return digests


def place_keys(points: Tensor) -> Tensor:
    """A whole number for each of ``q x d`` points, from its place and how many equal ones come before it."""
    digests = row_digests([points.detach().cpu().numpy()])
    order = digests.argsort(kind="stable")
    ranked = digests[order]
    digests[order] += (np.arange(len(order)) - ranked.searchsorted(ranked)).astype(np.uint64) * _MIXER
    return torch.from_numpy(digests.view(np.int64)).to(points.device)
