"""Turning cells into numbers, without guessing."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from torch_muygps.errors import InputError
from torch_muygps.io.messages import quoted
from torch_muygps.io.tables.angles import AXES, axis_of, read_angles
from torch_muygps.io.tables.cells import MISSING_WORDS
from torch_muygps.io.tables.suspects import check_for_totals, warn_of_sentinels
from torch_muygps.io.tables.table import Column, Formatted, Table, as_text

_OTHER_MARK = {".": ",", ",": "."}
_SPACERS = "'\u2019 \u00a0\u202f\u2009"
_DETECTION_LIMIT = r"[<>≤≥]=?\s*-?[.,]?\d.*|<\s*\w+|bdl|lod|loq"
_UPPER_BOUND = r"^[<≤]=?\s*(-?[.,]?\d)"


def _plain(mark: str) -> str:
    return rf"[+-]?(\d+[{mark}]?\d*|[{mark}]\d+)([ed][+-]?\d+)?"


def _grouped(mark: str) -> str:
    return rf"[+-]?[1-9]\d{{0,2}}([{_OTHER_MARK[mark]}{_SPACERS}]\d{{3}})+([{mark}]\d*)?"


def _matches(text: pa.ChunkedArray, pattern: str) -> np.ndarray:
    return pc.match_substring_regex(text, f"^({pattern})$").to_numpy()


def _tidy(text: pa.ChunkedArray) -> pa.ChunkedArray:
    return pc.replace_substring(pc.utf8_lower(pc.utf8_trim_whitespace(text)), "\u2212", "-")


def _parse(text: pa.ChunkedArray, mark: str) -> np.ndarray:
    text = pc.replace_substring_regex(text, f"[{_OTHER_MARK[mark]}{_SPACERS}]", "")
    text = pc.replace_substring(pc.replace_substring(text, mark, "."), "d", "e")
    return text.cast(pa.float64()).to_numpy()


@dataclass
class _Cells:
    """One column: the numbers that its file stored as such, and the text that is still to be read."""

    values: np.ndarray
    rows: np.ndarray
    text: pa.ChunkedArray
    readable: dict[str, np.ndarray]

    @property
    def unreadable(self) -> np.ndarray:
        """Which cells are numbers with neither decimal mark."""
        return ~(self.readable["."] | self.readable[","])

    def settle(self, chosen: np.ndarray, values: np.ndarray) -> None:
        """Give the ``chosen`` cells their values, and take them off the text that is still to be read."""
        self.values[self.rows[chosen]] = values
        self.rows, self.text = self.rows[~chosen], self.text.filter(~chosen)
        self.readable = {mark: readable[~chosen] for mark, readable in self.readable.items()}

    def proves(self, mark: str) -> np.ndarray:
        """Which cells are numbers with this decimal mark, and not with the other."""
        return self.readable[mark] & ~self.readable[_OTHER_MARK[mark]]

    def show(self, chosen: np.ndarray) -> tuple[int, str]:
        """Return the row and the quoted text of the first ``chosen`` cell, for a message."""
        first = int(chosen.argmax())
        return int(self.rows[first]), quoted(self.text[first].as_py())


def is_upper_bound(column: Column) -> np.ndarray:
    """Which cells are written as in ``<0.5``."""
    return pc.match_substring_regex(_tidy(as_text(column)), _UPPER_BOUND).to_numpy()


def _split(column: Column, missing_words: Sequence[str], has_bounds: bool) -> _Cells:
    values = np.full(len(column), np.nan)
    if isinstance(column, list):
        column = [cell.value if isinstance(cell, Formatted) else cell for cell in column]
        values[:] = [cell if type(cell) in (int, float) else np.nan for cell in column]
        column = [None if type(cell) in (int, float) else cell for cell in column]
    elif any(test(column.type) for test in (pa.types.is_integer, pa.types.is_floating, pa.types.is_decimal)):
        values[:] = column.cast(pa.float64(), safe=False).to_numpy()
        column = []
    text = _tidy(as_text(column))
    present = pc.invert(pc.is_in(text, pa.array(missing_words, pa.large_string())))
    text = text.filter(present)
    text = pc.replace_substring_regex(text, _UPPER_BOUND, r"\1") if has_bounds else text
    readable = {mark: _matches(text, f"{_plain(mark)}|{_grouped(mark)}") for mark in _OTHER_MARK}
    return _Cells(values, np.flatnonzero(present.to_numpy()), text, readable)


def _refuse_cells(table: Table, index: int, rows: np.ndarray, cause: str, advice: str = "") -> None:
    if len(rows):
        cell = table.row_text(rows[0])[index]
        others = f" The same goes for {table.describe_rows(rows[1:])}." if len(rows) > 1 else ""
        advice = advice or "Correct it, or declare it with --missing if it marks a gap."
        if cell.startswith("="):
            advice = "If it is a formula, open the file in a spreadsheet and save it, to store the result."
        raise InputError(f"{table.describe_cell(rows[0], index)}: {quoted(cell)} {cause}. {advice}{others}")


def _refuse_unreadable(table: Table, index: int, cells: _Cells) -> None:
    rows = cells.rows[cells.unreadable]
    limits = _matches(cells.text.filter(cells.unreadable), _DETECTION_LIMIT)
    advice = (
        "Leaving it out would bias the map. --censored reads a target such as <0.5 as a value below 0.5. "
        "Replace any other with an estimate."
    )
    _refuse_cells(table, index, rows[limits], "is a detection limit, not a value", advice)
    _refuse_cells(table, index, rows, "is not a number")


def _settle_angles(table: Table, columns: Mapping[int, _Cells], inputs: Mapping[int, str | None]) -> None:
    """Read the ``inputs``' coordinates, where something shows that 20W is not watts and 5:30 not a time."""
    texts = {index: columns[index].text.filter(columns[index].unreadable) for index in inputs}
    found = {index: read_angles(text.to_pylist()) for index, text in texts.items() if len(text)}
    named = {index: axis or axis_of(table.names[index]) for index, axis in inputs.items()}
    paired = all(any(angles.on(axis).any() for angles in found.values()) for axis in AXES)
    for index, angles in found.items():
        cells, rows = columns[index], columns[index].rows[columns[index].unreadable]
        lettered = angles.letters != ""
        valid = ~np.isnan(angles.degrees) & (bool(named[index]) | angles.marked | (paired & lettered))
        axis = named[index] or max(AXES, key=lambda axis: angles.on(axis).sum())
        advice = "Correct it, or check the order of --inputs."
        _refuse_cells(table, index, rows[valid & lettered & ~angles.on(axis)], f"is not a {axis}", advice)
        if np.isin(angles.letters[valid], ["s", "w"]).any():
            bare = np.setdiff1d(
                cells.rows[_matches(cells.text, r"[^-+]*[1-9][^-+]*")], rows[lettered | ~valid]
            )
            bare = np.union1d(bare, np.flatnonzero(cells.values > 0))
            cause = "has no hemisphere, unlike others in its column"
            _refuse_cells(table, index, bare, cause, "Add its letter, or declare it with --missing.")
        if table.style and pc.any(pc.match_substring(texts[index].filter(valid), ",")).as_py():
            table.style.decimal = ","
        cells.settle(np.isin(cells.rows, rows[valid]), angles.degrees[valid])


