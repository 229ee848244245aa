"""Calibration diagnostics: do the intervals cover what they claim, and does that hold away from the data?"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from torch_muygps.analysis.scoring import checked_truth, is_covered
from torch_muygps.checks import as_targets, check_count, check_level
from torch_muygps.errors import InputError
from torch_muygps.prediction import Prediction, as_columns

LEVELS = (0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95, 0.99)
_CUT_QUANTILES_BASE = 0.5  # Each band of distance holds half of what is left, so the far tail shows.
_FEWEST_IN_BAND = 20


@dataclass(frozen=True)
class Calibration:
    """Coverage by level and by distance to the data. ``str()`` gives both as tables.

    Attributes:
        by_level: Rows with ``"level"`` and ``"coverage"``.
        by_distance: Rows with the band's ``"nearest"``, ``"median"`` and ``"farthest"`` distance, its
            ``"count"`` of points, their ``"coverage"`` at ``level``, ``"rmse"``, and root mean predicted
            variance ``"stddev"``. Empty if no distances were given.
        level: The level behind ``by_distance``.
    """

    by_level: list[dict[str, float]]
    by_distance: list[dict[str, float]]
    level: float

    def __str__(self) -> str:
        lines = [
            "level  coverage",
            *(f"{row['level']:5.3f}  {row['coverage']:8.3f}" for row in self.by_level),
        ]
        if self.by_distance:
            title = f"{100 * self.level:g}% coverage"
            lines += ["", f"{'distance to data':>22}  {'points':>9}  {title:>14}  {'rmse':>9}  {'stddev':>9}"]
        for row in self.by_distance:
            band = f"{row['nearest']:.3g} to {row['farthest']:.3g}"
            errors = f"{row['rmse']:9.3g}  {row['stddev']:9.3g}"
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
        distance, covered = ([row[key] for row in self.by_distance] for key in ("median", "coverage"))
        axes.axhline(self.level, linestyle="--", color="grey")
        axes.plot(distance, covered, "o-")
        axes.set(xlabel="distance to data", ylabel="share covered", title=f"{100 * self.level:g}% intervals")
        axes.set_ylim(min(self.level - 0.15, *covered) - 0.01, 1.005)

    def plot(self) -> Figure:
        """Return a figure with the calibration curve and, if known, the coverage by distance."""
        panels = 2 if self.by_distance else 1
        figure = Figure(figsize=(4.5 * panels, 4), layout="constrained")
        self.plot_levels(figure.add_subplot(1, panels, 1))
        if self.by_distance:
            self.plot_distances(figure.add_subplot(1, panels, 2))
        return figure


def _bands(distance: np.ndarray, count: int) -> list[np.ndarray]:
    """Masks of up to ``count`` bands. Distances that differ by rounding, as on a grid, stay together."""
    tails = _CUT_QUANTILES_BASE ** np.arange(1, count)
    cuts = np.quantile(distance, 1 - tails[tails * len(distance) >= _FEWEST_IN_BAND]) * (1 + 1e-5)
    band = np.searchsorted(cuts, distance)
    return [band == number for number in np.unique(band)]


def calibration(
    y: Any,
    prediction: Prediction,
    *,
    distance: Any = None,
    levels: Sequence[float] = LEVELS,
    level: float = 0.95,
    bands: int = 6,
) -> Calibration:
    """Compare predicted intervals with held-out truth. Several outputs are pooled.

    Args:
        y: The true values, ``q`` or ``q x m``.
        prediction: What ``predict`` or ``leave_one_out`` returned for them.
        distance: Each point's distance to the data, ``q``, as from ``model.distance_to_data(X)``.
        levels: The levels of the calibration curve.
        level: The level at which coverage is split by distance.
        bands: The most bands of distance. The first holds the nearest half of the points, the next half
            of the rest, and so on.
    """
    truth = checked_truth(y, prediction)
    by_level = [
        {"level": each, "coverage": is_covered(truth, prediction, each).double().mean().item()}
        for each in (check_level(given, "levels") for given in levels)
    ]
    covered, by_distance = is_covered(truth, prediction, check_level(level)).cpu().numpy(), []
    error = (truth - as_columns(prediction.mean)).detach().cpu().numpy()
    deviation = as_columns(prediction.stddev).detach().cpu().numpy()
    if distance is not None:
        distances = as_targets(distance, "distance", rows=len(error)).detach().cpu().numpy().ravel()
        if len(distances) != len(error) or (distances < 0).any():
            raise InputError("distance must hold one value per point, and none may be negative.")
        for inside in _bands(distances, check_count(bands, "bands")):
            nearest, median, farthest = np.quantile(distances[inside], [0, 0.5, 1]).tolist()
            by_distance.append(
                {
                    "nearest": nearest,
                    "median": median,
                    "farthest": farthest,
                    "count": int(inside.sum()),
                    "coverage": float(covered[inside].mean()),
                    "rmse": float(np.sqrt(np.mean(error[inside] ** 2))),
                    "stddev": float(np.sqrt(np.mean(deviation[inside] ** 2))),
                }
            )
    return Calibration(by_level, by_distance, level)
