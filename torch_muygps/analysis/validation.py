"""``cross_validate``: hide rows of a local model, predict them from the rest, and pool the scores."""

import copy
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_muygps._support.checks import check_choice, check_count, check_level, describe_rows
from torch_muygps._support.counts import SIZE_NAMES
from torch_muygps._support.progress import progress_bar
from torch_muygps._support.seeding import resolve_seed
from torch_muygps.analysis.assessment import Assessment, Trial
from torch_muygps.analysis.hiding import Hiding
from torch_muygps.core.local.data import Rows, TrainingData
from torch_muygps.core.local.groups import look_up_groups
from torch_muygps.core.local.limits import Limits
from torch_muygps.core.local.predict import Predictor
from torch_muygps.core.local.state import original_outcomes
from torch_muygps.errors import (
    AccuracyWarning,
    ConvergenceWarning,
    ExtrapolationWarning,
    InputError,
    OutlierWarning,
    muted,
)
from torch_muygps.kriging.problem import NEW_GROUP
from torch_muygps.models.cokriging import CoKrigingGP
from torch_muygps.models.local import LocalMuyGP
from torch_muygps.prediction import Prediction
from torch_muygps.training.dispatch import TrainsItself, fit
from torch_muygps.training.history.records import relearn_history
from torch_muygps.training.holdout import HoldOutDesign
from torch_muygps.training.holdout.masks import Folds
from torch_muygps.training.holdout.stack import Stack
from torch_muygps.training.local.censoring import completed_process
from torch_muygps.training.local.curves import relearn_trend
from torch_muygps.training.local.fit import FEWEST_POINTS
from torch_muygps.training.report import FitReport

_ROUNDING = 1e-6
_ORIGINS = {
    "gaps": "hidden in the shape of the gaps",
    "groups": "hidden by whole groups",
    "blocks": "hidden in blocks",
    "kfold": "hidden at random",
}


@dataclass(frozen=True)
class CrossValidation(Assessment):
    """What ``cross_validate`` returns: an ``Assessment`` of all the folds together.

    Attributes:
        design: The design that ran. With ``share`` it is ``"random"``.
        rows: The model's row behind each scored point, counted from 0. None comes twice.
        fold: The fold of each, counted from 0.
        distance_ratio: The hidden rows' mean distance to the data, over that of ``predict_at`` or of a map.
        reports: Each fold's fit, if it was refitted. Their ``outliers`` are rows of the whole model.
        seed: The seed that repeats this run.
    """

    design: str
    rows: Tensor = field(repr=False)
    fold: Tensor = field(repr=False)
    distance_ratio: float
    reports: list[FitReport] = field(repr=False)
    seed: int

    @property
    def outliers(self) -> list[int]:
        """The rows that any fold's fit left out. They are scored like the others."""
        return sorted({row for report in self.reports for row in report.outliers})


