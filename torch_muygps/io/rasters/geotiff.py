"""GeoTIFF files."""

import itertools
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pyproj
import rasterio
import xarray as xr
from rasterio.errors import NotGeoreferencedWarning, RasterioError
from rasterio.transform import Affine

from torch_muygps.errors import InputError
from torch_muygps.io.rasters.axes import direction_of, projection_of
from torch_muygps.io.rasters.cells import Cells

_UNEVEN = 0.05  # As a share of a pixel.
_MOST_BANDS = 65_535


@contextmanager
def _quietly(path: Path) -> Iterator[None]:
    try:
        with warnings.catch_warnings(action="ignore", category=NotGeoreferencedWarning), rasterio.Env():
            yield
    except RasterioError as error:
        raise InputError(f"{path} is not a whole GeoTIFF: {error.__cause__ or error}") from error


def projection_coordinate(crs: Any) -> xr.Variable:
    """The CF grid mapping of anything that PROJ knows, such as ``"EPSG:32618"``."""
    try:
        attrs = pyproj.CRS.from_user_input(crs).to_cf()
    except pyproj.exceptions.CRSError:
        raise InputError(f"{crs!r} is not a known projection. Give one such as EPSG:32618.") from None
    return xr.Variable((), 0, attrs | {"spatial_ref": attrs["crs_wkt"]})


def crs_of(cells: Cells) -> str | None:
    """The projection of the cells' first two axes as well-known text, if it is known."""
    if (projection := projection_of(cells.array)) is not None:
        try:
            return pyproj.CRS.from_cf(dict(projection.attrs)).to_wkt()
        except (pyproj.exceptions.CRSError, KeyError):
            pass
    return pyproj.CRS.from_epsg(4326).to_wkt() if cells.lonlat else None


def axis_attributes(crs: str | None, lonlat: bool) -> list[dict[str, str]]:
    """What CF asks of the coordinates that run east and north."""
    system = pyproj.CRS.from_user_input(crs or "EPSG:4326") if crs or lonlat else None
    described = {} if system is None else {axis["axis"]: axis for axis in system.cs_to_cf()}
    return [described.get(axis, {"axis": axis}) for axis in "XY"]


class GeoTiff:
    """A file's bands. ``names`` are their descriptions, or else band1, band2 and so on."""

    def __init__(self, path: Path) -> None:
        self._path = path
        with _quietly(path), rasterio.open(path) as file:
            self.names = [text or f"band{number}" for number, text in enumerate(file.descriptions, 1)]
            self.shapes = dict.fromkeys(self.names, file.shape)

    def read(self, name: str) -> xr.DataArray:
        """One band, unpacked, with NaN where it has no data."""
        band = self.names.index(name)
        with _quietly(self._path), rasterio.open(self._path) as file:
            stored = file.read(band + 1, masked=True)
            if stored.dtype.kind == "c":
                raise InputError(f"{self._path} holds complex numbers.")
            values = stored.astype(np.result_type(stored.dtype, np.float32)).filled(np.nan)
            if (packing := (file.scales[band], file.offsets[band])) != (1, 0):
                values = values * np.float64(packing[0]) + packing[1]
            attrs = {"units": file.units[band]} if file.units[band] else {}
            crs, transform, gcps = file.crs.to_wkt() if file.crs else None, file.transform, file.gcps
            tags = {key: value for key, value in file.tags().items() if key == "AREA_OR_POINT"}
        dims = ("row", "column") if transform.b or transform.d else ("y", "x")
        row, column = (xr.Variable(dims[axis], np.arange(values.shape[axis]) + 0.5) for axis in (0, 1))
        if transform.b or transform.d:
            x = transform.c + transform.b * row + transform.a * column
            y = transform.f + transform.e * row + transform.d * column
        else:
            x, y = transform.c + transform.a * column, transform.f + transform.e * row
        x.attrs, y.attrs = axis_attributes(crs, False)
        coords = {"y": y, "x": x} | ({"spatial_ref": projection_coordinate(crs)} if crs else {})
        array = xr.DataArray(values, coords, dims, name, attrs)
        place = {"gcps": gcps[0], "crs": gcps[1]} if gcps[0] else {"transform": transform, "crs": crs}
        array.encoding = {"dtype": stored.dtype, "geotiff": (place, tags)}
        return array


