"""``fit`` for ``LocalMuyGP``: check the options, run the method, report."""

import warnings
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import torch

from torch_muygps.checks import check_choice, check_count, check_level
from torch_muygps.errors import ConvergenceWarning, InputError
from torch_muygps.kriging.engines import warn_of_jitter
from torch_muygps.models.geometry import is_plain_matern
from torch_muygps.models.hyperparameters import restored_on_error
from torch_muygps.models.local import LocalMuyGP
from torch_muygps.prediction import z_score
from torch_muygps.progress import progress_bar
from torch_muygps.seeding import resolve_seed
from torch_muygps.training.acquisition import ACQUISITIONS
from torch_muygps.training.batches import (
    FEW_POINTS,
    Batch,
    Sampler,
    farthest_distance,
    leave_one_out_batch,
    mixed_batch,
    ordered_batch,
)
from torch_muygps.training.boxes import box_around, wide_box
from torch_muygps.training.descent import Outcome, descend, drop_doubtful_nugget, with_matched_scale
from torch_muygps.training.gaps import gap_matched_batch
from torch_muygps.training.grid import search_grid
from torch_muygps.training.losses import LOSSES, coverage
from torch_muygps.training.multipliers import Schedule, Search
from torch_muygps.training.objective import Objective, Problem, Trace
from torch_muygps.training.report import FitReport
from torch_muygps.training.space import trained_names
from torch_muygps.training.trend import estimate_trend

METHODS = ("coverage", "lbfgs", "bayes", "grid")
LEVELS = (0.9, 0.925, 0.95, 0.975, 0.99)

_WARM_COVERAGE = Schedule(
    rounds=3, initial=4, steps=1, proposals=3, weight=10, growth=20, loss_budget=8, tolerance=0.5
)
_BAYES = Schedule(rounds=0, initial=12, steps=18, proposals=2)
_PAPER = {
    "coverage": Schedule(rounds=4, initial=3, steps=10, proposals=1, weight=0.5, growth=2),
    "bayes": Schedule(rounds=0, initial=5, steps=30, proposals=1),
}
_SMALL_BATCH_SIZE = 1024
_BATCH_SIZE = 16384
_SLOW_BATCH_SIZE = 2048
_FEWEST_POINTS = 3
_COVERAGE_SLACK = 0.03  # Errors that are not normal cannot meet every level at once.


def fit_local(
    model: LocalMuyGP,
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
) -> FitReport:
    """Train a ``LocalMuyGP`` by predicting a batch of its own points. The cost hardly grows with ``n``.

    Args:
        model: The model. It is changed in place, and left as it was if the fit fails or is interrupted.
        method: ``"coverage"`` runs L-BFGS and then ties the intervals to their levels by the method of
            multipliers. ``"lbfgs"``, ``"bayes"`` and ``"grid"`` minimise the loss alone.
        loss: ``"lool"`` (leave-one-out likelihood), ``"mse"``, or their forms for data with outliers,
            ``"looph"`` and ``"pseudo_huber"``.
        params: The names of the hyperparameters to train. By default, all that are not frozen.
        batch_size: The number of held-out points: 16,384 by default, 2,048 for other kernels than ours,
            and 1,024 for a grid.
        levels: The coverage levels to meet and to report.
        predict_at: The ``q x d`` points where predictions are wanted. The batch then has the same gaps.
        preset: ``"paper"`` for the settings of Wood et al.: ``nu`` and ``lengthscale`` only, 1,024 points,
            plain leave-one-out, classic qEI with their budget, and no warm start.
        seed: Makes the fit repeatable. The global generators are not touched.
        progress: Whether to draw a progress bar. By default, for long work on a terminal.
        holdout: The batch without ``predict_at``: ``"loo"`` for plain leave-one-out, or ``"mixed"`` to add
            gaps of many widths. ``"auto"`` is ``"mixed"`` for the default method and ``"loo"`` otherwise.
        acquisition: ``"qlogei"`` (the default) or the classic ``"qei"``.
        grid: For ``method="grid"``, lists of values by name. Only those names are searched. By default,
            ten values of each in ``params``.
    """
    check_choice(method, "method", METHODS)
    check_choice(loss, "loss", LOSSES)
    paper = preset is not None and bool(check_choice(preset, "preset", ("paper",)))
    if paper and method not in _PAPER:
        raise InputError(f"preset='paper' goes with method 'coverage' or 'bayes', not {method!r}.")
    if grid is not None and method != "grid":
        raise InputError(f"grid goes with method='grid', not {method!r}.")
    acquisition = check_choice(acquisition or ("qei" if paper else "qlogei"), "acquisition", ACQUISITIONS)
    levels = [check_level(level, "levels") for level in np.atleast_1d(levels).tolist()]
    if not levels:
        raise InputError("levels is empty: give at least one, such as [0.95].")
    names = trained_names(model, ["nu", "lengthscale"] if paper and params is None else params)
    is_default = method == "coverage" and not paper
    sampler = _choose_sampler(model, predict_at, holdout, "mixed" if is_default else "loo")
    size = _choose_batch_size(model, batch_size, many_trials=paper or method == "grid")
    seed = resolve_seed(seed)

    def stream(number: int) -> np.random.Generator:
        """The same draws at every call, so that a batch changes only as far as the metric does."""
        return np.random.default_rng([seed, number])

    if model.num_observations < _FEWEST_POINTS or not model.varying_outputs().any():
        return _nothing_to_learn(model, method, seed)
    with restored_on_error(model), progress_bar("fit", None, progress, unit="step") as bar:
        problem = Problem(model, names, LOSSES[loss], stream(0), regularized=is_default)
        trace = Trace(problem, bar)

        def draw(count: int) -> Batch:
            with torch.no_grad():
                return sampler(model, count, stream(1))

        def update_trend() -> None:
            estimate_trend(model, names, stream(2))

        stretch = 1.0
        if method == "lbfgs" or is_default:
            outcome = descend(problem, draw, size, update_trend, trace)
            outcome = drop_doubtful_nugget(outcome, trace) if is_default else outcome
        elif method == "grid":
            outcome = search_grid(Objective(problem, draw(size)), grid, trace)
        else:
            outcome = Outcome(
                Objective(problem, draw(size)), problem.space.read(), True, "The budget is spent."
            )
        if method in ("coverage", "bayes"):
            box = box_around(problem, outcome.x) if is_default else wide_box(problem)
            schedule = _PAPER[method] if paper else _WARM_COVERAGE if is_default else _BAYES
            x, stretch = Search(outcome.objective, box, schedule, levels, trace).run(acquisition, stream(3))
            outcome = outcome._replace(x=x)
        if method in ("grid", "bayes") or paper:
            problem.space.write(outcome.x)
            update_trend()
            outcome = outcome._replace(objective=Objective(problem, outcome.objective.batch))
        if method != "coverage" and _scale_is_unseen(problem):
            outcome = outcome._replace(x=with_matched_scale(outcome.objective, outcome.x))
        return _conclude(outcome, stretch, method, levels, trace, seed)


