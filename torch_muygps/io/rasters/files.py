"""One way in for every raster format."""

from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from torch_muygps.errors import InputError
from torch_muygps.io.messages import listed, quoted
from torch_muygps.io.rasters.cells import BYTES_PER_CELL, check_cell_count
from torch_muygps.io.rasters.geotiff import GeoTiff
from torch_muygps.io.rasters.netcdf import NetCdf
from torch_muygps.io.signatures import raster_format
from torch_muygps.io.tables.header import folded
from torch_muygps.io.tables.table import check_memory


class RasterFile:
    """NetCDF, Zarr or GeoTIFF files, whose variables or bands are picked by name, or bands by number."""

    def __init__(self, path: Path, *more: Path) -> None:
        self.path, self.is_tiff = path, raster_format(path) == "GeoTIFF"
        if raster_format(path) == "Zarr":
            from torch_muygps.io.rasters.zarr import Zarr

            self._file: Any = Zarr(path)
        else:
            self._file = GeoTiff(path, *more) if self.is_tiff else NetCdf(path)
        self.names: list[str] = self._file.names
        lone = self.names if len(self.names) == 1 else {*self._file.shapes} - {*self.names}
        self.whole = next(iter(lone), None)  # What is read if no name is given: the only field, or a stack.
        if not self.names:
            raise InputError(f"{path} has no variable that holds a field of numbers.")

    def find(self, name: str) -> str | None:
        """The file's own spelling of ``name``, if it has such a field."""
        found = [own for own in self._file.shapes if own == name] or [
            own for own in self.names if folded(name) in (folded(own), folded(own.rpartition("/")[2]))
        ]
        if not found and self.is_tiff and name.isdecimal() and 1 <= int(name) <= len(self.names):
            return self.names[int(name) - 1]
        return found[0] if len(found) == 1 else None

    def largest(self) -> str:
        return max(self.names, key=lambda name: np.prod(self._file.shapes[name], dtype=float))

    def read(self, name: str | None, option: str, cell_bytes: int | None = BYTES_PER_CELL) -> xr.DataArray:
        """The field that ``option`` names, or the only one. Its size is checked first.

        With ``cell_bytes=None`` it may have any size, and stays in the file.
        """
        own = self.find(name) if name else self.whole
        if own is None:
            kind = "band" if self.is_tiff else "variable"
            cause = f"has no {kind} {quoted(name)}" if name else f"has {len(self.names)} {kind}s"
            raise InputError(f"{self.path} {cause}. For {option}, choose among {listed(self.names, 12)}.")
        if cell_bytes is None:
            return self._file.read(own)
        count = check_cell_count(str(self.path), self._file.shapes[own])
        check_memory(str(self.path), cell_bytes * count)
        return self._file.read(own).compute()