def cross_validate(
    model: LocalMuyGP | CoKrigingGP,
    *,
    design: str = "auto",
    predict_at: Any = None,
    predict_groups: Any = None,
    folds: int | None = None,
    share: float | None = None,
    refit: bool = True,
    fit_options: Mapping[str, Any] | None = None,
    nn_count: int | None = None,
    max_points: int | None = None,
    level: float = 0.95,
    seed: int | None = None,
    progress: bool | None = None,
    output: int | str | None = None,
) -> CrossValidation:
    """Score a ``LocalMuyGP`` on rows that are hidden from a copy of it. The model itself is not changed.

    It warns if the hidden rows lie much nearer to the data than the real queries, or much farther.

    Args:
        model: The model, fitted or not.
        design: What to hide: ``"gaps"`` (the pattern of ``predict_at``), ``"groups"`` (whole ones),
            ``"blocks"`` (as wide as the queries call for), ``"kfold"`` (random rows), or ``"auto"``.
        predict_at: The ``q x d`` points where predictions are wanted. By default, a map of the data's area.
        predict_groups: Their groups, ``q`` labels. Unnamed ones are new.
        folds: The number of folds. By default it falls from ten to one as the data grow.
        share: In place of ``design`` and ``folds``, hide this share of the rows at random, once.
        refit: Whether each fold's copy is fitted, for its hidden rows. Otherwise it keeps the model's state,
            which has seen them, and only a stack's history and a curved trend are estimated again.
        fit_options: Further options of those fits.
        nn_count: The number of neighbours to predict from, if not the copy's own.
        max_points: Score a random choice of at most this many hidden rows.
        level: The level of the scored interval.
        seed: Makes the folds and the fits repeatable.
        progress: Whether to draw progress bars. By default, for long work on a terminal.
        output: With cokriging, the number or name of the variable to hide and score: by default the first.
            The other variables stay.
    """
    among = Hiding(model, output or 0) if isinstance(model, CoKrigingGP) else None
    if among is not None:
        model = among.alone
    elif output is not None:
        raise InputError("output is for a model with cokriging. Any other hides whole rows.")
    if not isinstance(model, LocalMuyGP) or isinstance(model, TrainsItself):
        raise InputError(f"model must be a LocalMuyGP in one process, not {type(model).__name__}.")
    data, seed = model.process("cross_validate", pooled=False).data, resolve_seed(seed)
    check_choice(design, "design", ("auto", *_ORIGINS))
    check_level(level)
    for name, count, least in (("folds", folds, 2), ("nn_count", nn_count, 1), ("max_points", max_points, 1)):
        if count is not None:
            check_count(count, name, minimum=least)
    if share is not None and check_level(share, "share") and (design != "auto" or folds):
        raise InputError("share hides random rows once, so it cannot go with design or folds.")
    if fit_options and not refit:
        raise InputError("fit_options cannot go with refit=False, which fits nothing.")
    if data.count < max(2, folds or 0):
        raise InputError(f"folds={folds or 2} needs as many rows, but there are only {data.count}.")

    sites, holdout = _sites_and_design(data, predict_at, predict_groups)
    codes = None if model.groups is None else model.groups.cpu().numpy()
    plan = holdout.hide(sites, seed, design, codes, folds, share, _copies_of_gaps(data, predict_at))
    if refit and (left := min((~mask).sum() for mask in plan.masks)) < FEWEST_POINTS:
        raise InputError(f"A fold leaves {left} of {data.count} rows, but a fit needs {FEWEST_POINTS}.")
    _warn_of_mismatch(plan, holdout)
    fold_of = _fold_of_each_row(plan, max_points, seed)
    (values, noise), trials, rows, reports = _observed(data), [], [], []
    limits, origin = data.limits, _ORIGINS.get(plan.design, _ORIGINS["kfold"])
    if model.censored is not None and model.censored.any():
        floor = values.double().where(model.censored, -torch.inf).amax(0)
        values, limits = _raised_to(floor, values, data)
        origin += f", with all values raised to the highest detection limit ({floor.max():.4g})"
    numbers = np.unique(fold_of[fold_of >= 0])
    options = {"seed": seed, "progress": progress, **(fit_options or {})} if refit else None
    predict = partial(_one_variable, among) if among else partial(_whole_rows, model, noise, limits, seed)
    with progress_bar("validate", len(numbers), progress, unit="fold") as bar:
        for number in numbers:
            kept, scored = (
                torch.from_numpy(np.flatnonzero(mask)).to(data.device)
                for mask in (~plan.masks[number], fold_of == number)
            )
            fold = _Fold(copy_on(model, kept), kept, scored, data.rows(scored), options)
            report, prediction = predict(fold, nn_count=nn_count, progress=progress)
            reports += [report] if report else []
            trials.append(Trial.of(fold.rest, fold.test.inputs, values[scored], prediction))
            rows.append(scored.cpu())
            bar.update()
    result = CrossValidation.of(
        trials,
        origin + (f", in {len(rows)} folds" if len(rows) > 1 else ""),
        level,
        design=plan.design,
        rows=torch.cat(rows) if among is None else among.rows[torch.cat(rows)],
        fold=torch.cat([torch.full_like(part, number) for number, part in enumerate(rows)]),
        distance_ratio=plan.distance_ratio,
        reports=reports,
        seed=seed,
    )
    _warn_of_fits(result, data.count)
    return result


