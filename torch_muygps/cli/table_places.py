"""A table's rows as places to learn from and to predict at."""

from argparse import Namespace
from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import zip_longest
from pathlib import Path
from typing import TextIO

import numpy as np
import pandas as pd
import pyarrow as pa

from torch_muygps._support.dates import DATE, from_days
from torch_muygps.cli.file_places import FilePlaces
from torch_muygps.cli.paths import VECTOR_SUFFIXES, is_raster_name, named_file
from torch_muygps.cli.points import read_placed_table
from torch_muygps.errors import InputError
from torch_muygps.filling.inputs import ZONED, Roles, Sample
from torch_muygps.filling.results import Added
from torch_muygps.io.limits import MAX_LONGITUDE
from torch_muygps.io.messages import quoted, warn
from torch_muygps.io.projections import Plane
from torch_muygps.io.tables.dates import read_dates
from torch_muygps.io.tables.formats import check_writable, write_table
from torch_muygps.io.tables.header import find_column, folded
from torch_muygps.io.tables.labels import Labels, holds_classes, read_labels
from torch_muygps.io.tables.numbers import is_upper_bound, read_numbers
from torch_muygps.io.tables.table import Table
from torch_muygps.io.units import factor

_DECIMAL_MARKS = {"point": ".", "comma": ",", None: None}
_WITHOUT_A_VALUE = {
    False: "Such a row is neither used nor predicted.",
    True: "The model allows for that, with wider intervals.",
}


class TablePlaces(FilePlaces):
    """The rows of ``table``, whose numbers are ``rows``. ``read`` has any further columns, by name."""

    noun = "rows"

    def __init__(
        self, table: Table, rows: Sample, roles: Roles, options: Namespace, read: dict[str, np.ndarray]
    ) -> None:
        self.source, self.roles, self.values, self.covariates = table.source, roles, rows.values, {}
        self._table, self._rows, self._options, self._read = table, rows, options, read
        self.is_placed = ~np.isnan(rows.sites).any(1)
        in_space = [axis for axis, kind in enumerate(roles.kinds) if kind != DATE]
        self.map_axes = [0, 1] if roles.lonlat else in_space or [0]
        self.take_covariates()

    @classmethod
    def of_sites(cls, source: str, rows: Sample, roles: Roles, options: Namespace) -> "TablePlaces":
        """A new table, with a column for each input."""
        table = Table(source, [], [], np.arange(1, len(rows) + 1))
        for axis, (name, column, zone) in enumerate(zip_longest(roles.inputs, rows.sites.T, roles.dates)):
            if name in roles.calendars:
                days, at = np.unique(column, return_inverse=True)
                table.append(name, pa.array([roles.spelled(axis, day) for day in days]).take(at))
                continue
            if zone is None:
                table.append(name, column)
                continue
            stamps, gaps = from_days(np.nan_to_num(column)), np.isnan(column)
            is_daily = not zone and (stamps == stamps.astype("M8[D]")).all()
            kind = pa.timestamp(np.datetime_data(stamps.dtype)[0], zone or None)
            cells = (
                pa.array(stamps.astype("M8[D]"), mask=gaps) if is_daily else pa.array(stamps, kind, mask=gaps)
            )
            table.append(name, cells)
        if roles.groups and rows.groups is not None:
            table.append(roles.groups, pa.array(rows.groups))
        return cls(table, rows, roles, options, {})

    def _measurements(self, chosen: np.ndarray) -> Sample:
        return self._rows[chosen]

    def plane(self) -> Plane:
        if len(self.roles.east_north) < 2:
            raise InputError(f"{self.source} needs two inputs in space, to be put on a map.")
        x, y = self._rows.sites[:, self.roles.east_north].T
        return Plane(self.roles.frame(self.source), x, y, np.arange(len(x))[:, None])

    def _own(self, name: str) -> tuple[np.ndarray, str]:
        index, options = find_column(self.source, self._table.names, name), self._options
        if (values := self._read.get(name)) is None:
            flags = read_labels(self._table.columns[index], options.missing)
            if (words := {str(flag).lower() for flag in set(flags) - {None}}) and words <= {"true", "false"}:
                return np.array([flag and flag.lower() == "true" for flag in flags], float), ""
            values = read_numbers(self._table, [index], options.missing, _DECIMAL_MARKS[options.decimal])[0]
        return values, self._table.units.get(index, "")

    def below_limit(self) -> np.ndarray:
        return is_upper_bound(
            self._table.columns[find_column(self.source, self._table.names, self.roles.target)]
        )

    def labels(self, name: str) -> Labels:
        if named_file(name):
            return super().labels(name)
        column = self._table.columns[find_column(self.source, self._table.names, name)]
        codes, names = pd.factorize(read_labels(column, self._options.missing))
        return Labels(codes, names, name)

    def describe(self, chosen: np.ndarray) -> str:
        return self._table.describe_rows(chosen)

    def check_writable(self, added: Sequence[str], path: Path | None) -> None:
        if is_raster_name(path):
            raise InputError(
                f"--out {path}: the rows of {self.source} are no raster. To map them, give a raster among "
                "--covariates, or fit a model and then use predict --grid."
            )
        self._add_points(path)
        check_writable(self._table, added, path)

    def _add_points(self, path: Path | None) -> None:
        if path and path.suffix.lower() in VECTOR_SUFFIXES and self._table.shapes is None:
            from torch_muygps.io.vectors.files import points_at

            self._table.shapes = points_at(self.plane())

    def write(self, added: Iterable[Added], stdout: TextIO) -> None:
        table, path = self._table, self._options.out
        self._add_points(path)
        for name, _, values, _ in (part for result in added for part in result.one_by_one()):
            table.append(name, values)
        suffix = path and path.suffix.lower()
        if table.shapes is not None and not (table.schema and suffix == ".parquet"):
            from torch_muygps.io.vectors.files import write_features

            if suffix in (*VECTOR_SUFFIXES, ".parquet"):
                return write_features(table, path)
            text = pa.array(table.shapes.to_wkt(rounding_precision=-1))
            if table.schema:
                table.columns[table.names.index(table.shapes.name)] = pa.chunked_array([text])
            else:
                table.append(table.shapes.name, text)
        write_table(table, path or stdout.buffer, progress=self._options.progress)


