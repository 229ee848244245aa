"""The five commands. Each checks all that it can before it imports torch."""

from __future__ import annotations

from argparse import Namespace
from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING, Any, TextIO

import numpy as np

from torch_muygps.cli.grid import check_grid_size, regular_grid
from torch_muygps.cli.messages import counted, quoted, report_progress, warn
from torch_muygps.cli.sample import Roles, Sample, read_sample
from torch_muygps.cli.tables.formats import check_writable, write_table
from torch_muygps.cli.tables.table import Table
from torch_muygps.errors import InputError

if TYPE_CHECKING:
    from torch_muygps.cli.modelling import Fitted
    from torch_muygps.prediction import Prediction

_FEWEST_ROWS = 3


def fill(options: Namespace, stdout: TextIO) -> None:
    """Predict the rows that lack a target. The others keep their value, and get no error bar."""
    roles = Roles.from_options(options)
    table, sample, _ = read_sample(options.table, roles, options)
    check_writable(table, list(_outputs(roles, options)), options.out)
    gaps = sample[sample.is_gap]
    if not np.isnan(sample.values).any():
        warn(f"{table.source}: column {quoted(roles.target)} has no gaps. Declare codes with --missing.")
    fitted = _fit(sample[sample.is_known], gaps, roles, options)
    prediction = fitted.predict(gaps, options)
    _write_predictions(table, sample, prediction, roles, options, stdout)
    _plot(fitted, gaps, prediction, options)


def fit(options: Namespace, stdout: TextIO) -> None:
    """Fit a model, save it, and print its hyperparameters."""
    roles = Roles.from_options(options)
    _, sample, _ = read_sample(options.table, roles, options)
    points = sample
    if options.predict_at:
        _, points, _ = read_sample(options.predict_at, roles, options, has_target=False, trains=False)
    gaps = points[points.is_gap]
    fitted = _fit(sample[sample.is_known], gaps, roles, options)
    fitted.save(options.out)
    report_progress(options, f"Wrote {options.out}")
    for name, value in fitted.model.hyperparameters().items():
        print(f"{name:<13}{'  '.join(f'{number:.5g}' for number in np.asarray(value).flat)}", file=stdout)
    if options.plot:
        from torch_muygps.cli.assessment import points_to_map

        points = gaps if len(gaps) else points_to_map(fitted)
        _plot(fitted, points, fitted.predict(points, options), options)


def predict(options: Namespace, stdout: TextIO) -> None:
    """Predict from a model file, at every row of a table or on a grid."""
    check_grid_size(options.grid or [])
    from torch_muygps.cli.modelling import load_model

    fitted = load_model(options)
    if options.grid:
        table, sample = regular_grid(options.grid, options.bounds, fitted.roles, fitted.data.sites)
    else:
        table, sample, _ = read_sample(options.table, fitted.roles, options, has_target=False, trains=False)
    check_writable(table, list(_outputs(fitted.roles, options)), options.out)
    points = sample[sample.is_gap]
    prediction = fitted.predict(points, options)
    _write_predictions(table, sample, prediction, fitted.roles, options, stdout)
    _plot(fitted, points, prediction, options)


def validate(options: Namespace, stdout: TextIO) -> None:
    """Score predictions of values that the model has not seen."""
    if not (options.model or options.truth):
        return _validate_by_hiding(options, stdout)
    fitted, test, origin = (_saved_model_and_test_rows if options.model else _fit_for_true_gaps)(options)
    from torch_muygps.cli.assessment import assess

    assess(fitted, test, origin, options, stdout)


def demo(options: Namespace, stdout: TextIO) -> None:
    """Fill gaps in real terrain, and score the result against what they hid."""
    report_progress(options, "Cutting cloud-shaped gaps out of the Jacksboro fault elevation model")
    from torch_muygps.cli.assessment import assess
    from torch_muygps.datasets import elevation_with_gaps

    data = elevation_with_gaps(options.seed)
    known = Sample(data.train_X.numpy(), data.train_Y.numpy())
    test = Sample(data.test_X.numpy(), data.test_Y.numpy())
    roles = Roles("elevation (m)", ["longitude", "latitude"], lonlat=True)
    assess(_fit(known, test, roles, options), test, "under the clouds", options, stdout)


COMMANDS = {command.__name__: command for command in (fill, fit, predict, validate, demo)}


