"""Sobol indices by direct sampling, for scalar and functional outputs."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.stats import qmc, t

from torch_muygps._support.checks import as_tensor, check_count, check_level, require_memory
from torch_muygps._support.seeding import resolve_seed
from torch_muygps.errors import InputError, NumericalError

_POSITION = "position"
_REPLICATES = 16


class Estimate(NamedTuple):
    """A sampled quantity, and the ends of its confidence interval."""

    value: float
    low: float
    high: float


@dataclass(frozen=True)
class SobolIndices:
    """Shares of an output's variance, by factor. ``print`` shows them as a table.

    Attributes:
        first_order: The share that each factor explains alone.
        total: The share that involves the factor, interactions included. These sum to one or more.
        normalized: ``total`` divided by its sum over the factors.
        level: The confidence level of the intervals.
    """

    first_order: dict[str, Estimate]
    total: dict[str, Estimate]
    normalized: dict[str, Estimate]
    level: float

    def __str__(self) -> str:
        rows: list[tuple[str, ...]] = [
            ("factor", "first order", "total", f"normalized ({self.level:.0%} intervals)")
        ]
        for name in self.total:
            estimates = (self.first_order[name], self.total[name], self.normalized[name])
            rows.append((name, *(f"{e.value:.3f} ({e.low:.3f} to {e.high:.3f})" for e in estimates)))
        width = max(len(row[0]) for row in rows) + 2
        return "\n".join(f"{name:<{width}}{a:<26}{b:<26}{c}" for name, a, b, c in rows)


def check_range(value: Any, name: str) -> tuple[float, float]:
    """Return ``(low, high)``, or raise if ``value`` is not an increasing pair of finite numbers."""
    ends = as_tensor(value, name)
    if ends.shape != (2,) or not ends.isfinite().all() or not ends[0] < ends[1]:
        raise InputError(f"{name} must be a range (low, high) with low < high, not {value!r}.")
    return ends[0].item(), ends[1].item()


def sobol_indices(
    function: Callable[..., Any],
    ranges: Mapping[str, tuple[float, float]],
    *,
    samples: int = 4096,
    level: float = 0.95,
    seed: int | None = None,
) -> SobolIndices:
    """Estimate the Sobol indices of a function of independent, uniform factors.

    The estimators are Saltelli's (first order) and Jansen's (total), on 16 independently scrambled Sobol
    sequences. The intervals are a jackknife over those, which credits the sequences' fast convergence.

    Args:
        function: Takes one array of ``s`` values per factor, by keyword. Returns ``s`` outputs, or ``s x n``
            for a curve. The place along a curve is one more factor, ``"position"``, summed exactly.
        ranges: ``(low, high)`` for each factor.
        samples: Base samples, rounded up to a power of two. Each costs ``len(ranges) + 2`` evaluations.
        level: The confidence level of the intervals.
        seed: Makes the sample repeatable.
    """
    if not isinstance(ranges, Mapping) or not ranges or _POSITION in ranges:
        raise InputError(f"ranges must map one or more names, other than {_POSITION!r}, to (low, high).")
    low, high = np.array([check_range(ends, f"ranges[{name!r}]") for name, ends in ranges.items()]).T
    power = math.ceil(math.log2(check_count(samples, "samples", minimum=4 * _REPLICATES) / _REPLICATES))
    level, count = check_level(level), len(ranges)
    require_memory(64 * samples * count * (count + 2), f"samples={samples:,}", "Take fewer.")
    inputs = low + (high - low) * _pick_and_freeze(count, power, resolve_seed(seed))
    outputs = _evaluate(function, dict(zip(ranges, inputs.reshape(-1, count).T, strict=True)))
    moments = _moments(outputs.reshape(*inputs.shape[:-1], -1))
    names = [*ranges, _POSITION] if outputs.ndim == 2 else list(ranges)

    pooled = _indices([moment.mean(0) for moment in moments], len(names))
    without_each = np.stack(
        [
            _indices([np.delete(moment, left_out, 0).mean(0) for moment in moments], len(names))
            for left_out in range(_REPLICATES)
        ]
    )
    margin = t.ppf(0.5 + level / 2, _REPLICATES - 1) * math.sqrt(_REPLICATES - 1) * without_each.std(0)
    table = np.stack([pooled, pooled - margin, pooled + margin], -1).clip(0, 1).tolist()
    first, total, normalized = ({n: Estimate(*e) for n, e in zip(names, kind, strict=True)} for kind in table)
    return SobolIndices(first, total, normalized, level)


def _pick_and_freeze(count: int, power: int, seed: int) -> np.ndarray:
    """Draw two independent samples A and B, and for each factor a copy of A with that column from B.

    The result is ``(count + 2) x replicates x 2**power x count``.
    """
    streams = np.random.default_rng(seed).spawn(_REPLICATES)
    draws = np.stack([qmc.Sobol(2 * count, seed=stream).random_base2(power) for stream in streams])
    a, b = draws[..., :count], draws[..., count:]
    return np.stack([a, b, *(np.where(swapped, b, a) for swapped in np.eye(count, dtype=bool))])


def _evaluate(function: Callable[..., Any], factors: dict[str, np.ndarray]) -> np.ndarray:
    """Return the outputs, centred and of order one."""
    size = len(next(iter(factors.values())))
    outputs = as_tensor(function(**factors), "the output of function").detach().cpu().double().numpy()
    if outputs.ndim not in (1, 2) or len(outputs) != size or not outputs.size:
        raise InputError(f"function must return shape ({size},) or ({size}, n), not {outputs.shape}.")
    if not np.isfinite(outputs).all():
        row = np.argwhere(~np.isfinite(outputs))[0, 0]
        where = ", ".join(f"{name}={values[row]:g}" for name, values in factors.items())
        raise InputError(f"function is NaN or infinite at {where}.")
    if np.ptp(outputs) <= 1e-14 * np.abs(outputs).max():
        raise NumericalError("The output is constant over these ranges: there is no variance to share out.")
    return (outputs - outputs.mean()) / np.ptp(outputs)


def _moments(outputs: np.ndarray) -> tuple[np.ndarray, ...]:
    """Reduce ``(factors + 2) x replicates x samples x positions`` outputs to means by replicate."""
    both, a, b, mixed = outputs[:2], outputs[0], outputs[1], outputs[2:]
    return (
        both.mean((0, 2)),
        np.square(both).mean((0, 2, 3)),
        both.var(3).mean((0, 2)),
        (b.mean(2) * (mixed - a).mean(3)).mean(2).T,
        np.square(mixed - a).mean((2, 3)).T / 2,
    )


def _indices(moments: list[np.ndarray], count: int) -> np.ndarray:
    """Return first-order, total and normalised indices, ``3 x count``. The position comes last."""
    mean_curve, mean_square, along_curve, alone, involved = moments
    variance = mean_square - mean_curve.mean() ** 2
    first = np.append(alone, mean_curve.var())[:count] / variance
    total = np.append(involved, along_curve)[:count] / variance
    return np.stack([first, total, total / total.sum()])
