"""Zarr stores. They need the ``dask`` extra."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
import zarr

from torch_muygps._support.files import replacing
from torch_muygps.errors import InputError
from torch_muygps.io.rasters.windows import Put, Stored, Window, chunk_shape, slices


class Zarr:
    """The variables at the top of a store, whose dimensions are named as xarray names them."""

    def __init__(self, path: Path) -> None:
        self._path = path
        try:
            self._store = xr.open_zarr(path.resolve(), chunks=None, consolidated=False, decode_coords="all")
        except (OSError, ValueError, KeyError) as error:
            raise InputError(f"{path} is not a Zarr group of labelled arrays: {error}") from error
        fields = {
            str(name): own for name, own in self._store.items() if own.ndim and own.dtype.kind in "biuf"
        }
        self.shapes = {name: own.shape for name, own in fields.items() if own.size}
        self.names = list(self.shapes)

    def read(self, name: str) -> xr.DataArray:
        """One variable, unpacked as it is read, with NaN for its gaps."""
        own = self._store[name]
        return own.copy(
            data=Stored(partial(_read_window, self._path, own.variable), own.shape, own.dtype).lazy()
        )


def _read_window(path: Path, variable: xr.Variable, window: tuple[slice, ...]) -> np.ndarray:
    try:
        return variable[window].values
    except (RuntimeError, ValueError) as error:
        raise InputError(f"{path} is not a whole Zarr store: {error}") from error


@contextmanager
def writing_zarr(variables: Mapping[str, xr.DataArray], path: Path) -> Iterator[Put]:
    """Make a store for ``variables``, whose values are then put."""
    dataset = xr.Dataset(coords=next(iter(variables.values())).coords, attrs={"Conventions": "CF-1.8"})
    dataset = dataset.drop_encoding()
    for name, own in variables.items():  # Dask arrays that are never computed are only declared.
        placing = {key: value for key, value in own.encoding.items() if key == "grid_mapping"}
        blank = da.empty(own.shape, dtype=own.dtype, chunks=-1)
        dataset[name] = xr.Variable(own.dims, blank, own.attrs, placing | {"chunks": chunk_shape(own)})
    with replacing(path, is_folder=True) as draft:
        dataset.to_zarr(draft, compute=False, zarr_format=2, safe_chunks=False)
        store: Any = zarr.open_group(draft)

        def put(window: Window, parts: Mapping[str, xr.Variable]) -> None:
            for name, part in parts.items():
                store[name][slices(window, variables[name])] = part.values

        yield put
