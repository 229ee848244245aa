"""Stacks: places that recur along an axis are predicted from their own history."""

import copy
import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.ndimage import gaussian_filter

from tests import dense
from tests.models.local_helpers import assert_same_predictions
from torch_muygps import FastMean, LocalMuyGP, cross_validate, fit, load, save, scores
from torch_muygps.cli import main
from torch_muygps.core.history.axis import Axis
from torch_muygps.errors import InputError, OutlierWarning
from torch_muygps.kriging.solver import Solver
from torch_muygps.training.history.estimate import Estimator
from torch_muygps.training.holdout import likelihood
from torch_muygps.training.holdout.stack import Stack
from torch_muygps.training.local import history
from torch_muygps.xarray import fill

pytestmark = pytest.mark.filterwarnings("ignore::torch_muygps.errors.MuyGPWarning")
QUICK = {"seed": 0, "batch_size": 2048}
SIDE = 20


def scene(dates=12, seed=0):
    """Rows of (x, y, day) with a rough pattern, a level for each day and smooth weather; and the clouds."""
    rng = np.random.default_rng(seed)

    def smooth(width, count):
        field = gaussian_filter(rng.normal(size=(count, SIDE, SIDE)), (0, width, width), mode="wrap")
        return field / field.std()

    values = 2 * smooth(0.6, 1) + rng.normal(0, 3, (dates, 1, 1)) + 0.5 * smooth(4, dates)
    days = np.cumsum(rng.choice([1, 2, 400], dates, p=[0.5, 0.3, 0.2])).astype(float)
    X = np.stack(np.meshgrid(days, *[np.arange(SIDE)] * 2, indexing="ij"), -1)[..., ::-1].reshape(-1, 3)
    return X, values.ravel() + rng.normal(0, 0.1, len(X)), smooth(2.5, dates).ravel() > 0.7


def stations(count=40, dates=120):
    """Pairs of neighbours follow different weather, and each is shared with stations farther off."""
    rng = np.random.default_rng(0)
    places, kind = rng.random((count, 2)), np.arange(count) % 8
    values = rng.normal(size=(dates, 8))[:, kind] * rng.uniform(0.5, 2, count) + rng.normal(0, 2, count)
    X = np.column_stack([np.tile(places, (dates, 1)), np.arange(dates).repeat(count)])
    since = X[:, 2] - np.tile(rng.integers(0, 2 * dates, count), dates)
    return X, values.ravel() + rng.normal(0, 0.1, len(X)), (since >= 0) & (since < 15)


def fitted(X, y, gaps, **options):
    model = LocalMuyGP(X[~gaps], y[~gaps], **options)
    return model, fit(model, predict_at=X[gaps], **QUICK)


@pytest.fixture(scope="module")
def cloudy():
    """A model that has seen neither two dates nor a tenth of the places, with the truth."""
    X, y, clouds = (part[: 13 * SIDE**2] for part in scene(14))
    days = np.unique(X[:, 2])
    new = {"date": np.isin(X[:, 2], days[[5, -1]]), "place": (X[:, 0] + 3 * X[:, 1]) % 10 == 0}
    unseen = new["date"] | new["place"]
    model = LocalMuyGP(X[~clouds & ~unseen], y[~clouds & ~unseen])
    report = fit(model, predict_at=X[clouds & ~unseen], **QUICK)
    return (
        model,
        report,
        X,
        y,
        {"cloud": clouds & ~unseen, "date": new["date"], "place": new["place"] & ~new["date"]},
    )


def with_covariation(X, y, gaps):
    """A fitted model that has that term, whether or not the fit chose it."""
    model = fitted(X, y, gaps)[0]
    recorder = history.Recorder(
        process := model.process(),
        Stack.of(process.data),
        ~torch.from_numpy(gaps[~gaps]),
        process.hyper.history.record.metric,
    )
    record = recorder.with_covariation(
        process.hyper.history.record, torch.tensor([3.0, recorder.spread]).double()
    )
    model.set_hyperparameters(history=record.packed())
    return model


@pytest.fixture(scope="module")
def network():
    return with_covariation(*stations()), *stations()


def test_clouds_are_filled_from_the_other_dates(cloudy):
    model, report, X, y, kinds = cloudy
    reached = scores(y[kinds["cloud"]], model.predict(X[kinds["cloud"]]))
    assert report.history[:2] == ("levels", "pattern") and "history" in report.message
    # The noise alone is 0.1, and the pattern, which no neighbour shows, is 2.
    assert reached["rmse"] < 0.3 and 0.9 < reached["coverage"] < 0.99


