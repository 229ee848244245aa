"""Totals and averages over regions: what was measured there, plus draws of what was not."""

import operator
from argparse import Namespace
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import torch

from torch_muygps.cli.modelling import Fitted
from torch_muygps.cli.options import report_progress
from torch_muygps.cli.places import Places
from torch_muygps.core.local.regions import Estimate, as_columns, regional_totals
from torch_muygps.core.local.simulate import Simulation
from torch_muygps.errors import InputError
from torch_muygps.io.messages import counted, quoted, warn
from torch_muygps.io.tables.formats import write_table
from torch_muygps.io.tables.table import Table

_DRAWS = 512


class Regions(NamedTuple):
    """Each place's region as a ``code``, or -1 for none, its ``weight``, and the regions' ``names``."""

    codes: np.ndarray
    weights: np.ndarray
    names: dict[str, np.ndarray]

    @classmethod
    def of(cls, places: Places, wanted: np.ndarray, options: Namespace) -> "Regions":
        """Those that ``--regions`` names, among the places that are measured or ``wanted``."""
        columns = {name: places.labels(name) for name in options.regions or []}
        columns = columns or {"region": (np.zeros(len(wanted), np.int64), np.array(["all"]))}
        in_region = np.all([codes >= 0 for codes, _ in columns.values()], axis=0)
        counts = in_region & (wanted | places.is_known)
        weights = places.weights(options.weights) if options.weights else np.ones(len(wanted))
        if (bad := counts & ~(weights >= 0)).any():
            raise InputError(
                f"{places.source}: {quoted(options.weights)} is missing or negative in "
                f"{places.describe(bad)}."
            )
        if not (counts := counts & (weights > 0)).any():
            raise InputError(f"{places.source} has no value and no prediction in any region.")
        if options.regions and (left := in_region & ~wanted & ~places.is_known).any():
            warn(
                f"{places.source}: the totals leave out {places.describe(left)}, with no value and no "
                "prediction."
            )
        shape = [len(labels) for _, labels in columns.values()]
        codes = np.full(len(wanted), -1)
        codes[counts], found = pd.factorize(
            np.ravel_multi_index([own[counts] for own, _ in columns.values()], shape), sort=True
        )
        names = {
            name: labels[at]
            for (name, (_, labels)), at in zip(columns.items(), np.unravel_index(found, shape), strict=True)
        }
        return cls(codes, weights, names)

    def add_up(self, chosen: np.ndarray, values: Any = 1.0) -> np.ndarray:
        """The weighted sum in each region of the ``values`` at the ``chosen`` places."""
        chosen = chosen & (self.codes >= 0)
        terms = (self.weights * values)[chosen]
        return np.bincount(self.codes[chosen], terms, minlength=self.codes.max() + 1)


def write_totals(
    fitted: Fitted, places: Places, wanted: np.ndarray, regions: Regions, options: Namespace
) -> None:
    """Write a row for each region to ``--totals``."""
    drawn, known = wanted & (regions.codes >= 0), places.is_known
    points, size = places.sample(drawn), regions.add_up(known | wanted)
    report_progress(options, f"Adding up {counted(len(size), 'region')}")

    above = {f"size_above_{limit:.12g}": partial(operator.lt, limit) for limit in options.exceed or []}
    functions: dict[str, Callable[[Any], Any]] = {"total": lambda values: values, **above}
    sums = {
        name: torch.from_numpy(regions.add_up(known, of(places.values))).repeat(_DRAWS, 1)
        for name, of in functions.items()
    }
    if len(points):
        drawing = fitted.draw_options(points, options)
        simulation = Simulation(fitted.for_draws().process(), _DRAWS // 2, drawing.pop("seed"))
        where = points.sites, regions.codes[drawn], regions.weights[drawn]
        found = regional_totals(simulation, *where, list(functions.values()), **drawing)
        for draws, own in zip(sums.values(), found, strict=True):
            draws[:, own.labels] += own.total.draws
    total = sums.pop("total")
    quantities = {"total": total, "average": total / torch.from_numpy(size), **sums}
    estimates = {name: Estimate(draws) for name, draws in quantities.items()}
    labels = [pa.chunked_array([pa.array(names, pa.large_string())]) for names in regions.names.values()]
    table = Table("The totals", list(regions.names), list(labels), np.arange(1, len(size) + 1))
    table.append("size", size)
    table.append("size_predicted", regions.add_up(wanted))
    for name, column in as_columns(estimates, options.level).items():
        table.append(name, column)
    write_table(table, options.totals)
    report_progress(options, f"Wrote {options.totals}")
