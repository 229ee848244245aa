"""Small files of a field that is known everywhere, for the tests of projections and conventions."""

import numpy as np
import pandas as pd
import pyproj
import rasterio
import xarray as xr
from rasterio.transform import Affine

UTM = "EPSG:32632"
SIDE = 12
TRANSFORM = Affine(1000, 0, 600_000, 0, -1000, 5_200_000)
X, Y = 600_500 + 1000.0 * np.arange(SIDE), 5_199_500 - 1000.0 * np.arange(SIDE)
EAST, NORTH = np.meshgrid(X, Y)
GAP = np.zeros((SIDE, SIDE), bool)
GAP[5:7, 4:7] = True
# Covariates too rough to be kriged, so that a wrong cell shows.
WET, HEIGHT = np.random.default_rng(0).normal(size=(2, SIDE, SIDE))


def field(east, north):
    return 10 + np.sin(east / 6000) + np.cos(north / 5000)


TRUTH = field(EAST, NORTH)
HOLED = np.where(GAP, np.nan, TRUTH)


def to_degrees(east, north, crs=UTM):
    return pyproj.Transformer.from_crs(crs, "EPSG:4326", always_xy=True).transform(east, north)


def write_tiff(name, bands, names=None, units=None, **profile):
    bands = np.asarray(bands).reshape(-1, *np.shape(bands)[-2:])
    profile = profile if "gcps" in profile else {"crs": UTM, "transform": TRANSFORM} | profile
    with rasterio.open(
        name, "w", "GTiff", *bands.shape[:0:-1], len(bands), dtype=bands.dtype, **profile
    ) as file:
        file.write(bands)
        file.descriptions, file.units = names or [""] * len(bands), [units or ""] * len(bands)


def band(name, number=1):
    with rasterio.open(name) as file:
        return file.read(number)


def survey():
    """A point in every other cell, off its centre. ``z`` follows the covariates, and ``plain`` does not."""
    east, north = (EAST + 300).ravel(), (NORTH - 200).ravel()
    lon, lat = to_degrees(east, north)
    plain, wet, height = field(east, north), WET.ravel(), HEIGHT.ravel()
    columns = {"x": east, "y": north, "lon": lon, "lat": lat, "wet": wet, "height": height, "plain": plain}
    table = pd.DataFrame(columns).assign(z=plain + 2 * wet - height)
    return table[(np.indices(GAP.shape).sum(0) % 2 == 0).ravel()].reset_index(drop=True)


def in_kilometres(values):
    """An array on the same grid, as CF describes it."""
    coords = {"y": ("y", Y / 1000, {"units": "km"}), "x": ("x", X / 1000, {"units": "km"})}
    coords["crs"] = (), 0, pyproj.CRS(UTM).to_cf()
    return xr.DataArray(values, coords, ("y", "x"), "v", {"grid_mapping": "crs"})
