"""Where a raster's results go: to NetCDF, Zarr, a GeoTIFF, or a GeoTIFF for each date."""

import re
from argparse import Namespace
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path

import xarray as xr

from torch_muygps.cli.paths import is_folder
from torch_muygps.errors import InputError
from torch_muygps.io.messages import quoted
from torch_muygps.io.rasters.cells import Cells
from torch_muygps.io.rasters.files import RasterFile
from torch_muygps.io.rasters.geotiff import GeoTiffLayout
from torch_muygps.io.rasters.netcdf import writing_netcdf
from torch_muygps.io.rasters.windows import Put, Window


def has_bands(path: Path) -> bool:
    """Whether an output of this name is one or more GeoTIFFs."""
    return path.suffix.lower() not in (".nc", ".zarr")


def check_output(file: RasterFile | None, cells: Cells, added: Sequence[str], path: Path) -> None:
    """Refuse results of these names, on the ``cells`` of any ``file``, if ``path`` could not hold them."""
    if has_bands(path):
        GeoTiffLayout(cells, len(added))
    elif file is not None and "netcdf" in cells.array.encoding and path.suffix.lower() == ".nc":
        for name in filter(file.find, [*added, *(name.rstrip("0123456789") for name in added)]):
            raise InputError(f"{file.path} already has a variable {quoted(name)}. Rename or remove it.")
    else:
        for name in (*added, *(axis.name for axis in cells.axes)):
            if not re.fullmatch(r"\w[^/]*", name):
                raise InputError(f"{quoted(name)} cannot be a name in NetCDF or Zarr. Write a GeoTIFF.")
    if path.suffix.lower() == ".zarr":
        import torch_muygps.io.rasters.zarr  # noqa: F401  # A missing extra should not wait for the fit.


@contextmanager
def writing(variables: Mapping[str, xr.DataArray], cells: Cells, options: Namespace) -> Iterator[Put]:
    """Make ``--out`` for ``variables``, whose values are then put. Until the end it has another name."""
    path, bands = options.out, len(variables)
    with ExitStack() as files:
        if path.suffix.lower() == ".nc":
            yield files.enter_context(writing_netcdf(variables, cells.array, path))
        elif path.suffix.lower() == ".zarr":
            from torch_muygps.io.rasters.zarr import writing_zarr

            yield files.enter_context(writing_zarr(variables, path))
        elif not is_folder(options):
            yield files.enter_context(GeoTiffLayout(cells, bands).writing(variables, path))
        else:
            path.mkdir(exist_ok=True)
            layout, day = GeoTiffLayout(cells, bands), {name: own[0] for name, own in variables.items()}
            puts: list[Put] = []

            def put_by_date(window: Window, parts: Mapping[str, xr.Variable]) -> None:
                for at, source in enumerate((options.table, *options.more)):
                    if at == len(puts):
                        puts.append(files.enter_context(layout.writing(day, path / source.name)))
                    puts[at](window, {name: own[at] for name, own in parts.items()})
                    if not window:  # A file that is put whole need not stay open.
                        files.close()

            yield put_by_date