@pytest.mark.parametrize(("kind", "worst"), [("place", 1.7), ("date", 6.0)])
def test_what_was_never_seen_has_honest_intervals(kind, worst, cloudy):
    model, _, X, y, kinds = cloudy
    predicted = model.predict(X[kinds[kind]])
    reached = scores(y[kinds[kind]], predicted)
    assert reached["rmse"] < worst and reached["coverage"] > 0.88 and predicted.stddev.mean() < worst
    if kind == "date":  # Its level is unknown, but its pattern is not.
        assert (predicted.mean.numpy() - y[kinds[kind]])[: SIDE**2].std() < 1.2


def test_outages_are_filled_from_the_stations_that_move_alike():
    X, y, gaps = stations()
    model, report = fitted(X, y, gaps)
    reached = scores(y[gaps], model.predict(X[gaps]))
    assert "slopes" in report.history and reached["rmse"] < 0.4 and reached["coverage"] > 0.88


def test_a_stack_of_two():
    X, y, clouds = scene(2, seed=3)
    model, _ = fitted(X, y, clouds)
    seen_once = clouds & ~np.roll(clouds, SIDE**2)
    assert scores(y[seen_once], model.predict(X[seen_once]))["rmse"] < 1.0
    assert scores(y[clouds], model.predict(X[clouds]))["coverage"] > 0.85


def test_a_stack_of_two_with_hardly_anything_on_one_date():
    X, y, _ = scene(2, seed=3)
    gaps = (X[:, 2] > X[0, 2]) & (X[:, 0] + X[:, 1] > 4)
    reached = scores(y[gaps], fitted(X, y, gaps)[0].predict(X[gaps]))
    assert reached["rmse"] < 0.75 * y[gaps].std() and reached["coverage"] > 0.9


def test_a_third_date_gets_the_pattern_of_two():
    X, y, _ = scene(3)
    gaps = X[:, 2] == X[-1, 2]
    predicted = fitted(X, y, gaps)[0].predict(X[gaps])
    assert (predicted.mean.numpy() - y[gaps]).std() < 0.5 * y[gaps].std()
    assert scores(y[gaps], predicted)["coverage"] > 0.9


def test_moving_weather_keeps_the_plain_kernel():
    X, _, clouds = scene(6)
    X[:, 2] = np.arange(6).repeat(SIDE**2)
    y = np.sin((X[:, 0] - 2 * X[:, 2]) / 5) * np.cos((X[:, 1] + X[:, 2]) / 6)
    model, report = fitted(X, y, clouds, nn_count=30)
    assert report.history == () and "history" not in model.hyperparameters()


def test_new_places_have_honest_intervals_where_the_plain_kernel_wins():
    """Each place's own offset is plain from its other dates, but unknown along a new line."""
    rng = np.random.default_rng(0)
    weather = gaussian_filter(rng.normal(size=(10, 24, 24)), (1.5, 3, 3))
    y = (weather / weather.std() + rng.normal(0, 0.3, (24, 24)) + rng.normal(0, 0.03, weather.shape)).ravel()
    X = np.indices(weather.shape).reshape(3, -1).T[:, [1, 2, 0]].astype(float)
    gaps = X[:, 0] == 11
    X[:, :2] += np.tile(rng.normal(0, 1e-3, (24 * 24, 2)), (10, 1))  # Only the third input can be the date.
    reached = scores(y[gaps], fitted(X, y, gaps)[0].predict(X[gaps]))
    assert reached["rmse"] < 0.42 and reached["coverage"] > 0.9


def mixed_queries(X, kinds):
    return torch.from_numpy(np.vstack([X[mask][:3] for mask in kinds.values()] + [X[:1] + 0.4]))


@pytest.mark.parametrize("name", ["cloudy", "network"])
def test_predictions_posteriors_and_draws_agree(name, request):
    if name == "cloudy":
        model, _, X, _, kinds = request.getfixturevalue(name)
        Z = mixed_queries(X, kinds)
    else:
        model, X, _, gaps = request.getfixturevalue(name)
        Z = torch.from_numpy(np.vstack([X[gaps][:5], X[gaps][:2] + [0.05, 0, 0], X[:2] + [0, 0, 0.5]]))
    predicted = model.predict(Z)
    with torch.no_grad():
        posterior = model.posterior(Z).distribution
    assert_allclose(posterior.mean, predicted.mean)
    assert_allclose(posterior.covariance_matrix.diagonal(), predicted.latent_variance, rtol=1e-6)
    draws, spread = model.simulate(Z, 2000, seed=0), predicted.latent_variance.sqrt()
    assert ((draws.mean(0) - predicted.mean) / spread).abs().max() < 0.1
    assert ((draws.T.cov() - posterior.covariance_matrix) / spread.outer(spread)).abs().max() < 0.2
    assert_allclose(model.simulate(Z[3:5], 3, seed=0), draws[:3, 3:5], rtol=1e-6)
    total = model.totals(Z, seed=0).total
    assert total.stddev.item() == pytest.approx(posterior.covariance_matrix.sum().sqrt().item(), rel=0.15)
    at = (Z[-1:] + 0.01).requires_grad_()
    assert torch.autograd.gradcheck(lambda x: model.posterior(x).mean, at, atol=1e-4)
    assert model.condition_on_observations(Z[None, :1], torch.ones(2, 1, 1, 1)).posterior(
        Z
    ).variance.shape == (2, 1, len(Z), 1)


