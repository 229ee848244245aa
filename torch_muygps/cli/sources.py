"""Opening the places that a command names, and choosing those to predict."""

from argparse import Namespace
from dataclasses import replace
from pathlib import Path
from types import ModuleType

import numpy as np

from torch_muygps.cli.grid import grid_axes, grid_sample
from torch_muygps.cli.options import report_progress
from torch_muygps.cli.paths import is_raster_name
from torch_muygps.cli.places import Places
from torch_muygps.cli.sample import KM_PER_DEGREE, Roles, Sample
from torch_muygps.cli.table_places import TablePlaces, read_table_places
from torch_muygps.errors import BackendUnavailableError, InputError
from torch_muygps.io.messages import quoted, warn
from torch_muygps.io.signatures import raster_format


def _rasters(path: Path) -> ModuleType:
    try:
        from torch_muygps.cli import raster_places
    except ImportError as error:
        raise BackendUnavailableError(
            f"{path} is a raster, which needs xarray, netCDF4 and rasterio: pip install "
            "'torch_muygps[raster]'."
        ) from error
    return raster_places


def read_places(
    path: Path, roles: Roles, options: Namespace, *, has_target: bool = True, trains: bool = True
) -> Places:
    """Read a table or a raster. Its content decides which."""
    read = _rasters(path).read_raster_places if raster_format(path) else read_table_places
    return read(path, roles, options, has_target=has_target, trains=trains)


def places_to_predict(roles: Roles, data: Sample, options: Namespace) -> Places:
    """The file or the grid at which a model is wanted."""
    if not options.grid:
        return read_places(
            options.predict_at or options.table, roles, options, has_target=False, trains=False
        )
    axes = grid_axes(options.grid, options.bounds, roles, data.sites)
    if is_raster_name(options.out):
        return _rasters(options.out).grid_places(axes, replace(roles, crs=options.crs or roles.crs), options)
    if options.crs:
        raise InputError("--crs is for a raster: end --out in .nc or .tif.")
    return TablePlaces.of_sites("The grid", grid_sample(axes), roles, options)


def wanted_gaps(places: Places, known: Sample, options: Namespace) -> np.ndarray:
    """Which places lack a value, and are to be given one."""
    gaps = places.is_placed & np.isnan(places.values)
    wanted = within_region(places, gaps, known, options)
    if left := np.count_nonzero(gaps) - np.count_nonzero(wanted):
        report_progress(options, f"Leaving {left:,} of {np.count_nonzero(gaps):,} gaps empty")
        if not wanted.any():
            warn("No gap lies within --mask and --max-distance, so nothing is predicted.")
    return wanted


def within_region(places: Places, chosen: np.ndarray, known: Sample, options: Namespace) -> np.ndarray:
    """Those of the ``chosen`` that lie inside ``--mask``, and within ``--max-distance`` of the data."""
    chosen = chosen & (np.nan_to_num(places.numbers(options.mask)) != 0 if options.mask else True)
    if options.max_distance and len(known):
        from torch_muygps.core.geometry import within_distance

        (distance, in_km), lonlat = options.max_distance, places.roles.lonlat
        if in_km and not lonlat:
            raise InputError(
                "--max-distance is in km only with --lonlat. Give it in the units of "
                f"{quoted(places.roles.inputs[0])}."
            )
        points, data = (part.sites[:, places.map_axes] for part in (places.sample(chosen), known))
        chosen[chosen] = within_distance(points, data, distance / (KM_PER_DEGREE if in_km else 1), lonlat)
    return chosen
