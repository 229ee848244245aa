"""The arrays that a model takes, and which column is what."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from torch_muygps._support.dates import DATE, NUMBER, from_days

ZONED = "UTC"
KM_PER_DEGREE = 111.195


@dataclass(frozen=True)
class Roles:
    """Which column is what. A model file keeps this.

    Attributes:
        dates: For each input, once a file has shown it: None for numbers, ``ZONED`` for dates with a time
            zone, and "" for others.
        units: Any units, by column name.
        crs: The projection of the first two inputs, if it is known.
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
    def slice_axis(self) -> int:
        """The one of three or more inputs that a picture slices: a date, or else the third."""
        return self.kinds.index(DATE) if DATE in self.kinds else 2

    def spelled(self, axis: int, value: float) -> str:
        """A value of an input, for a message or a title."""
        if self.kinds[axis] == DATE:
            return str(np.datetime_as_string(from_days(np.array([value]))[0], "auto"))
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
        return Sample(**{name: part[rows] for name, part in vars(self).items() if part is not None})
