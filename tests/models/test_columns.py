"""Names, dates and masks in the tables that models take; and further inputs on the sphere."""

import pickle

import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr
from sklearn.gaussian_process.kernels import Matern
from torch.testing import assert_close

from torch_muygps import ExactMaternGP, LocalMuyGP, LocalMuyGPClassifier, fit, load, save
from torch_muygps._support.checks import as_tensor
from torch_muygps.errors import AccuracyWarning, InputError
from torch_muygps.sklearn import MuyGPRegressor

RNG = np.random.default_rng(0)
WHEN = pd.date_range("2024-03-30", periods=80, freq="97min", unit="us")
FRAME = pd.DataFrame({"x": RNG.random(80), "t": WHEN})
Y = np.sin(np.arange(80) / 9) + FRAME.x.to_numpy()
DAYS = np.column_stack([FRAME.x, (WHEN - pd.Timestamp(0)) / pd.Timedelta(days=1)])
SPELLINGS = {
    "seconds": FRAME.assign(t=WHEN.as_unit("s")),
    "nanoseconds": FRAME.assign(t=WHEN.as_unit("ns")),
    "zone": FRAME.assign(t=WHEN.tz_localize("UTC").tz_convert("Europe/Oslo")),
    "arrow": FRAME.astype({"t": "timestamp[ms][pyarrow]"}),
    "text": FRAME.assign(t=WHEN.strftime("%Y-%m-%dT%H:%MZ")),
    "objects": FRAME.to_numpy(),
    "lists": list(zip(FRAME.x, WHEN.to_pydatetime(), strict=True)),
    "reordered": FRAME[["t", "x"]].assign(other="a"),
    "renamed": FRAME.set_axis(["a", "b"], axis=1),
}
MODELS = {
    "local": lambda X: LocalMuyGP(X, Y[::2], nn_count=8),
    "exact": lambda X: ExactMaternGP(X, Y[::2]),
    "classifier": lambda X: LocalMuyGPClassifier(X, Y[::2] > 0.5, nn_count=8),
}


def answer(model, X):
    return next(part for part in vars(model.predict(X)).values() if torch.is_tensor(part))


@pytest.mark.parametrize("kind", MODELS)
def test_the_same_instants_predict_the_same_in_a_model_and_its_file(kind, tmp_path):
    save(model := MODELS[kind](FRAME[::2]), tmp_path / "model.pt")
    for copy in (model, load(tmp_path / "model.pt"), pickle.loads(pickle.dumps(model))):
        # The classifier refuses other names.
        for X in (X for name, X in SPELLINGS.items() if (kind, name) != ("classifier", "renamed")):
            assert_close(answer(copy, X), answer(model, FRAME), rtol=0, atol=0)


@pytest.mark.parametrize("name", sorted(set(SPELLINGS) - {"reordered"}))
def test_a_local_model_counts_in_days(name):
    model = MODELS["local"](SPELLINGS[name][::2])
    assert torch.equal(model.train_inputs[0], MODELS["local"](FRAME[::2]).train_inputs[0])
    assert_close(model.train_inputs[0], torch.tensor(DAYS[::2]), rtol=0, atol=1e-10)
    assert_close(model.posterior(FRAME[1:4]).mean[:, 0], model.predict(DAYS[1:4]).mean)


@pytest.mark.parametrize(
    ("times", "days"),
    [
        (np.array(["1970-02", "1971-01"], "M8[M]"), [31, 365]),
        (xr.DataArray(np.array(["1970-01-02", "1969-12-31T12"], "M8[ns]")), [1, -0.5]),
        (pd.period_range("1970-01", periods=2, freq="M"), [0, 31]),
        (pd.Series(pd.to_timedelta([6, 48], "h")), [0.25, 2]),
    ],
)
def test_a_vector_of_times_is_one_input(times, days):
    assert LocalMuyGP(times, [1.0, 2.0]).train_inputs[0][:, 0].tolist() == days


def test_a_state_from_the_first_release_counts_in_ticks_and_says_so_when_saved_again():
    ticks = FRAME.assign(t=WHEN.astype("int64"))
    old, new, newer = (MODELS["local"](X[::2]) for X in (ticks, FRAME, SPELLINGS["nanoseconds"]))
    old.set_hyperparameters(lengthscale=[0.3, 5e10])
    assert_close(answer(new, ticks), answer(new, FRAME))
    added = ("local_scale", "chosen_neighborhood", "spikes")
    new.load_state_dict({name: value for name, value in old.state_dict().items() if name not in added})
    newer.load_state_dict(new.state_dict())
    for model in (new, newer):
        assert_close(answer(model, SPELLINGS["zone"]), answer(old, ticks))


def test_missing_or_misplaced_dates_are_refused():
    model = MODELS["local"](FRAME[::2])
    with pytest.raises(InputError, match="row 3"):
        model.predict(FRAME.assign(t=WHEN.where(np.arange(80) != 3)))
    with pytest.raises(InputError, match="dates in column 0, where the model has numbers"):
        model.predict(FRAME[["t", "x"]].set_axis(["a", "b"], axis=1))
    with pytest.raises(InputError, match="row 1"):
        LocalMuyGP(np.ma.array(WHEN.values[:2], mask=[0, 1]), [1.0, 2.0])


