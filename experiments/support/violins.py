"""Showing the spread over repeated trials."""

from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes


def mean_and_deviation(values: np.ndarray, style: str) -> str:
    """``"0.950 ± 0.005"``."""
    return f"{np.mean(values):{style}} ± {np.std(values, ddof=int(len(values) > 1)):{style}}"


def draw_violins(axes: Axes, groups: Mapping[str, np.ndarray], target: float | None = None) -> None:
    """One violin per group, and a dashed line at the ``target``."""
    for position, values in enumerate(groups.values()):
        if np.ptp(values) > 0:
            axes.violinplot([values], [position], widths=0.8, showmedians=True)
        else:
            axes.plot(position, values[0], "o")
    axes.set_xticks(range(len(groups)), list(groups))
    if target is not None:
        axes.axhline(target, color="red", linestyle="--", linewidth=1)
