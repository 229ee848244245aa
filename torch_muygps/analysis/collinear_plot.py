"""The picture of a ``CollinearityMap``."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from torch import Tensor

_COLORS = ["#f4f4f4", "#f2b36b", "#b2182b", "#6b7b8c"]


def draw_map(
    nu: Tensor, lengthscale: Tensor, index: np.ndarray, low: float, high: float, axes: Axes | None
) -> Figure:
    """Colour each cell of ``index`` by whether it is under ``low``, in between, over ``high`` or NaN."""
    if axes is None:
        axes = Figure(figsize=(5.5, 4.2), layout="constrained").subplots()
    bands = np.where(np.isnan(index), 3, 1 * (index >= low) + (index > high))
    colors = ListedColormap(_COLORS)
    axes.pcolormesh(lengthscale.tolist(), nu.tolist(), bands, cmap=colors, vmin=-0.5, vmax=3.5)
    labels = [f"under {low:g}", f"{low:g} to {high:g}", f"over {high:g}", "lost to rounding"]
    shown = list(zip(labels, _COLORS, strict=True))[: 4 if np.isnan(index).any() else 3]
    handles = [Patch(facecolor=color, edgecolor="0.5", label=label) for label, color in shown]
    axes.legend(handles=handles, title="collinearity", loc="lower right", fontsize=8, title_fontsize=8)
    axes.set(xlabel="lengthscale", ylabel="nu")
    figure = axes.figure.figure
    assert isinstance(figure, Figure)
    return figure
