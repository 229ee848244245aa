"""Points and polygons."""

import sys
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely

from tests.cli.maps import (
    EAST,
    GAP,
    HEIGHT,
    HOLED,
    NORTH,
    TRUTH,
    UTM,
    WET,
    band,
    in_kilometres,
    survey,
    write_tiff,
)
from torch_muygps import LocalMuyGP, load, save
from torch_muygps.errors import InputError
from torch_muygps.xarray import fill

pytestmark = pytest.mark.usefixtures("command")
ZONES = gpd.GeoDataFrame(
    {"kind": ["wood", "wood"], "name": ["round", "square"]},
    geometry=[
        shapely.Point(605_200, 5_194_100).buffer(3300),
        shapely.box(605_500, 5_190_000, 610_250, 5_194_500),
    ],
    crs=UTM,
)
CELLS = shapely.box(EAST - 500, NORTH - 500, EAST + 500, NORTH + 500)
SHARES = np.array([shapely.area(shapely.intersection(CELLS, zone)) / 1e6 for zone in ZONES.geometry])


def points():
    table = survey()
    return gpd.GeoDataFrame(table[["z", "plain"]], geometry=gpd.points_from_xy(table.x, table.y), crs=UTM)


def write(features, name):
    features.to_parquet(name) if name.endswith(".parquet") else features.to_file(name)


def read(name):
    return gpd.read_parquet(name) if name.endswith(".parquet") else gpd.read_file(name)


@pytest.mark.parametrize("crs", [UTM, "EPSG:4326"])
def test_points_and_rasters_make_a_map(command, crs):
    write(points().to_crs(crs), "in.gpkg")
    write_tiff("wet.tif", WET)
    write_tiff("height.tif", HEIGHT)
    said = command("fill in.gpkg --target z --covariates wet.tif height.tif --out map.tif")
    assert said.count("warning") == said.count("lies beyond its range")
    np.testing.assert_allclose(band("map.tif"), TRUTH + 2 * WET - HEIGHT, atol=0.05)


@pytest.mark.parametrize(
    ("given", "written"),
    [
        ("shp", "parquet"),
        ("parquet", "gpkg"),
        ("gpkg", "geojson"),
        ("geojson", "shp"),
        ("parquet", "parquet"),
    ],
)
def test_points_keep_their_places_and_columns(command, given, written):
    data = points().assign(plain=lambda own: own.plain.mask(own.index == 30), code="007")
    write(data, f"in.{given}")
    command(f"fill in.{given} --target plain --out out.{written}")
    result = read(f"out.{written}").to_crs(UTM)
    assert result.distance(data).max() < 0.01 and (result.code == "007").all()
    np.testing.assert_allclose(result.plain_mean, points().plain, atol=0.01)
    assert not list(Path().glob(".*"))


def test_a_model_converts_points_and_tables_to_its_projection(command):
    survey().to_csv("t.csv", index=False)
    command(f"fit t.csv --target plain --inputs y x --crs {UTM} --out m.pt")
    write(points().to_crs("EPSG:3035").assign(x=0, y=0), "at.gpkg")
    for words in ("at.gpkg", "t.csv --inputs lon lat --crs EPSG:4326"):
        command(f"predict m.pt {words} --out o.csv")
        np.testing.assert_allclose(pd.read_csv("o.csv").plain_mean, points().plain, atol=0.01)
    command("predict m.pt t.csv --out o.gpkg")
    assert read("o.gpkg").crs == UTM and read("o.gpkg").distance(points()).max() < 1e-6


def test_cells_become_points_and_points_become_text(command):
    write_tiff("in.tif", HOLED)
    command("fill in.tif --out o.gpkg")
    np.testing.assert_array_equal(read("o.gpkg").geometry.x, EAST.ravel())
    write(points(), "in.parquet")
    command("fill in.parquet --target z --out o.csv")
    assert pd.read_csv("o.csv").geometry[0] == "POINT (600800 5199300)"


def test_a_shapefile_that_does_not_name_its_code_page_is_read_with_a_warning(command):
    points().assign(place="Liège").to_file("in.shp", encoding="cp1252")
    Path("in.cpg").unlink()
    assert "read as cp1252" in command("fill in.shp --target z --out o.csv")
    assert pd.read_csv("o.csv").place[0] == "Liège"


def test_geojson_that_is_not_in_degrees_has_no_projection(command):
    Path("in.geojson").write_text(points().set_crs(None, allow_override=True).to_json())
    assert "x, y with no projection" in command("fit in.geojson --target plain --out m.pt")


