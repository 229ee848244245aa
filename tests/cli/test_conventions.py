"""What CF, GDAL and Arrow say that a file means."""

import os
from pathlib import Path

import netCDF4
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import rasterio
import xarray as xr
from rasterio.transform import Affine

from tests.cli.maps import GAP, HOLED, SIDE, TRANSFORM, TRUTH, band, in_kilometres, write_tiff
from torch_muygps import LocalMuyGP
from torch_muygps.errors import InputError, MuyGPWarning
from torch_muygps.filling.pictures import _find_pixel_grid
from torch_muygps.io.rasters.cells import Cells
from torch_muygps.io.rasters.files import RasterFile
from torch_muygps.io.rasters.values import values_of
from torch_muygps.io.tables.labels import label_text

pytestmark = pytest.mark.usefixtures("command")
LON, LAT = 5.0 + np.arange(SIDE), 45.0 + np.arange(SIDE)
DEGREES = xr.DataArray(HOLED, {"lat": LAT, "lon": LON}, name="v")


def read(name, field=None):
    return RasterFile(Path(name)).read(field, "--target")


def inputs_of(array):
    return [axis.name for axis in Cells.of(array).axes]


@pytest.mark.parametrize(
    ("stored", "attrs", "expected"),
    [
        (np.int16([-32767, 5]), {"scale_factor": 0.1}, [np.nan, 0.5]),
        (np.int16([-5, 5]), {"scale_factor": -0.1, "valid_min": np.int16(0)}, [np.nan, -0.5]),
        (np.float32([999, 50]), {"scale_factor": 0.01, "valid_range": np.float32([0, 100])}, [np.nan, 0.5]),
        (np.int8([-1, -2]), {"_Unsigned": "true", "missing_value": np.int8(-1)}, [np.nan, 254]),
        (np.int16([4100, 3000]), {"scale_factor": 0.01, "valid_range": np.float32([-5, 40])}, [np.nan, 30]),
        (np.float32([1, 0.9]), {"valid_max": 0.9}, [np.nan, 0.9]),
        (np.uint8([255, 0]), {}, [255, 0]),
    ],
)
def test_netcdf_values_are_unpacked_and_masked(stored, attrs, expected):
    with netCDF4.Dataset("in.nc", "w") as file:
        file.createDimension("x", 2)
        file.createVariable("v", stored.dtype, "x")[:] = stored
        file["v"].setncatts(attrs)
    np.testing.assert_allclose(values_of(read("in.nc"), "v"), expected, rtol=1e-6)


def test_limits_that_outlive_arithmetic_remove_nothing():
    with pytest.warns(MuyGPWarning, match=r"1 value\(s\) outside its valid range"):
        assert values_of(xr.DataArray([-1.0, 2], attrs={"valid_min": 0}), "v").tolist() == [-1, 2]
    assert np.isnan(values_of(xr.DataArray([-9999.0, 2], attrs={"nodata": -9999}), "v")[0])


def test_a_classic_file_cut_by_less_than_its_header_is_refused():
    DEGREES.assign_attrs(history="x" * 500).to_netcdf("in.nc", format="NETCDF3_CLASSIC")
    np.testing.assert_array_equal(read("in.nc"), HOLED)
    os.truncate("in.nc", os.path.getsize("in.nc") - 200)
    with pytest.raises(InputError, match="not a whole NetCDF"):
        read("in.nc")


def test_coordinates_are_found_in_other_groups_and_unwritten_ones_place_nothing():
    with netCDF4.Dataset("in.nc", "w") as file:
        file.createDimension("depth", 2), file.createDimension("pixel", 3)
        file.createVariable("depth", "f8", "depth")[:] = [10, 20]
        for name in ("lon", "lat"):
            file.createGroup("where").createVariable(name, "f4", "pixel")[1:] = [7, 8]
        file.createGroup("data").createVariable(
            "v", "f8", ("depth", "pixel")
        ).coordinates = "/where/lon /where/lat"
    cells = Cells.of(read("in.nc", "v"))
    assert cells.lonlat and cells.sites(cells.is_placed())[0].tolist() == [7, 7, 10]


def test_coordinates_that_are_not_listed_are_found_and_row_numbers_get_a_warning(command):
    points = DEGREES.stack(obs=[...]).reset_index("obs").reset_coords()
    points.to_netcdf("in.nc")
    assert "Using the inputs lon, lat on the globe" in command("fill in.nc --target v --out out.nc")
    np.testing.assert_allclose(xr.load_dataset("out.nc").v_mean, TRUTH.ravel(), atol=0.01)
    points[["v"]].to_netcdf("rows.nc")
    assert "no coordinate along obs" in command("fill rows.nc --out out.nc")


def test_points_have_their_own_depth_and_time_and_may_be_in_radians():
    time = xr.date_range("2050", periods=SIDE, calendar="noleap", use_cftime=True).values
    coords = {"z": ("obs", LAT, {"positive": "down"}), "time": ("obs", time)}
    for name, values in (("longitude", LON), ("latitude", LAT)):
        coords[f"c{name}"] = "obs", np.radians(values), {"standard_name": name, "units": "radian"}
    first = Cells.of(xr.DataArray(LON, coords, "obs")).sites(np.ones(SIDE, bool))[0]
    np.testing.assert_allclose(first, [5, 45, 45, 80 * 365])


def test_what_is_no_map_is_refused():
    members = DEGREES.expand_dims(number=2).assign_coords(
        number=("number", [0, 1], {"standard_name": "realization"})
    )
    with pytest.raises(InputError, match="Select one number"):
        Cells.of(members)
    xr.Dataset({"v": ("obs", LON, {"coordinates": "lon"}), "lon": ("station", [1.0, 2])}).to_netcdf("in.nc")
    with pytest.raises(InputError, match="ragged"):
        read("in.nc", "v")


