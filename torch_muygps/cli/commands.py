"""The commands. Each checks all that it can before it imports torch."""

from __future__ import annotations

from argparse import Namespace
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import TYPE_CHECKING, TextIO

import numpy as np
import pyarrow as pa

from torch_muygps.cli.grid import check_grid_size, check_slices
from torch_muygps.cli.options import report_progress
from torch_muygps.cli.paths import named_file
from torch_muygps.cli.sources import places_to_fill, places_to_predict, read_data, unseen_rows, wanted_gaps
from torch_muygps.cli.variables import fill_targets
from torch_muygps.errors import InputError, MemoryLimitError, WholeRasterError
from torch_muygps.filling.inputs import Roles, Sample
from torch_muygps.filling.results import Added, Outputs
from torch_muygps.io.messages import counted, quoted, warn
from torch_muygps.io.signatures import raster_format
from torch_muygps.io.tables.formats import write_table
from torch_muygps.io.tables.table import Table, check_memory

if TYPE_CHECKING:
    from torch_muygps.cli.file_places import FilePlaces
    from torch_muygps.filling.modelling import Filler

_FEWEST_ROWS = 3


def fill(options: Namespace, stdout: TextIO) -> None:
    """Predict the rows that lack a target. The others keep their value, and get no error bar."""
    if options.targets[1:]:
        return _write(*fill_targets(options, _outputs(options)), options, stdout)
    if options.scheduler:
        return _fill_in_chunks(options)
    try:
        places, known = read_data(options)
    except MemoryLimitError as too_large:
        if not raster_format(options.table):
            raise
        try:
            return _fill_in_chunks(options)
        except WholeRasterError as error:
            raise InputError(f"{too_large} {error}") from error
    wanted = places_to_fill(places, options)
    _predict(lambda gaps: _fit(known, gaps, places.roles, options), wanted, known, options, stdout)


def fit(options: Namespace, stdout: TextIO) -> None:
    """Fit a model, save it, and print its hyperparameters."""
    places, known = read_data(options)
    roles = places.roles
    if options.predict_at:
        # Only a picture needs the covariates there, but a raster's gaps show where no map is wanted.
        needed = [name for name in roles.covariates if options.plot or named_file(name)]
        places = places_to_predict(replace(roles, covariates=needed), known, options)
    gaps = places.sample(wanted_gaps(places, known, options))
    fitted = _fit(known, gaps, roles, options)
    from torch_muygps.cli.modelling import describe_hyperparameters, predict_at, save_model

    save_model(fitted, options.out)
    report_progress(options, f"Wrote {options.out}")
    print(*describe_hyperparameters(fitted), sep="\n", file=stdout)
    if options.plot:
        from torch_muygps.cli.assessment import plot_with_own_check, points_to_map

        points = gaps if len(gaps) else points_to_map(fitted, options.slices)
        plot_with_own_check(fitted, points, predict_at(fitted, points, options), options)


def predict(options: Namespace, stdout: TextIO) -> None:
    """Predict from a model file, at every row of a table, every cell of a raster, or on a grid."""
    fitted = _load(options)
    check_slices(fitted.roles, options.slices)
    places = places_to_predict(fitted.roles, fitted.data, options)
    _predict(lambda _: fitted, places, fitted.data, options, stdout)


def simulate(options: Namespace, stdout: TextIO) -> None:
    """Draw from a saved model or a new one. A measured row keeps its value in every draw."""
    if options.model:
        fitted = _load(options)
        roles, known = fitted.roles, fitted.data
    else:
        places, known = read_data(options)
        roles = places.roles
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
    from torch_muygps.cli.modelling import report_inputs

    if options.model:
        report_inputs(roles, options)
    report_progress(options, f"Making {counted(count, 'draw')} at {counted(len(points), 'point')}")
    draws[:, wanted] = fitted.draws(points, count, options.noise_free)
    _write(places, [Added(name, "draw", draws)], options, stdout)


def validate(options: Namespace, stdout: TextIO) -> None:
    """Score predictions of values that the model has not seen."""
    if options.model:
        fitted = _load(options)
        test, origin = unseen_rows(fitted.roles, fitted.data, options), "that the model has not seen"
    elif options.truth:
        (fitted, test), origin = _fit_for_true_gaps(options), "in the gaps"
    else:
        places, known = read_data(options)
        _check_values(known, places.roles)
        from torch_muygps.cli.assessment import assess_by_hiding

        gaps = places.sample(wanted_gaps(places, known, options))
        return assess_by_hiding(known, gaps, places.roles, options, stdout)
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


