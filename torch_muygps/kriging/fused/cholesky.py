"""A register-blocked Cholesky factorisation of four matrices at once, one in each lane.

A lower triangle is stored as panels of three rows, with entry ``(r, j)`` of a panel at ``3 * j + r``.
Panels of right-hand sides may follow it: they are eliminated as further rows, which solves for them.
The factor's diagonal is stored as its reciprocal. Lanes never mix, so no result depends on its companions.
"""

from torch_muygps.compiled.lanes import Lanes, Pointer, advance, maximum, minimum, minus_product, splat, sqrt
from torch_muygps.compiled.loop import inlined, subroutine
from torch_muygps.kriging import problem

PIVOT_FLOOR = problem.PIVOT_FLOOR


@inlined
def panel_at(matrix: Pointer, panel: int, panels: int) -> Pointer:
    """Point at a panel of a triangle of ``panels`` panels, or at one that follows it."""
    inside = panel if panel < panels else panels
    return advance(matrix, 9 * ((inside * (inside + 1) >> 1) + (panel - inside) * panels))


@inlined
def _minus_products(a: Lanes, b: Lanes, c: Lanes, rows: Pointer, factor: Lanes) -> tuple[Lanes, Lanes, Lanes]:
    return (
        minus_product(a, rows[0], factor),
        minus_product(b, rows[1], factor),
        minus_product(c, rows[2], factor),
    )


@inlined
def _eliminate(rows: Pointer, above: Pointer, column: int) -> tuple[Lanes, ...]:
    """Return the 3 x 3 tile of ``rows`` in tile column ``column``, less all earlier columns' products."""
    tile = advance(rows, 9 * column)
    a0, a1, a2, b0, b1, b2 = tile[0], tile[1], tile[2], tile[3], tile[4], tile[5]
    c0, c1, c2 = tile[6], tile[7], tile[8]
    for _ in range(3 * column):
        a0, a1, a2 = _minus_products(a0, a1, a2, rows, above[0])
        b0, b1, b2 = _minus_products(b0, b1, b2, rows, above[1])
        c0, c1, c2 = _minus_products(c0, c1, c2, rows, above[2])
        rows, above = advance(rows, 3), advance(above, 3)
    return a0, a1, a2, b0, b1, b2, c0, c1, c2


@inlined
def _reciprocal_root(pivot: Lanes) -> Lanes:
    return splat(1.0) / sqrt(maximum(pivot, splat(PIVOT_FLOOR)))


@inlined
def _factor_diagonal(rows: Pointer, column: int) -> Lanes:
    a0, a1, a2, _, b1, b2, _, _, c2 = _eliminate(rows, rows, column)
    tile = advance(rows, 9 * column)
    tile[0] = _reciprocal_root(a0)
    tile[1], tile[2] = a1 * tile[0], a2 * tile[0]
    b1 = minus_product(b1, tile[1], tile[1])
    tile[4] = _reciprocal_root(b1)
    tile[5] = minus_product(b2, tile[2], tile[1]) * tile[4]
    c2 = minus_product(minus_product(c2, tile[2], tile[2]), tile[5], tile[5])
    tile[8] = _reciprocal_root(c2)
    return minimum(c2, minimum(b1, a0))


@inlined
def _factor_below(rows: Pointer, above: Pointer, column: int) -> None:
    a0, a1, a2, b0, b1, b2, c0, c1, c2 = _eliminate(rows, above, column)
    tile, corner = advance(rows, 9 * column), advance(above, 9 * column)
    first, second, third, b_a, c_a, c_b = corner[0], corner[4], corner[8], corner[1], corner[2], corner[5]
    tile[0], tile[1], tile[2] = a0 * first, a1 * first, a2 * first
    b0, b1, b2 = _minus_products(b0, b1, b2, tile, b_a)
    c0, c1, c2 = _minus_products(c0, c1, c2, tile, c_a)
    tile[3], tile[4], tile[5] = b0 * second, b1 * second, b2 * second
    c0, c1, c2 = _minus_products(c0, c1, c2, advance(tile, 3), c_b)
    tile[6], tile[7], tile[8] = c0 * third, c1 * third, c2 * third


@subroutine
def factor_band(matrix: Pointer, panels: int, first: int, last: int) -> Lanes:
    """Factor panels ``first`` to ``last - 1``, given all before them. Return their least squared pivot."""
    least = splat(1.0)
    for column in range(last if last < panels else panels):
        above = panel_at(matrix, column, panels)
        if column >= first:
            least = minimum(_factor_diagonal(above, column), least)
        for panel in range(first if first > column else column + 1, last):
            _factor_below(panel_at(matrix, panel, panels), above, column)
    return least


@subroutine
def back_substitute(matrix: Pointer, panels: int, x: Pointer) -> None:
    """Turn an eliminated right-hand side, ``L^-1 b``, in every third vector of ``x``, into ``K^-1 b``."""
    for panel in range(panels - 1, -1, -1):
        rows = panel_at(matrix, panel, panels)
        corner, tile = advance(rows, 9 * panel), advance(x, 9 * panel)
        c = tile[6] * corner[8]
        b = minus_product(tile[3], c, corner[5]) * corner[4]
        a = minus_product(minus_product(tile[0], c, corner[2]), b, corner[1]) * corner[0]
        tile[0], tile[3], tile[6] = a, b, c
        for j in range(3 * panel):
            rest = minus_product(minus_product(x[3 * j], c, rows[3 * j + 2]), b, rows[3 * j + 1])
            x[3 * j] = minus_product(rest, a, rows[3 * j])
