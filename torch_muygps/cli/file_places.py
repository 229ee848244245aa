"""A file's places, with the columns, variables and other files that the options name for them."""

from abc import abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, TextIO

import numpy as np
import pandas as pd

from torch_muygps.cli.paths import named_file
from torch_muygps.errors import InputError
from torch_muygps.filling.inputs import covariate_name
from torch_muygps.filling.places import Places
from torch_muygps.filling.results import Added
from torch_muygps.io.messages import quoted
from torch_muygps.io.projections import system
from torch_muygps.io.signatures import raster_format
from torch_muygps.io.tables.header import find_column
from torch_muygps.io.tables.labels import Labels
from torch_muygps.io.units import factor

_BYTES_PER_SAMPLED_CELL = 32


class FilePlaces(Places):
    """Rows or cells that can be written with their results. ``noun`` is what they are called."""

    noun: str

    @abstractmethod
    def check_writable(self, added: Sequence[str], path: Path | None) -> None:
        """Refuse, before any long work, what could not be written with results of these names."""

    @abstractmethod
    def write(self, added: Iterable[Added], stdout: TextIO) -> None:
        """Write them with the results, to ``--out`` or else to standard output."""

    @abstractmethod
    def _own(self, name: str) -> tuple[np.ndarray, str]:
        """A column or variable of the same file, with NaN for what is missing, and its units."""

    def below_limit(self) -> np.ndarray:
        """Which values of the target are written as in ``<0.5``."""
        raise InputError(
            f"--censored reads a table's text, and {self.source} has none. Use --censored-where."
        )

    def has_places_of(self, other: Any) -> bool:
        """Whether another target of the same file has the same rows or cells."""
        return True

    def field(self, name: str) -> tuple[np.ndarray, str]:
        """The same, or a raster file's values at these places, or which of them some polygons cover."""
        if (file := named_file(name)) is None:
            return self._own(name)
        if raster_format(file[0]):
            from torch_muygps.io.rasters.files import RasterFile

            array = RasterFile(file[0]).read(file[1], f"{file[0]}:NAME", _BYTES_PER_SAMPLED_CELL)
            return self._sampled(array, name), str(array.attrs.get("units", ""))
        from torch_muygps.io.vectors import files, polygons

        return polygons.polygon_mask(files.read_features(file[0], "Polygon"), name, self.plane()), ""

    def _sampled(self, array: Any, name: str) -> np.ndarray:
        from torch_muygps.io.rasters.cells import sampled

        return sampled(array, name, self.plane())

    def labels(self, name: str) -> Labels:
        """A field of labels, or a file of polygons."""
        if (file := named_file(name)) is None or raster_format(file[0]):
            codes, values = pd.factorize(self.field(name)[0], sort=True)
            return Labels(codes, np.array([f"{value:.15g}" for value in values]), name)
        from torch_muygps.io.vectors import files, polygons

        features = files.read_features(file[0], "Polygon")
        column = file[1] and features.columns[find_column(str(file[0]), [*features], file[1])]
        return polygons.polygon_labels(features, str(file[0]), self.plane(), column)

    def take_covariates(self) -> None:
        """Read the covariates, in the model's units. A place outside all their rasters is left out."""
        inside = []
        for given in self.roles.covariates:
            name = given if covariate_name(given) in self.covariates else covariate_name(given)
            if given in self.roles.categorical:
                self.covariates[name] = self.labels(given).as_classes(len(self.values))
            else:
                values, units = self.field(given)
                self.covariates[name] = values * factor(units, self.roles.units.get(given, ""), quoted(given))
                self.roles = replace(self.roles, units=({given: units} if units else {}) | self.roles.units)
            if self.noun == "cells" or named_file(given):
                inside.append(~pd.isna(self.covariates[name]))
        if inside:
            self.is_placed = self.is_placed & np.any(inside, 0)


def stated_crs(source: str, own: str | None, given: str | None) -> str | None:
    """A file's ``own`` projection, or that ``given`` by ``--crs``, which may not contradict it."""
    if own and given and not system(own).equals(system(given), ignore_axis_order=True):
        raise InputError(f"{source} is in {system(own).name}. --crs is for a file that states no projection.")
    return own or (given and system(given).to_wkt())
