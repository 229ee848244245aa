"""The tabulated Matern correlation, four squared distances at a time."""

import math
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from scipy.special import digamma

from torch_muygps.compiled.lanes import (
    LANES,
    VECTOR,
    WIDTH,
    Lanes,
    Pointer,
    advance,
    any_below,
    instruction,
    maximum,
    minimum,
    plus_product,
    shuffle,
    splat,
    with_lane,
)
from torch_muygps.compiled.loop import inlined, subroutine
from torch_muygps.kernels import table

CELL_SHIFT, FIRST_CELL, SMALLEST = table.CELL_SHIFT, table.FIRST_CELL, table.SMALLEST


class Ends(NamedTuple):
    """Beyond the table: 0 from ``largest`` on, and ``1 - cusp * s**nu`` below ``SMALLEST``."""

    largest: float
    nu: float
    cusp: float
    log_cusp_slope: float


ENDS = types.NamedUniTuple(types.float64, len(Ends._fields), Ends)


def tabulate(nu: float) -> tuple[np.ndarray, Ends]:
    """Return the coefficients of the correlation, ``cells x 6``, and what holds beyond them."""
    coefficients, largest = table.matern_table(nu, 0)
    if nu >= table.CUSP_NU:
        return coefficients, Ends(largest, 1.0, 0.0, 0.0)
    cusp = math.gamma(1 - nu) / math.gamma(1 + nu) * (nu / 2) ** nu
    return coefficients, Ends(largest, nu, cusp, math.log(nu / 2) + 1 - digamma(1 - nu) - digamma(1 + nu))


def _emit_offset(builder: Any, s: Any) -> Any:
    integers = ir.VectorType(ir.IntType(64), WIDTH)
    cell = builder.and_(builder.bitcast(s, integers), integers([table.CELL_MASK] * WIDTH))
    return builder.fsub(s, builder.bitcast(builder.or_(cell, integers([table.HALF_CELL] * WIDTH)), VECTOR))


