"""Models that hold all that format 2 added, and the questions that are put to them."""

import numpy as np
import pandas as pd
import torch

from tests.release.answers import plain
from tests.release.interface import run_command
from torch_muygps import LocalMuyGP

_random = np.random.RandomState(1)  # Its stream is the same in every NumPy.
_station = np.repeat(np.arange(40), 8)
_day = np.tile([0, 1, 2, 3, 4, 5, 6, 6], 40)  # The last day is measured twice.
_place = _random.rand(40, 2)[_station]
GAUGES = pd.DataFrame(
    {
        "lon": 10 * _place[:, 0],
        "lat": 40 + 10 * _place[:, 1],
        "when": pd.Timestamp("2024-03-01") + pd.to_timedelta(_day, "D"),
    }
)
LABELS = np.array([f"gauge {number}" for number in _station])
_wave = 2 + 2 * np.sin(4 * _place[:, 0] + _day / 2) + 0.3 * _random.randn(40)[_station]
RAIN = np.maximum(_wave + 0.01 * np.exp(4 * _place[:, 1]) * _random.randn(320), 0)
RAIN[100] = 500.0
LATER = GAUGES[::80].assign(when=pd.Timestamp("2024-03-03T12:00")).iloc[:, ::-1]
LATER_LABELS = [*LABELS[:160:80], "new", None]

SITES, PLACES = _random.rand(150, 2), _random.rand(4, 2)
FIELDS = np.sin(SITES @ [[2, 14], [1, 3]]) + [0.2, 0.01] * _random.randn(150, 2)

# Each has its model, and the arguments of its fit.
SURVEYS = {
    "gauges": (
        lambda: LocalMuyGP(GAUGES, RAIN, coordinates="lonlat", groups=LABELS, limits=(0, None)),
        {},
    ),
    "two_outputs": (
        lambda: LocalMuyGP(SITES, FIELDS, nn_count=16, neighborhood="sectors"),
        {"separate_outputs": True},
    ),
}


def survey_prediction(model, name):
    return model.predict(LATER, groups=LATER_LABELS) if name == "gauges" else model.predict(PLACES)


@torch.no_grad()
def survey_answers(model, name):
    """What a user would read from the model of ``SURVEYS[name]``."""
    p = survey_prediction(model, name)
    found = {"mean": p.mean, "variance": p.variance, "quantile": p.quantile(0.99), "cdf": p.cdf(0.5)}
    found |= {"leave_one_out": model.leave_one_out().mean[98:103], "nn_count": model.nn_count}
    return plain(found | {"hyperparameters": model.hyperparameters()})


def fit_on_the_command_line(out, folder):
    GAUGES.assign(mm=RAIN, gauge=LABELS).to_csv(folder / "gauges.csv", index=False)
    options = [
        "--target",
        "mm",
        "--inputs",
        "lon",
        "lat",
        "when",
        "--lonlat",
        "--groups",
        "gauge",
        "--limits",
        "0",
        "inf",
    ]
    assert run_command("fit", folder / "gauges.csv", *options, "--out", out) == 0


def predict_on_the_command_line(model, folder):
    """The columns that ``torch-muygps predict`` adds."""
    LATER.assign(gauge=LATER_LABELS).to_csv(folder / "later.csv", index=False)
    assert run_command("predict", model, folder / "later.csv", "--out", folder / "out.csv", "--quiet") == 0
    return pd.read_csv(folder / "out.csv").filter(like="mm_").to_dict("list")