class _Fold(NamedTuple):
    """The model on the ``kept`` rows, the ``scored`` rows and their data, and the options of any refit."""

    rest: LocalMuyGP
    kept: Tensor
    scored: Tensor
    test: Rows
    options: dict[str, Any] | None


def _whole_rows(
    model: LocalMuyGP, noise: Tensor | None, limits: Limits | None, seed: int, fold: _Fold, **settings: Any
) -> tuple[FitReport | None, Prediction]:
    """Predict a fold's rows from the rest. ``noise`` and ``limits`` are those of the scored values."""
    (rest, kept, scored, test, options), report = fold, None
    if options is None:
        _relearn_tables(rest, seed)
    else:
        aim = {} if "holdout" in options else {"predict_at": test.inputs, "predict_groups": test.groups}
        report = _fit_quietly(rest, kept, aim | options)
    rest.checked_distance.fill_(torch.inf)  # These rows are hidden on purpose.
    with muted(ExtrapolationWarning):
        process, known = rest.process(), None if noise is None else noise[scored]
        predictor = Predictor(replace(process, data=replace(process.data, limits=limits)), **settings)
        sizes = _sizes_of(model, scored)
        return report, predictor.predict(test.inputs, test.covariates, known, test.groups, **sizes)


def _one_variable(among: Hiding, fold: _Fold, **settings: Any) -> tuple[FitReport | None, Prediction]:
    """Predict a fold's values of one variable from the rest of it, and all of the other variables."""
    others = among.keeping(fold.kept)
    report = None if fold.options is None else _fit_quietly(others, fold.kept, fold.options)
    return report, among.column(others.predict(fold.test.inputs, **settings))


def _sites_and_design(
    data: TrainingData, predict_at: Any, predict_groups: Any
) -> tuple[np.ndarray, HoldOutDesign]:
    """The inputs, and the design for these queries. Longitudes start after their widest break."""
    if predict_at is None and predict_groups is not None:
        raise InputError("predict_groups names the groups of predict_at, which is missing.")
    queries = data.inputs[:0] if predict_at is None else data.queries(predict_at, "predict_at")
    codes = look_up_groups(predict_groups, "predict_groups", len(queries), data.group_labels)
    new = 0.0 if codes is None else (codes == NEW_GROUP).double().mean().item() if len(codes) else 1.0
    sites = torch.cat([data.inputs, queries]).detach().cpu().double()
    if data.coordinates == "lonlat":
        east = (sites[:, 0] % 360).sort().values
        sites[:, 0] = (sites[:, 0] % 360 - east[east.diff(prepend=east[-1:] - 360).argmax()]) % 360
    return sites[: data.count].numpy(), HoldOutDesign(
        "loo", sites[data.count :] if len(queries) else None, new
    )


def _copies_of_gaps(data: TrainingData, predict_at: Any) -> Callable[[np.random.Generator], Any] | None:
    """What draws masks like a stack's gaps. Without ``predict_at``, those are the cells that it lacks."""
    if (stack := Stack.of(data)) is None:
        return None
    queries = None if predict_at is None else data.queries(predict_at, "predict_at")
    gaps = stack.gaps(queries)
    return partial(stack.like_most, gaps) if gaps.cells.any() or gaps.is_asked_for else None


def _fold_of_each_row(plan: Folds, max_points: int | None, seed: int) -> np.ndarray:
    """The fold that scores each row: the first that hides it, or -1."""
    fold = np.full(len(plan.masks[0]), -1)
    for number, mask in enumerate(plan.masks):
        fold[mask & (fold < 0)] = number
    if max_points:
        fold[np.random.default_rng([seed, 1]).permutation(np.flatnonzero(fold >= 0))[max_points:]] = -1
    return fold


def _observed(data: TrainingData) -> tuple[Tensor, Tensor | None]:
    """The targets and known noise in the data's units. A value on a limit stays exactly on it."""
    values, noise, _ = original_outcomes(data)
    if data.limits is not None and data.transforms.outcome is not None:
        rounding = 8 * torch.finfo(values.dtype).eps
        for limit in data.limits:
            is_on_limit = (values - limit).abs() <= rounding * (values.abs() + values.abs().mean(0))
            values = torch.where(is_on_limit, limit, values.double())
    return values, noise