class GeoTiffLayout:
    """How ``cells`` go into a file: north up, with a band for each slice. Raises if they cannot."""

    def __init__(self, cells: Cells, variables: int) -> None:
        array, self._flips = cells.array, {}
        if "geotiff" in array.encoding:
            (self._place, self._tags), self._dims = array.encoding["geotiff"], array.dims
            return
        axes = sorted(
            (cells.axes[place] for place in cells.map_axes),
            key=lambda axis: array[axis.name].attrs.get("axis") == "Y" or direction_of(axis.name) == 1,
        )
        if len(axes) < 2 or any(axis.values.ndim != 1 or axis.kind != "number" for axis in axes):
            raise InputError("A GeoTIFF needs two straight axes in space. Write NetCDF instead.")
        self._dims, edges = tuple(axis.values.dims[0] for axis in reversed(axes)), []
        for axis, sign in zip(axes, (1, -1), strict=True):
            values = axis.values.values
            step = (values[-1] - values[0]) / (len(values) - 1) if len(values) > 1 else sign
            if (
                not step
                or not (abs(values[0] + step * np.arange(len(values)) - values) <= _UNEVEN * abs(step)).all()
            ):
                raise InputError(
                    f"A GeoTIFF needs even steps, which {axis.name!r} lacks. Write NetCDF instead."
                )
            self._flips[axis.values.dims[0]] = slice(None, None, 1 if step * sign > 0 else -1)
            edges.append(
                (sign * abs(step), (values.min() if sign > 0 else values.max()) - sign * abs(step) / 2)
            )
        (width, west), (height, north) = edges
        self._place, self._tags = (
            {"transform": Affine(width, 0, west, 0, height, north), "crs": crs_of(cells)},
            {},
        )
        if variables * array.size > _MOST_BANDS * np.prod([array.sizes[dim] for dim in self._dims]):
            raise InputError(f"A GeoTIFF holds at most {_MOST_BANDS:,} bands. Write NetCDF instead.")

    def write(self, variables: Mapping[str, xr.DataArray], path: Path) -> None:
        """Write each variable as a named band, or as one for each of its slices."""
        bands = [band for name, array in variables.items() for band in self._bands(name, array)]
        (height, width), dtype = bands[0][1].shape, np.result_type(*(band.dtype for _, band in bands))
        profile = {"width": width, "height": height, "count": len(bands), "dtype": dtype, "nodata": np.nan}
        storage = {"compress": "deflate", "zlevel": 1, "predictor": 3, "tiled": True, "interleave": "band"}
        # In memory first, because GDAL does not raise when a disk fills up.
        with _quietly(path), rasterio.MemoryFile() as memory:
            with memory.open(driver="GTiff", bigtiff="if_safer", **profile, **storage, **self._place) as file:
                file.update_tags(**self._tags)
                for number, (name, band) in enumerate(bands, 1):
                    file.write(band.values, number)
                    file.set_band_description(number, name)
                    file.set_band_unit(number, band.attrs.get("units", ""))
            path.write_bytes(memory.getbuffer())

    def _bands(self, name: str, array: xr.DataArray) -> Iterator[tuple[str, xr.DataArray]]:
        array = array.isel(self._flips)
        others = [dim for dim in array.dims if dim not in self._dims]
        for places in itertools.product(*(range(array.sizes[dim]) for dim in others)):
            chosen = dict(zip(others, places, strict=True))
            labels = [
                f"{dim}={_label(array[dim].values[at])}" for dim, at in chosen.items() if array.sizes[dim] > 1
            ]
            yield " ".join([name, *labels]), array.isel(chosen).transpose(*self._dims)


def _label(value: Any) -> str:
    return str(np.datetime_as_string(value, "auto") if isinstance(value, np.datetime64) else value)
