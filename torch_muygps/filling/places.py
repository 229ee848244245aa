"""What filling sees of a table or a raster, and which of its places are wanted."""

from abc import ABC, abstractmethod
from dataclasses import replace

import numpy as np
import pandas as pd

from torch_muygps.filling.inputs import Roles, Sample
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
    """

    source: str
    roles: Roles
    values: np.ndarray
    is_placed: np.ndarray
    map_axes: list[int]
    covariates: dict[str, np.ndarray | pd.Categorical]

    @property
    def is_known(self) -> np.ndarray:
        """Which can be learned from."""
        return self.is_placed & ~np.isnan(self.values)

    def sample(self, chosen: np.ndarray) -> Sample:
        """The numbers of the ``chosen``."""
        columns = {name: values[chosen] for name, values in self.covariates.items()}
        return replace(self._measurements(chosen), covariates=pd.DataFrame(columns) if columns else None)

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
