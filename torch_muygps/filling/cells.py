"""A labelled array's cells as places, and the attributes of its results. It needs the ``raster`` extra."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from torch_muygps._support.dates import DATE
from torch_muygps.errors import InputError
from torch_muygps.filling.inputs import Roles, Sample
from torch_muygps.filling.places import Places
from torch_muygps.io.messages import counted
from torch_muygps.io.projections import WGS84, Frame, Plane
from torch_muygps.io.rasters.axes import horizontal_names, projection_of, read_axis, roles_in
from torch_muygps.io.rasters.cells import Cells
from torch_muygps.io.rasters.values import values_of
from torch_muygps.io.tables.labels import Labels, label_text
from torch_muygps.io.units import factor, measure


class CellPlaces(Places):
    """The ``cells`` of an array, as it has them. Any ``noise`` and ``groups`` are flat, as ``values`` is."""

    def __init__(self, source: str, cells: Cells, roles: Roles, values: np.ndarray | None = None) -> None:
        self.source, self.cells, self.roles, self.covariates = source, cells, roles, {}
        self.values = np.broadcast_to(np.nan, cells.array.size) if values is None else values
        self._inputs = _converted(cells, roles, source)
        self.is_placed, self.map_axes = self._inputs.is_placed(), cells.map_axes
        self.noise: np.ndarray | None = None
        self.groups: np.ndarray | None = None
        cells.warn_of_counts(source)

    def _measurements(self, chosen: np.ndarray) -> Sample:
        noise, groups = (None if part is None else part[chosen] for part in (self.noise, self.groups))
        return Sample(self._inputs.sites(chosen), self.values[chosen], None, noise, groups)

    def plane(self) -> Plane:
        return self.cells.plane(self.source)

    def labels_of(self, given: Any, name: str) -> Labels:
        """An array's labels on these cells."""
        array = given if isinstance(given, xr.DataArray) else xr.DataArray(given)
        codes, labels = pd.factorize(array.values.ravel(), sort=True)
        if array.dtype.kind in "iuf":
            codes[np.isnan(values_of(array, name))] = -1
        coded = xr.DataArray(codes.reshape(array.shape), array.coords, array.dims)
        flat = self.cells.on_these(coded if array is given else coded.values, name)
        return Labels(np.nan_to_num(flat, nan=-1).astype(np.int64), pd.Index(labels))

    def take_groups(self, given: Any, name: str) -> None:
        """Make an array's labels the groups."""
        labels = self.labels_of(given, name)
        self.groups = np.array([*map(label_text, labels.names), None], object)[labels.codes]

    def describe(self, chosen: np.ndarray) -> str:
        site, roles = self._inputs.sites(np.arange(len(chosen)) == chosen.argmax())[0], self.roles
        first = ", ".join(
            f"{name} {roles.spelled(axis, site[axis])}" for axis, name in enumerate(roles.inputs)
        )
        count = int(np.count_nonzero(chosen))
        return f"the cell at {first}" + (f" and {counted(count - 1, 'other')}" if count > 1 else "")

    def refuse(self, bad: np.ndarray, cause: str) -> None:
        """Raise if any cell is ``bad``."""
        if bad.any():
            raise InputError(f"{self.source}, {self.describe(bad)}: {cause}.")


def cells_for(array: xr.DataArray, names: Sequence[Hashable], roles: Roles) -> Cells:
    """The cells of another array, whose coordinates ``names`` stand for the inputs."""
    cells = Cells.along(array, names, roles.lonlat)
    if roles.lonlat and not horizontal_names(array)[1]:  # They are angles unless something says otherwise.
        is_angle = measure(cells.axes[1].units)[0] in ("", "angle") and abs(cells.axes[1].values).max() < 91
        if not is_angle or projection_of(array) is not None or "longitude" in roles_in(array):
            return replace(cells, lonlat=False)
    return cells


def _converted(cells: Cells, roles: Roles, source: str) -> Cells:
    """The same cells with the inputs' projection, units and calendars."""
    axes, array, frame, wanted = [], cells.array, cells.frame(source), roles.frame("the data")
    on_map = cells.map_axes if len(cells.map_axes) == 2 and (frame.crs or wanted.crs) else []
    for place, (own, name, kind) in enumerate(zip(cells.axes, roles.inputs, roles.kinds, strict=True)):
        if (calendar := roles.calendars.get(name, DATE if kind == DATE else "")) and calendar != own.calendar:
            own = read_axis(array, own.name, calendar)
        if own.kind != kind:
            raise InputError(f"{source} has {own.kind}s in {own.name!r}, where the data have {kind}s.")
        scale = 1 if place in on_map else factor(own.units, roles.units.get(name, ""), f"{source}: {name!r}")
        axes.append(own._replace(values=own.values * scale) if scale != 1 else own)
    if on_map and frame[1:] != wanted[1:]:
        pair = [axes[place].values for place in on_map]
        if not frame.crs and {"longitude", "latitude"} <= (found := roles_in(array)).keys():
            pair = [read_axis(array, found[role]).values for role in ("longitude", "latitude")]
            frame = Frame(source, WGS84, "degrees")
        x, y = xr.broadcast(*map(xr.DataArray, pair))
        for place, values in zip(on_map, frame.to(wanted, x.values, y.values), strict=True):
            axes[place] = axes[place]._replace(values=xr.Variable(x.dims, values))
    return Cells(array, axes, roles.lonlat)


def roles_of(cells: Cells, roles: Roles) -> Roles:
    """The ``roles`` with the target, the inputs and the units that these cells have."""
    target = str(cells.array.name)
    units = {axis.name: axis.units for axis in cells.axes} | {target: str(cells.array.attrs.get("units", ""))}
    return replace(
        roles,
        target=target,
        inputs=[axis.name for axis in cells.axes],
        lonlat=cells.lonlat,
        dates=["" if axis.kind == DATE else None for axis in cells.axes],
        units={name: text for name, text in units.items() if text},
        crs=cells.frame("").crs,
        calendars={axis.name: axis.calendar for axis in cells.axes if axis.calendar},
    )


def result_attributes(source: xr.DataArray, statistic: str, level: float | None) -> dict[str, Any]:
    """The ``units`` and ``long_name`` of a ``statistic`` of the field ``source``, such as ``"sd"``."""
    field = source.attrs.get("long_name") or source.name or "the field"
    if statistic.startswith("rate_"):  # It is per unit of exposure, so the field's units do not hold.
        return result_attributes(
            xr.DataArray(0, name=f"the rate of {field}"), statistic.removeprefix("rate_"), level
        )
    interval = f"{100 * (level or 0):g}% interval"
    if statistic.startswith("above_"):
        return {"long_name": f"chance that {field} is above {statistic.removeprefix('above_')}", "units": "1"}
    words = {
        "mean": "measured or predicted value",
        "sd": "standard deviation of the predicted value",
        "lower": f"lower end of the {interval}",
        "upper": f"upper end of the {interval}",
        "draw": "conditional draw",
    }.get(statistic, f"percentile {statistic.removeprefix('q')}")
    units = {"units": source.attrs["units"]} if source.attrs.get("units") else {}
    return {"long_name": f"{field}: {words}", **units}
