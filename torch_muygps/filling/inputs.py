"""The arrays that a model takes, and which column is what."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from torch_muygps._support.dates import DATE, NUMBER, from_days
from torch_muygps.io.projections import WGS84, Frame, direction_of, is_lonlat, role_of

ZONED = "UTC"
KM_PER_DEGREE = 111.195


def covariate_name(given: str) -> str:
    """A raster file's stem, with any band or variable after it; or else the name as it is given."""
    return re.sub(r"^(?:.*[/\\])?(.+)\.(?:tiff?|nc4?)(:.+)?$", r"\1\2", given, flags=re.IGNORECASE)


@dataclass(frozen=True)
class Roles:
    """Which column is what. A model file keeps this.

    Attributes:
        dates: For each input, once a file has shown it: None for numbers, ``ZONED`` for dates with a time
            zone, and "" for others.
        units: Any units, by column name.
        covariates: Columns, variables or raster files.
        categorical: Those of them that hold classes.
        crs: The projection of the inputs that run ``east_north``, if it is known.
        calendars: Those of the inputs that count a climate model's days, by name.
        family: That of the target, if it is not normal.
        sizes: The column of its exposure or trials.
    """

    target: str
    inputs: list[str]
    covariates: list[str] = field(default_factory=list)
    noise_sd: str | None = None
    noise_variance: str | None = None
    lonlat: bool = False
    groups: str | None = None
    dates: list[str | None] = field(default_factory=list)
    units: dict[str, str] = field(default_factory=dict)
    crs: str | None = None
    calendars: dict[str, str] = field(default_factory=dict)
    categorical: list[str] = field(default_factory=list)
    family: str | None = None
    sizes: str | None = None

    @property
    def name(self) -> str:
        """What the added columns' names start with."""
        return self.target.strip()

    @property
    def noise(self) -> str | None:
        """The noise column, of either kind."""
        return self.noise_sd or self.noise_variance

    @property
    def kinds(self) -> list[str]:
        """Whether each input is a number or a date."""
        return [NUMBER if zone is None else DATE for zone in self.dates or [None] * len(self.inputs)]

    @property
    def east_north(self) -> list[int]:
        """The inputs along which a map lies: by their names, or else the first two that are no dates."""
        named = {direction_of(name): place for place, name in enumerate(self.inputs)}
        if not self.lonlat and 0 in named and 1 in named:
            return [named[0], named[1]]
        return [place for place, kind in enumerate(self.kinds) if kind != DATE][:2]

    def frame(self, source: str) -> Frame:
        """What those inputs mean. Longitudes with no stated datum are taken to be of WGS 84."""
        east = self.inputs[(self.east_north or [0])[0]]
        if self.lonlat or (not self.crs and role_of(east) == "longitude"):
            return Frame(source, self.crs if is_lonlat(self.crs) else WGS84, "degrees")
        return Frame(source, self.crs, self.units.get(east, ""))

    @property
    def slice_axis(self) -> int:
        """The one of three or more inputs that a picture slices: a date, or else the third."""
        return self.kinds.index(DATE) if DATE in self.kinds else 2

    def spelled(self, axis: int, value: float) -> str:
        """A value of an input, for a message or a title."""
        if self.kinds[axis] == DATE:
            return str(np.datetime_as_string(from_days(np.array([value]))[0], "auto"))
        if calendar := self.calendars.get(self.inputs[axis]):
            import cftime

            return cftime.num2date(value, "days since 1970-01-01", calendar).isoformat()
        return f"{value:.7g}"

    def unwrapped(self, *site_sets: np.ndarray) -> tuple[np.ndarray, ...]:
        """Return ``n x d`` sites with longitudes from 0 to 360, if the date line would cut them in two."""
        longitude = np.concatenate([sites[:, 0] for sites in site_sets])
        if not self.lonlat or np.ptp(longitude % 360) >= np.ptp(longitude) / 2:
            return site_sets
        return tuple(np.column_stack([sites[:, 0] % 360, sites[:, 1:]]) for sites in site_sets)


@dataclass(frozen=True)
class Sample:
    """Rows as float64 arrays, with NaN for what is unknown.

    Attributes:
        sites: ``n x d``.
        values: ``n``.
        covariates: A frame of ``n`` rows, with a named column for each; or None.
        noise: Known variances, ``n``, or None.
        groups: ``n`` labels as text, with None for an unnamed group; or None.
        row_numbers: Where each row stood in its file, if it came from one.
        sizes: A family's exposure or trials, ``n``, or None.
        censored: Which values are only upper bounds, ``n``, or None.
    """

    sites: np.ndarray
    values: np.ndarray
    covariates: pd.DataFrame | None = None
    noise: np.ndarray | None = None
    groups: np.ndarray | None = None
    row_numbers: np.ndarray | None = None
    sizes: np.ndarray | None = None
    censored: np.ndarray | None = None

    def __len__(self) -> int:
        return len(self.sites)

    @staticmethod
    def joined(parts: Sequence[Sample]) -> Sample:
        """Their rows in turn, with the arrays that all of them have."""
        whole = {}
        for name in vars(parts[0]):
            arrays = [getattr(part, name) for part in parts]
            if any(own is None for own in arrays):
                continue
            if isinstance(arrays[0], pd.DataFrame):  # Each part knows only its own classes.
                classes = dict.fromkeys(arrays[0].select_dtypes("category"), "category")
                whole[name] = pd.concat(arrays, ignore_index=True).astype(classes)
            else:
                whole[name] = np.concatenate(arrays)
        return Sample(**whole)

    def __getitem__(self, rows: np.ndarray) -> Sample:
        parts = {name: part for name, part in vars(self).items() if part is not None}
        return Sample(**{name: getattr(part, "iloc", part)[rows] for name, part in parts.items()})
