"""NetCDF files."""

import errno
import shutil
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np
import xarray as xr

from torch_muygps._support.files import replacing
from torch_muygps.errors import InputError, filtered
from torch_muygps.io.rasters.axes import cf_role, horizontal_names, projection_of
from torch_muygps.io.rasters.values import LIMITS, PACKING
from torch_muygps.io.rasters.windows import Put, Stored, Window, chunk_shape, slices


@contextmanager
def _reading(path: Path) -> Iterator[netCDF4.Dataset]:
    try:  # HDF5 is not safe in threads, and the filter makes them take turns.
        with filtered(xr.SerializationWarning), netCDF4.Dataset(path) as file:
            yield file
    except InputError:
        raise
    except (OSError, RuntimeError, ValueError) as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"{path} is not a whole NetCDF file: {cause}.") from error


def _read_window(path: Path, name: str, window: tuple[slice, ...]) -> np.ndarray:
    with _reading(path) as file:
        return _variable(file[name], window=window).values


class NetCdf:
    """A file's variables. In ``names``, those of a group have its path in front, as in ``data/sst``."""

    def __init__(self, path: Path) -> None:
        self._path = path
        with _reading(path) as file:
            self.shapes = dict(_fields(file))
            # The library would read what is cut off as zeros.
            if file.data_model.startswith("NETCDF3") and _classic_size(file) > path.stat().st_size:
                raise InputError(f"{path} is not a whole NetCDF file: it is shorter than its variables.")
        self.names = list(self.shapes)

    def read(self, name: str) -> xr.DataArray:
        """One variable, still in the file: unpacked, with NaN for gaps, its projection and coordinates."""
        with _reading(self._path) as file:
            variable, group = file[name], file[name].group()
            words = " ".join(str(getattr(variable, key, "")) for key in ("coordinates", "grid_mapping"))
            field = _variable(variable, window=(slice(1),) * variable.ndim)
            dtype = np.result_type(field.dtype, np.float32) if variable.mask else field.dtype
            stored = Stored(partial(_read_window, self._path.absolute(), name), variable.shape, dtype)
            array = xr.DataArray(xr.Variable(field.dims, stored.lazy(), field.attrs), name=variable.name)
            array = _placed(array, group, [*variable.dimensions, *words.replace(":", " ").split()])
            others = [own for own in group.variables.values() if {*own.dimensions} & {*array.dims}]
            implied = [own.name for own in others if getattr(own, "cf_role", "") == "timeseries_id"]
            # Many files do not list their coordinates.
            if not horizontal_names(array)[0] and {*array.squeeze().dims} - {*array.coords}:
                implied += [own.name for own in others if _is_horizontal(own) and own is not variable]
            array = _placed(array, group, implied)
        array.encoding = field.encoding | {"netcdf": (self._path, name.rpartition("/")[0])}
        return array


def _is_horizontal(own: netCDF4.Variable) -> bool:
    return cf_role(own.name, own.__dict__) in ("longitude", "latitude", "X", "Y")


def _placed(array: xr.DataArray, group: netCDF4.Dataset, names: list[str]) -> xr.DataArray:
    """``array`` with those of these coordinates that exist and fit it."""
    for found in filter(lambda found: found is not None, (_find(group, name) for name in names)):
        own = _with_dates(_variable(found, is_axis=found.dimensions == (found.name,)))
        if (bounds := _find(group, getattr(found, "bounds", ""))) is not None:
            own.encoding["ends"] = _variable(bounds).values
        if {"grid_mapping_name", "crs_wkt", "spatial_ref"} & {*own.attrs}:
            own = xr.Variable((), 0, own.attrs)
        if {*own.dims} <= {*array.dims}:
            array = array.assign_coords({found.name: own})
        elif _is_horizontal(found) and array.ndim == 1:
            raise InputError(f"{array.name} is a ragged array, which is not read. Export it as a table.")
    return array


def _find(group: netCDF4.Dataset | None, name: str) -> Any:
    """The variable of this name or path, in the group or in one above it."""
    while group is not None:
        with suppress(LookupError):
            if isinstance(found := group[name.lstrip("./")], netCDF4.Variable):
                return found
        group = group.parent
    return None


def _variable(own: netCDF4.Variable, is_axis: bool = False, window: Any = ...) -> xr.Variable:
    """Its values as netCDF4 unpacks and masks them. What that would misread is left to ``values_of``."""
    attrs, kind = dict(own.__dict__), np.dtype(own.dtype)
    own.set_auto_chartostring(False)
    if kind.kind in "SU":
        text = netCDF4.chartostring(own[:], "latin1") if kind.kind == "S" and own.ndim else np.asarray(own[:])
        return xr.Variable(own.dimensions[: text.ndim], text, attrs)
    # It takes limits of another type as packed or drops them, and takes any byte of 255 for a gap.
    is_odd = any(np.asarray(attrs[key]).dtype != kind for key in LIMITS & {*attrs})
    is_odd |= kind.itemsize == 1 and not {"_FillValue", "missing_value"} & {*attrs}
    own.set_auto_scale(not is_odd)
    own.set_auto_mask(not is_odd and not is_axis)
    if np.ma.is_masked(values := own[window]):
        values = values.astype(np.result_type(values.dtype, np.float32)).filled(np.nan)
    attrs = {key: value for key, value in attrs.items() if is_odd or key not in PACKING | LIMITS}
    return xr.Variable(own.dimensions, np.asarray(values), attrs, {"dtype": kind})


