"""Regular grids to predict on."""

import math
from collections.abc import Sequence

import numpy as np

from torch_muygps.cli import limits
from torch_muygps.cli.sample import Roles, Sample
from torch_muygps.cli.tables.table import Table, check_memory
from torch_muygps.errors import InputError

_ARRAYS_PER_INPUT, _ARRAYS_PER_PREDICTION = 4, 16


def check_grid_size(counts: Sequence[int]) -> None:
    """Refuse a grid that is past the limit."""
    if math.prod(counts) > limits.MAX_GRID_POINTS:
        shape = " x ".join(f"{count:,}" for count in counts)
        raise InputError(f"--grid: {shape} points is past the limit of {limits.MAX_GRID_POINTS:,}.")


def regular_grid(
    counts: Sequence[int], bounds: Sequence[float] | None, roles: Roles, data: np.ndarray
) -> tuple[Table, Sample]:
    """Return a grid whose first input varies fastest. Without ``bounds`` it spans the ``n x d`` data."""
    dim, inputs = len(roles.inputs), ", ".join(roles.inputs)
    if roles.covariates:
        raise InputError(
            f"--grid has no values for the model's covariates ({', '.join(roles.covariates)}). "
            "Give a table of points that has them."
        )
    if len(counts) not in (1, dim):
        raise InputError(f"--grid needs one number, or one for each input ({inputs}), not {len(counts)}.")
    counts = list(counts) * (dim // len(counts))
    check_grid_size(counts)
    size = math.prod(counts)
    check_memory(f"A grid of {size:,} points", 8 * size * (_ARRAYS_PER_INPUT * dim + _ARRAYS_PER_PREDICTION))
    if bounds and len(bounds) != 2 * dim:
        raise InputError(f"--bounds needs {2 * dim} numbers: the low and the high end of each of {inputs}.")
    (data,) = roles.unwrapped(data)
    ends = np.reshape(bounds, (dim, 2)) if bounds else np.column_stack([data.min(0), data.max(0)])
    for name, (low, high) in zip(roles.inputs, ends, strict=True):
        if low > high:
            raise InputError(f"--bounds: {name} runs from {low:g} to {high:g}, but the low end comes first.")
    if roles.lonlat and (abs(ends[0]).max() > limits.MAX_LONGITUDE or abs(ends[1]).max() > 90):
        raise InputError(
            f"--bounds must give longitudes within {limits.MAX_LONGITUDE} degrees, then latitudes within 90."
        )
    table = Table("The grid", [], [], np.arange(1, size + 1))
    sites = np.empty((size, dim))
    for axis, (name, count) in enumerate(zip(roles.inputs, counts, strict=True)):
        steps = np.arange(size) // math.prod(counts[:axis]) % count
        low, high = ends[axis]
        sites[:, axis] = np.linspace(low, high, count)[steps] if count > 1 else (low + high) / 2
        table.append(name, sites[:, axis])
    return table, Sample(sites, np.full(size, np.nan))
