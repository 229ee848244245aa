"""Numbers that read well but are probably not measurements."""

import math
import re
from collections.abc import Sequence

import numpy as np

from torch_muygps.cli.messages import counted, warn
from torch_muygps.cli.tables.table import Table, as_text
from torch_muygps.errors import InputError

_SENTINEL = re.compile(r"-?9{3,}(\.9+)?|-99(\.9+)?|99\.9+|-?3276[78]|65535|-214748364[78]|-8{4,}|-7{4,}")
_HUGE = 1e20  # From here up lie the fill values of netCDF and of raster formats.
_TOTAL = re.compile(r"\s*(grand )?(totals?|sum)\b", re.IGNORECASE)


def _is_spelled_like_sentinel(value: float) -> bool:
    return abs(value) >= _HUGE or bool(_SENTINEL.fullmatch(f"{value:.7g}" if value % 1 else f"{value:.0f}"))


def warn_of_sentinels(table: Table, index: int, values: np.ndarray) -> None:
    """Warn of extreme values that are spelled like a sentinel and stand far from all the others."""
    distinct = np.unique(values[~np.isnan(values)])
    ends = sorted({*distinct[:3].tolist(), *distinct[-3:].tolist()})
    suspects = [end for end in ends if _is_spelled_like_sentinel(end)]
    rest = np.setdiff1d(distinct, suspects, assume_unique=True)
    if len(rest) < 2:
        return
    for suspect in suspects:
        if max(rest[0] - suspect, suspect - rest[-1]) > (rest[-1] - rest[0]) / 4:
            spelling = repr(suspect).removesuffix(".0")
            found = values == suspect
            warn(
                f"{table.describe_cell(int(found.argmax()), index)}: {spelling} looks like a code for a "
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
    if sums and any(_TOTAL.match(as_text(column[-1:])[0].as_py()) for column in table.columns):
        raise InputError(f"{row} is a total of the rows above it, not a measurement. Remove it.")
    if sums > 1:
        warn(f"{row} equals the sum of the rows above it. It is used as data: remove it if it is a total.")
