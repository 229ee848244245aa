"""The model that the options describe, its file, and what the commands say about it."""

import re
from argparse import Namespace
from collections.abc import Iterator, Sequence
from dataclasses import asdict, replace
from pathlib import Path

import torch_muygps._support.quiet_keops  # noqa: F401

# isort: split
import numpy as np
from botorch.models.transforms import Log

from torch_muygps._support.counts import named_sizes
from torch_muygps._support.dates import DATE
from torch_muygps.analysis.covariate_effects import effects
from torch_muygps.cli.options import report_progress
from torch_muygps.errors import InputError
from torch_muygps.filling.inputs import KM_PER_DEGREE, Roles, Sample, covariate_name
from torch_muygps.filling.modelling import Filler, build_model, warn_of_outliers
from torch_muygps.io.messages import counted, listed, quoted, warn
from torch_muygps.io.tables.header import folded
from torch_muygps.models.local import LocalMuyGP
from torch_muygps.models.saving import load_with_metadata, save
from torch_muygps.prediction import Prediction
from torch_muygps.training.report import FitReport

_TRAINING_NEIGHBORS = 50
_RULES = {
    "nearest": "the nearest {} rows",
    "sectors": "{} rows from all sides",
    "patches": "overlapping patches",
}


def new_model(data: Sample, roles: Roles, options: Namespace) -> LocalMuyGP:
    """The model that the options describe. Without ``--neighbors`` its fit chooses them."""
    report_inputs(roles, options)
    count = options.neighbors and min(options.neighbors, _TRAINING_NEIGHBORS)
    transform = Log() if options.log else None
    return build_model(
        data, roles, count, outcome_transform=transform, limits=options.limits, trend=options.trend or "auto"
    )


def fit_model(data: Sample, gaps: Sample, roles: Roles, options: Namespace) -> Filler:
    """Fit on ``data``, for predictions at ``gaps``, of which there may be none."""
    fitted = Filler(new_model(data, roles, options), roles, options.neighbors, options.seed, options.progress)
    purpose = f", for {counted(len(gaps), 'gap')}" if len(gaps) else ""
    report_progress(options, f"Fitting {counted(len(data), 'row')}{purpose}")
    report = fitted.fit(gaps, stationary=options.stationary)
    report_fits([report], data, roles, options)
    if "effects" in report.hyperparameters and not options.quiet:
        report_progress(options, str(effects(fitted.model)))
    return fitted


def predict_at(fitted: Filler, points: Sample, options: Namespace) -> Prediction:
    """Predict, and say so."""
    if options.model:
        report_inputs(fitted.roles, options)
    groups = fitted.groups_of(points)
    new = "" if groups is None else f", {groups.count(None):,} of them in new groups"
    report_progress(options, f"Predicting {counted(len(points), 'point')}{new}")
    return fitted.predict(points)


def report_inputs(roles: Roles, options: Namespace) -> None:
    """Say which inputs, projection, covariates and groups the model uses."""
    name = re.search(r'"(.*?)"', roles.crs or "")  # Well-known text starts with it.
    where = f"in {name[1]}" if name else "on the globe" if roles.lonlat else "with no projection"
    parts = {"covariates": listed([*map(covariate_name, roles.covariates)]), "groups": roles.groups}
    more = "".join(f"; {role} {names}" for role, names in parts.items() if names)
    report_progress(options, f"Using the inputs {listed(roles.inputs)} {where}{more}")


def report_fits(reports: Sequence[FitReport], data: Sample, roles: Roles, options: Namespace) -> None:
    """Say which neighbours these fits of ``data`` chose, and name their outliers by the table's rows."""
    chosen = {
        f"all {len(data)} rows"
        if (each.nn_count or 0) >= len(data)
        else _RULES[each.neighborhood].format(each.nn_count)
        for each in reports
        if each.neighborhood
    }
    if chosen and not options.neighbors:
        report_progress(options, f"Chose to predict from {' or '.join(sorted(chosen))}")
    if parts := dict.fromkeys(part for report in reports for part in report.history):
        report_progress(options, f"Used each place's history: {', '.join(parts)}")
    if outliers := sorted({row for report in reports for row in report.outliers}):
        warn_of_outliers(f"Column {quoted(roles.target)}", data[np.array(outliers)], roles)


def describe_hyperparameters(fitted: Filler) -> Iterator[str]:
    """A line for each, and under the lengthscales a line for each input, with its units."""
    roles = fitted.roles
    for name, value in fitted.model.hyperparameters().items():
        if name in ("history", "effects"):
            continue
        numbers = np.ravel(value)
        yield f"{name:<12} {'  '.join(f'{number:.5g}' for number in numbers)}"
        if name != "lengthscale":
            continue
        lengths = np.broadcast_to(numbers, len(roles.inputs) - roles.lonlat).tolist()
        if roles.lonlat:
            arc = lengths.pop(0)
            yield f"  {', '.join(roles.inputs[:2])}: {arc:.4g} degrees of arc ({KM_PER_DEGREE * arc:,.4g} km)"
        for axis, length in enumerate(lengths, 2 * roles.lonlat):
            units = (
                "days"
                if roles.kinds[axis] == DATE
                else roles.units.get(roles.inputs[axis], "in its own units")
            )
            yield f"  {roles.inputs[axis].strip()}: {length:.4g} {units}"


