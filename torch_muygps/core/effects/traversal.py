"""Walk down a forest's trees in compiled code."""

import numpy as np

from torch_muygps.compiled.loop import loop, reads, writes
from torch_muygps.compiled.threads import map_slices

_ROWS_PER_TASK = 4096


def mean_of_trees(
    columns: np.ndarray, nodes: np.ndarray, roots: np.ndarray, leaves: np.ndarray
) -> np.ndarray:
    """The ``q x m`` means of the leaves that ``q x c`` columns fall in. See ``Forest``."""
    sums = np.zeros((len(columns), leaves.shape[1]))
    map_slices(
        lambda rows: add_leaves(columns[rows], nodes, roots, leaves, sums[rows]), len(sums), _ROWS_PER_TASK
    )
    return sums / len(roots)


@loop(reads(2), reads(2), reads(1), reads(2), writes(2))
def add_leaves(
    columns: np.ndarray, nodes: np.ndarray, roots: np.ndarray, leaves: np.ndarray, sums: np.ndarray
) -> None:
    """One tree at a time, so that it stays in the cache."""
    for root in roots:
        for row in range(len(columns)):
            node = int(root)
            while nodes[node, 0] >= 0:
                is_low = columns[row, int(nodes[node, 0])] <= nodes[node, 1]
                node = node + 1 if is_low else int(nodes[node, 2])
            for output in range(leaves.shape[1]):
                sums[row, output] += leaves[int(nodes[node, 2]), output]
