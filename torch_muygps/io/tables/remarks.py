"""Rows under the header that are not data: comments and units."""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from torch_muygps.io.messages import quoted, warn
from torch_muygps.io.tables.cells import SPREADSHEET_ERROR, is_value, is_word, picked
from torch_muygps.io.tables.table import Table

COMMENT_SIGNS = ("#", "%", "//")

_IDENTIFIER = re.compile(r"#\d+[A-Za-z]?")
_MOST_UNIT_ROWS = 3
_FIELD_FORMAT = re.compile(r"\d*[sdn]")  # The width and type that RDB files give each column.
_UNIT_WITH_DIGITS = re.compile(r"1|1e-0?\d|1/[^\W\d].*|10(\^|\*\*).*", re.IGNORECASE)


def comment_kind(
    start: str, row: Sequence[str], used: Sequence[int], width: int
) -> Literal["data", "prose", "commented out", "doubtful"]:
    """Tell what a row is. ``start`` is how its line starts, with any quote that protects a comment sign."""
    start, first = start.lstrip(" "), row[0].strip() if row else ""
    if not start.startswith(COMMENT_SIGNS) or SPREADSHEET_ERROR.fullmatch(first):
        return "data"
    is_set_off = start.startswith(("# ", "##"))
    can_be_name = not is_set_off and 0 not in used
    if can_be_name and _IDENTIFIER.fullmatch(first):
        return "data"
    has_values = any(is_value(cell.lstrip("# ")) for cell in picked(row, used))
    if not start.startswith("#"):
        return "data" if has_values and len(row) == width else "prose"
    if can_be_name and has_values:
        return "doubtful"
    if can_be_name:
        return "data" if len(row) == width and " " not in first else "prose"
    return "commented out" if has_values and len(row) == width else "prose"


@dataclass
class Comments:
    """Sorts out the rows with a comment sign, for a table of ``width`` columns of which some are ``used``."""

    used: Sequence[int]
    width: int
    _numbers: dict[str, list[int]] = field(default_factory=dict)

    def is_prose(self, number: int, start: str, row: Sequence[str]) -> bool:
        """Whether row ``number`` can be skipped at once. One that holds data waits for ``settle``."""
        kind = comment_kind(start, row, self.used, self.width)
        self._numbers.setdefault(kind, []).append(number)
        return kind == "prose"

    def settle(self, table: Table) -> Table:
        """Drop the rows that were commented out, and warn of them and of those that may have been."""
        dropped, doubtful = (
            np.isin(table.row_numbers, self._numbers.get(kind, [])) for kind in ("commented out", "doubtful")
        )
        names = np.isin(table.row_numbers, self._numbers.get("data", []))
        # A sign on every row is how the first column is spelled.
        if doubtful.any() and not (dropped | doubtful | names).all():
            warn(
                f"{_first_cell(table, doubtful)} is read as a name, so the data include "
                f"{table.describe_rows(doubtful)}. To make a comment, put a space after the #."
            )
        if dropped.all() or not dropped.any():
            return table
        warn(
            f"{_first_cell(table, dropped)} starts a comment, so the data and the output leave out "
            f"{table.describe_rows(dropped)}. To keep such a row, remove the #."
        )
        return table.take(~dropped)


def _first_cell(table: Table, chosen: np.ndarray) -> str:
    row = int(chosen.argmax())
    return f"{table.source}, row {table.row_numbers[row]}: {quoted(table.row_text(row)[0])}"


def count_unit_rows(table: Table, used: Sequence[int], missing: Collection[str]) -> int:
    """Count the rows at the top that describe the columns: words where numbers belong, and no value."""
    for count in range(most := min(_MOST_UNIT_ROWS, len(table) - 1)):
        row = [cell.strip() for cell in table.row_text(count)]
        cells, formats = picked(row, used), [cell for cell in row if _FIELD_FORMAT.fullmatch(cell)]
        if set(cells) <= set(formats) and len(formats) > len(row) / 2:
            continue
        words, numbers = sum(is_word(cell, missing) for cell in cells), sum(map(is_value, cells))
        if words <= numbers or any(is_value(cell) and not _UNIT_WITH_DIGITS.fullmatch(cell) for cell in row):
            return count
    return max(most, 0)
