import sys

import netCDF4
import numpy as np
import pandas as pd
import pytest
import rasterio
import xarray as xr
from rasterio.transform import Affine

from torch_muygps import cli, fit, load
from torch_muygps.analysis import validation
from torch_muygps.cli import main
from torch_muygps.filling import modelling
from torch_muygps.io.rasters import cells

LON, LAT = np.arange(170.0, 190.0), np.arange(20.0, 5.0, -1)
TRUTH = 15 + np.sin(LON / 4) + np.cos(LAT / 3)[:, None]
CLOUD, LAND = np.hypot(LON - 180, LAT[:, None] - 12) < 2.5, np.broadcast_to(LON < 173, TRUTH.shape)
UTM = Affine(30, 0, 500_000, 0, -30, 4_000_000)


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    """One field, packed, as classic NetCDF with a time of length one and as GeoTIFF."""
    monkeypatch.chdir(tmp_path)
    for module in (modelling, validation):
        monkeypatch.setattr(module, "fit", lambda model, **options: fit(model, method="lbfgs", **options))
    packed = np.where(CLOUD | LAND, -999, np.round((TRUTH - 10) * 1000)).astype("i2")
    with netCDF4.Dataset("in.nc", "w", format="NETCDF3_CLASSIC") as file:
        file.title = "kept"
        for name, values, units in (
            ("time", [3], "days since 2020-01-01"),
            ("lat", LAT, "degrees_north"),
            ("lon", LON, "degrees_east"),
        ):
            file.createDimension(name, None if name == "time" else len(values))
            file.createVariable(name, "f4", name).setncatts({"units": units})
            file[name][:] = values
        file.createVariable("sst", "i2", ("time", "lat", "lon"), fill_value=-999)[:] = packed[None]
        file["sst"].setncatts({"scale_factor": 1e-3, "add_offset": 10.0, "units": "degC"})
        file.createVariable("sea", "i1", ("lat", "lon"))[:] = ~LAND
    write_tiff("in.tif", packed, UTM)


def write_tiff(name, values, transform, crs="EPSG:32618"):
    size = {"height": values.shape[0], "width": values.shape[1], "count": 1, "dtype": "int16"}
    with rasterio.open(name, "w", driver="GTiff", crs=crs, transform=transform, nodata=-999, **size) as file:
        file.write(values.astype("i2"), 1)
        file.scales, file.offsets = [1e-3], [10.0 if values.dtype != bool else 0.0]


@pytest.fixture
def run(capsys):
    def command(words, status=0):
        code = main(f"{words} --neighbors 12".split())
        captured = capsys.readouterr()
        assert code == status, captured.err
        return captured

    return command


def assert_filled(mean, sd):
    np.testing.assert_allclose(mean[~LAND], TRUTH[~LAND], atol=0.02)
    assert np.isnan(mean[LAND]).all() and np.array_equal(sd > 0, CLOUD)


def test_netcdf_keeps_its_file_and_gains_the_results(run):
    run("fill in.nc --target sst --mask sea --exceed 15 --out out.nc --plot map.png")
    with xr.open_dataset("out.nc") as result, xr.open_dataset("in.nc") as given:
        xr.testing.assert_identical(result[["sst", "sea"]], given)
        assert_filled(result.sst_mean.values[0], result.sst_sd.values[0])
        assert result.sst_upper.units == "degC" and result.sst_above_15.units == "1"
    assert "already has a variable 'sst_mean'" in run("fill out.nc --target sst --out again.nc", 1).err


@pytest.mark.parametrize(
    "transform", [UTM, Affine(28, 10, 500_000, 10, -28, 4e6), Affine(30, 0, 500_000, 0, 30, 4e6)]
)
def test_geotiff_keeps_its_place(run, transform):
    with rasterio.open("in.tif") as file:
        write_tiff("moved.tif", file.read(1), transform)
    write_tiff("sea.tif", ~LAND, transform)
    run("fill moved.tif --mask sea.tif --out out.tif")
    with rasterio.open("out.tif") as file:
        assert file.descriptions == ("band1_mean", "band1_sd", "band1_lower", "band1_upper")
        assert file.transform == transform and file.crs.to_epsg() == 32618
        assert_filled(file.read(1), file.read(2))


