"""Filling a raster of any size: one fit on a survey of it, and then a Dask task for each tile."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple
from uuid import uuid4

import dask
import dask.array as da
import numpy as np
import torch
import xarray as xr

from torch_muygps._support.dates import DATE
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

Fit = Callable[[Sample, Sample, Roles], Filler]
"""Builds a model of some rows, and fits it for some gaps."""


class _Shared(NamedTuple):
    """What all tiles have in common. The model of ``filler`` holds next to no data."""

    filler: Filler
    history: SharedHistory | None
    copy: Sample
    noise: float | None
    outputs: Outputs
    dtype: np.dtype


class ChunkedFill:
    """Fits at once. Each of its ``tasks`` gives a tile's ``statistics x ...`` results, when it is run."""

    def __init__(
        self, tiles: Tiles, outputs: Outputs, fit: Fit, seed: int | None, progress: bool | None
    ) -> None:
        self.tiles, self._outputs, roles = tiles, outputs, tiles.layout.roles
        known, gaps, copy, self.count = survey(tiles, resolve_seed(seed), progress)
        others = [at for at in range(len(roles.inputs)) if at not in tiles.layout.map_axes]
        if others and DATE not in roles.kinds:  # A history must run along an axis that the tiles do not cut.
            roles = replace(
                roles, dates=["" if at == others[-1] else None for at in range(len(roles.inputs))]
            )
        fitted = fit(replace(known, row_numbers=None), gaps, roles)
        history = SharedHistory.of(fitted.model.process(pooled=False))
        bare = _with_rows(fitted.model, known[np.arange(3)], None)
        bare.spikes = fitted.model.spikes  # Each tile keeps those of its own outliers.
        filler = replace(fitted, model=bare, progress=False)
        shared = _Shared(
            filler, history, copy, fitted.typical_noise(), outputs, result_type(tiles.cells.array)
        )
        one = dask.delayed(shared, name=f"model-{uuid4().hex}", traverse=False)
        self.tasks = [tiles.task(_fill, number, one) for number in range(len(tiles.cores))]

    def variables(self) -> dict[str, xr.DataArray]:
        """The lazy results, by statistic, with a chunk for each tile."""
        tiles, names, field = self.tiles, [*self._outputs.statistics()], self.tiles.cells.array
        blocks, (down, across) = [], (1 + axis for axis in field.get_axis_num(tiles.layout.dims))
        for task, core in zip(self.tasks, tiles.cores, strict=True):
            shape = [own.stop - own.start for own in slices(core, field)]
            blocks.append(da.from_delayed(task, (len(names), *shape), result_type(field)))
        width = tiles.shape[1]
        whole = da.concatenate(
            [da.concatenate(blocks[at : at + width], across) for at in range(0, len(blocks), width)], down
        )
        return {
            name: tiles.cells.labelled(own, result_attributes(field, name, self._outputs.level), field)
            for name, own in zip(names, whole, strict=True)
        }


def _with_rows(fitted: LocalMuyGP, rows: Sample, history: SharedHistory | None) -> LocalMuyGP:
    """A model of other ``rows``, with all that the fit has learned and chosen."""
    model, X = fitted.snapshot(), torch.from_numpy(rows.sites)
    model.history = model.history.new_zeros(0)
    transforms = model.training_data.transforms
    Y = transforms.outcomes(X, torch.from_numpy(rows.values)[:, None])
    noise = None if rows.noise is None else transforms.noise(X, Y, torch.from_numpy(rows.noise)[:, None])
    model.set_train_data(X, Y[:, 0], strict=False, train_Yvar=noise, covariates=rows.covariates)
    if history is not None:
        history.give_to(model.process(pooled=False))
    return model


def _fill(tile: Tile, shared: _Shared) -> np.ndarray:
    known = Sample.joined([tile.sample(tile.is_known), tile.beyond(shared.copy)])
    filler, points = shared.filler, tile.sample(wanted := tile.wanted(known))
    if len(points):
        filler = replace(filler, model=_with_rows(filler.model, known, shared.history))
    del known
    if points.noise is not None:
        points = replace(points, noise=np.nan_to_num(points.noise, nan=shared.noise))
    columns = shared.outputs.columns(tile.values, wanted, filler.predict(points))
    return np.stack([tile.variable(own.values)[tile.core].values.astype(shared.dtype) for own in columns])
