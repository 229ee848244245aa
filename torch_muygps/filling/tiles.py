"""A raster of any size as tiles. Each is a square of the map on all dates, and is read with a halo."""

import math
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from functools import partial
from itertools import product
from typing import Any

import dask
import numpy as np
import xarray as xr

from torch_muygps._support.checks import require_memory
from torch_muygps.compiled.threads import serial_torch
from torch_muygps.errors import WholeRasterError
from torch_muygps.filling.arrays import ArrayPlaces
from torch_muygps.filling.inputs import Roles, Sample
from torch_muygps.io.rasters.cells import BYTES_PER_CELL, Cells, finite_values
from torch_muygps.io.rasters.windows import Window

MOST_SIDE, MOST_HALO, CELLS_PER_TILE = 1024, 64, 3_500_000

_SIDE_STEP = 16  # A GeoTIFF's blocks come in such steps.
_BYTES_PER_TASK = 2**16


class Tile(ArrayPlaces):
    """The cells of a window. Those of its ``core`` are its own, and the rest are its halo."""

    def __init__(self, tiles: "Tiles", core: Window, arrays: xr.Dataset) -> None:
        self.tiles, self.source, self.roles, self.map_axes = tiles, tiles.source, tiles.roles, tiles.map_axes
        self._owner, self.covariates, self.noise, self.groups = arrays, {}, None, None
        axes = [axis._replace(values=arrays[f"input {axis.name}"].variable) for axis in tiles.axes]
        self.cells = self._inputs = Cells(arrays["the data"], axes, self.roles.lonlat)
        self.values, self.is_placed = finite_values(self.cells.array, self.source), self.cells.is_placed()
        covariates = {str(name): own for name, own in arrays.items() if str(name).startswith("covariates")}
        (tiles.prepare or Tile.take)(self, covariates, arrays.get("noise"))
        self._at = {dim: arrays[dim].values for dim in tiles.sizes}
        self.core = {dim: slice(*self._at[dim].searchsorted([at.start, at.stop])) for dim, at in core.items()}
        self.is_own = np.zeros(len(self.values), bool)
        self.variable(self.is_own)[self.core] = True

    def variable(self, values: np.ndarray) -> xr.Variable:
        """Flat values in the window's shape."""
        return xr.Variable(self.cells.array.dims, values.reshape(self.cells.array.shape))

    def numbers(self) -> np.ndarray:
        """Each cell's in the whole raster, rising."""
        return np.ravel_multi_index(np.ix_(*self._at.values()), [*self.tiles.sizes.values()]).ravel()

    def wanted(self, known: Sample | None = None) -> np.ndarray:
        """Its own gaps within the mask, and within reach of the ``known`` rows, by default the window's."""
        gaps, reach = self.is_own & self.is_placed & np.isnan(self.values), self.tiles.max_distance
        known = self.sample(self.is_known & bool(reach)) if known is None else known
        mask = self.mask(self._owner["mask"]) if "mask" in self._owner else None
        return self.within(gaps & bool(len(known) or not reach), mask, reach, known)


@dataclass
class Tiles:
    """The tiles of ``cells``, cut along the two ``dims`` of the map, with ``depth`` cells at each place.

    Attributes:
        fields: Any ``mask``, ``noise`` and ``covariates[name]``. Like the cells, they are not read yet.
        prepare: Gives each tile its covariates and noise, in place of ``take``.
    """

    source: str
    cells: Cells
    roles: Roles
    fields: dict[str, Any]
    max_distance: float | None
    prepare: Callable[[Tile, dict[str, Any], Any], None] | None = None

    def __post_init__(self) -> None:
        array, axes = self.cells.array, self.cells.axes
        self.sizes, self.map_axes = dict(array.sizes), self.cells.map_axes
        self.axes = [axis._replace(values=xr.Variable((), 0)) for axis in axes]
        self.dims = [dim for dim in array.dims if any(dim in axes[at].values.dims for at in self.map_axes)]
        if len(self.dims) != 2 or not array.size:
            raise WholeRasterError("Only a grid or a swath is filled in chunks.")
        sizes = np.array([self.sizes[dim] for dim in self.dims])
        self.depth = array.size // int(sizes.prod())
        steps = max(2, math.isqrt(CELLS_PER_TILE // self.depth) // _SIDE_STEP)
        self.side = side = min(_SIDE_STEP * steps, MOST_SIDE)
        self.halo = min(side // 4, MOST_HALO)
        self.bytes_each = BYTES_PER_CELL * self.depth * int(sizes.clip(max=side + 2 * self.halo).prod())
        size = self.bytes_each + _BYTES_PER_TASK * np.ceil(sizes / side).prod()
        require_memory(size, "Filling in chunks", "Take fewer dates, or a part of the map.")
        spans = ([slice(at, min(at + side, size)) for at in range(0, size, side)] for size in sizes)
        self.cores = [dict(zip(self.dims, pair, strict=True)) for pair in product(*spans)]
        arrays = {"the data": array.variable} | {f"input {axis.name}": axis.values for axis in axes}
        for name, own in self.fields.items():
            if own is not None:
                if hasattr(own, "total_bounds") or (aligned := self.cells.aligned(own, name)) is None:
                    raise WholeRasterError(f"In chunks, {name} must be an array on the data's own grid.")
                arrays[name] = aligned
        self._arrays = xr.Dataset(arrays, {dim: np.arange(size) for dim, size in self.sizes.items()})
        self.cells.warn_of_counts(self.source)

    def __getstate__(self) -> dict[str, Any]:
        """A worker is sent its own window, and nothing of the whole."""
        return vars(self) | dict.fromkeys(("cells", "fields", "cores", "_arrays"))

    def task(self, work: Callable[..., Any], number: int, *arguments: Any) -> Any:
        """A Dask task that calls ``work`` with this tile and the ``arguments``."""
        window, east = dict[Hashable, Any](), self.cells.axes[0].values
        for dim, own in self.cores[number].items():
            size, start, stop = self.sizes[dim], own.start - self.halo, own.stop + self.halo
            window[dim] = slice(max(start, 0), stop)
            is_at_an_end = self.cells.lonlat and east.dims == (dim,) and (start < 0 or stop > size)
            if is_at_an_end and np.ptp(np.unwrap(east, period=360)) * (1 + 1.5 / size) >= 360:
                window[dim] = np.unique(np.arange(start, stop) % size)  # The halo goes round the globe.
        job = dask.delayed(partial(self._run, work, self.cores[number]), pure=False)
        return job(self._arrays.isel(window), *arguments)

    def _run(self, work: Callable[..., Any], core: Window, arrays: xr.Dataset, *arguments: Any) -> Any:
        with serial_torch(threads=1):  # Dask has a task on every core.
            return work(Tile(self, core, arrays.compute()), *arguments)
