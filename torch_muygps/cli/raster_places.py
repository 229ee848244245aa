"""A raster's cells as places, with the fields that the options name."""

from argparse import Namespace
from collections.abc import Hashable, Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import TextIO

import numpy as np
import pandas as pd
import pyproj
import xarray as xr

from torch_muygps._support.dates import DATE, from_days
from torch_muygps._support.files import replacing
from torch_muygps.cli.paths import is_raster_name
from torch_muygps.cli.table_places import TablePlaces
from torch_muygps.errors import InputError
from torch_muygps.filling.cells import CellPlaces, result_attributes, roles_of
from torch_muygps.filling.inputs import Roles
from torch_muygps.filling.results import Added
from torch_muygps.io.messages import quoted
from torch_muygps.io.rasters.axes import direction_of, horizontal_names, input_names
from torch_muygps.io.rasters.cells import Cells, values_of
from torch_muygps.io.rasters.files import RasterFile
from torch_muygps.io.rasters.geotiff import GeoTiffLayout, axis_attributes, crs_of, projection_coordinate
from torch_muygps.io.rasters.netcdf import write_netcdf
from torch_muygps.io.signatures import raster_format
from torch_muygps.io.tables.numbers import is_sentinel
from torch_muygps.io.tables.suspects import warn_of_sentinels


class RasterPlaces(CellPlaces):
    """The ``cells`` of a ``file``, or of a new grid. Its methods match those of ``TablePlaces``."""

    def __init__(
        self,
        file: RasterFile | None,
        cells: Cells,
        values: np.ndarray | None,
        roles: Roles,
        options: Namespace,
    ) -> None:
        super().__init__("The grid" if file is None else str(file.path), cells, roles, values)
        self._file, self._options = file, options
        self.covariates = [self.numbers(name) for name in roles.covariates]
        for column in self.covariates:
            self.is_placed &= ~np.isnan(column)
        if roles.noise and file and (options.noise_sd or options.noise_variance or file.find(roles.noise)):
            noise = self.numbers(roles.noise)
            self.refuse(noise < 0, f"{quoted(roles.noise)} is negative, which noise cannot be")
            self.noise = noise**2 if roles.noise_sd else noise

    def numbers(self, name: str) -> np.ndarray:
        """A field of the same file, or the only one of the file ``name``."""
        if (self._file is None or self._file.find(name) is None) and raster_format(Path(name)):
            return self.cells.on_these(RasterFile(Path(name)).read(None, "a file of its own"), name)
        assert self._file is not None
        return self.cells.on_these(self._file.read(name, "it"), f"{self.source}: {quoted(name)}")

    def weights(self, name: str) -> np.ndarray:
        is_own = self._file is not None and self._file.find(name) is not None
        return self.cells.areas() if name == "area" and not is_own else self.numbers(name)

    def labels(self, name: str) -> tuple[np.ndarray, np.ndarray]:
        """A variable, a file, or one of the axes."""
        if name not in self.roles.inputs:
            codes, values = pd.factorize(self.numbers(name), sort=True)
            return codes, np.array([f"{value:.15g}" for value in values])
        axis = self.roles.inputs.index(name)
        codes, values = pd.factorize(self.cells.sites(np.ones(len(self.values), bool))[:, axis], sort=True)
        return codes, np.array([self.roles.spelled(axis, value) for value in values])

    def _as_table(self) -> TablePlaces:
        rows = self.sample(np.ones(len(self.values), bool))
        return TablePlaces.of_sites(self.source, rows, self.roles, self._options)

    def check_writable(self, added: Sequence[str], path: Path | None) -> None:
        if path is None:
            raise InputError(
                f"{self.source} is a raster: name the result with --out, such as filled.nc or filled.tif."
            )
        if not is_raster_name(path):
            self._as_table().check_writable(added, path)
        elif path.suffix.lower() != ".nc":
            GeoTiffLayout(self.cells, len(added))
        elif self._file is not None and not self._file.is_tiff:
            for name in filter(self._file.find, [*added, *(name.rstrip("0123456789") for name in added)]):
                raise InputError(f"{self.source} already has a variable {quoted(name)}. Rename or remove it.")
        elif slashed := [name for name in (*added, *self.roles.inputs) if "/" in name]:
            raise InputError(
                f"A NetCDF name cannot hold a slash, as {quoted(slashed[0])} does. Write a GeoTIFF."
            )

    def write(self, added: Iterable[Added], stdout: TextIO) -> None:
        path, origin, level = self._options.out, self.cells.array, self._options.level
        if not is_raster_name(path):
            measured = [] if np.isnan(self.values).all() else [Added(self.roles.name, "", self.values)]
            return self._as_table().write([*measured, *added], stdout)
        is_own = self._file is not None and not self._options.model
        units = {"units": self.roles.units.get(self.roles.target)}
        field = origin if is_own else xr.DataArray(np.nan, name=self.roles.name, attrs=units)
        if path.suffix.lower() != ".nc":
            added = (part for result in added for part in result.one_by_one())
        variables = {
            name: self.cells.labelled(values, result_attributes(field, statistic, level), field)
            for name, statistic, values in added
        }
        with replacing(path) as draft:
            if path.suffix.lower() == ".nc":
                write_netcdf(variables, origin, draft)
            else:
                GeoTiffLayout(self.cells, len(variables)).write(variables, draft)


