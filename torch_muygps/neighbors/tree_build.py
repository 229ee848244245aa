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

START, STOP, LEFT, DEPTH = range(4)

LEAF_POINTS = 32
_BLOCK = 256


class Tree(NamedTuple):
    """A k-d tree.

    Attributes:
        table: The points, padded so that a vector may be read from any of them.
        nodes: Each node's ``START``, ``STOP``, ``LEFT`` child (0 in a leaf; the right follows) and ``DEPTH``.
        boxes: Each node's least and greatest value in each row of the table, ``nodes x (d + 1) x 2``.
    """

    table: np.ndarray
    nodes: np.ndarray
    boxes: np.ndarray


def build_tree(points: np.ndarray) -> Tree:
    """Split ``n x d`` points, ``n >= 1``, at the middle of each box's widest side."""
    count, dim = points.shape
    table = np.empty((dim + 1, count + WIDTH))
    table[:dim, :count], table[:, count:] = points.T, 0
    capacity = count // 8 + 64
    nodes, boxes = np.empty((capacity, 4), np.int64), np.empty((capacity, dim + 1, 2))
    nodes[0], split, made = (0, count, 0, 0), 0, 1
    while True:
        split, made = split_nodes(table, nodes, boxes, split, made, np.empty(4 * _BLOCK, np.int64))
        if split == made:
            return Tree(table, nodes[:made], boxes[:made])
        nodes, boxes = np.concatenate([nodes, nodes]), np.concatenate([boxes, boxes])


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


@loop(writes(2), writes(2, types.int64), writes(3), types.intp, types.intp, writes(1, types.int64))
def split_nodes(
    table: np.ndarray, nodes: np.ndarray, boxes: np.ndarray, split: int, made: int, strays: np.ndarray
) -> tuple[int, int]:
    """Split nodes ``split`` onwards, until none is left or the arrays are full. Return both new counts."""
    dim = len(table) - 1
    for j in range(nodes[0, STOP] if split == 0 else 0):
        table[dim, j] = j
    while split < made and made + 2 <= len(nodes):
        start, stop = nodes[split, START], nodes[split, STOP]
        axis, widest = dim, 0.0
        for a in range(dim + 1):
            low, high = _extent(advance(address(table), a * table.shape[1] + start), stop - start)
            boxes[split, a, 0], boxes[split, a, 1] = low, high
            if a < dim and high - low > widest:
                axis, widest = a, high - low
        if stop - start > LEAF_POINTS:
            low, high = boxes[split, axis, 0], boxes[split, axis, 1]
            cut = (low + high) / 2
            middle = _partition(table, axis, cut if cut < high else low, start, stop, address(strays))
            nodes[split, LEFT] = made
            for first, last in ((start, middle), (middle, stop)):
                nodes[made, START], nodes[made, STOP] = first, last
                nodes[made, LEFT], nodes[made, DEPTH] = 0, nodes[split, DEPTH] + 1
                made += 1
        split += 1
    return split, made
