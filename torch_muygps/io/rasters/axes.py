"""Which of an array's coordinates say where its cells are."""

import datetime
import re
from collections.abc import Hashable, Sequence
from functools import partial
from typing import NamedTuple

import cftime
import numpy as np
import pyproj
import xarray as xr

from torch_muygps._support.dates import DATE, NUMBER, as_times
from torch_muygps.errors import InputError
from torch_muygps.io.projections import is_lonlat, role_of
from torch_muygps.io.rasters.values import LIMITS, values_of
from torch_muygps.io.units import factor, measure

_ANGLES = ("longitude", "latitude")
_NOT_AN_AXIS = re.compile(r"band|member|realization|ensemble|variable|draw", re.IGNORECASE)


class Axis(NamedTuple):
    """One input of a model.

    Attributes:
        name: The coordinate's name.
        values: Its float64 values, over its own dimensions. Dates are days since 1970.
        kind: ``"number"`` or ``"date"``.
        units: What its numbers count, if that is known.
        calendar: That of a climate model's dates, which count as numbers of its own days.
    """

    name: str
    values: xr.Variable
    kind: str
    units: str
    calendar: str = ""


def read_axis(array: xr.DataArray, name: Hashable, calendar: str = "") -> Axis:
    """The coordinate ``name``, with any dates in ``calendar``. A dimension without one counts its cells."""
    if name not in array.coords and name not in array.dims:
        known = ", ".join(map(repr, dict.fromkeys([*array.dims, *array.coords])))
        raise InputError(f"{array.name or 'The array'} has no coordinate {name!r}. It has {known}.")
    own = array[name].copy(deep=False)
    if own.dtype.kind in "biuf":
        if name in array.dims:  # It can have no gaps, and its limits are often those of another convention.
            own.attrs = {key: value for key, value in own.attrs.items() if key not in LIMITS}
        values, units = values_of(own, repr(name)), str(own.attrs.get("units", ""))
        if cf_role(name, own.attrs) in _ANGLES and measure(units)[0] == "angle" and measure(units)[1] != 1:
            values, units = values * factor(units, "degrees", repr(name)), "degrees"
        return Axis(str(name), xr.Variable(own.dims, values.reshape(own.shape)), NUMBER, units)
    dates = _in_calendar(own.values.ravel(), calendar, name) if is_dated(own) else own.values.ravel()
    if (times := as_times(dates)) is None:
        raise InputError(f"The coordinate {name!r} holds neither numbers nor dates. Select one value.")
    calendar, days = getattr(dates[0], "calendar", ""), times.counted().reshape(own.shape)
    kind = DATE if times.kind == DATE and not calendar else NUMBER
    return Axis(str(name), xr.Variable(own.dims, days), kind, "days", calendar)


def _in_calendar(dates: np.ndarray, calendar: str, name: Hashable) -> np.ndarray:
    """The same years, months and days in a CF calendar, or with ``DATE`` in NumPy's."""
    if calendar in ("", getattr(dates[0], "calendar", DATE)):
        return dates
    make = datetime.datetime if calendar == DATE else partial(cftime.datetime, calendar=calendar)
    dates = dates.astype("M8[s]").tolist() if dates.dtype.kind == "M" else dates
    try:
        return np.array([make(*date.timetuple()[:6]) for date in dates])
    except (ValueError, AttributeError) as error:
        raise InputError(f"{name!r} holds a date that the data's calendar lacks: {error}.") from None


def is_dated(coordinate: xr.DataArray) -> bool:
    """Whether it holds dates, in any calendar."""
    return coordinate.dtype.kind == "M" or any(hasattr(one, "calendar") for one in coordinate.values.flat[:1])


def cf_role(name: Hashable, attrs: dict) -> str | None:
    """What CF's attributes say that a coordinate is, or else its name."""
    marks = xr.Dataset(coords={"own": ((), 0, attrs)}).cf
    named = role_of(attrs.get("standard_name")) or role_of(name)
    roles = [*marks.coordinates.keys() & _ANGLES, named, *marks.coordinates, *marks.axes]
    return next(filter(None, roles), None)


