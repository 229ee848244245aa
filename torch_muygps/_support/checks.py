"""Checks at the door: turn users' arguments into tensors, or say what is wrong with them."""

from collections.abc import Collection
from numbers import Integral, Real
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.masked import MaskedTensor

from torch_muygps._support.machine import available_memory, check_device, settle_after_fork
from torch_muygps.errors import InputError, MemoryLimitError

_ROWS_NAMED = 5


def as_tensor(value: Any, name: str) -> Tensor:
    """Convert a tensor, array, data frame or list to a float32 or float64 tensor, losing no digits.

    The result may share memory with ``value``. Masked entries and pandas' missing values become NaN.
    """
    settle_after_fork()
    if isinstance(value, MaskedTensor):
        value = as_tensor(value.get_data(), name).where(value.get_mask(), torch.nan)
    if not isinstance(value, Tensor):
        value = torch.from_numpy(_forwards(_as_float_array(value, name)))
    check_device(value.device, name)
    if value.is_complex():
        raise InputError(f"{name} must be real, but it holds complex numbers.")
    if value.dtype in (torch.float32, torch.float64):
        return value
    return value.float() if value.is_floating_point() else value.double()


def has_mask(value: Any) -> bool:
    """Whether it is a masked array with a gap. NumPy's own test takes pandas' nullable arrays for one."""
    return np.ma.isMaskedArray(value) and np.ma.is_masked(value)


def with_masks(value: Any) -> Any:
    """``value``, or a masked array if it lists masked ones, whose masks NumPy would drop."""
    if isinstance(value, list | tuple) and any(map(np.ma.isMaskedArray, value)):
        return np.ma.stack([np.ma.asarray(part) for part in value])
    return value


def _forwards(array: np.ndarray) -> np.ndarray:
    """NumPy calls a reversed axis of one entry or none contiguous, but torch refuses its stride."""
    return array.copy() if min(array.strides, default=0) < 0 else array


def _as_float_array(value: Any, name: str) -> np.ndarray:
    if value is None:
        raise InputError(f"{name} must hold numbers, but it is None.")
    try:
        value = with_masks(value)
        array = np.asarray(value)
        if array.dtype.kind == "O" and hasattr(value, "to_numpy"):
            array = value.to_numpy(dtype=np.float64, na_value=np.nan)
        if array.dtype.kind not in "biufO":
            raise TypeError(f"its type is {array.dtype}")
        dtype = np.float32 if array.dtype == np.float32 else np.float64
        array = np.require(array, dtype=dtype, requirements=["C", "W"])
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be a rectangular array of real numbers: {error}.") from error
    return np.where(np.ma.getmaskarray(value), np.nan, array) if np.ma.isMaskedArray(value) else array


def describe_rows(bad: Tensor) -> str:
    """Name the first rows in which the boolean tensor ``bad`` (``n x ...``) is set, counting from 0."""
    rows = torch.atleast_1d(bad).unsqueeze(-1).flatten(1).any(1).nonzero().flatten()
    named = ", ".join(str(row) for row in rows[:_ROWS_NAMED].tolist())
    more = f" and {len(rows) - _ROWS_NAMED} more" if len(rows) > _ROWS_NAMED else ""
    return f"row{'s' if len(rows) > 1 else ''} {named}{more}"


def check_finite(values: Tensor, name: str, advice: str = "") -> Tensor:
    """Return ``values``, or raise with any ``advice`` if one is NaN or infinite."""
    finite = torch.isfinite(values)
    if not finite.all():
        raise InputError(f"{name} has NaN or infinite values in {describe_rows(~finite)}. {advice}".rstrip())
    return values


def as_points(value: Any, name: str, *, dim: int | None = None, allow_empty: bool = False) -> Tensor:
    """Return finite points as ``n x d``. A vector is read as ``n`` points in one dimension."""
    points = as_tensor(value, name)
    if points.ndim == 1:
        points = points.reshape(len(points), 1 if len(points) or dim is None else dim)
    if points.ndim > 2 and name == "train_X":
        raise InputError(
            f"train_X must have shape (n, d) or (n,), but its shape is {tuple(points.shape)}: a model holds "
            "one training set. In place of batch_cross_validation, use torch_muygps.cross_validate(model) "
            "or model.leave_one_out()."
        )
    if points.ndim != 2 or points.shape[1] == 0:
        raise InputError(f"{name} must have shape (n, d) or (n,), but its shape is {tuple(points.shape)}.")
    if dim is not None and points.shape[1] != dim:
        raise InputError(f"{name} must have {dim} column(s), but its shape is {tuple(points.shape)}.")
    if len(points) == 0 and not allow_empty:
        raise InputError(f"{name} is empty: at least one row is needed.")
    return check_finite(points, name)


def as_targets(value: Any, name: str, *, rows: int, for_gaps: str = "") -> Tensor:
    """Return finite values as given: ``n`` or ``n x m``. ``for_gaps`` is advice on NaN in several columns."""
    targets = as_tensor(value, name)
    if targets.ndim not in (1, 2) or len(targets) != rows or targets.shape[1:] == (0,):
        raise InputError(
            f"{name} must have one row per point, shape ({rows},) or ({rows}, m), "
            f"but its shape is {tuple(targets.shape)}."
        )
    has_gaps = for_gaps and targets.numel() > rows and targets.isnan().any()
    return check_finite(targets, name, for_gaps if has_gaps else "")


def check_non_negative(values: Tensor, name: str) -> Tensor:
    """Return ``values``, or raise if any is negative."""
    if (values < 0).any():
        raise InputError(f"{name} is a variance, but it is negative in {describe_rows(values < 0)}.")
    return values


def check_choice(value: Any, name: str, choices: Collection[str]) -> str:
    """Return ``value``, or raise if it is not among ``choices``."""
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")
    return value


def check_count(value: Any, name: str, *, minimum: int = 1) -> int:
    """Return ``value``, or raise if it is not a whole number of at least ``minimum``."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < minimum:
        raise InputError(f"{name} must be a whole number of at least {minimum}, not {value!r}.")
    return int(value)


def check_positive(value: Any, name: str) -> float:
    """Return ``value``, or raise if it is not a number above zero."""
    if isinstance(value, bool) or not isinstance(value, Real) or not float(value) > 0:
        raise InputError(f"{name} must be a number above zero, not {value!r}.")
    return float(value)


def check_level(value: Any, name: str = "level") -> float:
    """Return ``value``, or raise if it is not a probability strictly between 0 and 1."""
    try:
        level = float(value)
    except (TypeError, ValueError):
        level = float("nan")
    if not 0 < level < 1:
        raise InputError(f"{name} must lie strictly between 0 and 1, such as 0.95, not {value!r}.")
    return level


def check_levels(value: Any) -> list[float]:
    """Return one or more coverage levels as a list."""
    levels = [check_level(level, "levels") for level in np.atleast_1d(value).tolist()]
    if not levels:
        raise InputError("levels is empty: give at least one, such as [0.95].")
    return levels


def require_memory(size: float, request: str, advice: str) -> None:
    """Refuse ``request`` if it needs more than the available memory. ``size`` is in bytes."""
    if size < 2**26:  # Not worth a system call.
        return
    available = available_memory()
    if size > available:
        raise MemoryLimitError(
            f"{request} needs about {size / 2**30:,.1f} GB of memory, but only {available / 2**30:,.1f} GB "
            f"is available. {advice}"
        )
