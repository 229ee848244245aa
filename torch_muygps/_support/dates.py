"""Dates and durations as numbers that do not depend on their resolution or time zone."""

import datetime
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

NUMBER, DATE, DURATION = "number", "date", "duration"

_TICKS_PER_DAY = {unit: 86_400 * 1000**power for power, unit in enumerate(("s", "ms", "us", "ns"))}
_CALENDAR_UNITS = "microseconds since 1970-01-01"


class Times(NamedTuple):
    """Whole ``ticks`` since 1970 in UTC, or of a duration, with ``per_day`` of them in a day."""

    kind: str
    ticks: np.ndarray
    per_day: int
    is_missing: np.ndarray

    def counted(self, per_day: int = 1) -> np.ndarray:
        """As float64, in a unit of which a day has ``per_day``. Missing ones are NaN."""
        days, rest = np.divmod(self.ticks, self.per_day)
        fraction = (
            rest * (per_day // self.per_day) if per_day >= self.per_day else rest / (self.per_day // per_day)
        )
        return np.where(self.is_missing, np.nan, days * float(per_day) + fraction)


def as_times(column: Any) -> Times | None:
    """Read a vector of NumPy, pandas, Arrow, ``datetime`` or cftime values, or of ISO 8601 text.

    Return None if it holds anything else. A time without a zone is taken as UTC.
    """
    if not isinstance(column, np.ndarray) or column.dtype.kind not in "Mm":
        column = _as_numpy_times(pd.Series(column))
    if column is None:
        return None
    unit, steps = np.datetime_data(column.dtype)
    if unit not in _TICKS_PER_DAY or steps != 1:
        unit = unit if unit in _TICKS_PER_DAY else "ns" if unit in ("ps", "fs", "as") else "s"
        column = column.astype(f"{column.dtype.char}8[{unit}]")
    kind = DATE if column.dtype.kind == "M" else DURATION
    return Times(kind, column.astype(np.int64), _TICKS_PER_DAY[unit], np.isnat(column))


def _as_numpy_times(column: pd.Series) -> np.ndarray | None:
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = column.astype(object)
    if isinstance(column.dtype, pd.PeriodDtype):
        column = column.dt.to_timestamp()
    if column.dtype.kind in "biufc" or (present := column.notna().to_numpy()).sum() == 0:
        return column.to_numpy() if isinstance(column.dtype, np.dtype) and column.dtype.kind in "Mm" else None
    first = column.iloc[present.argmax()]
    if isinstance(first, datetime.timedelta | np.timedelta64):
        return pd.to_timedelta(column if column.dtype.kind != "m" else column.to_numpy()).to_numpy()
    if hasattr(first, "calendar"):  # A climate model's year may have 360 days, so it counts in its own.
        import cftime

        ticks = np.full(len(column), np.datetime64("NaT", "us"))
        ticks[present] = cftime.date2num(column[present].to_numpy(), _CALENDAR_UNITS).astype("M8[us]")
        return ticks
    is_text = isinstance(first, str) and first[:4].isdigit() and first[4:5] == "-"
    if not (is_text or isinstance(first, datetime.date | np.datetime64)):
        return None
    if (
        column.dtype.kind == "O"
        and not is_text
        and any(isinstance(cell, int | float) for cell in column[present])
    ):
        raise ValueError("a column holds both dates and numbers")
    parsed = pd.to_datetime(column, utc=True, format="ISO8601" if is_text else None)
    return pd.DatetimeIndex(parsed).tz_localize(None).to_numpy()


def as_days(dates: Any) -> np.ndarray:
    """A vector that is known to hold dates, as days since 1970."""
    times = as_times(dates)
    assert times is not None
    return times.counted()


def from_days(days: np.ndarray) -> np.ndarray:
    """Finite days since 1970 as dates, to the second if that tells them apart."""
    whole = np.floor(days)
    for unit in ("s", "ms", "us"):
        per_day = _TICKS_PER_DAY[unit]
        ticks = whole.astype(np.int64) * per_day + np.round((days - whole) * per_day).astype(np.int64)
        if (np.diff(np.unique(days)) * per_day >= 100).all():
            break
    return ticks.astype(f"M8[{unit}]")
