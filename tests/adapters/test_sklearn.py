import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

from tests.models.local_helpers import data
from torch_muygps.errors import InputError
from torch_muygps.sklearn import MuyGPRegressor

pytestmark = pytest.mark.filterwarnings("ignore::torch_muygps.errors.MuyGPWarning")


def arrays(*args, **options):
    return (part.numpy() for part in data(*args, **options))


def test_check_estimator():
    results = check_estimator(MuyGPRegressor(), on_skip=None)
    assert sum(result["status"] == "passed" for result in results) > 50


def test_grid_search_over_a_pipeline_with_error_bars():
    (X, y), (Z, truth) = arrays(200), arrays(500, seed=4)
    pipeline = make_pipeline(StandardScaler(), MuyGPRegressor(method="lbfgs", random_state=0))
    search = GridSearchCV(pipeline, {"muygpregressor__nn_count": [1, 15]}, cv=2).fit(X, y[:, 0])
    mean, deviation = search.best_estimator_.predict(Z, return_std=True)
    assert search.best_params_ == {"muygpregressor__nn_count": 15} and search.score(Z, truth) > 0.98
    errors, noise = np.abs(truth[:, 0] - mean), 0.2 / 12**0.5
    assert 0.9 < np.median(deviation) / noise < 1.15 and deviation.max() < 1.6 * noise
    assert 0.93 < np.mean(errors < 1.96 * deviation) < 0.995
    # The noise is uniform, so z standard deviations cover z / sqrt(3) of it.
    for z in (0.674, 1.282):
        assert np.mean(errors < z * deviation) == pytest.approx(z / 3**0.5, abs=0.07)


@pytest.mark.parametrize(("outputs", "shape"), [(None, (4, 4)), (2, (4, 4, 2))])
def test_the_covariance_has_the_deviations_on_its_diagonal(outputs, shape):
    X, y = arrays(m=outputs or 1)
    regressor = MuyGPRegressor(8, method="lbfgs").fit(X, y if outputs else y[:, 0])
    covariance = regressor.predict(X[:4] / 2, return_cov=True)[1]
    assert covariance.shape == shape
    np.testing.assert_allclose(
        np.diagonal(covariance).T, regressor.predict(X[:4] / 2, return_std=True)[1] ** 2
    )
    with pytest.raises(InputError, match="not both"):
        regressor.predict(X, return_std=True, return_cov=True)


def test_frames_are_checked_by_name_and_a_random_state_repeats_the_default_fit():
    X, y = arrays()
    frame = pd.DataFrame(X, columns=["east", "north"])
    first = MuyGPRegressor(8, random_state=np.random.RandomState(0))
    second = clone(first).fit(frame, y, predict_at=frame / 2)
    np.testing.assert_array_equal(
        first.fit(frame, y, predict_at=frame / 2).predict(frame), second.predict(frame)
    )
    with pytest.raises(ValueError, match="feature names"):
        first.predict(frame.rename(columns={"east": "west"}))


def test_no_count_lets_the_fit_choose_one():
    X = np.random.default_rng(0).random((120, 2))
    chosen, default = (MuyGPRegressor(k, random_state=0).fit(X, np.sin(5 * X[:, 0])) for k in (None, 50))
    assert (chosen.report_.nn_count, default.report_.nn_count) == (120, 50)
