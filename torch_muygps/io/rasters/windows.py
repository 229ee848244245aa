"""Arrays that stay in their files, and are read and written by windows."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from xarray.core import indexing

Window = Mapping[Hashable, slice]
"""A range along some dimensions. The others are whole."""
Put = Callable[[Window, Mapping[str, xr.Variable]], None]
"""Writes a window of each variable."""


@dataclass
class Stored(xr.backends.BackendArray):
    """``read`` takes a slice for each dimension. It must pickle, and opens the file wherever it runs."""

    read: Callable[[tuple[slice, ...]], np.ndarray]
    shape: tuple[int, ...]
    dtype: np.dtype

    def __getitem__(self, key: Any) -> np.ndarray:
        return indexing.explicit_indexing_adapter(key, self.shape, indexing.IndexingSupport.BASIC, self._part)

    def _part(self, key: tuple[Any, ...]) -> np.ndarray:
        spans = [range(size)[own] for size, own in zip(self.shape, key, strict=True)]
        box = [slice(own, own + 1) if isinstance(own, int) else slice(own.start, own.stop) for own in spans]
        steps = [0 if isinstance(own, int) else slice(None, None, own.step) for own in spans]
        return np.asarray(self.read(tuple(box))[tuple(steps)], self.dtype)

    def lazy(self) -> Any:
        """The data of a variable that reads only what is selected."""
        return indexing.LazilyIndexedArray(self)


def slices(window: Window, array: xr.DataArray) -> tuple[slice, ...]:
    """The window as an index of ``array``."""
    return tuple(slice(*window.get(dim, slice(None)).indices(size)) for dim, size in array.sizes.items())


def chunk_shape(array: xr.DataArray) -> tuple[int, ...] | None:
    """How to store an array that comes in chunks: one map at a time, so that a date is quick to read."""
    spans = array.encoding.get("chunk_sides")
    return spans and tuple(min(spans.get(dim, 1), size) for dim, size in array.sizes.items())
