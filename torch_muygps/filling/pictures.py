"""The picture: data, fill and standard deviation, with room for the calibration curve."""

import math
from collections.abc import Sequence
from itertools import cycle
from typing import Any, NamedTuple

import numpy as np
from matplotlib import colormaps
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from torch_muygps._support.dates import DATE
from torch_muygps.filling.inputs import Roles, Sample
from torch_muygps.prediction import Prediction

_MOST_MARKERS = 200_000
_PANEL_AREA = 60_000  # In square points.
_FEWEST_PIXELS = 5  # Along an axis. Any two or three sites lie on some grid.
_GAP_COLOUR, _FILL_COLOUR = "0.92", "crimson"
_MOST_STRETCH = 4  # From one cell to the next. Sites that are less even than that are no grid.
_OUTLINED_PIXELS, _SHOWN_PIXELS = 500, 1000
_TITLES = ("Data", "Data and predictions", "Standard deviation")
_USUAL_SLICES = 3
_ROWS_PER_LEVEL = 10  # With fewer for each distinct value, an input is continuous, and a slice needs depth.
_SLABS, _FEWEST_IN_SLAB = 20, 30

_Edges = list[np.ndarray]  # Those of a grid's cells, along each of two axes.


def draw_picture(
    roles: Roles, data: Sample, points: np.ndarray, prediction: Prediction, slices: Sequence[float] = ()
) -> tuple[Figure, Axes]:
    """Draw ``data`` and the predictions at ``q x d`` points. Return the figure and its empty last panel."""
    dim, at = len(roles.inputs), [0.0]
    if dim < 3:
        figure = Figure(figsize=(11, 8.6), layout="constrained")
        *panels, spare = figure.subplots(2, 2).flat
    else:
        at = slice_values(roles, points if len(points) else data.sites, slices).tolist()
        figure = Figure(figsize=(16, 0.8 + 3.2 * len(at)), layout="constrained")
        grid = figure.add_gridspec(len(at), 4)
        panels = [figure.add_subplot(grid[row, column]) for row in range(len(at)) for column in range(3)]
        spare = figure.add_subplot(grid[:, 3])
    for axes, title in zip(panels, cycle(_TITLES)):
        axes.set_title(title)
    spare.set_box_aspect(1)
    if dim == 1:
        _draw_curves(panels, _label(roles, roles.target), data, points[:, 0], prediction)
        for axes in panels:
            _name_axis(axes.xaxis, roles, 0)
        return figure, spare
    sites, points = roles.unwrapped(data.sites, points)
    shown = [axis for axis in range(dim) if dim < 3 or axis != roles.slice_axis][:2]
    known = _Layer(sites[:, shown], data.values, np.broadcast_to(0.0, len(data)))
    filled = _Layer(points[:, shown], prediction.mean.numpy(), prediction.stddev.numpy())
    frame = _Frame.of(known, filled, roles, shown)
    for row, value in enumerate(at):
        own, layers = panels[3 * row : 3 * row + 3], [known, filled]
        if dim > 2:
            columns = sites[:, roles.slice_axis], points[:, roles.slice_axis]
            chosen = [in_slice(columns[0], value), in_slice(columns[1], value, columns[0])]
            layers = [layer.only(rows) for layer, rows in zip(layers, chosen, strict=True)]
            for axes, title, part in zip(own, _TITLES, (0, 1, 1), strict=True):
                axes.set_title(
                    f"{title}\n{_slice_title(roles, columns[part][chosen[part]])}", fontsize="medium"
                )
        _draw_maps(own, layers[0], layers[1], frame)
        for axes in own[1:] if dim > 2 else []:
            axes.set_ylabel("")
    if dim > 3:
        figure.suptitle("Each slice holds all values of the inputs that it does not name")
    return figure, spare


def slice_values(roles: Roles, sites: np.ndarray, given: Sequence[float]) -> np.ndarray:
    """The ``given`` values, or else an early, a middle and a late one of those of ``n x d`` sites."""
    if given:
        return np.array(given)
    shares = (np.arange(_USUAL_SLICES) + 0.5) / _USUAL_SLICES
    return np.unique(np.quantile(sites[:, roles.slice_axis], shares, method="nearest"))


