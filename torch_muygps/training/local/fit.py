"""``fit`` for ``LocalMuyGP``: check the options, run the method, report."""

from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from torch_muygps._support.checks import check_choice, check_count, check_levels, describe_rows
from torch_muygps._support.machine import release_memory
from torch_muygps._support.progress import progress_bar
from torch_muygps._support.seeding import resolve_seed
from torch_muygps.compiled.blas import serial_blas
from torch_muygps.compiled.threads import serial_torch
from torch_muygps.core.geometry import HeldMetric
from torch_muygps.core.hyperparameters import restored_on_error
from torch_muygps.core.local.groups import look_up_groups
from torch_muygps.core.local.module import LocalModule
from torch_muygps.core.local.pool import RowPool
from torch_muygps.core.local.process import LocalProcess
from torch_muygps.errors import AccuracyWarning, ConvergenceWarning, InputError, OutlierWarning, warn
from torch_muygps.kriging.problem import NEW_GROUP
from torch_muygps.kriging.solver import warn_of_jitter
from torch_muygps.training.holdout import HoldOutDesign
from torch_muygps.training.holdout.batches import FEW_ROWS, farthest_distance
from torch_muygps.training.local.acquisition import ACQUISITIONS
from torch_muygps.training.local.censoring import calibrate_limits, completed_targets
from torch_muygps.training.local.check import as_predicted, check_fit, coverage_of, reserve_for
from torch_muygps.training.local.history import HistoryFit
from torch_muygps.training.local.information import ranges_of
from torch_muygps.training.local.latent import fit_family
from torch_muygps.training.local.losses import LOSSES
from torch_muygps.training.local.methods import METHODS, PAPER_METHODS, MethodOptions, by_default
from torch_muygps.training.local.objective import Solution
from torch_muygps.training.local.outliers import OUTLIERS_LEFT_OUT, drop_plausible, keep_as_spikes
from torch_muygps.training.local.separate import cost_of_sharing
from torch_muygps.training.local.space import trained_names
from torch_muygps.training.local.task import FitTask, Stream
from torch_muygps.training.local.trend import TrendFit
from torch_muygps.training.report import FitReport

LEVELS = (0.9, 0.925, 0.95, 0.975, 0.99)

_WAY_FORWARD = (
    "Check the intervals with cross_validate before you rely on them. If they miss, give predict_at, only "
    "the levels that you need, or a transform for skewed values."
)
_SMALL_BATCH_SIZE = 1024
_BATCH_SIZE = 16384
_SLOW_BATCH_SIZE = 2048
FEWEST_POINTS = 3


