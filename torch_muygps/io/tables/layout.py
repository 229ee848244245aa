"""How a text file lays out its table: what separates the cells, and where the names are."""

import csv
import io
import re
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import suppress
from itertools import islice, pairwise

from torch_muygps.io import limits
from torch_muygps.io.tables.cells import is_value, is_word, picked
from torch_muygps.io.tables.header import Header, count_found, find_header, folded, positions, usual_width
from torch_muygps.io.tables.remarks import COMMENT_SIGNS

SPACES = " "  # Stands for any run of white space.

_DELIMITERS = ",;\t|"
_SPACED_CELL = re.compile(r'"((?:[^"]|"")*)"(?!\S)|(\S+)')
_SEVERAL_CELLS = re.compile(r".*([;|\t]|,.*,).*|[-+\d.,eE]+( +[-+\d.,eE]+)+")
_GEOEAS_COUNT = re.compile(r"\s*([1-9]\d{0,4})(\s.*)?", re.DOTALL)  # A grid's size may follow.


def split_rows(
    lines: Iterable[str], delimiter: str, *, skip_spaces: bool = True, strict: bool = False
) -> Iterator[list[str]]:
    """Split ``lines`` into rows of cells, taking no more lines than each row needs."""
    if delimiter != SPACES:
        return csv.reader(lines, delimiter=delimiter, skipinitialspace=skip_spaces, strict=strict)
    return ([bare or text.replace('""', '"') for text, bare in _SPACED_CELL.findall(line)] for line in lines)


def find_layout(head: str, wanted: Sequence[str], missing: Collection[str]) -> tuple[str, Header]:
    """Return the delimiter and the header of the file that starts with ``head``."""
    geoeas = _geoeas_layout(head, wanted)
    if geoeas and geoeas[1].found == len(wanted):
        return geoeas
    rows = {delimiter: _first_rows(head, delimiter) for delimiter in _DELIMITERS + SPACES}
    rows[SPACES] = _without_lone_signs(rows[SPACES])
    headers = {key: find_header(rows[key], wanted, missing, spaced=key == SPACES) for key in rows}
    delimiter = max(_DELIMITERS, key=lambda key: headers[key].merit)
    best, spaced = headers[delimiter], headers[SPACES]
    if (indices := positions(wanted)) and count_found(best.names if best.is_row else [], wanted) < len(
        wanted
    ):
        delimiter = _delimiter_of_data(rows, indices)
    elif best.found < len(wanted) and geoeas:
        return geoeas
    elif _is_spaced(best, spaced, usual_width(rows[SPACES])):
        delimiter = SPACES
    header = headers[delimiter]
    if len(header.names) == 1 and any(len(row) > 1 for row in rows[","][max(header.position, 0) :]):
        return ";", header  # In a table of one column, a comma is part of a number.
    return delimiter, header


def _is_spaced(delimited: Header, spaced: Header, width: int) -> bool:
    """Spaces split any title into names, so they are the delimiter only where they do better."""
    if spaced.found > delimited.found:
        return delimited.found == 0 or len(spaced.names) == width
    return delimited.found == 0 and delimited.merit[1] < min(2, spaced.merit[1])


def _first_rows(head: str, delimiter: str) -> list[list[str]]:
    rows = []
    with suppress(csv.Error):
        # A few rows past the last place for a header show how wide the table is.
        for row in islice(split_rows(io.StringIO(head, newline=""), delimiter), limits.MAX_TITLE_ROWS + 20):
            rows.append(row)
    return rows


def _without_lone_signs(rows: list[list[str]]) -> list[list[str]]:
    """In "# x y" the sign is no column, unless the rows are numbered under it."""
    width = usual_width(rows)
    firsts = [row[0] for row in rows if len(row) == width > 0 and is_value(row[0])]
    if all(map(str.isdecimal, firsts)) and all(int(b) == int(a) + 1 for a, b in pairwise(firsts)):
        widths = [width + 1]
    else:
        widths = [width, width + 1]
    return [
        [f"{row[0]} {row[1]}", *row[2:]]
        if len(row) > 1 and len(row) in widths and row[0] in COMMENT_SIGNS
        else row
        for row in rows
    ]


def _delimiter_of_data(rows: dict[str, list[list[str]]], indices: Sequence[int]) -> str:
    """With no names to go by, choose a delimiter that leaves one value in each picked cell."""

    def fits(row: list[str]) -> bool:
        cells = [cell.strip() for cell in picked(row, indices)]
        wide = len(row) > max(1, *indices)
        return wide and any(map(is_value, cells)) and not any(map(_SEVERAL_CELLS.fullmatch, cells))

    # Commas and spaces also occur within cells, so the others go first.
    scores = {key: sum(map(fits, rows[key])) for key in "\t;|," + SPACES}
    if not any(scores.values()):
        return max(scores, key=lambda key: usual_width(rows[key]))
    return next(key for key, score in scores.items() if score >= 0.9 * max(scores.values()))


def _geoeas_layout(head: str, wanted: Sequence[str]) -> tuple[str, Header] | None:
    """GeoEAS and GSLIB files have a title, the number of columns, and a line for each name."""
    lines = io.StringIO(head, newline="")
    lines.readline()
    if not (match := _GEOEAS_COUNT.fullmatch(lines.readline())):
        return None
    count = int(match[1])
    names = [line.strip() for line in islice(lines, count)]
    first = next((line for line in lines if line.strip()), "")
    # A name such as Na or 137Cs is not a word, but most are.
    if sum(map(is_word, names)) <= count / 2 or not all(names):
        return None
    # A description may follow a name on its line.
    short = {folded(name) for name in wanted} - {folded(name) for name in names}
    words = [re.split(r"(?<=.)[\s,]", name)[0] for name in names]
    names = [word if folded(word) in short else name for word, name in zip(words, names, strict=True)]
    for delimiter in SPACES + ",":
        row = next(split_rows([first], delimiter), [])
        if len(row) == count and any(map(is_value, row)):
            return delimiter, Header(
                count_found(names, wanted, by_number=True), count + 1, names, is_row=False
            )
    return None