def _choose_sampler(model: LocalMuyGP, predict_at: Any, holdout: str, default: str) -> Sampler:
    samplers = {"loo": leave_one_out_batch, "mixed": mixed_batch}
    check_choice(holdout, "holdout", ("auto", *samplers))
    if predict_at is not None:
        if holdout != "auto":
            raise InputError(f"Give predict_at or holdout={holdout!r}, not both: each decides the batch.")
        with torch.no_grad():
            queries = model.embed(model.as_queries(predict_at, "predict_at"), "predict_at")
        if len(queries):
            few = default == "mixed" and model.num_observations <= FEW_POINTS
            return partial(
                gap_matched_batch, queries=queries, plain=ordered_batch if few else leave_one_out_batch
            )
    return samplers[default if holdout == "auto" else holdout]


def _choose_batch_size(model: LocalMuyGP, batch_size: int | None, many_trials: bool) -> int:
    if batch_size is not None:
        return check_count(batch_size, "batch_size", minimum=2)
    if many_trials:
        return _SMALL_BATCH_SIZE
    return _BATCH_SIZE if is_plain_matern(model.covar_module.base_kernel) else _SLOW_BATCH_SIZE


def _scale_is_unseen(problem: Problem) -> bool:
    """Whether the scale was searched for under a loss that cannot tell its size."""
    noise = problem.model.typical_noise()
    return (
        "scale" in problem.space.names
        and not problem.loss.sees_variance
        and (noise is None or not noise.any())
    )


def _nothing_to_learn(model: LocalMuyGP, method: str, seed: int) -> FitReport:
    cause = "train_Y is constant" if model.num_observations >= _FEWEST_POINTS else "there are too few points"
    message = f"The hyperparameters are unchanged: {cause}, so the data say nothing about them."
    warnings.warn(message, ConvergenceWarning, stacklevel=4)
    return FitReport(method, False, message, float("inf"), model.hyperparameters(), seed=seed)


@torch.no_grad()
def _conclude(
    outcome: Outcome, stretch: float, method: str, levels: list[float], trace: Trace, seed: int
) -> FitReport:
    """Put the model in the chosen state, and report what it reaches on the batch."""
    objective, x, converged, message = outcome
    problem, model = objective.problem, objective.problem.model
    problem.space.write(x)
    error, variance, factor, jitter = objective.held_out()
    if problem.scale_is_free:
        objective.rescale(factor * stretch)
    variance = variance * stretch
    covered = coverage(error, variance, torch.tensor([z_score(level) for level in levels])).tolist()
    trace.add("final", problem.loss.value(error, variance).item())
    if method == "coverage":
        misses = np.abs(np.subtract(covered, levels))
        allowed = _COVERAGE_SLACK + 3 * np.sqrt(np.multiply(levels, np.subtract(1, levels)) / len(error))
        converged = converged and bool((misses <= allowed).all())
        worst = misses.argmax()
        message += f" The level missed most is {levels[worst]:g}, with coverage {covered[worst]:.3f}."
    model.checked_distance.copy_(farthest_distance(model, objective.batch))
    model.warned_of_distance = False
    warn_of_jitter(jitter)
    if not converged:
        warnings.warn(f"The fit has not converged. {message}", ConvergenceWarning, stacklevel=5)
    reached = dict(zip(levels, covered, strict=True))
    return FitReport(
        method,
        converged,
        message,
        trace.steps[-1]["loss"],
        model.hyperparameters(),
        trace.steps,
        reached,
        seed,
    )
