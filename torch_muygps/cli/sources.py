"""Opening the places that a command names, and choosing those to predict."""

from argparse import Namespace
from dataclasses import replace
from pathlib import Path

import numpy as np

from torch_muygps._support.counts import SIZE_NAMES, named_sizes
from torch_muygps.cli.file_places import FilePlaces
from torch_muygps.cli.grid import grid_axes, grid_sample, projected
from torch_muygps.cli.options import report_progress
from torch_muygps.cli.paths import is_raster_name, named_file
from torch_muygps.cli.table_places import TablePlaces, read_table_places
from torch_muygps.errors import InputError
from torch_muygps.filling.inputs import KM_PER_DEGREE, Roles, Sample, covariate_name
from torch_muygps.io.messages import listed, quoted, warn
from torch_muygps.io.projections import system
from torch_muygps.io.signatures import raster_format
from torch_muygps.io.tables.header import folded

_MOSTLY_EMPTY = 0.2  # The share of a map beyond which its gaps may not all be meant.


def read_places(
    path: Path, roles: Roles, options: Namespace, *, has_target: bool = True, trains: bool = True
) -> FilePlaces:
    """Read a table or a raster. Its content decides which."""
    if raster_format(path):
        from torch_muygps.cli.raster_places import read_raster_places

        places: FilePlaces = read_raster_places(path, roles, options, has_target=has_target, trains=trains)
    else:
        places = read_table_places(path, roles, options, has_target=has_target, trains=trains)
    try:
        sizes = places.field(roles.sizes)[0] if roles.sizes else None
    except InputError as error:
        if has_target or (options.model and (options.exposure or options.trials)):
            raise
        warn(f"{error} So predictions are for {SIZE_NAMES[roles.family or '']} 1.")
        sizes = None
    marks = places.field(options.censored_where)[0] if trains and options.censored_where else None
    places.take_evidence(sizes, places.below_limit() if trains and options.censored else marks)
    return places


def named_roles(options: Namespace) -> Roles:
    """The roles as far as the options give them."""
    names = options.target or "", options.inputs or [], options.covariates or []
    roles = Roles(*names, options.noise_sd, options.noise_variance, options.lonlat, options.groups)
    roles = replace(
        roles, family=options.family, sizes=named_sizes(options.family, options.exposure, options.trials)[1]
    )
    by_name = {folded(covariate_name(name)): name for name in roles.covariates}
    if absent := [name for name in options.categorical or [] if folded(covariate_name(name)) not in by_name]:
        raise InputError(f"--categorical names {listed(absent)}, which --covariates must name too.")
    return replace(
        roles, categorical=[by_name[folded(covariate_name(name))] for name in options.categorical or []]
    )


def read_data(options: Namespace) -> tuple[FilePlaces, Sample]:
    """The places to fit on, with the roles that the options name, and those of them that are measured."""
    places = read_places(options.table, named_roles(options), options)
    return places, places.data()


def places_to_predict(roles: Roles, data: Sample, options: Namespace) -> FilePlaces:
    """The file or the grid at which a model is wanted."""
    if not options.grid:
        path = options.predict_at or options.table
        return read_places(path, roles, options, has_target=False, trains=False)
    fields = [*roles.covariates, options.mask, *(options.regions or []), options.weights]
    area = "area" if is_raster_name(options.out) else None
    if absent := [name for name in fields if name not in (None, area) and not named_file(name)]:
        raise InputError(f"--grid has no values for {listed(absent)}. Give a file for each, or other points.")
    if options.crs and not is_raster_name(options.out):
        raise InputError("--crs with --grid is for a raster: end --out in .nc or .tif.")
    if options.crs and not roles.frame("").crs:
        roles = replace(roles, crs=system(options.crs).to_wkt())
    grid, sites = projected(roles, data.sites, options.crs) if options.crs else (roles, data.sites)
    axes = grid_axes(options.grid, options.bounds, grid, sites)
    if not is_raster_name(options.out):
        return TablePlaces.of_sites("The grid", grid_sample(axes), roles, options)
    from torch_muygps.cli.raster_places import grid_places

    return grid_places(axes, grid, roles, options)


def places_to_fill(data: FilePlaces, options: Namespace) -> FilePlaces:
    """The data's own places; or, for a map from points, the cells of the first covariate raster."""
    files = [file[0] for file in map(named_file, data.roles.covariates) if file and raster_format(file[0])]
    if files and isinstance(data, TablePlaces) and is_raster_name(options.out):
        roles = replace(data.roles, noise_sd=None, noise_variance=None)
        return read_places(files[0], roles, options, has_target=False, trains=False)
    return data


def wanted_gaps(places: FilePlaces, known: Sample, options: Namespace) -> np.ndarray:
    """Which places lack a value, and are to be given one."""
    gaps = places.is_placed & np.isnan(places.values)
    wanted = _within_region(places, gaps, known, options)
    if left := np.count_nonzero(gaps) - np.count_nonzero(wanted):
        report_progress(options, f"Leaving {left:,} of {np.count_nonzero(gaps):,} gaps empty")
        if not wanted.any():
            warn("No gap lies within --mask and --max-distance, so nothing is predicted.")
    elif places.noun == "cells" and len(places.map_axes) == 2 and places.is_known.any():
        share = gaps[places.plane().members].all(1).mean()
        hint = "To leave land or other parts empty, add --mask or --max-distance"
        if share > _MOSTLY_EMPTY:
            report_progress(options, f"Nothing was measured on {share:.0%} of the map. {hint}")
    return wanted


def _within_region(places: FilePlaces, chosen: np.ndarray, known: Sample, options: Namespace) -> np.ndarray:
    """Those of the ``chosen`` that lie inside ``--mask``, and within ``--max-distance`` of the data."""
    mask = places.field(options.mask)[0] if options.mask else None
    return places.within(chosen, mask, reach_of(places.roles, options), known)


def reach_of(roles: Roles, options: Namespace) -> float | None:
    """Any ``--max-distance``, in the inputs' units or in degrees of arc."""
    distance, in_km = options.max_distance or (None, False)
    if in_km and not roles.lonlat:
        raise InputError(
            f"--max-distance is in km only with --lonlat. Give it in the units of {quoted(roles.inputs[0])}."
        )
    return distance and distance / (KM_PER_DEGREE if in_km else 1)


def unseen_rows(roles: Roles, data: Sample, options: Namespace) -> Sample:
    """The measured rows of the table, less those among the ``data`` of a saved model."""
    places = read_places(options.table, roles, options, trains=False)
    scored = _within_region(places, places.is_known, data, options)
    seen = scored.copy()
    seen[scored] = np.isin(_row_keys(places.sample(scored)), _row_keys(data))
    if not (scored & ~seen).any():
        raise InputError(
            f"{options.model} was fitted on every row of {places.source}, so scores there would mean "
            "nothing. Give another table, or leave out --model and name --target and --inputs."
        )
    if seen.any():
        warn(f"{places.source}: the model was fitted on {places.describe(seen)}. Such a row is not scored.")
    return places.sample(scored & ~seen)


def _row_keys(sample: Sample) -> np.ndarray:
    # A saved model's values may have been through a logarithm and back, so their last digits do not count.
    digits, exponents = np.frexp(sample.values)
    rows = np.ascontiguousarray(np.column_stack([sample.sites, digits.round(9), exponents]))
    return rows.view(np.dtype((np.void, rows.strides[0]))).ravel()
