"""Covariates: classes, gaps, curved effects, and the trend's own uncertainty."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import torch
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist
from sklearn.linear_model import BayesianRidge
from torch.testing import assert_close

from torch_muygps import FastMean, LocalMuyGP, analysis, cross_validate, fit, load, save, scores
from torch_muygps.cli import main
from torch_muygps.core.effects.forest import row_keys
from torch_muygps.covariates import CovariateColumns
from torch_muygps.errors import (
    AccuracyWarning,
    ExtrapolationWarning,
    InputError,
    MuyGPWarning,
    OutlierWarning,
)
from torch_muygps.training.local import curves
from torch_muygps.training.local.ridge import FLAT, ridge
from torch_muygps.xarray import fill

pytestmark = pytest.mark.filterwarnings("ignore::torch_muygps.errors.ConvergenceWarning")
OFFSETS = {"clay": 0.0, "loam": 1.5, "peat": -2.0, "sand": 0.7}


def survey(count, seed=0):
    """A slope of 2, a wave, an interaction, a class, and a covariate that does not matter."""
    rng = np.random.default_rng(seed)
    X, numbers = rng.random((count, 2)), rng.uniform(-1, 1, (count, 4))
    table = pd.DataFrame(numbers, columns=["height", "wet", "sun", "idle"])
    table["soil"] = rng.choice(list(OFFSETS), count)
    y = np.sin(5 * X).sum(1) + 2 * table.height + np.cos(4 * table.wet) + table.wet * table.sun
    return X, (y + table.soil.map(OFFSETS) + rng.normal(0, 0.2, count)).to_numpy(), table


X, Y, TABLE = survey(500)
Z, TRUTH, AT = survey(600, seed=1)


def fitted(X=X, y=Y, covariates=TABLE, **options):
    model = LocalMuyGP(X, y, covariates=covariates, **options)
    fit(model, seed=0, batch_size=2048)
    return model


@pytest.fixture(scope="module")
def model():
    return fitted()


def test_curves_beat_plain_slopes_and_both_cover(model):
    curved, plain = (
        scores(TRUTH, each.predict(Z, covariates=AT)) for each in (model, fitted(trend="linear"))
    )
    assert curved["rmse"] < 0.32 and plain["rmse"] > 0.7
    # What plain slopes leave is a bounded wave, whose tails are lighter than any that a model has.
    assert 0.92 < curved["coverage"] < 0.98 and 0.92 < plain["coverage"] < 0.995


def test_coefficients_stay_the_overall_slopes(model):
    slopes = model.hyperparameters()["coefficients"]
    design = np.column_stack([TABLE.iloc[:, :4], pd.get_dummies(TABLE.soil)]).astype(float)
    assert_allclose(slopes[:4], np.linalg.lstsq(design, Y - np.sin(5 * X).sum(1))[0][:4], atol=0.05)
    assert_allclose(slopes[4:8] - slopes[4], list(OFFSETS.values()), atol=0.25)


@pytest.mark.parametrize("width", [2, 14])
def test_plain_slopes_are_universal_kriging(width):
    rng = np.random.default_rng(0)
    sites, columns = rng.random((66, 2)), 50 + rng.normal(size=(66, width))
    y = np.sin(4 * sites).sum(1) + columns[:, 0] + rng.normal(0, 0.3, 66)
    model = LocalMuyGP(sites[:60], y[:60], covariates=columns[:60], nn_count=60, trend="linear")
    model.set_hyperparameters(nu=0.5, lengthscale=0.3, scale=2.0, nugget=0.1)
    fit(model, params=["mean", "coefficients"], method="lbfgs", seed=0)
    K, H = 2 * np.exp(-cdist(sites, sites) / 0.3), np.column_stack([np.ones(66), columns - 50])

    def kriged(known, asked):
        system = np.block(
            [[K[known][:, known] + 0.2 * np.eye(len(known)), H[known]], [H[known].T, 0 * H.T @ H]]
        )
        right = np.vstack([K[known][:, asked], H[asked].T])
        weights = np.linalg.solve(system, right)
        return weights[: len(known)].T @ y[known], K[asked][:, asked] - weights.T @ right

    mean, covariance = kriged(np.arange(60), np.arange(60, 66))
    with warnings.catch_warnings(action="ignore", category=ExtrapolationWarning):
        p = model.predict(sites[60:], covariates=columns[60:])
        draws = model.simulate(sites[60:], 4096, covariates=columns[60:], seed=0)
    assert_allclose(p.mean, mean, atol=1e-5)
    assert_allclose(p.latent_variance, covariance.diagonal(), rtol=1e-5)
    joint = model.posterior(torch.tensor(sites[60:]), covariates=columns[60:]).distribution
    assert_allclose(joint.covariance_matrix.detach(), covariance, atol=1e-5)
    assert_allclose(np.cov(draws.T), covariance, atol=0.1 * covariance.max())
    left_out = model.leave_one_out()
    for row in (0, 31):
        mean, variance = kriged(np.delete(np.arange(60), row), [row])
        assert_allclose([left_out.mean[row], left_out.latent_variance[row]], [mean[0], variance[0, 0]], 1e-4)


def test_an_areas_average_allows_for_the_estimated_mean():
    rng = np.random.default_rng(0)
    model = LocalMuyGP(rng.random((450, 2)), rng.normal(size=450))
    fit(model, seed=0, batch_size=512)
    average = model.totals(rng.random((2000, 2)), count=256, seed=0).average
    assert average.stddev.item() == pytest.approx(450**-0.5, rel=0.3)


def test_more_covariates_than_rows_are_shrunk():
    rng = np.random.default_rng(0)
    sites, columns = rng.random((460, 2)), rng.normal(size=(460, 6)) @ rng.normal(size=(6, 90))
    columns += 0.3 * rng.normal(size=columns.shape)
    y = columns[:, 0] + rng.normal(size=460)
    for trend in ("auto", "linear"):
        with warnings.catch_warnings(action="ignore", category=ExtrapolationWarning):
            p = fitted(sites[:60], y[:60], columns[:60], trend=trend).predict(
                sites[60:], covariates=columns[60:]
            )
        assert scores(y[60:], p)["rmse"] < 1.35 and scores(y[60:], p)["coverage"] > 0.88


def test_what_training_lacks_widens_the_interval(model):
    def spread(**changes):
        return model.predict(Z[:50], covariates=AT[:50].assign(**changes)).stddev.mean().item()

    usual = spread()
    with pytest.warns(ExtrapolationWarning, match=r"covariates\['soil'\] has classes .* 'chalk'"):
        assert 0.8 < spread(soil="chalk") < 3  # The known ones differ by 1.5.
    with pytest.warns(ExtrapolationWarning, match=r"covariates\['height'\] lies beyond its range"):
        assert spread(height=3.0) > 5 * usual
    with warnings.catch_warnings(action="error", category=MuyGPWarning):
        assert spread(height=np.nan) == pytest.approx(2 / 3**0.5, rel=0.25)
        assert spread(idle=np.nan) < 1.5 * usual


def test_gaps_in_training_and_repeated_sites():
    sites, holes = X[:100].repeat(5, 0), TABLE.assign(sun=TABLE.sun.mask(TABLE.idle > 0.6))
    y = Y + np.sin(5 * sites).sum(1) - np.sin(5 * X).sum(1)
    model = fitted(sites, y, holes.assign(soil=holes.soil.mask(TABLE.idle < -0.9)))
    found = scores(TRUTH, model.predict(Z, covariates=AT))
    assert found["rmse"] < 0.55 and found["coverage"] > 0.92
    assert 0.9 < scores(y, model.leave_one_out())["coverage"] < 0.99
    with pytest.warns(AccuracyWarning, match="covariates is missing"):
        LocalMuyGP(X, Y, covariates=holes).predict(X, covariates=holes)


def test_tables_go_by_name_or_else_warn(model):
    expected = model.predict(Z, covariates=AT).mean
    for table in (
        AT.iloc[:, ::-1].assign(extra=1),
        AT.to_dict("list"),
        pa.Table.from_pandas(AT.iloc[:, ::-1]),
        AT.to_numpy(),
        AT.astype({"soil": "category"}),
    ):
        assert_close(model.predict(Z, covariates=table).mean, expected)
    with pytest.warns(MuyGPWarning, match="matched by position"):
        assert_close(model.predict(Z, covariates=AT.rename(columns={"wet": "dry"})).mean, expected)
    with pytest.raises(InputError, match="lacks 'wet'"):
        model.predict(Z, covariates=AT.drop(columns="wet"))
    with pytest.raises(InputError, match="infinite in row 0"):
        model.predict(Z[:1], covariates=AT[:1].assign(wet=np.inf))
    with pytest.raises(InputError, match="pass it as groups"):
        LocalMuyGP(Z, TRUTH, covariates=AT.wet.astype(str))


@given(st.lists(st.sampled_from([3, 10, 200]), min_size=2, max_size=12), st.sampled_from(["category", str]))
def test_labels_that_are_numbers_are_classes(codes, kind):
    columns, table = CovariateColumns.learn(pd.Series(codes).astype(kind))
    assert np.array_equal(table @ table.T, np.equal.outer(codes, codes))
    assert torch.equal(columns.read(np.array(codes, float), "covariates"), table)


def test_every_face_has_the_same_trend(model, tmp_path):
    p = model.predict(Z, covariates=AT)
    save(model, tmp_path / "model.pt")
    by_state, by_values = (LocalMuyGP(X, Y, covariates=TABLE) for _ in range(2))
    by_state.load_state_dict(model.state_dict())
    by_values.set_hyperparameters(**model.hyperparameters())
    for other in (load(tmp_path / "model.pt"), pickle.loads(pickle.dumps(model)), by_state):
        assert_close(other.predict(Z, covariates=AT).variance, p.variance)
    assert_close(by_values.predict(Z, covariates=AT, nn_count=model.nn_count).mean, p.mean, atol=0.1, rtol=0)
    assert_close(model.predict(Z[:1], covariates=AT[:1], chunk_size=7).mean, p.mean[:1])
    joint = model.posterior(torch.tensor(Z), covariates=AT)
    assert_close((joint.mean[:, 0], joint.variance[:, 0]), (p.mean, p.latent_variance))
    assert_close(
        FastMean(model)(X, covariates=TABLE), model.predict(X, covariates=TABLE, nn_count=model.nn_count).mean
    )
    # Rounded sites would give the patches other far rows.
    single, double = (own.predict(Z, covariates=AT, nn_count=50).mean for own in (by_state.float(), model))
    assert_close(single, double, atol=1e-3, rtol=0)
    by_values.set_hyperparameters(coefficients=0.0)
    assert "effects" not in by_values.hyperparameters()


def test_validation_without_refitting_forgets_the_hidden_rows(model):
    found = cross_validate(model, design="kfold", folds=3, refit=False, seed=0).scores["rmse"]
    assert 1 < found / scores(TRUTH, model.predict(Z, covariates=AT))["rmse"] < 1.5


def test_effects_rank_and_trace_the_covariates(model):
    found = analysis.effects(model)
    assert list(found.importance.index) == ["soil", "height", "wet", "sun", "idle"]
    assert abs(found.importance["idle"]) < 0.03 and "height +" in str(found)
    values, effect, lower, upper = found.curves["wet"]
    assert_allclose(effect - effect.mean(), np.cos(4 * values) - np.cos(4 * values).mean(), atol=0.25)
    assert ((lower < effect) & (upper - lower < 0.5)).all()
    assert list(found.curves["soil"].values) == list(OFFSETS) and len(found.plot().axes) == 6
    with pytest.raises(InputError, match="no fitted covariates"):
        analysis.effects(LocalMuyGP(X, Y))


def test_the_forests_tables_predict_as_its_trees_do():
    columns, values = torch.tensor(TABLE.iloc[:, :4].to_numpy()), torch.tensor(np.column_stack([Y, -Y]))
    keys, asked = row_keys(torch.tensor(X), columns), torch.tensor(AT.iloc[:, :4].to_numpy())
    forest = curves.grow_forest(columns, values, keys, 6, np.random.default_rng(0))[0]
    spread = values.std(0, correction=0)
    targets = ((values - values.mean(0)) / spread).numpy()
    trees = curves._grow(columns.float().numpy(), targets, 6, np.random.default_rng(0))
    expected = np.mean([tree.predict(asked.numpy()) for tree, _ in trees], 0) * spread.numpy()
    assert_allclose(forest.at(asked, row_keys(torch.tensor(Z), asked)), expected)
    unseen = np.mean([tree.predict(columns[:1].numpy()) for tree, is_out in trees if is_out[0]], 0)
    assert_allclose(forest.at(columns[:1], keys[:1]), unseen * spread.numpy())


def test_ridge_finds_the_most_likely_prior():
    rng = np.random.default_rng(0)
    design = rng.normal(size=(300, 150))
    values = design @ rng.normal(0, 0.1, 150) + rng.normal(size=300)
    tensors, groups = map(torch.tensor, (design, values)), torch.zeros(150, dtype=torch.long)
    found = ridge(*tensors, groups, torch.full((150,), 0.02, dtype=torch.float64))
    assert_allclose(found.weights, BayesianRidge(fit_intercept=False).fit(design, values).coef_, atol=0.003)
    flat = ridge(torch.tensor(design), torch.tensor(values), groups + FLAT, found.variances)
    assert_allclose(flat.weights, np.linalg.lstsq(design, values)[0], atol=1e-10)


def test_the_commands_take_classes_and_gaps(tmp_path, capsys):
    codes = {name: 7 * number for number, name in enumerate(["peat", "sand", "clay", "loam"])}
    for name, (sites, y, table) in {"known": (X, Y, TABLE), "asked": (Z, TRUTH, AT)}.items():
        rows = table.assign(
            x=sites[:, 0], y=sites[:, 1], z=y, code=table.soil.map(codes), idle=table.idle.mask(y > 3)
        )
        rows.to_csv(tmp_path / f"{name}.csv", index=False)
    known, asked, saved, out = (
        str(tmp_path / name) for name in ("known.csv", "asked.csv", "m.pt", "out.csv")
    )
    start = [
        "fit",
        known,
        "--target",
        "z",
        "--inputs",
        "x",
        "y",
        "--out",
        saved,
        "--covariates",
        "height",
        "idle",
    ]
    for more in (["soil"], ["code", "--categorical", "code"]):
        assert main([*start, *more, "--trend", "linear"]) == 0
        assert f"is shuffled: {more[0]} +" in capsys.readouterr().err
        assert main(["predict", saved, asked, "--out", out]) == 0
        assert (pd.read_csv(out).z_mean - TRUTH).std(skipna=False) < 0.9  # As a number, the code gives 1.3.
    assert main([*start, "--categorical", "code"]) != 0
    assert "which --covariates must name too" in capsys.readouterr().err


def test_arrays_take_classes_and_gaps():
    rng = np.random.default_rng(0)
    kinds, height = (
        xr.DataArray(part, dims=("y", "x")) for part in (rng.integers(3, size=(24, 24)), rng.random((24, 24)))
    )
    truth = (kinds == 1) + 4 * height + rng.normal(0, 0.05, (24, 24))
    cloudy, lacks = rng.random((2, 24, 24)) < [[[0.2]], [[0.1]]]
    for classes in (kinds.astype(str), kinds.assign_attrs(flag_values=[0, 1, 2])):
        filled = fill(
            truth.where(~cloudy),
            covariates={"cover": classes, "height": height.where(~lacks)},
            trend="linear",
        )
        assert (filled["mean"] - truth).values[cloudy & ~lacks].std() < 0.15
        assert filled.sd.values[cloudy & lacks].min() > 1


def test_a_gross_outlier_spoils_only_its_own_spot():
    with pytest.warns(OutlierWarning, match="row 7"):
        model = fitted(X[:120], np.where(np.arange(120) == 7, -9999, Y[:120]), TABLE[:120])
    far = np.linalg.norm(Z - X[7], axis=1) > 0.15
    assert scores(TRUTH[far], model.predict(Z[far], covariates=AT[far]))["rmse"] < 0.45
    assert abs(model.leave_one_out().mean[7] - Y[7]) < 1.5
