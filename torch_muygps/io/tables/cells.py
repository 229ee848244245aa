"""What a cell looks like, for telling a table's data from the words around them."""

import re
from collections.abc import Collection, Sequence

MISSING_WORDS = ("", "na", "n/a", "#n/a", "<na>", "nan", "-nan", "null", "none")
SPREADSHEET_ERROR = re.compile(r"#(n/a|[a-z/0]+[!?])", re.IGNORECASE)

_VALUE = re.compile(r"[<>=≤≥~\s]*([NSEW] ?(?=\d+[.,°]))?[-+\u2212]?([.,]?\d|inf(inity)?$)", re.IGNORECASE)
_DATE = re.compile(
    r"(\w{3,9},? )?(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?[- /]\d", re.IGNORECASE
)


def is_value(cell: str) -> bool:
    """Whether ``cell`` is meant as data: it starts like a number, a date, a coordinate or a limit."""
    return bool(
        _VALUE.match(cell.strip()) or _DATE.match(cell.strip()) or SPREADSHEET_ERROR.fullmatch(cell.strip())
    )


def is_word(cell: str, missing: Collection[str] = ()) -> bool:
    """Whether ``cell`` is neither a value nor the mark of a gap, of which ``missing`` gives further ones."""
    key = cell.strip().lower()
    return not (
        is_value(cell) or key in MISSING_WORDS or any(key == word.strip().lower() for word in missing)
    )


def picked(row: Sequence[str], indices: Sequence[int]) -> list[str]:
    """Return the cells at ``indices``, which are empty past the end of a short row."""
    return [row[index] if index < len(row) else "" for index in indices]
