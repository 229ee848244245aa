"""``fill`` for files that do not fit in memory, on threads and on a cluster of two processes."""

import os
import shutil
import signal
from pathlib import Path

import numpy as np
import pytest
import rasterio
import xarray as xr
from distributed import Client, LocalCluster

from tests.chunks import SIDE, field, quick_fit, shrink, smooth
from torch_muygps.cli import chunked
from torch_muygps.filling import modelling
from torch_muygps.io.rasters import cells, geotiff
from torch_muygps.io.rasters.files import RasterFile
from torch_muygps.xarray import fill

TRUTH, CLOUDY = field()
STATISTICS = ("mean", "sd", "lower", "upper")


def write_tiff(name, values):
    place = {"crs": "EPSG:32633", "transform": rasterio.transform.from_origin(0, 70, 1, 1)}
    with rasterio.open(name, "w", "GTiff", 90, 70, 1, dtype="int16", nodata=-1, **place) as file:
        file.write(np.nan_to_num(1000 * np.asarray(values)[::-1], nan=-1).astype("int16"), 1)
        file.scales, file.descriptions = [0.001], ["v"]


@pytest.fixture
def run(command, monkeypatch):
    """As ``command``, among the same small raster in each format."""
    shrink(monkeypatch)
    monkeypatch.setattr(modelling, "fit", quick_fit)
    height = TRUTH.copy(data=smooth(TRUTH.shape, 1, 3))
    more = {
        "height": height,
        "zone": TRUTH.x // 30 + 0 * height,
        "west": 1 * (TRUTH.x < 40),
        "sd": 0.1 + 0 * TRUTH,
    }
    dataset = xr.Dataset({"v": CLOUDY.astype("f4"), "coded": CLOUDY.fillna(-999), **more})
    dataset.to_netcdf("in.nc")
    dataset.to_zarr("in.zarr", consolidated=False)
    write_tiff("in.tif", CLOUDY)
    return command


def read(name, target="v"):
    file = RasterFile(Path(name))
    return xr.Dataset({own: file.read(f"{target}_{own}", "").sortby("y") for own in STATISTICS})


def assert_alike(first, second):
    xr.testing.assert_equal(first.isnull(), second.isnull())
    assert first["sd"].count() > 100
    for name in STATISTICS:
        assert first[name].dtype == second[name].dtype
        assert np.sqrt((((first[name] - second[name]) / second["sd"]) ** 2).mean()) < 0.05


def snapshot():
    return {path: path.is_file() and path.read_bytes() for path in Path().rglob("*")}


@pytest.mark.parametrize("source", ["nc", "tif", "zarr"])
def test_a_file_past_the_limit_is_filled_in_chunks_into_each_format(run, monkeypatch, source):
    assert "chunks" not in run(f"fill in.{source} --target v --out whole.zarr")
    monkeypatch.setattr(cells, "MAX_CELLS", CLOUDY.size - 1)
    for suffix in ("nc", "tif", "zarr"):
        assert "9 chunks" in run(f"fill in.{source} --target v --out out.{suffix}")
    monkeypatch.setattr(cells, "MAX_CELLS", CLOUDY.size)
    for suffix in ("nc", "tif", "zarr"):
        assert_alike(*(read(name).reset_coords(drop=True) for name in (f"out.{suffix}", "whole.zarr")))
    assert abs(read("out.tif")["mean"] - TRUTH).max() < 0.6
    with rasterio.open("out.tif") as file:
        assert file.block_shapes[0] == (SIDE, SIDE) and file.compression.name == "deflate"
    if source == "tif":
        for name in ("out.nc", "out.zarr"):
            with xr.open_dataset(name, decode_coords="all") as result:
                assert "33N" in result["v_sd"].spatial_ref.attrs["crs_wkt"]


@pytest.mark.parametrize(
    ("target", "words"),
    [
        ("v", "--covariates height zone --categorical zone --mask west --noise-sd sd"),
        ("coded", "--missing -999 --log --max-distance 1.5 --level 0.5"),
    ],
)
def test_options_mean_what_they_do_in_memory(run, target, words):
    run(f"fill in.nc --target {target} {words} --out whole.nc")
    run(f"fill in.nc --target {target} {words} --out out.nc --scheduler threads")
    assert_alike(read("out.nc", target), read("whole.nc", target))


