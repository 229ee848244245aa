"""A raster of any size as tiles. Each is a square of the map on all dates, and is read with a halo."""

import math
from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from functools import partial
from itertools import product
from typing import Any
from uuid import uuid4

import dask
import numpy as np
import xarray as xr

from torch_muygps._support.checks import require_memory
from torch_muygps._support.machine import one_thread
from torch_muygps.errors import WholeRasterError
from torch_muygps.filling.arrays import ArrayPlaces
from torch_muygps.filling.inputs import Roles, Sample
from torch_muygps.io.rasters.cells import BYTES_PER_CELL, Cells, finite_values

MOST_SIDE, MOST_HALO = 1024, 64

_CELLS_PER_TILE = 3_500_000
_SIDE_STEP = 16  # A GeoTIFF's blocks come in such steps.
_BYTES_PER_TASK = 2**16


@dataclass(frozen=True)
class Layout:
    """What a worker needs besides a tile's arrays.

    Attributes:
        axes: The inputs, without their values.
        sizes: The raster's. It is cut along ``dims``, which span the map.
        side, halo: In cells.
        prepare: Gives each tile its covariates and noise, in place of ``take``.
    """

    source: str
    roles: Roles
    axes: list[Any]
    map_axes: list[int]
    sizes: dict[Hashable, int]
    dims: list[Hashable]
    side: int
    halo: int
    max_distance: float | None
    prepare: Callable[["Tile", dict[str, Any], Any], None] | None

    @property
    def depth(self) -> int:
        """The number of cells at each place of the map."""
        return math.prod(size for dim, size in self.sizes.items() if dim not in self.dims)


class Tile(ArrayPlaces):
    """The cells of a window. Those of its ``core`` are its own, and the rest are its halo."""

    def __init__(self, layout: Layout, core: dict[Hashable, slice], arrays: xr.Dataset) -> None:
        self.layout, self.source, self.roles, self.map_axes = (
            layout,
            layout.source,
            layout.roles,
            layout.map_axes,
        )
        arrays = arrays.compute()
        axes = [axis._replace(values=arrays[f"input {axis.name}"].variable) for axis in layout.axes]
        self.cells = self._inputs = Cells(arrays["data"], axes, layout.roles.lonlat)
        self.values, self.is_placed = finite_values(arrays["data"], layout.source), self.cells.is_placed()
        self.covariates, self.noise, self.groups, self._owner = {}, None, None, arrays
        covariates = {str(name): own for name, own in arrays.items() if str(name).startswith("covariates")}
        (layout.prepare or Tile.take)(self, covariates, arrays.get("noise"))
        self.indices = {dim: arrays[f"index {dim}"].variable for dim in layout.sizes}
        self.core = {
            dim: slice(*self.indices[dim].values.searchsorted([own.start, own.stop]))
            for dim, own in core.items()
        }
        self.is_own = np.zeros(len(self.values), bool)
        self.variable(self.is_own)[self.core] = True

    def variable(self, values: np.ndarray) -> xr.Variable:
        """Flat values in the window's shape."""
        return xr.Variable(self.cells.array.dims, values.reshape(self.cells.array.shape))

    def numbered(self, chosen: np.ndarray) -> Sample:
        """A ``sample`` whose rows know their numbers in the whole raster."""
        at = [self.cells.spread(own)[self.variable(chosen).values] for own in self.indices.values()]
        return replace(
            self.sample(chosen), row_numbers=np.ravel_multi_index(at, [*self.layout.sizes.values()])
        )

    def beyond(self, rows: Sample) -> Sample:
        """Those of some ``numbered`` rows that lie outside the window."""
        assert rows.row_numbers is not None
        at = np.unravel_index(rows.row_numbers, [*self.layout.sizes.values()])
        inside = [np.isin(index, own) for index, own in zip(at, self.indices.values(), strict=True)]
        return rows[~np.all(inside, 0)]

    def wanted(self, known: Sample | None = None) -> np.ndarray:
        """Its own gaps within the mask, and within reach of the ``known`` rows, by default the window's."""
        gaps, reach = self.is_own & self.is_placed & np.isnan(self.values), self.layout.max_distance
        known = self.sample(self.is_known & bool(reach)) if known is None else known
        mask = self.mask(self._owner["mask"]) if "mask" in self._owner else None
        return self.within(gaps & bool(len(known) or not reach), mask, reach, known)


