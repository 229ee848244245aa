"""A labelled array as rows: each cell's place and value, and back."""

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
import xarray as xr

from torch_muygps._support.dates import DATE
from torch_muygps.errors import InputError, MemoryLimitError
from torch_muygps.io.messages import warn
from torch_muygps.io.projections import WGS84, Frame, Plane, direction_of, is_lonlat, system
from torch_muygps.io.rasters.axes import (
    Axis,
    crs_of,
    horizontal_names,
    input_names,
    matching_names,
    projection_of,
    read_axis,
)
from torch_muygps.io.rasters.values import values_of
from torch_muygps.io.units import factor

MAX_CELLS = 100_000_000
BYTES_PER_CELL = 240

_EARTH_RADIUS = 6371.0  # In kilometres.


def check_cell_count(name: str, shape: Sequence[int]) -> int:
    """Return the number of cells, or raise if it is past the limit of what is held in memory."""
    if (count := math.prod(shape)) > MAX_CELLS:
        sides = " x ".join(f"{side:,}" for side in shape)
        raise MemoryLimitError(f"{name} has {sides} cells, and the limit is {MAX_CELLS:,} in memory.")
    return count


def result_type(like: xr.DataArray) -> np.dtype:
    """float32 if the values of ``like`` were stored no finer, and otherwise float64."""
    stored = np.dtype(like.encoding.get("dtype", like.dtype))
    return np.dtype(np.float32 if stored == np.float32 or stored.itemsize <= 2 else np.float64)


def finite_values(array: xr.DataArray | xr.Variable, name: str) -> np.ndarray:
    """``values_of`` a field, which may not be infinite."""
    if (infinite := np.isinf(values := values_of(array, name))).any():
        raise InputError(f"{name} is infinite in {infinite.sum():,} cell(s). Make those missing, or finite.")
    return values