def test_covariates_are_matched_by_name():
    extra = pd.DataFrame({"height": Y**2, "slope": RNG.random(80)})
    model = LocalMuyGP(FRAME, Y, covariates=extra, nn_count=8)
    one, other = (
        model.predict(FRAME, covariates=table).mean for table in (extra, extra[["slope", "height"]])
    )
    assert torch.equal(one, other)


@pytest.mark.filterwarnings("ignore:The PyTorch API of MaskedTensors")
def test_what_lies_under_a_mask_is_never_read():
    masked = np.ma.array([1.0, 2.0], mask=[0, 1])
    for value in (
        [masked],
        [1.0, np.ma.masked],
        torch.masked.masked_tensor(torch.ones(2), torch.tensor([True, False])),
    ):
        assert as_tensor(value, "y").flatten().isnan().tolist() == [False, True]
    assert LocalMuyGP([0.0, 1.0], [1.0, 2.0], groups=masked).group_labels == [1.0]
    hidden = np.arange(80) == 5
    with pytest.raises(ValueError, match="masked in row 5"):
        MuyGPRegressor().fit(DAYS, np.ma.array(Y, mask=hidden))
    with pytest.raises(ValueError, match="NaN"):
        MuyGPRegressor().fit(np.ma.array(DAYS, mask=np.column_stack([hidden, hidden])), Y)


def test_the_regressor_reads_tables_as_the_model_does():
    regressor = MuyGPRegressor(8, method="lbfgs", random_state=0).fit(FRAME[::2], Y[::2])
    for name in ("zone", "nanoseconds", "reordered"):
        assert np.array_equal(regressor.predict(SPELLINGS[name]), regressor.predict(FRAME))
    assert np.abs(regressor.predict(FRAME) - Y)[:-1].max() < 0.1


def on_the_globe(count):
    rng = np.random.default_rng(count)
    return np.column_stack(
        [rng.uniform(20, 380, count), rng.uniform(-80, 80, count), rng.uniform(0, 50, count)]
    )


def test_the_sphere_and_a_further_input_match_a_dense_gp(tmp_path):
    X, Z, y = on_the_globe(40), on_the_globe(7), Y[:40]
    model = LocalMuyGP(X, y, coordinates="lonlat")
    model.set_hyperparameters(nu=1.2, lengthscale=[40.0, 9.0], scale=1.0, nugget=0.01, mean=0.0)

    def placed(points):
        (lon, lat), radius = np.radians(points[:, :2].T), 180 / np.pi / 40
        unit = np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])
        return np.column_stack([radius * unit, points[:, 2] / 9])

    kernel = Matern(nu=1.2)
    expected = kernel(placed(Z), placed(X)) @ np.linalg.solve(kernel(placed(X)) + 0.01 * np.eye(40), y)
    save(model, tmp_path / "model.pt")
    assert_close(load(tmp_path / "model.pt").predict(Z - [360, 0, 0]).mean, torch.tensor(expected))
    assert_close(model.forward(Z).covariance_matrix, torch.tensor(kernel(placed(Z))))
    with pytest.raises(InputError, match="anisotropy='full'"):
        LocalMuyGP(X, y, coordinates="lonlat", anisotropy="full")


def test_sectors_in_space_and_time_are_the_same_in_every_search_and_the_fit_ignores_the_unit_of_time():
    X, Z = on_the_globe(3000), on_the_globe(400)
    y = np.sin(np.radians(2 * X[:, 0])) + np.sin(X[:, 2] / 8) + RNG.normal(0, 0.05, 3000)
    options = {"coordinates": "lonlat", "neighborhood": "sectors", "nn_count": 16}
    one, other = (LocalMuyGP(X, y, neighbors=name, **options).predict(Z).mean for name in ("kdtree", "torch"))
    assert torch.equal(one, other)
    found = []
    for unit in (1.0, 1024.0):
        fit(model := LocalMuyGP(X * [1, 1, unit], y, **options), method="lbfgs", batch_size=256, seed=0)
        found.append(model.hyperparameters()["lengthscale"] / torch.tensor([1, unit]))
    assert_close(*found, rtol=1e-3, atol=0)


@pytest.mark.parametrize("count", [0, 1])
def test_a_reversed_array_of_one_row_or_none_is_read(count):
    X = np.random.default_rng(0).random((9, 2))
    model, queries = LocalMuyGP(X, X[:, 0]), X[:count][::-1]
    assert torch.equal(model.predict(queries).mean, model.predict(queries.copy()).mean)


@pytest.mark.parametrize(
    "build",
    [
        lambda X, y: LocalMuyGP(X, y, coordinates="lonlat"),
        lambda X, y: LocalMuyGP(X, np.c_[y, y**2], coordinates="lonlat", cokriging=True),
        lambda X, y: MuyGPRegressor(coordinates="lonlat", method="lbfgs").fit(X, y),
    ],
)
@pytest.mark.filterwarnings("error::torch_muygps.errors.AccuracyWarning")
def test_a_latitude_in_the_first_column_is_pointed_out(build):
    X = pd.DataFrame(np.random.default_rng(0).random((30, 2)), columns=["Lat", "lon"])
    with pytest.warns(AccuracyWarning, match="takes the longitude first"):
        build(X, X.sum(axis=1))
    build(X[["lon", "Lat"]], X.sum(axis=1))
