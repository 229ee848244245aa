"""The commands. Each checks all that it can before it imports torch."""

from __future__ import annotations

from argparse import Namespace
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import TYPE_CHECKING, Any, TextIO

import numpy as np

from torch_muygps.cli.grid import check_grid_size
from torch_muygps.cli.options import report_progress
from torch_muygps.cli.places import Added, Places
from torch_muygps.cli.sample import Roles, Sample
from torch_muygps.cli.slices import check_slices
from torch_muygps.cli.sources import places_to_predict, read_places, wanted_gaps, within_region
from torch_muygps.errors import InputError
from torch_muygps.io.messages import counted, quoted, warn
from torch_muygps.io.tables.table import check_memory

if TYPE_CHECKING:
    from torch_muygps.cli.modelling import Fitted
    from torch_muygps.prediction import Prediction

_FEWEST_ROWS = 3


def fill(options: Namespace, stdout: TextIO) -> None:
    """Predict the rows that lack a target. The others keep their value, and get no error bar."""
    places = read_places(options.table, Roles.from_options(options), options)
    roles = places.roles
    places.check_writable(list(_outputs(roles, options)), options.out)
    if not np.isnan(places.values).any():
        warn(f"{places.source}: column {quoted(roles.target)} has no gaps. Declare codes with --missing.")
    known = places.sample(places.is_known)
    wanted = wanted_gaps(places, known, options)
    _predict(lambda gaps: _fit(known, gaps, roles, options), places, wanted, options, stdout)


def fit(options: Namespace, stdout: TextIO) -> None:
    """Fit a model, save it, and print its hyperparameters."""
    places = read_places(options.table, Roles.from_options(options), options)
    roles, known = places.roles, places.sample(places.is_known)
    if options.predict_at:
        places = read_places(options.predict_at, roles, options, has_target=False, trains=False)
    gaps = places.sample(wanted_gaps(places, known, options))
    fitted = _fit(known, gaps, roles, options)
    fitted.save(options.out)
    report_progress(options, f"Wrote {options.out}")
    from torch_muygps.cli.modelling import describe_hyperparameters

    print(*describe_hyperparameters(fitted), sep="\n", file=stdout)
    if options.plot:
        from torch_muygps.cli.assessment import points_to_map

        points = gaps if len(gaps) else points_to_map(fitted, options.slices)
        _plot(fitted, points, fitted.predict(points, options), options)


def predict(options: Namespace, stdout: TextIO) -> None:
    """Predict from a model file, at every row of a table, every cell of a raster, or on a grid."""
    check_grid_size(options.grid or [])
    from torch_muygps.cli.modelling import load_model

    fitted = load_model(options)
    check_slices(fitted.roles, options.slices)
    places = places_to_predict(fitted.roles, fitted.data, options)
    places.check_writable(list(_outputs(fitted.roles, options)), options.out)
    _predict(lambda _: fitted, places, wanted_gaps(places, fitted.data, options), options, stdout)


def simulate(options: Namespace, stdout: TextIO) -> None:
    """Draw from a saved model or a new one. A measured row keeps its value in every draw."""
    check_grid_size(options.grid or [])
    if options.model:
        from torch_muygps.cli.modelling import load_model

        fitted = load_model(options)
        roles, known = fitted.roles, fitted.data
    else:
        places = read_places(options.table, Roles.from_options(options), options)
        roles, known = places.roles, places.sample(places.is_known)
    if options.model or options.predict_at or options.grid:
        places = places_to_predict(roles, known, options)
    name, count = f"{roles.name}_draw", options.draws
    places.check_writable([f"{name}{number + 1}" for number in range(count)], options.out)
    check_memory(f"Keeping {count:,} draws of {len(places.values):,} values", 28 * count * len(places.values))
    wanted = wanted_gaps(places, known, options)
    if not options.model:
        fitted = _fit(known, places.sample(wanted), roles, options)
    wanted |= places.is_known & options.noise_free
    if not wanted.any():
        warn(f"{places.source} has no gaps, so every draw is the data. Give other points, or --grid.")
    points, draws = places.sample(wanted), np.tile(places.values, (count, 1))
    report_progress(options, f"Making {counted(count, 'draw')} at {counted(len(points), 'point')}")
    draws[:, wanted] = fitted.for_draws().simulate(
        points.sites, count, **fitted.draw_options(points, options)
    )
    _write(places, [Added(name, "draw", draws)], options, stdout)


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