def _fill_in_chunks(options: Namespace) -> None:
    from torch_muygps.cli.chunked import fill_in_chunks

    fill_in_chunks(options, _outputs(options), _fit)


def _outputs(options: Namespace) -> Outputs:
    return Outputs(options.level, options.quantiles or [], options.exceed or [])


def _check_values(data: Sample, roles: Roles) -> None:
    if len(data) < _FEWEST_ROWS:
        raise InputError(
            f"Only {counted(len(data), 'row')} with a value of {quoted(roles.target)} to fit on. "
            f"Error bars need at least {_FEWEST_ROWS}."
        )
    if np.ptp(data.values) == 0:
        warn(f"Every value of {quoted(roles.target)} is {data.values[0]:g}, so the error bars are arbitrary.")


def _fit(data: Sample, gaps: Sample, roles: Roles, options: Namespace) -> Filler:
    _check_values(data, roles)
    check_slices(roles, options.slices)
    from torch_muygps.cli.modelling import fit_model

    return fit_model(data, gaps, roles, options)


def _load(options: Namespace) -> Filler:
    check_grid_size(options.grid or [])
    from torch_muygps.cli.modelling import load_model

    return load_model(options)


def _fit_for_true_gaps(options: Namespace) -> tuple[Filler, Sample]:
    places, known = read_data(options)
    roles, truth, wanted = places.roles, places.field(options.truth)[0], wanted_gaps(places, known, options)
    wanted &= places.bounds is None or np.isnan(places.bounds)
    if not (scored := wanted & ~np.isnan(truth)).any():
        raise InputError(
            f"{places.source} has no row that lacks {quoted(roles.target)} and has {quoted(options.truth)}."
        )
    fitted = _fit(known, places.sample(wanted), roles, options)
    return fitted, replace(places.sample(scored), values=truth[scored])


def _predict(
    model_for: Callable[[Sample], Filler],
    places: FilePlaces,
    known: Sample,
    options: Namespace,
    stdout: TextIO,
) -> None:
    """Predict the wanted gaps, and write all that the options ask for."""
    name, outputs = places.roles.name, _outputs(options)._replace(has_rate=bool(places.roles.family))
    places.check_writable([f"{name}_{statistic}" for statistic in outputs.statistics()], options.out)
    if options.command == "fill" and not np.isnan(places.values).any():
        target = quoted(places.roles.target)
        warn(f"{places.source}: column {target} has no gaps. Declare codes with --missing.")
    wanted = wanted_gaps(places, known, options)
    if options.totals:  # A mistake in the regions should not wait for the fit.
        from torch_muygps.filling.totals import Regions, totals

        labels = {own.heading: own for own in map(places.labels, options.regions or [])}
        weights = places.field(options.weights) if options.weights else (1.0, places.noun)
        regions = Regions.of(places, wanted, labels, weights, quoted(options.weights))
    fitted = model_for(points := places.sample(wanted))
    from torch_muygps.cli.modelling import predict_at

    prediction = predict_at(fitted, points, options)
    columns = outputs.columns(places.values, wanted, prediction)
    _write(places, (column._replace(name=f"{name}_{column.name}") for column in columns), options, stdout)
    if options.totals:
        table = Table("The totals", [], [], np.arange(regions.codes.max() + 1) + 1)
        report_progress(options, f"Adding up {counted(len(table), 'region')}")
        for heading, column in regions.names.items():
            table.append(heading, pa.array(map(str, column), pa.large_string()))
        for heading, column in totals(fitted, places, wanted, regions, outputs).items():
            table.append(heading, column)
        for heading in ("size", "total", "average"):
            units = regions.units_of(heading, places.roles.units.get(places.roles.target, ""))
            table.append(f"{heading}_units", pa.array([units or "not stated"] * len(table)))
        write_table(table, options.totals)
        report_progress(options, f"Wrote {options.totals}")
    if options.plot:
        from torch_muygps.cli.assessment import plot_with_own_check

        plot_with_own_check(fitted, points, prediction, options)


def _write(places: FilePlaces, added: Iterable[Added], options: Namespace, stdout: TextIO) -> None:
    places.write(added, stdout)
    if options.out:
        report_progress(options, f"Wrote {options.out}")