def _decimal_mark(table: Table, index: int, cells: _Cells, table_marks: set[str]) -> str:
    """Work out a column's decimal mark, or raise if a cell such as 1,234 leaves it in doubt."""
    own = [mark for mark in _OTHER_MARK if cells.proves(mark).any()]
    if len(own) == 2:
        (row, point), (other_row, comma) = cells.show(cells.proves(".")), cells.show(cells.proves(","))
        raise InputError(
            f"{table.describe_cell(row, index)}: {point} has a decimal point, but {comma} in row "
            f"{table.row_numbers[other_row]} has a decimal comma. Use one of them throughout."
        )
    delimiter = table.style.delimiter if table.style else None
    usual = "," if delimiter == ";" else "."
    mark = own[0] if own else next(iter(table_marks)) if len(table_marks) == 1 else usual
    separator = _OTHER_MARK[mark]
    has_separator = pc.match_substring(cells.text, separator).to_numpy()
    doubtful = has_separator & cells.readable[separator]
    grouping_proved = (has_separator & ~doubtful).any() or (separator == delimiter and mark in table_marks)
    if doubtful.any() and not grouping_proved:
        row, cell = cells.show(doubtful)
        raise InputError(
            f"{table.describe_cell(row, index)}: {cell} is ambiguous, as {separator!r} may mark decimals or "
            "thousands. Say which the file uses, with --decimal point or --decimal comma."
        )
    return mark


