"""The loop for neighbourhoods that many queries share: factor four, then pass their queries through them."""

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
from torch_muygps.compiled.loop import inlined, loop, reads, subroutine, writes
from torch_muygps.kriging import problem
from torch_muygps.kriging.fused.cholesky import back_substitute, factor_band, panel_at
from torch_muygps.kriging.fused.correlation import ENDS, Ends, correlate, squared_distances
from torch_muygps.kriging.fused.forward import BAND, DONE, SINGULAR, factor_blocks
from torch_muygps.kriging.fused.gather import (
    clear,
    gather_column,
    gather_details,
    gather_points,
    row_of,
    same_group,
)

ROUGHNESS_WINDOW, WEIGHT_FLOOR = problem.ROUGHNESS_WINDOW, problem.WEIGHT_FLOOR


def scratch_size(k: int, dim: int, outputs: int) -> int:
    """The float64 entries that `krige_shared_rows` works in."""
    size = k + 3
    return WIDTH * (
        size * (2 * dim + 2 * outputs + 6 * BAND + 12) + size * (size + 3) // 2 + ROUGHNESS_WINDOW + 1
    )


@inlined
def _side(sides: Pointer, number: int, size: int) -> Pointer:
    return advance(sides, number // 3 * 3 * size + number % 3)


@inlined
def _dot(one: Pointer, other: Pointer, size: int) -> Lanes:
    a = b = c = splat(0.0)
    for j in range(0, 3 * size, 9):
        a, b = plus_product(a, one[j], other[j]), plus_product(b, one[j + 3], other[j + 3])
        c = plus_product(c, one[j + 6], other[j + 6])
    return a + b + c


@inlined
def _pair(starts: np.ndarray, first: int, lane: int, number: int) -> int:
    """The query of this ``number`` in a lane. A lane that has run out repeats its last."""
    own = row_of(first, lane, len(starts) - 1)
    return min(starts[own] + number, starts[own + 1] - 1)


@subroutine
def _place_queries(
    queries: np.ndarray,
    origins: np.ndarray,
    metric: np.ndarray,
    starts: np.ndarray,
    first: int,
    number: int,
    point: Pointer,
) -> None:
    """Place each lane's query of this ``number`` as ``gather_points`` places the neighbours."""
    clear(point, queries.shape[1])
    for lane in range(WIDTH):
        own, pair = row_of(first, lane, len(origins)), _pair(starts, first, lane, number)
        for b in range(queries.shape[1]):
            for source in range(len(metric)):
                a = b if len(metric) == 1 else source
                as_scalars(point)[WIDTH * b + lane] += (queries[pair, a] - origins[own, a]) * metric[
                    source, b
                ]


@subroutine
def _least_in_window(correlations: Pointer, k: int, top: Pointer) -> Lanes:
    """The lowest of the highest few correlations. The nearest rows come last, so start there."""
    last = min(k, ROUGHNESS_WINDOW) - 1
    for place in range(last + 1):
        top[place] = splat(-1.0)
    for j in range(k - 1, -1, -1):
        if any_below(top[last], correlations[j]):
            value = correlations[j]
            for place in range(last + 1):
                top[place], value = maximum(top[place], value), minimum(top[place], value)
    return top[last]


@subroutine
def _window_means(
    correlations: Pointer, least: Lanes, k: int, innovations: Pointer, values: Pointer, mean: Lanes
) -> tuple[Lanes, Lanes]:
    total = squares = spread = splat(0.0)
    floor, steep = splat(WEIGHT_FLOOR), splat(1e300)
    for j in range(k):
        excess = correlations[j] - least
        weight = maximum(minimum(excess + floor, plus_product(splat(1.0), excess, steep)), splat(0.0))
        step = values[3 * j] - mean
        total, spread = total + weight, plus_product(spread, weight * step, step)
        squares = plus_product(squares, weight * innovations[3 * j], innovations[3 * j])
    return squares / total, spread / total


@loop(
    *(reads(2), reads(2), reads(2), reads(2), types.float64, types.float64, types.float64),
    *(reads(2, layout="C"), ENDS, reads(2), reads(1), reads(2), reads(2, types.int64, "C")),
    *(reads(1, types.int64), writes(2), writes(1), writes(1), writes(3), writes(2), writes(1)),
)
def krige_shared_rows(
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
    origins: np.ndarray,
    neighbors: np.ndarray,
    starts: np.ndarray,
    mean: np.ndarray,
    variance: np.ndarray,
    jitter: np.ndarray,
    roughness: np.ndarray,
    weights: np.ndarray,
    scratch: np.ndarray,
) -> int:
    """Fill the parts of ``Solved`` for the queries from ``starts[0]`` to ``starts[-1]``, and return a status.

    The ``neighbors`` are valid rows, farthest first. Each neighbourhood's points are placed relative to its
    origin, so that no query's result depends on another.
    """
    (count, k), dim, outputs = neighbors.shape, sites.shape[1], values.shape[1]
    pairs, panels, value_panels = (dim + 1) >> 1, (k + 2) // 3, (outputs + 2) // 3
    size, prior = 3 * panels, splat(1 + group_nugget if len(groups) else 1.0)
    offsets = as_vectors(address(scratch))
    points = advance(offsets, 2 * pairs * (size + 1))
    extras = advance(points, 2 * pairs * (size + 1))
    raw = advance(extras, 3 * size)
    correlations = advance(raw, 3 * size * value_panels)
    top = advance(correlations, 3 * BAND * size)
    matrix = advance(top, ROUGHNESS_WINDOW)
    innovations, sides = panel_at(matrix, panels, panels), panel_at(matrix, panels + value_panels, panels)
    point = advance(points, 2 * pairs * size)
    for first in range(0, count, WIDTH):
        gather_points(sites, metric, origins, neighbors, first, size, offsets, points)
        gather_details(details, neighbors, first, size, extras)
        clear(raw, 3 * size * value_panels)
        for column in range(outputs):
            gather_column(values, column, neighbors, first, _side(raw, column, size))
        noise = nugget, noise_factor, group_nugget
        added = factor_blocks(
            matrix, panels, raw, value_panels, points, pairs, extras, noise, address(table), ends
        )
        if any_below(added, splat(0.0)):
            return SINGULAR
        most = starts[first + 1] - starts[first]
        for done in range(0, most, 3 * BAND):
            taken = min(3 * BAND, (most - done + 2) // 3 * 3)
            for number in range(taken):
                _place_queries(queries, origins, metric, starts, first, done + number, point)
                codes = prior
                for lane in range(WIDTH if len(groups) else 0):
                    codes = with_lane(codes, groups[_pair(starts, first, lane, done + number)], lane)
                cross, side = advance(correlations, number * size), _side(sides, number, size)
                squared_distances(points, pairs, size, size, cross, 1, ends.largest)
                correlate(cross, size, address(table), ends)
                for j in range(size if len(groups) else 0):
                    cross[j] = plus_product(
                        cross[j], splat(group_nugget), same_group(codes, extras[3 * j + 2])
                    )
                for j in range(size):
                    side[3 * j] = cross[j]
            factor_band(matrix, panels, panels + value_panels, panels + value_panels + taken // 3)
            for number in range(min(taken, most - done)):
                cross, side = advance(correlations, number * size), _side(sides, number, size)
                least = _least_in_window(cross, k, top) if roughness.shape[1] else prior
                left = maximum(splat(0.0), prior - _dot(side, side, size))
                for column in range(outputs):
                    whitened = _side(innovations, column, size)
                    total = squares = spread = _dot(side, whitened, size)
                    if column < roughness.shape[1]:
                        squares, spread = _window_means(
                            cross, least, k, whitened, _side(raw, column, size), total
                        )
                    for lane in range(WIDTH):
                        pair = _pair(starts, first, lane, done + number)
                        mean[pair, column], variance[pair], jitter[pair] = (
                            total[lane],
                            left[lane],
                            added[lane],
                        )
                        if column < roughness.shape[1]:
                            roughness[pair, column, 0], roughness[pair, column, 1] = (
                                squares[lane],
                                spread[lane],
                            )
                if weights.shape[1]:
                    back_substitute(matrix, panels, side)
                    for lane in range(WIDTH):
                        pair = _pair(starts, first, lane, done + number)
                        for j in range(k):
                            weights[pair, k - 1 - j] = as_scalars(side)[3 * WIDTH * j + lane]
    return DONE
