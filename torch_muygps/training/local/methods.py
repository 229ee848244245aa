"""The methods of ``fit`` for a local model, one function each. They return where their search ended."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from torch_muygps.training.holdout.batches import FEW_ROWS
from torch_muygps.training.local.averaging import average
from torch_muygps.training.local.boxes import Box, box_around, wide_box
from torch_muygps.training.local.curves import FEWEST_ROWS, TREES, learn_curves
from torch_muygps.training.local.descent import descend, explore, with_matched_scale
from torch_muygps.training.local.grid import search_grid
from torch_muygps.training.local.history import HistoryFit
from torch_muygps.training.local.multipliers import MultiplierSearch, Schedule
from torch_muygps.training.local.objective import Objective, Solution
from torch_muygps.training.local.outliers import screen_outliers
from torch_muygps.training.local.scale_fit import fit_local_scale
from torch_muygps.training.local.selection import choose_rule
from torch_muygps.training.local.separate import separate_outputs
from torch_muygps.training.local.task import FitTask, Stream

_WARM_COVERAGE = Schedule(
    rounds=3, initial=4, steps=1, proposals=3, weight=10, growth=20, loss_budget=8, tolerance=0.5
)
_WIDTH_ALONE = replace(_WARM_COVERAGE, tolerance=2.0)
_MOST_SCREENINGS = 4
_BAYES = Schedule(rounds=0, initial=12, steps=18, proposals=2)
_PAPER_COVERAGE = Schedule(rounds=4, initial=3, steps=10, proposals=1, weight=0.5, growth=2)
_PAPER_BAYES = Schedule(rounds=0, initial=5, steps=30, proposals=1)


@dataclass(frozen=True)
class MethodOptions:
    """The options of ``fit_local`` that only some methods use."""

    levels: list[float]
    acquisition: str
    grid: Any
    separates: bool = False
    history: HistoryFit | None = None


def by_default(task: FitTask, options: MethodOptions) -> Solution:
    """Estimate the kernel without outliers, choose the neighbours, and calibrate on rows like the queries.

    The method of multipliers searches the tails if the errors call for a local scale, and the intervals'
    width in any case.
    """
    widening = 1.0
    if is_averaged := bool(task.is_exact and task.space.names and not options.separates):
        start, widening = average(task, task.space.clip(_explore_robustly(task)))
    else:
        start = _descend(task, options, _explore_robustly)
    start = _with_trend(start)
    start.adopt()
    if options.history is not None:
        options.history.try_covariation()
    rule = choose_rule(task)
    held_out = Objective(task, task.like_the_queries(task.process, task.batch_size, Stream.LOCAL_SCALE))
    if fit_local_scale(held_out, rule.rows, _WARM_COVERAGE, options.levels, options.acquisition, widening):
        tail = task.process.standard_error().tail
        tails = f"Student-t tails of {1 / tail:.3g} degrees of freedom" if tail else "normal tails"
        message = f"{start.message} The model has a local scale, and {tails}."
        solution = start._replace(objective=held_out, message=message)
    else:
        start = start if is_averaged else start._replace(objective=held_out)
        if task.scale_is_free or is_averaged:
            solution = _search(start, Box(lambda _: start.x, np.zeros((1, 0))), _WIDTH_ALONE, options)
        else:
            solution = _search(start, box_around(task, start.x), _WARM_COVERAGE, options)
        solution = solution._replace(variance_factor=solution.variance_factor * widening)
    task.process.choice.record(rule, rule.count >= task.process.data.count)
    return solution


def _descend(
    task: FitTask, options: MethodOptions, explore: Callable[[FitTask], np.ndarray] = explore
) -> Solution:
    """``descend``, and then again for each output if each is to have its own hyperparameters."""
    first, solution = task.space.read(), descend(task, explore)
    if options.separates and task.space.names:
        return separate_outputs(solution, first)
    # The slopes' uncertainty holds only for the kernel that it was found under.
    return _with_trend(solution) if "coefficients" in task.names and not task.is_complete else solution


def _explore_robustly(task: FitTask) -> np.ndarray:
    """Explore, and start afresh without any outliers that can have misled the search. Learn any curves."""
    first = task.space.read()
    # On few rows one outlier can bend the search so far as to hide itself.
    if task.process.data.count <= FEW_ROWS and screen_outliers(task):
        task.space.write(task.space.clip(first))
        task.update_trend()
    for attempt in range(_MOST_SCREENINGS):
        x = explore(task)
        if not screen_outliers(task) or attempt == _MOST_SCREENINGS - 1:
            break
        task.space.write(task.space.clip(first))
        task.update_trend()
    process = task.process
    if "coefficients" in task.names and process.may_curve and task.evidence >= FEWEST_ROWS:
        for trees in TREES:
            learn_curves(task.trend_fit, process, trees, task.random(Stream.TREND))
            x = explore(task)
    task.design = task.design.with_tracks(task.process, task.batch_size, task.random(Stream.QUERIES))
    return x


def by_coverage(task: FitTask, options: MethodOptions) -> Solution:
    """For the stationary GP: L-BFGS on the loss, then the method of multipliers near its optimum."""
    start = _descend(task, options)
    return _search(start, box_around(task, start.x), _WARM_COVERAGE, options)


def by_lbfgs(task: FitTask, options: MethodOptions) -> Solution:
    """L-BFGS on the loss alone."""
    return _with_scale(_descend(task, options))


def by_grid(task: FitTask, options: MethodOptions) -> Solution:
    """The best of a grid of values."""
    return _with_scale(_with_trend(search_grid(Objective(task), options.grid)))


def by_bayes(task: FitTask, options: MethodOptions) -> Solution:
    """qEI on the loss alone, over all plausible values."""
    return _with_scale(_cold_search(task, _BAYES, options))


def by_paper_bayes(task: FitTask, options: MethodOptions) -> Solution:
    """The same with the paper's budget."""
    return _with_scale(_cold_search(task, _PAPER_BAYES, options))


def by_paper_coverage(task: FitTask, options: MethodOptions) -> Solution:
    """The method of multipliers as the paper runs it, without a warm start."""
    return _cold_search(task, _PAPER_COVERAGE, options)


Method = Callable[[FitTask, MethodOptions], Solution]
METHODS: dict[str, Method] = {"coverage": by_coverage, "lbfgs": by_lbfgs, "bayes": by_bayes, "grid": by_grid}
PAPER_METHODS: dict[str, Method] = {"coverage": by_paper_coverage, "bayes": by_paper_bayes}


def _search(start: Solution, box: Box, schedule: Schedule, options: MethodOptions) -> Solution:
    x, factor = MultiplierSearch(start.objective, box, schedule, options.levels).run(options.acquisition)
    return start._replace(x=x, variance_factor=factor)


def _cold_search(task: FitTask, schedule: Schedule, options: MethodOptions) -> Solution:
    start = Solution(Objective(task), task.space.read(), True, "The budget is spent.")
    return _with_trend(_search(start, wide_box(task), schedule, options))


def _with_trend(solution: Solution) -> Solution:
    """Estimate the prior mean, which a search that is not a descent has left as it was."""
    task = solution.objective.task
    task.space.write(solution.x)
    task.update_trend()
    return solution._replace(objective=solution.objective.again())


def _with_scale(solution: Solution) -> Solution:
    """Match the scale to the errors, if it was searched for under a loss that cannot tell its size."""
    task = solution.objective.task
    noise = task.process.data.typical_noise()
    if "scale" not in task.space.names or task.loss.sees_variance or (noise is not None and noise.any()):
        return solution
    return solution._replace(x=with_matched_scale(solution.objective, solution.x))
