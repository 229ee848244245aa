"""A labelled array's cells as places, and the attributes of its results. It needs the ``raster`` extra."""

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from torch_muygps._support.dates import DATE
from torch_muygps.errors import InputError
from torch_muygps.filling.inputs import Roles, Sample
from torch_muygps.filling.places import Places
from torch_muygps.io.messages import counted
from torch_muygps.io.rasters.cells import Cells


class CellPlaces(Places):
    """The ``cells`` of an array. Any ``covariates``, ``noise`` and ``groups`` are flat, as ``values`` is."""

    def __init__(self, source: str, cells: Cells, roles: Roles, values: np.ndarray | None = None) -> None:
        self.source, self.cells, self.roles = source, cells, roles
        self.values = np.broadcast_to(np.nan, cells.array.size) if values is None else values
        self.is_placed, self.map_axes = cells.is_placed(), cells.map_axes
        self.covariates: list[np.ndarray] = []
        self.noise: np.ndarray | None = None
        self.groups: np.ndarray | None = None

    def sample(self, chosen: np.ndarray) -> Sample:
        covariates = np.column_stack([each[chosen] for each in self.covariates]) if self.covariates else None
        noise, groups = (None if part is None else part[chosen] for part in (self.noise, self.groups))
        return Sample(self.cells.sites(chosen), self.values[chosen], covariates, noise, groups)

    def describe(self, chosen: np.ndarray) -> str:
        site, roles = self.cells.sites(np.arange(len(chosen)) == chosen.argmax())[0], self.roles
        first = ", ".join(
            f"{name} {roles.spelled(axis, site[axis])}" for axis, name in enumerate(roles.inputs)
        )
        count = int(np.count_nonzero(chosen))
        return f"the cell at {first}" + (f" and {counted(count - 1, 'other')}" if count > 1 else "")

    def refuse(self, bad: np.ndarray, cause: str) -> None:
        """Raise if any cell is ``bad``."""
        if bad.any():
            raise InputError(f"{self.source}, {self.describe(bad)}: {cause}.")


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
    )


def result_attributes(source: xr.DataArray, statistic: str, level: float | None) -> dict[str, Any]:
    """The ``units`` and ``long_name`` of a ``statistic`` of the field ``source``, such as ``"sd"``."""
    field = source.attrs.get("long_name") or source.name or "the field"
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