def test_totals_count_cells_by_their_share_of_polygons_that_may_overlap(command):
    write_tiff("in.tif", HOLED, units="mm")
    write(ZONES.to_crs("EPSG:4326"), "zones.shp")
    command("fill in.tif --regions zones.shp --weights area --totals t.csv --out o.tif")
    table = pd.read_csv("t.csv")
    assert table.name.tolist() == ["round", "square"] and table.total_units[0] == "mm metre2"
    np.testing.assert_allclose(table["size"], ZONES.area, rtol=1e-3)
    np.testing.assert_allclose(table.size_predicted, 1e6 * (SHARES * GAP).sum((1, 2)), rtol=1e-3)
    np.testing.assert_allclose(table.total, 1e6 * (SHARES * TRUTH).sum((1, 2)), rtol=1e-3)
    command("fill in.tif --regions zones.shp:kind --totals t.csv --out o.tif")
    assert pd.read_csv("t.csv")["size"].item() == pytest.approx(ZONES.union_all().area / 1e6, rel=1e-3)


def test_polygons_mask_cells_and_gather_rows(command):
    write_tiff("in.tif", HOLED)
    write(ZONES[1:], "zone.parquet")
    command("fill in.tif --mask zone.parquet --out o.tif")
    np.testing.assert_array_equal(band("o.tif", 2) > 0, GAP & (SHARES[1] > 0))
    write(points(), "in.gpkg")
    command("fill in.gpkg --target z --regions zone.parquet --totals t.csv --out o.csv")
    assert pd.read_csv("t.csv").total.item() == pytest.approx(points().clip(ZONES[1:]).z.sum())


def test_polygons_serve_a_cube_across_the_date_line():
    data = in_kilometres(HOLED).drop_vars("crs").rename(x="lon", y="lat").expand_dims(depth=[0, 5])
    data = data.assign_coords(lon=np.arange(175.5, 187), lat=np.arange(12.0)).transpose("lon", "depth", "lat")
    zone = gpd.GeoSeries([shapely.box(-180, 0, -176.75, 7.5)], pd.Index(["east"], name="side"), "EPSG:4326")
    result = fill(data, mask=zone, regions=[zone, "depth"], nn_count=10)
    np.testing.assert_allclose(result["size"].sel(region="east"), [3.25 * 7.5] * 2)
    assert result["sd"].count() == 2 * 4


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("zones.gpkg --target z", "must hold single points"),
        ("in.gpkg --target z --mask in.gpkg", "must hold polygons, but it has a Point"),
        ("in.gpkg --target z --mask far.gpkg", "far.gpkg does not overlap in.gpkg"),
        ("in.gpkg --target z --crs EPSG:28992", "--crs is for a file that states no projection"),
        ("in.gpkg --target z --layer wells", "cannot be read as GeoPackage"),
        ("two.gpkg --target z", "has 2 layers of points: a, b"),
    ],
)
def test_mistakes_are_named(command, words, cause):
    write(points(), "in.gpkg")
    write(ZONES.assign(z=1), "zones.gpkg")
    write(ZONES.set_crs("EPSG:32633", allow_override=True), "far.gpkg")
    for layer in "ab":
        points().to_file("two.gpkg", layer=layer)
    assert cause in command(f"fill {words} --out o.csv", 1)


def test_without_the_extra_the_message_says_what_to_install(command, monkeypatch):
    write(points(), "in.gpkg")
    monkeypatch.delitem(sys.modules, "torch_muygps.io.vectors.files", raising=False)
    monkeypatch.setitem(sys.modules, "geopandas", None)
    assert "pip install 'torch_muygps[vector]'" in command("fit in.gpkg --target z --out m.pt", 1)


def test_a_model_takes_points_and_remembers_their_projection():
    table, data = survey(), points()
    expected = LocalMuyGP(table[["x", "y"]], table.z, nn_count=99).predict(table[["x", "y"]] + 100).mean
    save(LocalMuyGP(data.geometry, data.z, nn_count=99), "m.pt")
    moved = data.set_geometry(data.translate(100, 100)).to_crs("EPSG:4326")
    np.testing.assert_allclose(load("m.pt").predict(moved).mean, expected, rtol=1e-6)
    model, at = LocalMuyGP(table[["x", "y"]], table.z), {"x": [601e3, 602e3], "y": [5.19e6, 5.195e6]}
    np.testing.assert_array_equal(
        model.predict(ZONES.assign(**at)).mean, model.predict(pd.DataFrame(at)).mean
    )
    with pytest.raises(InputError, match="train_X must hold points"):
        LocalMuyGP(ZONES.geometry, [1.0, 2.0])


def test_polygons_are_classes(command):
    halves = shapely.box([590_000, 605_000], 5_180_000, [605_000, 620_000], 5_210_000)
    write(gpd.GeoDataFrame({"type": ["clay", "peat"]}, geometry=halves, crs=UTM), "soils.gpkg")
    rows = points()
    truth = 10.0 * (rows.geometry.x > 605_000)
    noise = np.random.default_rng(0).normal(0, 0.1, len(rows))
    write(rows.assign(z=(truth + noise).mask(rows.index % 4 == 0)), "in.gpkg")
    command("fill in.gpkg --target z --covariates soils.gpkg:type --categorical soils.gpkg:type --out o.gpkg")
    assert (read("o.gpkg").z_mean - truth).abs().max(skipna=False) < 0.5
