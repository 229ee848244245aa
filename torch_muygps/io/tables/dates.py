"""Turning cells into days since 1970, without guessing which number is the month."""

import datetime
import re
from collections.abc import Callable, Collection
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from torch_muygps._support.dates import as_times
from torch_muygps.errors import InputError
from torch_muygps.io.messages import quoted, warn
from torch_muygps.io.tables.cells import MISSING_WORDS
from torch_muygps.io.tables.table import Table, as_text

ORDERS = ("ymd", "dmy", "mdy")

_MONTHS = (
    *("january", "february", "march", "april", "may", "june"),
    *("july", "august", "september", "october", "november", "december"),
)
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? +)?"
_CLOCK = (
    r"(?:(?:t|,? +|_)(?P<hour>\d\d?)(?::?(?P<minute>\d\d)(?::?(?P<second>\d\d(?:[.,]\d+)?))?)? *"
    r"(?:(?P<half>[ap])\.?m\.?)? *(?P<zone>z|utc|gmt|(?:utc|gmt)?[+-]\d\d?(?::?\d\d)?)?)?"
)
_DAY, _NAME, _YEAR, _GAP = (
    r"(?P<d>\d\d?)(?:st|nd|rd|th)?",
    r"(?P<m>[a-z]{3,9})\.?",
    r"(?P<y>\d{4}|\d\d)",
    r"[-/., ]*",
)
_SPELLINGS = [
    re.compile(_WEEKDAY + date)
    for date in (
        r"(?P<y>\d{4})(?P<gap>[-/.])(?P<m>\d\d?)(?P=gap)(?P<d>\d\d?)" + _CLOCK,
        r"(?P<a>\d\d?)(?P<gap>[-/.]) ?(?P<b>\d\d?)(?P=gap) ?(?P<c>\d{4}|\d\d)" + _CLOCK,
        r"(?P<y>\d{4})(?P<m>\d\d)(?P<d>\d\d)(?=[t _])" + _CLOCK,
        r"(?P<y>\d{4})[-/](?P<m>\d\d)",
        r"(?P<m>\d\d?)/(?P<y>\d{4})",
        r"(?P<y>\d{4})-(?P<ordinal>\d{3})" + _CLOCK,
        rf"(?P<y>\d{{4}}){_GAP}{_NAME}{_GAP}{_DAY}{_CLOCK}",
        rf"{_DAY}{_GAP}{_NAME}{_GAP}{_YEAR}{_CLOCK}",
        rf"{_NAME}{_GAP}{_DAY}[-/., ]+{_YEAR}{_CLOCK}",
        rf"{_NAME}{_GAP}(?P<y>\d{{4}})",
    )
]
_DIGITS = re.compile(
    r"(?P<y>(?:1[6-9]|2[01])\d\d)(?P<m>\d\d)(?P<d>\d\d)(?:(?P<hour>\d\d)(?:(?P<minute>\d\d)(?P<second>\d\d)?)?)?(?:\.0)?"
)
_EPOCH = datetime.date(1970, 1, 1).toordinal()
_CELLS_SAMPLED = 200
_LAST_SHORT_YEAR = 68  # As in POSIX: 68 is 2068, and 69 is 1969.

_Parts = dict[str, str | None]


class Dates(NamedTuple):
    """A column's ``days`` since 1970, with NaN for what is missing, and whether it names its time zone."""

    days: np.ndarray
    is_zoned: bool


def _parts(text: str, digits: bool) -> _Parts | None:
    for spelling in [_DIGITS, *_SPELLINGS] if digits else _SPELLINGS:
        if match := spelling.fullmatch(text):
            return match.groupdict()
    return None


def _days(parts: _Parts | None, order: str) -> float:
    """NaN if the parts make no date when they are read in this order."""
    if parts is None:
        return np.nan
    if parts.get("a"):
        parts = parts | dict(zip(order, (parts["a"], parts["b"], parts["c"]), strict=True))
    year, month, hour = str(parts["y"]), parts.get("m") or "1", int(parts.get("hour") or 0)
    minute, second = int(parts.get("minute") or 0), float((parts.get("second") or "0").replace(",", "."))
    if half := parts.get("half"):
        hour = hour % 12 + 12 * (half == "p") if 1 <= hour <= 12 else 99
    named = (
        [number for number, name in enumerate(_MONTHS, 1) if name.startswith(month)]
        if month.isalpha()
        else []
    )
    try:
        full_year = int(year) + (0 if len(year) == 4 else 2000 if int(year) <= _LAST_SHORT_YEAR else 1900)
        day = datetime.date(full_year, named[0] if named else int(month), int(parts.get("d") or 1))
        shifted = day + datetime.timedelta(int(parts.get("ordinal") or 1) - 1)
    except (ValueError, OverflowError):
        return np.nan
    if (
        len(year) == 1
        or shifted.year != day.year
        or minute > 59
        or second >= 61
        or (hour, minute, second) > (24, 0, 0)
    ):
        return np.nan
    days, seconds = divmod(3600 * hour + 60 * minute + second - _zone_seconds(parts.get("zone")), 86_400)
    return shifted.toordinal() - _EPOCH + days + seconds / 86_400


