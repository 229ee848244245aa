"""Scores, calibration and the picture."""

from argparse import Namespace
from typing import TextIO

import numpy as np

from torch_muygps.analysis.reliability import Calibration, calibration
from torch_muygps.analysis.scoring import scores
from torch_muygps.cli.grid import regular_grid
from torch_muygps.cli.messages import counted, report_progress, warn
from torch_muygps.cli.modelling import Fitted, rows_to_hide
from torch_muygps.cli.picture import draw_picture
from torch_muygps.cli.sample import Sample
from torch_muygps.files import replacing
from torch_muygps.prediction import Prediction

_FEWEST_TO_TRUST = 20
_CHECKED_POINTS = 5000
_MAPPED_POINTS = 14_400


def assess(fitted: Fitted, test: Sample, origin: str, options: Namespace, stdout: TextIO) -> None:
    """Predict ``test``, print how well that went, and draw it. ``origin`` says what the test points are."""
    if len(test) < _FEWEST_TO_TRUST:
        warn(f"Scores at only {counted(len(test), 'point')} are largely chance.")
    prediction = fitted.predict(test, options)
    score = scores(test.values, prediction, level=options.level)
    distance, roughness = fitted.model.distance_to_data(test.sites), fitted.model.roughness(test.sites)
    check = calibration(test.values, prediction, distance=distance, roughness=roughness, level=options.level)
    caption, level = f"{counted(len(test), 'point')} {origin}", f"{100 * options.level:g}%"
    if options.plot:  # First, because a reader such as head may end the run by closing standard output.
        _write_picture(fitted, test, prediction, check, caption, options)
    meanings = {
        "mae": ("MAE", "mean absolute error"),
        "rmse": ("RMSE", "root mean square error"),
        "crps": ("CRPS", "continuous ranked probability score"),
        "interval": ("interval", f"score of the {level} interval: its width, plus a penalty for misses"),
        "coverage": ("coverage", f"share of true values inside the {level} interval"),
    }
    print(f"Scores at {caption}", file=stdout)
    for key, (name, meaning) in meanings.items():
        print(f"{name:<9}{score[key]:>#10.4g}  {meaning}", file=stdout)
    print(f"\n{check}", file=stdout, flush=True)


def plot_with_own_check(fitted: Fitted, points: Sample, prediction: Prediction, options: Namespace) -> None:
    """Draw predictions whose truth is unknown. The calibration curve comes from hiding some of the data."""
    hidden, origin = rows_to_hide(fitted.data, points.sites, fitted.roles, options.seed)
    test = _at_most(_CHECKED_POINTS, fitted.data[hidden], options.seed)
    caption = f"{counted(len(test), 'point')} {origin}"
    report_progress(options, f"Checking the error bars on rows {origin}")
    check = calibration(test.values, fitted.without(hidden).predict(test, options))
    _write_picture(fitted, points, prediction, check, caption, options)


def points_to_map(fitted: Fitted) -> Sample:
    """Where to show a model that has no gaps to fill: on a grid, or else at its own rows."""
    dim = len(fitted.roles.inputs)
    if dim > 2 or fitted.roles.covariates:
        return _at_most(_MAPPED_POINTS, fitted.data, seed=0)
    return regular_grid(
        [1000 if dim == 1 else round(_MAPPED_POINTS**0.5)], None, fitted.roles, fitted.data.sites
    )[1]


def _at_most(count: int, sample: Sample, seed: int) -> Sample:
    return sample[np.random.default_rng(seed).permutation(len(sample))[:count]]


def _write_picture(
    fitted: Fitted,
    points: Sample,
    prediction: Prediction,
    check: Calibration,
    caption: str,
    options: Namespace,
) -> None:
    figure, curve = draw_picture(fitted.roles, fitted.data, points.sites, prediction)
    check.plot_levels(curve)
    curve.set_title(f"Calibration\n{caption}")
    with replacing(options.plot) as draft:
        figure.savefig(draft, dpi=110)
    report_progress(options, f"Wrote {options.plot}")
