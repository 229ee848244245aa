"""Totals and averages over regions: what was measured there, plus draws of what was not."""

import operator
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch

from torch_muygps._support.seeding import resolve_seed
from torch_muygps.core.local.regions import Estimate, as_columns, regional_totals
from torch_muygps.core.local.simulate import Simulation
from torch_muygps.errors import InputError
from torch_muygps.filling.modelling import Filler
from torch_muygps.filling.places import Places
from torch_muygps.filling.results import Outputs
from torch_muygps.io.messages import warn
from torch_muygps.io.tables.labels import Labels

_DRAWS = 512
COUNTS = ("cells", "rows")  # The units of a size without weights.


class Regions(NamedTuple):
    """The parts of the regions: each one's place, region's code and weight, in these ``units``."""

    places: np.ndarray
    codes: np.ndarray
    weights: np.ndarray
    names: dict[str, np.ndarray]
    units: str

    @classmethod
    def of(
        cls,
        places: Places,
        wanted: np.ndarray,
        labels: dict[str, Labels],
        weights: tuple[Any, str],
        name: str,
    ) -> "Regions":
        """The regions of the places that are measured or ``wanted``.

        Args:
            places: The ``n`` places.
            wanted: Which are predicted.
            labels: The labels by column. Without any, all places are one region.
            weights: What a place stands for, or each one, and the units of that.
            name: What messages call the weights.
        """
        columns = labels or {"region": Labels(np.zeros(len(wanted), np.int64), np.array(["all"]))}
        cut = next((own for own in columns.values() if own.places is not None), None)
        if any(own.places is not None and own is not cut for own in columns.values()):
            raise InputError("Regions can come from only one set of polygons.")
        at: Any = np.arange(len(wanted)) if cut is None else cut.places
        codes = np.array([own.codes if own is cut else own.codes[at] for own in columns.values()])
        in_region, has_value = np.zeros(len(wanted), bool), wanted | places.is_known
        in_region[at[(codes >= 0).all(0)]] = True
        each = np.broadcast_to(weights[0], len(wanted))
        if (bad := in_region & has_value & ~(each >= 0)).any():
            raise InputError(f"{places.source}: {name} is missing or negative in {places.describe(bad)}.")
        if not (kept := (in_region & has_value & (each > 0))[at]).any():
            raise InputError(f"{places.source} has no value and no prediction in any region.")
        if labels and (left := in_region & ~has_value).any():
            left_out = f"{places.describe(left)}, with no value and no prediction"
            warn(f"{places.source}: the totals leave out {left_out}.")
        shape = [len(own.names) for own in columns.values()]
        joint, found = pd.factorize(np.ravel_multi_index(tuple(codes[:, kept]), shape), sort=True)
        parts = zip(columns.items(), np.unravel_index(found, shape), strict=True)
        names = {column: own.names[chosen] for (column, own), chosen in parts}
        return cls(at[kept], joint, (each[at] * (cut.shares if cut else 1))[kept], names, weights[1])

    def add_up(self, chosen: np.ndarray, values: np.ndarray | None = None) -> np.ndarray:
        """The weighted sum in each region of the ``values`` at the ``chosen`` places, or their weight."""
        terms = self.weights if values is None else self.weights * values[self.places]
        return np.bincount(self.codes, np.where(chosen[self.places], terms, 0))

    def units_of(self, column: str, target: str) -> str:
        """The units of a column of ``totals``, given the ``target``'s; or "" if they are unknown."""
        total = target if self.units in COUNTS else target and self.units and f"{target} {self.units}"
        return {"size": self.units, "average": target, "total": total}[column.split("_")[0]]


def totals(
    filler: Filler, places: Places, wanted: np.ndarray, regions: Regions, outputs: Outputs
) -> dict[str, np.ndarray]:
    """Columns with a row for each region: its size, total, average, and size above each threshold."""
    drawn, known = wanted[regions.places], places.is_known
    above = {f"size_{name}": partial(operator.lt, at) for name, at in outputs.thresholds().items()}
    functions: dict[str, Callable[[Any], Any]] = {"total": lambda values: values, **above}
    sums = {
        name: torch.from_numpy(regions.add_up(known, of(places.values))).repeat(_DRAWS, 1)
        for name, of in functions.items()
    }
    if drawn.any():
        points = places.sample(wanted)[np.searchsorted(np.flatnonzero(wanted), regions.places[drawn])]
        simulation = Simulation(filler.for_draws().process(), _DRAWS // 2, resolve_seed(filler.seed))
        where = points.sites, regions.codes[drawn], regions.weights[drawn]
        found = regional_totals(simulation, *where, list(functions.values()), **filler.draw_options(points))
        for draws, own in zip(sums.values(), found, strict=True):
            draws[:, own.labels] += own.total.draws
    total, size = sums.pop("total"), regions.add_up(known | wanted)
    quantities = {"total": total, "average": total / torch.from_numpy(size), **sums}
    estimates = {name: Estimate(draws) for name, draws in quantities.items()}
    return {"size": size, "size_predicted": regions.add_up(wanted), **as_columns(estimates, outputs.level)}
