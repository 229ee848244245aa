"""Numbers that read well but are probably not measurements."""

import math
import re
from collections.abc import Callable, Sequence
from itertools import product

import numpy as np

from torch_muygps.errors import InputError
from torch_muygps.io.messages import counted, warn
from torch_muygps.io.tables.table import Table

_SENTINEL = re.compile(
    r"-9{3,}\.\d+|-?9{3,}(\.9+)?|-99(\.9+)?|99\.9+|-?3276[78]|65535|-214748364[78]|-8{4,}|-7{4,}"
)
_HUGE = 1e20  # From here up lie the fill values of netCDF and of raster formats.
_MOST_CODES = 3  # At each end of a column's range.
_TOTAL = re.compile(r"\s*(grand )?(totals?|sum)\b", re.IGNORECASE)


def _is_spelled_like_sentinel(value: float) -> bool:
    return abs(value) >= _HUGE or bool(_SENTINEL.fullmatch(f"{value:.7g}" if value % 1 else f"{value:.0f}"))


def _is_isolated(value: float, count: int, rest: np.ndarray, is_input: bool) -> bool:
    """Whether ``value``, which occurs ``count`` times, is far from the sorted ``rest``."""
    gap, span = max(rest[0] - value, value - rest[-1]), rest[-1] - rest[0]
    if _is_spelled_like_sentinel(value):
        return gap > span / 4
    if count < 2 or len(rest) < 3:
        return False
    if is_input or len(rest) < 10:  # A remote station repeats its place, and a few classes may be uneven.
        return gap > 10 * span
    return gap > (span / 4 if value < 0 <= rest[0] else span)


def _find_sentinels(values: np.ndarray, is_input: bool) -> tuple[list[float], np.ndarray]:
    """Return the most extreme values that are all isolated from the rest, and the rest."""
    distinct, counts = np.unique(values[~np.isnan(values)], return_counts=True)
    size = len(distinct)
    for low, high in sorted(product(range(_MOST_CODES + 1), repeat=2), key=sum, reverse=True):
        rest, ends = distinct[low : max(size - high, 0)], [*range(low), *range(size - high, size)]
        if len(rest) > 1 and all(_is_isolated(distinct[end], counts[end], rest, is_input) for end in ends):
            return distinct[ends].tolist(), rest
    return [], distinct


def warn_of_sentinels(describe_cell: Callable[[int], str], values: np.ndarray, *, is_input: bool) -> None:
    """Warn of values that stand far from all the others, and repeat or are spelled like a sentinel."""
    suspects, rest = _find_sentinels(values, is_input)
    for suspect in suspects:
        spelling = repr(suspect).removesuffix(".0")
        found = values == suspect
        warn(
            f"{describe_cell(int(found.argmax()))}: {spelling} looks like a code for a "
            f"missing value ({counted(found.sum(), 'cell')}; the rest lie from {rest[0]:g} to "
            f"{rest[-1]:g}). It is used as a number. If it marks gaps, add --missing {spelling}."
        )


def check_for_totals(table: Table, columns: Sequence[np.ndarray]) -> None:
    """Refuse a last row that is labelled as a total and is one, and warn of one that only adds up."""
    if len(table) < 4:
        return
    sums = sum(
        values[-1] != 0 and math.isclose(values[-1], np.nansum(values[:-1]), rel_tol=1e-4)
        for values in columns
    )
    row = f"{table.source}, row {table.row_numbers[-1]}"
    if sums and any(map(_TOTAL.match, table.row_text(len(table) - 1))):
        raise InputError(f"{row} is a total of the rows above it, not a measurement. Remove it.")
    if sums > 1:
        warn(f"{row} equals the sum of the rows above it. It is used as data: remove it if it is a total.")
