"""A labelled array as rows: each cell's place and value, and back."""

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import xarray as xr

from torch_muygps._support.dates import DATE
from torch_muygps.errors import InputError
from torch_muygps.io.rasters.axes import (
    Axis,
    horizontal_names,
    input_names,
    matching_names,
    projection_of,
    read_axis,
)

MAX_CELLS = 100_000_000
BYTES_PER_CELL = 240

_PACKING = ("_FillValue", "missing_value", "scale_factor", "add_offset", "_Unsigned")
_EARTH_RADIUS = 6371.0  # In kilometres.
_UNWRITTEN = 9.969209968386869e36  # What NetCDF holds where nothing was stored.


def check_cell_count(name: str, shape: Sequence[int]) -> int:
    """Return the number of cells, or raise if it is past the limit."""
    if (count := math.prod(shape)) > MAX_CELLS:
        sides = " x ".join(f"{side:,}" for side in shape)
        raise InputError(f"{name} has {sides} cells, and the limit is {MAX_CELLS:,}. Work on it in parts.")
    return count


def decoded(array: xr.DataArray) -> xr.DataArray:
    """``array`` unpacked and with NaN for its fill values, if its reader has left that undone."""
    if not any(key in array.attrs for key in _PACKING):
        return array
    raw = xr.Variable(array.dims, array.values, array.attrs)
    variable = xr.decode_cf(xr.Dataset({"values": raw}), decode_times=False, decode_coords=False)["values"]
    result = xr.DataArray(variable.variable, array.coords, name=array.name)
    result.encoding = array.encoding | variable.encoding
    return result


def values_of(array: xr.DataArray, name: str) -> np.ndarray:
    """A ``decoded`` array's cells as a float64 vector, with NaN for what it declares to be invalid."""
    if array.dtype.kind not in "biuf":
        raise InputError(f"{name} must hold real numbers, but its type is {array.dtype}.")
    values = np.array(array.values, np.float64, order="C").ravel()
    values[values == _UNWRITTEN] = np.nan
    low, high = _valid_range(array)
    values[(values < low) | (values > high)] = np.nan
    if (infinite := np.isinf(values)).any():
        raise InputError(f"{name} is infinite in {infinite.sum():,} cell(s). Make those missing, or finite.")
    return values


