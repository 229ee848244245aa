"""Two passes over a raster's tiles, which gather the rows to fit on and a coarse copy of the whole.

The copy is what a tile sees beyond its halo. Half of it is spread evenly. The other half lies on the shores
of gaps that are wider than the halo, since those cells are the neighbours of all that lies deep inside.
"""

import math
from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy.ndimage import maximum_filter, minimum_filter

from torch_muygps.filling.inputs import Sample
from torch_muygps.filling.tasks import gathered
from torch_muygps.filling.tiles import Tile, Tiles

FITTED_CELLS, COPIED_CELLS, COPIED_PLACES = 2**22, 2**20, 2**18

_WINDOWS = 16
_SHORE = 4  # In cells. A neighbourhood seldom reaches farther inland.
_MOST_QUERIES = 2**20


class Survey(NamedTuple):
    """The ``known`` rows and the ``gaps`` to fit for, the coarse ``copy``, and the ``count`` of all gaps."""

    known: Sample
    gaps: Sample
    copy: Sample
    count: int


def survey(tiles: Tiles, seed: int, progress: bool | None) -> Survey:
    """Read and check every tile. A raster of up to ``FITTED_CELLS`` is taken whole."""
    layout, rng, numbers = tiles.layout, np.random.default_rng(seed), range(len(tiles.cores))
    counts = np.array(
        gathered([tiles.task(_count, at) for at in numbers], "survey", progress, tiles.bytes_each)
    )
    rates = min(COPIED_PLACES, COPIED_CELLS / layout.depth) / 2 / counts[:, 2:].sum(0).clip(1e-9)
    side = min(math.isqrt(FITTED_CELLS // layout.depth // _WINDOWS) + 1, layout.side)
    # Half of the windows go where the data are and half where the gaps are, at even steps through the tiles.
    ends = (counts[:, :2] / counts[:, :2].sum(0).clip(1)).cumsum(0) * (_WINDOWS // 2) + rng.random(2)
    windows = np.diff(ends.astype(int), axis=0, prepend=0).tolist()
    if tiles.cells.array.size <= FITTED_CELLS:
        side, windows = layout.side, [[1, 1]] * len(numbers)
    tasks = [tiles.task(_take, at, rates, windows[at], side, [seed, at]) for at in numbers]
    parts = zip(*gathered(tasks, "sample", progress, tiles.bytes_each), strict=True)
    known, gaps, copy = (_in_order(Sample.joined(own)) for own in parts)
    # The fit weighs the cost of its choices by the number of queries.
    count = int(counts[:, 1].sum())
    return Survey(
        known, gaps[np.linspace(0, len(gaps), min(count, _MOST_QUERIES), False, dtype=int)], copy, count
    )


def _in_order(rows: Sample) -> Sample:
    assert rows.row_numbers is not None
    return rows[rows.row_numbers.argsort()]


def _weights(tile: Tile) -> list[xr.Variable]:
    """For each place of its own: whether it was ever measured, and on what share of dates it is a shore."""
    known, halo, dims = tile.variable(tile.is_known), tile.layout.halo, tile.layout.dims
    is_wide = minimum_filter(~known.values, halo | 1, axes=known.get_axis_num(dims))
    is_near = maximum_filter(is_wide, (halo | 1) + 2 * _SHORE, axes=known.get_axis_num(dims))
    known, others = known & tile.variable(tile.is_own), [dim for dim in known.dims if dim not in dims]
    return [known.any(others), (known & is_near).mean(others)]


def _count(tile: Tile) -> list[float]:
    sets = (tile.is_known & tile.is_own, tile.wanted(), *_weights(tile))
    return [float(own.sum()) for own in sets]


def _take(tile: Tile, rates: np.ndarray, windows: list[int], side: int, seed: list[int]) -> list[Sample]:
    rng, known, wanted = np.random.default_rng(seed), tile.is_known & tile.is_own, tile.wanted()
    even, shore = _weights(tile)
    is_copied = tile.cells.spread(even * rates[0] + shore * rates[1] > rng.random(even.shape)).ravel()
    is_fitted = tile.variable(np.zeros_like(known))
    for cells, count in zip((known, wanted), windows, strict=True):
        for centre in rng.choice(np.flatnonzero(cells), count * cells.any()):
            at, box = dict(zip(is_fitted.dims, np.unravel_index(centre, is_fitted.shape), strict=True)), {}
            for dim, core in tile.core.items():
                start = max(min(at[dim] - side // 2, core.stop - side), core.start)
                box[dim] = slice(start, start + side)
            is_fitted[box] = True
    in_windows = is_fitted.values.ravel()
    return [
        tile.numbered(own)
        for own in (known & (in_windows | is_copied), wanted & in_windows, known & is_copied)
    ]
