"""Regular grids to predict on, and the values along an input that options give."""

import datetime
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from torch_muygps._support.dates import DATE, as_days, from_days
from torch_muygps.errors import InputError
from torch_muygps.filling.inputs import Roles, Sample
from torch_muygps.io import limits
from torch_muygps.io.projections import Frame, is_lonlat, system
from torch_muygps.io.tables.table import check_memory

_ARRAYS_PER_INPUT, _ARRAYS_PER_PREDICTION = 4, 16


def check_grid_size(counts: Sequence[int]) -> None:
    """Refuse a grid that is past the limit."""
    if math.prod(counts) > limits.MAX_GRID_POINTS:
        shape = " x ".join(f"{count:,}" for count in counts)
        raise InputError(f"--grid: {shape} points is past the limit of {limits.MAX_GRID_POINTS:,}.")


def _as_number(roles: Roles, axis: int, value: float | datetime.datetime, option: str) -> float:
    """A value that ``option`` gives for an input, checked to be of its kind. A date counts in days."""
    if (is_date := roles.kinds[axis] == DATE) != isinstance(value, datetime.datetime):
        kind = "dates, such as 2024-03-01" if is_date else "numbers"
        raise InputError(f"{option}: the values of {roles.inputs[axis]} are {kind}, not {value}.")
    return float(as_days([value])[0]) if isinstance(value, datetime.datetime) else value


def check_slices(roles: Roles, given: Sequence[Any] | None) -> list[float]:
    """Return ``--slices`` as numbers, or refuse those that do not suit the inputs."""
    if given and len(roles.inputs) < 3:
        raise InputError(f"--slices needs three or more inputs, not {len(roles.inputs)}.")
    return [_as_number(roles, roles.slice_axis, value, "--slices") for value in given or []]


def grid_axes(
    counts: Sequence[int], bounds: Sequence[Any] | None, roles: Roles, data: np.ndarray
) -> list[np.ndarray]:
    """The values along each input. Without ``bounds`` they span the ``n x d`` data."""
    dim, inputs = len(roles.inputs), ", ".join(roles.inputs)
    if len(counts) not in (1, dim):
        raise InputError(f"--grid needs one number, or one for each input ({inputs}), not {len(counts)}.")
    counts = list(counts) * (dim // len(counts))
    check_grid_size(counts)
    size = math.prod(counts)
    check_memory(f"A grid of {size:,} points", 8 * size * (_ARRAYS_PER_INPUT * dim + _ARRAYS_PER_PREDICTION))
    if bounds and len(bounds) != 2 * dim:
        raise InputError(f"--bounds needs {2 * dim} numbers: the low and the high end of each of {inputs}.")
    (data,) = roles.unwrapped(data)
    given = [_as_number(roles, place // 2, end, "--bounds") for place, end in enumerate(bounds or [])]
    ends = np.reshape(given, (-1, 2)) if given else np.column_stack([data.min(0), data.max(0)])
    for axis, (low, high) in enumerate(ends):
        if low > high:
            raise InputError(
                f"--bounds: {roles.inputs[axis]} runs from {roles.spelled(axis, low)} to "
                f"{roles.spelled(axis, high)}, but the low end comes first."
            )
    if roles.lonlat and (abs(ends[0]).max() > limits.MAX_LONGITUDE or abs(ends[1]).max() > 90):
        raise InputError(
            f"--bounds must give longitudes within {limits.MAX_LONGITUDE} degrees, then latitudes within 90."
        )
    axes = [
        np.linspace(pair[0], pair[1], count) if count > 1 else pair.mean(keepdims=True)
        for pair, count in zip(ends, counts, strict=True)
    ]
    return [
        as_days(from_days(axis)) if kind == DATE else axis
        for axis, kind in zip(axes, roles.kinds, strict=True)
    ]


def projected(roles: Roles, sites: np.ndarray, crs: str) -> tuple[Roles, np.ndarray]:
    """The roles and the ``n x d`` sites in the projection ``crs``."""
    frame, pair, sites = roles.frame("the model"), roles.east_north, sites.copy()
    if len(pair) < 2 or system(crs).equals(frame.crs, ignore_axis_order=True):
        return roles, sites
    sites[:, pair] = np.column_stack(frame.to(Frame("--crs", crs), *sites[:, pair].T))
    names = dict(zip(pair, ("lon", "lat") if is_lonlat(crs) else "xy", strict=True))
    units = {name: own for name, own in roles.units.items() if name not in names.values()}
    inputs = [names.get(place, name) for place, name in enumerate(roles.inputs)]
    return replace(roles, inputs=inputs, units=units, crs=crs, lonlat=False), sites


def grid_sample(axes: Sequence[np.ndarray]) -> Sample:
    """Every point of the grid. The first input varies fastest."""
    sites = np.stack(np.meshgrid(*axes[::-1], indexing="ij", copy=False)[::-1], axis=-1).reshape(
        -1, len(axes)
    )
    return Sample(sites, np.full(len(sites), np.nan))
