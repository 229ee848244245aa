"""The picture of an ``Identifiability``."""

from collections.abc import Mapping

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter

from torch_muygps.analysis.collinear import CollinearityMap

_LARGEST_FACTOR = 100.0


def draw_verdict(
    all_free: Mapping[str, float],
    remaining: Mapping[str, float],
    influence: Mapping[str, float],
    around: CollinearityMap,
    nu: float,
) -> Figure:
    """Draw uncertainty factors before and after fixing, the influences, and the map around the model."""
    figure = Figure(figsize=(12, 3.6), layout="constrained")
    left, middle, right = figure.subplots(1, 3)
    rows = np.arange(len(all_free))
    for shift, factors, label, color in (
        (-0.2, all_free, "all free", "0.7"),
        (0.2, remaining, "after fixing", "C0"),
    ):
        ends = np.minimum([factors.get(name, 1.0) for name in all_free], _LARGEST_FACTOR)
        bars = left.barh(rows + shift, ends - 1, 0.38, left=1, color=color, label=label)
        left.bar_label(bars, [_label(factors.get(name)) for name in all_free], padding=3, fontsize=8)
    left.set(xscale="log", xlim=(1, 3 * _LARGEST_FACTOR), xlabel="known within a factor of")
    left.set_xticks([1, 2, 4, 10, 100], ["1", "2", "4", "10", "100"])
    left.set_title("What the data pin down")
    left.legend(fontsize=8)
    middle.barh(rows, list(influence.values()), 0.6)
    middle.set(xlabel="shift when doubled, in predictive deviations", title="What moves the predictions")
    for axes in (left, middle):
        axes.set_yticks(rows, list(all_free))
        axes.invert_yaxis()

    around.plot(right)
    right.set(xscale="log", yscale="log", xlabel="lengthscale, relative to the model's")
    right.set(xlim=around.lengthscale[[0, -1]].tolist(), ylim=around.nu[[0, -1]].tolist())
    ticks = around.nu[:: len(around.nu) // 4].tolist()
    right.set_yticks(ticks, [f"{tick:.2g}" for tick in ticks])
    right.yaxis.set_minor_formatter(NullFormatter())
    right.plot([1], [min(nu, ticks[-1])], "k+", markersize=12, clip_on=False)
    right.set_title("Weights of a typical neighbourhood")
    return figure


def _label(factor: float | None) -> str:
    if factor is None:
        return "fixed"
    return f"{factor:.3g}" if factor < _LARGEST_FACTOR else f"over {_LARGEST_FACTOR:g}"
