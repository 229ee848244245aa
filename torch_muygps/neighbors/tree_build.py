"""Build a k-d tree in compiled code.

The tree keeps the points as columns of ``table``, ``(d + 1) x n``, with each node's points side by side.
The last row holds their original indices. Repeats of one site are split along it, so that a search finds
the lowest indices among them without visiting the rest.
"""

from typing import NamedTuple

import numpy as np
from numba import types

from torch_muygps.compiled.lanes import (
    WIDTH,
    Pointer,
    address,
    advance,
    load,
    maximum,
    minimum,
    splat,
    with_lane,
)
from torch_muygps.compiled.loop import inlined, loop, subroutine, writes
from torch_muygps.compiled.threads import map_slices

START, STOP, LEFT, DEPTH = range(4)

LEAF_POINTS = 32
_BLOCK = 256
_POINTS_PER_TASK = 2**18
_BRANCHES = 6


class Tree(NamedTuple):
    """A k-d tree.

    Attributes:
        table: The points, padded so that a vector may be read from any of them.
        nodes: Each node's ``START``, ``STOP``, ``LEFT`` child (0 in a leaf; the right follows) and ``DEPTH``.
        boxes: Each node's least and greatest value in each row of the table, ``nodes x (d + 1) x 2``.
        depth: The greatest depth.
    """

    table: np.ndarray
    nodes: np.ndarray
    boxes: np.ndarray
    depth: int


def new_table(count: int, dim: int) -> np.ndarray:
    """A tree's table, with only its padding filled in."""
    table = np.empty((dim + 1, count + WIDTH))
    table[:, count:] = 0
    return table


def put_points(table: np.ndarray, start: int, points: np.ndarray) -> None:
    """Write ``r x d`` points, and their indices from ``start`` on, into a table."""
    stop = start + len(points)
    table[:-1, start:stop], table[-1, start:stop] = points.T, np.arange(start, stop)


def build_tree(points: np.ndarray) -> Tree:
    """Split ``n x d`` points, ``n >= 1``, at the middle of each box's widest side."""
    table = new_table(*points.shape)
    map_slices(lambda rows: put_points(table, rows.start, points[rows]), len(points), _POINTS_PER_TASK)
    return tree_of(table)


