"""An array's cells as places, with the arrays and names that a caller of ``xarray.fill`` gives for them."""

from collections.abc import Mapping
from contextlib import suppress
from itertools import chain, count
from numbers import Real
from typing import Any

import numpy as np
import xarray as xr

from torch_muygps.errors import InputError
from torch_muygps.filling.cells import CellPlaces
from torch_muygps.filling.inputs import Roles
from torch_muygps.filling.totals import Regions
from torch_muygps.io.rasters.axes import matching_names
from torch_muygps.io.rasters.cells import Cells


def named_covariates(covariates: Any) -> dict[str, xr.DataArray | str]:
    """Each covariate, under what messages call it."""
    if isinstance(covariates, Mapping | list | tuple):  # A Dataset is a mapping.
        pairs = covariates.items() if isinstance(covariates, Mapping) else enumerate(covariates)
        named = {f"covariates[{key!r}]": value for key, value in pairs}
    else:
        named = {} if covariates is None else {"covariates": covariates}
    for name, value in named.items():
        if not isinstance(value, xr.DataArray | str):
            raise InputError(f"{name} must be a DataArray or a name, not {type(value).__name__}.")
    return named


def array_named(owner: Any, value: Any, name: str, source: str) -> Any:
    """The argument ``name``; or, if its ``value`` is text, what ``owner`` holds under that name."""
    try:
        return owner[value] if isinstance(value, str) else value
    except (KeyError, AttributeError):  # xarray reads "time.month" as a part of a date.
        raise InputError(f"{name} names {value!r}, but {source} has no such coordinate.") from None


class ArrayPlaces(CellPlaces):
    """The cells of ``owner``, an array or dataset, whose coordinates and variables may be given by name."""

    def __init__(self, source: str, owner: Any, cells: Cells, roles: Roles, values: Any = None) -> None:
        super().__init__(source, cells, roles, values)
        self._owner = owner

    def take(self, covariates: dict[str, Any], noise: Any, groups: Any = None) -> None:
        """Put these arguments on the cells."""
        for name, value in covariates.items():
            array = self._array(value, name)
            is_class = array.dtype.kind not in "biufc" or "flag_values" in array.attrs
            labels = self.labels_of(array, name) if is_class and array.dtype.kind not in "Mm" else None
            own = name.removeprefix("covariates[").removesuffix("]").strip("'")
            self.covariates[own] = (
                self._numbers(array, name) if labels is None else labels.as_classes(len(self.values))
            )
        if noise is not None:
            self.noise = self._numbers(noise, "noise")
            self.refuse(self.noise < 0, "noise is negative, which a variance cannot be")
            self.refuse(np.isnan(self.noise) & self.is_known, "it has a value, but noise is missing")
        if groups is not None:
            self.take_groups(self._labels(groups, "groups"), "groups")

    def take_for_template(
        self, covariates: dict[str, Any], noise: Any, groups: Any, size_name: str, sizes: Any
    ) -> None:
        """The same for a template. An array that goes by position describes the data, and not these cells."""
        axes = {axis.name for axis in self.cells.axes}
        for name, array in covariates.items():
            if not isinstance(array, str) and not (
                {*array.dims} <= {*array.coords}
                and {*matching_names(self.cells.array, array, array.dims)} <= axes
            ):
                raise InputError(f"{name} has no axes like the template's. Name a coordinate that both have.")
        self.take(covariates, *(own if self._has(own) else None for own in (noise, groups)))
        self.take_observed(size_name, sizes if self._has(sizes) or isinstance(sizes, Real) else None, None)

    def take_observed(self, name: str, sizes: Any, censored: Any) -> None:
        """Put a family's sizes, called ``name``, and the marks of censored cells on them."""
        pairs = (sizes, name), (censored, "censored")
        self.take_evidence(*(None if value is None else self._numbers(value, own) for value, own in pairs))

    def mask(self, given: Any) -> np.ndarray:
        """An array's values on these cells, or which of them some polygons cover."""
        if not hasattr(given, "total_bounds"):
            return self.cells.on_these(given, "mask")
        from torch_muygps.io.vectors.polygons import polygon_mask

        return polygon_mask(given, "mask", self.plane())

    def regions(self, wanted: np.ndarray, regions: Any, weights: Any) -> Regions:
        """Labels that name a dimension keep it. Others lie along ``region``, ``region2`` and so on."""
        dims, labels = self.cells.array.dims, {}
        free = (name for name in chain(["region"], map("region{}".format, count(2))) if name not in dims)
        for value in [] if regions is True else regions if isinstance(regions, list | tuple) else [regions]:
            name = value if isinstance(value, str) and value in dims else next(free)
            if hasattr(value, "total_bounds"):
                from torch_muygps.io.vectors.polygons import polygon_labels

                labels[name] = polygon_labels(value, "regions", self.plane())
            else:
                labels[name] = self.labels_of(self._labels(value, "regions"), "regions")
        if isinstance(weights, str) and weights == "area" and not self._has(weights):
            return Regions.of(self, wanted, labels, (self.cells.areas(), self.cells.area_units()), "weights")
        units = getattr(self._array(weights, "weights"), "attrs", {}).get("units", "")
        sizes = (1.0, "cells") if weights is None else (self._numbers(weights, "weights"), units)
        return Regions.of(self, wanted, labels, sizes, "weights")

    def _has(self, value: Any) -> bool:
        with suppress(InputError):
            return isinstance(value, str) and self._array(value, "") is not None
        return False

    def _array(self, value: Any, name: str) -> Any:
        return array_named(self._owner, value, name, self.source)

    def _numbers(self, value: Any, name: str) -> np.ndarray:
        values = self.cells.on_these(self._array(value, name), name)
        self.refuse(np.isinf(values), f"{name} is infinite")
        return values

    def _labels(self, value: Any, name: str) -> Any:
        if not isinstance(given := self._array(value, name), xr.DataArray) and not getattr(given, "ndim", 0):
            raise InputError(f"{name} must be an array of labels or a name, not {type(value).__name__}.")
        return given
