"""Tables as text: CSV, TSV, and columns separated by spaces."""

import csv
import io
from collections.abc import Callable, Collection, Iterator, Sequence
from itertools import islice
from typing import BinaryIO

import numpy as np
import pyarrow as pa

from torch_muygps._support.progress import progress_bar
from torch_muygps.errors import InputError
from torch_muygps.io import limits
from torch_muygps.io.messages import counted, listed, warn
from torch_muygps.io.tables.encoding import detect_encoding
from torch_muygps.io.tables.header import Header, used_columns
from torch_muygps.io.tables.layout import SPACES, find_layout, split_rows
from torch_muygps.io.tables.remarks import COMMENT_SIGNS, Comments
from torch_muygps.io.tables.table import Table, TextStyle, as_text, check_size

_BATCH_CELLS = 2**16
_HEAD_CHARACTERS = 2**22
_LONGEST_CELL = 2**30  # The csv module's own limit is too small for a polygon in a GIS export.


def read_delimited(
    source: str,
    content: bytes,
    wanted: Sequence[str],
    missing: Collection[str],
    encoding: str | None,
    progress: bool | None,
) -> Table:
    """Read every cell as text. The ``wanted`` columns show where the table starts."""
    encoding = detect_encoding(source, content, wanted, encoding)
    if not encoding.startswith(("utf-16", "utf-32")):
        content = content.removesuffix(b"\x1a")  # The end-of-file mark of DOS.
        check_size(source, content.count(b"\n") - limits.MAX_TITLE_ROWS, 0)
    stream = io.TextIOWrapper(io.BytesIO(content), encoding, newline="")
    usual_limit = csv.field_size_limit(_LONGEST_CELL)
    try:
        delimiter, header = find_layout(stream.read(_HEAD_CHARACTERS), wanted, missing)
        check_size(source, 0, len(header.names))
        comments = Comments(used_columns(source, header, wanted), len(header.names))
        stream.seek(0)
        with progress_bar("read", None, progress, unit="row") as bar:
            table = _read_rows(source, stream, delimiter, header, comments, bar.update)
    finally:
        csv.field_size_limit(usual_limit)
    # The output is UTF-8. Without a byte order mark, Excel would read it in the code page that it saved in.
    marked = encoding != "utf-8" and not content.decode(encoding).isascii()
    table.style = TextStyle("\t" if delimiter == SPACES else delimiter, byte_order_mark=marked)
    return comments.settle(table)


def _read_header(stream: io.TextIOWrapper, delimiter: str, header: Header) -> tuple[list[str], bool]:
    """Move to the table's body. Return the names as written, and whether spaces follow each delimiter."""
    has_row = header.is_row and delimiter != SPACES
    list(islice(split_rows(stream, delimiter), header.position + (not has_row)))
    if not has_row:
        return [header.names[0].removeprefix("# "), *header.names[1:]], True
    as_written = next(split_rows(stream, delimiter, skip_spaces=False))
    # Spaces are part of a cell, unless the header shows that they follow every delimiter.
    spaced = len(as_written) > 1 and all(name.startswith(" ") for name in as_written[1:])
    return header.names if spaced or len(as_written) != len(header.names) else as_written, spaced


def _body(
    stream: io.TextIOWrapper, delimiter: str, spaced: bool, comments: Comments, number: int
) -> Iterator[tuple[int, list[str]]]:
    """Yield the rows, counting from ``number``. A comment is an empty row, whatever quotes it holds."""
    starts_row = True

    def is_prose(line: str) -> bool:
        row = next(split_rows([line], delimiter))
        runs_on = row[-1].endswith(("\n", "\r")) and " " not in row[0]  # As in #A1,"a cell of two lines
        return not runs_on and comments.is_prose(number, line, row)

    def lines() -> Iterator[str]:
        nonlocal starts_row
        for line in stream:
            skipped = starts_row and line.lstrip(" ").startswith(COMMENT_SIGNS) and is_prose(line)
            starts_row = False
            yield "" if skipped else line

    for row in split_rows(lines(), delimiter, skip_spaces=spaced, strict=True):
        yield number, row
        starts_row, number = True, number + 1