def test_each_format_converts_to_the_others(run):
    write_tiff("sea.tif", ~LAND[::-1], Affine(1, 0, 169.5 - 360, 0, 1, 5.5), "EPSG:4326")
    run("fill in.nc --target sst --mask sea.tif --out out.tif")
    with rasterio.open("out.tif") as file:
        assert file.transform == Affine(1, 0, 169.5, 0, -1, 20.5) and file.crs.to_epsg() == 4326
        assert_filled(file.read(1), file.read(2))
    run("fill in.tif --out out.nc")
    with rasterio.open("netcdf:out.nc:band1_mean") as file:
        assert file.transform.almost_equals(UTM) and file.crs.to_epsg() == 32618
        np.testing.assert_allclose(file.read(1)[~LAND], TRUTH[~LAND], atol=0.02)
    run("fill in.nc --target sst --mask sea --out out.csv")
    table = pd.read_csv("out.csv")
    assert_filled(*(table[name].to_numpy().reshape(TRUTH.shape) for name in ("sst_mean", "sst_sd")))
    assert table.lon[:2].tolist() == [170, 171] and table.lat[0] == 20


def test_the_greatest_distance_serves_rasters_and_tables(run):
    run("fill in.nc --target sst --max-distance 120km --out out.csv")
    table = pd.read_csv("out.csv")
    assert table[table.lon < 173].dropna(subset="sst_mean").lon.tolist() == [172] * len(LAT)
    table[["lon", "lat", "sst"]].assign(sea=table.lat > 10).to_csv("t.csv", index=False)
    run("fill t.csv --target sst --inputs lon lat --max-distance 2 --mask sea --out o.csv")
    filled = pd.read_csv("o.csv").dropna(subset="sst_sd")
    assert filled.lon.min() == 171 and filled.lat.min() == 11


def test_a_model_predicts_on_grids_and_on_other_rasters(run):
    assert "degrees of arc" in run("fit in.nc --target sst --mask sea --out m.pt").out
    expected = load("m.pt").predict([[175.0, 18.0]]).mean.item()
    for suffix in ("nc", "tif"):
        run(f"predict m.pt --grid 6 5 --bounds 175 185 10 18 --out grid.{suffix}")
        run(f"predict m.pt grid.{suffix} --out again.csv")
        assert pd.read_csv("again.csv").query("lon == 175 and lat == 18").sst_mean.item() == pytest.approx(
            expected
        )
    with rasterio.open("grid.tif") as file, xr.open_dataset("grid.nc") as grid:
        assert (
            next(file.sample([(175, 18)]))[0] == grid.sst_mean.sel(lon=175, lat=18) == pytest.approx(expected)
        )
        assert grid.sst_mean.units == "degC"


def test_a_table_with_north_first_makes_a_map_with_north_up(run):
    north, east = (axis.ravel() for axis in np.mgrid[:6, :5])
    pd.DataFrame({"northing": north, "easting": east, "z": north + np.sin(east)}).to_csv("t.csv")
    run("fit t.csv --target z --inputs northing easting --out m.pt")
    run("predict m.pt --grid 6 5 --crs EPSG:27700 --out g.tif")
    with rasterio.open("g.tif") as file:
        assert file.crs.to_epsg() == 27700
        assert next(file.sample([(1, 4)]))[0] == pytest.approx(4 + np.sin(1), abs=0.01)


