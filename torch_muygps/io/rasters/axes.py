"""Which of an array's coordinates say where its cells are."""

import re
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from torch_muygps._support.dates import DATE, NUMBER, as_times
from torch_muygps.errors import InputError

_NAMES = {
    "longitude": r"(nav_)?(lon|long|lng|longitude)(_?\d|_rho)?",
    "latitude": r"(nav_)?(lat|latitude)(_?\d|_rho)?",
    "x": r"xc?|east(ing)?s?|rlon|projection_x_coordinate|grid_longitude",
    "y": r"yc?|north(ing)?s?|rlat|projection_y_coordinate|grid_latitude",
}
_UNITS = {"longitude": r"degrees?_?e(ast)?", "latitude": r"degrees?_?n(orth)?"}
_NOT_AN_AXIS = re.compile(r"band|member|realization|ensemble|variable|draw", re.IGNORECASE)


class Axis(NamedTuple):
    """One input of a model.

    Attributes:
        name: The coordinate's name.
        values: Its float64 values, over its own dimensions. Dates are days since 1970.
        kind: ``"number"`` or ``"date"``.
        units: What its numbers count, if that is known.
    """

    name: str
    values: xr.Variable
    kind: str
    units: str


def read_axis(array: xr.DataArray, name: Hashable) -> Axis:
    """The coordinate ``name``. A dimension without one counts its cells."""
    if name not in array.coords and name not in array.dims:
        known = ", ".join(map(repr, dict.fromkeys([*array.dims, *array.coords])))
        raise InputError(f"{array.name or 'The array'} has no coordinate {name!r}. It has {known}.")
    coordinate = array[name].variable
    raw = coordinate.values
    if raw.dtype.kind in "biuf":
        values, kind, units = raw.astype(np.float64), NUMBER, str(coordinate.attrs.get("units", ""))
    elif (times := as_times(raw.ravel())) is not None:
        is_date = times.kind == DATE and not hasattr(raw.flat[0], "calendar")
        values, kind, units = times.counted().reshape(raw.shape), DATE if is_date else NUMBER, "days"
    else:
        raise InputError(
            f"The coordinate {name!r} holds neither numbers nor dates. Select one of its values."
        )
    return Axis(str(name), xr.Variable(coordinate.dims, values), kind, units)


def _role(name: Hashable, attrs: dict[Any, Any]) -> str | None:
    for role, pattern in _UNITS.items():
        if re.fullmatch(pattern, str(attrs.get("units", "")), re.IGNORECASE):
            return role
    for word in (attrs.get("standard_name", ""), name, attrs.get("axis", "")):
        for role, pattern in _NAMES.items():
            if re.fullmatch(pattern, str(word), re.IGNORECASE):
                return role
    return None


def direction_of(name: str) -> int | None:
    """0 if a column of this name runs east, and 1 if north."""
    return {"longitude": 0, "x": 0, "latitude": 1, "y": 1, None: None}[_role(name.strip(), {})]


def projection_of(array: xr.DataArray) -> xr.DataArray | None:
    """The coordinate whose attributes describe the projection, as CF and rioxarray keep it."""
    named = array.encoding.get("grid_mapping") or array.attrs.get("grid_mapping")
    for name in [str(named).split(":")[0], *array.coords]:
        if name in array.coords and {"grid_mapping_name", "crs_wkt", "spatial_ref"} & {*array[name].attrs}:
            return array[name]
    return None


def horizontal_names(array: xr.DataArray) -> tuple[list[Hashable], bool]:
    """The coordinates that run east and north, if any are recognised, and whether they are angles."""
    found: dict[str | None, Hashable] = {}
    for name in sorted(array.coords, key=lambda name: name not in array.dims):
        found.setdefault(_role(name, array[name].attrs), name)
    angles, plane = ([found[role] for role in pair if role in found] for pair in (_UNITS, "xy"))
    # A projected grid often lists its cells' longitudes too. Its own axes allow a rotated metric.
    if len(angles) == 2 and (len(plane) < 2 or not {*plane} <= {*array.dims} or {*angles} <= {*array.dims}):
        return angles, True
    if len(plane) < 2:
        return [], False
    projection = projection_of(array)
    return plane, projection is not None and projection.attrs.get("grid_mapping_name") == "latitude_longitude"


def input_names(array: xr.DataArray) -> tuple[list[Hashable], bool]:
    """The coordinates along which ``array`` varies, east and north first, and whether those are angles."""
    names, lonlat = horizontal_names(array)
    spanned = {dim for name in names for dim in array[name].dims}
    if array.size > 1 and all(array[name].size == 1 for name in names):  # A series at one place.
        names, lonlat = [], False
    dated = [name for name in array.coords if array[name].dtype.kind == "M" and array[name].size > 1]
    others = []
    for dim in reversed(array.dims):
        if dim in spanned or array.sizes[dim] == 1:
            continue
        if _NOT_AN_AXIS.fullmatch(str(dim)):
            raise InputError(f"Values along {dim!r} are not neighbours of each other. Select one {dim}.")
        along = [name for name in dated if array[name].dims == (dim,)]
        others.append(dim if dim in array.coords or not along else along[0])
    if len(spanned) == 1 and not set(others) & set(dated):  # Each point of a track has its own time.
        others += [name for name in dated if spanned <= {*array[name].dims}][:1]
    return [*names, *sorted(others, key=dated.__contains__)], lonlat


def matching_names(
    array: xr.DataArray, other: xr.DataArray, names: Sequence[Hashable]
) -> list[Hashable | None]:
    """``array``'s counterpart, if it has one, of each of these coordinates of ``other``."""
    pairs = dict(zip(horizontal_names(other)[0], horizontal_names(array)[0], strict=False))
    dated = [name for name in array.coords if array[name].dtype.kind == "M"]
    for name in names:
        if name in array.coords or name in array.dims:
            pairs.setdefault(name, name)
        elif other[name].dtype.kind == "M" and len(dated) == 1:
            pairs[name] = dated[0]
    return [pairs.get(name) for name in names]
