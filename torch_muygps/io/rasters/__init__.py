"""Labelled arrays and their files. It needs the ``raster`` extra."""

try:
    import xarray  # noqa: F401
except ImportError as error:
    raise ImportError(
        "Rasters need xarray, netCDF4 and rasterio: pip install 'torch_muygps[raster]'."
    ) from error