def read_raster_places(
    path: Path, roles: Roles, options: Namespace, *, has_target: bool = True, trains: bool = True
) -> RasterPlaces:
    """Read the target of the raster at ``path``; or, without one, only its grid."""
    if (options.groups or options.sheet) and path == options.table:
        raise InputError(f"--groups and --sheet are for tables, and {path} is a raster.")
    file = RasterFile(path)
    is_lone = not options.target and len(file.names) == 1
    wanted = None if is_lone else roles.target if has_target else file.find(roles.target) or file.largest()
    array = file.read(wanted, "--target")
    if trains:
        cells = Cells.of(array, roles.inputs or None, roles.lonlat or None)
        roles = replace(roles_of(cells, roles), crs=crs_of(cells))
    else:
        cells = _cells_for_model(array, roles, path)
    if not has_target:
        return RasterPlaces(file, cells, None, roles, options)
    values = values_of(array, f"{path}: {array.name}")
    values[is_sentinel(values, _codes(options.missing))] = np.nan
    _check_target(places := RasterPlaces(file, cells, values, roles, options), options, trains)
    return places


def _codes(words: Sequence[str]) -> list[float]:
    codes = []
    for word in words:
        with suppress(ValueError):
            codes.append(float(word))
    return codes


def _check_target(places: RasterPlaces, options: Namespace, trains: bool) -> None:
    values, roles = places.values, places.roles
    if not places.is_known.any():
        raise InputError(f"{places.source}: {quoted(roles.target)} has no values.")
    if options.limits:
        low, high = options.limits
        places.refuse((values < low) | (values > high), f"the value is outside --limits {low:g} {high:g}")
    if options.log:
        places.refuse(values <= 0, "the value has no logarithm. With zeros, use --limits 0 inf")
    if trains and places.noise is not None:
        places.refuse(np.isnan(places.noise) & places.is_known, "the target has a value, but no noise")
    warn_of_sentinels(lambda _: f"{places.source}, {quoted(roles.target)}", values, is_input=False)


def _cells_for_model(array: xr.DataArray, roles: Roles, path: Path) -> Cells:
    """Match the model's inputs to the raster's axes: by name, by direction, by kind, and else in order."""
    (varying, _), (east_north, are_angles) = input_names(array), horizontal_names(array)
    dated = [name for name in array.coords if array[name].dtype.kind == "M"]
    names: list[Hashable | None] = []
    for place, (name, kind) in enumerate(zip(roles.inputs, roles.kinds, strict=True)):
        direction = place if roles.lonlat and place < 2 else direction_of(name)
        if direction is not None and east_north:
            names.append(east_north[direction])
        else:
            names.append(
                name if name in array.coords else dated[0] if kind == DATE and len(dated) == 1 else None
            )
    spare = [name for name in varying if name not in names]
    if len(spare) != names.count(None):
        raise InputError(
            f"The model's inputs are {', '.join(roles.inputs)}, but the axes of {path} are "
            f"{', '.join(map(str, varying))}."
        )
    cells = Cells.along(array, [spare.pop(0) if name is None else name for name in names], roles.lonlat)
    own = crs_of(replace(cells, lonlat=are_angles))
    if own and (roles.lonlat or roles.crs):
        system = pyproj.CRS(own)
        if not (system.is_geographic if roles.lonlat else system.equals(roles.crs, ignore_axis_order=True)):
            raise InputError(f"{path} is in {system.name}, and the model is not. Project one to the other.")
    for axis, kind in zip(cells.axes, roles.kinds, strict=True):
        if axis.kind != kind:
            raise InputError(
                f"{path}: {quoted(axis.name)} holds {axis.kind}s, but the model has {kind}s there."
            )
    return cells


def grid_places(axes: Sequence[np.ndarray], roles: Roles, options: Namespace) -> RasterPlaces:
    """A new raster with these values along each input."""
    names = [name.strip() for name in roles.inputs]
    in_space = [place for place, kind in enumerate(roles.kinds) if kind != DATE][:2]
    if not roles.lonlat and [direction_of(names[place]) for place in in_space] == [1, 0]:
        in_space.reverse()
    described = (
        dict(zip(in_space, axis_attributes(roles.crs, roles.lonlat), strict=True))
        if len(in_space) == 2
        else {}
    )
    coords = {}
    for place in reversed([*in_space, *(place for place in range(len(axes)) if place not in in_space)]):
        is_date, units = roles.kinds[place] == DATE, roles.units.get(roles.inputs[place])
        attrs = ({"units": units} if units and not is_date else {}) | described.get(place, {})
        coords[names[place]] = xr.Variable(
            names[place], from_days(axes[place]) if is_date else axes[place], attrs
        )
    shape = [len(values) for values in coords.values()]
    crs = roles.crs or ("EPSG:4326" if roles.lonlat else None)
    projection = {"spatial_ref": projection_coordinate(crs)} if crs else {}
    array = xr.DataArray(np.broadcast_to(np.nan, shape), coords | projection, tuple(coords))
    return RasterPlaces(None, Cells.along(array, names, roles.lonlat), None, roles, options)