def tree_of(table: np.ndarray) -> Tree:
    """The same for a filled table, whose columns it reorders."""
    count = table.shape[1] - WIDTH
    if count <= _POINTS_PER_TASK:
        nodes, boxes = _grow(table, np.array([0, count, 0, 0]), LEAF_POINTS)
    else:
        nodes, boxes = _grow(table, np.array([0, count, 0, 0]), count // _BRANCHES)
        nodes, boxes = _graft_branches(table, nodes, boxes)
    return Tree(table, nodes, boxes, int(nodes[:, DEPTH].max()))


def _grow(table: np.ndarray, root: np.ndarray, leaf_points: int) -> tuple[np.ndarray, np.ndarray]:
    """The nodes and boxes of the tree below ``root``."""
    capacity = 4 * (root[STOP] - root[START]) // leaf_points + 8
    nodes, boxes = np.empty((capacity, 4), np.int64), np.empty((capacity, len(table), 2))
    stack, strays = np.zeros(capacity, np.int64), np.empty(4 * _BLOCK, np.int64)
    nodes[0], top, made = root, 1, 1
    while True:
        top, made = split_nodes(table, leaf_points, nodes, boxes, made, stack, top, strays)
        if top == 0:
            return nodes[:made], boxes[:made]
        nodes, boxes, stack = (np.concatenate([full, full]) for full in (nodes, boxes, stack))


def _graft_branches(table: np.ndarray, nodes: np.ndarray, boxes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Grow a trunk's leaves into trees, on several threads, and join them all."""
    tips = np.flatnonzero(nodes[:, LEFT] == 0)
    branches = map_slices(lambda at: _grow(table, nodes[tips[at.start]], LEAF_POINTS), len(tips), 1)
    shift = len(nodes) - 1
    for tip, (branch, _) in zip(tips, branches, strict=True):
        branch[:, LEFT] += shift * (branch[:, LEFT] > 0)
        nodes[tip] = branch[0]
        shift += len(branch) - 1
    more_nodes, more_boxes = ([part[1:] for part in parts] for parts in zip(*branches, strict=True))
    return np.concatenate([nodes, *more_nodes]), np.concatenate([boxes, *more_boxes])


@inlined
def _extent(row: Pointer, count: int) -> tuple[float, float]:
    low = high = splat(row[0])
    if count >= WIDTH:
        low = high = load(row, count - WIDTH)
    for j in range(0, count - 2 * WIDTH + 1, 2 * WIDTH):
        a, b = load(row, j), load(row, j + WIDTH)
        low, high = minimum(minimum(a, b), low), maximum(maximum(a, b), high)
    if count >= WIDTH:
        rest = load(row, count - 2 * WIDTH if count >= 2 * WIDTH else 0)
    else:
        rest = with_lane(splat(row[count - 1]), row[count >> 1], 0)
    low, high = minimum(rest, low), maximum(rest, high)
    return min(min(low[0], low[1]), min(low[2], low[3])), max(max(high[0], high[1]), max(high[2], high[3]))


@subroutine
def _partition(table: np.ndarray, axis: int, cut: float, start: int, stop: int, strays: Pointer) -> int:
    """Move the points at or below ``cut`` to the front, and return where they end.

    Misplaced points are listed first and swapped afterwards, which leaves no branch to mispredict.
    """
    keys, middle = advance(address(table), axis * table.shape[1]), start
    for j in range(start, stop):
        middle += keys[j] <= cut
    left, right, lefts, rights = start, middle, 0, 0
    others = advance(strays, 2 * _BLOCK)
    while left < middle or right < stop:
        if lefts < _BLOCK:
            for j in range(left, min(left + _BLOCK, middle)):
                strays[lefts] = j
                lefts += keys[j] > cut
            left += _BLOCK
        if rights < _BLOCK:
            for j in range(right, min(right + _BLOCK, stop)):
                others[rights] = j
                rights += keys[j] <= cut
            right += _BLOCK
        swaps = min(lefts, rights)
        lefts, rights = lefts - swaps, rights - swaps
        for a in range(len(table)):
            row = advance(address(table), a * table.shape[1])
            for j in range(swaps):
                here, there = strays[lefts + j], others[rights + j]
                row[here], row[there] = row[there], row[here]
    return middle


@loop(
    *(writes(2), types.intp, writes(2, types.int64), writes(3), types.intp),
    *(writes(1, types.int64), types.intp, writes(1, types.int64)),
)
def split_nodes(
    table: np.ndarray,
    leaf_points: int,
    nodes: np.ndarray,
    boxes: np.ndarray,
    made: int,
    stack: np.ndarray,
    top: int,
    strays: np.ndarray,
) -> tuple[int, int]:
    """Split the nodes in ``stack[:top]``, until none is left or the arrays are full.

    Going depth first keeps small nodes in the cache. Returns the new ``top`` and count of nodes ``made``.
    """
    dim = len(table) - 1
    while top and made + 2 <= len(nodes):
        top -= 1
        split = stack[top]
        start, stop = nodes[split, START], nodes[split, STOP]
        axis, widest = dim, 0.0
        for a in range(dim + 1):
            low, high = _extent(advance(address(table), a * table.shape[1] + start), stop - start)
            boxes[split, a, 0], boxes[split, a, 1] = low, high
            if a < dim and high - low > widest:
                axis, widest = a, high - low
        if stop - start > leaf_points:
            low, high = boxes[split, axis, 0], boxes[split, axis, 1]
            cut = (low + high) / 2
            middle = _partition(table, axis, cut if cut < high else low, start, stop, address(strays))
            nodes[split, LEFT] = made
            for first, last in ((start, middle), (middle, stop)):
                nodes[made, START], nodes[made, STOP] = first, last
                nodes[made, LEFT], nodes[made, DEPTH] = 0, nodes[split, DEPTH] + 1
                stack[top] = made
                top, made = top + 1, made + 1
    return top, made
