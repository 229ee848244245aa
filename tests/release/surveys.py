"""Models that hold all that formats 2 and 3 added, and the questions that are put to them."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from botorch.models.transforms import Log

from tests.release.answers import plain
from tests.release.interface import run_command
from torch_muygps import FitReport, LocalMuyGP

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

_POINTS = _random.rand(400, 2)
_HEIGHTS = np.sin(_POINTS @ [9, 4]) + np.cos(11 * _POINTS[:, 1]) + 0.1 * _random.randn(400)

_SOIL = pd.DataFrame({"height": _random.rand(34), "soil": _random.choice(["clay", "peat"], 34)})
_ZINC = (np.cos(7 * _SOIL.height) + (_SOIL.soil == "peat"))[:30] + 0.3 * FIELDS[:30, 0]
_SOIL.loc[[3, 31], "height"] = np.nan

_CELLS = np.indices((6, 6, 8)).reshape(3, -1).T.astype(float)
_STACK = (2 * _random.randn(6, 6, 1) + 3 * _random.randn(8) + 0.2 * _random.randn(6, 6, 8)).ravel()
_IS_CLOUDY = (_CELLS[:, 2] == 3) & (_CELLS[:, :2] < 4).all(1)

_HOURS, _LEVEL = _random.uniform(1, 5, 60), np.sin(6 * SITES[:60]).sum(1) + 0.2 * _random.randn(60)
_BIRDS, _MERCURY = _random.poisson(_HOURS * np.exp(_LEVEL)), np.exp(_LEVEL)
_METALS = np.column_stack([_MERCURY, np.where(SITES[:60, 0] > 0.4, _LEVEL + FIELDS[:60, 0], np.nan)])


class Survey(NamedTuple):
    """How a model is built, fitted and asked. A release's files depend on it, so it never changes.

    ``holds`` takes the model and its fit's report, and says whether they have what the survey stands for.
    """

    build: Callable[[], Any]
    holds: Callable[[Any, FitReport], Any]
    fit_options: Mapping[str, Any] = {}
    at: Any = PLACES
    predict_options: Mapping[str, Any] = {}
    left_out: slice | None = slice(5)
    has_checkpoint: bool = True

    def prediction(self, model):
        return model.predict(self.at, **self.predict_options)

    @torch.no_grad()
    def answers(self, model):
        """What a user would read from the model."""
        p = self.prediction(model)
        found = {"mean": p.mean, "variance": p.variance, "quantile": p.quantile(0.99), "cdf": p.cdf(0.5)}
        if hasattr(p, "rate"):
            found["rate"] = [p.rate.mean, p.rate.variance]
        if self.left_out:
            found["leave_one_out"] = model.leave_one_out().mean[self.left_out]
        return plain(found | {"nn_count": model.nn_count, "hyperparameters": model.hyperparameters()})


SURVEYS = {
    "gauges": Survey(
        lambda: LocalMuyGP(GAUGES, RAIN, coordinates="lonlat", groups=LABELS, limits=(0, None)),
        lambda model, report: model.local_scale.any() and report.outliers == (100,) and report.check,
        at=LATER,
        predict_options={"groups": LATER_LABELS},
        left_out=slice(98, 103),
    ),
    "two_outputs": Survey(
        lambda: LocalMuyGP(SITES, FIELDS, nn_count=16, neighborhood="sectors"),
        lambda model, report: "output_nugget" in model.hyperparameters(),
        {"separate_outputs": True},
        left_out=slice(98, 103),
    ),
    "patches": Survey(
        lambda: LocalMuyGP(_POINTS, _HEIGHTS),
        # With much fewer rows the fit would take them all.
        lambda model, report: (rule := model.choice.rule()).in_patches and rule.rows < len(_POINTS),
    ),
    "effects": Survey(
        lambda: LocalMuyGP(SITES[:30], _ZINC, covariates=_SOIL[:30]),
        lambda model, report: all(model.process().effects.basis.widths),  # Slopes, curves and a forest.
        predict_options={"covariates": _SOIL[30:]},
    ),
    "stack": Survey(
        lambda: LocalMuyGP(_CELLS[~_IS_CLOUDY], _STACK[~_IS_CLOUDY]),
        lambda model, report: {"levels", "pattern"} <= set(model.hyper.history.record.parts),
        {"predict_at": _CELLS[_IS_CLOUDY]},
        at=[[0, 1, 3], [3, 2, 3], [2.5, 2.5, 3], [1, 4, 4.5]],  # Two gaps, a new place and a new date.
    ),
    "counts": Survey(
        lambda: LocalMuyGP(SITES[:60], _BIRDS, family="negative_binomial", exposure=_HOURS, nn_count=16),
        lambda model, report: model.evidence().family is not None and model.sizes is not None,
        predict_options={"exposure": [1, 2, 3, 4]},
        has_checkpoint=False,
    ),
    "censored": Survey(
        lambda: LocalMuyGP(
            SITES[:60],
            _MERCURY.clip(0.6, 2.5),
            censored=_MERCURY < 0.6,
            limits=(None, 2.5),
            outcome_transform=Log(),
        ),
        lambda model, report: (
            model.evidence().details.unique().tolist() == [-1, 0, 1]
        ),  # Both kinds of bound.
        has_checkpoint=False,
    ),
    "cokriging": Survey(
        lambda: LocalMuyGP(SITES[:60], _METALS, cokriging=True, outcome_transform=[Log(), None], nn_count=12),
        lambda model, report: model.hyperparameters()["correlation"][0, 1] > 0.3,
        left_out=None,
        has_checkpoint=False,
    ),
}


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