def read_table_places(
    path: Path, roles: Roles, options: Namespace, *, has_target: bool = True, trains: bool = True
) -> TablePlaces:
    """Read the table at ``path``.

    A table that trains a model needs the noise of every value. Others may leave out the whole column.
    """
    covariates = [name for name in roles.covariates if not named_file(name)]
    names = [*covariates, *([roles.target] if has_target else [])]
    names += [options.truth] if options.truth and not named_file(options.truth) else []
    if roles.noise and (trains or (options.model and (options.noise_sd or options.noise_variance))):
        names.append(roles.noise)
    written, table, roles, frame = read_placed_table(path, roles, names, options, trains)
    if trains:
        cells = {name: table.columns[find_column(table.source, table.names, name)] for name in covariates}
        text = [name for name in covariates if holds_classes(cells[name], options.missing)]
        roles = replace(roles, categorical=[*dict.fromkeys(roles.categorical + text)])
    placing = [*roles.inputs, *(name for name in covariates if trains and name not in roles.categorical)]
    names = [*roles.inputs, *names]
    if roles.noise and roles.noise not in names and folded(roles.noise) in map(folded, table.names):
        names.append(roles.noise)
    indices = [find_column(table.source, table.names, name) for name in names]
    for name, index in zip(names, indices, strict=True):
        if indices.count(index) > 1:
            raise InputError(f"Column {quoted(name)} is named twice. A column can have only one role.")
    axes = ["longitude", "latitude"] if roles.lonlat else []
    inputs = dict(zip_longest(indices[: len(roles.inputs)], axes))
    index_of = dict(zip(names, indices, strict=True))
    roles, columns = _read_dated_inputs(table, roles, index_of, options)
    inputs = {index: axis for index, axis in inputs.items() if index not in map(index_of.get, columns)}
    plain = {name: index for name, index in index_of.items() if name not in [*columns, *roles.categorical]}
    mark, bounded = _DECIMAL_MARKS[options.decimal], index_of.get(roles.target) if options.censored else None
    numbers = read_numbers(table, [*plain.values()], options.missing, mark, inputs, bounded)
    columns |= zip(plain, numbers, strict=True)

    def refuse(name: str, bad: np.ndarray, cause: str) -> None:
        if bad.any():
            row = int(bad.argmax())
            others = (
                f" The same goes for {table.describe_rows(np.flatnonzero(bad)[1:])}." if bad.sum() > 1 else ""
            )
            value = "" if np.isnan(columns[name][row]) else f"{columns[name][row]:g} "
            raise InputError(f"{table.describe_cell(row, index_of[name])}: {value}{cause}.{others}")

    for name in [*placing, *([roles.target] if has_target else [])]:
        if np.isnan(columns[name]).all():
            raise InputError(f"{table.source}: column {quoted(name)} has no values.")
    units = {name: table.units[index] for name, index in index_of.items() if table.units.get(index)}
    if frame.crs and not trains:
        x, y = (roles.inputs[place] for place in roles.east_north)
        columns[x], columns[y] = frame.to(roles.frame("the model"), columns[x], columns[y])
        units |= {x: "", y: ""}
    for name, kind in zip(roles.inputs, roles.kinds, strict=True):
        if kind != DATE and name in units:
            columns[name] = columns[name] * factor(units[name], roles.units.get(name, ""), quoted(name))
    if roles.lonlat:
        longitude, latitude = roles.inputs[:2]
        if folded(longitude).startswith("lat") and folded(latitude).startswith(("lon", "lng")):
            raise InputError(f"--lonlat takes longitude first: write --inputs {latitude} {longitude}.")
        refuse(longitude, abs(columns[longitude]) > MAX_LONGITUDE, "is not a longitude in degrees")
        refuse(latitude, abs(columns[latitude]) > 90, "is not a latitude in degrees (longitude comes first)")
    if has_target and options.limits:
        low, high = options.limits
        values = columns[roles.target]
        refuse(roles.target, (values < low) | (values > high), f"is outside --limits {low:g} {high:g}")
    if has_target and options.log:
        refuse(roles.target, columns[roles.target] <= 0, "has no logarithm. With zeros, use --limits 0 inf")
    noise = columns.get(roles.noise) if roles.noise else None
    sample = Sample(
        np.column_stack([columns[name] for name in roles.inputs]),
        columns[roles.target] if has_target else np.full(len(table), np.nan),
        None,
        noise**2 if noise is not None and roles.noise_sd else noise,
        _read_groups(table, roles, options, index_of.get(roles.target), trains),
        table.row_numbers,
    )
    places = TablePlaces(written, sample, replace(roles, units=units | roles.units), options, columns)
    if roles.noise and noise is not None:
        refuse(roles.noise, noise < 0, "is negative, which noise cannot be")
        if trains:
            refuse(roles.noise, np.isnan(noise) & places.is_known, "the target has a value, but no noise")
    if not (places.is_known if has_target else places.is_placed).any():
        raise InputError(f"{table.source} has no row with a value in all of {', '.join(map(quoted, names))}.")
    for name, values in ({name: columns[name] for name in roles.inputs} | places.covariates).items():
        for is_placed, outcome in _WITHOUT_A_VALUE.items():
            if (empty := pd.isna(values) & (places.is_placed == is_placed)).any():
                warn(
                    f"{table.source}: column {quoted(name)} has no value in {table.describe_rows(empty)}. "
                    f"{outcome}"
                )
    return places


