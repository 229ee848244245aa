"""Excel workbooks (xlsx)."""

import datetime
import io
import math
import warnings
import zipfile
from collections.abc import Collection, Sequence
from contextlib import suppress
from decimal import Decimal
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import openpyxl
import pyarrow as pa
import pyarrow.compute as pc
from openpyxl.cell import WriteOnlyCell

from torch_muygps._support.progress import progress_bar
from torch_muygps.errors import InputError
from torch_muygps.io import limits
from torch_muygps.io.messages import listed, quoted
from torch_muygps.io.tables.escapes import escaped, load_with_escapes, unescaped
from torch_muygps.io.tables.header import Header, count_found, find_header, folded, used_columns
from torch_muygps.io.tables.numbers import typed_column
from torch_muygps.io.tables.remarks import COMMENT_SIGNS, Comments
from torch_muygps.io.tables.table import Formatted, Table, as_text, cell_text, check_memory, check_size

_LONGEST_CELL = 32_767
_EXACT_DIGITS = 15
_BYTES_PER_XML_BYTE = 3


def read_workbook(
    source: str,
    content: bytes,
    wanted: Sequence[str],
    missing: Collection[str],
    sheet_name: str | None,
    progress: bool | None,
) -> Table:
    """Read the named sheet, or else the one sheet that has the ``wanted`` columns."""
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            check_memory(source, _BYTES_PER_XML_BYTE * sum(part.file_size for part in archive.infolist()))
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # About styles and extensions, not cells.
            return _read(source, content, wanted, missing, sheet_name, progress)
    except (InputError, MemoryError):
        raise
    except Exception as error:  # openpyxl passes on whatever its zip and XML readers raise.
        raise InputError(f"{source} is not a whole xlsx workbook: {error}.") from error


def _read(
    source: str,
    content: bytes,
    wanted: Sequence[str],
    missing: Collection[str],
    sheet_name: str | None,
    progress: bool | None,
) -> Table:
    book = load_with_escapes(content)
    sheet, header = _choose_sheet(source, book.worksheets, wanted, missing, sheet_name)
    comments = Comments(used_columns(source, header, wanted), len(header.names))
    rows: dict[int, list[Any]] = {}
    valueless = set()
    with progress_bar("read", None, progress, unit="row") as bar:
        for number, cells in islice(enumerate(sheet.iter_rows(), 1), header.position + 1, None):
            rows[number] = [_content(cell) for cell in cells]
            valueless |= {(number, cell.column) for cell in cells if _may_be_uncomputed(cell)}
            bar.update()
    if valueless:
        # A formula that no spreadsheet has computed reads as empty, and would pass for a gap.
        formulas = openpyxl.load_workbook(io.BytesIO(content), read_only=True)[sheet.title]
        formulas.reset_dimensions()
        for number, values in enumerate(formulas.iter_rows(values_only=True), 1):
            for column, value in enumerate(values, 1):
                if value is not None and (number, column) in valueless:
                    rows[number][column - 1] = getattr(value, "text", str(value))
    for row in rows.values():
        while row and row[-1] is None:  # Colour alone can make a row thousands of cells wide.
            row.pop()
    rows = {number: row for number, row in rows.items() if not _is_skipped(number, row, comments)}
    width = max(map(len, [header.names, *rows.values()]))
    check_size(source, len(rows), width)
    check_memory(source, 8 * len(rows) * width)
    columns = [[row[index] if index < len(row) else None for row in rows.values()] for index in range(width)]
    names = header.names + [""] * (width - len(header.names))
    return comments.settle(Table(source, names, list(columns), np.array(list(rows), dtype=np.int64)))


def _is_skipped(number: int, row: list[Any], comments: Comments) -> bool:
    if row and isinstance(row[0], str) and row[0].startswith(COMMENT_SIGNS):
        cells = [cell_text(cell) for cell in row] + [""] * comments.width
        return comments.is_prose(number, row[0], cells[: comments.width])
    return not any(cell_text(cell).strip() for cell in row)


def _content(cell: Any) -> Any:
    if isinstance(cell.value, str):
        return unescaped(cell.value)
    if cell.value is None or cell.number_format == "General":
        return cell.value
    return Formatted(cell.value, cell.number_format)


def _may_be_uncomputed(cell: Any) -> bool:
    return cell.value is None and cell.data_type == "n" and hasattr(cell, "column")


