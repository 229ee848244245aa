"""The roughness around each query, from a block that has just been factorised. See ``Kriged.roughness``."""

import numpy as np

from torch_muygps.compiled.lanes import WIDTH, Pointer, advance, as_scalars
from torch_muygps.compiled.loop import subroutine
from torch_muygps.kriging import problem
from torch_muygps.kriging.fused.gather import row_of

EMPTY, ROUGHNESS_WINDOW, WEIGHT_FLOOR = problem.EMPTY, problem.ROUGHNESS_WINDOW, problem.WEIGHT_FLOOR


@subroutine
def measure_roughness(
    values: np.ndarray,
    column: int,
    neighbors: np.ndarray,
    first: int,
    correlations: Pointer,
    whitened: Pointer,
    mean: np.ndarray,
    roughness: np.ndarray,
) -> None:
    """Fill one output's ``roughness`` for four queries, whose ``neighbors`` are ordered farthest first.

    ``correlations`` has a vector for each filled slot, and ``whitened`` has one in every third place.
    """
    for lane in range(WIDTH):
        row, filled = row_of(first, lane, len(neighbors)), 0
        for slot in range(neighbors.shape[1]):
            filled += neighbors[row, slot] != EMPTY
        correlation, innovation = advance(as_scalars(correlations), lane), advance(as_scalars(whitened), lane)
        start, least = max(0, filled - ROUGHNESS_WINDOW), np.inf
        for j in range(start, filled):
            least = min(least, correlation[WIDTH * j])
        total = squares = spread = 0.0
        slot = neighbors.shape[1]
        for j in range(filled - 1, start - 1, -1):
            slot -= 1
            while neighbors[row, slot] == EMPTY:
                slot -= 1
            weight = correlation[WIDTH * j] - least + WEIGHT_FLOOR
            step = values[np.uintp(neighbors[row, slot]), column] - mean[row, column]
            total += weight
            squares += weight * innovation[3 * WIDTH * j] * innovation[3 * WIDTH * j]
            spread += weight * step * step
        total = max(total, WEIGHT_FLOOR)
        roughness[row, column, 0], roughness[row, column, 1] = squares / total, spread / total
