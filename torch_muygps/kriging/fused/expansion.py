"""Sums of correlations under known coefficients: a kriging mean with no factorisation."""

import numpy as np
from numba import types

from torch_muygps.compiled.lanes import WIDTH, address, advance, as_scalars, as_vectors
from torch_muygps.compiled.loop import loop, reads, writes
from torch_muygps.kriging.fused.correlation import ENDS, Ends, correlate, squared_distances
from torch_muygps.kriging.fused.gather import gather_points


def scratch_size(k: int, dim: int) -> int:
    """The float64 entries that `expand_rows` works in."""
    return WIDTH * (2 * (k + 3) * (dim + 1) + 1)


@loop(
    *(reads(2), reads(2), reads(2, layout="C"), ENDS, reads(2), reads(2, types.int64, "C")),
    *(reads(3, layout="C"), writes(2), writes(1)),
)
def expand_rows(
    sites: np.ndarray,
    metric: np.ndarray,
    table: np.ndarray,
    ends: Ends,
    queries: np.ndarray,
    neighbors: np.ndarray,
    coefficients: np.ndarray,
    mean: np.ndarray,
    scratch: np.ndarray,
) -> None:
    """Fill ``mean`` from ``q x m x k`` coefficients. Every slot of ``neighbors`` must hold a valid index."""
    pairs, k = (sites.shape[1] + 1) >> 1, neighbors.shape[1]
    size = (k + 2) // 3 * 3
    offsets = as_vectors(address(scratch))
    points = advance(offsets, 2 * pairs * (size + 1))
    for first in range(0, len(queries), WIDTH):
        gather_points(sites, metric, queries, neighbors, first, size, offsets, points)
        squared_distances(points, pairs, size, size, offsets, 1, ends.largest)
        correlate(offsets, size, address(table), ends)
        for row in range(first, min(first + WIDTH, len(queries))):
            lane = advance(as_scalars(offsets), row - first)
            for output in range(mean.shape[1]):
                total = 0.0
                for j in range(k):
                    total += lane[WIDTH * j] * coefficients[row, output, j]
                mean[row, output] = total
