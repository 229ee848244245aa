"""One way in and one way out for every table format."""

import sys
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import BinaryIO

import pyarrow.compute as pc

from torch_muygps.cli.messages import quoted
from torch_muygps.cli.tables.delimited import read_delimited, write_delimited
from torch_muygps.cli.tables.header import folded
from torch_muygps.cli.tables.parquet import read_parquet, write_parquet
from torch_muygps.cli.tables.table import Column, Table, TextStyle, as_text, check_memory
from torch_muygps.cli.tables.workbook import check_fits_workbook, read_workbook, write_workbook
from torch_muygps.errors import InputError
from torch_muygps.files import replacing

_BYTES_PER_FILE_BYTE = 6
_UNREADABLE = {
    b"\xd0\xcf\x11\xe0": "an old or password-protected Excel file. Save it as plain .xlsx or as .csv",
    b"\x1f\x8b": "compressed. Unpack it first",
}


def read_table(
    path: Path,
    wanted: Sequence[str],
    *,
    encoding: str | None = None,
    sheet: str | None = None,
    progress: bool | None = False,
) -> Table:
    """Read the table that has the ``wanted`` columns. The content decides the format, and "-" is stdin."""
    if str(path) == "-":
        source, content = "standard input", sys.stdin.buffer.read()
    else:
        source = str(path)
        check_memory(source, _BYTES_PER_FILE_BYTE * path.stat().st_size)
        content = path.read_bytes()
    for signature, cause in _UNREADABLE.items():
        if content.startswith(signature):
            raise InputError(f"{source} is {cause}.")
    if content.startswith(b"PK\x03\x04"):
        table = read_workbook(source, content, wanted, sheet, progress)
    elif sheet is not None:
        raise InputError(f"--sheet is for workbooks, and {source} is not one.")
    elif content.startswith(b"PAR1") and (content.endswith(b"PAR1") or b"\0" in content[:4096]):
        table = read_parquet(source, content, wanted)
    else:
        table = read_delimited(source, content, wanted, encoding, progress)
    if len(table) == 0:
        raise InputError(f"{source} has a header but no rows.")
    pairs = zip(table.names, table.columns, strict=True)
    kept = [(name, column) for name, column in pairs if name.strip() or not _is_blank(column)]
    return replace(table, names=[name for name, _ in kept], columns=[column for _, column in kept])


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
    """Write ``table`` atomically in the format of ``path``'s suffix, or as text to an open stream."""
    style = table.style or TextStyle()
    if not isinstance(path, Path):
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