def in_slice(column: np.ndarray, value: float, beside: Any = ()) -> np.ndarray:
    """Which entries are at the level nearest to ``value``, or, of a continuous input, in a slab around it.

    A few entries are at levels too if they share them with the many ``beside``.
    """
    if len(column) == 0:
        return np.zeros(0, bool)
    if any(len(np.unique(own)) * _ROWS_PER_LEVEL <= len(own) for own in (column, np.append(column, beside))):
        return column == column[abs(column - value).argmin()]
    apart = abs(column - value)
    fewest = min(_FEWEST_IN_SLAB, len(column) // _USUAL_SLICES)
    return apart <= max(np.sort(apart)[max(fewest - 1, 0)], np.ptp(column) / (2 * _SLABS))


def _label(roles: Roles, name: str) -> str:
    units = roles.units.get(name)
    is_plain = (
        not units or units in name or (name in roles.inputs and roles.kinds[roles.inputs.index(name)] == DATE)
    )
    return (name if is_plain else f"{name} ({units})").replace("$", r"\$")


def _slice_title(roles: Roles, values: np.ndarray) -> str:
    axis = roles.slice_axis
    ends = np.unique([values.min(), values.max()]) if len(values) else values
    if len(ends) == 2 and roles.kinds[axis] == DATE and ends[1] - ends[0] > 2:
        ends = np.floor(ends)
    span = " to ".join(roles.spelled(axis, end) for end in ends)
    return f"{_label(roles, roles.inputs[axis])}: {span or 'none'}"


def _name_axis(axis: Axis, roles: Roles, place: int) -> None:
    axis.set_label_text(_label(roles, roles.inputs[place]))
    if roles.kinds[place] == DATE:  # Matplotlib counts days since 1970 too.
        axis.set_major_locator(locator := AutoDateLocator(maxticks=8, minticks=3))
        axis.set_major_formatter(ConciseDateFormatter(locator))
    else:
        axis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
        if axis is axis.axes.xaxis and max(len(f"{at:.7g}") for at in axis.get_majorticklocs()) > 4:
            # A narrow map has no room for long numbers side by side.
            axis.set_tick_params(labelrotation=45)


def _draw_curves(panels: list[Axes], name: str, data: Sample, x: np.ndarray, prediction: Prediction) -> None:
    rows, shown = _thinned(len(data)), _thinned(len(x))
    parts = prediction.mean, prediction.stddev, *prediction.interval(0.95)
    x, (mean, deviation, *band) = x[shown], (part.numpy()[shown] for part in parts)
    dots: dict[str, Any] = {"linestyle": "none", "marker": ".", "markersize": 4, "rasterized": True}
    for axes in panels[:2]:
        axes.plot(data.sites[rows, 0], data.values[rows], color="0.25", label="data", **dots)
        axes.set_ylabel(name)
    panels[1].vlines(x, *band, color="moccasin", zorder=1, label="95% interval", rasterized=True)
    panels[1].plot(x, mean, color="C1", label="prediction", **dots)
    panels[1].margins(y=0.14)  # Room for the legend.
    panels[1].legend(loc="upper center", ncols=3, fontsize="small", frameon=False)
    panels[2].plot(x, deviation, color="C3", **dots)
    panels[2].set(ylabel=name, ylim=(0, 1.1 * deviation.max(initial=0) or 1), xlim=panels[1].get_xlim())
    panels[0].set(xlim=panels[1].get_xlim(), ylim=panels[1].get_ylim())


class _Layer(NamedTuple):
    """``n x 2`` sites, their values, and the standard deviations, which are zero for the data."""

    sites: np.ndarray
    values: np.ndarray
    deviations: np.ndarray

    def only(self, rows: np.ndarray) -> "_Layer":
        return _Layer(*(part[rows] for part in self))


class _Frame(NamedTuple):
    """What all maps share: the inputs ``shown``, their extent, and the colours of values and deviations."""

    roles: Roles
    shown: list[int]
    low: np.ndarray
    high: np.ndarray
    values: ScalarMappable
    spread: ScalarMappable

    @classmethod
    def of(cls, known: _Layer, filled: _Layer, roles: Roles, shown: list[int]) -> "_Frame":
        everywhere = np.concatenate([known.sites, filled.sites])
        ends = np.quantile(np.append(known.values, filled.values), [0.001, 0.999])
        values = ScalarMappable(Normalize(*ends), colormaps["viridis"])
        spread = ScalarMappable(Normalize(0, filled.deviations.max(initial=0) or 1), colormaps["magma_r"])
        return cls(roles, shown, everywhere.min(0), everywhere.max(0), values, spread)

    def dress(self, axes: Axes, colours: ScalarMappable, pixels: _Edges | None) -> None:
        margin, roles = np.where(self.high > self.low, 0.03 * (self.high - self.low), 1), self.roles
        low, high = (
            np.transpose([own[[0, -1]] for own in pixels])
            if pixels
            else (self.low - margin, self.high + margin)
        )
        # A degree of longitude shrinks with the cosine of the latitude.
        aspect = 1 / math.cos(math.radians(np.clip((low[1] + high[1]) / 2, -80, 80))) if roles.lonlat else 1.0
        # Inputs in unlike units, or a thin strip, would leave nothing to see at true scale.
        to_scale = 1 / 3 < aspect * (high[1] - low[1]) / (high[0] - low[0]) < 3
        axes.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), facecolor=_GAP_COLOUR)
        axes.set_aspect(
            aspect if to_scale and DATE not in [roles.kinds[axis] for axis in self.shown] else "auto"
        )
        for axis, place in zip((axes.xaxis, axes.yaxis), self.shown, strict=True):
            _name_axis(axis, roles, place)
        axes.figure.colorbar(
            colours, cax=axes.inset_axes((1.03, 0, 0.04, 1)), label=_label(roles, roles.target)
        )


