"""GeoTIFF files."""

import io
import itertools
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from datetime import datetime
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import rasterio
import xarray as xr
from rasterio.enums import ColorInterp
from rasterio.errors import NotGeoreferencedWarning, RasterioError
from rasterio.transform import Affine

from torch_muygps._support.files import replacing
from torch_muygps.errors import InputError, filtered
from torch_muygps.io.projections import is_lonlat, system
from torch_muygps.io.rasters.axes import crs_of
from torch_muygps.io.rasters.cells import Cells
from torch_muygps.io.rasters.windows import Put, Stored, Window, slices

_UNEVEN = 0.05  # As a share of a pixel.
_MOST_BANDS = 65_535
_CACHE_BYTES = 2**26  # GDAL's own limit grows with the machine.
_DATES = {
    "%Y%m%d%H%M": r"(\d{4})([-_.]?)(\d\d)\2(\d\d)[T ](\d\d):?(\d\d)",
    "%Y%m%d": r"(\d{4})([-_.]?)(\d\d)\2(\d\d)(?!\d)",
    "%Y%j": r"(?:A|doy)(\d{7})(?!\d)",  # MODIS counts the days of the year.
}
STACK = "value"  # What a stack of bands is called.


@contextmanager
def _quietly(path: Path) -> Iterator[None]:
    try:
        with filtered(NotGeoreferencedWarning), rasterio.Env(GDAL_CACHEMAX=_CACHE_BYTES):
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
        """One band or a stack, still in the files: unpacked, with NaN where it has no data."""
        bands = [self.names.index(name)] if name in self.names else range(len(self.names))
        first, *rest = (_open_band(path, bands[0]) for path in self._paths)
        for path, band in zip(self._paths[1:], rest, strict=True):
            if not band.coords.identical(first.coords) or band.attrs != first.attrs:
                raise InputError(f"{path} differs from {self._paths[0]} in its grid, projection or units.")
        read = partial(_read_window, [(path.absolute(), band) for path in self._paths for band in bands])
        dtype = np.result_type(*(band.dtype for band in (first, *rest)))
        stored = Stored(read, (len(self._paths) * len(bands), *first.shape), dtype)
        stack = xr.DataArray(xr.Variable(("time", *first.dims), stored.lazy(), first.attrs), first.coords)
        stack.encoding = first.encoding
        if len(stack) == 1:
            return stack[0].rename(name)
        return stack.assign_coords(time=self._dates).rename(STACK if date_in(name) else name)


def _read_window(bands: Sequence[tuple[Path, int]], window: tuple[slice, ...]) -> np.ndarray:
    maps, box = [], rasterio.windows.Window.from_slices(*window[1:])
    for path, own in itertools.groupby(bands[window[0]], lambda pair: pair[0]):
        with _quietly(path), rasterio.open(path) as file:
            for _, band in own:
                stored = file.read(band + 1, masked=True, window=box)
                values = stored.astype(np.result_type(stored.dtype, np.float32)).filled(np.nan)
                # GDAL's mask takes only one of these into account.
                values[stored.data == file.nodatavals[band]] = np.nan
                if ColorInterp.alpha in file.colorinterp[band + 1 :]:
                    values[file.read(file.colorinterp.index(ColorInterp.alpha) + 1, window=box) == 0] = np.nan
                if (packing := (file.scales[band], file.offsets[band])) != (1, 0):
                    values = values * np.float64(packing[0]) + packing[1]
                maps.append(values)
    return np.stack(maps)


def _open_band(path: Path, band: int) -> xr.DataArray:
    """Its grid, units and type, without its values."""
    with _quietly(path), rasterio.open(path) as file:
        if band >= file.count or "complex" in file.dtypes[band]:
            raise InputError(f"{path} has no band {band + 1} of real numbers.")
        is_packed, stored = {*file.scales} != {1} or any(file.offsets), np.dtype(file.dtypes[band])
        dtype = np.result_type(stored, "f8" if is_packed else "f4")
        values = np.broadcast_to(dtype.type(0), file.shape)
        attrs = {"units": file.units[band]} if file.units[band] else {}
        crs, transform, gcps = file.crs.to_wkt() if file.crs else None, file.transform, file.gcps
        place = {"gcps": gcps[0], "crs": gcps[1]} if gcps[0] else {"transform": transform}
        tags = {key: value for key, value in file.tags().items() if key == "AREA_OR_POINT"}
        encoding = {"dtype": stored, "geotiff": (place | {"rpcs": file.rpcs}, tags)}
    dims = ("row", "column") if transform.b or transform.d else ("y", "x")
    row, column = (xr.Variable(dims[axis], np.arange(values.shape[axis]) + 0.5) for axis in (0, 1))
    x = transform.c + (transform.b * row if transform.b else 0) + transform.a * column
    y = transform.f + transform.e * row + (transform.d * column if transform.d else 0)
    x.attrs, y.attrs = [{"units": "pixel"}] * 2 if transform.is_identity and not crs else axis_attributes(crs)
    coords = {"y": y, "x": x} | (projection_coordinate(crs) if crs else {})
    array = xr.DataArray(values, coords, dims, attrs=attrs)
    array.encoding = encoding
    return array


