"""``fill`` on Dask, against the result in memory and the truth."""

import gc
import threading
import weakref

import dask
import dask.array as da
import numpy as np
import pytest
import torch
import xarray as xr
from botorch.models.transforms import Log, Standardize

from tests.chunks import SIDE, field, quick_fit, rmse, shrink, smooth
from torch_muygps import LocalMuyGP
from torch_muygps.errors import InputError, MemoryLimitError
from torch_muygps.filling import modelling, survey
from torch_muygps.io.rasters import cells
from torch_muygps.training.history.parts import SharedHistory
from torch_muygps.training.history.records import Recorder
from torch_muygps.training.holdout.stack import Stack
from torch_muygps.xarray import fill

TRUTH, CLOUDY = field()


@pytest.fixture(autouse=True)
def small(monkeypatch):
    shrink(monkeypatch)


@pytest.fixture
def quick(monkeypatch):
    monkeypatch.setattr(modelling, "fit", quick_fit)


def assert_alike(lazy, whole, share=0.05):
    """Equal gaps, and differences that are a small ``share`` of the error bars. Ties on a grid leave some."""
    assert dask.is_dask_collection(lazy)
    lazy = lazy.compute()
    xr.testing.assert_identical(lazy.isnull(), whole.isnull())
    xr.testing.assert_identical(*(own["mean"].where(own["sd"].isnull()) for own in (lazy, whole)))
    for name in ("mean", "sd", "lower", "upper"):
        assert lazy[name].dtype == whole[name].dtype
        assert np.sqrt((((lazy[name] - whole[name]) / whole["sd"]) ** 2).mean()) < share
    return lazy


def test_a_fit_on_windows_is_nearly_as_good_as_one_on_all(monkeypatch):
    truth, cloudy = field((150, 170))
    whole, sizes, build = fill(cloudy, nn_count=20), [], modelling.LocalMuyGP
    shrink(monkeypatch, fitted_places=9000)
    monkeypatch.setattr(modelling, "LocalMuyGP", lambda X, *a, **k: sizes.append(len(X)) or build(X, *a, **k))
    lazy = fill(cloudy.chunk(y=40, x=-1), nn_count=20)
    assert lazy["sd"].chunks == cloudy.chunk(y=40, x=-1).chunks
    assert len(sizes) == 1 and sizes[0] < cloudy.count() / 2
    lazy = lazy.compute()
    assert rmse(lazy, truth) < 1.05 * rmse(whole, truth)  # Windows this small leave the fit to some chance.
    assert 0.92 < ((lazy["lower"] < truth) & (truth < lazy["upper"])).sum() / cloudy.isnull().sum() < 0.98


def test_a_gap_wider_than_a_chunk_has_no_seams(quick):
    truth, cloudy = field((128, 128))
    cloudy = truth.where(np.hypot(truth.y - 64, truth.x - 48) > 38)
    whole = fill(cloudy, nn_count=30)
    lazy = assert_alike(fill(cloudy.chunk(50), nn_count=30), whole)
    assert rmse(lazy, truth) < 1.02 * rmse(whole, truth)
    for dim in "xy":
        steps = [abs(own["mean"].diff(dim)).isel({dim: slice(SIDE - 1, None, SIDE)}) for own in (lazy, whole)]
        assert steps[0].mean() < 1.05 * steps[1].mean()


def test_patches_in_chunks_agree_with_the_whole_across_a_wide_gap(monkeypatch):
    def fit_for_patches(model, **options):
        model.neighborhood = "patches"
        return quick_fit(model, **options)

    monkeypatch.setattr(modelling, "fit", fit_for_patches)
    truth = field((96, 96))[0]
    cloudy = truth.where(np.hypot(truth.y - 48, truth.x - 40) > 30)
    assert_alike(fill(cloudy.chunk(50)), fill(cloudy))


def test_the_halo_goes_round_the_globe(quick, monkeypatch):
    monkeypatch.setattr(survey, "COPIED_PLACES", 10)
    truth = TRUTH[:20].rename(y="lat", x="lon").assign_coords(lat=np.arange(20.0), lon=4.0 * np.arange(90))
    cloudy = truth.where(truth.lon > 8)
    assert_alike(fill(cloudy.chunk(), nn_count=20), fill(cloudy, nn_count=20))