def _valid_range(array: xr.DataArray) -> tuple[float, float]:
    """CF gives it in the stored type, so whole numbers are still packed."""
    attrs, packing = array.attrs, array.encoding
    given: Any = np.ravel(attrs.get("valid_range", []))
    given = given if len(given) == 2 else [attrs.get("valid_min", -np.inf), attrs.get("valid_max", np.inf)]
    ends, scale, slack = [], float(packing.get("scale_factor", 1)), 0.0
    for end, no_end in zip(map(np.asarray, given), (-np.inf, np.inf), strict=True):
        if end.dtype.kind not in "iuf" or end.size != 1:
            end = np.asarray(no_end)
        elif end.dtype.kind in "iu":
            end = end.view(f"u{end.itemsize}") if packing.get("_Unsigned") == "true" and end < 0 else end
            end, slack = end.astype(float) * scale + packing.get("add_offset", 0), abs(scale) * 1e-2
        ends.append(end.item())
    low, high = sorted(ends)
    slack = slack if "scale_factor" in packing else 0.0
    return low - slack - 1e-6 * abs(low), high + slack + 1e-6 * abs(high)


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

    def paired_with(self, array: xr.DataArray, name: str) -> Self:
        """The cells of another ``array``, placed by its counterparts of these axes."""
        own = [axis.name for axis in self.axes]
        names = matching_names(array, self.array, own)
        if None in names:
            raise InputError(f"{name} has no coordinate like {own[names.index(None)]!r}.")
        if horizontal_names(array)[1] != horizontal_names(self.array)[1] and names[:2] != own[:2]:
            raise InputError(
                f"{name} has {names[:2]} where the data have {own[:2]}. Project one to the other."
            )
        other = self.along(array, names, self.lonlat)
        for one, its in zip(self.axes, other.axes, strict=True):
            if one.kind != its.kind:
                raise InputError(f"{name} has {its.kind}s in {its.name!r}, where the data have {one.kind}s.")
        return other

    @property
    def map_axes(self) -> list[int]:
        """The places, among the axes, of those along which a distance from the data is measured."""
        places = [place for place, axis in enumerate(self.axes) if axis.kind != DATE]
        horizontal = horizontal_names(self.array)[0]
        return [place for place in places if self.axes[place].name in horizontal] or places[:2] or [0]

    def is_placed(self) -> np.ndarray:
        """Which cells have all their coordinates. Those beyond a satellite's horizon do not."""
        placed = np.ones(self.array.shape, bool)
        for axis in self.axes:
            placed &= self._spread(axis.values.copy(data=np.isfinite(axis.values.values)))
        return placed.ravel()

    def sites(self, chosen: np.ndarray) -> np.ndarray:
        """The inputs, ``n x d``, of the cells in the flat mask ``chosen``."""
        mask = chosen.reshape(self.array.shape)
        sites = np.empty((np.count_nonzero(mask), len(self.axes)))
        for place, axis in enumerate(self.axes):
            sites[:, place] = self._spread(axis.values)[mask]
        if self.lonlat:  # A pole in single precision may lie just beyond itself.
            np.clip(sites[:, 1], -90, 90, out=sites[:, 1], where=abs(sites[:, 1]) < 90.001)
        return sites

    def areas(self) -> np.ndarray:
        """Each cell's area, flat: in square kilometres on the globe, and otherwise in the axes' units."""
        axes, area = [self.axes[place] for place in self.map_axes], xr.Variable((), 1.0)
        if any(axis.values.ndim != 1 or axis.values.size < 2 for axis in axes) or len(
            {axis.values.dims for axis in axes}
        ) < len(axes):
            raise InputError("The cells' areas follow only from straight axes. Give them as a variable.")
        for place, axis in enumerate(axes):
            centres = (
                np.unwrap(axis.values.values, period=360)
                if self.lonlat and place == 0
                else axis.values.values
            )
            padded = np.pad(centres, 1, "reflect", reflect_type="odd")
            edges = (padded[1:] + padded[:-1]) / 2
            if self.lonlat:
                edges = _EARTH_RADIUS * (
                    np.sin(np.radians(edges.clip(-90, 90))) if place else np.radians(edges)
                )
            area = area * axis.values.copy(data=abs(np.diff(edges)))
        return self._spread(area).ravel()

    def _spread(self, variable: xr.Variable) -> np.ndarray:
        return variable.set_dims(dict(self.array.sizes)).values

    def on_these(self, other: Any, name: str) -> np.ndarray:
        """The values of ``other`` at each cell, flat. It may lack some dimensions, or run the other way."""
        if not isinstance(other, xr.DataArray):
            try:
                values: np.ndarray = np.broadcast_to(
                    np.ma.filled(np.ma.asarray(other, float), np.nan), self.array.shape
                )
            except (ValueError, TypeError):
                raise InputError(
                    f"{name} must be a DataArray, or an array of shape {self.array.shape}."
                ) from None
            return values.ravel()
        other = decoded(other.squeeze(drop=True) if not {*other.dims} <= {*self.array.dims} else other)
        variable = xr.Variable(other.dims, values_of(other, name).reshape(other.shape))
        dims = matching_names(self.array, other, other.dims)
        for own, its in zip(dims, other.dims, strict=True):
            if own not in self.array.dims:
                raise InputError(f"{name} has the dimension {its!r}, which the data lack.")
            if own in self.array.coords and its in other.coords:
                variable = variable.isel({its: self._places(other, its, own, name)})
            elif self.array.sizes[own] != other.sizes[its]:
                raise InputError(
                    f"{name} has {other.sizes[its]} cells along {its!r}, not {self.array.sizes[own]}."
                )
        return self._spread(xr.Variable(dims, variable.values)).ravel()

    def _places(self, other: xr.DataArray, its: Hashable, own: Hashable, name: str) -> np.ndarray:
        """Where each value of this array's coordinate ``own`` stands in ``other``'s coordinate ``its``."""
        mismatch = f"{name} is not on the data's grid: its {its!r} differs from their {own!r}."
        if np.array_equal(self.array[own].values, other[its].values):
            return np.arange(other.sizes[its])
        if any(isinstance(label, str | bytes | tuple) for label in other[its].values[:1]):
            raise InputError(mismatch)  # Names, such as stations', cannot be nearly the same.
        wanted, values = read_axis(self.array, own).values.values, read_axis(other, its).values.values
        step = np.median(np.abs(np.diff(wanted))) if len(wanted) > 1 else 1e-4 * abs(wanted[0])
        if self.lonlat and own == self.axes[0].name:
            values = (values - wanted.min() + step / 2) % 360 + wanted.min() - step / 2
        order = np.argsort(values)
        places = order[np.searchsorted(values[order], wanted - step / 20).clip(max=len(order) - 1)]
        if not (abs(values[places] - wanted) <= step / 20).all():
            raise InputError(mismatch)
        return places

    def labelled(
        self, values: np.ndarray, attrs: dict[str, Any], like: xr.DataArray | None = None
    ) -> xr.DataArray:
        """``... x cells`` values on this grid. They are float32 if those of ``like`` were no finer."""
        stored = np.dtype(float) if like is None else np.dtype(like.encoding.get("dtype", like.dtype))
        is_coarse = stored == np.float32 or stored.itemsize <= 2
        data = values.astype(np.float32 if is_coarse else np.float64, copy=False)
        dims = ("draw",) * (values.ndim - 1) + self.array.dims
        result = xr.DataArray(
            data.reshape(*values.shape[:-1], *self.array.shape), self.array.coords, dims, attrs=attrs
        )
        if (projection := projection_of(self.array)) is not None:
            result.encoding["grid_mapping"] = projection.name
        return result
