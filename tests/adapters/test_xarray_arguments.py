"""Covariates, known noise, groups and totals, against the model itself and against the command."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from torch_muygps import LocalMuyGP, fit
from torch_muygps.cli import main
from torch_muygps.errors import InputError, MuyGPWarning
from torch_muygps.filling import modelling
from torch_muygps.xarray import fill


def quick_fit(model, **options):
    return fit(model, method="lbfgs", batch_size=128, **options)


@pytest.fixture(autouse=True)
def quickly(monkeypatch):
    monkeypatch.setattr(modelling, "fit", quick_fit)


@pytest.fixture
def scene():
    """Three dates, newest first, of a field that follows the height, with a fifth of it missing."""
    rng, days = np.random.default_rng(0), pd.date_range("2024-01-30", periods=3)[::-1]
    grid = xr.Dataset(coords={"time": days, "lat": np.arange(12.0, 4, -1), "lon": np.arange(20.0, 29)})
    grid["height"] = ("lat", "lon"), rng.normal(size=(8, 9))
    grid["basin"] = (grid.lon > 23).astype(int) + 7 * (grid.lat > 0)
    truth = (grid.time.dt.dayofyear / 5 + np.cos(grid.lat / 3) + np.sin(grid.lon / 4)) + grid.height
    grid["t"] = (truth + rng.normal(0, 0.05, truth.shape)).where(rng.random(truth.shape) > 0.2)
    grid["error"] = grid.t.copy(data=rng.uniform(1e-3, 4e-3, truth.shape))
    return grid


def as_points(array):
    return array.stack(obs=[...]).reset_index("obs")


def modelled(known, gaps, inputs, covariates=None, noise=None, groups=None):
    """The model itself on two data frames. The last three arguments name columns, which gaps may lack."""
    model = LocalMuyGP(
        known[inputs],
        known.t,
        known.get(noise),
        coordinates="lonlat",
        nn_count=12,
        covariates=covariates and known[covariates],
        groups=known.get(groups),
    )
    quick_fit(model, predict_at=gaps[inputs], predict_groups=gaps.get(groups), seed=0)
    given = {"covariates": covariates and gaps[covariates], "noise": gaps.get(noise)}
    return model.predict(gaps[inputs], groups=gaps.get(groups), **given)


def assert_predicted(result, chosen, expected):
    np.testing.assert_allclose(result["mean"].values.ravel()[chosen], expected.mean, rtol=1e-6)
    np.testing.assert_allclose(result["sd"].values.ravel()[chosen], expected.stddev, rtol=1e-6)


def test_covariates_noise_and_groups_reach_the_model(scene):
    scene = scene.assign(day=scene.time.dt.dayofyear, track=scene.lon.astype(str))
    rows = scene.to_dataframe(scene.t.dims).reset_index()
    gaps = rows.t.isna()
    expected = modelled(rows[~gaps], rows[gaps], ["lon", "lat", "time"], ["height", "day"], "error", "track")
    turned = scene.isel(lat=slice(None, None, -1)).transpose("lon", ...)
    for covariates in (
        turned[["height", "day"]],
        [turned.height, "time.dayofyear"],
        {"a": turned.height, "b": scene.day},
    ):
        result = fill(scene.t, covariates=covariates, noise=turned.error, groups=scene.track, nn_count=12)
        assert_predicted(result, gaps, expected)


def test_stations_are_groups_by_name_and_one_number_is_the_noise_of_all(scene):
    data = scene.t.stack(station=["lat", "lon"]).reset_index("station")
    data["station"] = [f"s{number}" for number in range(data.sizes["station"])]
    rows = data.to_dataframe().reset_index().assign(error=0.01)
    gaps = rows.t.isna()
    expected = modelled(rows[~gaps], rows[gaps], ["lon", "lat", "time"], None, "error", "station")
    assert_predicted(fill(data, groups="station", noise=0.01, nn_count=12), gaps, expected)
    with pytest.raises(InputError, match="groups is not on the data's grid: its 'station' differs"):
        fill(data, groups=data.station[::-1])


@pytest.mark.parametrize("shared", [[], ["error", "basin"]])
def test_a_template_supplies_the_names_that_it_has(scene, shared):
    day = scene.isel(time=0, drop=True)
    points = as_points(day.set_coords(["height", "error", "basin"]).t).dropna("obs")
    template = day[["height", *shared]]
    result = fill(points, template, covariates="height", noise="error", groups="basin", nn_count=12)
    gaps = template.to_dataframe(["lat", "lon"]).reset_index()
    expected = modelled(points.to_dataframe(), gaps, ["lon", "lat"], ["height"], "error", "basin")
    assert_predicted(result, slice(None), expected)


def test_a_covariate_on_a_wider_grid_serves_the_data_and_the_template(scene):
    day = scene.isel(time=0, drop=True)
    west, east = day.isel(lon=slice(6)), day.isel(lon=slice(4, None))
    known, gaps = (part.to_dataframe(["lat", "lon"]).reset_index() for part in (west, east))
    result = fill(west.t, east.t, covariates=day.height, regions=True, nn_count=12)
    assert_predicted(result, slice(None), modelled(known.dropna(), gaps, ["lon", "lat"], ["height"]))
    assert result.region.item() == "all" and result["size_predicted"].item() == east.t.size
    assert result["total"].item() == pytest.approx(result["mean"].sum().item())


def test_the_command_gives_the_same_numbers(scene, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    scene.t.attrs["units"] = "K"
    scene.to_netcdf("in.nc")
    words = "fill in.nc --target t --covariates height --noise-variance error --neighbors 12 --out out.nc"
    words += " --quantiles 0.9 --exceed 6 --level 0.8 --totals t.csv --regions time basin --weights area"
    assert main(words.split()) == 0
    options = {"quantiles": 0.9, "exceed": [6], "level": 0.8, "weights": "area", "nn_count": 12}
    result = fill(
        scene.t, covariates=scene.height, noise=scene.error, regions=["time", scene.basin], **options
    )
    written, table = xr.load_dataset("out.nc"), pd.read_csv("t.csv", parse_dates=["time"])
    for name in ("mean", "sd", "lower", "upper", "q90", "above_6"):
        np.testing.assert_array_equal(result[name], written[f"t_{name}"])
    assert table.pop("size_units")[0] == result["size_predicted"].units == "km2"
    assert table.pop("total_units")[0] == result["total_sd"].units == "K km2"
    assert table.pop("average_units")[0] == result["average"].units == "K"
    expected = table.rename(columns={"basin": "region"}).set_index(["time", "region"]).to_xarray()
    assert len(expected) == 14 and result.time.equals(scene.time)
    xr.testing.assert_allclose(result[list(expected)], expected.sel(time=scene.time), rtol=1e-12)
    result.to_netcdf("result.nc")
    xr.testing.assert_identical(xr.load_dataset("result.nc"), result)


def test_totals_add_up_the_filled_cells_of_each_region(scene):
    region = xr.where(scene.lon > 23, "east", "west").astype(object).where(scene.lon < 28)
    data, north = scene.t.assign_coords(region=region), scene.lat > 8
    result = fill(data, regions=["region", north], weights=scene.lat, nn_count=12)
    assert result["total"].dims == ("region", "region2") and result.region.values.tolist() == ["east", "west"]
    inside = scene.lat * ((region == "east") & north)
    own = result.sel(region="east", region2=True)
    assert own["size"] == 3 * inside.sum() and own["size_predicted"] == (inside * data.isnull()).sum()
    assert own["total"].item() == pytest.approx((inside * result["mean"]).sum().item())
    assert own["average_lower"] < own["total"] / own["size"] < own["average_upper"]


def test_gaps_outside_the_mask_need_no_covariate_and_are_left_out_of_totals(scene):
    land = scene.lon > 20
    data, height = scene.t.where(land), scene.height.where(land)
    with pytest.warns(MuyGPWarning, match="data: the totals leave out the cell at lon 20, lat 12"):
        result = fill(data, mask=land, covariates=height, regions="time.month", nn_count=12)
    assert result["size"].to_series().to_dict() == {1: 2 * 8 * 8, 2: 8 * 8}


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (lambda s: {"covariates": s.height.values}, "covariates must be a DataArray or a name, not ndarray"),
        (lambda s: {"covariates": [s.height, 1.0]}, r"covariates\[1\] must be a DataArray"),
        (lambda s: {"covariates": "height"}, "covariates names 'height', but data has no such"),
        (
            lambda s: {"covariates": s[["height"]].isel(lon=slice(5))},
            r"\['height'\] is not on the data's grid",
        ),
        (lambda s: {"covariates": s.height.assign_coords(lat=s.lat + 0.5)}, "its 'lat' differs"),
        (lambda s: {"covariates": s.height.expand_dims(depth=2)}, "covariates has the dimension 'depth'"),
        (lambda s: {"covariates": s.height.astype(complex)}, "covariates must hold real numbers"),
        (lambda s: {"noise": -1}, "noise is negative"),
        (lambda s: {"noise": np.inf}, "noise is infinite"),
        (lambda s: {"noise": s.error.where(s.lat < 12)}, "lat 12.*it has a value, but noise is missing"),
        (lambda s: {"noise": np.ones(4)}, "noise must be a DataArray, or an array of shape"),
        (lambda s: {"groups": "lat.month"}, "groups names 'lat.month'"),
        (lambda s: {"groups": 3}, "groups must be an array of labels"),
        (lambda s: {"groups": [[1, 2], [3]]}, "groups must be"),
        (lambda s: {"regions": [0, 1, 1]}, "regions must be an array of labels"),
        (lambda s: {"regions": s.basin.where(False)}, "no value and no prediction in any region"),
        (lambda s: {"regions": s.basin, "weights": s.height}, "weights is missing or negative in the cell"),
        (lambda s: {"weights": "area"}, "weights is for totals"),
        (lambda s: {"quantiles": 90}, "quantiles must lie strictly between 0 and 1"),
        (lambda s: {"exceed": [1, np.nan]}, "exceed has NaN"),
        (lambda s: {"template": s.t, "covariates": s.height.drop_vars("lat")}, "no axes like the template's"),
    ],
)
def test_bad_arguments_are_named(scene, options, cause):
    with pytest.raises(InputError, match=cause):
        fill(scene.t, **options(scene))


@pytest.mark.filterwarnings("error::FutureWarning")
def test_stacked_points_keep_their_index(scene):
    points = scene.isel(time=0, drop=True).stack(obs=[...])
    result = fill(points.t, covariates=points.height, regions=points.basin, nn_count=12)
    assert result.indexes["obs"].equals(points.indexes["obs"])
    np.testing.assert_allclose(result["total"], result["mean"].groupby(points.basin).sum())


def test_values_at_other_points_are_not_taken_by_position(scene):
    day = scene.isel(time=0, drop=True).set_coords("height")
    points = as_points(day.t)
    with pytest.raises(InputError, match="covariates is not at the places of data"):
        fill(points, covariates=points.height[::-1])
    with pytest.raises(InputError, match="covariates has no axes like the template's"):
        fill(points, points[::-1], covariates=xr.DataArray(points.height.values, dims="obs"))
    with pytest.raises(InputError, match="covariates names 'height', but template has no such"):
        fill(points, day.drop_vars("height"), covariates="height")
