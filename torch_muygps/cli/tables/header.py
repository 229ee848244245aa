"""Finding the header row, and columns in it."""

import difflib
import unicodedata
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from torch_muygps.cli.messages import listed, quoted
from torch_muygps.errors import InputError


class Header(NamedTuple):
    """The row that is most like a header: how many wanted names it holds, its index, and its cells."""

    found: int
    position: int
    names: list[str]

    @property
    def merit(self) -> tuple[int, int]:
        """A key that ranks candidate headers: the wanted names found, then the cells that are not blank."""
        return self.found, sum(bool(name.strip()) for name in self.names)


def folded(name: str) -> str:
    """Return ``name`` without what people do not count as a difference: case, spacing, a comment sign."""
    name = unicodedata.normalize("NFKC", name).casefold().replace("\ufeff", "").replace("\u200b", "")
    return " ".join(name.replace("_", " ").lstrip("# ").split()) or name.strip()


def find_header(rows: Iterable[list[str]], wanted: Sequence[str]) -> Header:
    """Return the first row that holds all ``wanted`` names, or else the nearest miss."""
    keys = [folded(name) for name in wanted]
    best = Header(0, 0, [])
    for position, row in enumerate(rows):
        present = {folded(cell) for cell in row}
        header = Header(sum(key in present for key in keys), position, row)
        if header.found == len(keys):
            return header
        if header.found > best.found or (best.found == 0 and best.merit[1] < min(2, header.merit[1])):
            best = header
    return best


def find_column(source: str, names: Sequence[str], name: str) -> int:
    """Return the position of column ``name``. An exact match wins over one of another case or spacing."""
    matches = [index for index, other in enumerate(names) if other.strip() == name.strip()]
    matches = matches or [index for index, other in enumerate(names) if folded(other) == folded(name)]
    if len(matches) == 1:
        return matches[0]
    if matches:
        rivals = " and ".join(f"column {index + 1} ({quoted(names[index])})" for index in matches[:3])
        raise InputError(f"{source}: {quoted(name)} is ambiguous, as it fits {rivals}. Rename one of them.")
    known = {folded(other): other.strip() for other in names if other.strip()}
    if not known:
        raise InputError(f"{source} is empty.")
    close = difflib.get_close_matches(folded(name), known, n=1)
    hint = f" Did you mean {quoted(known[close[0]])}?" if close else ""
    if "," in name and all(folded(part) in known for part in name.split(",")):
        hint = " Put spaces between names, not commas."
    elif len(known) == 1 and folded(name) in next(iter(known)).split():
        hint = " Commas, semicolons or tabs must stand between the cells: spaces are not enough."
    columns = listed([quoted(other) for other in known.values()], most=12)
    raise InputError(f"{source} has no column {quoted(name)}. Its columns are {columns}.{hint}")
