"""What a model remembers of its training table's columns, to read later tables the same way."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torch_muygps._support.checks import as_tensor, has_mask
from torch_muygps._support.dates import NUMBER, Times, as_times
from torch_muygps.errors import AccuracyWarning, InputError, warn
from torch_muygps.io.projections import role_of

_MOST_DAYS = 1e7  # 27,000 years.


@dataclass(frozen=True)
class Columns:
    """Each field has an entry for each column.

    Attributes:
        names: Their names, if they had distinct ones.
        kinds: ``"number"``, ``"date"`` or ``"duration"``. Empty if all are numbers.
        per_day: How many of the model's units make a day. It is 1 for numbers.
        resolutions: The same for the ticks of the training table.
        crs: The projection of a GeoDataFrame, whose points are the first two columns.
    """

    names: tuple[str, ...] | None = None
    kinds: tuple[str, ...] = ()
    per_day: tuple[int, ...] = ()
    resolutions: tuple[int, ...] = ()
    crs: str | None = None

    @classmethod
    def of(cls, value: Any, name: str, *, in_days: bool = False) -> Self:
        """Those of a training table. Its dates are counted ``in_days``, or else in its own ticks."""
        value, crs = _as_frame(value, name, None)
        columns = _with_times(value, name) or []
        resolutions = tuple(column.per_day if isinstance(column, Times) else 1 for column in columns)
        kinds = tuple(column.kind if isinstance(column, Times) else NUMBER for column in columns)
        per_day = (1,) * len(kinds) if in_days else resolutions
        return cls(column_names(value), kinds, per_day, resolutions, crs)

    @classmethod
    def counted_in_days(cls, names: Sequence[str], kinds: Sequence[str]) -> Self:
        """Those of an array in which dates are days since 1970 already."""
        kinds = () if set(kinds) <= {NUMBER} else tuple(kinds)
        return cls(tuple(names), kinds, (1,) * len(kinds), (1,) * len(kinds))

    def warn_if_swapped(self, coordinates: str, name: str) -> None:
        """Say if their names put the latitude first, where the ``coordinates`` want it second."""
        names = (self.names or ())[:2]
        if coordinates == "lonlat" and [*map(role_of, names)] == ["latitude", "longitude"]:
            message = f"{name} starts with {names}, but coordinates='lonlat' takes the longitude first."
            warn(f"{message} Swap the two columns.", AccuracyWarning, stacklevel=3)

    def read(self, value: Any, name: str) -> Any:
        """``value`` in the training table's order, with its dates as the model counts them."""
        if not self.crs and self.names and _is_geometry(value) and {*self.names} <= {*pd.DataFrame(value)}:
            value = pd.DataFrame(value)  # The model was built on its columns, and not on its geometry.
        value = _as_frame(value, name, self.crs)[0]
        if self.names is not None and set(self.names) <= set(column_names(value) or ()):
            value = value[list(self.names)]
        if (columns := _with_times(value, name)) is None:
            return self._from_ticks(as_tensor(value, name)) if self.kinds else value
        if self.kinds and len(columns) != len(self.kinds):
            raise InputError(f"{name} must have {len(self.kinds)} column(s), but it has {len(columns)}.")
        for place, column in enumerate(columns):
            if isinstance(column, Times):
                if (kind := self.kinds[place] if self.kinds else NUMBER) != column.kind:
                    raise InputError(
                        f"{name} holds {column.kind}s in column {place}, where the model has {kind}s."
                    )
                columns[place] = column.counted(self.per_day[place])
        table = np.column_stack([as_tensor(column, name).double().numpy() for column in columns])
        return self._from_ticks(torch.from_numpy(table))

    def _from_ticks(self, points: Tensor) -> Tensor:
        """Plain numbers stand for dates in the model's unit, unless they are too large to be days."""
        width = points.shape[-1] if points.ndim > 1 else 1
        if set(self.per_day) != {1} or set(self.resolutions) == {1} or width != len(self.kinds):
            return points
        return torch.where(points.abs() > _MOST_DAYS, points / points.new_tensor(self.resolutions), points)

    def counting(self, per_day: Sequence[int]) -> Self:
        """The same with other units."""
        return replace(self, per_day=tuple(per_day))

    def recounted(self, points: Tensor, before: "Columns") -> Tensor:
        """``n x d`` points in the units of these columns, from those of ``before``."""
        ticks = points / points.new_tensor(before.per_day) * points.new_tensor(self.resolutions)
        ticks = torch.where(torch.tensor(self.resolutions, device=points.device) > 1, ticks.round(), points)
        return ticks / (points.new_tensor(self.resolutions) / points.new_tensor(self.per_day))

    def to_record(self) -> dict[str, Any]:
        return asdict(self)


def read_columns(columns: Columns | None, value: Any, name: str) -> Any:
    """``Columns.read``. A model from an old file has none, and takes a table as it comes."""
    return value if columns is None else columns.read(value, name)


def columns_from_record(record: dict[str, Any] | None) -> Columns | None:
    return None if record is None else Columns(**record)


def column_names(table: Any) -> tuple[str, ...] | None:
    """A data frame's column names, if they are distinct and all text."""
    names = () if _is_geometry(table) else tuple(getattr(table, "columns", ()))
    is_named = names and all(isinstance(name, str) for name in names) and len(set(names)) == len(names)
    return tuple(map(str, names)) if is_named else None


def _is_geometry(value: Any) -> bool:
    return hasattr(type(value), "total_bounds")


def _as_frame(value: Any, name: str, crs: str | None) -> tuple[Any, str | None]:
    """An Arrow table or geopandas' points as a plain frame, and their projection: ``crs``, or their own."""
    if hasattr(type(value), "column_names"):
        return value.to_pandas(), None
    if not _is_geometry(value):
        return value, None
    if (value.geom_type != "Point").any():
        raise InputError(f"{name} must hold points. Take the centroids of lines or polygons.")
    points = value.geometry.to_crs(crs) if crs and value.crs else value.geometry
    others = pd.DataFrame(value).drop(columns=[points.name or 0, "x", "y"], errors="ignore")
    return pd.concat([points.get_coordinates(), others], axis=1), points.crs and points.crs.to_wkt()


def _with_times(value: Any, name: str) -> list[Any] | None:
    """The columns of a vector or table, with dates as ``Times``; or None if it has no dates."""
    if isinstance(value, pd.DataFrame):
        columns = [value.iloc[:, place] for place in range(value.shape[1])]
    elif isinstance(value, pd.Series | pd.Index | pd.api.extensions.ExtensionArray):
        columns = [value]
    else:
        array = _as_array_unless_numbers(value)
        if array is None or array.ndim not in (1, 2):
            return None
        columns = [array] if array.ndim == 1 else list(array.T)
    try:
        found = [as_times(column) for column in columns]
    except (ValueError, TypeError, OverflowError) as error:
        raise InputError(f"{name} holds a date that cannot be read: {str(error).splitlines()[0]}") from error
    if all(times is None for times in found):
        return None
    return [column if times is None else times for column, times in zip(columns, found, strict=True)]


def _as_array_unless_numbers(value: Any) -> np.ndarray | None:
    if isinstance(value, Tensor):
        return None
    try:
        array = np.asarray(value)
    except (ValueError, TypeError, RuntimeError):  # It is refused later, in better words.
        return None
    if array.dtype.kind not in "MmOU":
        return None
    if has_mask(value):
        blank: Any = np.array("NaT", array.dtype) if array.dtype.kind in "Mm" else None
        return np.where(np.ma.getmaskarray(value), blank, array)
    return array
