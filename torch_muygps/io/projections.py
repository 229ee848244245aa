"""Where things lie on the map. pyproj is loaded only once a projection is stated."""

import re
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from torch_muygps.errors import InputError
from torch_muygps.io.messages import warn
from torch_muygps.io.units import factor

WGS84 = "EPSG:4326"
_NAMES = {
    "longitude": r"(nav_)?(lon|long|lng|longitude)(_?\d|_rho)?",
    "latitude": r"(nav_)?(lat|latitude)(_?\d|_rho)?",
    "X": r"xc?|east(ing)?s?|rlon|projection_x_coordinate|grid_longitude",
    "Y": r"yc?|north(ing)?s?|rlat|projection_y_coordinate|grid_latitude",
}


def role_of(name: object) -> str | None:
    """Which horizontal coordinate this is a usual name of, in cf-xarray's terms."""
    return next((role for role, each in _NAMES.items() if re.fullmatch(each, str(name).strip(), re.I)), None)


def direction_of(name: object) -> int | None:
    """0 if a column of this name runs east, and 1 if north."""
    return {"longitude": 0, "X": 0, "latitude": 1, "Y": 1, None: None}[role_of(name)]


@cache
def system(crs: str) -> Any:
    """The ``pyproj.CRS`` of well-known text, or of a name such as "EPSG:32618"."""
    import pyproj

    try:
        return pyproj.CRS(crs)
    except pyproj.exceptions.CRSError:
        raise InputError(f"{crs!r} is not a known projection. Give one such as EPSG:32618.") from None


def is_lonlat(crs: str | None) -> bool:
    """Whether its coordinates are true longitudes and latitudes, which those of a rotated pole are not."""
    return crs is not None and system(crs).is_geographic and not system(crs).is_derived


class Frame(NamedTuple):
    """What the coordinates of ``source`` mean: a projection, if it is known, and units, if not its own."""

    source: str
    crs: str | None
    units: str = ""

    def _own_units(self) -> str:
        if self.crs is None:
            return self.units
        size = system(self.crs).axis_info[0].unit_conversion_factor
        return f"{np.degrees(size):.14g} degree" if system(self.crs).is_geographic else f"{size} m"

    def to(self, target: "Frame", x: Any, y: Any) -> tuple[Any, Any]:
        """Arrays of east and north in the ``target``'s terms, with NaN for places that it cannot show."""
        if self[1:] == target[1:]:
            return x, y
        units, wanted = self.units or self._own_units(), target.units or target._own_units()
        if self.crs and target.crs and not system(self.crs).equals(target.crs, ignore_axis_order=True):
            from pyproj import Transformer

            scale, units = factor(units, self._own_units(), self.source), target._own_units()
            transformer = Transformer.from_crs(self.crs, target.crs, always_xy=True)
            x, y = transformer.transform(x * scale, y * scale)
            x, y = (np.where(np.isfinite(part), part, np.nan) for part in (x, y))
        scale = factor(units, wanted, self.source)
        if bool(self.crs) != bool(target.crs):
            stated, silent = (self, target) if self.crs else (target, self)
            if is_lonlat(target.crs) and (abs(y) > 90.001).any():
                raise InputError(f"{self.source} states no projection, and is not in degrees. Give it one.")
            warn(f"No projection is stated for {silent.source}, so that of {stated.source} is assumed.")
        return x * scale, y * scale


class Plane(NamedTuple):
    """The ``s`` spots of a map.

    Attributes:
        members: ``s x k``, the rows or cells at each spot, such as one for each date.
        edges: Those of the columns and the rows, if the spots are a straight grid's cells, row by row.
    """

    frame: Frame
    x: np.ndarray
    y: np.ndarray
    members: np.ndarray
    edges: list[np.ndarray] | None = None

    def spread(self, values: np.ndarray) -> np.ndarray:
        """A value for each row or cell, from one for each spot."""
        result = np.empty(self.members.size, values.dtype)
        result[self.members] = values[:, None]
        return result
