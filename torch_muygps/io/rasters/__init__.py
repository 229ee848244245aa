"""Labelled arrays and their files. It needs the ``raster`` extra."""

try:
    import cf_xarray, cftime, pyproj  # noqa: E401, F401, I001  # The first gives arrays their .cf.
except ImportError as error:
    raise ImportError("Rasters need pip install 'torch_muygps[raster]'.", name=error.name) from error