def fit_local(
    model: LocalModule | LocalProcess,
    *,
    method: str = "coverage",
    loss: str = "lool",
    params: Sequence[str] | None = None,
    batch_size: int | None = None,
    levels: Sequence[float] = LEVELS,
    predict_at: Any = None,
    preset: str | None = None,
    seed: int | None = None,
    progress: bool | None = None,
    holdout: str = "auto",
    acquisition: str | None = None,
    grid: Any = None,
    stationary: bool = False,
    predict_groups: Any = None,
    separate_outputs: bool | None = None,
) -> FitReport:
    """Train a ``LocalMuyGP`` by predicting a batch of its own points. The cost hardly grows with ``n``.

    A model with a family maximises its marginal likelihood by expectation propagation, and takes no
    ``method``, ``loss`` or ``preset``. With censored rows that comes first, and then the fit described here.

    Args:
        model: The model. It is changed in place, and left as it was if the fit fails or is interrupted.
        method: ``"coverage"`` minimises the loss, and then ties the intervals to their levels by the
            method of multipliers. ``"lbfgs"``, ``"bayes"`` and ``"grid"`` minimise the loss alone.
        loss: ``"lool"`` (leave-one-out likelihood), ``"mse"``, or their forms for data with outliers,
            ``"looph"`` and ``"pseudo_huber"``.
        params: The names of the hyperparameters to train. By default, all that are not frozen.
        batch_size: The number of held-out points: 16,384 by default, 2,048 for other kernels than ours,
            and 1,024 for a grid.
        levels: The coverage levels to meet and to report. The default ones gain 0.5, unless the fit is
            stationary.
        predict_at: The ``q x d`` points where predictions are wanted. Held-out rows get the same gaps.
        preset: ``"paper"`` for the settings of Wood et al.: ``nu`` and ``lengthscale`` only, 1,024 points,
            plain leave-one-out, classic qEI with their budget, and no warm start.
        seed: Makes the fit repeatable. The global generators are not touched.
        progress: Whether to draw a progress bar. By default, for long work on a terminal.
        holdout: The batch without ``predict_at``: ``"loo"`` for plain leave-one-out, or ``"mixed"`` to add
            gaps of many widths. ``"auto"`` is ``"mixed"`` for the default method and ``"loo"`` otherwise.
        acquisition: ``"qlogei"`` (the default) or the classic ``"qei"``.
        grid: For ``method="grid"``, lists of values by name. Only those names are searched. By default,
            ten values of each in ``params``.
        stationary: Whether to fit the plain stationary GP with normal errors, on the loss's batch alone.
            Otherwise the default method trains the kernel on the likelihood, leaves outliers out, chooses the
            neighbours, learns a local scale and any stack's history, and checks itself. ``params`` and
            ``preset`` imply it.
        predict_groups: The groups of ``predict_at``, ``q`` labels. Unnamed ones are new, and for those the
            fit holds out whole groups.
        separate_outputs: Whether each output gets its own kernel and nugget, at one more search for each. By
            default they share them, with a warning if that clearly costs accuracy.
    """
    check_choice(method, "method", METHODS)
    check_choice(loss, "loss", LOSSES)
    paper = preset is not None and bool(check_choice(preset, "preset", ("paper",)))
    if paper and method not in PAPER_METHODS:
        raise InputError(f"preset='paper' goes with method 'coverage' or 'bayes', not {method!r}.")
    if grid is not None and method != "grid":
        raise InputError(f"grid goes with method='grid', not {method!r}.")
    if separate_outputs and (paper or method not in ("coverage", "lbfgs")):
        raise InputError("separate_outputs goes with method 'coverage' or 'lbfgs', and with no preset.")
    acquisition = check_choice(acquisition or ("qei" if paper else "qlogei"), "acquisition", ACQUISITIONS)
    is_default = method == "coverage" and not paper
    stationary, levels = bool(stationary) or not is_default or params is not None, check_levels(levels)
    levels = [0.5, *levels] if tuple(levels) == LEVELS and not stationary else levels
    process = model if isinstance(model, LocalProcess) else process_to_train(model)
    if process.hyper.family is not None and (paper or method not in ("coverage", "lbfgs") or loss != "lool"):
        raise InputError("A family is trained on its log probability: leave out method, loss and preset.")
    separates = bool(separate_outputs) and process.data.outputs > 1
    options, seed = MethodOptions(levels, acquisition, grid, separates), resolve_seed(seed)
    wanted = ["nu", "lengthscale"] if paper and params is None else params
    trained_names(process.hyper, wanted)  # Bad names are refused whatever the data.
    queries = None if predict_at is None else process.data.queries(predict_at, "predict_at")
    design = _choose_design(process, queries, predict_groups, holdout, is_default, stationary)
    size = _choose_batch_size(process, batch_size, many_trials=paper or method == "grid")
    # The kernel takes one half, and the local scale the other.
    size = size if stationary else max(2, size // 2)
    if process.data.count < FEWEST_POINTS or not process.data.varying_outputs().any():
        cause = "train_Y is constant" if process.data.count >= FEWEST_POINTS else "there are too few points"
        return nothing_to_learn(cause, method, process.hyperparameters(), seed)

    def random(stream: Stream) -> np.random.Generator:
        return np.random.default_rng([seed, stream])

    run = (PAPER_METHODS if paper else METHODS)[method] if stationary else by_default
    has_small_operations = process.training_solver().fused or process.data.count <= FEW_ROWS
    with (
        restored_on_error(process.hyper.owner),
        nullcontext() if stationary else process.richest_metric(),
        serial_blas(),
        serial_torch() if has_small_operations else nullcontext(),
        progress_bar("fit", None, progress, unit="step") as bar,
    ):
        process = process.forget_fit(trained_names(process.hyper, wanted), learns_history=not stationary)
        count = process.data.count
        reserve = 0.0 if stationary else reserve_for(count)
        held = None if stationary else HeldMetric()
        process = replace(process, rule=process.choice.rule(), pool=RowPool(reserve), held_metric=held)
        names = trained_names(process.hyper, wanted)
        if isinstance(model, LocalModule):
            model.slack.zero_()
        if isinstance(model, LocalModule) and (evidence := model.evidence()) is not None:
            as_given = replace(model.process(pooled=False), rule=process.rule, held_metric=HeldMetric())
            task = FitTask(as_given, names, LOSSES[loss], size, random, True, bar, design, not stationary)
            if model.family:
                return fit_family(model, task, evidence, method, levels, seed)
            filled = process_to_train(model, completed_targets(task, evidence, seed))
            process = replace(process, data=filled.data, caches=filled.caches)
        if "coefficients" in names:  # The kernel's search starts from what the trend leaves.
            TrendFit(names, not stationary).update(process, random(Stream.TREND), whiten=False)
        task = FitTask(process, names, LOSSES[loss], size, random, is_default, bar, design, not stationary)
        if not stationary:
            options = replace(options, history=HistoryFit.of(task, queries))
        report = _conclude(run(task, options), method, options, seed)
        if separate_outputs is None and not stationary and (cost := cost_of_sharing(task)):
            warn(cost, AccuracyWarning, stacklevel=3)
        if isinstance(model, LocalModule) and evidence is not None:
            model.spikes = model._own_spikes(model.spikes)  # A draw is no outlier.
            if not stationary:
                calibrate_limits(model)
            model.process()  # It settles the pseudo-values.
    del task, options
    release_memory(count)
    return report


def process_to_train(model: LocalModule, targets: torch.Tensor | None = None) -> LocalProcess:
    """The model's process, with no pseudo-values, but with any other ``n x m`` ``targets``.

    Repeats of only one or two sites stay apart, since they still show the noise.
    """
    targets = model.training_data.held.targets if targets is None else targets
    process = model.process("Training", targets=targets)
    return process if process.data.count >= FEWEST_POINTS else model.process(pooled=False, targets=targets)


@torch.no_grad()
def _choose_design(
    process: LocalProcess,
    predict_at: torch.Tensor | None,
    predict_groups: Any,
    holdout: str,
    is_default: bool,
    stationary: bool,
) -> HoldOutDesign:
    data, queries = process.data, None
    check_choice(holdout, "holdout", ("auto", "loo", "mixed"))
    if predict_at is not None:
        if holdout != "auto":
            raise InputError(f"Give predict_at or holdout={holdout!r}, not both: each decides the batch.")
        queries = data.embed(predict_at, "predict_at")
    elif predict_groups is not None:
        raise InputError("predict_groups names the groups of predict_at, which is missing.")
    codes = look_up_groups(
        predict_groups, "predict_groups", 1 if queries is None else len(queries), data.group_labels
    )
    new, groups = 0.0, data.held.groups
    if (
        codes is not None
        and len(codes)
        and holdout == "auto"
        and groups is not None
        and groups.max() > groups.min()
    ):
        new = (codes == NEW_GROUP).double().mean().item()
    if queries is not None and len(queries):
        return HoldOutDesign("loo", queries, new)
    kind = holdout if holdout != "auto" else "mixed" if is_default else "loo"
    return HoldOutDesign(
        "ordered" if kind == "mixed" and stationary and data.count <= FEW_ROWS else kind, None, new
    )


def _choose_batch_size(process: LocalProcess, batch_size: int | None, many_trials: bool) -> int:
    if batch_size is not None:
        return check_count(batch_size, "batch_size", minimum=2)
    if many_trials:
        return _SMALL_BATCH_SIZE
    return _BATCH_SIZE if process.hyper.shared_sum.is_fusable else _SLOW_BATCH_SIZE


def nothing_to_learn(cause: str, method: str, hyperparameters: dict[str, Any], seed: int) -> FitReport:
    """Warn that the data cannot be fitted, and return the report that says so."""
    message = f"The hyperparameters are unchanged: {cause}, so the data say nothing about them."
    warn(message, ConvergenceWarning, stacklevel=4)
    return FitReport(method, False, message, float("inf"), hyperparameters, seed=seed)


@torch.no_grad()
def _conclude(solution: Solution, method: str, options: MethodOptions, seed: int) -> FitReport:
    """Put the model in the chosen state, and report what it reaches on the batch."""
    levels = options.levels
    task, message = solution.objective.task, solution.message
    faults = [] if solution.converged else [f"Its search stopped short of an optimum. {message}"]
    process, (error, variance, _, jitter) = task.process, solution.adopt()
    covered, level, is_met = coverage_of(
        process, solution.objective.batch.rows, error / variance.sqrt(), levels
    )
    ranges = None if solution.spread is None else ranges_of(task, solution.spread)
    task.record("final", task.loss.value(error, variance).item())
    if method == "coverage":
        if min(process.choice.rule().count, process.data.count - 1) > process.rule.count:
            batch, error, variance = as_predicted(task, process, Stream.BATCH)
            covered, level, _ = coverage_of(process, batch.rows, error / variance.sqrt(), levels)
        worst = f"The level missed most is {level:g}, with coverage {covered[level]:.3f}."
        message, faults = f"{message} {worst}", faults if is_met else [*faults, worst]
    (check, failures), rule = check_fit(task, levels), process.choice.rule()
    drop_plausible(task, None if options.history is None else options.history.lacks_history)
    if parts := () if options.history is None else options.history.finish():
        message += f" It predicts from each place's history, with its {', '.join(parts)}."
    outliers = sorted(set(task.outliers))
    keep_as_spikes(task)
    faults, message = faults + failures, " ".join([message, *failures])
    if outliers:
        rows = describe_rows(
            torch.zeros(outliers[-1] + 1, dtype=torch.bool).index_fill_(0, torch.tensor(outliers), True)
        )
        warn(
            f"train_Y is grossly far from its neighbours in {rows} (see report.outliers). "
            f"{OUTLIERS_LEFT_OUT}",
            OutlierWarning,
            stacklevel=5,
        )
    process.checked_distance.copy_(
        farthest_distance(process, task.draw() if task.is_exact else solution.objective.batch)
    )
    process.caches.warned_of_distance = False
    warn_of_jitter(jitter)
    if faults:
        warn(
            " ".join(["The fit has not converged.", *faults, _WAY_FORWARD]), ConvergenceWarning, stacklevel=5
        )
    return FitReport(
        method,
        not faults,
        message,
        task.steps[-1]["loss"],
        task.process.hyperparameters(),
        task.steps,
        covered,
        seed,
        nn_count=rule.count,
        neighborhood=rule.name,
        outliers=tuple(outliers),
        check=check,
        history=parts,
        ranges=ranges,
    )