def _emit_coefficients(builder: Any, coefficients: Any, s: Any) -> Any:
    # Loading pairs and transposing them is several times faster than the processor's own gather.
    integer, pair = ir.IntType(64), ir.VectorType(ir.DoubleType(), 2)
    bits, pairs = builder.bitcast(s, integer.as_pointer()), builder.bitcast(coefficients, pair.as_pointer())
    origin = builder.gep(pairs, [integer(-3 * FIRST_CELL)])
    rows = []
    for lane in range(WIDTH):
        # An atomic load is an ordinary one that LLVM will not turn into a slow move out of a vector.
        word = builder.load_atomic(builder.gep(bits, [integer(lane)]), "monotonic", 8)
        cell = builder.lshr(word, integer(CELL_SHIFT))
        rows.append(builder.gep(origin, [builder.mul(cell, integer(3))]))
    result = ir.ArrayType(VECTOR, 6)(ir.Undefined)
    for power in range(6):
        a, b, c, d = (builder.load(builder.gep(row, [integer(power // 2)]), align=8) for row in rows)
        even, odd = shuffle(builder, a, c, [0, 1, 2, 3]), shuffle(builder, b, d, [0, 1, 2, 3])
        column = shuffle(builder, even, odd, [at + power % 2 for at in (0, 4, 2, 6)])
        result = builder.insert_value(result, column, power)
    return result


_offset = instruction(LANES, (LANES,), _emit_offset)
_coefficients = instruction(
    types.UniTuple(LANES, 6), (types.CPointer(types.float64), types.CPointer(LANES)), _emit_coefficients
)


@inlined
def _value(coefficients: Pointer, s: Pointer) -> Lanes:
    c0, c1, c2, c3, c4, c5 = _coefficients(coefficients, s)
    t = _offset(s[0])
    upper = plus_product(plus_product(c2, t, c3), t * t, plus_product(c4, t, c5))
    return plus_product(plus_product(c0, t, c1), t * t, upper)


@inlined
def _slope(coefficients: Pointer, s: Pointer) -> Lanes:
    _, c1, c2, c3, c4, c5 = _coefficients(coefficients, s)
    t = _offset(s[0])
    upper = plus_product(c3, t * splat(4 / 3), plus_product(c4, t * splat(5 / 4), c5))
    return plus_product(c1, t + t, plus_product(c2, t * splat(3 / 2), upper))


@subroutine
def _below_table(s: Lanes, ends: Ends, first: Lanes, second: Lanes) -> tuple[Lanes, Lanes, Lanes]:
    """Put the series into the lanes below the table: value or slope in ``first``, nu-slope in ``second``."""
    value, slope, nu_slope = first, first, second
    for lane in range(WIDTH):
        if s[lane] < SMALLEST:
            log_s = math.log(s[lane]) if s[lane] > 0 else 0.0
            drop = ends.cusp * math.exp(ends.nu * log_s) if s[lane] > 0 else 0.0
            value = with_lane(value, 1 - drop, lane)
            slope = with_lane(slope, -ends.nu * drop / (s[lane] + 1e-300), lane)
            nu_slope = with_lane(nu_slope, -drop * (ends.log_cusp_slope + log_s), lane)
    return value, slope, nu_slope


@subroutine
def _correlate_near(entry: Pointer, coefficients: Pointer, ends: Ends) -> None:
    s = entry[0]
    entry[0] = maximum(s, splat(SMALLEST))
    value = _value(coefficients, entry)
    entry[0] = _below_table(s, ends, value, value)[0]


@subroutine
def correlate(entries: Pointer, count: int, coefficients: Pointer, ends: Ends) -> None:
    """Turn ``count`` squared distances, a multiple of three and none above the cap, into correlations."""
    for j in range(0, count, 3):
        a, b, c = advance(entries, j), advance(entries, j + 1), advance(entries, j + 2)
        if any_below(minimum(minimum(a[0], b[0]), c[0]), splat(SMALLEST)):
            for entry in (a, b, c):
                _correlate_near(entry, coefficients, ends)
        else:
            a[0], b[0], c[0] = _value(coefficients, a), _value(coefficients, b), _value(coefficients, c)


@inlined
def slopes(
    entry: Pointer, coefficients: Pointer, nu_coefficients: Pointer, ends: Ends
) -> tuple[Lanes, Lanes]:
    """Differentiate the correlation in the squared distance ``entry[0]``, which is used up, and in nu."""
    s = entry[0]
    if any_below(s, splat(SMALLEST)):
        entry[0] = maximum(s, splat(SMALLEST))
        _, slope, nu_slope = _below_table(
            s, ends, _slope(coefficients, entry), _value(nu_coefficients, entry)
        )
        return slope, nu_slope
    return _slope(coefficients, entry), _value(nu_coefficients, entry)


@inlined
def squared_distances(
    points: Pointer, pairs: int, count: int, origin: int, out: Pointer, stride: int, largest: float
) -> None:
    """Set ``out[stride * j]``, for ``j < count``, to the capped squared distance from point ``origin``.

    Each point has ``2 * pairs`` coordinates.
    """
    cap, here = splat(largest), advance(points, 2 * pairs * origin)
    x, y = here[0], here[1]
    for j in range(count):
        dx, dy = points[2 * pairs * j] - x, points[2 * pairs * j + 1] - y
        out[stride * j] = minimum(plus_product(dx * dx, dy, dy), cap)
    for pair in range(1, pairs):
        x, y, there = here[2 * pair], here[2 * pair + 1], advance(points, 2 * pair)
        for j in range(count):
            dx, dy = there[2 * pairs * j] - x, there[2 * pairs * j + 1] - y
            out[stride * j] = minimum(plus_product(plus_product(out[stride * j], dx, dx), dy, dy), cap)