def _classic_size(file: netCDF4.Dataset) -> int:
    """The fewest bytes that a classic file takes: its header, and then its variables."""
    variables = file.variables.values()
    notes = [pair for owner in (file, *variables) for pair in owner.__dict__.items()]
    size = sum(12 + len(key) + getattr(own, "nbytes", 0) for key, own in notes)
    size += sum(len(own) for _, own in notes if isinstance(own, str))
    return 32 + size + sum(24 + len(own.name) + own.size * own.dtype.itemsize for own in variables)


def _fields(group: netCDF4.Dataset, path: str = "") -> Iterator[tuple[str, tuple[int, ...]]]:
    """The variables that hold numbers and do not only describe others."""
    describing = set(group.dimensions)
    for variable in group.variables.values():
        for key in {"coordinates", "bounds", "grid_mapping"} & set(variable.ncattrs()):
            describing.update(str(variable.getncattr(key)).split())
    for name, variable in group.variables.items():
        if name not in describing and variable.ndim and getattr(variable.dtype, "kind", "U") in "iuf":
            yield path + name, variable.shape
    for name, inner in group.groups.items():
        yield from _fields(inner, f"{path}{name}/")


def _with_dates(coordinate: xr.Variable) -> xr.Variable:
    """One that counts months or years since a date has no exact dates, and stays in its own numbers."""
    try:
        own = xr.Dataset({"own": coordinate.to_base_variable()})
        return xr.decode_cf(own, decode_timedelta=False)["own"].variable.load()
    except (ValueError, OverflowError):
        return coordinate


@contextmanager
def writing_netcdf(variables: Mapping[str, xr.DataArray], origin: xr.DataArray, path: Path) -> Iterator[Put]:
    """Make a file for ``variables`` on the grid of ``origin``. A file that it came from is kept whole."""

    def put(window: Window, parts: Mapping[str, xr.Variable]) -> None:
        for name, part in parts.items():
            is_swapped = part.ndim > origin.ndim and place[name].dimensions[0] == part.dims[1]
            order = [1, 0, *range(2, part.ndim)] if is_swapped else range(part.ndim)
            index = slices(window, variables[name])
            with filtered():
                place[name][tuple(index[axis] for axis in order)] = part.values.transpose(order)

    with replacing(path) as draft:
        try:
            source, group = origin.encoding.get("netcdf", (None, ""))
            placing = {key: origin.attrs[key] for key in {"coordinates", "grid_mapping"} & {*origin.attrs}}
            if source:
                shutil.copyfile(source, draft)
            else:
                placing = _create(origin, draft)
            with netCDF4.Dataset(draft, "a") as file:
                _declare(place := file[group] if group else file, origin, variables, placing)
                yield put
        except RuntimeError as error:  # HDF5 does not say why.
            if not str(error).startswith("NetCDF"):
                raise
            raise OSError(errno.ENOSPC, f"{error}. Is the disk full?") from error


def _declare(
    file: netCDF4.Dataset,
    origin: xr.DataArray,
    variables: Mapping[str, xr.DataArray],
    placing: dict[str, str],
) -> None:
    if not placing.get("grid_mapping") and (projection := projection_of(origin)) is not None:
        placing["grid_mapping"] = name = str(projection.name)
        if _find(file, name) is None:
            file.createVariable(name, "i4").setncatts(projection.attrs)
    for name, array in variables.items():
        dims = list(map(str, array.dims))
        if array.ndim > origin.ndim:
            dims[0] += "_" * (dims[0] in file.dimensions)  # The file may have draws of its own.
            file.createDimension(dims[0], len(array))
            if file.data_model != "NETCDF4" and file.dimensions[dims[1]].isunlimited():
                dims[:2] = dims[1::-1]  # In the classic model the unlimited dimension comes first.
        storage: Any = {"zlib": True, "complevel": 1, "chunksizes": chunk_shape(array)}
        variable = file.createVariable(name, array.dtype, dims, fill_value=np.nan, **storage)
        variable.setncatts(array.attrs | placing)


def _create(origin: xr.DataArray, path: Path) -> dict[str, str]:
    """Write the grid alone, and return the attribute that ties a variable to it."""
    grid, projection = origin.coords.to_dataset().drop_encoding().reset_coords(), projection_of(origin)
    encoding = {name: {"_FillValue": None} for name in grid.variables}
    grid.assign_attrs(Conventions="CF-1.8").to_netcdf(path, engine="netcdf4", encoding=encoding)
    with netCDF4.Dataset(path, "a") as file:
        for dim in {*origin.dims} - {*file.dimensions}:
            file.createDimension(str(dim), origin.sizes[dim])
    listed = [str(name) for name in grid if projection is None or name != projection.name]
    return {"coordinates": " ".join(listed)} if listed else {}
