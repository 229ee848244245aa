"""GeoTIFF files."""

import itertools
import re
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np
import rasterio
import xarray as xr
from rasterio.enums import ColorInterp
from rasterio.errors import NotGeoreferencedWarning, RasterioError
from rasterio.transform import Affine

from torch_muygps._support.files import replacing
from torch_muygps.errors import InputError
from torch_muygps.io.projections import is_lonlat, system
from torch_muygps.io.rasters.axes import crs_of
from torch_muygps.io.rasters.cells import Cells

_UNEVEN = 0.05  # As a share of a pixel.
_MOST_BANDS = 65_535
_DATES = {
    "%Y%m%d%H%M": r"(\d{4})([-_.]?)(\d\d)\2(\d\d)[T ](\d\d):?(\d\d)",
    "%Y%m%d": r"(\d{4})([-_.]?)(\d\d)\2(\d\d)(?!\d)",
    "%Y%j": r"(?:A|doy)(\d{7})(?!\d)",  # MODIS counts the days of the year.
}
STACK = "value"  # What a stack of bands is called.


@contextmanager
def _quietly(path: Path) -> Iterator[None]:
    try:
        with warnings.catch_warnings(action="ignore", category=NotGeoreferencedWarning), rasterio.Env():
            yield
    except RasterioError as error:
        raise InputError(f"{path} is not a whole GeoTIFF: {error.__cause__ or error}") from error


def projection_coordinate(crs: str) -> dict[str, xr.Variable]:
    """The CF grid mapping of anything that PROJ knows, such as ``"EPSG:32618"``."""
    attrs = system(crs).to_cf()
    return {"spatial_ref": xr.Variable((), 0, attrs | {"spatial_ref": attrs["crs_wkt"]})}


def axis_attributes(crs: str | None) -> list[dict[str, str]]:
    """What CF asks of the coordinates that run east and north."""
    described = {axis["axis"]: axis for axis in system(crs).cs_to_cf()} if crs else {}
    units = {"units": "grad"} if crs and system(crs).axis_info[0].unit_name == "grad" else {}
    return [described.get(axis, {"axis": axis}) | units for axis in "XY"]


def date_in(name: str) -> datetime | None:
    """The first date in a file's or a band's name."""
    for form, pattern in _DATES.items():
        for match in re.finditer(r"(?<!\d)" + pattern, name):
            with suppress(ValueError):
                return datetime.strptime(re.sub(r"\D", "", match[0]), form)
    return None


class GeoTiff:
    """The bands of a file, or of several with dates in their names.

    Attributes:
        names: The bands' descriptions, or else band1, band2 and so on.
        shapes: The shape of each, and of a ``STACK`` if the bands are named by dates.
    """

    def __init__(self, *paths: Path) -> None:
        self._paths, self.names = paths, list[str]()
        with _quietly(paths[0]), rasterio.open(paths[0]) as file:
            for number, text in enumerate(file.descriptions, 1):
                self.names.append(f"{text}_{number}" if text in self.names else text or f"band{number}")
            shape, labels = file.shape, [path.name for path in paths] if paths[1:] else file.descriptions
        self.shapes = dict.fromkeys(self.names, (len(paths), *shape) if paths[1:] else shape)
        self._dates = dates = [date_in(label or "") for label in labels]
        undated = [name for name, own in zip(labels, dates, strict=True) if not own or dates.count(own) > 1]
        if undated and paths[1:]:
            raise InputError(f"{undated[0]} needs a date of its own in its name, such as 2024-05-04.")
        if not undated and len(paths) == 1 < len(labels):
            self.shapes[STACK] = (len(labels), *shape)

    def read(self, name: str) -> xr.DataArray:
        """One band or a stack, unpacked, with NaN where it has no data."""
        bands = [self.names.index(name)] if name in self.names else range(len(self.names))
        first, *rest = (_read_band(path, band) for path in self._paths for band in bands)
        for path, band in zip(self._paths[1:], rest, strict=False):
            if not band.coords.identical(first.coords) or band.attrs != first.attrs:
                raise InputError(f"{path} differs from {self._paths[0]} in its grid, projection or units.")
        if not rest:
            return first.rename(name)
        stack = xr.concat([first, *rest], "time", coords="minimal", compat="override", join="override")
        stack.encoding = first.encoding
        return stack.assign_coords(time=self._dates).rename(STACK if date_in(name) else name)


