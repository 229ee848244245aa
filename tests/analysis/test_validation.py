import copy

import numpy as np
import pytest
import torch
from botorch.models.transforms import Log, Standardize
from scipy.spatial.distance import cdist

from torch_muygps import LocalMuyGP, Prediction, cross_validate, scores
from torch_muygps.analysis.pooling import pooled
from torch_muygps.distributions import Limited, LocationScale, StandardT
from torch_muygps.errors import AccuracyWarning, ExtrapolationWarning, InputError, OutlierWarning
from torch_muygps.prediction import NonGaussianPrediction

pytestmark = pytest.mark.filterwarnings("error::torch_muygps.errors.MuyGPWarning")

GENERATOR = np.random.default_rng(0)
X = GENERATOR.random((74, 2))
Y = np.sin(4 * X[:, 0]) + X[:, 1] + 0.05 * GENERATOR.standard_normal(74)
KEPT = {"refit": False, "seed": 0}


@pytest.mark.parametrize("outputs", [1, 2])
def test_a_fold_for_each_row_is_leave_one_out(outputs):
    y = Y[:30] if outputs == 1 else np.column_stack([Y, Y**2])[:30]
    extras = {"covariates": X[30:60, 0], "groups": ["a", "b", None] * 10}
    model = LocalMuyGP(X[:30], y, X[30:60, 1] / 9, outcome_transform=Standardize(outputs), **extras)
    result = cross_validate(model, design="kfold", folds=30, **KEPT)
    np.testing.assert_allclose(result.y, y[result.rows], atol=1e-12)
    assert result.scores == pytest.approx(scores(y, model.leave_one_out()), rel=1e-6)


def test_small_data_score_every_row_beside_inverse_distance_weighting():
    result = cross_validate(LocalMuyGP(X, np.exp(Y), outcome_transform=Log()), **KEPT)
    rows, fold = result.rows.numpy(), result.fold.numpy()
    assert (result.design, sorted(rows)) == ("kfold", list(range(74)))
    distances = np.where(fold[:, None] == fold, np.inf, cdist(X[rows], X[rows]))
    weights = distances**-2 * (distances <= np.sort(distances)[:, 11:12])
    error = weights @ np.exp(Y[rows]) / weights.sum(1) - np.exp(Y[rows])
    assert result.baseline == pytest.approx({"mae": abs(error).mean(), "rmse": np.sqrt(np.mean(error**2))})
    assert result.calibration.by_distance[-1]["farthest"] == pytest.approx(distances.min(1).max())
    (line,) = (line for line in str(result).splitlines() if line.startswith("baseline"))
    assert float(line.split()[-1]) == pytest.approx(result.baseline["rmse"], rel=1e-3)


def test_pooled_points_keep_their_own_distributions():
    mean, variance, y = (
        torch.from_numpy(X[:6, :1]),
        torch.from_numpy(X[:6, 1:]),
        torch.from_numpy(X[6:12, :1]),
    )
    heavy = Limited(LocationScale(mean[2:], variance[2:], StandardT(0.3)), torch.zeros(1), torch.ones(1))
    parts = (
        Prediction(mean[:2], variance[:2], variance[:2]),
        NonGaussianPrediction(mean[2:], variance[2:], variance[2:], heavy),
    )
    whole, first, second = pooled(parts), scores(y[:2], parts[0]), scores(y[2:], parts[1])
    for key in ("crps", "interval", "coverage"):
        assert scores(y, whole)[key] == pytest.approx((first[key] + 2 * second[key]) / 3)
    for method in ("quantile", "cdf", "log_prob"):
        assert getattr(whole, method)(0.3).equal(torch.cat([getattr(part, method)(0.3) for part in parts]))


def test_values_on_a_limit_stay_there_under_a_transform():
    y = (7.3 * Y - 5).clip(0.1)
    result = cross_validate(LocalMuyGP(X, y, outcome_transform=Standardize(1), limits=(0.1, None)), **KEPT)
    assert (result.y == 0.1).sum() == (y == 0.1).sum() > 9