def test_areas_follow_bounds_and_cover_the_globe_once():
    edges = np.array([*range(11), 20, 60.0])
    data = DEGREES.assign_coords(lat=("lat", (edges[1:] + edges[:-1]) / 2, {"bounds": "ends"})).to_dataset()
    data.assign(ends=(("lat", "two"), np.column_stack([edges[:-1], edges[1:]]))).to_netcdf("in.nc")
    assert Cells.of(read("in.nc")).areas().sum() == pytest.approx(
        6371**2 * np.radians(SIDE) * np.sin(np.pi / 3)
    )
    globe = xr.DataArray(
        np.zeros((19, 37)), {"lat": np.linspace(-90, 90, 19), "lon": np.linspace(-180, 180, 37)}
    )
    assert Cells.of(globe).areas().sum() == pytest.approx(4 * np.pi * 6371**2)


def test_every_mark_of_a_gap_in_a_geotiff_counts_and_bands_may_share_a_name():
    write_tiff("alpha.tif", np.float32([np.where(GAP, 0, TRUTH), 255 * ~GAP]), alpha="YES")
    np.testing.assert_array_equal(read("alpha.tif", "1").isnull(), GAP)
    write_tiff("mask.tif", [TRUTH, np.where(GAP, 0, TRUTH + 1)], ["NDVI", "NDVI"], nodata=0)
    with rasterio.open("mask.tif", "r+") as file:
        file.write_mask(np.ones_like(GAP))
    np.testing.assert_array_equal(read("mask.tif", "2"), HOLED + 1)


def test_grads_become_degrees():
    write_tiff("in.tif", HOLED, crs="EPSG:4807", transform=Affine(0.1, 0, 0, 0, -0.1, 54))
    assert Cells.of(read("in.tif")).sites(~GAP)[0, 1] == pytest.approx(0.9 * 53.95)


def test_a_geotiff_is_written_in_its_projections_units_and_without_stale_overviews(command):
    data = in_kilometres(HOLED).to_dataset().assign(wgs=((), 0, {"grid_mapping_name": "latitude_longitude"}))
    data.v.attrs["grid_mapping"] = "wgs: lat lon crs: x y"
    data.to_netcdf("in.nc")
    Path("out.tif.ovr").touch()
    command("fill in.nc --out out.tif")
    with rasterio.open("out.tif") as file:
        assert file.transform.almost_equals(TRANSFORM) and file.crs.to_epsg() == 32632
    assert not Path("out.tif.ovr").exists()
    DEGREES.assign_coords(lon=(LON + 350) % 360 - 180).to_netcdf("in.nc")
    command("fill in.nc --out out.tif")
    np.testing.assert_allclose(band("out.tif")[::-1], TRUTH, atol=0.01)


def test_results_find_room_in_other_formats(command):
    time = xr.date_range("2050-02-30", periods=2, calendar="360_day", use_cftime=True)
    cube = xr.concat([DEGREES, DEGREES + 0.1], "time").assign_coords(time=time)
    cube.to_dataset().assign(other=("draw", [1.0, 2])).to_netcdf("in.nc")
    command("simulate in.nc --target v --draws 3 --out out.nc")
    assert xr.load_dataset("out.nc").v_draw.shape == (3, *cube.shape)
    command("fill in.nc --target v --out out.csv")
    assert pd.read_csv("out.csv").time[0] == "2050-02-30T00:00:00"
    write_tiff("in.tif", HOLED, ["% cover"])
    assert "cannot be a name in NetCDF" in command("fill in.tif --out out.nc", 1)


def test_parquet_keeps_its_notes_and_its_durations_their_length(command):
    hours = pd.to_timedelta(np.arange(40), "h")
    table = pa.Table.from_pandas(pd.DataFrame({1: hours.as_unit("us"), 2: np.sin(np.arange(40) / 6)}))
    noted = pa.field("id", pa.int64(), metadata={"meaning": "kept"})
    pq.write_table(table.append_column(noted, [range(40)]), "in.parquet")
    pd.DataFrame({"1": hours.as_unit("s")}).to_parquet("at.parquet")
    command("fit in.parquet --target 2 --inputs 1 --out m.pt")
    for name in ("at", "in"):
        command(f"predict m.pt {name}.parquet --out out.parquet")
        np.testing.assert_allclose(pd.read_parquet("out.parquet")["2_mean"], table["2"], atol=0.01)
    assert pq.read_schema("out.parquet").field("id").equals(noted, check_metadata=True)


def test_an_arrow_table_is_matched_by_name():
    table = pa.table({"a": LON, "b": np.sin(LAT)})
    model = LocalMuyGP(table, TRUTH[0])
    np.testing.assert_array_equal(model.predict(table.select(["b", "a"])).mean, model.predict(table).mean)


def test_any_space_in_a_label_is_a_space():
    assert label_text("Station\u00a067\u202f") == "Station 67"


def test_a_map_that_is_largely_empty_gets_a_hint(command):
    DEGREES.where(DEGREES.lon > 9).to_netcdf("in.nc")
    assert "--mask" in command("fill in.nc --out out.nc")
    assert "--mask" not in command("fill in.nc --max-distance 1 --out out.nc")


def test_an_uneven_grid_is_drawn_as_cells_and_two_far_ones_are_not():
    def sites(levels):
        return np.stack(np.meshgrid(LON, levels), -1).reshape(-1, 2)

    assert _find_pixel_grid(sites([0, 10, 20, 50, 100, 200]))[1].tolist() == [-5, 5, 15, 35, 75, 150, 250]
    assert _find_pixel_grid(sites([0, 1, 2, 500, 501, 502])) is None
