"""What filling sees of a table or a raster, and which of its places are wanted."""

from abc import ABC, abstractmethod
from dataclasses import replace

import numpy as np
import pandas as pd

from torch_muygps._support.counts import SIZE_NAMES, faults
from torch_muygps.errors import InputError
from torch_muygps.filling.inputs import Roles, Sample
from torch_muygps.io.messages import warn
from torch_muygps.io.projections import Plane


class Places(ABC):
    """``n`` rows or cells, to learn from and to predict at. A set of them is a boolean vector.

    Attributes:
        source: What messages call them.
        roles: Which column is what.
        values: The target, with NaN for a gap.
        is_placed: Which have all their inputs, and lie within any rasters of covariates.
        map_axes: The inputs along which a distance from the data is measured.
        covariates: The ``n`` values of each, by its name. They reach the model through ``sample``.
        sizes: A family's exposure or trials, if it has any.
        bounds: Those of any censored places, which are both data and gaps; and NaN elsewhere.
    """

    source: str
    roles: Roles
    values: np.ndarray
    is_placed: np.ndarray
    map_axes: list[int]
    covariates: dict[str, np.ndarray | pd.Categorical]
    sizes: np.ndarray | None = None
    bounds: np.ndarray | None = None

    @property
    def is_known(self) -> np.ndarray:
        """Which have a value."""
        return self.is_placed & ~np.isnan(self.values)

    def sample(self, chosen: np.ndarray) -> Sample:
        """The numbers of the ``chosen``."""
        columns = {name: values[chosen] for name, values in self.covariates.items()}
        rows = replace(self._measurements(chosen), covariates=pd.DataFrame(columns) if columns else None)
        if self.bounds is not None:
            marks = ~np.isnan(bounds := self.bounds[chosen])
            rows = replace(rows, values=np.where(marks, bounds, rows.values), censored=marks)
        return rows if self.sizes is None else replace(rows, sizes=self.sizes[chosen])

    def data(self) -> Sample:
        """All that can be learned from."""
        return self.sample(
            self.is_known | (self.bounds is not None and self.is_placed & ~np.isnan(self.bounds))
        )

    def take_evidence(self, sizes: np.ndarray | None, censored: np.ndarray | None) -> None:
        """Check the values against any family, and keep its ``n`` sizes. A censored value becomes a bound."""
        if family := self.roles.family:
            name, checks = SIZE_NAMES[family], [*faults(family, self.values, sizes, "the value")]
            lacking = (
                np.zeros(len(self.values), bool) if sizes is None else ~np.isfinite(sizes) & self.is_placed
            )
            for cause, bad in [(f"there is a value, but no {name}", lacking & self.is_known), *checks]:
                if bad.any():
                    raise InputError(
                        f"{self.source}, {self.describe(bad)}: {cause}, which a {family} model cannot take."
                    )
            if lacking.any():
                warn(f"{self.source} has no {name} in {self.describe(lacking)}. It is taken as 1 there.")
            self.sizes = None if sizes is None else np.where(np.isfinite(sizes), sizes, 1)
        if censored is not None:
            marks = np.nan_to_num(censored) != 0
            self.bounds, self.values = (
                np.where(marks, self.values, np.nan),
                np.where(marks, np.nan, self.values),
            )

    @abstractmethod
    def _measurements(self, chosen: np.ndarray) -> Sample:
        """The same without covariates."""

    @abstractmethod
    def plane(self) -> Plane:
        """Where they lie, for laying rasters and polygons over them."""

    @abstractmethod
    def describe(self, chosen: np.ndarray) -> str:
        """Name the ``chosen``, for a message."""

    def within(
        self, chosen: np.ndarray, mask: np.ndarray | None, max_distance: float | None, data: Sample
    ) -> np.ndarray:
        """The ``chosen`` with a ``mask`` other than zero and NaN, and within ``max_distance`` of the data.

        The distance is in the inputs' units, or on the globe in degrees of arc.
        """
        chosen = chosen & (True if mask is None else np.nan_to_num(mask) != 0)
        if max_distance and len(data):
            from torch_muygps.core.geometry import within_distance

            points, sites = (part.sites[:, self.map_axes] for part in (self.sample(chosen), data))
            chosen[chosen] = within_distance(points, sites, max_distance, self.roles.lonlat)
        return chosen
