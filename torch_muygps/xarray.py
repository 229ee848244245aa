"""Fill and grid labelled arrays. It needs the ``raster`` extra."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

import torch_muygps.io.rasters  # isort: skip  # noqa: F401  # It says what to install.
import xarray as xr

from torch_muygps._support.checks import check_choice, check_level, check_positive, require_memory
from torch_muygps.core.geometry import COORDINATES, within_distance
from torch_muygps.core.local.neighborhood import DEFAULT_COUNT
from torch_muygps.errors import InputError
from torch_muygps.io.rasters.axes import input_names, matching_names
from torch_muygps.io.rasters.cells import BYTES_PER_CELL, Cells, check_cell_count, decoded, values_of
from torch_muygps.io.rasters.results import result_attributes
from torch_muygps.models.local import LocalMuyGP
from torch_muygps.training.dispatch import fit
from torch_muygps.training.local.fit import FEWEST_POINTS

__all__ = ["fill"]


def fill(
    data: xr.DataArray,
    template: xr.DataArray | xr.Dataset | None = None,
    *,
    mask: Any = None,
    max_distance: float | None = None,
    level: float = 0.95,
    limits: Any = None,
    outcome_transform: Any = None,
    inputs: Sequence[Hashable] | None = None,
    coordinates: str = "auto",
    nn_count: int | None = None,
    seed: int | None = 0,
    progress: bool | None = None,
) -> xr.Dataset:
    """Predict the missing cells of ``data``, or every cell of a ``template``.

    Args:
        data: A field, a cube with a time or depth axis, or scattered points with their coordinates.
        template: An array or dataset whose coordinates give the grid to predict on. Its values are not read.
        mask: True or non-zero where a prediction is wanted. It may lack some dimensions, such as time.
        max_distance: Cells farther than this from every measured one stay empty. It is measured on the map,
            in the coordinates' units or in degrees of arc, whatever the time or depth.
        level: What the interval covers.
        limits: As for ``LocalMuyGP``.
        outcome_transform: As for ``LocalMuyGP``.
        inputs: The names of the coordinates of ``data`` to use, if not those that it varies along.
        coordinates: ``"lonlat"``, ``"euclidean"``, or ``"auto"`` to go by names, units and projection.
        nn_count: The number of neighbours, if the fit is not to choose it.
        seed: Makes the result repeatable.
        progress: Whether to draw progress bars. By default, for long work on a terminal.

    Returns:
        ``mean``, ``sd``, ``lower`` and ``upper``, with the coordinates, units and projection. Without a
        template, a measured cell keeps its value in ``mean`` and has no error bar.
    """
    level = check_level(level)
    source, target = _cells(
        data, template, inputs, check_choice(coordinates, "coordinates", ("auto", *COORDINATES))
    )
    values = values_of(source.array, "data")
    known, wanted = ~np.isnan(values) & source.is_placed(), target.is_placed()
    if known.sum() < FEWEST_POINTS:
        raise InputError(f"data has {known.sum()} value(s), and error bars need at least {FEWEST_POINTS}.")
    if template is None:
        wanted &= np.isnan(values)
    if mask is not None:
        wanted &= np.nan_to_num(target.on_these(mask, "mask")) != 0
    sites = source.sites(known)
    if max_distance is not None:
        axes, reach = source.map_axes, check_positive(max_distance, "max_distance")
        wanted[wanted] = within_distance(target.sites(wanted)[:, axes], sites[:, axes], reach, source.lonlat)
    model = LocalMuyGP(
        sites,
        values[known],
        outcome_transform=outcome_transform,
        nn_count=DEFAULT_COUNT if nn_count is None else nn_count,
        coordinates="lonlat" if source.lonlat else "euclidean",
        limits=limits,
    )
    del sites  # The model has its own copy.
    if len(queries := target.sites(wanted)):
        fit(model, predict_at=queries, seed=seed, progress=progress)
    prediction = model.predict(queries, progress=progress)
    del model
    parts, result = (prediction.mean, prediction.stddev, *prediction.interval(level)), {}
    for name, part in zip(("mean", "sd", "lower", "upper"), parts, strict=True):
        cells = values if name == "mean" and template is None else np.full(len(wanted), np.nan)
        cells[wanted] = part.numpy()
        result[name] = target.labelled(cells, result_attributes(source.array, name, level), source.array)
    return xr.Dataset(result)


def _cells(
    data: Any, template: Any, inputs: Sequence[Hashable] | None, coordinates: str
) -> tuple[Cells, Cells]:
    """The cells that hold the data, and those to predict. Nothing is read before their sizes are checked."""
    if not isinstance(data, xr.DataArray):
        hint = " Pick one of its variables." if isinstance(data, xr.Dataset) else ""
        raise InputError(f"data must be an xarray.DataArray, not {type(data).__name__}.{hint}")
    if isinstance(template, xr.Dataset):
        sizes = dict(max(template.data_vars.values(), key=lambda array: array.size, default=template).sizes)
        coords = {name: values for name, values in template.coords.items() if {*values.dims} <= {*sizes}}
        template = xr.DataArray(np.broadcast_to(np.nan, tuple(sizes.values())), coords, tuple(sizes))
    if not isinstance(template, xr.DataArray | None):
        raise InputError(f"template must be an xarray.DataArray or Dataset, not {type(template).__name__}.")
    count = check_cell_count("data", data.shape) + (
        0 if template is None else check_cell_count("template", template.shape)
    )
    require_memory(BYTES_PER_CELL * count, f"Filling {count:,} cells", "Work on them in parts.")
    names = [inputs] if isinstance(inputs, str) else inputs
    if template is not None and names is None:
        names = _shared_inputs(data, template)
    source = Cells.of(decoded(data), names, None if coordinates == "auto" else coordinates == "lonlat")
    return source, source if template is None else source.paired_with(template, "template")


def _shared_inputs(data: xr.DataArray, template: xr.DataArray) -> list[Hashable]:
    """The coordinates of ``data`` that either of the two varies along. A mere count of points is none."""
    wanted = input_names(template)[0]
    names = matching_names(data, template, wanted)
    if None in names:
        raise InputError(f"data has no coordinate like the template's {wanted[names.index(None)]!r}.")
    spanned = {dim for name in names for dim in data[name].dims}
    others = [name for name in input_names(data)[0] if name not in spanned and name not in names]
    return [*names, *others]