class _WatchedFile(io.FileIO):
    """Notes the ``failures`` of its writes. GDAL would print them and go on, as it does on a full disk."""

    def __init__(self, failures: list[OSError], path: str, mode: str = "r") -> None:
        super().__init__(path, mode)
        self._failures = failures

    def write(self, content: Any) -> int:
        rest = whole = memoryview(content).cast("B")
        try:
            while rest:
                rest = rest[super().write(rest) :]
        except OSError as error:
            self._failures.append(error)
        return len(whole)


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

    @contextmanager
    def writing(self, variables: Mapping[str, xr.DataArray], path: Path) -> Iterator[Put]:
        """Make a file with a named band for each variable, or for each of its slices, to be put."""
        bands = [(band, own) for name, own in variables.items() for band in self._band_names(name, own)]
        like, failures = bands[0][1], list[OSError]()
        height, width = (like.sizes[dim] for dim in self._dims)
        side = like.encoding.get("chunk_sides", {}).get(self._dims[0], 256)
        dtype = np.result_type(*(own.dtype for own in variables.values()))
        profile = {"width": width, "height": height, "count": len(bands), "dtype": dtype, "nodata": np.nan}
        profile |= {"compress": "deflate", "zlevel": 1, "predictor": 3, "interleave": "band", **self._place}
        profile |= {"tiled": True, "blockxsize": side, "blockysize": side, "bigtiff": "if_safer"}

        def create() -> Any:
            with _quietly(path):
                file = rasterio.open(draft, "w", "GTiff", opener=partial(_WatchedFile, failures), **profile)
                file.update_tags(**self._tags)
                file.descriptions = [name for name, _ in bands]
                file.units = [own.attrs.get("units", "") for _, own in bands]
            return file

        def put(window: Window, parts: Mapping[str, xr.Variable]) -> None:
            spans = dict(zip(like.dims, slices(window, like), strict=True))
            for dim in (dim for dim, flip in self._flips.items() if flip.step < 0):
                spans[dim] = slice(like.sizes[dim] - spans[dim].stop, like.sizes[dim] - spans[dim].start)
            box = rasterio.windows.Window.from_slices(*(spans[dim] for dim in self._dims))
            cubes = (parts[name].isel(self._flips).transpose(..., *self._dims).values for name in variables)
            maps = (own[at] for own in cubes for at in np.ndindex(own.shape[:-2]))
            for number, values in enumerate(maps, 1):
                file.write(values, number, window=box)

        def aside(work: Callable[..., Any], *arguments: Any) -> Any:
            """In the main thread, Ctrl-C would arrive inside GDAL's call to the file, and be lost."""
            try:
                return thread.submit(rasterio.env.ensure_env(work), *arguments).result()
            finally:
                if failures:
                    raise failures[0]

        # GDAL would go on serving the old file's overviews and statistics.
        with (
            replacing(path, [path.suffix + side for side in (".ovr", ".aux.xml", ".msk")]) as draft,
            rasterio.Env(GDAL_CACHEMAX=_CACHE_BYTES),
            ThreadPoolExecutor(1) as thread,
        ):
            file = aside(create)
            try:
                yield partial(aside, put)
            finally:
                aside(file.close)

    def _band_names(self, name: str, array: xr.DataArray) -> Iterator[str]:
        others = [dim for dim in array.dims if dim not in self._dims and array.sizes[dim] > 1]
        choices = ([f"{dim}={_label(at)}" for at in array[dim].values] for dim in others)
        for labels in itertools.product(*choices):
            yield " ".join([name, *labels])


def _label(value: Any) -> str:
    return str(np.datetime_as_string(value, "auto") if isinstance(value, np.datetime64) else value)
