import numpy as np
import pytest
import torch
from scipy.integrate import quad
from scipy.stats import norm

from torch_muygps import Prediction, scores
from torch_muygps.analysis import calibration
from torch_muygps.errors import InputError


@pytest.mark.parametrize("y", [-7.0, 0.3, 5.5])
def test_scores_follow_their_definitions(y):
    forecast = norm(1.0, 2.0)
    crps = quad(lambda t: forecast.cdf(t) ** 2, -50, y)[0] + quad(lambda t: forecast.sf(t) ** 2, y, 50)[0]
    lower, upper = forecast.interval(0.95)
    interval = upper - lower + 40 * (max(lower - y, 0) + max(y - upper, 0))
    expected = {"mae": abs(y - 1), "rmse": abs(y - 1), "crps": crps, "interval": interval}
    assert scores([y], [[1.0]], [4.0]) == pytest.approx(expected | {"coverage": float(lower <= y <= upper)})


def test_a_point_forecast_has_its_absolute_error_as_crps():
    assert scores([1.0, 3.0], [1.0, 1.0], [0.0, 0.0])["crps"] == 1


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([1, 2], [1, 2, 3], [1, 1]), "mean has shape"),
        (([1, np.nan], [1, 2], [1, 1]), "y has NaN"),
        (([1, 2], [1, 2], [1, -1]), "variance .* negative in row 1"),
        (([], [], []), "empty"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises(InputError, match=message):
        scores(*arguments)


def test_calibration_finds_intervals_that_fail_far_from_the_data():
    rng = np.random.default_rng(0)
    distance = np.repeat([1.0, 2.0, 9.0], [12000, 4000, 4000])
    y = rng.normal(size=20000) * np.where(distance > 5, 2, 1)
    result = calibration(
        y, Prediction(torch.zeros(20000), torch.ones(20000), torch.ones(20000)), distance=distance
    )
    assert [row["count"] for row in result.by_distance] == [12000, 4000, 4000]
    assert [row["coverage"] for row in result.by_distance] == pytest.approx([0.95, 0.95, 0.673], abs=0.02)
    assert result.by_level[4] == pytest.approx({"level": 0.5, "coverage": 0.8 * 0.5 + 0.2 * 0.264}, abs=0.01)
    assert "12,000" in str(result)
    assert len(result.plot().axes) == 2