def _uneven_row(source: str, number: int, cells: int, header: Header, delimiter: str) -> InputError:
    advice = f"A cell that holds {delimiter!r} must stand in double quotes."
    if delimiter == SPACES:
        advice = "Between spaces, write an empty cell as NA, and put one that holds a space in double quotes."
    return InputError(
        f"{source}, row {number} has {counted(cells, 'cell')}, but the "
        f"{'header' if header.is_row else 'table'} has {len(header.names)}. {advice}"
    )


def _read_rows(
    source: str,
    stream: io.TextIOWrapper,
    delimiter: str,
    header: Header,
    comments: Comments,
    advance: Callable[[int], object],
) -> Table:
    names, spaced = _read_header(stream, delimiter, header)
    width = len(names)
    named_width = max(index for index, name in enumerate(names) if name.strip()) + 1
    chunks: list[list[pa.Array]] = [[] for _ in names]
    batch: list[list[str]] = []
    batch_rows = max(_BATCH_CELLS // width, 256)
    empty: list[int] = []
    short: list[int] = []

    def store_batch() -> None:
        for chunk, cells in zip(chunks, zip(*batch, strict=True), strict=False):
            chunk.append(pa.array(cells, pa.large_string()))
        check_size(source, number - len(empty) - header.position - 1, width)
        advance(len(batch))
        batch.clear()

    number = header.position + 1
    try:
        for number, row in _body(stream, delimiter, spaced, comments, header.position + 2):
            if not "".join(row).strip():
                empty.append(number)
                continue
            if len(row) != width:
                # Between spaces nothing shows which cell a short row lacks.
                if delimiter == SPACES or "".join(row[width:]).strip():
                    raise _uneven_row(source, number, len(row), header, delimiter)
                if len(row) < named_width:
                    short.append(number)
                row = (row + [""] * width)[:width]
            batch.append(row)
            if len(batch) == batch_rows:
                store_batch()
    except csv.Error as error:
        raise InputError(
            f"{source}, row {number + 1}: a double quote opens a cell and does not close it ({error})."
        ) from error
    store_batch()
    if short:
        warn(f"{source} has fewer cells than its header in row {listed(short)}. The rest count as empty.")
    row_numbers = np.setdiff1d(np.arange(header.position + 2, number + 1), empty, assume_unique=True)
    return Table(source, names, [pa.chunked_array(chunk, pa.large_string()) for chunk in chunks], row_numbers)


def write_delimited(table: Table, file: BinaryIO, style: TextStyle, progress: bool | None) -> None:
    """Write ``table`` as UTF-8."""
    _write_whole(
        file, _lines([table.names], style.delimiter).encode("utf-8-sig" if style.byte_order_mark else "utf-8")
    )
    step = max(_BATCH_CELLS // len(table.names), 256)
    with progress_bar("write", len(table), progress, unit="row") as bar:
        for start in range(0, len(table), step):
            cells = [
                as_text(column[start : start + step], style.decimal).to_pylist() for column in table.columns
            ]
            _write_whole(file, _lines(list(zip(*cells, strict=True)), style.delimiter, is_body=True).encode())
            bar.update(len(cells[0]))
    file.flush()


def _write_whole(file: BinaryIO, content: bytes) -> None:
    while content:  # Unbuffered standard output may take only a part.
        content = content[file.write(content) :]


def _lines(rows: Sequence[Sequence[str]], delimiter: str, *, is_body: bool = False) -> str:
    text = io.StringIO()
    csv.writer(text, delimiter=delimiter, lineterminator="\n").writerows(rows)
    # Older Pythons leave a bare carriage return unquoted, and a bare "# " would be read back as a comment.
    if "\r" in text.getvalue() or (is_body and any(row[0].startswith(("# ", "##")) for row in rows)):
        text = io.StringIO()
        csv.writer(text, delimiter=delimiter, lineterminator="\n", quoting=csv.QUOTE_ALL).writerows(rows)
    return text.getvalue()