def test_the_covariation_is_the_tapered_covariance_of_the_other_dates(network):
    model, X, *_ = network
    record, Z = model.hyper.history.record, torch.from_numpy(X[:80])
    places = model.hyper.history.find(Z)[0]
    anomalies, points = record.anomalies[places].numpy().copy(), (Z[:, :2] @ record.metric).numpy()
    anomalies[np.arange(80), X[:80, 2].astype(int)] = 0
    taper = dense.correlation(points, points, 0.5, record.taper[1].item()) * (X[:80, 2:] == X[:80, 2])
    with torch.no_grad():
        added = model.forward(Z).covariance_matrix - model.covar_module(Z).to_dense()
    assert_allclose(added, 3 * model.hyperparameters()["scale"] * anomalies @ anomalies.T * taper, atol=1e-7)


@pytest.mark.parametrize("name", ["cloudy", "network"])
def test_every_way_of_keeping_a_model_keeps_its_history(name, request, tmp_path):
    model = request.getfixturevalue(name)[0]
    X, y = model.train_inputs[0], model.train_targets
    Z = torch.cat([X[:3], X[:3] + 0.3])
    save(model, tmp_path / "model.pt")
    (rebuilt := LocalMuyGP(X, y)).load_state_dict(model.state_dict())
    for other in (load(tmp_path / "model.pt"), rebuilt, pickle.loads(pickle.dumps(model))):
        assert_same_predictions(model, other, Z)
    (carried := LocalMuyGP(X, y)).set_hyperparameters(**model.hyperparameters())
    assert_allclose(carried.predict(Z, nn_count=50).mean, model.predict(Z, nn_count=50).mean, atol=0.05)
    assert_allclose(FastMean(model)(X[:5]), model.predict(X[:5]).mean, atol=1e-6)
    assert (model.leave_one_out().mean - y).std() < 0.4


def test_a_history_stays_until_the_mean_and_the_scale_are_both_replaced(cloudy):
    kept, replaced, refitted = (copy.deepcopy(cloudy[0]) for _ in range(3))
    kept.set_hyperparameters(nugget=0.1)
    replaced.set_hyperparameters(mean=0.0, scale=4.0)
    fit(refitted, method="lbfgs", seed=0, batch_size=64)
    assert [len(each.history) > 0 for each in (kept, replaced, refitted)] == [True, False, False]
    with pytest.raises(InputError, match="history must be"):
        kept.set_hyperparameters(history=[1.0, 2.0])
    with pytest.raises(InputError, match="other numbers of inputs"):
        LocalMuyGP([0.0, 1.0], [0.0, 1.0]).set_hyperparameters(history=kept.history)


def test_two_outputs_a_gross_value_and_a_fit_on_some_of_the_dates(monkeypatch):
    monkeypatch.setattr(history, "_MOST_ROWS", 4000)
    X, y, clouds = scene(20)
    Y, spoiled = np.column_stack([y, 5 - 100 * y]), np.flatnonzero(~clouds)[1700]
    given = Y - 9999 * (np.arange(len(Y)) == spoiled)[:, None] * [1, 100]
    model, report = fitted(X.astype("f4"), given.astype("f4"), clouds)
    assert 1700 in report.outliers
    assert (np.abs(model.predict(X[clouds]).mean.numpy() - Y[clouds]).mean(0) < [0.25, 25]).all()


@pytest.mark.parametrize("with_slopes", [False, True])
def test_a_cells_own_value_does_not_enter_its_row(with_slopes):
    X, y, clouds = scene()
    values, points = (
        torch.from_numpy(np.where(clouds, np.nan, y)).view(12, -1),
        torch.from_numpy(X[: SIDE**2, :2].copy()),
    )
    place, tables = int((~values[3].isnan()).nonzero()[40]), torch.empty(2, 1, 12, SIDE**2).double()
    for step, table in enumerate(tables):
        (moved := values.clone())[3, place] += 0.5 * step
        Estimator(moved, points, Solver(False)).tables(torch.arange(12), (with_slopes,), table)
    change = (tables[1] - tables[0])[0, :, place]
    assert change[3].abs() < 0.025 < change.sum() / 11


