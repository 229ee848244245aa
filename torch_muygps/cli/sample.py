"""From a table's columns to the arrays that a model takes."""

from __future__ import annotations

from argparse import Namespace
from dataclasses import dataclass, field
from itertools import zip_longest
from pathlib import Path

import numpy as np

from torch_muygps.cli.limits import MAX_LONGITUDE
from torch_muygps.cli.messages import quoted, warn
from torch_muygps.cli.tables.formats import read_table
from torch_muygps.cli.tables.header import find_column, folded
from torch_muygps.cli.tables.labels import read_labels
from torch_muygps.cli.tables.numbers import read_numbers
from torch_muygps.cli.tables.table import Table
from torch_muygps.errors import InputError

_DECIMAL_MARKS = {"point": ".", "comma": ",", None: None}


@dataclass(frozen=True)
class Roles:
    """Which column is what. A model file keeps this."""

    target: str
    inputs: list[str]
    covariates: list[str] = field(default_factory=list)
    noise_sd: str | None = None
    noise_variance: str | None = None
    lonlat: bool = False
    groups: str | None = None

    @classmethod
    def from_options(cls, options: Namespace) -> Roles:
        """The roles that the command line names."""
        return cls(
            options.target,
            options.inputs,
            options.covariates or [],
            options.noise_sd,
            options.noise_variance,
            options.lonlat,
            options.groups,
        )

    @property
    def noise(self) -> str | None:
        """The noise column, of either kind."""
        return self.noise_sd or self.noise_variance

    def unwrapped(self, *site_sets: np.ndarray) -> tuple[np.ndarray, ...]:
        """Return ``n x d`` sites with longitudes from 0 to 360, if the date line would cut them in two."""
        longitude = np.concatenate([sites[:, 0] for sites in site_sets])
        if not self.lonlat or np.ptp(longitude % 360) >= np.ptp(longitude) / 2:
            return site_sets
        return tuple(np.column_stack([sites[:, 0] % 360, sites[:, 1]]) for sites in site_sets)


@dataclass(frozen=True)
class Sample:
    """Rows as float64 arrays, with NaN for what is unknown.

    Attributes:
        sites: ``n x d``.
        values: ``n``.
        covariates: ``n x c``, or None.
        noise: Known variances, ``n``, or None.
        groups: ``n`` labels as text, with None for an unnamed group; or None.
        row_numbers: Where each row stood in its file, if it came from one.
    """

    sites: np.ndarray
    values: np.ndarray
    covariates: np.ndarray | None = None
    noise: np.ndarray | None = None
    groups: np.ndarray | None = None
    row_numbers: np.ndarray | None = None

    def __len__(self) -> int:
        return len(self.sites)

    def __getitem__(self, rows: np.ndarray) -> Sample:
        extras = (self.covariates, self.noise, self.groups, self.row_numbers)
        return Sample(
            self.sites[rows], self.values[rows], *(None if part is None else part[rows] for part in extras)
        )

    @property
    def is_placed(self) -> np.ndarray:
        """Which rows have all their inputs and covariates."""
        placed = ~np.isnan(self.sites).any(1)
        return placed if self.covariates is None else placed & ~np.isnan(self.covariates).any(1)

    @property
    def is_known(self) -> np.ndarray:
        """Which rows can be learned from."""
        return self.is_placed & ~np.isnan(self.values)

    @property
    def is_gap(self) -> np.ndarray:
        """Which rows lack a value and can be given one."""
        return self.is_placed & np.isnan(self.values)


def read_sample(
    path: Path, roles: Roles, options: Namespace, *, has_target: bool = True, trains: bool = True
) -> tuple[Table, Sample, np.ndarray | None]:
    """Read the table at ``path``, and return it, its numbers, and the ``--truth`` column if there is one.

    A table that trains a model needs the noise of every value. Others may leave out the whole column.
    """
    placing = [*roles.inputs, *roles.covariates]
    names = [*placing, *([roles.target] if has_target else []), *([options.truth] if options.truth else [])]
    if roles.noise and (trains or (options.model and (options.noise_sd or options.noise_variance))):
        names.append(roles.noise)
    sheet = options.sheet if path == options.table else None
    table = read_table(
        path,
        names,
        missing=options.missing,
        encoding=options.encoding,
        sheet=sheet,
        progress=options.progress,
    )
    if roles.noise and roles.noise not in names and folded(roles.noise) in map(folded, table.names):
        names.append(roles.noise)
    indices = [find_column(table.source, table.names, name) for name in names]
    for name, index in zip(names, indices, strict=True):
        if indices.count(index) > 1:
            raise InputError(f"Column {quoted(name)} is named twice. A column can have only one role.")
    axes = ["longitude", "latitude"] if roles.lonlat else []
    inputs = dict(zip_longest(indices[: len(roles.inputs)], axes))
    numbers = read_numbers(table, indices, options.missing, _DECIMAL_MARKS[options.decimal], inputs)
    columns, index_of = dict(zip(names, numbers, strict=True)), dict(zip(names, indices, strict=True))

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
    if roles.lonlat:
        longitude, latitude = roles.inputs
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
        np.column_stack([columns[name] for name in roles.covariates]) if roles.covariates else None,
        noise**2 if noise is not None and roles.noise_sd else noise,
        _read_groups(table, roles, options, index_of.get(roles.target), trains),
        table.row_numbers,
    )
    if roles.noise and noise is not None:
        refuse(roles.noise, noise < 0, "is negative, which noise cannot be")
        if trains:
            refuse(roles.noise, np.isnan(noise) & sample.is_known, "the target has a value, but no noise")
    if not (sample.is_known if has_target else sample.is_placed).any():
        raise InputError(f"{table.source} has no row with a value in all of {', '.join(map(quoted, names))}.")
    for name in placing:
        if (empty := np.isnan(columns[name])).any():
            warn(
                f"{table.source}: column {quoted(name)} has no value in {table.describe_rows(empty)}. "
                "Such a row is neither used nor predicted."
            )
    return table, sample, columns.get(options.truth)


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
