"""Data, templates and covariates on other grids, and in other projections, units and calendars."""

import numpy as np
import pandas as pd
import pyproj
import pytest
import rasterio
import xarray as xr
from rasterio.control import GroundControlPoint
from rasterio.transform import Affine

from tests.cli.maps import (
    EAST,
    HEIGHT,
    HOLED,
    NORTH,
    TRUTH,
    UTM,
    WET,
    X,
    Y,
    band,
    field,
    in_kilometres,
    survey,
    to_degrees,
    write_tiff,
)
from torch_muygps.errors import InputError
from torch_muygps.xarray import fill

FOLLOWING = TRUTH + 2 * WET - HEIGHT


@pytest.fixture(autouse=True)
def files(command):
    survey().to_csv("t.csv", index=False)
    write_tiff("wet.tif", WET)
    write_tiff("height.tif", HEIGHT, units="m")


def test_points_and_rasters_make_a_map_in_one_command(command):
    said = command(
        "fill t.csv --target z --inputs lon lat --lonlat --covariates wet.tif height.tif --out o.tif"
    )
    assert "on the globe; covariates wet, height" in said
    assert said.count("warning") == said.count("lies beyond its range")
    np.testing.assert_allclose(band("o.tif"), FOLLOWING, atol=0.05)


def test_covariates_are_matched_by_name(command):
    command("fit t.csv --target z --inputs x y --covariates wet height --predict-at wet.tif --out m.pt")
    write_tiff("bare.tif", WET, crs=None)
    command(f"predict m.pt bare.tif --covariates height.tif wet.tif --crs {UTM} --out o.tif")
    with rasterio.open("o.tif") as file:
        assert file.crs == UTM
        np.testing.assert_allclose(file.read(1), FOLLOWING, atol=0.05)
    assert "the model has wet, height" in command("predict m.pt wet.tif --covariates bare.tif --out o.tif", 1)
    assert "states no projection" in command("predict m.pt wet.tif --crs EPSG:28992 --out o.tif", 1)


def test_a_model_remembers_its_rasters_and_their_units(command, tmp_path):
    command("fit t.csv --target z --inputs lon lat --lonlat --covariates wet.tif height.tif --out m.pt")
    (tmp_path / "feet").mkdir()
    write_tiff("feet/height.tif", HEIGHT / 0.3048, units="ft")
    bounds = f"{X[0]} {X[-1]} {Y[-1]} {Y[0]}"
    command(f"predict m.pt --grid 12 --bounds {bounds} --crs {UTM} --covariates feet/height.tif --out o.tif")
    np.testing.assert_allclose(band("o.tif"), FOLLOWING, atol=0.05)
    write_tiff("height.tif", HEIGHT, units="K")
    assert "'K', which cannot be converted to 'm'" in command("predict m.pt wet.tif --out o.tif", 1)


def test_a_grid_in_another_projection_lies_over_the_data(command):
    command("fit t.csv --target plain --inputs lon lat --lonlat --out m.pt")
    command(f"predict m.pt --grid 12 --crs {UTM} --out o.tif")
    with rasterio.open("o.tif") as file:
        np.testing.assert_allclose(file.xy(0, 0), (X[0] + 300, Y[0] - 200))
        np.testing.assert_allclose(file.read(1), field(EAST + 300, NORTH - 200), atol=0.03)


def test_a_template_is_placed_by_its_projection_or_by_its_listed_longitudes(command):
    command("fit t.csv --target plain --inputs lon lat --lonlat --out m.pt")
    lon, lat = ((("y", "x"), part) for part in to_degrees(EAST, NORTH))
    for template in (in_kilometres(WET), in_kilometres(WET).drop_vars("crs").assign_coords(lon=lon, lat=lat)):
        template.to_netcdf("grid.nc")
        command("predict m.pt grid.nc --out o.nc")
        np.testing.assert_allclose(xr.load_dataset("o.nc").plain_mean, TRUTH, atol=0.05)
    write_tiff("bare.tif", WET, crs=None)
    assert "is not in degrees" in command("predict m.pt bare.tif --out o.tif", 1)
    corners = [GroundControlPoint(row, column, 10 + column, 47 - row) for row in (0, 1) for column in (0, 1)]
    write_tiff("scene.tif", WET, gcps=corners, crs="EPSG:4326")
    assert "is in 'pixel'" in command("predict m.pt scene.tif --out o.tif", 1)


def test_a_rotated_pole_is_not_longitude_and_latitude(command):
    command("fit t.csv --target plain --inputs lon lat --lonlat --out m.pt")
    pole = {"grid_north_pole_latitude": 43.1, "grid_north_pole_longitude": -169.6}
    pole["grid_mapping_name"], axis = "rotated_latitude_longitude", np.linspace(-0.02, 0.02, 3)
    coords = {"rlat": axis, "rlon": axis, "crs": ((), 0, pole)}
    xr.DataArray(np.ones((3, 3)), coords, ("rlat", "rlon"), "v", {"grid_mapping": "crs"}).to_netcdf("grid.nc")
    command("predict m.pt grid.nc --out o.nc")
    to_utm = pyproj.Transformer.from_crs(pyproj.CRS.from_cf(pole), UTM, always_xy=True)
    expected = field(*to_utm.transform(*np.meshgrid(axis, axis)))
    np.testing.assert_allclose(xr.load_dataset("o.nc").plain_mean, expected, atol=0.03)
    assert "cannot state a rotated pole" in command("predict m.pt grid.nc --out o.tif", 1)


def test_a_mask_on_a_coarser_grid_is_sampled(command):
    write_tiff("in.tif", HOLED)
    write_tiff(
        "west.tif", np.uint8([[1, 0], [1, 0]]), transform=Affine(5000, 0, 600_000, 0, -6000, 5_200_000)
    )
    command("fill in.tif --mask west.tif --out o.tif")
    assert np.argwhere(band("o.tif", 2) > 0).tolist() == [[5, 4], [6, 4]]


def test_arrays_are_converted_too():
    data, (lon, lat) = (
        in_kilometres(HOLED),
        (np.linspace(*ends, 4) for ends in ((10.34, 10.44), (46.86, 46.92))),
    )
    template = xr.Dataset({"ends": (("lon", "two"), np.zeros((4, 2)))}, {"lat": lat, "lon": lon})
    template.lon.attrs["bounds"] = "ends"
    to_utm = pyproj.Transformer.from_crs("EPSG:4326", UTM, always_xy=True)
    expected = field(*to_utm.transform(*np.meshgrid(lon, lat)))
    np.testing.assert_allclose(fill(data, template, nn_count=20)["mean"], expected, atol=0.01)
    metres = data.drop_vars("crs").assign_coords(x=("x", X, {"units": "m"}))
    np.testing.assert_allclose(fill(data.drop_vars("crs"), metres, nn_count=20)["mean"], TRUTH, atol=0.01)


def test_dates_are_carried_into_the_calendar_of_the_data():
    def months(calendar, start="2050-01-01", step="MS"):
        time = xr.date_range(start, periods=40, freq=step, calendar=calendar, use_cftime=True)
        return xr.DataArray(np.sin(np.arange(40) / 6), {"time": time})

    plain = months("noleap").assign_coords(time=pd.date_range("2050", periods=40, freq="MS"))
    for data, template in (
        (months("noleap"), months("360_day")),
        (months("360_day"), plain),
        (plain, months("noleap")),
    ):
        np.testing.assert_allclose(fill(data, template, nn_count=10)["mean"], data, atol=0.01)
    with pytest.raises(InputError, match="a date that the data's calendar lacks"):
        fill(months("noleap"), months("360_day", "2050-02-01", "D"))