def save_model(fitted: Filler, path: Path) -> None:
    """Write a model file, which ``torch_muygps.load`` reads too."""
    save(fitted.model, path, metadata={"columns": asdict(fitted.roles), "neighbors": fitted.neighbors})


def load_model(options: Namespace) -> Filler:
    """Read the model file. Columns that the options name replace those that it remembers."""
    model, metadata = load_with_metadata(options.model)
    if type(model) is not LocalMuyGP or model.num_outputs != 1:
        raise InputError(f"{options.model}: the command line takes a LocalMuyGP with one output.")
    columns = model.training_data.covariate_columns
    count = 0 if model.covariates is None else len(columns.classes) or model.covariates.shape[1]
    names = columns.names if options.covariates or columns.classes else None
    covariates = list(names or (f"c{at + 1}" for at in range(count)))
    classes = [name for name, labels in zip(covariates, columns.classes, strict=False) if labels]
    inputs = [f"x{axis + 1}" for axis in range(model.train_inputs[0].shape[1])]
    roles = Roles("y", inputs, covariates, lonlat=model.coordinates == "lonlat", categorical=classes)
    saved, own = metadata.get("columns"), model.columns
    if isinstance(saved, dict) and {"target", "inputs"} <= saved.keys() <= asdict(roles).keys():
        roles = Roles(**saved)
    if not roles.dates:  # It was fitted in Python, or by a release without dates.
        kinds = (
            zip(own.kinds, own.per_day, strict=True) if own and own.kinds else [(None, 1)] * len(roles.inputs)
        )
        roles = replace(roles, dates=["" if kind == (DATE, 1) else None for kind in kinds])
    sizes = named_sizes(model.family, options.exposure, options.trials)[1]
    roles = replace(roles, family=model.family, sizes=sizes or roles.sizes)
    if options.groups and model.groups is None:
        raise InputError(f"--groups was given, but {options.model} was fitted without groups.")
    if model.groups is not None and not (options.groups or roles.groups or options.grid):
        warn(f"{options.model} has groups. Without --groups, every row is taken as of a new group.")
    neighbors = options.neighbors or metadata.get("neighbors", model.choice.command_count)
    return Filler(model, _renamed(roles, model, options), neighbors, options.seed, options.progress)


def _renamed(roles: Roles, model: LocalMuyGP, options: Namespace) -> Roles:
    inputs, covariates = options.inputs or roles.inputs, _matched(options.covariates or [], roles.covariates)
    if len(inputs) != (count := len(roles.inputs)):
        raise InputError(f"--inputs names {counted(len(inputs), 'column')}, but the model has {count}.")
    new = dict(zip(roles.inputs + roles.covariates, inputs + covariates, strict=True))
    units = {new.get(name, name): own for name, own in roles.units.items()}
    calendars = {new[name]: own for name, own in roles.calendars.items()}
    roles = replace(roles, categorical=[new[name] for name in roles.categorical])
    roles = replace(roles, inputs=inputs, covariates=covariates, units=units, calendars=calendars)
    if options.noise_sd or options.noise_variance:
        if model.training_data.held.noise is None:
            raise InputError(f"{options.model} was fitted without a noise column, and has learned the noise.")
        roles = replace(roles, noise_sd=options.noise_sd, noise_variance=options.noise_variance)
    return replace(roles, target=options.target or roles.target, groups=options.groups or roles.groups)


def _matched(given: list[str], saved: list[str]) -> list[str]:
    """Where each of the model's covariates is to be found: by name, and for the rest in order."""
    if given == saved or (len(given) == len(saved) and "".join(saved).isdecimal()):  # Numbers are no names.
        return given
    names = [folded(covariate_name(own)) for own in saved]
    by_name = {folded(covariate_name(own)): own for own in given}
    rest = [own for name, own in by_name.items() if name not in names]
    free = [name for name in names if name not in by_name]
    if len(by_name) < len(given) or (rest and len(rest) != len(free)):
        raise InputError(f"--covariates names {listed(given)}, but the model has {listed(names)}.")
    if rest and saved[0] != "c1":
        warn(f"--covariates: {listed(rest)} are taken for the model's {listed(free)}, in that order.")
    by_name |= zip(free, rest, strict=False)
    return [by_name.get(name, own) for name, own in zip(names, saved, strict=True)]