def _read_dated_inputs(
    table: Table, roles: Roles, index_of: dict[str, int], options: Namespace
) -> tuple[Roles, dict[str, np.ndarray]]:
    """The roles with their ``dates`` settled, and those inputs as days. A model's own must be matched."""
    zones, columns = [], {}
    for place, name in enumerate(roles.inputs):
        is_angle = roles.lonlat and place < 2
        expected = roles.dates[place] is not None if roles.dates else False if is_angle else None
        dates = read_dates(table, index_of[name], options.missing, options.date_order, expected)
        if expected is not None and expected != (dates is not None):
            found, wanted = ("dates", "numbers") if dates else ("no dates", "dates")
            needs = (
                "--lonlat takes longitude and latitude first" if is_angle else f"the model has {wanted} there"
            )
            raise InputError(f"{table.source}: column {quoted(name)} holds {found}, but {needs}.")
        zones.append(dates and (ZONED if dates.is_zoned else ""))
        if dates:
            columns[name] = dates.days
    return replace(roles, dates=roles.dates or zones), columns


def _read_groups(
    table: Table, roles: Roles, options: Namespace, target: int | None, trains: bool
) -> np.ndarray | None:
    if roles.groups is None:
        return None
    try:
        index = find_column(table.source, table.names, roles.groups)
    except InputError:
        if trains or (options.model and options.groups) or folded(roles.groups) in map(folded, table.names):
            raise
        warn(f"{table.source} has no column {quoted(roles.groups)}, so every row is taken as of a new group.")
        return None
    if index == target:
        raise InputError(f"Column {quoted(roles.groups)} cannot be both --target and --groups.")
    labels = read_labels(table.columns[index], options.missing)
    if trains and not any(labels):
        raise InputError(f"{table.source}: column {quoted(roles.groups)} has no values.")
    return labels