def roles_in(array: xr.DataArray) -> dict[str | None, Hashable]:
    """The coordinate for each role, such as "longitude", "X" or "vertical". A dimension's own comes first."""
    names = sorted(array.coords, key=lambda name: name not in array.dims)
    return {cf_role(name, array[name].attrs): name for name in reversed(names)}


def projection_of(array: xr.DataArray) -> xr.DataArray | None:
    """The coordinate whose attributes describe the projection, as CF and rioxarray keep it."""
    named = str(array.encoding.get("grid_mapping") or array.attrs.get("grid_mapping"))
    pairs = re.findall(r"(\S+): +(\S+)", named)  # As in "wgs: lat lon crs: x y".
    of_axes = [name for name, first in pairs if first in array.dims]
    for name in [*of_axes, named.split(":")[0], *array.coords]:
        if name in array.coords and {"grid_mapping_name", "crs_wkt", "spatial_ref"} & {*array[name].attrs}:
            return array[name]
    return None


def crs_of(array: xr.DataArray) -> str | None:
    """The projection as well-known text, if the array states one that PROJ knows."""
    projection = projection_of(array)
    try:
        return None if projection is None else pyproj.CRS.from_cf(dict(projection.attrs)).to_wkt()
    except (pyproj.exceptions.CRSError, KeyError):
        return None


def horizontal_names(array: xr.DataArray) -> tuple[list[Hashable], bool]:
    """The coordinates that run east and north, if any are recognised, and whether they are angles."""
    found = roles_in(array)
    angles, plane = ([found[role] for role in pair if role in found] for pair in (_ANGLES, "XY"))
    # A projected grid often lists its cells' longitudes too. Its own axes allow a rotated metric.
    if len(angles) == 2 and (len(plane) < 2 or not {*plane} <= {*array.dims} or {*angles} <= {*array.dims}):
        return angles, True
    return (plane, is_lonlat(crs_of(array))) if len(plane) == 2 else ([], False)


def stations_of(array: xr.DataArray) -> str | None:
    """The coordinate that names the stations of a CF file of time series."""
    names = array.coords.to_dataset().cf.cf_roles.get("timeseries_id", [])
    return next((str(name) for name in names if array[name].size > 1), None)


def input_names(array: xr.DataArray) -> tuple[list[Hashable], bool]:
    """The coordinates along which ``array`` varies, east and north first, and whether those are angles."""
    names, lonlat = horizontal_names(array)
    spanned = {dim for name in names for dim in array[name].dims}
    if array.size > 1 and all(array[name].size == 1 for name in names):  # A series at one place.
        names, lonlat = [], False
    dated = [name for name in array.coords if is_dated(array[name]) and array[name].size > 1]
    others = []
    for dim in reversed(array.dims):
        if dim in spanned or array.sizes[dim] == 1:
            continue
        if any(_NOT_AN_AXIS.fullmatch(str(word)) for word in (dim, array[dim].attrs.get("standard_name"))):
            raise InputError(f"Values along {dim!r} are not neighbours of each other. Select one {dim}.")
        along = [name for name in dated if {*array[name].dims} - spanned == {dim}]
        others.append(dim if dim in array.coords or not along else along[0])
    if len(spanned) == 1 and not set(others) & set(dated):  # Each point of a track has its own time.
        others += [name for name in dated if spanned <= {*array[name].dims}][:1]
    depth = roles_in(array).get("vertical")  # And its own depth.
    if depth and array.ndim == len(spanned) == 1 and not stations_of(array):
        others += [depth] if len(np.unique(array[depth])) > 1 else []
    return [*names, *sorted(others, key=dated.__contains__)], lonlat


def matching_names(
    array: xr.DataArray, other: xr.DataArray, names: Sequence[Hashable]
) -> list[Hashable | None]:
    """``array``'s counterpart, if it has one, of each of these coordinates of ``other``."""
    pairs = dict(zip(horizontal_names(other)[0], horizontal_names(array)[0], strict=False))
    dated = [name for name in array.coords if is_dated(array[name])]
    for name in names:
        if name in array.coords or name in array.dims:
            pairs.setdefault(name, name)
        elif is_dated(other[name]) and len(dated) == 1:
            pairs[name] = dated[0]
    return [pairs.get(name) for name in names]