def _draw_maps(panels: list[Axes], known: _Layer, filled: _Layer, frame: _Frame) -> None:
    everywhere = np.concatenate([known.sites, filled.sites])
    shared = _find_pixel_grid(everywhere)
    data_pixels, fill_pixels = (shared or _find_pixel_grid(layer.sites) for layer in (known, filled))
    size = float(
        np.clip(
            _PANEL_AREA / max(min(len(known.sites if fill_pixels else everywhere), _MOST_MARKERS), 1), 1, 40
        )
    )
    ringed = {"edgecolors": "black", "linewidths": size / 40, "s": size / 2} if fill_pixels else {"s": size}
    diamonds = {
        "marker": "D",
        "edgecolors": _FILL_COLOUR,
        "linewidths": min(1.2, 0.15 + size / 30),
        "s": size,
    }
    _draw_layer(panels[0], known.sites, known.values, frame.values, data_pixels, s=size)
    _draw_layer(panels[1], filled.sites, filled.values, frame.values, fill_pixels, zorder=2, **diamonds)
    _draw_layer(panels[1], known.sites, known.values, frame.values, data_pixels, **ringed)
    _draw_layer(panels[2], filled.sites, filled.deviations, frame.spread, fill_pixels, s=size, marker="D")
    key: list[Artist] = (
        [] if data_pixels else [Line2D([], [], linestyle="", marker="o", color="0.4", label="measured")]
    )
    if not fill_pixels:
        key.append(Line2D([], [], linestyle="", marker="D", color="0.7", mec=_FILL_COLOUR, label="predicted"))
    elif data_pixels and len(filled.sites):
        _outline(panels[1], filled.sites, fill_pixels)
        key.append(Patch(fill=False, edgecolor=_FILL_COLOUR, label="predicted"))
    if key:
        panels[1].legend(handles=key, loc="lower right", fontsize="x-small", framealpha=0.8, handlelength=1)
    for axes, colours in zip(panels, (frame.values, frame.values, frame.spread), strict=True):
        frame.dress(axes, colours, shared)


def _outline(axes: Axes, sites: np.ndarray, pixels: _Edges) -> None:
    """Draw a line around the pixels at ``sites``."""
    (x, y), image = _as_image(sites, np.zeros(len(sites)), pixels, _OUTLINED_PIXELS)
    inside, width = np.pad(~np.isnan(image), 1), 0.9 if max(image.shape) < _OUTLINED_PIXELS / 4 else 0.35
    for draw, own, at, along in ((axes.vlines, inside, x, y), (axes.hlines, inside.T, y, x)):
        row, column = np.nonzero(np.diff(own[1:-1]))
        draw(at[column], along[row], along[row + 1], colors=_FILL_COLOUR, linewidths=width, zorder=3)


def _thinned(count: int) -> np.ndarray:
    return np.sort(np.random.default_rng(0).permutation(count)[:_MOST_MARKERS])


def _find_pixel_grid(sites: np.ndarray) -> _Edges | None:
    """Return the grid that ``n x 2`` sites lie on, if they cover enough of one to be drawn as pixels."""
    edges = []
    for centres in map(np.unique, sites.T):
        if len(centres) < _FEWEST_PIXELS:
            return None
        spacing = np.diff(centres)
        places = np.append(0, np.round(spacing / np.median(spacing)).cumsum())
        step = np.ptp(centres) / places[-1]
        if abs(centres[0] + step * places - centres).max() <= step / 4 and places[-1] <= len(sites):
            centres = centres[0] + step * np.arange(places[-1] + 1)  # Whole rows may be missing.
        elif abs(np.diff(np.log(spacing))).max() > math.log(_MOST_STRETCH):
            return None
        edges.append(np.convolve(np.pad(centres, 1, "reflect", reflect_type="odd"), [0.5, 0.5], "valid"))
    return edges if math.prod(len(own) - 1 for own in edges) <= 5 * len(sites) else None


def _as_image(sites: np.ndarray, values: np.ndarray, pixels: _Edges, most: int) -> tuple[_Edges, np.ndarray]:
    """The edges and the values of an image, thinned to about ``most`` pixels a side."""
    (x, y), step = pixels, max(1, max(map(len, pixels)) // most)
    image = np.full((len(y) - 1, len(x) - 1), np.nan)
    image[y.searchsorted(sites[:, 1]) - 1, x.searchsorted(sites[:, 0]) - 1] = values
    return [np.append(own[:-1:step], own[-1]) for own in pixels], image[::step, ::step]


def _draw_layer(
    axes: Axes,
    sites: np.ndarray,
    values: np.ndarray,
    colours: ScalarMappable,
    pixels: _Edges | None,
    **markers: Any,
) -> None:
    if pixels is None:
        rows = _thinned(len(sites))
        markers.setdefault("linewidths", 0)
        axes.scatter(
            sites[rows, 0], sites[rows, 1], c=colours.to_rgba(values[rows]), rasterized=True, **markers
        )
        return
    edges, image = _as_image(sites, values, pixels, _SHOWN_PIXELS)
    axes.pcolorfast(*edges, colours.to_rgba(image, bytes=True))
