"""One way in and one way out for every table format."""

import sys
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import replace
from pathlib import Path
from typing import BinaryIO

import numpy as np
import pyarrow.compute as pc

from torch_muygps._support.files import naming_when_full, replacing
from torch_muygps.errors import InputError
from torch_muygps.io.messages import STANDARD_OUTPUT, quoted, say
from torch_muygps.io.signatures import refuse_other_format
from torch_muygps.io.tables.archives import ZIP, unpacked
from torch_muygps.io.tables.cells import is_word
from torch_muygps.io.tables.delimited import read_delimited, write_delimited
from torch_muygps.io.tables.header import find_column, folded
from torch_muygps.io.tables.parquet import read_parquet, write_parquet
from torch_muygps.io.tables.remarks import count_unit_rows
from torch_muygps.io.tables.table import Column, Table, TextStyle, as_text, check_file_size
from torch_muygps.io.tables.workbook import check_fits_workbook, read_workbook, write_workbook


def read_table(
    path: Path,
    wanted: Sequence[str],
    *,
    missing: Collection[str] = (),
    encoding: str | None = None,
    sheet: str | None = None,
    progress: bool | None = False,
) -> Table:
    """Read the table that has the ``wanted`` columns. The content decides the format, and "-" is stdin."""
    if str(path) == "-":
        source, content = "standard input", sys.stdin.buffer.read()
    else:
        source = str(path)
        check_file_size(source, path.stat().st_size)
        content = path.read_bytes()
    content = unpacked(source, content)
    refuse_other_format(source, content)
    if content.startswith(ZIP):
        table = read_workbook(source, content, wanted, missing, sheet, progress)
    elif sheet is not None:
        raise InputError(f"--sheet is for workbooks, and {source} is not one.")
    elif content.startswith(b"PAR1") and (content.endswith(b"PAR1") or b"\0" in content[:4096]):
        table = read_parquet(source, content)
    else:
        try:
            table = read_delimited(source, content, wanted, missing, encoding, progress)
        except InputError:
            refuse_other_format(source, content, reading_failed=True)
            raise
    if len(table) == 0:
        raise InputError(f"{source} has a header but no rows.")
    used = [find_column(source, table.names, name) for name in wanted]
    if count := count_unit_rows(table, used, missing):
        units = np.arange(len(table)) < count
        if progress is not False:
            cells = ", ".join(quoted(table.row_text(0)[index]) for index in used)
            say(f"Skipping {table.describe_rows(units)} of {source} as units or formats: {cells}")
        words = {index: cell.strip() for index, cell in enumerate(table.row_text(0)) if is_word(cell)}
        table = replace(table.take(~units), units=words)
    # Dropping an empty column must not move one that is picked by number.
    fixed = max(
        (index for index, name in zip(used, wanted, strict=True) if name == str(index + 1)), default=-1
    )
    kept = [
        index
        for index, (name, column) in enumerate(zip(table.names, table.columns, strict=True))
        if index <= fixed or name.strip() or not _is_blank(column)
    ]
    names, columns = [table.names[index] for index in kept], [table.columns[index] for index in kept]
    named = {place: table.units[index] for place, index in enumerate(kept) if index in table.units}
    return replace(table, names=names, columns=columns, units=named)


def _is_blank(column: Column) -> bool:
    return pc.all(pc.equal(pc.utf8_trim_whitespace(as_text(column)), "")).as_py()


def check_writable(table: Table, added: Sequence[str], path: Path | None) -> None:
    """Refuse, before any long work, a table that could not be written with the ``added`` columns."""
    taken = {folded(name) for name in table.names}
    for name in added:
        if folded(name) in taken:
            raise InputError(f"{table.source} already has a column {quoted(name)}. Rename or remove it.")
    suffix = path.suffix.lower() if path else None
    if suffix == ".xlsx":
        check_fits_workbook(table, len(added))
    name, count = Counter(table.names).most_common(1)[0]
    if suffix == ".parquet" and count > 1:
        raise InputError(f"{table.source} has {count} columns named {quoted(name)}, and Parquet allows one.")


def write_table(table: Table, path: Path | BinaryIO, *, progress: bool | None = False) -> None:
    """Write ``table`` atomically in the format of ``path``'s suffix, or as text to standard output."""
    style = table.style or TextStyle()
    if not isinstance(path, Path):
        with naming_when_full(STANDARD_OUTPUT):
            write_delimited(
                table, path, replace(style, byte_order_mark=False), False if path.isatty() else progress
            )
        return
    suffix = path.suffix.lower()
    if suffix == ".tsv":
        style = replace(style, delimiter="\t")
    elif suffix == ".csv" and style.delimiter not in ",;":
        style = replace(style, delimiter=";" if style.decimal == "," else ",")
    with replacing(path) as draft:
        if suffix == ".xlsx":
            write_workbook(table, draft, progress)
        elif suffix == ".parquet":
            write_parquet(table, draft)
        else:
            with draft.open("wb") as file:
                write_delimited(table, file, style, progress)
