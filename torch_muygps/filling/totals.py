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

_DRAWS = 512
COUNTS = ("cells", "rows")  # The units of a size without weights.


class Regions(NamedTuple):
    """Each place's region as a ``code``, or -1 for none, its ``weight`` in ``units``, and their ``names``."""

    codes: np.ndarray
    weights: np.ndarray
    names: dict[str, np.ndarray]
    units: str

    @classmethod
    def of(
        cls, places: Places, wanted: np.ndarray, labels: dict[str, Any], sizes: tuple[Any, str], name: str
    ) -> "Regions":
        """The regions of the places that are measured or ``wanted``.

        Args:
            places: The ``n`` places.
            wanted: Which are predicted.
            labels: By column, ``n`` codes with -1 for none, and each code's label. Without any, all are one.
            sizes: What a place stands for, or each one, and the units of that.
            name: What messages call the weights.
        """
        columns = labels or {"region": (np.zeros(len(wanted), np.int64), np.array(["all"]))}
        in_region = np.all([codes >= 0 for codes, _ in columns.values()], axis=0)
        counts = in_region & (wanted | places.is_known)
        weights = np.broadcast_to(sizes[0], len(wanted))
        if (bad := counts & ~(weights >= 0)).any():
            raise InputError(f"{places.source}: {name} is missing or negative in {places.describe(bad)}.")
        if not (counts := counts & (weights > 0)).any():
            raise InputError(f"{places.source} has no value and no prediction in any region.")
        if labels and (left := in_region & ~wanted & ~places.is_known).any():
            warn(
                f"{places.source}: the totals leave out {places.describe(left)}, with no value and no "
                "prediction."
            )
        shape = [len(own) for _, own in columns.values()]
        codes = np.full(len(wanted), -1)
        codes[counts], found = pd.factorize(
            np.ravel_multi_index([own[counts] for own, _ in columns.values()], shape), sort=True
        )
        parts = zip(columns.items(), np.unravel_index(found, shape), strict=True)
        return cls(codes, weights, {column: own[at] for (column, (_, own)), at in parts}, sizes[1])

    def add_up(self, chosen: np.ndarray, values: Any = 1.0) -> np.ndarray:
        """The weighted sum in each region of the ``values`` at the ``chosen`` places."""
        chosen = chosen & (self.codes >= 0)
        terms = (self.weights * values)[chosen]
        return np.bincount(self.codes[chosen], terms, minlength=self.codes.max() + 1)

    def units_of(self, column: str, target: str) -> str:
        """The units of a column of ``totals``, given the ``target``'s; or "" if they are unknown."""
        total = target if self.units in COUNTS else target and self.units and f"{target} {self.units}"
        return {"size": self.units, "average": target, "total": total}[column.split("_")[0]]


def totals(
    filler: Filler, places: Places, wanted: np.ndarray, regions: Regions, outputs: Outputs
) -> dict[str, np.ndarray]:
    """Columns with a row for each region: its size, total, average, and size above each threshold."""
    drawn, known = wanted & (regions.codes >= 0), places.is_known
    above = {f"size_{name}": partial(operator.lt, at) for name, at in outputs.thresholds().items()}
    functions: dict[str, Callable[[Any], Any]] = {"total": lambda values: values, **above}
    sums = {  # With nothing measured, NumPy's sums are integers.
        name: torch.from_numpy(regions.add_up(known, of(places.values))).double().repeat(_DRAWS, 1)
        for name, of in functions.items()
    }
    if drawn.any():
        points = places.sample(drawn)
        simulation = Simulation(filler.for_draws().process(), _DRAWS // 2, resolve_seed(filler.seed))
        where = points.sites, regions.codes[drawn], regions.weights[drawn]
        found = regional_totals(simulation, *where, list(functions.values()), **filler.draw_options(points))
        for draws, own in zip(sums.values(), found, strict=True):
            draws[:, own.labels] += own.total.draws
    total, size = sums.pop("total"), regions.add_up(known | wanted)
    quantities = {"total": total, "average": total / torch.from_numpy(size), **sums}
    estimates = {name: Estimate(draws) for name, draws in quantities.items()}
    return {"size": size, "size_predicted": regions.add_up(wanted), **as_columns(estimates, outputs.level)}
