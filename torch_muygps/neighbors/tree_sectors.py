"""Turn each query's nearest neighbours into its neighbours by sector, in compiled code.

Sectors that the nearest points already fill need no search. Each of the others gets its own descent of the
tree, which skips the boxes that lie outside that sector. The result is that of ``choose_by_sector``.
"""

import math

import numpy as np
from numba import types

from torch_muygps.compiled.lanes import Pointer, address, advance
from torch_muygps.compiled.loop import inlined, loop, reads, subroutine, writes
from torch_muygps.compiled.threads import map_slices
from torch_muygps.neighbors import sectors
from torch_muygps.neighbors.tree_build import LEFT, START, STOP, Tree
from torch_muygps.neighbors.tree_search import box_gap

SECTORS = sectors.SECTORS
_QUERIES_PER_TASK = 256


def spread_over_sectors(
    tree: Tree,
    columns: np.ndarray,
    queries: np.ndarray,
    frames: np.ndarray,
    exclude: np.ndarray,
    quota: int,
    squared: np.ndarray,
    indices: np.ndarray,
) -> None:
    """Change ``squared`` and ``indices`` (``q x k``) in place.

    ``columns`` says where each point is in the tree's table, and ``frames`` are those of ``Sectors``.
    """
    room = max(squared.shape[1], tree.depth + 2, SECTORS)

    def task(rows: slice) -> None:
        spread_rows(
            *(tree.table, tree.nodes, tree.boxes, columns, queries[rows], np.ascontiguousarray(frames[rows])),
            *(
                exclude[rows],
                quota,
                squared[rows],
                indices[rows],
                np.empty((2, room)),
                np.empty((4, room), np.int64),
            ),
        )

    map_slices(task, len(queries), _QUERIES_PER_TASK)


@inlined
def _along(point: Pointer, stride: int, query: Pointer, direction: Pointer, dim: int) -> float:
    total = (point[0] - query[0]) * direction[0]
    for a in range(1, dim):
        total += (point[a * stride] - query[a]) * direction[a]
    return total


@inlined
def _sector(point: Pointer, stride: int, query: Pointer, frame: Pointer, axes: int, dim: int) -> int:
    a, b = _along(point, stride, query, frame, dim), _along(point, stride, query, advance(frame, dim), dim)
    third = _along(point, stride, query, advance(frame, 2 * dim), dim) >= 0 if axes == 3 else abs(a) >= abs(b)
    return (a >= 0) + 2 * (b >= 0) + 4 * third


@inlined
def _reach(box: Pointer, query: Pointer, direction: Pointer, dim: int, positive: int) -> tuple[float, float]:
    """The least and greatest distance along a direction in the box, on one side. Negative if it has none."""
    low = high = 0.0
    for a in range(dim):
        one, other = (box[2 * a] - query[a]) * direction[a], (box[2 * a + 1] - query[a]) * direction[a]
        low, high = low + min(one, other), high + max(one, other)
    if positive:
        return max(low, 0.0), high
    return max(-high, 0.0), -low if low < 0 else -1.0


@inlined
def _meets(box: Pointer, query: Pointer, frame: Pointer, axes: int, dim: int, sector: int) -> bool:
    """Whether the box may hold a point of the sector."""
    least_a, most_a = _reach(box, query, frame, dim, sector & 1)
    least_b, most_b = _reach(box, query, advance(frame, dim), dim, sector & 2)
    if most_a < 0 or most_b < 0:
        return False
    if axes == 3:
        return _reach(box, query, advance(frame, 2 * dim), dim, sector & 4)[1] >= 0
    return most_a >= least_b if sector & 4 else most_b > least_a


@inlined
def _insert(reach: Pointer, names: Pointer, start: int, place: int, value: float, name: int) -> None:
    """Put a point into the sorted run from ``start``, whose last place is ``place``."""
    while place > start and (
        reach[place - 1] > value or (reach[place - 1] == value and names[place - 1] > name)
    ):
        reach[place], names[place] = reach[place - 1], names[place - 1]
        place -= 1
    reach[place], names[place] = value, name


