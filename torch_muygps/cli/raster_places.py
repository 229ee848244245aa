"""A raster's cells as places, with the fields that the options name."""

from argparse import Namespace
from collections.abc import Hashable, Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, TextIO

import numpy as np
import pandas as pd
import xarray as xr

from torch_muygps._support.dates import DATE, from_days
from torch_muygps.cli.file_places import FilePlaces, stated_crs
from torch_muygps.cli.paths import is_folder, is_raster_name
from torch_muygps.cli.raster_output import check_output, has_bands, writing
from torch_muygps.cli.table_places import TablePlaces
from torch_muygps.errors import InputError
from torch_muygps.filling.cells import CellPlaces, cells_for, result_attributes, roles_of
from torch_muygps.filling.inputs import Roles
from torch_muygps.filling.results import Added
from torch_muygps.io.messages import quoted
from torch_muygps.io.projections import WGS84, direction_of
from torch_muygps.io.rasters.axes import crs_of, horizontal_names, input_names, is_dated, stations_of
from torch_muygps.io.rasters.cells import BYTES_PER_CELL, Cells, finite_values
from torch_muygps.io.rasters.files import RasterFile
from torch_muygps.io.rasters.geotiff import axis_attributes, projection_coordinate
from torch_muygps.io.tables.labels import Labels
from torch_muygps.io.tables.numbers import is_sentinel
from torch_muygps.io.tables.suspects import warn_of_sentinels


class RasterPlaces(CellPlaces, FilePlaces):
    """The ``cells`` of a ``file``, or of a new grid."""

    noun = "cells"

    def __init__(
        self, file: RasterFile | None, cells: Cells, values: Any, roles: Roles, options: Namespace
    ) -> None:
        super().__init__("the grid" if file is None else str(file.path), cells, roles, values)
        self._file, self._options = file, options
        self.take_covariates()
        if roles.noise and file and (options.noise_sd or options.noise_variance or file.find(roles.noise)):
            noise = self.field(roles.noise)[0]
            self.refuse(noise < 0, f"{quoted(roles.noise)} is negative, which noise cannot be")
            self.noise = noise**2 if roles.noise_sd else noise
        if roles.groups and (stations := stations_of(cells.array)):
            self.take_groups(cells.array[stations], stations)

    def _own(self, name: str) -> tuple[np.ndarray, str]:
        if name == "area" and not (self._file and self._file.find(name)):
            return self.cells.areas(), self.cells.area_units()
        assert self._file is not None  # The options allow a grid only other files.
        array = self._file.read(name, "it")
        return self.cells.on_these(array, f"{self.source}: {quoted(name)}"), str(array.attrs.get("units", ""))

    def _sampled(self, array: Any, name: str) -> np.ndarray:
        with suppress(InputError):  # On the same grid it may have dates too.
            return self.cells.on_these(array, name)
        return super()._sampled(array, name)

    def labels(self, name: str) -> Labels:
        """Also one of the axes, or the stations."""
        if name == self.roles.groups and self.groups is not None:
            return Labels(*pd.factorize(self.groups))._replace(heading=name)
        if name not in self.roles.inputs:
            return super().labels(name)
        axis = self.roles.inputs.index(name)
        codes, values = pd.factorize(self.sample(np.ones(len(self.values), bool)).sites[:, axis], sort=True)
        return Labels(codes, np.array([self.roles.spelled(axis, value) for value in values]), name)

    def has_places_of(self, other: Any) -> bool:
        return self.cells.array.dims == other.cells.array.dims and len(self.values) == len(other.values)

    def _as_table(self) -> TablePlaces:
        rows = self._measurements(np.ones(len(self.values), bool))
        return TablePlaces.of_sites(self.source, rows, replace(self.roles, covariates=[]), self._options)

    def check_writable(self, added: Sequence[str], path: Path | None) -> None:
        if path is None:
            raise InputError(f"{self.source} is a raster: name the result with --out, such as filled.tif.")
        if not is_raster_name(path) and not is_folder(self._options):
            self._as_table().check_writable(added, path)
        else:
            check_output(self._file, self.cells, added, path)

    def write(self, added: Iterable[Added], stdout: TextIO) -> None:
        path, origin, level = self._options.out, self.cells.array, self._options.level
        if not is_raster_name(path) and not is_folder(self._options):
            measured = [] if np.isnan(self.values).all() else [Added(self.roles.name, "", self.values)]
            return self._as_table().write([*measured, *added], stdout)
        is_own = self.is_known.any()
        units = {"units": self.roles.units.get(self.roles.target)}
        field = origin if is_own else xr.DataArray(np.nan, name=self.roles.name, attrs=units)
        if has_bands(path):
            added = (part for result in added for part in result.one_by_one())
        variables = {
            name: self.cells.labelled(values, result_attributes(like, statistic, level), like)
            for name, statistic, values, own in added
            for like in [field if own is None else own.cells.array]
        }
        with writing(variables, self.cells, self._options) as put:
            put({}, {name: array.variable for name, array in variables.items()})


