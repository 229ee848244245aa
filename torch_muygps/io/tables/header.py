"""Finding the header row, and columns in it."""

import difflib
import re
import unicodedata
from collections import Counter
from collections.abc import Collection, Sequence
from typing import NamedTuple

from torch_muygps.errors import InputError
from torch_muygps.io import limits
from torch_muygps.io.messages import counted, listed, quoted, warn
from torch_muygps.io.tables.cells import is_value, is_word, picked
from torch_muygps.io.tables.remarks import COMMENT_SIGNS, comment_kind


class Header(NamedTuple):
    """The best guess at the columns' names.

    Attributes:
        found: How many of the wanted columns it has.
        position: The index of the last row before the table's body.
        names: The names, which are the columns' numbers in a file that gives none.
        is_row: Whether the names are the cells of the row at ``position``.
    """

    found: int
    position: int
    names: list[str]
    is_row: bool = True

    @property
    def merit(self) -> tuple[int, int]:
        """A key that ranks candidate headers: the wanted names found, then the cells that are not blank."""
        return self.found, sum(bool(name.strip()) for name in self.names)


def folded(name: str) -> str:
    """Return ``name`` without what people do not count as a difference: case, spacing, a comment sign."""
    name = unicodedata.normalize("NFKC", name).casefold().replace("\ufeff", "").replace("\u200b", "")
    return " ".join(name.replace("_", " ").lstrip("# ").removeprefix("% ").split()) or name.strip()


def _position(name: str) -> int | None:
    return int(name) - 1 if re.fullmatch(r"[1-9][0-9]{0,4}", name) else None


def positions(wanted: Sequence[str]) -> list[int]:
    """Return the indices that ``wanted`` stands for if it is all column numbers, and otherwise none."""
    indices = [index for name in wanted if (index := _position(name)) is not None]
    return indices if len(indices) == len(wanted) else []


def count_found(names: Sequence[str], wanted: Sequence[str], *, by_number: bool = False) -> int:
    """Count the ``wanted`` columns that ``names`` has."""
    present = {folded(name) for name in names} | set(_numbered(len(names)) if by_number else [])
    return sum(folded(name) in present for name in wanted)


def _numbered(width: int) -> list[str]:
    return [str(index + 1) for index in range(width)]


def _holds_data(row: Sequence[str]) -> bool:
    return any(map(is_value, row)) and comment_kind(row[0], row, [], len(row)) == "data"


def usual_width(rows: Sequence[list[str]]) -> int:
    """Return the commonest number of cells in the rows that hold data. Later rows win a tie."""
    plain = [row for row in rows if row and not row[0].startswith(COMMENT_SIGNS) and _holds_data(row)]
    widths = Counter(len(row) for row in reversed(plain or rows))
    return max(widths, key=widths.__getitem__, default=0)


def find_header(
    rows: Sequence[list[str]], wanted: Sequence[str], missing: Collection[str], *, spaced: bool = False
) -> Header:
    """Return the row that holds all ``wanted`` names, or else the nearest miss.

    If the cells are ``spaced``, any sentence splits into names, so a row as wide as the data is preferred.
    """
    if positions(wanted):
        return _find_by_number(rows, wanted, missing, spaced)
    words = [name for name in wanted if _position(name) is None]
    width = usual_width(rows) if spaced else None
    best, best_rank = Header(0, 0, []), (0, False)
    for position, row in enumerate(rows[: limits.MAX_TITLE_ROWS + 1]):
        found = count_found(row, words) and count_found(row, wanted, by_number=True)
        header, rank = Header(found, position, row), (found, found > 0 and len(row) == width)
        is_first_guess = best.found == 0 and best.merit[1] < min(2, header.merit[1])
        # A comment may list the names before the header does, and in another order.
        is_rival = rank == best_rank and found == len(wanted) and not _holds_data(row)
        if rank > best_rank or is_rival or is_first_guess:
            best, best_rank = header, rank
        elif best_rank == (len(wanted), spaced) and _holds_data(row):
            break
    return best


def _find_by_number(
    rows: Sequence[list[str]], wanted: Sequence[str], missing: Collection[str], spaced: bool
) -> Header:
    """Find where the data start in the numbered columns. The words above them, if any, are the names."""
    indices, width = positions(wanted), usual_width(rows)
    above: Header | None = None
    for position, row in enumerate(rows[: limits.MAX_TITLE_ROWS + 2]):
        if not "".join(row).strip():
            continue
        cells = [cell for cell in picked(row, indices) if cell.strip()]
        words = sum(is_word(cell.lstrip("# "), missing) for cell in cells)
        has_values = any(is_value(cell.lstrip("# ")) for cell in cells)
        # Years and wavelengths are names too, and pandas numbers its columns from 0.
        has_names = count_found(row, wanted) == len(wanted) or row == ["0", *_numbered(max(width - 1, 2))]
        if has_names and (above is None or words or not cells):
            return Header(len(wanted), position, row)
        is_like_data = len(row) == width or sum(map(is_value, row)) > len(row) / 2
        if (cells and not words) or (has_values and is_like_data):
            if comment_kind(row[0], row, indices, width) in ("data", "doubtful") and max(indices) < width:
                return above or Header(len(wanted), position - 1, _numbered(width), is_row=False)
        elif len(cells) == len(indices) and (len(row) == width or (len(row) > width and not spaced)):
            if above is None or above.names[0].startswith(COMMENT_SIGNS) > row[0].startswith(COMMENT_SIGNS):
                above = Header(len(wanted), position, row)
        elif not row[0].startswith(COMMENT_SIGNS):
            above = None
    return above or Header(0, -1, _numbered(width), is_row=False)


def used_columns(source: str, header: Header, wanted: Sequence[str]) -> list[int]:
    """Return the positions of the ``wanted`` columns, with a warning if the header may be data."""
    used = [find_column(source, header.names, name) for name in wanted]
    indices = positions(wanted)
    if header.is_row and indices and all(map(is_value, picked(header.names, indices))):
        warn(
            f"{source}, row {header.position + 1} ({quoted(' '.join(header.names))}) is read as the header, "
            "since numbers may be names. If it is data, put a row of names above it."
        )
    return used


def find_column(source: str, names: Sequence[str], name: str) -> int:
    """Return the position of column ``name``. An exact match wins, then a loose one, then a number."""
    matches = [index for index, other in enumerate(names) if other.strip() == name.strip()]
    matches = matches or [index for index, other in enumerate(names) if folded(other) == folded(name)]
    if len(matches) == 1:
        return matches[0]
    if matches:
        rivals = " and ".join(f"column {index + 1} ({quoted(names[index])})" for index in matches[:3])
        raise InputError(f"{source}: {quoted(name)} is ambiguous, as it fits {rivals}. Rename one of them.")
    if (index := _position(name)) is not None and index < len(names):
        return index
    known = {folded(other): other.strip() for other in names if other.strip()}
    if not known:
        raise InputError(f"{source} is empty.")
    close = difflib.get_close_matches(folded(name), known, n=1)
    hint = f" Did you mean {quoted(known[close[0]])}?" if close else ""
    if "," in name and all(folded(part) in known for part in name.split(",")):
        hint = " Put spaces between names, not commas."
    elif _position(name) is not None:
        hint = f" It has {counted(len(names), 'column')}."
    elif sum(map(is_value, known)) > len(known) / 2:
        hint = " If it has no header, pick columns by number, as in --inputs 1 2 --target 3."
    columns = listed([quoted(other) for other in known.values()], most=12)
    raise InputError(f"{source} has no column {quoted(name)}. Its columns are {columns}.{hint}")
