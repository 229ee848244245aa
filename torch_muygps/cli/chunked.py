"""``fill`` for a raster that stays on disk, on this machine's threads or on a Dask cluster."""

import shutil
from argparse import Namespace
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager, nullcontext
from functools import partial
from typing import Any

import torch_muygps._support.quiet_keops  # noqa: F401

# isort: split
import distributed
import numpy as np
import pandas as pd
import xarray as xr

from torch_muygps.cli.options import report_progress
from torch_muygps.cli.paths import is_folder, is_raster_name, named_file
from torch_muygps.cli.raster_output import check_output, writing
from torch_muygps.cli.raster_places import check_target, open_raster, without_codes
from torch_muygps.cli.sources import named_roles, reach_of
from torch_muygps.errors import InputError, WholeRasterError
from torch_muygps.filling.cells import roles_of
from torch_muygps.filling.chunked import fill_tiles
from torch_muygps.filling.inputs import Roles, Sample, covariate_name
from torch_muygps.filling.modelling import Filler
from torch_muygps.filling.results import Outputs
from torch_muygps.filling.tasks import run
from torch_muygps.filling.tiles import Tile, Tiles
from torch_muygps.io.messages import counted, quoted, warn
from torch_muygps.io.rasters.cells import Cells, result_type
from torch_muygps.io.rasters.files import RasterFile
from torch_muygps.io.signatures import raster_format
from torch_muygps.io.tables.suspects import warn_of_sentinels


def fill_in_chunks(options: Namespace, outputs: Outputs, fit: Callable[..., Filler]) -> None:
    """Fill ``options.table``. The workers only read, and this process writes what they hand back."""
    for name in ("totals", "plot", "family", "censored", "censored_where"):
        if getattr(options, name):
            raise WholeRasterError(
                f"--{name.replace('_', '-')} cannot go with a raster that is filled in chunks."
            )
    if not (raster_format(options.table) and (is_raster_name(options.out) or is_folder(options))):
        raise WholeRasterError("Filling in chunks takes a raster, and --out in .nc, .zarr or .tif.")
    file, array = open_raster(options.table, roles := named_roles(options), options, cell_bytes=None)
    cells = Cells.of(array, roles.inputs or None, roles.lonlat or None)
    roles, source = roles_of(cells, roles), str(file.path)
    names = [f"{roles.name}_{statistic}" for statistic in outputs.statistics()]
    check_output(file, cells, names, options.out)
    _check_disk(array, len(names), options)
    fields = {"mask": _field(file, options.mask), "noise": _field(file, roles.noise)}
    for given in roles.covariates:
        is_taken = f"covariates[{covariate_name(given)!r}]" in fields
        own = _field(file, given)
        own.attrs = {key: value for key, value in own.attrs.items() if key != "flag_values"}
        own.attrs |= {"flag_values": []} if given in roles.categorical else {}
        fields[f"covariates[{given if is_taken else covariate_name(given)!r}]"] = own
    tiles = Tiles(source, cells, roles, fields, reach_of(roles, options), partial(_prepare, options))

    def fit_sample(known: Sample, gaps: Sample, own: Roles) -> Filler:
        warn_of_sentinels(lambda _: f"{source}, {quoted(roles.target)}", known.values, is_input=False)
        if not len(gaps):
            warn(f"{source} has no gaps to fill. Declare codes with --missing, or check any --mask.")
        return fit(known, gaps, own, options)

    with _cluster(options.scheduler):
        report_progress(options, f"Filling {counted(len(tiles.cores), 'chunk')}, after a fit on a sample")
        lazy, tasks = fill_tiles(tiles, outputs, fit_sample, options.seed, options.progress)
        variables = dict(zip(names, lazy.values(), strict=True))
        for own in variables.values():
            own.encoding["chunk_sides"] = dict.fromkeys(tiles.dims, tiles.side)
        with writing(variables, cells, options) as put:

            def take(number: int, results: np.ndarray) -> None:
                parts = {name: xr.Variable(array.dims, own) for name, own in zip(names, results, strict=True)}
                put(tiles.cores[number], parts)

            run(tiles, tasks, take, "predict", options.progress)
    report_progress(options, f"Wrote {options.out}")


def _check_disk(array: xr.DataArray, results: int, options: Namespace) -> None:
    """How well the results will compress is not known, so they count in full."""
    is_copied = "netcdf" in array.encoding and options.out.suffix.lower() == ".nc"
    size = results * array.size * result_type(array).itemsize + is_copied * options.table.stat().st_size
    if size > (free := shutil.disk_usage(options.out.resolve().parent).free):
        cause = f"may take {size / 2**30:,.1f} GB, but its disk has only {free / 2**30:,.1f} GB free"
        raise InputError(f"--out {options.out} {cause}.")


def _field(file: RasterFile, name: str | None) -> Any:
    """A variable of the same file, or another raster, unread."""
    if name is None or (other := named_file(name)) is None:
        return name and file.read(name, "it", None)
    if not raster_format(other[0]):
        raise WholeRasterError(f"In chunks, {name} must be a raster on the data's own grid.")
    return RasterFile(other[0]).read(other[1], f"{other[0]}:NAME", None)


def _prepare(options: Namespace, tile: Tile, covariates: dict[str, Any], noise: Any) -> None:
    without_codes(tile.values, options)
    tile.take(covariates, None)
    if covariates:
        tile.is_placed &= np.any([~pd.isna(own) for own in tile.covariates.values()], 0)
    tile.take({}, noise)
    if options.noise_sd and tile.noise is not None:
        tile.noise = tile.noise**2
    check_target(tile, options)


@contextmanager
def _cluster(address: str | None) -> Iterator[None]:
    try:
        client = None if address in (None, "threads") else distributed.Client(address)
    except (OSError, ValueError) as error:
        raise InputError(f"--scheduler {address}: no Dask scheduler answers there ({error}).") from error
    with client or nullcontext():
        if client and not client.nthreads():
            warn(f"--scheduler {address} has no workers yet, so the command waits for one.")
        try:
            yield
        except (distributed.KilledWorker, CancelledError) as error:
            raise InputError(f"--scheduler {address}: the cluster gave up. {error}") from error
