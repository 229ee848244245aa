import cftime
import numpy as np
import pandas as pd
import pytest
import xarray as xr

from torch_muygps import LocalMuyGP, fit
from torch_muygps.errors import InputError
from torch_muygps.filling import modelling
from torch_muygps.io.rasters.cells import Cells
from torch_muygps.io.rasters.values import values_of
from torch_muygps.xarray import fill

DAYS = pd.date_range("2024-01-01", periods=4)


@pytest.fixture(autouse=True)
def quick_fit(monkeypatch):
    monkeypatch.setattr(
        modelling, "fit", lambda model, **options: fit(model, method="lbfgs", batch_size=128, **options)
    )


def field(lon, lat, day=0):
    return np.sin(lon / 4) + np.cos(lat / 3) + day / 5


def cube():
    grid = xr.Dataset(coords={"time": DAYS, "lat": np.arange(12.0, 2, -1), "lon": np.arange(355.0, 366)})
    truth = field(grid.lon, grid.lat, grid.time.dt.day).transpose("time", "lat", "lon")
    return truth.rename("sst").assign_attrs(units="K")


def test_a_field_is_filled_as_the_model_would_fill_it():
    truth = cube().isel(time=[1])
    data = truth.where(np.hypot(truth.lon - 360, truth.lat - 7) > 2)
    result, rows = fill(data, level=0.8, nn_count=12), data.to_dataframe().reset_index()
    known, gaps = rows.dropna(), rows[rows.sst.isna()]
    model = LocalMuyGP(known[["lon", "lat"]], known.sst, coordinates="lonlat", nn_count=12)
    fit(model, method="lbfgs", batch_size=128, predict_at=gaps, seed=0)
    p = model.predict(gaps)
    for name, expected in zip(
        ("mean", "sd", "lower", "upper"), (p.mean, p.stddev, *p.interval(0.8)), strict=True
    ):
        np.testing.assert_allclose(result[name].values[data.isnull().values], expected)
        assert result[name].units == "K" and result[name].coords.equals(data.coords)
    assert result["mean"].where(data.notnull()).equals(data) and result["sd"].count() == len(gaps)


def test_a_missing_day_is_filled_from_the_days_around_it_within_the_mask():
    truth = cube()
    sea = (truth.lon > 357).isel(lon=slice(None, None, -1))
    result = fill(truth.where(truth.time != DAYS[2]).transpose("lon", "time", "lat"), mask=sea, nn_count=20)
    assert result["mean"].dims == ("lon", "time", "lat") and result["sd"].count() == 10 * 8
    assert abs(result["mean"] - truth).max() < 0.03


def test_points_are_gridded_onto_a_template_near_them():
    rng, truth = np.random.default_rng(0), cube()
    lon, lat, day = rng.uniform(355, 361, 300), rng.uniform(2, 13, 300), rng.uniform(0, 3, 300)
    when = DAYS[0] + pd.to_timedelta(day, "D")
    coords = {"longitude": ("obs", lon - 360), "latitude": ("obs", lat), "date": ("obs", when)}
    points = xr.DataArray(field(lon, lat, day + 1), coords, "obs")
    for template in (truth[:, ::3].coords.to_dataset(), truth.isel(time=2)):
        result = fill(points, template, max_distance=1.5, nn_count=20)["mean"]
        assert abs(result - truth.sel(time=result.time)).max() < 0.05
        assert result.dropna("lon", how="all").lon.max() == 362
    with pytest.raises(InputError, match="template has no coordinate like 'date'"):
        fill(points, truth.isel(time=0, drop=True))


def test_the_projection_is_kept(tmp_path):
    crs = xr.Variable((), 0, {"grid_mapping_name": "transverse_mercator"})
    data = cube()[0].rename(lon="x", lat="y").assign_coords(crs=crs).astype("f4")
    fill(data.where(data.x != 360), nn_count=8).to_netcdf(tmp_path / "out.nc")
    with xr.open_dataset(tmp_path / "out.nc") as result:
        assert result["sd"].grid_mapping == "crs" and result.crs.attrs == crs.attrs
        assert result["mean"].dtype == np.float32


PLANE, PAIR = np.zeros((2, 2)), [1.0, 2.0]
SWATH = {"lon": (("row", "pixel"), PLANE), "lat": (("row", "pixel"), PLANE)}


@pytest.mark.parametrize(
    ("coords", "dims", "names", "lonlat"),
    [
        ({"Latitude": PAIR, "Longitude": PAIR}, ("Latitude", "Longitude"), ["Longitude", "Latitude"], True),
        (
            {"a": ("a", PAIR, {"units": "degrees_east"}), "b": ("b", PAIR, {"units": "degree_N"})},
            "ab",
            ["a", "b"],
            True,
        ),
        (
            {"x": PAIR, "y": PAIR, "crs": ((), 0, {"grid_mapping_name": "latitude_longitude"})},
            "yx",
            ["x", "y"],
            True,
        ),
        (
            {"x": PAIR, "y": PAIR, "lon": (("y", "x"), PLANE), "lat": (("y", "x"), PLANE)},
            "yx",
            ["x", "y"],
            False,
        ),
        (SWATH, ("row", "pixel"), ["lon", "lat"], True),
        ({}, ("row", "pixel"), ["pixel", "row"], False),
        (
            {"time": DAYS[:2], "lon": ("site", PAIR), "lat": ("site", PAIR)},
            ("site", "time"),
            ["lon", "lat", "time"],
            True,
        ),
        (
            {"time": DAYS[:2], "depth": PAIR, "lon": 1.0, "lat": 2.0},
            ("depth", "time"),
            ["depth", "time"],
            False,
        ),
    ],
)
def test_the_inputs_are_recognised(coords, dims, names, lonlat):
    cells = Cells.of(xr.DataArray(PLANE, coords, tuple(dims)))
    assert [axis.name for axis in cells.axes] == names and cells.lonlat == lonlat


def test_a_climate_calendar_counts_its_own_days():
    times = [cftime.Datetime360Day(2000, 2, 30), cftime.Datetime360Day(2000, 3, 1)]
    assert np.diff(Cells.of(xr.DataArray(PAIR, {"time": times})).sites(np.ones(2, bool))[:, 0]) == 1


def test_packing_and_declared_limits_are_honoured_where_the_reader_left_them():
    attrs = {
        "_FillValue": np.int16(-1),
        "scale_factor": 0.1,
        "add_offset": 5.0,
        "valid_range": np.int16([0, 30]),
    }
    values = values_of(xr.DataArray(np.int16([-1, 0, 30, 31]), attrs=attrs), "data")
    np.testing.assert_allclose(values, [np.nan, 5, 8, np.nan])


@pytest.mark.parametrize(
    ("change", "options", "cause"),
    [
        (lambda data: data.to_dataset(), {}, "Pick one"),
        (lambda data: data.rename(time="band"), {}, "Select one band"),
        (lambda data: data * np.nan, {}, "0 value"),
        (lambda data: data.where(data.lon > 356, np.inf), {}, "infinite"),
        (lambda data: data, {"mask": np.ones(3)}, "mask must be"),
        (
            lambda data: data,
            {"mask": xr.DataArray([1, 1], {"lon": [355.5, 356.5]})},
            "not on the data's grid",
        ),
        (lambda data: data, {"max_distance": -1}, "max_distance"),
        (lambda _: xr.DataArray(np.broadcast_to(0.0, (20_000, 20_000))), {}, "the limit is 100,000,000"),
    ],
)
def test_bad_arguments_are_named(change, options, cause):
    with pytest.raises(InputError, match=cause):
        fill(change(cube()), **options)
