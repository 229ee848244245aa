"""Fitting, saving and predicting: the command line's use of the library."""

import warnings
from argparse import Namespace
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass, replace
from itertools import starmap
from pathlib import Path
from typing import Any

import torch_muygps._support.quiet_keops  # noqa: F401

# isort: split
import numpy as np
import torch
from botorch.models.transforms import Log

from torch_muygps._support.dates import DATE
from torch_muygps.cli.options import report_progress
from torch_muygps.cli.sample import KM_PER_DEGREE, Roles, Sample
from torch_muygps.columns import Columns
from torch_muygps.core.local.data import typical_noise
from torch_muygps.core.local.state import original_outcomes
from torch_muygps.errors import InputError, OutlierWarning
from torch_muygps.io.messages import counted, listed, quoted, warn
from torch_muygps.io.tables.labels import label_text
from torch_muygps.models.local import LocalMuyGP
from torch_muygps.models.saving import load_with_metadata, save
from torch_muygps.prediction import Prediction
from torch_muygps.training.dispatch import fit
from torch_muygps.training.report import FitReport

_TRAINING_NEIGHBORS = 50
_FIRST_RELEASE_NEIGHBORS = 200
_OUTLIERS_NAMED = 20
_RULES = {"nearest": "the nearest {} rows", "sectors": "{} rows from all sides"}


@dataclass(frozen=True)
class Fitted:
    """A model, the rows that it holds, their columns' names, and any count that overrides its neighbours."""

    model: LocalMuyGP
    data: Sample
    roles: Roles
    neighbors: int | None

    def groups_of(self, points: Sample) -> list[Any] | None:
        """The model's label for each point, or None for a new group. In Python they need not be text."""
        if points.groups is None:
            return None
        own = {label_text(label): label for label in self.model.group_labels or []}
        return [own.get(label) for label in points.groups]

    def predict(self, points: Sample, options: Namespace) -> Prediction:
        """Predict at ``points``. One whose noise is unknown gets what is typical of the data."""
        groups = self.groups_of(points)
        new = "" if groups is None else f", {groups.count(None):,} of them in new groups"
        report_progress(options, f"Predicting {counted(len(points), 'point')}{new}")
        return self.model.predict(
            points.sites,
            covariates=points.covariates,
            noise=self._noise_of(points),
            groups=groups,
            nn_count=self.neighbors,
            progress=options.progress,
        )

    def _noise_of(self, points: Sample) -> np.ndarray | None:
        if points.noise is None or self.data.noise is None:
            return points.noise
        typical = typical_noise(torch.tensor(self.data.noise)[:, None], lambda sums: sums).item()
        return np.where(np.isnan(points.noise), typical, points.noise)

    def for_draws(self) -> LocalMuyGP:
        """The model, with the neighbours that ``predict`` uses."""
        model = self.model.snapshot()
        if self.neighbors:
            model.nn_count = self.neighbors
        return model

    def draw_options(self, points: Sample, options: Namespace) -> dict[str, Any]:
        """The arguments that ``simulate`` and ``totals`` share."""
        noise = self._noise_of(points)
        return {
            "observation_noise": False if options.noise_free else True if noise is None else noise,
            "covariates": points.covariates,
            "groups": self.groups_of(points),
            "seed": options.seed,
            "progress": options.progress,
        }

    def save(self, path: Path) -> None:
        """Write a model file, which ``torch_muygps.load`` reads too."""
        save(self.model, path, metadata={"columns": asdict(self.roles), "neighbors": self.neighbors})


def build_model(data: Sample, roles: Roles, options: Namespace) -> LocalMuyGP:
    """The model that the options describe. Without ``--neighbors`` its fit chooses them."""
    count: dict[str, Any] = (
        {"nn_count": min(options.neighbors, _TRAINING_NEIGHBORS)} if options.neighbors else {}
    )
    model = LocalMuyGP(
        data.sites,
        data.values,
        data.noise,
        outcome_transform=Log() if options.log else None,
        covariates=data.covariates,
        coordinates="lonlat" if roles.lonlat else "euclidean",
        limits=options.limits,
        groups=data.groups,
        **count,
    )
    model.columns = Columns.counted_in_days(roles.inputs, roles.kinds)
    return model


def fit_model(data: Sample, gaps: Sample, roles: Roles, options: Namespace) -> Fitted:
    """Fit on ``data``, for predictions at ``gaps``, of which there may be none."""
    model = build_model(data, roles, options)
    purpose = f", for {counted(len(gaps), 'gap')}" if len(gaps) else ""
    report_progress(options, f"Fitting {counted(len(data), 'row')}{purpose}")
    queries = {"predict_at": gaps.sites, "predict_groups": gaps.groups} if len(gaps) else {}
    with warnings.catch_warnings(action="ignore", category=OutlierWarning):
        report = fit(
            model, **queries, stationary=options.stationary, seed=options.seed, progress=options.progress
        )
    report_fits([report], data, roles, options)
    return Fitted(model, data, roles, options.neighbors)