def open_raster(
    path: Path,
    roles: Roles,
    options: Namespace,
    has_target: bool = True,
    cell_bytes: int | None = BYTES_PER_CELL,
) -> tuple[RasterFile, xr.DataArray]:
    """The raster at ``path``, and its target or else a field with its grid. See ``RasterFile.read``."""
    if (options.groups or options.sheet) and path == options.table:
        raise InputError(f"--groups and --sheet are for tables, and {path} is a raster.")
    file = RasterFile(path, *(options.more if path == options.table else []))
    if has_target:
        wanted = roles.target if options.target or not file.whole else None
    else:
        wanted = file.find(roles.target) or file.largest()
        wanted = file.whole if DATE in roles.kinds and file.whole else wanted if wanted in file.names else "1"
    array = file.read(wanted, "--target", cell_bytes)
    if options.crs and not options.grid and (path == options.table or not crs_of(array)):
        own = WGS84 if horizontal_names(array)[1] else None
        crs = stated_crs(str(path), crs_of(array) or own, options.crs)
        array = array if crs_of(array) else array.assign_coords(projection_coordinate(str(crs)))
    return file, array


def read_raster_places(
    path: Path, roles: Roles, options: Namespace, *, has_target: bool = True, trains: bool = True
) -> RasterPlaces:
    """Read the target of the raster at ``path``; or, without one, only its grid."""
    file, array = open_raster(path, roles, options, has_target)
    if trains:
        cells = Cells.of(array, roles.inputs or None, roles.lonlat or None)
        roles = replace(roles_of(cells, roles), groups=stations_of(array))
    else:
        cells = _cells_for_model(array, roles, path)
    if not has_target:
        return RasterPlaces(file, cells, None, roles, options)
    values = without_codes(finite_values(array, f"{path}: {array.name}"), options)
    if not (places := RasterPlaces(file, cells, values, roles, options)).is_known.any():
        raise InputError(f"{places.source}: {quoted(roles.target)} has no values.")
    check_target(places, options, trains)
    warn_of_sentinels(lambda _: f"{places.source}, {quoted(roles.target)}", values, is_input=False)
    return places


def without_codes(values: np.ndarray, options: Namespace) -> np.ndarray:
    """Put NaN in place of the numbers that ``--missing`` names."""
    for word in options.missing:
        with suppress(ValueError):
            values[is_sentinel(values, [float(word)])] = np.nan
    return values


def check_target(places: CellPlaces, options: Namespace, trains: bool = True) -> None:
    """Refuse values that the model which the options describe cannot take."""
    values = places.values
    if options.limits:
        low, high = options.limits
        places.refuse((values < low) | (values > high), f"the value is outside --limits {low:g} {high:g}")
    if options.log:
        places.refuse(values <= 0, "the value has no logarithm. With zeros, use --limits 0 inf")
    if trains and places.noise is not None:
        places.refuse(np.isnan(places.noise) & places.is_known, "the target has a value, but no noise")


def _cells_for_model(array: xr.DataArray, roles: Roles, path: Path) -> Cells:
    """Match the model's inputs to the raster's axes: by name, by direction, by kind, and else in order."""
    varying, east_north = input_names(array)[0], horizontal_names(array)[0]
    dated = [name for name in array.coords if is_dated(array[name])]
    names: list[Hashable | None] = []
    for place, (name, kind) in enumerate(zip(roles.inputs, roles.kinds, strict=True)):
        is_on_map = (roles.lonlat or roles.crs) and place in roles.east_north
        direction = roles.east_north.index(place) if is_on_map else direction_of(name)
        date = dated[0] if (kind == DATE or name in roles.calendars) and len(dated) == 1 else None
        own = name if name in array.coords else date
        names.append(east_north[direction] if direction is not None and east_north else own)
    spare = [name for name in varying if name not in names]
    if len(spare) != names.count(None):
        raise InputError(
            f"The model's inputs are {', '.join(roles.inputs)}, but the axes of {path} are "
            f"{', '.join(map(str, varying))}."
        )
    return cells_for(array, [spare.pop(0) if name is None else name for name in names], roles)


def grid_places(axes: Sequence[np.ndarray], grid: Roles, roles: Roles, options: Namespace) -> RasterPlaces:
    """A new raster with these values along each input of ``grid``, for a model with these ``roles``."""
    names, in_space, crs = [name.strip() for name in grid.inputs], grid.east_north, grid.frame("").crs
    described = dict(zip(in_space, axis_attributes(crs), strict=True)) if len(in_space) == 2 else {}
    coords = {}
    for place in reversed([*in_space, *(place for place in range(len(axes)) if place not in in_space)]):
        is_date, units = grid.kinds[place] == DATE, grid.units.get(grid.inputs[place])
        attrs = described.get(place, {}) | ({"units": units} if units and not is_date else {})
        values = from_days(axes[place]) if is_date else axes[place]
        coords[names[place]] = xr.Variable(names[place], values, attrs)
    empty = np.broadcast_to(np.nan, [len(values) for values in coords.values()])
    array = xr.DataArray(empty, coords | (projection_coordinate(crs) if crs else {}), tuple(coords))
    return RasterPlaces(None, Cells.along(array, names, grid.lonlat), None, roles, options)
