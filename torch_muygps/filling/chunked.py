"""Filling a raster of any size: one fit on a survey of it, and then a Dask task for each tile."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
import torch
import xarray as xr
from dask import delayed

from torch_muygps._support.dates import DATE
from torch_muygps._support.machine import release_memory
from torch_muygps._support.seeding import resolve_seed
from torch_muygps.filling.cells import result_attributes
from torch_muygps.filling.inputs import Roles, Sample
from torch_muygps.filling.modelling import Filler
from torch_muygps.filling.results import Outputs
from torch_muygps.filling.survey import survey
from torch_muygps.filling.tiles import Tile, Tiles
from torch_muygps.io.rasters.cells import result_type
from torch_muygps.io.rasters.windows import slices
from torch_muygps.models.local import LocalMuyGP
from torch_muygps.training.history.parts import SharedHistory


class _Shared(NamedTuple):
    """What all tiles have in common. The model of ``filler`` holds next to no data."""

    filler: Filler
    history: SharedHistory | None
    copy: Sample
    noise: Any


def fill_tiles(
    tiles: Tiles,
    outputs: Outputs,
    fit: Callable[[Sample, Sample, Roles], Filler],
    seed: int | None,
    progress: bool | None,
) -> tuple[dict[str, xr.DataArray], list[Any]]:
    """Survey the raster, and ``fit`` a model of some rows for some gaps.

    Returns the lazy results by statistic, and their tasks: each gives one tile's, ``statistics x ...``.
    """
    known, gaps, copy = survey(tiles, resolve_seed(seed), progress)
    roles, field, names = tiles.roles, tiles.cells.array, [*outputs.statistics()]
    others = [name for at, name in enumerate(roles.inputs) if at not in tiles.map_axes]
    if others and DATE not in roles.kinds:  # A history must run along an axis that the tiles do not cut.
        roles = replace(roles, dates=["" if name == others[-1] else None for name in roles.inputs])
    fitted = fit(replace(known, row_numbers=None), gaps, roles)
    bare = replace(fitted, model=_with_rows(fitted.model, known[np.arange(3)], None), progress=False)
    bare.model.spikes = fitted.model.spikes  # Each tile keeps those of its own outliers.
    history = SharedHistory.of(fitted.model.process(pooled=False))
    shared = delayed(_Shared(bare, history, copy, fitted.typical_noise()), pure=False, traverse=False)
    del known, gaps, fitted
    release_memory(field.size)

    tasks = [tiles.task(_fill, number, shared, outputs) for number in range(len(tiles.cores))]
    rows: dict[int, list[da.Array]] = {}
    for task, core in zip(tasks, tiles.cores, strict=True):
        shape = (len(names), *(own.stop - own.start for own in slices(core, field)))
        block = da.from_delayed(task, shape, result_type(field))
        rows.setdefault(core[tiles.dims[0]].start, []).append(block)
    down, across = (1 + axis for axis in field.get_axis_num(tiles.dims))
    whole = da.concatenate([da.concatenate(row, across) for row in rows.values()], down)
    attrs = {name: result_attributes(field, name, outputs.level) for name in names}
    return {name: tiles.cells.labelled(whole[at], attrs[name]) for at, name in enumerate(names)}, tasks


def _with_rows(fitted: LocalMuyGP, rows: Sample, history: SharedHistory | None) -> LocalMuyGP:
    """A model of other ``rows``, with all that the fit has learned and chosen."""
    model, X, transforms = fitted.snapshot(), torch.from_numpy(rows.sites), fitted.training_data.transforms
    model.history = model.history.new_zeros(0)
    Y = transforms.outcomes(X, torch.from_numpy(rows.values)[:, None])
    noise = None if rows.noise is None else transforms.noise(X, Y, torch.from_numpy(rows.noise)[:, None])
    model.set_train_data(X, Y[:, 0], strict=False, train_Yvar=noise, covariates=rows.covariates)
    if history is not None:
        history.give_to(model.process(pooled=False))
    return model


def _fill(tile: Tile, shared: _Shared, outputs: Outputs) -> np.ndarray:
    filler, history, copy, noise = shared
    if (limits := filler.model.training_data.limits) is not None:
        low, high = map(float, limits)
        tile.refuse((tile.values < low) | (tile.values > high), "the value is outside limits")
    assert copy.row_numbers is not None
    known = Sample.joined([tile.sample(tile.is_known), copy[~np.isin(copy.row_numbers, tile.numbers())]])
    if len(points := tile.sample(wanted := tile.wanted(known))):
        filler = replace(filler, model=_with_rows(filler.model, known, history))
    del known
    if points.noise is not None:
        points = replace(points, noise=np.where(np.isnan(points.noise), noise, points.noise))
    columns = outputs.columns(tile.values, wanted, filler.predict(points))
    dtype = result_type(tile.cells.array)
    # The first tile to warn of queries far from the data speaks for all.
    shared.filler.model.caches.warned_of_distance |= filler.model.caches.warned_of_distance
    if filler is not shared.filler:
        for part in [*filler.model.modules()]:  # They refer to themselves, and would outlive many tiles.
            vars(part).clear()
    release_memory(len(wanted))
    return np.stack([tile.variable(own.values)[tile.core].values.astype(dtype) for own in columns])