@pytest.mark.filterwarnings("ignore::torch_muygps.errors.ConvergenceWarning")
def test_refits_leave_the_model_alone_and_name_its_own_rows():
    sites = np.random.default_rng(1).random((200, 2))
    y = np.resize(X[:, 0], 200) / 20 + np.sin(3 * sites[:, 0]) + 50 * (np.arange(200) == 190)
    model = LocalMuyGP(sites, y, nn_count=12)
    before = copy.deepcopy(model.state_dict())
    with pytest.warns(OutlierWarning, match="row 190 ") as caught:
        result = cross_validate(model, design="kfold", folds=2, seed=0)
    assert [warning.category for warning in caught].count(OutlierWarning) == 1
    assert result.outliers == [190] and 190 in result.rows
    assert result.reports[0].hyperparameters["scale"] != result.reports[1].hyperparameters["scale"]
    assert model.num_observations == 200
    assert all(value.equal(before[name]) for name, value in model.state_dict().items())


def test_on_survey_lines_the_scores_are_a_maps_or_else_there_is_a_warning():
    generator = np.random.default_rng(0)
    lines = np.array([(x, y) for y in np.linspace(0, 1, 8) for x in np.linspace(0, 1, 150)])
    points = np.concatenate([lines, generator.random((600, 2))])
    scaled = np.sqrt(3) * cdist(points, points) / 0.15
    y = np.linalg.cholesky((1 + scaled) * np.exp(-scaled) + 0.01 * np.eye(1800)) @ generator.normal(size=1800)
    model = LocalMuyGP(lines, y[:1200], nn_count=100)
    model.set_hyperparameters(nu=1.5, lengthscale=0.15, scale=1.0, nugget=0.01, mean=0.0)
    truth = scores(y[1200:], model.predict(points[1200:]))["rmse"]
    assert cross_validate(model, **KEPT).scores["rmse"] == pytest.approx(truth, rel=0.25)
    with pytest.warns(ExtrapolationWarning, match="as far from the data as the points of a map"):
        assert cross_validate(model, design="kfold", **KEPT).scores["rmse"] < 0.6 * truth


def test_gaps_at_other_distances_draw_a_warning():
    with pytest.warns(ExtrapolationWarning, match="real gaps"):
        cross_validate(LocalMuyGP(X, Y), predict_at=X + 9, **KEPT)
    with pytest.warns(AccuracyWarning, match="may be smaller"):
        assert len(cross_validate(LocalMuyGP(X, Y), predict_at=X + 1e-3, max_points=9, **KEPT).rows) == 9


def test_whole_groups_are_hidden_if_the_queries_are_new_ones():
    groups, queries = np.arange(74) % 6, np.random.default_rng(1).random((74, 2))
    model = LocalMuyGP(X, Y, groups=groups)
    result = cross_validate(model, **KEPT)
    assert (
        result.design == "groups"
        and len(set(zip(groups[result.rows], result.fold.tolist(), strict=True))) == 6
    )
    assert cross_validate(model, predict_at=queries, predict_groups=groups, **KEPT).design != "groups"
    with pytest.warns(ExtrapolationWarning, match="new groups"):
        cross_validate(model, design="kfold", predict_at=queries, **KEPT)


def test_the_date_line_does_not_cut_the_area_in_two():
    here, there = (
        cross_validate(LocalMuyGP(sites, Y, coordinates="lonlat"), **KEPT)
        for sites in (10 * X, np.column_stack([(10 * X[:, 0] + 355) % 360 - 180, 10 * X[:, 1]]))
    )
    assert there.distance_ratio == pytest.approx(here.distance_ratio, rel=0.05)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"design": "loo"}, "design must"),
        ({"design": "gaps"}, "there are none"),
        ({"design": "groups"}, "none were given"),
        ({"folds": 1}, "folds must"),
        ({"folds": 75}, "only 74"),
        ({"share": 0.2, "folds": 3}, "cannot go with design or folds"),
        ({"share": 0.99}, "leaves 1 of 74 rows"),
        ({"predict_groups": [1]}, "predict_at, which is missing"),
        ({"refit": False, "fit_options": {"method": "lbfgs"}}, "fits nothing"),
    ],
)
def test_mistakes(options, cause):
    with pytest.raises(InputError, match=cause):
        cross_validate(LocalMuyGP(X, Y), **options)