def test_an_axis_kriges_as_a_dense_gp_does():
    rng = np.random.default_rng(0)
    points, values, queries = rng.random((9, 2)), rng.normal(size=9), rng.random((4, 2))
    axis, asked = (
        Axis(torch.from_numpy(points), 0.3, 0.7),
        torch.from_numpy(np.vstack([queries, points[2] + 1e-6])),
    )
    found = axis.between(asked, axis.find(asked))
    mean, variance = dense.posterior(
        points, values, queries, nu=0.3, lengthscale=0.7, scale=1, nugget=0, mean=0
    )
    assert_allclose(
        (found.weights * torch.from_numpy(values)[found.neighbors]).sum(1), [*mean, values[2]], atol=1e-6
    )
    assert_allclose(found.variance, [*variance, 0], atol=1e-6)


@given(st.permutations(range(3)), st.integers(0, 9))
def test_the_dates_are_found_in_any_column_and_order_of_rows(columns, seed):
    X, y, clouds = scene(seed=seed)
    rows = np.random.default_rng(seed).permutation(np.flatnonzero(~clouds))
    stack = Stack.of(LocalMuyGP(X[rows][:, columns], y[rows]).training_data)
    assert stack.axis == columns.index(2)
    assert_allclose(stack.times[stack.date], X[rows, 2])


def test_scattered_rows_and_single_images_are_no_stacks():
    X, y, _ = scene()
    for inputs in (X + np.random.default_rng(0).random(X.shape), X[: SIDE**2, :2]):
        assert Stack.of(LocalMuyGP(inputs, y[: len(inputs)]).training_data) is None


@pytest.mark.parametrize("asked", [True, False])
def test_validation_hides_runs_like_the_real_outages(asked, network):
    model, X, y, gaps = network
    result = cross_validate(model, predict_at=X[gaps] if asked else None, refit=False, folds=2, seed=0)
    hidden = pd.DataFrame(X[~gaps][result.rows[result.fold == 0]]).sort_values([0, 2])
    assert result.design == "gaps" and (hidden[2].diff() == 1).mean() > 0.8
    real = scores(y[gaps], model.predict(X[gaps]))["rmse"]
    assert result.scores["rmse"] == pytest.approx(real, rel=0.5)


def test_xarray_and_the_commands_use_it_with_depths_as_with_dates(tmp_path, capsys):
    _, y, clouds = scene(6)
    axes = {"depth": [0.0, 5, 10, 50, 200, 1000], "y": np.arange(SIDE), "x": np.arange(SIDE)}
    data = xr.DataArray(np.where(clouds, np.nan, y).reshape(6, SIDE, SIDE), axes, name="t")
    filled = fill(data)["mean"].values.ravel()
    assert np.std((filled - y)[clouds]) < 0.5
    data.to_dataframe().to_csv(table := tmp_path / "in.csv")
    assert not main(
        ["fit", str(table), "--target", "t", "--inputs", "x", "y", "depth", "--out", str(tmp_path / "m.pt")]
    )
    assert "Used each place's history: levels, pattern" in (printed := capsys.readouterr()).err + printed.out
    assert len(printed.out) < 2000 and len(load(tmp_path / "m.pt").history)


def test_hidden_rows_give_the_kernel_no_terms(monkeypatch):
    """They lack their nearest neighbours, so their errors would be one gap's, counted many times."""
    monkeypatch.setattr(likelihood, "_LONGEST_ORDER", 256)
    X, y, clouds = scene()
    process, hidden = LocalMuyGP(X, y).process("predict"), torch.from_numpy(clouds)
    process = replace(process, pool=process.pool._replace(hidden=hidden))
    rows = likelihood.likelihood_batch(process, 1000, np.random.default_rng(0)).rows
    assert len(rows) > likelihood._LONGEST_ORDER and not hidden[rows].any()


def test_fill_names_a_wrong_cell_by_its_place_and_no_cell_that_only_lacks_a_history():
    rng = np.random.default_rng(2)
    values = rng.normal(size=(40, 40)) + np.arange(5)[:, None, None] + rng.normal(0, 0.1, (5, 40, 40))
    for day in range(5):
        values[day, 4 * day + 4 : 4 * day + 12, 5:20] = np.nan
    values[1, 35, 30] = 900
    cube = xr.DataArray(
        values, {"time": pd.date_range("2024-06-01", periods=5), "y": range(40), "x": range(40)}
    )
    with pytest.warns(OutlierWarning, match=r"^data is .* = \(30, 35, 2024-06-02\)\. The fit"):
        fill(cube, seed=2)
