"""The picture: data, fill and standard deviation, with room for the calibration curve."""

import math
from typing import Any, NamedTuple

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from torch_muygps.cli.sample import Roles, Sample
from torch_muygps.prediction import Prediction

_MOST_MARKERS = 200_000
_PANEL_AREA = 60_000  # In square points.
_GAP_COLOUR = "0.92"


class _PixelGrid(NamedTuple):
    """Evenly spaced pixel centres. Each field has an entry for each of two axes."""

    start: np.ndarray
    step: np.ndarray
    shape: np.ndarray


def draw_picture(
    roles: Roles, data: Sample, points: np.ndarray, prediction: Prediction
) -> tuple[Figure, Axes]:
    """Draw ``data`` and the predictions at ``q x d`` points. Return the figure and its empty fourth panel."""
    figure = Figure(figsize=(11, 8.6), layout="constrained")
    *panels, spare = figure.subplots(2, 2).flat
    names = [name.replace("$", r"\$") for name in (roles.target, *roles.inputs)]
    mean, deviation = prediction.mean.numpy(), prediction.stddev.numpy()
    if len(roles.inputs) == 1:
        _draw_curves(panels, names, data, points[:, 0], prediction)
    else:
        _draw_maps(panels, names, data, points[:, :2], mean, deviation, roles)
    for axes, title in zip(panels, ("Data", "Data and predictions", "Standard deviation"), strict=True):
        axes.set_title(
            title + (f"\nover the first 2 of {len(roles.inputs)} inputs" if len(roles.inputs) > 2 else "")
        )
        axes.set_xlabel(names[1])
    spare.set_box_aspect(1)
    return figure, spare


def _draw_curves(
    panels: list[Axes], names: list[str], data: Sample, x: np.ndarray, prediction: Prediction
) -> None:
    rows, shown = _thinned(len(data)), _thinned(len(x))
    parts = prediction.mean, prediction.stddev, *prediction.interval(0.95)
    x, (mean, deviation, *band) = x[shown], (part.numpy()[shown] for part in parts)
    dots: dict[str, Any] = {"linestyle": "none", "marker": ".", "markersize": 4, "rasterized": True}
    for axes in panels[:2]:
        axes.plot(data.sites[rows, 0], data.values[rows], color="0.25", label="data", **dots)
        axes.set_ylabel(names[0])
    panels[1].vlines(x, *band, color="lightsteelblue", zorder=1, label="95% interval", rasterized=True)
    panels[1].plot(x, mean, color="C0", label="prediction", **dots)
    panels[1].margins(y=0.14)  # Room for the legend.
    panels[1].legend(loc="upper center", ncols=3, fontsize="small", frameon=False)
    panels[2].plot(x, deviation, color="C3", **dots)
    panels[2].set(ylabel=names[0], ylim=(0, 1.1 * deviation.max(initial=0) or 1), xlim=panels[1].get_xlim())
    panels[0].set(xlim=panels[1].get_xlim(), ylim=panels[1].get_ylim())


def _draw_maps(
    panels: list[Axes],
    names: list[str],
    data: Sample,
    points: np.ndarray,
    mean: np.ndarray,
    deviation: np.ndarray,
    roles: Roles,
) -> None:
    sites, points = roles.unwrapped(data.sites[:, :2], points)
    everywhere = np.concatenate([sites, points])
    shared = _find_pixel_grid(everywhere)
    data_lattice, point_lattice = shared or _find_pixel_grid(sites), shared or _find_pixel_grid(points)
    size = float(np.clip(_PANEL_AREA / min(len(everywhere), _MOST_MARKERS), 1, 40))
    data_size = float(np.clip(_PANEL_AREA / min(len(sites), _MOST_MARKERS), 1, 40)) if point_lattice else size
    values = ScalarMappable(
        Normalize(*np.quantile(np.append(data.values, mean), [0.001, 0.999])), colormaps["viridis"]
    )
    spread = ScalarMappable(Normalize(0, deviation.max(initial=0) or 1), colormaps["magma_r"])
    _draw_layer(panels[0], sites, data.values, values, data_lattice, data_size)
    _draw_layer(panels[1], points, mean, values, point_lattice, size)
    _draw_layer(panels[1], sites, data.values, values, data_lattice, data_size / (4 if point_lattice else 1))
    _draw_layer(panels[2], points, deviation, spread, point_lattice, size)

    low, high = everywhere.min(0), everywhere.max(0)
    margin = shared.step / 2 if shared else np.where(high > low, 0.02 * (high - low), 1)
    low, high = low - margin, high + margin
    # A degree of longitude shrinks with the cosine of the latitude.
    aspect = 1 / math.cos(math.radians(np.clip((low[1] + high[1]) / 2, -80, 80))) if roles.lonlat else 1.0
    # Inputs in unlike units, or a thin strip, would leave nothing to see at true scale.
    to_scale = 1 / 3 < aspect * (high[1] - low[1]) / (high[0] - low[0]) < 3
    for axes, colours in zip(panels, (values, values, spread), strict=True):
        axes.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), ylabel=names[2], facecolor=_GAP_COLOUR)
        axes.set_aspect(aspect if to_scale else "auto")
        axes.locator_params(nbins=5)
        axes.figure.colorbar(colours, cax=axes.inset_axes((1.03, 0, 0.04, 1)), label=names[0])


def _thinned(count: int) -> np.ndarray:
    return np.sort(np.random.default_rng(0).permutation(count)[:_MOST_MARKERS])


def _find_pixel_grid(sites: np.ndarray) -> _PixelGrid | None:
    """Return the grid that ``n x 2`` sites lie on, if they cover enough of one to be drawn as pixels."""
    axes = []
    for coordinates in sites.T:
        distinct = np.unique(coordinates)
        if len(distinct) < 2:
            return None
        spacing = np.diff(distinct)
        places = np.append(0, np.round(spacing / np.median(spacing)).cumsum())
        step = (distinct[-1] - distinct[0]) / places[-1]
        if abs(distinct[0] + step * places - distinct).max() > step / 4:
            return None
        axes.append((distinct[0], step, places[-1] + 1))
    start, steps, shape = np.array(axes).T
    return _PixelGrid(start, steps, shape.astype(int)) if shape.prod() <= 5 * len(sites) else None


def _draw_layer(
    axes: Axes,
    sites: np.ndarray,
    values: np.ndarray,
    colours: ScalarMappable,
    lattice: _PixelGrid | None,
    size: float,
) -> None:
    if lattice is None:
        rows = _thinned(len(sites))
        colour = colours.to_rgba(values[rows])
        axes.scatter(sites[rows, 0], sites[rows, 1], s=size, color=colour, linewidths=0, rasterized=True)
        return
    column, row = np.round((sites - lattice.start) / lattice.step).astype(int).T
    image = np.full((lattice.shape[1], lattice.shape[0]), np.nan)
    image[row, column] = values
    low = lattice.start - lattice.step / 2
    high = low + lattice.step * lattice.shape
    extent = (low[0], high[0], low[1], high[1])
    axes.imshow(colours.to_rgba(image), origin="lower", extent=extent, interpolation="nearest")