def read_numbers(
    table: Table,
    indices: Sequence[int],
    missing: Sequence[str],
    decimal: str | None,
    inputs: Mapping[int, str | None] | None = None,
    bounded: int | None = None,
) -> list[np.ndarray]:
    """Return the columns at ``indices`` as float64, with NaN for what is missing.

    Args:
        table: The table. It keeps the numbers and the decimal mark, for writing.
        indices: The positions of the columns.
        missing: Further spellings of a missing value, as numbers or as words.
        decimal: ``"."`` or ``","``, or None to work it out.
        inputs: The positions that may hold coordinates, each with "longitude" or "latitude" if that is known.
        bounded: The position of a column in which ``<0.5`` is read as 0.5.
    """
    words, sentinels = list(MISSING_WORDS), []
    for word in missing:
        words.append(word.strip().lower().replace("\u2212", "-"))
        with suppress(ValueError):
            sentinels.append(float(words[-1].replace(",", ".")))
            if np.isfinite(sentinels[-1]):
                words.pop()
    columns = {index: _split(table.columns[index], words, index == bounded) for index in indices}
    inputs = inputs or {}
    _settle_angles(table, columns, inputs)
    for index, cells in columns.items():
        _refuse_unreadable(table, index, cells)
    table_marks = {mark for mark in _OTHER_MARK for cells in columns.values() if cells.proves(mark).any()}
    result = {}
    for index, cells in columns.items():
        mark = decimal or _decimal_mark(table, index, cells, table_marks)
        _refuse_cells(
            table, index, cells.rows[~cells.readable[mark]], f"is not a number with decimal {mark!r}"
        )
        cells.values[cells.rows] = _parse(cells.text, mark)
        if table.style and mark == "," and pc.any(pc.match_substring(cells.text, ",")).as_py():
            table.style.decimal = ","
        if index != bounded:  # As plain numbers, the output would lose its bounds.
            table.numbers[index] = cells.values
        result[index] = np.where(is_sentinel(cells.values, sentinels), np.nan, cells.values)
        _refuse_cells(table, index, np.flatnonzero(np.isinf(result[index])), "is not a finite number")
        warn_of_sentinels(partial(table.describe_cell, column=index), result[index], is_input=index in inputs)
    check_for_totals(table, list(result.values()))
    return [result[index] for index in indices]


def is_sentinel(values: np.ndarray, sentinels: Sequence[float]) -> np.ndarray:
    """Which ``values`` are among the declared codes for a gap."""
    # A file that has been through single precision holds -999.9 as -999.900024.
    with np.errstate(over="ignore"):
        return np.isin(values, [*sentinels, *np.array(sentinels, np.float32).tolist()])


def typed_column(table: Table, index: int) -> Column:
    """Return a column for a format that has types: text becomes numbers only where nothing is lost."""
    column = table.columns[index]
    if table.style is None or isinstance(column, list) or column.type != pa.large_string():
        return column
    if index in table.numbers:
        return pa.chunked_array([pa.array(table.numbers[index], mask=np.isnan(table.numbers[index]))])
    text = pc.if_else(pc.equal(column, ""), None, column)
    cells, mark = text.drop_null(), table.style.decimal
    # Leading zeros, trailing zeros (version 1.10) and long runs of digits all suggest an identifier.
    number = rf"-?(0|[1-9]\d{{0,10}})([{mark}](0|\d*[1-9]))?"
    if len(cells) == 0 or not _matches(cells, number).all() or pc.max(pc.utf8_length(cells)).as_py() > 16:
        return column
    whole = not pc.any(pc.match_substring(cells, mark)).as_py()
    return pc.replace_substring(text, mark, ".").cast(pa.int64() if whole else pa.float64())
