"""The kriging equations as one loop: gather, correlate, factor and solve without leaving the cache."""

import numpy as np
from numba import types

from torch_muygps.compiled.lanes import (
    WIDTH,
    Lanes,
    Pointer,
    address,
    advance,
    any_below,
    as_scalars,
    as_vectors,
    maximum,
    minimum,
    plus_product,
    splat,
    with_lane,
)
from torch_muygps.compiled.loop import loop, reads, subroutine, writes
from torch_muygps.kriging import problem
from torch_muygps.kriging.fused.cholesky import back_substitute, factor_band, panel_at
from torch_muygps.kriging.fused.correlation import ENDS, Ends, correlate, squared_distances
from torch_muygps.kriging.fused.gather import (
    clear,
    gather_column,
    gather_details,
    gather_groups,
    gather_points,
    longest_row,
    row_of,
    same_group,
)
from torch_muygps.kriging.fused.roughness import measure_roughness

EMPTY, JITTERS, PIVOT_FLOOR = problem.EMPTY, problem.JITTERS, problem.PIVOT_FLOOR

DONE, BAD_INDEX, SINGULAR = range(3)

BAND = 4
"""Panels filled and factored together, so that the rows above them are read once for all."""


def scratch_size(k: int, dim: int, outputs: int) -> int:
    """The float64 entries that `krige_rows` works in."""
    size = k + 3
    return WIDTH * (2 * size * (dim + 1) + 3 * size + size * (size + 3) // 2 + 2 * size * (outputs + 3) + 1)


@subroutine
def _fill_panel(
    rows: Pointer, panel: int, points: Pointer, pairs: int, coefficients: Pointer, ends: Ends
) -> None:
    """Write a panel's correlations, all but the diagonal."""
    for r in range(3):
        squared_distances(points, pairs, 3 * panel + 2, 3 * panel + r, advance(rows, r), 3, ends.largest)
    corner = advance(rows, 9 * panel)
    corner[0] = corner[3] = corner[4] = splat(1.0)  # Zeros would take the slow path below the table.
    correlate(rows, 9 * panel + 6, coefficients, ends)


@subroutine
def factor_blocks(
    matrix: Pointer,
    panels: int,
    sides: Pointer,
    side_panels: int,
    points: Pointer,
    pairs: int,
    extras: Pointer,
    noise: tuple[float, float, float],
    coefficients: Pointer,
    ends: Ends,
) -> Lanes:
    """Fill and factor four blocks, and whiten a copy of the ``sides`` behind them.

    ``noise`` has the nugget, the factor on known noise and the groups' variance. The result is each block's
    jitter, or negative if none was enough.
    """
    nugget, noise_factor, group_nugget = noise
    added, copy = splat(0.0), panel_at(matrix, panels, panels)
    for attempt in range(len(JITTERS) + 1):
        for j in range(9 * panels * side_panels):
            copy[j] = sides[j]
        least = splat(1.0)
        for band in range(0, panels + side_panels, BAND):
            last = min(band + BAND, panels + side_panels)
            for panel in range(band, min(last, panels)):
                rows = panel_at(matrix, panel, panels)
                _fill_panel(rows, panel, points, pairs, coefficients, ends)
                for r in range(3):
                    mine = advance(extras, 9 * panel + 3 * r)
                    for j in range(3 * panel + r if group_nugget else 0):
                        shared = same_group(mine[2], extras[3 * j + 2])
                        rows[3 * j + r] = plus_product(rows[3 * j + r], splat(group_nugget), shared)
                    own = plus_product(splat(1 + nugget + group_nugget), mine[0], splat(noise_factor))
                    rows[9 * panel + 4 * r] = plus_product(own, mine[1], splat(nugget)) + added
            least = minimum(factor_band(matrix, panels, band, last), least)
        if not any_below(least, splat(PIVOT_FLOOR)):
            return added
        for lane in range(WIDTH if attempt < len(JITTERS) else 0):
            if least[lane] < PIVOT_FLOOR:
                added = with_lane(added, JITTERS[attempt], lane)
    return splat(-1.0)


@subroutine
def _scatter(solved: Pointer, neighbors: np.ndarray, first: int, side: int, solutions: np.ndarray) -> None:
    """Copy every third vector of ``solved`` back to the slots that it was gathered from."""
    for lane in range(WIDTH):
        row, source = row_of(first, lane, len(neighbors)), advance(as_scalars(solved), lane)
        out = advance(address(solutions), (row * solutions.shape[1] + side) * solutions.shape[2])
        for slot in range(neighbors.shape[1]):
            if neighbors[row, slot] == EMPTY:
                out[slot] = 0.0
            else:
                out[slot], source = source[0], advance(source, 3 * WIDTH)


@loop(
    *(
        reads(2),
        reads(2),
        reads(2),
        reads(2),
        types.float64,
        types.float64,
        types.float64,
        reads(2, layout="C"),
        ENDS,
    ),
    *(
        reads(2),
        reads(1),
        reads(2, types.int64, "C"),
        writes(2),
        writes(1),
        writes(1),
        writes(3),
        writes(3),
        writes(1),
    ),
)
def krige_rows(
    sites: np.ndarray,
    values: np.ndarray,
    details: np.ndarray,
    metric: np.ndarray,
    nugget: float,
    noise_factor: float,
    group_nugget: float,
    table: np.ndarray,
    ends: Ends,
    queries: np.ndarray,
    groups: np.ndarray,
    neighbors: np.ndarray,
    mean: np.ndarray,
    variance: np.ndarray,
    jitter: np.ndarray,
    solutions: np.ndarray,
    roughness: np.ndarray,
    scratch: np.ndarray,
) -> int:
    """Fill ``mean``, ``variance`` and ``jitter``, and return a status.

    ``details`` (see ``gather_details``) and the queries' ``groups`` may be empty. Unless it is empty,
    ``solutions`` (``q x (1 + m) x k``) gets the
    kriging weights and then ``K^-1 y`` for each output. Unless ``roughness`` is empty it is filled too, and
    the neighbours must come farthest first.
    """
    coefficients, pairs, outputs = address(table), (sites.shape[1] + 1) >> 1, values.shape[1]
    side_panels, prior = outputs // 3 + 1, splat(1 + group_nugget if len(groups) else 1.0)
    for first in range(0, len(queries), WIDTH):
        longest = longest_row(neighbors, first, len(sites))
        if longest < 0:
            return BAD_INDEX
        panels = (longest + 2) // 3
        size = 3 * panels
        offsets = as_vectors(address(scratch))
        points = advance(offsets, 2 * pairs * (size + 1))
        extras = advance(points, 2 * pairs * (size + 1))
        raw = advance(extras, 3 * size)
        matrix = advance(raw, 3 * size * side_panels)
        sides = panel_at(matrix, panels, panels)  # The query's correlations, then each output.
        gather_points(sites, metric, queries, neighbors, first, size, offsets, points)
        gather_details(details, neighbors, first, size, extras)
        clear(raw, 3 * size * side_panels)
        squared_distances(points, pairs, size, size, offsets, 1, ends.largest)
        correlate(offsets, size, coefficients, ends)
        if len(groups):
            codes = gather_groups(groups, first)
            for j in range(size):
                offsets[j] = plus_product(
                    offsets[j], splat(group_nugget), same_group(codes, extras[3 * j + 2])
                )
        for j in range(size):
            raw[3 * j] = offsets[j]
        for column in range(outputs):
            gather_column(
                values,
                column,
                neighbors,
                first,
                advance(raw, (column + 1) // 3 * 3 * size + (column + 1) % 3),
            )
        noise = nugget, noise_factor, group_nugget
        added = factor_blocks(
            matrix, panels, raw, side_panels, points, pairs, extras, noise, coefficients, ends
        )
        if any_below(added, splat(0.0)):
            return SINGULAR

        for side in range(outputs + 1):
            other, total = advance(sides, side // 3 * 3 * size + side % 3), splat(0.0)
            for j in range(size):
                total = plus_product(total, sides[3 * j], other[3 * j])
            for lane in range(WIDTH):
                row = row_of(first, lane, len(queries))
                if side:
                    mean[row, side - 1] = total[lane]
                else:
                    variance[row], jitter[row] = maximum(splat(0.0), prior - total)[lane], added[lane]
        for side in range(1, outputs + 1 if len(roughness) else 0):
            whitened = advance(sides, side // 3 * 3 * size + side % 3)
            measure_roughness(values, side - 1, neighbors, first, offsets, whitened, mean, roughness)
        for side in range(outputs + 1 if len(solutions) else 0):
            solved = advance(sides, side // 3 * 3 * size + side % 3)
            back_substitute(matrix, panels, solved)
            _scatter(solved, neighbors, first, side, solutions)
    return DONE
