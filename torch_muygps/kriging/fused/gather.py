"""Collect the neighbourhoods of four queries, one in each lane.

Filled slots move to the front. The rest become points so far from all others that their correlations are
exactly zero, which changes no bit of the result.
"""

import numpy as np

from torch_muygps.compiled.lanes import (
    WIDTH,
    Lanes,
    Pointer,
    advance,
    as_scalars,
    maximum,
    minus_product,
    plus_product,
    splat,
    with_lane,
)
from torch_muygps.compiled.loop import inlined, subroutine
from torch_muygps.kriging import problem

EMPTY = problem.EMPTY

_FAR = 1e100


@inlined
def row_of(first: int, lane: int, rows: int) -> int:
    """The query in a lane. Lanes past the end repeat the last one."""
    return first + lane if first + lane < rows else rows - 1


@subroutine
def clear(vectors: Pointer, count: int) -> None:
    """Zero ``count`` vectors."""
    for j in range(count):
        vectors[j] = splat(0.0)


@subroutine
def longest_row(neighbors: np.ndarray, first: int, site_count: int) -> int:
    """The most filled slots among the four queries from ``first`` on, or -1 if an index is out of range."""
    longest, valid = 0, True
    for lane in range(WIDTH):
        row, filled = row_of(first, lane, len(neighbors)), 0
        for slot in range(neighbors.shape[1]):
            filled += neighbors[row, slot] != EMPTY
            valid &= (neighbors[row, slot] >= EMPTY) & (neighbors[row, slot] < site_count)
        longest = filled if filled > longest else longest
    return longest if valid else -1


@subroutine
def gather_points(
    sites: np.ndarray,
    metric: np.ndarray,
    queries: np.ndarray,
    neighbors: np.ndarray,
    first: int,
    size: int,
    offsets: Pointer,
    points: Pointer,
) -> None:
    """Place ``size`` neighbours and then the query, relative to the query.

    ``offsets`` gets them in the sites' units and ``points`` in lengthscales, both with an even number of
    coordinates. ``metric`` is ``d x d``, or ``1 x d`` for a diagonal one.
    """
    dim = sites.shape[1]
    span = dim + (dim & 1)
    clear(offsets, span * (size + 1))
    clear(points, span * (size + 1))
    for lane in range(WIDTH):
        row, filled = row_of(first, lane, len(queries)), 0
        for pair in range(span >> 1):
            a, b = 2 * pair, 2 * pair + (2 * pair + 1 < dim)
            x, y, filled = queries[row, a], queries[row, b], 0
            for slot in range(neighbors.shape[1]):
                site = np.uintp(neighbors[row, slot])
                if neighbors[row, slot] != EMPTY:
                    out = advance(as_scalars(advance(offsets, span * filled)), lane)
                    out[WIDTH * a], out[WIDTH * b] = sites[site, a] - x, sites[site, b] - y
                    filled += 1
        for j in range(filled, size):
            as_scalars(points)[WIDTH * span * j + lane] = _FAR * (j + 1)
    for b in range(dim):
        for source in range(len(metric)):
            a, factor = b if len(metric) == 1 else source, splat(metric[source, b])
            for j in range(size):
                points[span * j + b] = plus_product(points[span * j + b], offsets[span * j + a], factor)


@subroutine
def gather_column(table: np.ndarray, column: int, neighbors: np.ndarray, first: int, out: Pointer) -> None:
    """Copy a column's values at the neighbours to every third vector of ``out``."""
    for lane in range(WIDTH):
        row, target = row_of(first, lane, len(neighbors)), advance(as_scalars(out), lane)
        for slot in range(neighbors.shape[1]):
            if neighbors[row, slot] != EMPTY:
                target[0] = table[np.uintp(neighbors[row, slot]), column]
                target = advance(target, 3 * WIDTH)


@subroutine
def gather_details(details: np.ndarray, neighbors: np.ndarray, first: int, size: int, out: Pointer) -> None:
    """Give each of ``size`` neighbours three vectors: its known noise, its nugget share less 1, its group.

    Those that ``details`` has no column for are zero.
    """
    clear(out, 3 * size)
    for column in range(details.shape[1] if len(details) else 0):
        gather_column(details, column, neighbors, first, advance(out, column))


@inlined
def gather_groups(groups: np.ndarray, first: int) -> Lanes:
    """The groups of four queries."""
    codes = splat(0.0)
    for lane in range(WIDTH):
        codes = with_lane(codes, groups[row_of(first, lane, len(groups))], lane)
    return codes


@inlined
def same_group(one: Lanes, other: Lanes) -> Lanes:
    """1 where two codes, which are whole numbers, are equal, and otherwise 0."""
    return maximum(minus_product(splat(1.0), one - other, one - other), splat(0.0))
