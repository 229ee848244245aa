"""Two passes over a raster's tiles, which gather the rows to fit on and a coarse copy of the whole.

The copy is what a tile sees beyond its halo. Half of it is spread evenly. The other half lies on the shores
of gaps that are wider than the halo, since those cells are the neighbours of all that lies deep inside.
"""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr
from scipy.ndimage import maximum_filter, minimum_filter

from torch_muygps.filling.inputs import Sample
from torch_muygps.filling.tasks import run
from torch_muygps.filling.tiles import Tile, Tiles

FITTED_CELLS, FITTED_PLACES, COPIED_CELLS, COPIED_PLACES = 2**22, 2**21, 2**20, 2**18

_WINDOWS = 16
_SHORE = 4  # In cells. A neighbourhood seldom reaches farther inland.
_MOST_QUERIES = 2**20


def survey(tiles: Tiles, seed: int, progress: bool | None) -> tuple[Sample, Sample, Sample]:
    """Read and check every tile. Return the rows to fit on, the gaps to fit for, and the copy."""
    rng, found = np.random.default_rng(seed), list[Any](range(len(tiles.cores)))
    run(tiles, [tiles.task(_count, at) for at in range(len(found))], found.__setitem__, "survey", progress)
    counts = np.array(found)
    rates = min(COPIED_PLACES, COPIED_CELLS / tiles.depth) / 2 / counts[:, 2:].sum(0).clip(1e-9)
    side = min(math.isqrt(min(FITTED_PLACES, FITTED_CELLS // tiles.depth) // _WINDOWS) + 1, tiles.side)
    # Half of the windows go where the data are and half where the gaps are, at even steps through the tiles.
    ends = (counts[:, :2] / counts[:, :2].sum(0).clip(1)).cumsum(0) * (_WINDOWS // 2) + rng.random(2)
    windows = np.diff(ends.astype(int), axis=0, prepend=0)
    if tiles.cells.array.size <= min(FITTED_CELLS, FITTED_PLACES * tiles.depth):
        side, windows = tiles.side, np.ones_like(windows)
    tasks = [tiles.task(_take, at, rates, own, side, [seed, at]) for at, own in enumerate(windows)]
    run(tiles, tasks, found.__setitem__, "sample", progress)
    parts: list[Any] = [Sample.joined(own) for own in zip(*found, strict=True)]
    known, gaps, copy = (rows[rows.row_numbers.argsort()] for rows in parts)
    count = min(int(counts[:, 1].sum()), _MOST_QUERIES)  # The fit weighs its choices' cost by their number.
    return known, gaps[np.linspace(0, len(gaps), count, False, dtype=int)], copy


def _weights(tile: Tile) -> list[xr.Variable]:
    """For each place of its own: whether it was ever measured, and on what share of dates it is a shore."""
    known, halo, dims = tile.variable(tile.is_known), tile.tiles.halo | 1, tile.tiles.dims
    is_wide = minimum_filter(~known.values, halo, axes=known.get_axis_num(dims))
    is_near = maximum_filter(is_wide, halo + 2 * _SHORE, axes=known.get_axis_num(dims))
    known, others = known & tile.variable(tile.is_own), [dim for dim in known.dims if dim not in dims]
    return [known.any(others), (known & is_near).mean(others)]


def _count(tile: Tile) -> list[float]:
    sets = (tile.is_known & tile.is_own, tile.wanted(), *_weights(tile))
    return [float(own.sum()) for own in sets]


def _take(tile: Tile, rates: np.ndarray, windows: np.ndarray, side: int, seed: list[int]) -> list[Sample]:
    rng, known, wanted = np.random.default_rng(seed), tile.is_known & tile.is_own, tile.wanted()
    even, shore = _weights(tile)
    is_copied = tile.cells.spread(even * rates[0] + shore * rates[1] > rng.random(even.shape)).flatten()
    # With the outermost cells, all tiles' data have the same extent, from which a rule may lay out patches.
    for axis in (tile.cells.axes[at] for at in tile.map_axes if known.any()):
        along = np.where(known, tile.cells.spread(axis.values).ravel(), np.nan)
        is_copied[[np.nanargmin(along), np.nanargmax(along)]] = True
    is_fitted = tile.variable(np.zeros_like(known))
    for cells, count in zip((known, wanted), windows, strict=True):
        for centre in rng.choice(np.flatnonzero(cells), count * cells.any()):
            at, box = dict(zip(is_fitted.dims, np.unravel_index(centre, is_fitted.shape), strict=True)), {}
            for dim, core in tile.core.items():
                start = max(min(at[dim] - side // 2, core.stop - side), core.start)
                box[dim] = slice(start, start + side)
            is_fitted[box] = True
    fitted, numbers = is_fitted.values.ravel(), tile.numbers()
    sets = known & (fitted | is_copied), wanted & fitted, known & is_copied
    return [replace(tile.sample(chosen), row_numbers=numbers[chosen]) for chosen in sets]