def test_dated_files_go_to_a_folder_or_to_bands(run):
    names = [f"2024-05-0{day}.tif" for day in (1, 2)]
    for day, name in enumerate(names):
        write_tiff(name, (TRUTH + day).where(smooth(TRUTH.shape, 1, day) < 1.5))
    for words in ("whole", "out --scheduler threads", "out.tif --scheduler threads"):
        run(f"fill {' '.join(names)} --out {words}")
    for day, name in enumerate(names):
        assert_alike(result := read(f"out/{name}"), read(f"whole/{name}"))
        with rasterio.open("out.tif") as file:
            assert file.descriptions[2 + day] == f"v_sd time={name[:10]}"
            np.testing.assert_array_equal(file.read(3 + day)[::-1], result["sd"])


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("--out o.nc --totals t.csv", "--totals cannot go"),
        ("--out o.nc --plot p.png", "--plot cannot go"),
        ("--out o.csv", "--out in .nc, .zarr or .tif"),
        ("--out o.nc --limits 0 11", "outside --limits"),
        ("--out in.zarr", "would replace the input"),
        ("--out folder.zarr", "is no Zarr store"),
    ],
)
def test_what_cannot_be_done_is_refused_before_the_fit(run, monkeypatch, words, cause):
    monkeypatch.setattr(cells, "MAX_CELLS", 100)
    monkeypatch.delattr(modelling, "fit")
    Path("folder.zarr").mkdir()
    before = snapshot()
    assert cause in run(f"fill in.zarr --target v {words}", 1)
    assert snapshot() == before


def test_a_damaged_store_is_named(run):
    next(part for part in Path("in.zarr/v/c").rglob("*") if part.is_file()).write_bytes(b"damaged")
    assert "in.zarr is not a whole Zarr store" in run(
        "fill in.zarr --target v --out o.nc --scheduler threads", 1
    )


def test_a_result_that_the_disk_cannot_hold_is_refused_before_any_work(run, monkeypatch):
    usage = shutil.disk_usage(".")._replace(free=4 * 4 * CLOUDY.size - 1)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: usage)
    monkeypatch.delattr(chunked, "Tiles")
    assert "its disk has only" in run("fill in.zarr --target v --out o.tif --scheduler threads", 1)


@pytest.mark.parametrize("suffix", ["nc", "tif", "zarr"])
@pytest.mark.parametrize("trouble", ["interrupt", "full disk"])
def test_trouble_while_writing_leaves_every_file_as_it_was(run, monkeypatch, suffix, trouble):
    resource, usual_run = pytest.importorskip("resource"), chunked.run
    usual = resource.getrlimit(resource.RLIMIT_FSIZE)
    (shutil.copytree if suffix == "zarr" else shutil.copy)(f"in.{suffix}", f"old.{suffix}")
    before = snapshot()

    def troubled(tiles, tasks, take, *rest):
        def take_some(number, result):
            take(number, result)
            if trouble == "interrupt":
                raise KeyboardInterrupt
            resource.setrlimit(resource.RLIMIT_FSIZE, (500, usual[1]))  # Writes then fail as on a full disk.

        usual_run(tiles, tasks, take_some, *rest)

    monkeypatch.setattr(chunked, "run", troubled)
    try:
        said = run(
            f"fill in.tif --out old.{suffix} --scheduler threads", 130 if trouble == "interrupt" else 1
        )
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, usual)
    assert ("interrupted" if trouble == "interrupt" else f"old.{suffix}: ") in said
    assert snapshot() == before


def test_an_interrupt_that_arrives_inside_gdal_is_not_lost(run, monkeypatch):
    write, pending = geotiff._WatchedFile.write, [signal.SIGINT]

    def interrupted(file, content):
        if len(content) > 1000 and pending:
            os.kill(os.getpid(), pending.pop())
        return write(file, content)

    monkeypatch.setattr(geotiff._WatchedFile, "write", interrupted)
    before = snapshot()
    usual = signal.signal(signal.SIGINT, signal.default_int_handler)  # A background job starts with it ignored.
    try:
        run("fill in.tif --out o.tif --scheduler threads", 130)
    finally:
        signal.signal(signal.SIGINT, usual)
    assert snapshot() == before


def test_a_cluster_gives_the_same_result_though_it_loses_a_worker(run, monkeypatch):
    run("fill in.nc --target v --out threads.nc --scheduler threads")
    usual_run, pids, taken = chunked.run, [], []

    def losing_a_worker(tiles, tasks, take, *rest):
        def take_and_kill(number, result):
            taken.append(number)
            if len(taken) == 1:
                os.kill(pids[0], 9)
            take(number, result)

        usual_run(tiles, tasks, take_and_kill, *rest)

    monkeypatch.setattr(chunked, "run", losing_a_worker)
    settings = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(**settings, silence_logs=50) as cluster:
        with Client(cluster) as client:
            pids += client.run(os.getpid).values()
            on_cluster = fill(xr.open_zarr("in.zarr", consolidated=False)["v"], nn_count=20).compute()
        run(f"fill in.nc --target v --out cluster.nc --scheduler {cluster.scheduler_address}")
    assert len({*pids} - {os.getpid()}) == 2 and sorted(taken) == [*range(9)]
    xr.testing.assert_allclose(read("cluster.nc"), read("threads.nc"))
    xr.testing.assert_allclose(on_cluster, read("threads.nc"))
