"""Calibration diagnostics: do the intervals cover what they claim, and does that hold away from the data?"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from torch_muygps._support.checks import as_targets, check_count, check_level
from torch_muygps.analysis.scoring import checked_truth
from torch_muygps.errors import InputError
from torch_muygps.prediction import Prediction, as_columns

LEVELS = (0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95, 0.99)
_CUT_QUANTILES_BASE = 0.5  # Each band of distance holds half of what is left, so the far tail shows.
_FEWEST_IN_BAND = 20
_ROUGHNESS_BANDS = 5
_DISTANCE_ENDS, _ROUGHNESS_ENDS = ("nearest", "farthest"), ("lowest", "highest")


@dataclass(frozen=True)
class Calibration:
    """Coverage by level, by distance to the data and by local roughness. ``str()`` gives them as tables.

    Attributes:
        by_level: Rows with ``"level"`` and ``"coverage"``.
        by_distance: Rows with the band's ``"nearest"``, ``"median"`` and ``"farthest"`` distance, its
            ``"count"`` of points, their ``"coverage"`` at ``level``, ``"rmse"``, and root mean predicted
            variance ``"stddev"``. Empty if no distances were given.
        level: The level behind ``by_distance`` and ``by_roughness``.
        by_roughness: The same for each fifth of the points, from the calmest to the roughest, with
            ``"lowest"``, ``"median"`` and ``"highest"`` roughness. Empty if none was given.
    """

    by_level: list[dict[str, float]]
    by_distance: list[dict[str, float]]
    level: float
    by_roughness: Sequence[dict[str, float]] = ()

    def __str__(self) -> str:
        lines = [
            "level  coverage",
            *(f"{row['level']:5.3f}  {row['coverage']:8.3f}" for row in self.by_level),
        ]
        title = f"{100 * self.level:g}% coverage"
        for name, rows, (low, high) in (
            ("distance to data", self.by_distance, _DISTANCE_ENDS),
            ("local roughness", self.by_roughness, _ROUGHNESS_ENDS),
        ):
            if rows:
                lines += ["", f"{name:>22}  {'points':>9}  {title:>14}  {'rmse':>9}  {'stddev':>9}"]
            for row in rows:
                band, errors = (
                    f"{row[low]:.3g} to {row[high]:.3g}",
                    f"{row['rmse']:9.3g}  {row['stddev']:9.3g}",
                )
                lines.append(f"{band:>22}  {row['count']:9,}  {row['coverage']:14.3f}  {errors}")
        return "\n".join(lines)

    def plot_levels(self, axes: Axes) -> None:
        """Draw the calibration curve. Below the diagonal the intervals are too narrow."""
        axes.plot([0, 1], [0, 1], "--", color="grey", label="calibrated")
        axes.plot(
            *zip(*((row["level"], row["coverage"]) for row in self.by_level), strict=True),
            "o-",
            label="model",
        )
        axes.set(xlabel="stated level", ylabel="share covered", xlim=(0, 1), ylim=(0, 1), title="Calibration")
        axes.legend(loc="upper left")

    def plot_distances(self, axes: Axes) -> None:
        """Draw the coverage at ``level`` against the distance to the data."""
        self._plot_bands(axes, self.by_distance, "distance to data")

    def plot_roughness(self, axes: Axes) -> None:
        """Draw the coverage at ``level`` against the local roughness."""
        self._plot_bands(axes, self.by_roughness, "local roughness")

    def _plot_bands(self, axes: Axes, rows: Sequence[dict[str, float]], label: str) -> None:
        medians, covered = ([row[key] for row in rows] for key in ("median", "coverage"))
        axes.axhline(self.level, linestyle="--", color="grey")
        axes.plot(medians, covered, "o-")
        axes.set(xlabel=label, ylabel="share covered", title=f"{100 * self.level:g}% intervals")
        axes.set_ylim(min([self.level - 0.15, *covered]) - 0.01, 1.005)

    def plot(self) -> Figure:
        """Return a figure with the calibration curve, and any coverage by distance and by roughness."""
        panels = [self.plot_levels]
        panels += [self.plot_distances] * bool(self.by_distance) + [self.plot_roughness] * bool(
            self.by_roughness
        )
        figure = Figure(figsize=(4.5 * len(panels), 4), layout="constrained")
        for number, draw in enumerate(panels, 1):
            draw(figure.add_subplot(1, len(panels), number))
        return figure


def _bands(values: np.ndarray, shares: np.ndarray) -> list[np.ndarray]:
    """Masks of bands cut at these quantiles. Values that differ by rounding, as on a grid, stay together."""
    band = np.searchsorted(np.quantile(values, shares) * (1 + 1e-5), values)
    return [band == number for number in np.unique(band)]


def calibration(
    y: Any,
    prediction: Prediction,
    *,
    distance: Any = None,
    levels: Sequence[float] = LEVELS,
    level: float = 0.95,
    bands: int = 6,
    roughness: Any = None,
) -> Calibration:
    """Compare predicted intervals with held-out truth. Several outputs are pooled.

    A count, or a value on a limit, is covered with the chance that its randomised probability integral
    transform is. The curve of a calibrated model is then the diagonal for these too.

    Args:
        y: The true values, ``q`` or ``q x m``.
        prediction: What ``predict`` or ``leave_one_out`` returned for them.
        distance: Each point's distance to the data, ``q``, as from ``model.distance_to_data(X)``.
        levels: The levels of the calibration curve.
        level: The level at which coverage is split by distance and by roughness.
        bands: The most bands of distance. The first holds the nearest half of the points, the next half
            of the rest, and so on.
        roughness: How much the data vary around each point, ``q``, as from ``model.roughness(X)``.
    """
    truth = checked_truth(y, prediction)
    levels = [check_level(given, "levels") for given in levels]
    *shares, covered = (
        prediction.distribution.share_covered(truth, [*levels, check_level(level)]).cpu().numpy()
    )
    by_level = [
        {"level": each, "coverage": float(own.mean())} for each, own in zip(levels, shares, strict=True)
    ]
    error = (truth - as_columns(prediction.mean)).detach().cpu().numpy()
    deviation = as_columns(prediction.stddev).detach().cpu().numpy()

    def table(given: Any, name: str, shares: np.ndarray, ends: tuple[str, str]) -> list[dict[str, float]]:
        if given is None:
            return []
        values = as_targets(given, name, rows=len(error)).detach().cpu().numpy().ravel()
        if len(values) != len(error) or (values < 0).any():
            raise InputError(f"{name} must hold one value per point, and none may be negative.")
        return [
            dict(
                zip(
                    (ends[0], "median", ends[1]),
                    np.quantile(values[inside], [0, 0.5, 1]).tolist(),
                    strict=True,
                )
            )
            | {
                "count": int(inside.sum()),
                "coverage": float(covered[inside].mean()),
                "rmse": float(np.sqrt(np.mean(error[inside] ** 2))),
                "stddev": float(np.sqrt(np.mean(deviation[inside] ** 2))),
            }
            for inside in _bands(values, shares)
        ]

    tails = _CUT_QUANTILES_BASE ** np.arange(1, check_count(bands, "bands"))
    by_distance = table(
        distance, "distance", 1 - tails[tails * len(error) >= _FEWEST_IN_BAND], _DISTANCE_ENDS
    )
    count = min(_ROUGHNESS_BANDS, max(1, len(error) // _FEWEST_IN_BAND))
    by_roughness = table(roughness, "roughness", np.arange(1, count) / count, _ROUGHNESS_ENDS)
    return Calibration(by_level, by_distance, level, by_roughness)