def report_fits(reports: Sequence[FitReport], data: Sample, roles: Roles, options: Namespace) -> None:
    """Say which neighbours these fits of ``data`` chose, and name their outliers by the table's rows."""
    chosen = {
        _RULES[each.neighborhood].format(min(each.nn_count or 0, len(data)))
        for each in reports
        if each.neighborhood
    }
    if chosen and not options.neighbors:
        report_progress(options, f"Chose to predict from {' or '.join(sorted(chosen))}")
    if outliers := sorted({row for report in reports for row in report.outliers}):
        warn(
            f"Column {quoted(roles.target)} is grossly far from its neighbours "
            f"{_where(data[np.array(outliers)], roles)}. The fit left such rows out, and predictions follow "
            "them only as far as the nearest other row. Remove any that are wrong."
        )


def _where(rows: Sample, roles: Roles) -> str:
    if rows.row_numbers is not None:
        return f"in row{'s' * (len(rows) > 1)} {listed(rows.row_numbers.tolist(), _OUTLIERS_NAMED)}"
    places = [f"({', '.join(starmap(roles.spelled, enumerate(site)))})" for site in rows.sites]
    return f"at ({', '.join(roles.inputs)}) = {listed(places)}"


def describe_hyperparameters(fitted: Fitted) -> Iterator[str]:
    """A line for each, and under the lengthscales a line for each input, with its units."""
    roles = fitted.roles
    for name, value in fitted.model.hyperparameters().items():
        numbers = np.ravel(value)
        yield f"{name:<13}{'  '.join(f'{number:.5g}' for number in numbers)}"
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


def load_model(options: Namespace) -> Fitted:
    """Read the model file. Columns that the options name replace those that it remembers."""
    model, metadata = load_with_metadata(options.model)
    if type(model) is not LocalMuyGP or model.num_outputs != 1:
        raise InputError(f"{options.model}: the command line takes a LocalMuyGP with one output.")
    targets, noise, _ = original_outcomes(model.training_data)
    data = Sample(
        model.train_inputs[0].double().numpy(),
        targets[:, 0].double().numpy(),
        None if model.covariates is None else model.covariates.double().numpy(),
        None if noise is None else noise.double().flatten().numpy(),
    )
    covariates = 0 if data.covariates is None else data.covariates.shape[1]
    roles = Roles(
        "y",
        [f"x{axis + 1}" for axis in range(data.sites.shape[1])],
        [f"c{column + 1}" for column in range(covariates)],
        lonlat=model.coordinates == "lonlat",
    )
    saved, own = metadata.get("columns"), model.columns
    if isinstance(saved, dict) and {"target", "inputs"} <= saved.keys() <= asdict(roles).keys():
        roles = Roles(**saved)
    if not roles.dates:  # It was fitted in Python, or by a release without dates.
        kinds = (
            zip(own.kinds, own.per_day, strict=True) if own and own.kinds else [(None, 1)] * len(roles.inputs)
        )
        roles = replace(roles, dates=["" if kind == (DATE, 1) else None for kind in kinds])
    if options.groups and model.groups is None:
        raise InputError(f"--groups was given, but {options.model} was fitted without groups.")
    if model.groups is not None and not (options.groups or roles.groups or options.grid):
        warn(f"{options.model} has groups. Without --groups, every row is taken as of a new group.")
    usual = None if model.choice.pools else _FIRST_RELEASE_NEIGHBORS  # Only that release did not pool.
    neighbors = options.neighbors or metadata.get("neighbors", usual)
    return Fitted(model, data, _renamed(roles, data, options), neighbors)


def _renamed(roles: Roles, data: Sample, options: Namespace) -> Roles:
    for role in ("inputs", "covariates"):
        names, saved = getattr(options, role), getattr(roles, role)
        if names and len(names) != len(saved):
            raise InputError(
                f"--{role} names {counted(len(names), 'column')}, but the model has {len(saved)}."
            )
        roles = replace(roles, **{role: names or saved})
    if options.noise_sd or options.noise_variance:
        if data.noise is None:
            raise InputError(f"{options.model} was fitted without a noise column, and has learned the noise.")
        roles = replace(roles, noise_sd=options.noise_sd, noise_variance=options.noise_variance)
    return replace(roles, target=options.target or roles.target, groups=options.groups or roles.groups)