def _choose_sheet(
    source: str, sheets: list[Any], wanted: Sequence[str], missing: Collection[str], name: str | None
) -> tuple[Any, Header]:
    def first_rows(sheet: Any) -> list[list[str]]:
        sheet.reset_dimensions()  # Some programs record a wrong size, which would cut the table short.
        rows = islice(sheet.iter_rows(values_only=True), limits.MAX_TITLE_ROWS + 2)
        return [[unescaped(cell_text(cell)) for cell in row] for row in rows]

    if name is not None:
        titles = listed([quoted(sheet.title) for sheet in sheets], most=12)
        sheets = [sheet for sheet in sheets if sheet.title == name] or [
            sheet for sheet in sheets if folded(sheet.title) == folded(name)
        ]
        if not sheets:
            raise InputError(f"{source} has no sheet {quoted(name)}. Its sheets are {titles}.")
    candidates = [(sheet, find_header(first_rows(sheet), wanted, missing)) for sheet in sheets]
    complete = [pair for pair in candidates if pair[1].found == len(wanted)]
    named = [
        pair for pair in complete if pair[1].is_row and count_found(pair[1].names, wanted) == len(wanted)
    ]
    complete = named or complete
    complete = [pair for pair in complete if pair[0].sheet_state == "visible"] or complete
    if len(complete) > 1:
        titles = listed([quoted(sheet.title) for sheet, _ in complete])
        raise InputError(f"{source} has these columns on several sheets: {titles}. Choose one with --sheet.")
    return complete[0] if complete else max(candidates, key=lambda pair: pair[1].merit)


def check_fits_workbook(table: Table, added_columns: int) -> None:
    """Refuse a table that a workbook could hold only in part."""
    advice = "Write .csv or .parquet instead."
    if len(table) > limits.MAX_WORKBOOK_ROWS or len(table.names) + added_columns > limits.MAX_COLUMNS:
        raise InputError(
            f"A workbook holds {limits.MAX_WORKBOOK_ROWS:,} rows and {limits.MAX_COLUMNS:,} columns, and "
            f"this table needs {len(table):,} and {len(table.names) + added_columns:,}. {advice}"
        )
    cause = f"a workbook's cell cannot hold more than {_LONGEST_CELL:,} characters. {advice}"
    for index, (name, column) in enumerate(zip(table.names, table.columns, strict=True)):
        if len(escaped(name)) > _LONGEST_CELL:
            raise InputError(f"{table.source}, the name of column {index + 1}: {cause}")
        text = as_text(column)
        # openpyxl would cut the text short, and it counts an escape as seven characters.
        for row in np.flatnonzero(pc.utf8_length(text).to_numpy() > _LONGEST_CELL // 7).tolist():
            if len(escaped(text[row].as_py())) > _LONGEST_CELL:
                raise InputError(f"{table.describe_cell(row, index)}: {cause}")


def write_workbook(table: Table, path: Path, progress: bool | None) -> None:
    """Write ``table`` as one sheet. Text is stored as text, even if it looks like a formula or a number."""
    book = openpyxl.Workbook(write_only=True)
    sheet = book.create_sheet("Table")
    sheet.freeze_panes = "A2"
    columns = [typed_column(table, index) for index in range(len(table.names))]
    cells = [column if isinstance(column, list) else _python_values(column) for column in columns]
    packed = io.BytesIO()  # On a full disk, openpyxl would leave its zip open, to fail again at exit.
    try:
        sheet.append([_cell(sheet, name) for name in table.names])
        with progress_bar("write", len(table), progress, unit="row") as bar:
            for row in zip(*cells, strict=True):
                sheet.append([_cell(sheet, value) for value in row])
                bar.update()
        sheet.close()
        book.save(packed)
    except OSError as error:
        with suppress(Exception):  # The sheet's scratch file would fail again at exit too.
            sheet.close()
        error.strerror = f"{error.strerror} in the temporary folder, which TMPDIR can move"
        raise
    path.write_bytes(packed.getbuffer())


def _python_values(column: pa.ChunkedArray) -> list[Any]:
    if column.type == pa.float32():  # Widening 0.1 directly would show 0.10000000149.
        column = column.cast(pa.string()).cast(pa.float64())
    return column.to_pylist()


def _has_native_form(value: Any) -> bool:
    if isinstance(value, float):
        return math.isfinite(value)
    if isinstance(value, int | Decimal):
        return len(Decimal(value).as_tuple().digits) <= _EXACT_DIGITS
    if isinstance(value, datetime.date | datetime.time | datetime.timedelta):
        return getattr(value, "tzinfo", None) is None and getattr(value, "year", 1900) >= 1900
    return False


def _cell(sheet: Any, value: Any) -> Any:
    if isinstance(value, Formatted):
        cell = WriteOnlyCell(sheet, value.value)
        cell.number_format = value.number_format
        return cell
    if value is None or value == "" or (isinstance(value, float) and math.isnan(value)):
        return None
    if _has_native_form(value):
        return value
    cell = WriteOnlyCell(sheet, escaped(str(value)))
    cell.data_type = "s"
    return cell
