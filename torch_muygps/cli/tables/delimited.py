"""CSV and TSV."""

import csv
import io
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from itertools import islice
from typing import BinaryIO

import numpy as np
import pyarrow as pa

from torch_muygps.cli import limits
from torch_muygps.cli.messages import listed, warn
from torch_muygps.cli.tables.encoding import detect_encoding
from torch_muygps.cli.tables.header import Header, find_column, find_header
from torch_muygps.cli.tables.table import Table, TextStyle, as_text, check_size
from torch_muygps.errors import InputError
from torch_muygps.progress import progress_bar

_DELIMITERS = ",;\t|"
_BATCH_CELLS = 2**16
_HEAD_CHARACTERS = 2**22
_LONGEST_CELL = 2**30  # The csv module's own limit is too small for a polygon in a GIS export.


def read_delimited(
    source: str, content: bytes, wanted: Sequence[str], encoding: str | None, progress: bool | None
) -> Table:
    """Read every cell as text. The header is the first row that holds the ``wanted`` names."""
    encoding = detect_encoding(source, content, wanted, encoding)
    if not encoding.startswith(("utf-16", "utf-32")):
        content = content.removesuffix(b"\x1a")  # The end-of-file mark of DOS.
        check_size(source, content.count(b"\n") - limits.MAX_TITLE_ROWS, 0)
    stream = io.TextIOWrapper(io.BytesIO(content), encoding, newline="")
    usual_limit = csv.field_size_limit(_LONGEST_CELL)
    try:
        delimiter, header = _find_layout(stream.read(_HEAD_CHARACTERS), wanted)
        check_size(source, 0, len(header.names))
        for name in wanted:
            find_column(source, header.names, name)
        stream.seek(0)
        with progress_bar("read", None, progress, unit="row") as bar:
            table = _read_rows(source, stream, delimiter, header, bar.update)
    finally:
        csv.field_size_limit(usual_limit)
    # The output is UTF-8. Without a byte order mark, Excel would read it in the code page that it saved in.
    marked = encoding != "utf-8" and not content.decode(encoding).isascii()
    table.style = TextStyle(delimiter, byte_order_mark=marked)
    return table


def _find_layout(head: str, wanted: Sequence[str]) -> tuple[str, Header]:
    def rows(delimiter: str) -> Iterator[list[str]]:
        with suppress(csv.Error):
            reader = csv.reader(io.StringIO(head, newline=""), delimiter=delimiter, skipinitialspace=True)
            yield from islice(reader, limits.MAX_TITLE_ROWS + 1)

    headers = {delimiter: find_header(rows(delimiter), wanted) for delimiter in _DELIMITERS}
    delimiter = max(headers, key=lambda delimiter: headers[delimiter].merit)
    header = headers[delimiter]
    if len(header.names) == 1 and any(len(row) > 1 for row in islice(rows(","), header.position, None)):
        return ";", header  # In a table of one column, a comma is part of a number.
    return delimiter, header


def _read_rows(
    source: str, stream: io.TextIOWrapper, delimiter: str, header: Header, advance: Callable[[int], object]
) -> Table:
    titles = csv.reader(stream, delimiter=delimiter, skipinitialspace=True)
    list(islice(titles, header.position))
    as_written = next(csv.reader(stream, delimiter=delimiter))
    # Spaces are part of a cell, unless the header shows that they follow every delimiter.
    spaced = len(as_written) > 1 and all(name.startswith(" ") for name in as_written[1:])
    names = header.names if spaced or len(as_written) != len(header.names) else as_written
    reader = csv.reader(stream, delimiter=delimiter, skipinitialspace=spaced, strict=True)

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
        for number, row in enumerate(reader, header.position + 2):
            if not "".join(row).strip():
                empty.append(number)
                continue
            if len(row) != width:
                if "".join(row[width:]).strip():
                    raise InputError(
                        f"{source}, row {number} has {len(row)} cells, but the header has {width}. "
                        f"A cell that holds {delimiter!r} must stand in double quotes."
                    )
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
            _write_whole(file, _lines(list(zip(*cells, strict=True)), style.delimiter).encode())
            bar.update(len(cells[0]))
    file.flush()


def _write_whole(file: BinaryIO, content: bytes) -> None:
    while content:  # Unbuffered standard output may take only a part.
        content = content[file.write(content) :]


def _lines(rows: Sequence[Sequence[str]], delimiter: str) -> str:
    text = io.StringIO()
    csv.writer(text, delimiter=delimiter, lineterminator="\n").writerows(rows)
    if "\r" in text.getvalue():  # Older Pythons leave a bare carriage return unquoted.
        text = io.StringIO()
        csv.writer(text, delimiter=delimiter, lineterminator="\n", quoting=csv.QUOTE_ALL).writerows(rows)
    return text.getvalue()
