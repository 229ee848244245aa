"""NetCDF files."""

import errno
import shutil
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

import netCDF4
import numpy as np
import xarray as xr

from torch_muygps.errors import InputError
from torch_muygps.io.rasters.axes import projection_of


class NetCdf:
    """A file's variables. In ``names``, those of a group have its path in front, as in ``data/sst``."""

    def __init__(self, path: Path) -> None:
        self._path = path
        with self._reading(), netCDF4.Dataset(path) as file:
            self.shapes = dict(_fields(file))
            stored = sum(v.size * v.dtype.itemsize for v in file.variables.values() if v.dtype is not str)
            # The library would read what is cut off as zeros.
            if file.data_model.startswith("NETCDF3") and stored > path.stat().st_size:
                raise InputError(f"{path} is not a whole NetCDF file: it is shorter than its variables.")
        self.names = list(self.shapes)

    @contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            with warnings.catch_warnings(action="ignore", category=xr.SerializationWarning):
                yield
        except InputError:
            raise
        except (OSError, RuntimeError, ValueError) as error:
            cause = getattr(error, "strerror", None) or error
            raise InputError(f"{self._path} is not a whole NetCDF file: {cause}.") from error

    def read(self, name: str) -> xr.DataArray:
        """One variable, unpacked, with NaN for its fill values, and with its coordinates and projection."""
        group, _, own = name.rpartition("/")
        with (
            self._reading(),
            xr.open_dataset(
                self._path, engine="netcdf4", group=group or None, decode_times=False, decode_timedelta=False
            ) as file,
        ):
            array = file[own]
            if (mapping := str(array.attrs.get("grid_mapping")).split(":")[0]) in file.variables:
                array = array.assign_coords({mapping: xr.Variable((), 0, file[mapping].attrs)})
            for coordinate in array.coords:
                array = array.assign_coords({coordinate: _with_dates(array[coordinate].variable)})
            array = array.load()
        array.encoding["netcdf"] = self._path, group
        return array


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


def write_netcdf(variables: Mapping[str, xr.DataArray], origin: xr.DataArray, path: Path) -> None:
    """Write ``variables``, which lie on the grid of ``origin``. A file that it came from is kept whole."""
    try:
        if "netcdf" in origin.encoding:
            source, group = origin.encoding["netcdf"]
            shutil.copyfile(source, path)
            with netCDF4.Dataset(path, "a") as file:
                _append(file[group] if group else file, str(origin.name), variables)
        else:
            _create(variables, origin, path)
    except RuntimeError as error:  # HDF5 does not say why.
        raise OSError(errno.ENOSPC, f"{error}. Is the disk full?") from error


def _append(file: netCDF4.Dataset, origin: str, variables: Mapping[str, xr.DataArray]) -> None:
    placing = {
        key: file[origin].getncattr(key)
        for key in {"coordinates", "grid_mapping"} & {*file[origin].ncattrs()}
    }
    for name, array in variables.items():
        for dim in set(map(str, array.dims)) - set(file[origin].dimensions) - set(file.dimensions):
            file.createDimension(dim, array.sizes[dim])
        dims, values = list(map(str, array.dims)), array.values
        if file.data_model != "NETCDF4" and dims[0] == "draw" and file.dimensions[dims[1]].isunlimited():
            # In the classic model the unlimited dimension comes first.
            dims[:2], values = dims[1::-1], values.swapaxes(0, 1)
        variable = file.createVariable(name, array.dtype, dims, zlib=True, complevel=1, fill_value=np.nan)
        variable.setncatts(array.attrs | placing)
        variable[:] = values


def _create(variables: Mapping[str, xr.DataArray], origin: xr.DataArray, path: Path) -> None:
    dataset = xr.Dataset(variables, attrs={"Conventions": "CF-1.8"})
    for name in dataset.variables:
        dataset[name].encoding = {"zlib": True, "complevel": 1} if name in variables else {"_FillValue": None}
    if (projection := projection_of(origin)) is not None:
        for name in variables:
            dataset[name].encoding["grid_mapping"] = projection.name
    dataset.to_netcdf(path, engine="netcdf4")
