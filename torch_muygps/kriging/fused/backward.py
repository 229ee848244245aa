"""Gradients of a loss in the hyperparameters, from the forward pass's solutions and with no factorisation.

On the block ``K`` bordered by the query, with ``u = [w; -1]`` for the kriging weights ``w`` and
``a = [K^-1 y; 0]``, ``d mean = -u' dK a`` and ``d variance = u' dK u``. So ``d loss = u' dK c``, with
``c = u * dloss/dvariance - a * dloss/dmean``.
"""

import numpy as np
from numba import types

from torch_muygps.compiled.lanes import (
    WIDTH,
    Lanes,
    Pointer,
    address,
    advance,
    as_scalars,
    as_vectors,
    minus_product,
    plus_product,
    splat,
)
from torch_muygps.compiled.loop import inlined, loop, reads, subroutine, writes
from torch_muygps.kriging import problem
from torch_muygps.kriging.fused.correlation import ENDS, Ends, slopes, squared_distances
from torch_muygps.kriging.fused.gather import (
    clear,
    gather_details,
    gather_groups,
    gather_points,
    longest_row,
    same_group,
)

EMPTY = problem.EMPTY


def scratch_size(k: int, dim: int) -> int:
    """The float64 entries that `differentiate_rows` works in."""
    return WIDTH * ((k + 1) * (3 * (dim + 1) + 7) + 1)


@inlined
def _total(vector: Lanes) -> float:
    return (vector[0] + vector[1]) + (vector[2] + vector[3])


@subroutine
def _gather_factors(
    neighbors: np.ndarray,
    solutions: np.ndarray,
    for_mean: np.ndarray,
    for_variance: np.ndarray,
    first: int,
    size: int,
    factors: Pointer,
) -> None:
    """Set ``factors[3 * j]`` to ``u[j]`` and ``factors[3 * j + 1]`` to ``c[j]``. Spare lanes stay zero."""
    for row in range(first, min(first + WIDTH, len(neighbors))):
        lane = advance(as_scalars(factors), row - first)
        lane[3 * WIDTH * size], lane[3 * WIDTH * size + WIDTH] = -1.0, -for_variance[row]
        for side in range(solutions.shape[1]):
            out, weight = lane, -for_mean[row, side - 1] if side else for_variance[row]
            solved = advance(address(solutions), (row * solutions.shape[1] + side) * solutions.shape[2])
            for slot in range(neighbors.shape[1]):
                if neighbors[row, slot] != EMPTY:
                    if not side:
                        out[0] = solved[slot]
                    out[WIDTH] += weight * solved[slot]
                    out = advance(out, 3 * WIDTH)


@subroutine
def _sum_over_pairs(
    points: Pointer,
    pairs: int,
    size: int,
    factors: Pointer,
    coefficients: Pointer,
    nu_coefficients: Pointer,
    ends: Ends,
    row: Pointer,
    forces: Pointer,
) -> Lanes:
    """Return the gradient in nu, and set ``forces`` to half the gradient in each scaled point."""
    span, for_nu = 2 * pairs, splat(0.0)
    for i in range(size + 1):
        squared_distances(points, pairs, i, i, row, 1, ends.largest)
        u, c = factors[3 * i], factors[3 * i + 1]
        for j in range(i):
            weight = plus_product(u * factors[3 * j + 1], c, factors[3 * j])
            slope, nu_slope = slopes(advance(row, j), coefficients, nu_coefficients, ends)
            row[j], for_nu = weight * slope, plus_product(for_nu, weight, nu_slope)
        for pair in range(pairs):
            there, force = advance(points, 2 * pair), advance(forces, 2 * pair)
            x, y, along_x, along_y = there[span * i], there[span * i + 1], splat(0.0), splat(0.0)
            for j in range(i):
                pull, dx, dy = row[j], x - there[span * j], y - there[span * j + 1]
                along_x, along_y = plus_product(along_x, pull, dx), plus_product(along_y, pull, dy)
                force[span * j] = minus_product(force[span * j], pull, dx)
                force[span * j + 1] = minus_product(force[span * j + 1], pull, dy)
            force[span * i], force[span * i + 1] = along_x, along_y
    return for_nu


@loop(
    *(reads(2), reads(2), reads(2), reads(2, layout="C"), reads(2, layout="C"), ENDS, reads(2), reads(1)),
    *(reads(2, types.int64, "C"), reads(3, layout="C"), reads(2), reads(1), writes(2), writes(1)),
)
def differentiate_rows(
    sites: np.ndarray,
    details: np.ndarray,
    metric: np.ndarray,
    table: np.ndarray,
    nu_table: np.ndarray,
    ends: Ends,
    queries: np.ndarray,
    groups: np.ndarray,
    neighbors: np.ndarray,
    solutions: np.ndarray,
    for_mean: np.ndarray,
    for_variance: np.ndarray,
    for_metric: np.ndarray,
    scratch: np.ndarray,
) -> tuple[float, float, float, float]:
    """Add the metric's gradient to ``for_metric``. Return those of nu, nugget, noise factor and offset."""
    pairs = (sites.shape[1] + 1) >> 1
    span = 2 * pairs
    for_nu = for_nugget = for_noise = for_offset = splat(0.0)
    for first in range(0, len(queries), WIDTH):
        size = longest_row(neighbors, first, len(sites))
        offsets = as_vectors(address(scratch))
        points = advance(offsets, span * (size + 1))
        forces = advance(points, span * (size + 1))
        factors = advance(forces, span * (size + 1))  # For each point: u, c and spare room.
        extras = advance(factors, 3 * (size + 1))
        row = advance(extras, 3 * (size + 1))
        gather_points(sites, metric, queries, neighbors, first, size, offsets, points)
        clear(factors, 3 * (size + 1))
        _gather_factors(neighbors, solutions, for_mean, for_variance, first, size, factors)
        gather_details(details, neighbors, first, size + 1, extras)
        for j in range(size):
            diagonal = factors[3 * j] * factors[3 * j + 1]
            for_nugget = plus_product(for_nugget + diagonal, diagonal, extras[3 * j + 1])
            for_noise = plus_product(for_noise, diagonal, extras[3 * j])
        if details.shape[1] == 3:
            if len(groups):
                extras[3 * size + 2] = gather_groups(groups, first)
            members = size + (len(groups) > 0)
            for i in range(members):
                total = splat(0.0)
                for j in range(members):
                    total = plus_product(
                        total, factors[3 * j + 1], same_group(extras[3 * i + 2], extras[3 * j + 2])
                    )
                for_offset = plus_product(for_offset, factors[3 * i], total)
        for_nu += _sum_over_pairs(
            points, pairs, size, factors, address(table), address(nu_table), ends, row, forces
        )
        for b in range(sites.shape[1]):
            for source in range(len(metric)):
                a, pull = b if len(metric) == 1 else source, splat(0.0)
                for j in range(size):
                    pull = plus_product(pull, offsets[span * j + a], forces[span * j + b])
                for_metric[source, b] += 2 * _total(pull)
    return _total(for_nu), _total(for_nugget), _total(for_noise), _total(for_offset)
