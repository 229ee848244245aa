"""A table in memory, with every cell as its file had it."""

import datetime
import re
from dataclasses import dataclass, field, replace
from itertools import compress
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from torch_muygps.errors import InputError
from torch_muygps.io import limits
from torch_muygps.io.messages import listed

_BYTES_PER_FILE_BYTE = 6


class Formatted(NamedTuple):
    """A workbook's cell that has a number format."""

    value: Any
    number_format: str


# A column of a workbook is a list, because its cells need not share a type.
Column: TypeAlias = pa.ChunkedArray | list[Any]


@dataclass
class TextStyle:
    """How a text file spells its table, so that the output can spell it the same way."""

    delimiter: str = ","
    decimal: str = "."
    byte_order_mark: bool = False


@dataclass
class Table:
    """Named columns of equal length.

    Attributes:
        source: What messages call the table.
        names: The header, as written.
        columns: The cells.
        row_numbers: Where each row stood in its file, counting from 1 as a spreadsheet does.
        style: The spelling of the text file that it came from; None if its cells have types of their own.
        numbers: The columns that were read as numbers, by position, with declared sentinels left in.
        schema: A Parquet file's own, with its metadata and that of its columns.
        units: What a row of units says, by position.
        shapes: The rows' geometry, as a GeoSeries, if they have one.
    """

    source: str
    names: list[str]
    columns: list[Column]
    row_numbers: np.ndarray
    style: TextStyle | None = None
    numbers: dict[int, np.ndarray] = field(default_factory=dict)
    schema: pa.Schema | None = None
    units: dict[int, str] = field(default_factory=dict)
    shapes: Any = None

    def __len__(self) -> int:
        return len(self.row_numbers)

    def append(self, name: str, values: np.ndarray | pa.Array) -> None:
        """Add a column: typed cells, or numbers in which NaN stands for an empty cell."""
        cells = values if isinstance(values, pa.Array) else pa.array(values, mask=np.isnan(values))
        self.names.append(name)
        self.columns.append(pa.chunked_array([cells]))

    def take(self, kept: np.ndarray) -> "Table":
        """Return the rows that the mask ``kept`` selects, before any column is read as numbers."""
        columns = [
            list(compress(column, kept)) if isinstance(column, list) else column.filter(kept)
            for column in self.columns
        ]
        return replace(self, columns=columns, row_numbers=self.row_numbers[kept])

    def row_text(self, row: int) -> list[str]:
        """Spell one row's cells as text."""
        return [as_text(column[row : row + 1])[0].as_py() for column in self.columns]

    def describe_rows(self, chosen: np.ndarray) -> str:
        """Name the first rows that the mask ``chosen`` selects."""
        rows = self.row_numbers[chosen].tolist()
        return f"row{'s' if len(rows) > 1 else ''} {listed(rows)}"

    def describe_cell(self, row: int, column: int) -> str:
        """Name a cell as its owner would look for it."""
        return f"{self.source}, row {self.row_numbers[row]}, column {self.names[column].strip()!r}"


def check_size(source: str, rows: int, columns: int) -> None:
    """Refuse a table that is past the limits."""
    if rows > limits.MAX_ROWS:
        raise InputError(f"{source} has more than {limits.MAX_ROWS:,} rows, which is the limit.")
    if columns > limits.MAX_COLUMNS:
        raise InputError(f"{source} has {columns:,} columns, and the limit is {limits.MAX_COLUMNS:,}.")


def check_memory(what: str, size: int) -> None:
    """Refuse a table or a grid that would take ``size`` bytes, if they are not there."""
    if size > 2**28:
        # The library's check loads torch, which a small table should not wait for.
        from torch_muygps._support.checks import require_memory

        require_memory(size, what, "Work on it in smaller parts.")


def check_file_size(source: str, size: int) -> None:
    """Refuse a file of ``size`` bytes if its table would not fit in memory."""
    check_memory(source, _BYTES_PER_FILE_BYTE * size)


def cell_text(cell: Any, decimal: str = ".") -> str:
    """Spell a typed cell as text, with ``decimal`` as the mark in numbers."""
    if isinstance(cell, Formatted):
        if isinstance(cell.value, int) and re.fullmatch("0+", cell.number_format):
            return f"{cell.value:0{len(cell.number_format)}d}"  # A postcode, say.
        cell = cell.value
    if isinstance(cell, datetime.datetime) and cell.tzinfo is None and cell.time() == datetime.time():
        cell = cell.date()
    if isinstance(cell, float):
        return repr(cell).replace(".", decimal)
    return "" if cell is None else str(cell)


def as_text(column: Column, decimal: str = ".") -> pa.ChunkedArray:
    """Spell a column as text, with no nulls."""
    if not isinstance(column, list):
        try:
            text = column.cast(pa.large_string()).fill_null("")
        except (pa.ArrowInvalid, pa.ArrowNotImplementedError):  # Lists, structures and raw bytes.
            column = column.to_pylist()
        else:
            if decimal != "." and pa.types.is_floating(column.type):
                return pc.replace_substring(text, ".", decimal)
            return text
    return pa.chunked_array([[cell_text(cell, decimal) for cell in column]], pa.large_string())
