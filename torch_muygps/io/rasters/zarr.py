"""Zarr stores. They need the ``dask`` extra."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

import xarray as xr
import zarr

from torch_muygps._support.files import replacing
from torch_muygps.errors import InputError
from torch_muygps.io.rasters.windows import Put, Window, chunk_shape, slices


class Zarr:
    """The variables at the top of a store, whose dimensions are named as xarray names them."""

    def __init__(self, path: Path) -> None:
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
        return self._store[name]


@contextmanager
def writing_zarr(variables: Mapping[str, xr.DataArray], path: Path) -> Iterator[Put]:
    """Make a store for ``variables``, whose values are then put."""
    dataset = xr.Dataset(variables, attrs={"Conventions": "CF-1.8"}).drop_encoding()
    for name, own in variables.items():  # As Dask arrays that are never computed, they are only declared.
        dataset[name] = dataset[name].chunk(-1)
        dataset[name].encoding = {
            "chunks": chunk_shape(own),
            "grid_mapping": own.encoding.get("grid_mapping"),
        }
    with replacing(path, is_folder=True) as draft:
        dataset.to_zarr(draft, compute=False, consolidated=False, safe_chunks=False)
        store = zarr.open_group(draft)

        def put(window: Window, parts: Mapping[str, xr.Variable]) -> None:
            for name, part in parts.items():
                store[name][slices(window, variables[name])] = part.values

        yield put