@dataclass(frozen=True)
class Cells:
    """The cells of ``array``, in its order, placed by ``axes``. With ``lonlat`` the first two are angles."""

    array: xr.DataArray
    axes: list[Axis]
    lonlat: bool

    @classmethod
    def of(
        cls, array: xr.DataArray, names: Sequence[Hashable] | None = None, lonlat: bool | None = None
    ) -> Self:
        """By default the inputs are recognised, and so are longitude and latitude."""
        if names is None:
            names, are_angles = input_names(array)
        else:
            east_north, are_angles = horizontal_names(array)
            if are_angles and set(east_north) <= set(names) and lonlat is not False:
                names = [*east_north, *(name for name in names if name not in east_north)]
            are_angles = are_angles and list(names[:2]) == east_north
        lonlat = are_angles if lonlat is None else lonlat
        if len(names) < 1 + lonlat:
            raise InputError(f"{array.name or 'The array'} has too few axes: its shape is {array.shape}.")
        return cls.along(array, names, lonlat)

    @classmethod
    def along(cls, array: xr.DataArray, names: Sequence[Hashable], lonlat: bool) -> Self:
        """With these coordinates as the inputs, in this order."""
        if len(set(names)) < len(names):
            raise InputError(f"An input is named twice in {', '.join(map(str, names))}.")
        return cls(array, [read_axis(array, name) for name in names], lonlat)

    @cached_property
    def map_axes(self) -> list[int]:
        """The places, among the axes, of those along which the map lies, east first."""
        places = [place for place, axis in enumerate(self.axes) if axis.kind != DATE]
        east_north, names = horizontal_names(self.array)[0], [axis.name for axis in self.axes]
        horizontal = [names.index(name) for name in east_north if name in names]
        return horizontal or sorted(places[:2], key=lambda at: direction_of(names[at]) == 1) or [0]

    def frame(self, source: str) -> Frame:
        """What the ``map_axes`` mean."""
        crs, (east_north, are_angles) = crs_of(self.array), horizontal_names(self.array)
        east, *rest = (self.axes[place] for place in self.map_axes)
        if self.lonlat or (are_angles and [axis.name for axis in (east, *rest)] == east_north):
            return Frame(source, crs if is_lonlat(crs) else WGS84, "degrees")
        return Frame(source, crs if rest else None, east.units)

    def warn_of_counts(self, source: str) -> None:
        """Say which inputs have no coordinates."""
        known = self.array.coords
        if counts := [axis.name for axis in self.axes if axis.name not in known or axis.units == "pixel"]:
            warn(f"{source} has no coordinate along {' or '.join(counts)}, so distance there counts cells.")

    def is_placed(self) -> np.ndarray:
        """Which cells have all their coordinates. Those beyond a satellite's horizon do not."""
        placed = np.ones(self.array.shape, bool)
        for axis in self.axes:
            placed &= self.spread(axis.values.copy(data=np.isfinite(axis.values.values)))
        return placed.ravel()

    def sites(self, chosen: np.ndarray) -> np.ndarray:
        """The inputs, ``n x d``, of the cells in the flat mask ``chosen``."""
        mask = chosen.reshape(self.array.shape)
        sites = np.empty((np.count_nonzero(mask), len(self.axes)))
        for place, axis in enumerate(self.axes):
            sites[:, place] = self.spread(axis.values)[mask]
        if self.lonlat:  # A pole in single precision may lie just beyond itself.
            np.clip(sites[:, 1], -90, 90, out=sites[:, 1], where=abs(sites[:, 1]) < 90.001)
        return sites

    def edges(self) -> list[np.ndarray] | None:
        """The cells' edges along each of the ``map_axes``, if those are straight: their bounds, or midway."""
        axes, edges = [self.axes[place] for place in self.map_axes], []
        if len({axis.values.dims for axis in axes if axis.values.ndim == 1 < axis.values.size}) < len(axes):
            return None
        for axis in axes:
            own, is_angle = self.array[axis.name], self.frame("").units == "degrees"
            centres = np.unwrap(axis.values.values, period=360) if is_angle else axis.values.values
            padded = np.pad(centres, 1, "reflect", reflect_type="odd")
            found = (padded[1:] + padded[:-1]) / 2
            if np.shape(ends := own.encoding.get("ends", [])) == (own.size, 2) and (own == centres).all():
                found = np.sort(np.append(np.min(ends, 1), np.max(ends)))[:: 1 if own[1] > own[0] else -1]
            middle = (centres[0] + centres[-1]) / 2  # A global grid may repeat its first meridian.
            edges.append(found.clip(middle - 180, middle + 180) if is_angle else found)
        return edges

    def plane(self, source: str) -> Plane:
        """The map of these cells."""
        if len(self.map_axes) < 2:
            raise InputError(f"{source} needs two axes in space, to be laid over another file.")
        y, x = xr.broadcast(*(xr.DataArray(self.axes[place].values) for place in reversed(self.map_axes)))
        cells = xr.Variable(self.array.dims, np.arange(self.array.size).reshape(self.array.shape))
        members = cells.transpose(*x.dims, ...).values.reshape(x.size, -1)
        return Plane(self.frame(source), x.values.ravel(), y.values.ravel(), members, self.edges())

    def areas(self) -> np.ndarray:
        """Each cell's area, flat, in the ``area_units``."""
        if (edges := self.edges()) is None:
            raise InputError("The cells' areas follow only from straight axes. Give them as a variable.")
        (_, crs, units), axes = self.frame(""), [self.axes[place] for place in self.map_axes]
        if crs and system(crs).is_geographic:
            east, north = (np.radians(part * factor(units, "degrees", "An axis")) for part in edges)
            north = np.sin(north.clip(-np.pi / 2, np.pi / 2))
            edges = [_EARTH_RADIUS * east, _EARTH_RADIUS * north]
        sides = [axis.values.copy(data=abs(np.diff(own))) for axis, own in zip(axes, edges, strict=True)]
        return self.spread(math.prod(sides)).ravel()

    def area_units(self) -> str:
        """Square kilometres on the globe, and otherwise the square of the axes' units, if they are known."""
        crs, units = self.frame("").crs, [self.axes[place].units for place in self.map_axes]
        units = ["km"] * 2 if crs and system(crs).is_geographic else units
        is_square = len(units) == 2 and units[0] == units[1] and " " not in units[0]
        return "" if "" in units else f"{units[0]}2" if is_square else " ".join(units)

    def spread(self, variable: Any) -> np.ndarray:
        """A view of ``variable`` in the array's shape."""
        return variable.set_dims(dict(self.array.sizes)).values

    def on_these(self, other: Any, name: str) -> np.ndarray:
        """The values of ``other`` at each cell, flat. It may lack some dimensions, or run the other way."""
        if (variable := self.aligned(other, name)) is None:
            return sampled(other, name, self.plane("the data"))
        if isinstance(other, xr.DataArray):
            values = finite_values(variable, name)
            variable = xr.Variable(variable.dims, values.reshape(variable.shape))
        return self.spread(variable).ravel()

    def aligned(self, other: Any, name: str) -> xr.Variable | None:
        """``other``, unread, along this array's dimensions; or None if it is in another projection."""
        if not isinstance(other, xr.DataArray):
            try:
                values: np.ndarray = np.broadcast_to(
                    np.ma.filled(np.ma.asarray(other, float), np.nan), self.array.shape
                )
            except (ValueError, TypeError):
                raise InputError(
                    f"{name} must be a DataArray, or an array of shape {self.array.shape}."
                ) from None
            return xr.Variable(self.array.dims, values)
        other = other if {*other.dims} <= {*self.array.dims} else other.squeeze(drop=True)
        first, second = (WGS84 if horizontal_names(one)[1] else crs_of(one) for one in (self.array, other))
        if first and second and not system(first).equals(second, ignore_axis_order=True):
            return None
        variable = other.variable.to_base_variable()
        dims = matching_names(self.array, other, other.dims)
        for own, its in zip(dims, other.dims, strict=True):
            if own not in self.array.dims:
                raise InputError(f"{name} has the dimension {its!r}, which the data lack.")
            if own in self.array.coords and its in other.coords:
                places = self._places(other, its, own, name)
                is_same = np.array_equal(places, np.arange(other.sizes[its]))
                variable = variable if is_same else variable.isel({its: places})
            elif self.array.sizes[own] != other.sizes[its]:
                raise InputError(
                    f"{name} has {other.sizes[its]} cells along {its!r}, not {self.array.sizes[own]}."
                )
        # That matched the dimensions' coordinates, and a swath or scattered points have others.
        for axis in {axis.name for axis in self.axes} & {*other.coords} - {*self.array.dims}:
            if other[axis].ndim and not other[axis].variable.broadcast_equals(self.array[axis].variable):
                raise InputError(f"{name} is not at the places of data: its {axis!r} differs.")
        variable.dims = tuple(dims)
        return variable

    def _places(self, other: xr.DataArray, its: Hashable, own: Hashable, name: str) -> np.ndarray:
        """Where each value of this array's coordinate ``own`` stands in ``other``'s coordinate ``its``."""
        mismatch = f"{name} is not on the data's grid: its {its!r} differs from their {own!r}."
        if any(isinstance(label, str | bytes | tuple) for label in other[its].values[:1]):
            if np.array_equal(self.array[own].values, other[its].values):
                return np.arange(other.sizes[its])
            raise InputError(mismatch)  # Names, such as stations', cannot be nearly the same.
        axis = read_axis(self.array, own)
        given = read_axis(other, its, axis.calendar or DATE)
        wanted, values = axis.values.values, given.values.values * factor(given.units, axis.units, name)
        if np.array_equal(wanted, values):
            return np.arange(len(values))
        step = np.median(np.abs(np.diff(wanted))) if len(wanted) > 1 else 1e-4 * abs(wanted[0])
        if self.lonlat and own == self.axes[0].name:
            values = (values - wanted.min() + step / 2) % 360 + wanted.min() - step / 2
        order = np.argsort(values)
        places = order[np.searchsorted(values[order], wanted - step / 20).clip(max=len(order) - 1)]
        if not (abs(values[places] - wanted) <= step / 20).all():
            raise InputError(mismatch)
        return places

    def labelled(self, values: Any, attrs: dict[str, Any], like: xr.DataArray | None = None) -> xr.DataArray:
        """``... x cells`` values on this grid, in the ``result_type`` of ``like``. Dask's come in shape."""
        if isinstance(values, np.ndarray):
            values = values.astype(np.float64 if like is None else result_type(like), copy=False)
            values = values.reshape(*values.shape[:-1], *self.array.shape)
        dims = ("draw",) * (values.ndim - self.array.ndim) + self.array.dims
        result = xr.DataArray(xr.Variable(dims, values, attrs), self.array.coords).rename(None)
        if (projection := projection_of(self.array)) is not None:
            result.encoding["grid_mapping"] = projection.name
        return result


def sampled(array: xr.DataArray, name: str, plane: Plane) -> np.ndarray:
    """For each place of ``plane``, the value of the cell of ``array`` that it lies in, or else NaN."""
    cells = Cells.of(array := array.squeeze())
    if array.ndim != 2 or len(edges := cells.edges() or []) != 2:
        raise InputError(f"{name} is not on the data's grid, and only a straight map can be sampled.")
    x, y = plane.frame.to(frame := cells.frame(name), plane.x, plane.y)
    x = (x - edges[0].min()) % 360 + edges[0].min() if frame.units == "degrees" else x
    at = [np.digitize(part, own, right=own[0] > own[-1]) for part, own in zip((x, y), edges, strict=True)]
    if not np.all([(part > 0) & (part < len(own)) for part, own in zip(at, edges, strict=True)], 0).any():
        raise InputError(f"{name} does not overlap {plane.frame.source}. Check their projections.")
    array = array.transpose(*(cells.axes[place].values.dims[0] for place in cells.map_axes))
    values = np.pad(finite_values(array, name).reshape(array.shape), 1, constant_values=np.nan)
    return plane.spread(values[at[0], at[1]])