def _zone_seconds(zone: str | None) -> int:
    offset = re.search(r"([+-])(\d\d?):?(\d\d)?$", zone or "")
    return 0 if offset is None else int(f"{offset[1]}1") * (3600 * int(offset[2]) + 60 * int(offset[3] or 0))


def _tidy(column: pa.ChunkedArray | list[object]) -> pa.ChunkedArray:
    return pc.replace_substring_regex(
        pc.utf8_lower(pc.utf8_trim_whitespace(as_text(column))), "[\u00a0\u202f]", " "
    )


def read_dates(
    table: Table, index: int, missing: Collection[str], order: str | None, expected: bool | None = None
) -> Dates | None:
    """Return the column at ``index`` as dates, or None if it holds something else.

    Args:
        table: The table.
        index: The column's position.
        missing: Further spellings of a missing value.
        order: One of ``ORDERS``, for cells such as 01/02/2024. With it, 20240201 is a date too.
        expected: Whether a model has dates here, if it is known.
    """
    column, words = table.columns[index], {*MISSING_WORDS, "nat", *(word.strip().lower() for word in missing)}
    if not isinstance(column, list) and (pa.types.is_timestamp(column.type) or pa.types.is_date(column.type)):
        stamps = column if pa.types.is_timestamp(column.type) else column.cast(pa.timestamp("ms"))
        times = as_times(stamps.to_numpy())
        return None if times is None else Dates(times.counted(), stamps.type.tz is not None)
    digits = bool(order) if expected is None else expected
    step = max(1, len(column) // _CELLS_SAMPLED)
    some = column[::step] if isinstance(column, list) else column.take(np.arange(0, len(column), step))
    sampled = [text for text in _tidy(some).to_pylist() if text not in words]
    if sampled and sum(_parts(text, digits) is not None for text in sampled) <= len(sampled) / 2:
        if (
            expected is None
            and len(set(sampled)) > 1
            and all(_days(_parts(text, True), "ymd") > -np.inf for text in sampled)
        ):
            warn(
                f"{table.source}: column {quoted(table.names[index].strip())} looks like dates "
                f"({sampled[0]}), but is used as plain numbers, which jump at each month's end. For dates, "
                "add --date-order ymd."
            )
        return None
    text = _tidy(column)
    distinct = text.unique()
    cells, places = distinct.to_pylist(), pc.index_in(text, distinct).to_numpy()
    is_present, parts = (
        np.array([cell not in words for cell in cells]),
        [_parts(cell, digits) for cell in cells],
    )
    if not any(parts):
        return None

    def refuse(bad: np.ndarray, cause: str) -> None:
        if bad.any():
            row = int(bad[places].argmax())
            cell = quoted(table.row_text(row)[index])
            raise InputError(f"{table.describe_cell(row, index)}: {cell} {cause}.")

    days = _settled(parts, is_present, order, refuse)
    zoned, timed = (
        np.array([bool(each and each.get(key)) for each in parts]) & is_present for key in ("zone", "hour")
    )
    refuse(timed & ~zoned & zoned.any(), "has no time zone, unlike others in its column")
    return Dates(np.where(is_present, days, np.nan)[places], bool(zoned.any()))


def _settled(
    parts: list[_Parts | None], is_present: np.ndarray, order: str | None, refuse: Callable[..., None]
) -> np.ndarray:
    """The days of the distinct cells, in the one order that makes them all dates."""
    orders = [order] if order else ORDERS if any(each and each.get("a") for each in parts) else ["ymd"]
    readings = {name: np.array([_days(each, name) for each in parts]) for name in orders}
    failures = {name: np.isnan(days) & is_present for name, days in readings.items()}
    best = min(orders, key=lambda name: failures[name].sum())
    cause = f"in the order {best}" if len(orders) > 1 or order else "that can be read"
    refuse(failures[best], f"is not a date {cause}. Write it like 2024-03-01T14:30+01:00")
    rivals = [name for name in orders if not failures[name].any()]
    differs = np.any([(readings[name] != readings[best]) & is_present for name in rivals], axis=0)
    options = " or ".join(f"--date-order {name}" for name in rivals)
    refuse(differs, f"is ambiguous: which is the day, and which the month? Add {options}")
    return readings[best]
