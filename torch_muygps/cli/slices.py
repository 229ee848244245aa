"""Which slices of three or more inputs a picture shows."""

import datetime
from collections.abc import Sequence
from typing import Any

import numpy as np

from torch_muygps.cli.sample import Roles
from torch_muygps.dates import DATE, as_days
from torch_muygps.errors import InputError

_USUAL_SLICES = 3
_ROWS_PER_LEVEL = 10  # With fewer for each distinct value, an input is continuous, and a slice needs depth.
_SLABS, _FEWEST_IN_SLAB = 20, 30


def slice_axis(roles: Roles) -> int:
    """The input that is sliced: a date, or else the third."""
    return roles.kinds.index(DATE) if DATE in roles.kinds else 2


def check_slices(roles: Roles, given: Sequence[Any] | None) -> None:
    """Refuse ``--slices`` that do not suit the inputs."""
    if given and len(roles.inputs) < 3:
        raise InputError(f"--slices needs three or more inputs, not {len(roles.inputs)}.")
    for value in given or []:
        axis = slice_axis(roles)
        if (is_date := roles.kinds[axis] == DATE) != isinstance(value, datetime.datetime):
            kind = "dates, such as 2024-03-01" if is_date else "numbers"
            raise InputError(f"--slices: the values of {roles.inputs[axis]} are {kind}, not {value}.")


def slice_values(roles: Roles, sites: np.ndarray, given: Sequence[Any] | None) -> np.ndarray:
    """The ``given`` values, or else an early, a middle and a late one of those of ``n x d`` sites."""
    check_slices(roles, given)
    if given:
        return as_days(list(given)) if roles.kinds[slice_axis(roles)] == DATE else np.array(given)
    shares = (np.arange(_USUAL_SLICES) + 0.5) / _USUAL_SLICES
    return np.unique(np.quantile(sites[:, slice_axis(roles)], shares, method="nearest"))


def in_slice(column: np.ndarray, value: float) -> np.ndarray:
    """Which entries are at the level nearest to ``value``, or, of a continuous input, in a slab around it."""
    if len(column) == 0:
        return np.zeros(0, bool)
    if len(np.unique(column)) * _ROWS_PER_LEVEL <= len(column):
        return column == column[abs(column - value).argmin()]
    apart = abs(column - value)
    fewest = min(_FEWEST_IN_SLAB, len(column) // _USUAL_SLICES)
    return apart <= max(np.sort(apart)[max(fewest - 1, 0)], np.ptp(column) / (2 * _SLABS))
