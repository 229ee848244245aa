"""Several targets, on the command line and as a Dataset."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
import rasterio
import xarray as xr

from torch_muygps import fit
from torch_muygps.cli import main
from torch_muygps.errors import InputError
from torch_muygps.filling import variables
from torch_muygps.xarray import fill

RNG = np.random.default_rng(0)
GRID = xr.Dataset(coords={"y": np.arange(12.0), "x": np.arange(14.0)})
GREEN = (np.sin(GRID.y / 2) + np.cos(GRID.x / 3) + RNG.normal(0, 0.5, (12, 14))).assign_attrs(units="K")
RED = (10 + 2 * GREEN + RNG.normal(0, 0.05, (12, 14))).assign_attrs(units="m")
IS_STRIPE = (abs(GRID.y - 5) < 2) & (GRID.x >= 0)
SCENE = xr.Dataset({"red": RED.where(~IS_STRIPE), "green": GREEN.where(GRID.x < 13).T})


@pytest.fixture(autouse=True)
def scene(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(variables, "fit", partial(fit, batch_size=200))
    SCENE.transpose("y", "x").to_netcdf("scene.nc")
    SCENE.to_dataframe().to_csv("scene.csv")


def run(words):
    return main(words.split())


def assert_filled_from_green(mean):
    assert abs(np.asarray(mean) - RED.values)[:, :13].max() < 0.25  # Alone it would be ten times that.


def test_a_dataset_is_filled_together():
    filled = fill(SCENE, quantiles=0.9, mask=GRID.y < 11)
    assert_filled_from_green(filled["red_mean"])
    assert (filled["red_q90"].notnull() == IS_STRIPE).all() and filled["green_sd"].count() == 11
    assert (filled["red_sd"].units, filled["green_sd"].units) == ("m", "K")
    assert fill(SCENE, template=RED[:2, :3])["green_sd"].count() == 6


def test_columns_and_variables_are_filled_together():
    assert run("fill scene.csv --target red green --inputs x y --out out.csv") == 0
    assert_filled_from_green(pd.read_csv("out.csv").set_index(["y", "x"]).to_xarray()["red_mean"])
    assert run("fill scene.nc --target green red --out out.nc") == 0
    with xr.open_dataset("out.nc") as filled:
        assert_filled_from_green(filled["red_mean"])
        assert (filled["red_sd"].units, filled["green_sd"].units) == ("m", "K")


def test_a_stripe_in_one_band_is_filled_from_the_other():
    placing = {"crs": "EPSG:32618", "transform": rasterio.Affine(30, 0, 5e5, 0, -30, 4e6)}
    with rasterio.open("scene.tif", "w", "GTiff", 14, 12, 2, dtype="float64", **placing) as file:
        file.write(np.nan_to_num([SCENE["red"], SCENE["green"].T], nan=-999))
    assert run("fill scene.tif --target 1 2 --missing -999 --out out.tif") == 0
    with rasterio.open("out.tif") as filled:
        assert filled.descriptions[::4] == ("band1_mean", "band2_mean")
        assert_filled_from_green(filled.read(1))


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("fit scene.nc --target red green --out model.pt", "Only fill takes several"),
        ("fill scene.nc --target red green --out out.nc --plot map.png", "--plot cannot go with several"),
        ("fill scene.nc --target red red --out out.nc", "twice"),
        ("fill - --target red green --inputs x y", "must be a file"),
    ],
)
def test_what_needs_one_target_says_so(words, cause, capsys):
    assert main(words.split()) and cause in capsys.readouterr().err


def test_what_needs_one_variable_says_so():
    with pytest.raises(InputError, match="noise cannot go with a Dataset"):
        fill(SCENE, noise=0.1)
    with pytest.raises(InputError, match="on one grid"):
        fill(SCENE.assign(row=GRID.y * 2))
