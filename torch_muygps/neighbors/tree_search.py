"""Search a k-d tree in compiled code, without a heap.

All points within a trial radius are collected without branching, then ranked by one bucket sort. The radius
comes from the previous query, and grows if it was too small, so it affects the time but never the result.
Squared distances are rounded exactly as in `NeighborIndex`.
"""

import math

import numpy as np
from numba import types

from torch_muygps.compiled.lanes import WIDTH, Pointer, address, advance, load, splat
from torch_muygps.compiled.loop import inlined, loop, reads, subroutine, writes
from torch_muygps.compiled.threads import map_slices
from torch_muygps.neighbors.tree_build import LEAF_POINTS, LEFT, START, STOP, Tree, build_tree

_QUERIES_PER_TASK = 512
_HEADROOM = 1.4
"""The most by which a trial squared radius exceeds the previous query's."""


def search_tree(
    tree: Tree, queries: np.ndarray, exclude: np.ndarray, squared: np.ndarray, indices: np.ndarray
) -> None:
    """Fill ``squared`` and ``indices``, ``q x k``. ``exclude`` is empty, or has one index for each query."""
    room, depth = _room(squared.shape[1] + 1), tree.depth + 2
    order = _spatial_order(queries)

    def task(rows: slice) -> None:
        search_rows(
            *(tree.table, tree.nodes, tree.boxes),
            *(queries, order[rows], exclude, squared, indices),
            np.empty((5, max(room, depth))),
            np.empty((3, max(2 * room, depth) + 2), np.int64),
        )

    map_slices(task, len(queries), _QUERIES_PER_TASK)


def _spatial_order(queries: np.ndarray) -> np.ndarray:
    """Visit near queries in turn, which halves the time. Rasters and tracks are in such an order already."""
    if len(queries) > _QUERIES_PER_TASK:
        sample = np.linspace(0, len(queries) - 17, 63).astype(np.int64)
        step, stride = (np.sort(abs(queries[sample + lag] - queries[sample]).sum(1))[31] for lag in (1, 16))
        if step > stride / 2:
            return build_tree(queries).table[-1, : len(queries)].astype(np.int64)
    return np.arange(len(queries), dtype=np.int64)


def _room(wanted: int) -> int:
    return 3 * wanted + 2 * LEAF_POINTS + WIDTH


@inlined
def box_gap(box: Pointer, query: Pointer, dim: int) -> float:
    """The squared distance to a box. Rounding is monotonic, so no point inside comes out nearer."""
    total = 0.0
    for a in range(dim):
        nearest = query[a] if query[a] > box[2 * a] else box[2 * a]
        step = (nearest if nearest < box[2 * a + 1] else box[2 * a + 1]) - query[a]
        total += step * step
    return total


@subroutine
def _rank(found: np.ndarray, tallies: np.ndarray, count: int, wanted: int) -> None:
    """Sort the ``wanted`` least of ``count`` (squared distance, index) pairs to the front of rows 0 and 1."""
    reach, names = address(found), advance(address(found), found.shape[1])
    rough_reach, rough_names = advance(names, found.shape[1]), advance(names, 2 * found.shape[1])
    bucket_of, ends = address(tallies), advance(address(tallies), tallies.shape[1])
    low = high = reach[0]
    for j in range(count):
        low, high = reach[j] if reach[j] < low else low, reach[j] if reach[j] > high else high
    buckets = 2 * count
    scale = (buckets - 1) / (high - low + 1e-290)
    for bucket in range(buckets + 1):
        ends[bucket] = 0
    for j in range(count):
        bucket_of[j] = int((reach[j] - low) * scale)
        ends[bucket_of[j] + 1] += 1
    total, kept = 0, count
    for bucket in range(buckets + 1):
        total += ends[bucket]
        ends[bucket] = total
        kept = total if (total >= wanted) & (total < kept) else kept
    for j in range(count):
        place = ends[bucket_of[j]]
        rough_reach[place], rough_names[place], ends[bucket_of[j]] = reach[j], names[j], place + 1
    for j in range(kept):
        value, name, place = rough_reach[j], rough_names[j], j
        while place and (reach[place - 1] > value) | (
            (reach[place - 1] == value) & (names[place - 1] > name)
        ):
            reach[place], names[place] = reach[place - 1], names[place - 1]
            place -= 1
        reach[place], names[place] = value, name