@pytest.mark.parametrize(
    "options",
    [
        {"mask": (TRUTH.x < 40).chunk(7), "quantiles": 0.9, "exceed": 10, "level": 0.8},
        {"max_distance": 1.5, "limits": (0, 20)},
        {"noise": (0.001 * (1 + TRUTH.x / 30) + 0 * CLOUDY).chunk(11), "outcome_transform": Standardize(1)},
        {"noise": 0.01, "mask": np.eye(70, 90) == 0, "inputs": ["y", "x"]},
        {"outcome_transform": Log()},
    ],
    ids=lambda options: "-".join(options),
)
def test_arguments_mean_what_they_do_in_memory(quick, options):
    data = CLOUDY.astype("f4").assign_attrs(units="K")
    assert_alike(fill(data.chunk(25), nn_count=20, **options), fill(data, nn_count=20, **options))


def test_covariates_may_be_chunked_and_ordered_in_another_way(quick):
    height = TRUTH.copy(data=smooth(TRUTH.shape, 0.5, 3))
    soil = xr.where(TRUTH.x < 20, "sand", xr.where(height > 0.5, "clay", "peat"))
    zone = (TRUTH.y // 30).astype(int).assign_attrs(flag_values=[0, 1, 2])
    effect = 2 * height + 3 * (soil == "clay") + 2 * (zone == 1)
    data = (CLOUDY + effect).assign_coords(zone=zone)
    given = {"height": height.T[::-1].chunk(13), "soil": soil, "zone": "zone"}
    whole = fill(data, covariates=given, nn_count=20)
    lazy = assert_alike(fill(data.chunk(y=9), covariates=given, nn_count=20), whole)
    assert rmse(lazy, TRUTH + effect) < 0.2


def test_a_stack_keeps_its_history_whichever_way_it_is_chunked(monkeypatch):
    shape, rng = (10, 48, 64), np.random.default_rng(0)
    values = 2 * rng.normal(size=shape[1:]) + 5 * rng.normal(size=(10, 1, 1)) + 0.5 * smooth(shape, 4, 1)
    days = np.datetime64("2024-01-01", "ns") + np.arange(10) * np.timedelta64(1, "D")
    axes = {"time": days, "y": np.arange(48.0), "x": np.arange(64.0)}
    truth = xr.DataArray(values + 0.2 * rng.normal(size=shape), axes)
    cloudy = truth.where(smooth(shape, 2, 2) < 0.8)
    cloudy[3, :, :42] = np.nan  # Two tiles see nothing of this date, not even in their halos.
    whole = fill(cloudy, nn_count=20)
    shrink(monkeypatch, fitted_places=2000)
    monkeypatch.setattr(survey, "COPIED_PLACES", 600)
    by_date = fill(cloudy.chunk(time=1), nn_count=20).compute()
    assert rmse(by_date, truth) < min(1.05 * rmse(whole, truth), 0.5)
    xr.testing.assert_allclose(fill(cloudy.chunk(x=20, y=30), nn_count=20).compute(), by_date)


def test_a_part_of_a_stack_gets_the_history_that_it_has_in_the_whole():
    shape, rng = (12, 30, 30), np.random.default_rng(0)
    values = rng.normal(size=shape[1:]) * rng.normal(2, 0.5, (12, 1, 1)) + smooth(shape, 3, 1)
    column, row, day = np.nonzero(rng.random(shape).T < 0.8)
    X, y = np.column_stack([column, row, day]).astype(float), values[day, row, column]
    model = LocalMuyGP(X, y)
    process = model.process(pooled=False)
    stack = Stack.along(process.data.inputs, 2)
    recorder = Recorder(process, stack, torch.ones(len(X), dtype=torch.bool), torch.eye(2).double())
    (record,) = recorder.records(slopes=(True,))
    process = process.keep_history(
        recorder.with_covariation(record, torch.tensor([1.0, 5.0]).double()).packed()
    )
    history, part, inner = SharedHistory.of(process), model.snapshot(), X[column < 10]
    part.set_train_data(X[column < 20], y[column < 20], strict=False)
    history.give_to(part.process(pooled=False))
    found, expected = (own.process().locate(torch.tensor(inner), None) for own in (part, model))
    torch.testing.assert_close(found.mean, expected.mean, atol=0.02, rtol=0)
    sizes = [own.hyper.history.record.anomalies[:300].square().mean() for own in (part, model)]
    torch.testing.assert_close(*sizes, atol=0, rtol=0.01)


def test_only_the_chunks_asked_for_are_predicted_each_on_one_thread(quick, monkeypatch):
    counts, predict, before = [], modelling.Filler.predict, torch.get_num_threads()

    def counting(filler, points):
        counts.append(torch.get_num_threads())
        return predict(filler, points)

    monkeypatch.setattr(modelling.Filler, "predict", counting)
    torch.set_num_threads(2)
    try:
        lazy = fill(CLOUDY.chunk(SIDE), nn_count=20)
        assert counts == []
        lazy.isel(y=slice(5), x=slice(40)).compute(num_workers=2)
        assert counts == [1, 1]
        (later := threading.Thread(target=lambda: counts.append(torch.get_num_threads()))).start()
        later.join()
        assert counts[-1] == torch.get_num_threads() == 2
    finally:
        torch.set_num_threads(before)


def test_a_chunk_lets_go_of_its_rows_without_the_collector(quick, monkeypatch):
    lazy, rows, predict = fill(CLOUDY.chunk(), nn_count=20), [], modelling.Filler.predict

    def noting(filler, points):
        rows.append(weakref.ref(filler.model.train_inputs[0]))
        return predict(filler, points)

    monkeypatch.setattr(modelling.Filler, "predict", noting)
    gc.disable()
    try:
        lazy.compute(scheduler="sync")
        assert [own() for own in rows] == [None] * 9
    finally:
        gc.enable()


def test_progress_is_shown_on_request(quick, capsys):
    fill(CLOUDY.chunk(), nn_count=20, progress=True)
    assert "survey" in (shown := capsys.readouterr().err) and "/9" in shown


@pytest.mark.parametrize("options", [{"regions": True}, {"template": TRUTH[:3]}, {"groups": TRUTH.x // 30}])
def test_what_needs_the_whole_works_in_memory_or_is_named(quick, monkeypatch, options):
    data = CLOUDY[:12, :40]
    xr.testing.assert_identical(*(fill(own, nn_count=10, **options) for own in (data.chunk(), data)))
    monkeypatch.setattr(cells, "MAX_CELLS", 100)
    with pytest.raises(MemoryLimitError, match=f"With {next(iter(options))} it cannot"):
        fill(data.chunk(), **options)


@pytest.mark.parametrize(
    ("data", "options", "cause"),
    [
        (CLOUDY * np.nan, {}, "0 value"),
        (CLOUDY.where(CLOUDY.x < 89, np.inf), {}, "data is infinite"),
        (CLOUDY, {"noise": 80 - CLOUDY.x}, "x 80.5, .* noise is negative"),
        (CLOUDY, {"mask": CLOUDY[:5]}, "mask is not on the data's grid"),
        (CLOUDY, {"covariates": "height"}, "covariates names 'height'"),
    ],
)
def test_bad_input_is_named_before_the_fit(data, options, cause, monkeypatch):
    monkeypatch.delattr(modelling, "fit")
    with pytest.raises(InputError, match=cause):
        fill(data.chunk(), **options)


def test_more_chunks_than_memory_can_list_are_refused():
    with pytest.raises(MemoryLimitError, match="Filling in chunks needs"):
        axis = np.arange(10.0**6)
        fill(xr.DataArray(da.zeros((10**6, 10**6), chunks=10**5), {"y": axis, "x": axis}))


def test_a_raster_without_gaps_comes_back():
    result = fill(TRUTH.chunk()).compute()
    assert (result["mean"] == TRUTH).all() and result["sd"].isnull().all()
