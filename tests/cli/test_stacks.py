"""Dates in the names of bands and files, and files of stations."""

from datetime import datetime
from pathlib import Path

import numpy as np
import pytest
import rasterio
import xarray as xr

from tests.cli.maps import HOLED, TRUTH, WET, band, write_tiff
from torch_muygps import load
from torch_muygps.io.rasters.geotiff import date_in

DAYS = [TRUTH - 0.1, HOLED, TRUTH + 0.1]


@pytest.mark.parametrize(
    ("name", "date"),
    [
        ("lst_20240504.tif", (2024, 5, 4)),
        ("2024-05-04", (2024, 5, 4)),
        ("MOD11A1.A2024125.h17v04.061.2024126093012.tif", (2024, 5, 4)),
        ("LC08_L2SP_201032_20240504_20240511_02_T1.tif", (2024, 5, 4)),
        ("S2A_20240504T105621_B04.tif", (2024, 5, 4, 10, 56)),
        ("tile_12345678.tif", None),
    ],
)
def test_the_date_in_a_name(name, date):
    assert date_in(name) == (date and datetime(*date))


def test_bands_named_by_dates_are_a_stack(command):
    write_tiff("in.tif", DAYS, ["2024-05-03", "2024-05-04", "2024-05-05"])
    assert "inputs x, y, time in WGS 84 / UTM zone 32N" in command("fill in.tif --out o.tif")
    with rasterio.open("o.tif") as file:
        assert file.descriptions[1] == "value_mean time=2024-05-04"
        np.testing.assert_allclose(file.read(2), TRUTH, atol=0.05)
    assert "inputs x, y in" in command("fill in.tif --target 2 --out o.tif")


def test_dated_files_are_filled_into_a_folder(command):
    names = ["c_20240503.tif", "a_2024-05-04.tif", "b.A2024126.tif"]
    for name, values in zip(names, DAYS, strict=True):
        write_tiff(name, values)
    command(f"fill {' '.join(sorted(names))} --out filled/")
    assert sorted(path.name for path in Path("filled").iterdir()) == sorted(names)
    np.testing.assert_array_equal(band(f"filled/{names[0]}"), DAYS[0])
    np.testing.assert_allclose(band(f"filled/{names[1]}"), TRUTH, atol=0.05)
    assert "would replace the input" in command(f"fill {' '.join(names)} --out .", 1)
    write_tiff("undated.tif", HOLED)
    assert "undated.tif needs a date" in command(f"fill {names[0]} undated.tif --out filled", 1)
    write_tiff("20240509.tif", HOLED, crs="EPSG:32633")
    assert "differs from" in command(f"fill {names[0]} 20240509.tif --out filled", 1)


def test_the_stations_of_a_cf_file_are_groups(command):
    names = np.array([f"site {number}" for number in range(12)], "S")
    data = xr.Dataset(
        {"v": (("station", "time"), HOLED), "id": ("station", names, {"cf_role": "timeseries_id"})},
        {"lon": ("station", WET[0]), "lat": ("station", WET[1]), "time": np.arange(12).astype("M8[D]")},
    )
    data.to_netcdf("in.nc", format="NETCDF3_CLASSIC")
    assert "lon, lat, time on the globe; groups id" in command("fit in.nc --out m.pt")
    assert load("m.pt").group_labels == names.astype(str).tolist()