@subroutine
def _collect(
    table: np.ndarray,
    nodes: np.ndarray,
    boxes: np.ndarray,
    query: Pointer,
    wanted: int,
    bound: float,
    found: np.ndarray,
    tallies: np.ndarray,
) -> int:
    """List the points within the squared radius ``bound``, or enough of the nearest. Return how many."""
    dim, width = len(table) - 1, table.shape[1]
    reach, names = address(found), advance(address(found), found.shape[1])
    gaps, stack = advance(reach, 4 * found.shape[1]), advance(address(tallies), 2 * tallies.shape[1])
    count, top, last_name = 0, 1, math.inf
    stack[0], gaps[0] = 0, 0.0
    while top:
        top -= 1
        node, gap = stack[top], gaps[top]
        if gap >= bound and (gap > bound or address(boxes)[2 * (dim + 1) * node + 2 * dim] > last_name):
            continue
        fields = advance(address(nodes), 4 * node)
        if fields[LEFT]:
            left = advance(address(boxes), 2 * (dim + 1) * fields[LEFT])
            left_gap, right_gap = box_gap(left, query, dim), box_gap(advance(left, 2 * (dim + 1)), query, dim)
            right_first = right_gap < left_gap
            near, far = right_gap if right_first else left_gap, left_gap if right_first else right_gap
            stack[top], gaps[top] = fields[LEFT] + 1 - right_first, far
            top += far <= bound
            stack[top], gaps[top] = fields[LEFT] + right_first, near
            top += near <= bound
            continue
        stop = fields[STOP]
        for j in range(fields[START], stop, WIDTH):
            column, total = advance(address(table), j), splat(0.0)
            for a in range(dim):
                step = load(column, a * width) - splat(query[a])
                total += step * step
            for lane in range(WIDTH):
                reach[count], names[count] = total[lane], column[dim * width + lane]
                count += (total[lane] <= bound) & (j + lane < stop)
        if count >= (wanted if bound == math.inf else 3 * wanted + LEAF_POINTS):
            _rank(found, tallies, count, wanted)
            count, bound, last_name = wanted, reach[wanted - 1], names[wanted - 1]
    return count


@loop(
    *(reads(2, layout="C"), reads(2, types.int64, "C"), reads(3, layout="C"), reads(2, layout="C")),
    *(reads(1, types.int64), reads(1, types.int64)),
    *(writes(2), writes(2, types.int64), writes(2), writes(2, types.int64)),
)
def search_rows(
    table: np.ndarray,
    nodes: np.ndarray,
    boxes: np.ndarray,
    queries: np.ndarray,
    rows: np.ndarray,
    exclude: np.ndarray,
    squared: np.ndarray,
    indices: np.ndarray,
    found: np.ndarray,
    tallies: np.ndarray,
) -> None:
    """Search for the queries in ``rows``. ``found`` and ``tallies`` are scratch memory."""
    dim, k = queries.shape[1], squared.shape[1]
    wanted, previous = k + (len(exclude) > 0), math.inf
    query = address(queries)
    for row in rows:
        before, query, moved = query, advance(address(queries), row * dim), 0.0
        for a in range(dim):
            moved += (query[a] - before[a]) * (query[a] - before[a])
        certain = (previous + moved + 2 * math.sqrt(previous * moved)) * (1 + 1e-12)
        for bound in (certain if moved < previous / 4 else _HEADROOM * previous, 4 * previous, math.inf):
            count = _collect(table, nodes, boxes, query, wanted, bound, found, tallies)
            if count >= wanted:
                break
        _rank(found, tallies, count, wanted)
        previous, unwanted, passed = found[0, wanted - 1], exclude[row] if len(exclude) else -1, False
        reach, names = address(found), advance(address(found), found.shape[1])
        for slot in range(k):
            passed |= names[slot] == unwanted
            squared[row, slot], indices[row, slot] = reach[slot + passed], names[slot + passed]