COMMANDS = {command.__name__: command for command in (fill, fit, predict, simulate, validate, demo)}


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
    check_slices(roles, options.slices)
    from torch_muygps.cli.modelling import fit_model

    return fit_model(data, gaps, roles, options)


def _saved_model_and_test_rows(options: Namespace) -> tuple[Fitted, Sample, str]:
    from torch_muygps.cli.modelling import load_model

    fitted = load_model(options)
    places = read_places(options.table, fitted.roles, options, trains=False)
    scored = within_region(places, places.is_known, fitted.data, options)
    seen = scored.copy()
    seen[scored] = np.isin(_row_keys(places.sample(scored)), _row_keys(fitted.data))
    if not (scored & ~seen).any():
        raise InputError(
            f"{options.model} was fitted on every row of {places.source}, so scores there would mean "
            "nothing. Give another table, or leave out --model and name --target and --inputs."
        )
    if seen.any():
        warn(f"{places.source}: the model was fitted on {places.describe(seen)}. Such a row is not scored.")
    return fitted, places.sample(scored & ~seen), "that the model has not seen"


def _row_keys(sample: Sample) -> np.ndarray:
    # A saved model's values may have been through a logarithm and back, so their last digits do not count.
    digits, exponents = np.frexp(sample.values)
    rows = np.ascontiguousarray(np.column_stack([sample.sites, digits.round(9), exponents]))
    return rows.view(np.dtype((np.void, rows.strides[0]))).ravel()


def _fit_for_true_gaps(options: Namespace) -> tuple[Fitted, Sample, str]:
    places = read_places(options.table, Roles.from_options(options), options)
    roles, known, truth = places.roles, places.sample(places.is_known), places.numbers(options.truth)
    wanted = wanted_gaps(places, known, options)
    if not (scored := wanted & ~np.isnan(truth)).any():
        raise InputError(
            f"{places.source} has no row that lacks {quoted(roles.target)} and has {quoted(options.truth)}."
        )
    fitted = _fit(known, places.sample(wanted), roles, options)
    return fitted, replace(places.sample(scored), values=truth[scored]), "in the gaps"


def _validate_by_hiding(options: Namespace, stdout: TextIO) -> None:
    places = read_places(options.table, Roles.from_options(options), options)
    _check_values(known := places.sample(places.is_known), places.roles)
    from torch_muygps.cli.assessment import assess_by_hiding

    assess_by_hiding(known, places.sample(wanted_gaps(places, known, options)), places.roles, options, stdout)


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
    return {f"{roles.name}_{name}": pair for name, pair in columns.items()}


def _predict(
    model_for: Callable[[Sample], Fitted],
    places: Places,
    wanted: np.ndarray,
    options: Namespace,
    stdout: TextIO,
) -> None:
    """Predict the ``wanted`` places, and write all that the options ask for."""
    if options.totals:
        from torch_muygps.cli.totals import Regions, write_totals

        regions = Regions.of(places, wanted, options)  # A mistake in them should not wait for the fit.
    fitted = model_for(points := places.sample(wanted))
    prediction = fitted.predict(points, options)

    def added() -> Iterator[Added]:
        for name, (describe, measured) in _outputs(places.roles, options).items():
            column = np.where(np.isnan(places.values), np.nan, measured(places.values))
            column[wanted] = describe(prediction).numpy()
            yield Added(name, name.removeprefix(f"{places.roles.name}_"), column)

    _write(places, added(), options, stdout)
    if options.totals:
        write_totals(fitted, places, wanted, regions, options)
    _plot(fitted, points, prediction, options)


def _write(places: Places, added: Iterable[Added], options: Namespace, stdout: TextIO) -> None:
    places.write(added, stdout)
    if options.out:
        report_progress(options, f"Wrote {options.out}")


def _plot(fitted: Fitted, points: Sample, prediction: Prediction, options: Namespace) -> None:
    if options.plot:
        from torch_muygps.cli.assessment import plot_with_own_check

        plot_with_own_check(fitted, points, prediction, options)