def copy_on(model: LocalMuyGP, rows: Tensor) -> LocalMuyGP:
    """A copy that holds only these rows. Its groups' labels are the model's codes."""
    rest, kept = copy.deepcopy(model), model.training_data.rows(rows)
    extras = {"train_Yvar": kept.noise, "covariates": kept.covariates, "groups": kept.groups}
    extras, marks = extras | _sizes_of(model, rows), None if model.censored is None else model.censored[rows]
    with muted(AccuracyWarning):  # The model has told of these rows, by their own numbers.
        rest.set_train_data(kept.inputs, kept.targets.T, strict=False, censored=marks, **extras)
    return rest


def _raised_to(floor: Tensor, values: Tensor, data: TrainingData) -> tuple[Tensor, Limits]:
    """Scores stay proper only if every value, detected or not, and the limits are raised to one ``floor``."""
    ends, values = data.limits or Limits.of((None, None), data.outputs, data.device), values.maximum(floor)
    values = floor.where(values - floor <= _ROUNDING * values.abs(), values)
    return values, ends._replace(lower=ends.lower.maximum(floor))


def _sizes_of(model: LocalMuyGP, rows: Tensor) -> dict[str, Any]:
    """Any exposure or trials of these rows, as an argument."""
    return {} if model.sizes is None else {SIZE_NAMES[model.family or ""]: model.sizes[rows]}


def _relearn_tables(model: LocalMuyGP, seed: int) -> None:
    """Estimate again what is flexible enough to remember the hidden rows."""
    if (effects := model.process(pooled=False).effects) and effects.is_curved:
        relearn_trend(completed_process(model, seed), np.random.default_rng(seed))
    if model.hyper.history is not None:
        relearn_history(completed_process(model, seed))


def _fit_quietly(model: LocalMuyGP | CoKrigingGP, rows: Tensor, options: dict[str, Any]) -> FitReport:
    """Fit a fold that holds these ``rows``, and leave its warnings to ``_warn_of_fits``."""
    with muted(OutlierWarning, ConvergenceWarning):
        report = fit(model, **options)
    return replace(report, outliers=tuple(rows[list(report.outliers)].tolist()))


def _warn_of_fits(result: CrossValidation, count: int) -> None:
    if failed := [report.message for report in result.reports if not report.converged]:
        message = f"The fit has not converged in {len(failed)} of {len(result.reports)} folds. {failed[0]}"
        warnings.warn(message, ConvergenceWarning, stacklevel=3)
    if result.outliers:
        rows = describe_rows(torch.isin(torch.arange(count), torch.tensor(result.outliers)))
        warnings.warn(
            f"train_Y is grossly far from its neighbours in {rows} (see result.outliers). The fits left such "
            "rows out, but the scores count them. Remove any that are wrong.",
            OutlierWarning,
            stacklevel=3,
        )


def _warn_of_mismatch(plan: Folds, holdout: HoldOutDesign) -> None:
    real = "the points of a map of their area" if holdout.queries is None else "the real gaps"
    times = f"{plan.distance_ratio:.2g}" if plan.distance_ratio < 100 else "over 100"
    times = "under 0.01" if plan.distance_ratio < 0.01 else times
    found = f"The held-out rows lie {times} times as far from the data as {real}, so the errors there"
    if plan.too_near:
        advice = " Try design='blocks'." if plan.design in ("random", "kfold") else ""
        warnings.warn(f"{found} may be much larger than these.{advice}", ExtrapolationWarning, stacklevel=3)
    elif plan.too_far:
        warnings.warn(f"{found} may be smaller than these.", AccuracyWarning, stacklevel=3)
    if holdout.queries is not None and holdout.new_groups > 0.5 and plan.design != "groups":
        warnings.warn(
            "Most real gaps are of new groups, but the held-out rows are predicted from their own groups, so "
            "the errors in the gaps may be larger than these.",
            ExtrapolationWarning,
            stacklevel=3,
        )