def test_validate_takes_a_raster(run):
    lines = run("validate in.nc --target sst --mask sea --folds 2").out.splitlines()
    assert "hidden" in lines[0] and float(lines[2].split()[1]) < 0.1


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("in.nc --out o.nc", "has 2 variables. For --target, choose among sst, sea"),
        ("in.nc --target chl --out o.nc", "no variable 'chl'"),
        ("in.nc --target sst --inputs lon depth --out o.nc", "no coordinate 'depth'"),
        ("in.nc --target sst", "--out"),
        ("in.nc --target sst --limits 0 15 --out o.nc", "the cell at lon 173, lat 20 and"),
        ("in.nc --target sst --mask in.tif --out o.nc", "in.tif does not overlap in.nc"),
        ("cut.nc --target sst --out o.nc", "not a whole NetCDF"),
        ("cut.tif --out o.nc", "not a whole GeoTIFF"),
    ],
)
def test_mistakes_are_named(run, tmp_path, words, cause):
    for suffix in ("nc", "tif"):
        content = (tmp_path / f"in.{suffix}").read_bytes()
        (tmp_path / f"cut.{suffix}").write_bytes(content[: len(content) // 2])
    assert cause in run(f"fill {words}", 1).err


@pytest.mark.parametrize("name", ["in.nc --target sst", "in.tif"])
def test_a_raster_past_the_limit_is_refused_before_it_is_read(run, monkeypatch, name):
    monkeypatch.setattr(cells, "MAX_CELLS", 299)
    monkeypatch.delattr(xr, "open_dataset")
    monkeypatch.setattr(rasterio.io.DatasetReader, "read", None, raising=False)
    assert "15 x 20 cells, and the limit is 299" in run(f"fit {name} --out o.pt", 1).err


def test_without_the_extra_the_message_says_what_to_install(run, monkeypatch):
    monkeypatch.delattr(cli, "raster_places", raising=False)
    for name in ("cli.raster_places", "io.rasters.files", "io.rasters.geotiff"):
        monkeypatch.delitem(sys.modules, f"torch_muygps.{name}", raising=False)
    monkeypatch.setitem(sys.modules, "rasterio", None)
    assert "pip install 'torch_muygps[raster]'" in run("fill in.tif --out o.tif", 1).err


def test_simulate_serves_rasters_grids_and_tables(run):
    for suffix in ("nc", "tif", "csv"):
        run(f"simulate in.nc --target sst --mask sea --draws 3 --out d.{suffix}")
    with xr.open_dataset("d.nc") as result, rasterio.open("d.tif") as file:
        draws = result.sst_draw.squeeze("time").transpose("draw", ...).values
        np.testing.assert_array_equal(file.read(), draws)
        assert file.descriptions[2] == "sst_draw3"
    assert_filled(draws[0], np.ptp(draws, axis=0))
    np.testing.assert_allclose(pd.read_csv("d.csv").sst_draw2, draws[1].ravel(), rtol=1e-6)
    run("fit in.nc --target sst --mask sea --out m.pt")
    run("simulate m.pt --grid 3 --draws 2 --noise-free --seed 7 --out g.csv")
    grid = pd.read_csv("g.csv")
    np.testing.assert_allclose(grid[["sst_draw1", "sst_draw2"]].T, load("m.pt").simulate(grid, 2, seed=7))
    assert "memory" in run("simulate m.pt --grid 3000 --draws 10000 --out g.nc", 1).err


def test_totals_join_what_was_measured_and_what_was_filled(run):
    write_tiff(
        "basin.tif", np.where(LAND, -999, 1000 * (LON > 176)), Affine(1, 0, 169.5, 0, -1, 20.5), "EPSG:4326"
    )
    run(
        "fill in.nc --target sst --mask sea --out o.nc --totals t.csv --regions basin.tif --weights area "
        "--exceed 15 -100"
    )
    table, east = pd.read_csv("t.csv", index_col=0), np.broadcast_to(LON > 176, TRUTH.shape)
    area = np.broadcast_to(111.195**2 * np.cos(np.radians(LAT))[:, None], TRUTH.shape)
    assert table.index.tolist() == [10, 11] and table.total_sd[10] < 1e-6 < table.total_sd[11]
    assert table["size"][11] == pytest.approx(area[east].sum(), rel=1e-4)
    assert table.size_predicted[11] == pytest.approx(area[CLOUD].sum(), rel=1e-4)
    assert table.average[11] == pytest.approx(np.average(TRUTH[east], weights=area[east]), abs=1e-3)
    assert table.size_above_15[11] == pytest.approx(area[east & (TRUTH > 15)].sum(), rel=0.05)
    np.testing.assert_allclose(table["size_above_-100"], table["size"])
    run("fill in.nc --target sst --mask sea --out o.csv")
    pd.read_csv("o.csv").query("lon > 172")[["lon", "lat", "sst"]].to_csv("rows.csv", index=False)
    run("fill rows.csv --target sst --inputs lon lat --out o.csv --totals t.csv --regions lat")
    np.testing.assert_allclose(pd.read_csv("t.csv").total, TRUTH[:, 3:].sum(1), atol=0.05)