def _check_values(data: Sample, roles: Roles) -> None:
    if len(data) < _FEWEST_ROWS:
        raise InputError(
            f"Only {counted(len(data), 'row')} with a value of {quoted(roles.target)} to fit on. "
            f"Error bars need at least {_FEWEST_ROWS}."
        )
    if np.ptp(data.values) == 0:
        warn(f"Every value of {quoted(roles.target)} is {data.values[0]:g}, so the error bars are arbitrary.")


def _fit(data: Sample, gaps: Sample, roles: Roles, options: Namespace) -> Fitted:
    _check_values(data, roles)
    from torch_muygps.cli.modelling import fit_model

    return fit_model(data, gaps, roles, options)


def _saved_model_and_test_rows(options: Namespace) -> tuple[Fitted, Sample, str]:
    from torch_muygps.cli.modelling import load_model

    fitted = load_model(options)
    table, sample, _ = read_sample(options.table, fitted.roles, options, trains=False)
    seen = sample.is_known & np.isin(_row_keys(sample), _row_keys(fitted.data))
    if not (sample.is_known & ~seen).any():
        raise InputError(
            f"{options.model} was fitted on every row of {table.source}, so scores there would mean nothing. "
            "Give another table, or leave out --model and name --target and --inputs."
        )
    if seen.any():
        warn(
            f"{table.source}: the model was fitted on {table.describe_rows(seen)}. Such a row is not scored."
        )
    return fitted, sample[sample.is_known & ~seen], "that the model has not seen"


def _row_keys(sample: Sample) -> np.ndarray:
    # A saved model's values may have been through a logarithm and back, so their last digits do not count.
    digits, exponents = np.frexp(sample.values)
    rows = np.ascontiguousarray(np.column_stack([sample.sites, digits.round(9), exponents]))
    return rows.view(np.dtype((np.void, rows.strides[0]))).ravel()


def _fit_for_true_gaps(options: Namespace) -> tuple[Fitted, Sample, str]:
    roles = Roles.from_options(options)
    table, sample, truth = read_sample(options.table, roles, options)
    assert truth is not None
    scored = sample.is_gap & ~np.isnan(truth)
    if not scored.any():
        raise InputError(
            f"{table.source} has no row that lacks {quoted(roles.target)} and has {quoted(options.truth)}."
        )
    fitted = _fit(sample[sample.is_known], sample[sample.is_gap], roles, options)
    return fitted, replace(sample, values=truth)[scored], "in the gaps"


def _validate_by_hiding(options: Namespace, stdout: TextIO) -> None:
    roles = Roles.from_options(options)
    _, sample, _ = read_sample(options.table, roles, options)
    _check_values(known := sample[sample.is_known], roles)
    from torch_muygps.cli.assessment import assess_by_hiding

    assess_by_hiding(known, sample[sample.is_gap], roles, options, stdout)


def _outputs(roles: Roles, options: Namespace) -> dict[str, tuple[Callable[..., Any], Callable[..., Any]]]:
    """By added column: its values from a prediction, and from the values of the rows that were measured."""

    def blank(values: np.ndarray) -> float:
        return np.nan

    columns: dict[str, tuple[Callable[..., Any], Callable[..., Any]]] = {
        "mean": (lambda p: p.mean, lambda values: values),
        "sd": (lambda p: p.stddev, blank),
        "lower": (lambda p: p.interval(options.level)[0], blank),
        "upper": (lambda p: p.interval(options.level)[1], blank),
    }
    for share in options.quantiles or []:
        columns[f"q{100 * share:.12g}"] = (lambda p, share=share: p.quantile(share), blank)
    for limit in options.exceed or []:
        columns[f"above_{limit:.12g}"] = (
            lambda p, at=limit: 1 - p.cdf(at),
            lambda values, at=limit: values > at,
        )
    return {f"{roles.target.strip()}_{name}": pair for name, pair in columns.items()}


def _write_predictions(
    table: Table, sample: Sample, prediction: Prediction, roles: Roles, options: Namespace, stdout: TextIO
) -> None:
    for name, (describe, measured) in _outputs(roles, options).items():
        column = np.where(np.isnan(sample.values), np.nan, measured(sample.values))
        column[sample.is_gap] = describe(prediction).numpy()
        table.append(name, column)
    write_table(table, options.out or stdout.buffer, progress=options.progress)
    if options.out:
        report_progress(options, f"Wrote {options.out}")


def _plot(fitted: Fitted, points: Sample, prediction: Prediction, options: Namespace) -> None:
    if options.plot:
        from torch_muygps.cli.assessment import plot_with_own_check

        plot_with_own_check(fitted, points, prediction, options)