def _read_band(path: Path, band: int) -> xr.DataArray:
    with _quietly(path), rasterio.open(path) as file:
        if band >= file.count or "complex" in file.dtypes[band]:
            raise InputError(f"{path} has no band {band + 1} of real numbers.")
        stored = file.read(band + 1, masked=True)
        values = stored.astype(np.result_type(stored.dtype, np.float32)).filled(np.nan)
        # GDAL's mask takes only one of these into account.
        values[stored.data == file.nodatavals[band]] = np.nan
        if ColorInterp.alpha in file.colorinterp[band + 1 :]:
            values[file.read(file.colorinterp.index(ColorInterp.alpha) + 1) == 0] = np.nan
        if (packing := (file.scales[band], file.offsets[band])) != (1, 0):
            values = values * np.float64(packing[0]) + packing[1]
        attrs = {"units": file.units[band]} if file.units[band] else {}
        crs, transform, gcps = file.crs.to_wkt() if file.crs else None, file.transform, file.gcps
        place = {"gcps": gcps[0], "crs": gcps[1]} if gcps[0] else {"transform": transform}
        tags = {key: value for key, value in file.tags().items() if key == "AREA_OR_POINT"}
        encoding = {"dtype": stored.dtype, "geotiff": (place | {"rpcs": file.rpcs}, tags)}
    dims = ("row", "column") if transform.b or transform.d else ("y", "x")
    row, column = (xr.Variable(dims[axis], np.arange(values.shape[axis]) + 0.5) for axis in (0, 1))
    x = transform.c + (transform.b * row if transform.b else 0) + transform.a * column
    y = transform.f + transform.e * row + (transform.d * column if transform.d else 0)
    x.attrs, y.attrs = [{"units": "pixel"}] * 2 if transform.is_identity and not crs else axis_attributes(crs)
    coords = {"y": y, "x": x} | (projection_coordinate(crs) if crs else {})
    array = xr.DataArray(values, coords, dims, attrs=attrs)
    array.encoding = encoding
    return array


class GeoTiffLayout:
    """How ``cells`` go into a file: north up, with a band for each slice. Raises if they cannot."""

    def __init__(self, cells: Cells, variables: int) -> None:
        array, frame, self._flips = cells.array, cells.frame("The raster"), {}
        if frame.crs and system(frame.crs).is_geographic and system(frame.crs).is_derived:
            raise InputError("A GeoTIFF cannot state a rotated pole. Write NetCDF instead.")
        if "geotiff" in array.encoding:
            (place, self._tags), self._dims = array.encoding["geotiff"], array.dims[-2:]
            self._place = {"crs": crs_of(array)} | place
            return
        axes, sides = [cells.axes[place] for place in cells.map_axes], []
        if len(axes) < 2 or any(axis.values.ndim != 1 or axis.kind != "number" for axis in axes):
            raise InputError("A GeoTIFF needs two straight axes in space. Write NetCDF instead.")
        self._dims, self._tags = (axes[1].values.dims[0], axes[0].values.dims[0]), {}
        x, y = (axis.values.values for axis in axes)
        x, y = frame.to(frame._replace(units=""), np.unwrap(x, period=360) if is_lonlat(frame.crs) else x, y)
        for axis, values, sign in zip(axes, (x, y), (1, -1), strict=True):
            step = (values[-1] - values[0]) / (len(values) - 1) if len(values) > 1 else sign
            if not (abs(values[0] + step * np.arange(len(values)) - values) < _UNEVEN * abs(step)).all():
                raise InputError(f"A GeoTIFF needs even steps, which {axis.name!r} lacks. Write NetCDF.")
            self._flips[axis.values.dims[0]] = slice(None, None, 1 if step * sign > 0 else -1)
            sides.append((sign * abs(step), sign * ((sign * values).min() - abs(step) / 2)))
        (width, west), (height, north) = sides
        self._place = {"transform": Affine(width, 0, west, 0, height, north), "crs": frame.crs}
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
            # GDAL would go on serving the old file's overviews and statistics.
            with replacing(path, [path.suffix + side for side in (".ovr", ".aux.xml", ".msk")]) as draft:
                draft.write_bytes(memory.getbuffer())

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
