"""Scores, calibration and the picture."""

import textwrap
import warnings
from argparse import Namespace
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, TextIO

import numpy as np

from torch_muygps._support.files import replacing
from torch_muygps.analysis.assessment import Assessment, Trial
from torch_muygps.analysis.validation import cross_validate
from torch_muygps.cli.grid import check_slices, grid_axes, grid_sample
from torch_muygps.cli.modelling import new_model, predict_at, report_fits
from torch_muygps.cli.options import report_progress
from torch_muygps.errors import AccuracyWarning, OutlierWarning
from torch_muygps.filling.inputs import Roles, Sample
from torch_muygps.filling.modelling import Filler
from torch_muygps.filling.pictures import draw_picture, slice_values
from torch_muygps.io.messages import counted, warn
from torch_muygps.prediction import FamilyPrediction, Prediction

_FEWEST_TO_TRUST = 20
_CHECKED_POINTS = 5000
_MAPPED_POINTS = 14_400


def assess(fitted: Filler, test: Sample, origin: str, options: Namespace, stdout: TextIO) -> None:
    """Predict ``test``, print how well that went, and draw it. ``origin`` says what the test points are."""
    trial = Trial.of(fitted.model, test.sites, test.values, predict_at(fitted, test, options))
    _show(Assessment.of([trial], origin, options.level), fitted.roles, fitted.data, test, options, stdout)


def assess_by_hiding(data: Sample, gaps: Sample, roles: Roles, options: Namespace, stdout: TextIO) -> None:
    """The same for rows of ``data`` that stand in for the ``gaps``, each predicted by a fit without it."""
    report_progress(options, f"Hiding some of {counted(len(data), 'row')}, and fitting the rest")
    with warnings.catch_warnings(action="ignore", category=OutlierWarning):
        result = cross_validate(
            new_model(data, roles, options),
            design=options.design or "auto",
            predict_at=gaps.sites,
            predict_groups=gaps.groups,
            folds=options.folds,
            share=options.holdout,
            nn_count=options.neighbors,
            level=options.level,
            fit_options={"stationary": options.stationary},
            seed=options.seed,
            progress=options.progress,
        )
    report_fits(result.reports, data, roles, options)
    rows = result.rows.numpy()
    seen = data if result.fold.any() else data[np.delete(np.arange(len(data)), rows)]
    _show(result, roles, seen, data[rows], options, stdout)


def _show(
    result: Assessment, roles: Roles, data: Sample, test: Sample, options: Namespace, stdout: TextIO
) -> None:
    if len(test) < _FEWEST_TO_TRUST:
        warn(f"Scores at only {counted(len(test), 'point')} are largely chance.")
    if options.plot:  # First, because a reader such as head may end the run by closing standard output.
        _write_picture(roles, data, test, result.prediction, result, options)
    print(result, file=stdout, flush=True)


def plot_with_own_check(fitted: Filler, points: Sample, prediction: Prediction, options: Namespace) -> None:
    """Draw predictions whose truth is unknown. The calibration curve comes from hiding some of the data."""
    report_progress(options, "Checking the error bars on hidden rows")
    with warnings.catch_warnings(action="ignore", category=AccuracyWarning):  # A harder test does no harm.
        check = cross_validate(
            fitted.model,
            predict_at=points.sites,
            predict_groups=fitted.groups_of(points),
            refit=False,
            nn_count=fitted.neighbors,
            max_points=_CHECKED_POINTS,
            seed=options.seed,
            progress=options.progress,
        )
    roles, data, sizes = fitted.roles, fitted.data, fitted.model.sizes
    if isinstance(prediction, FamilyPrediction) and sizes is not None:  # Unequal efforts compare as rates.
        data, prediction = replace(data, values=data.values / sizes.numpy().ravel()), prediction.rate
        roles = replace(roles, target=f"rate of {roles.name}")
    _write_picture(roles, data, points, prediction, check, options)


def points_to_map(fitted: Filler, slices: Sequence[Any] | None) -> Sample:
    """Where to show a model that has no gaps to fill: on a grid, or else at its own rows."""
    roles, data, dim = fitted.roles, fitted.data, len(fitted.roles.inputs)
    if dim > 3 or roles.covariates:
        return data[np.random.default_rng(0).permutation(len(data))[:_MAPPED_POINTS]]
    axes = grid_axes([1000 if dim == 1 else round(_MAPPED_POINTS**0.5)], None, roles, data.sites)
    if dim == 3:
        axes[roles.slice_axis] = slice_values(roles, data.sites, check_slices(roles, slices))
    return grid_sample(axes)


def _write_picture(
    roles: Roles, data: Sample, points: Sample, prediction: Prediction, check: Assessment, options: Namespace
) -> None:
    slices = check_slices(roles, options.slices) if len(roles.inputs) > 2 else []
    figure, curve = draw_picture(roles, data, points.sites, prediction, slices)
    check.calibration.plot_levels(curve)
    curve.set_title(f"Calibration\n{textwrap.fill(check.caption, 36)}", fontsize="medium")
    with replacing(options.plot) as draft:
        figure.savefig(draft, dpi=110, bbox_inches="tight")
    report_progress(options, f"Wrote {options.plot}")