class Tiles:
    """The tiles of ``cells``, whose array may be in memory, in a file or on Dask. Nothing is read yet.

    ``fields`` holds any ``mask``, ``noise`` and ``covariates[name]``. The rest is as in ``Layout``.
    """

    def __init__(
        self,
        source: str,
        cells: Cells,
        roles: Roles,
        fields: dict[str, Any],
        max_distance: float | None,
        prepare: Any = None,
    ) -> None:
        self.cells, array = cells, cells.array
        dims = [dim for dim in array.dims if any(dim in cells.axes[at].values.dims for at in cells.map_axes)]
        if len(dims) != 2 or not array.size:
            raise WholeRasterError("Only a grid or a swath is filled in chunks.")
        depth = array.size // math.prod(array.sizes[dim] for dim in dims)
        side = min(_SIDE_STEP * max(2, math.isqrt(_CELLS_PER_TILE // depth) // _SIDE_STEP), MOST_SIDE)
        halo = min(side // 4, MOST_HALO)
        self.shape = [math.ceil(array.sizes[dim] / side) for dim in dims]
        self.bytes_each = (
            BYTES_PER_CELL * depth * math.prod(min(side + 2 * halo, array.sizes[dim]) for dim in dims)
        )
        count = math.prod(self.shape)
        require_memory(
            self.bytes_each + _BYTES_PER_TASK * count,
            f"Filling {count:,} chunks",
            "Work on fewer dates, or on a part of the map.",
        )
        cells.warn_of_counts(source)

        axes = [axis._replace(values=xr.Variable((), 0)) for axis in cells.axes]
        self.layout = Layout(
            source, roles, axes, cells.map_axes, dict(array.sizes), dims, side, halo, max_distance, prepare
        )
        spans = (
            [slice(at, min(at + side, array.sizes[dim])) for at in range(0, array.sizes[dim], side)]
            for dim in dims
        )
        self.cores = [dict(zip(dims, pair, strict=True)) for pair in product(*spans)]
        self._arrays = xr.Dataset(
            {"data": array.variable}
            | {f"input {axis.name}": axis.values for axis in cells.axes}
            | {f"index {dim}": (dim, np.arange(size)) for dim, size in array.sizes.items()}
            | {name: self._aligned(own, name) for name, own in fields.items() if own is not None}
        )
        east = cells.axes[0].values
        is_round = (
            cells.lonlat
            and east.ndim == 1
            and np.ptp(np.unwrap(east, period=360)) * (1 + 1.5 / east.size) >= 360
        )
        self._round = east.dims if is_round else ()

    def _aligned(self, field: Any, name: str) -> xr.Variable:
        if hasattr(field, "total_bounds") or (aligned := self.cells.aligned(field, name)) is None:
            raise WholeRasterError(f"In chunks, {name} must be an array on the data's own grid.")
        return aligned

    def task(self, work: Callable[..., Any], number: int, *arguments: Any) -> Any:
        """A Dask task that calls ``work`` with this tile and the ``arguments``."""
        window, halo = dict[Hashable, Any](), self.layout.halo
        for dim, own in self.cores[number].items():
            size, start, stop = self.layout.sizes[dim], own.start - halo, own.stop + halo
            wraps = dim in self._round and (start < 0 or stop > size)
            window[dim] = np.unique(np.arange(start, stop) % size) if wraps else slice(max(start, 0), stop)
        job = partial(_on_tile, work, self.layout, self.cores[number])
        return dask.delayed(job, name=f"{work.__name__}-{uuid4().hex}")(self._arrays.isel(window), *arguments)


def _on_tile(work: Callable[..., Any], layout: Layout, core: Any, arrays: xr.Dataset, *arguments: Any) -> Any:
    with one_thread():  # Dask has a task on every core.
        return work(Tile(layout, core, arrays), *arguments)
