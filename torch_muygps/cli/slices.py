"""Which slices of three or more inputs a picture shows."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from torch_muygps._support.dates import DATE
from torch_muygps.cli.sample import Roles
from torch_muygps.errors import InputError

_USUAL_SLICES = 3
_ROWS_PER_LEVEL = 10  # With fewer for each distinct value, an input is continuous, and a slice needs depth.
_SLABS, _FEWEST_IN_SLAB = 20, 30


def slice_axis(roles: Roles) -> int:
    """The input that is sliced: a date, or else the third."""
    return roles.kinds.index(DATE) if DATE in roles.kinds else 2


def check_slices(roles: Roles, given: Sequence[Any] | None) -> list[float]:
    """Return ``--slices`` as numbers, or refuse those that do not suit the inputs."""
    if given and len(roles.inputs) < 3:
        raise InputError(f"--slices needs three or more inputs, not {len(roles.inputs)}.")
    return [roles.as_number(slice_axis(roles), value, "--slices") for value in given or []]


def slice_values(roles: Roles, sites: np.ndarray, given: Sequence[Any] | None) -> np.ndarray:
    """The ``given`` values, or else an early, a middle and a late one of those of ``n x d`` sites."""
    if given:
        return np.array(check_slices(roles, given))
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