@subroutine
def _search_sector(
    table: np.ndarray,
    nodes: np.ndarray,
    boxes: np.ndarray,
    query: Pointer,
    frame: Pointer,
    axes: int,
    sector: int,
    seen: tuple[float, int, int],
    start: int,
    wanted: int,
    found: np.ndarray,
    tallies: np.ndarray,
) -> int:
    """List from ``start`` on the sector's ``wanted`` nearest new points, and return how many it has.

    ``seen`` holds the squared distance and index of the last point that is not new, and an index to exclude.
    """
    dim, width = len(table) - 1, table.shape[1]
    reach, gaps = address(found), advance(address(found), found.shape[1])
    names, stack = address(tallies), advance(address(tallies), tallies.shape[1])
    count, top, bound = 0, 1, math.inf
    stack[0], gaps[0] = 0, 0.0
    while top:
        top -= 1
        node = stack[top]
        if gaps[top] > bound or not _meets(
            advance(address(boxes), 2 * (dim + 1) * node), query, frame, axes, dim, sector
        ):
            continue
        fields = advance(address(nodes), 4 * node)
        if fields[LEFT]:
            left = advance(address(boxes), 2 * (dim + 1) * fields[LEFT])
            left_gap, right_gap = box_gap(left, query, dim), box_gap(advance(left, 2 * (dim + 1)), query, dim)
            right_first = right_gap < left_gap
            stack[top], gaps[top] = fields[LEFT] + 1 - right_first, max(left_gap, right_gap)
            stack[top + 1], gaps[top + 1] = fields[LEFT] + right_first, min(left_gap, right_gap)
            top += 2
            continue
        for j in range(fields[START], fields[STOP]):
            point, total = advance(address(table), j), 0.0
            for a in range(dim):
                total += (point[a * width] - query[a]) * (point[a * width] - query[a])
            if total > bound or total < seen[0] or _sector(point, width, query, frame, axes, dim) != sector:
                continue
            name = int(point[dim * width])
            if name == seen[2] or (total == seen[0] and name <= seen[1]):
                continue
            if count < wanted:
                count += 1
            elif total == bound and name > names[start + count - 1]:
                continue
            _insert(reach, names, start, start + count - 1, total, name)
            if count == wanted:
                bound = reach[start + count - 1]
    return count


@loop(
    *(reads(2, layout="C"), reads(2, types.int64, "C"), reads(3, layout="C"), reads(1, types.uint32)),
    *(reads(2, layout="C"), reads(3, layout="C"), reads(1, types.int64), types.int64),
    *(writes(2), writes(2, types.int64), writes(2), writes(2, types.int64)),
)
def spread_rows(
    table: np.ndarray,
    nodes: np.ndarray,
    boxes: np.ndarray,
    columns: np.ndarray,
    queries: np.ndarray,
    frames: np.ndarray,
    exclude: np.ndarray,
    quota: int,
    squared: np.ndarray,
    indices: np.ndarray,
    found: np.ndarray,
    tallies: np.ndarray,
) -> None:
    """See ``spread_over_sectors``. ``found`` and ``tallies`` are scratch memory."""
    dim, k, axes = queries.shape[1], squared.shape[1], frames.shape[1]
    counts = advance(address(tallies), 2 * tallies.shape[1])
    in_quota = advance(counts, tallies.shape[1])
    for row in range(len(queries)):
        query, frame = advance(address(queries), row * dim), advance(address(frames), row * axes * dim)
        reach, names = advance(address(squared), row * k), advance(address(indices), row * k)
        for sector in range(SECTORS):
            counts[sector] = 0
        spare = k
        for slot in range(k):
            point = advance(address(table), np.int64(columns[names[slot]]))
            own = _sector(point, table.shape[1], query, frame, axes, dim)
            in_quota[slot] = int(counts[own] < quota)
            counts[own] += in_quota[slot]
            spare -= in_quota[slot]
        seen, new = (reach[k - 1], names[k - 1], exclude[row] if len(exclude) else -1), 0
        for sector in range(SECTORS):
            wanted = quota - counts[sector]
            if wanted > 0:
                new += _search_sector(
                    table, nodes, boxes, query, frame, axes, sector, seen, new, wanted, found, tallies
                )
        # The new points displace the farthest of those that are beyond their sector's quota.
        spare, kept = spare - new, 0
        for slot in range(k):
            if in_quota[slot] or spare > 0:
                spare -= 1 - in_quota[slot]
                reach[kept], names[kept] = reach[slot], names[slot]
                kept += 1
        for j in range(new):
            _insert(reach, names, kept, kept + j, found[0, j], tallies[0, j])
