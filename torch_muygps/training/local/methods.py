"""The methods of ``fit`` for a local model, one function each. They return where their search ended."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from torch_muygps.training.holdout.batches import nearest_first
from torch_muygps.training.local.boxes import Box, box_around, wide_box
from torch_muygps.training.local.descent import descend, drop_doubtful_nugget, with_matched_scale
from torch_muygps.training.local.grid import search_grid
from torch_muygps.training.local.multipliers import MultiplierSearch, Schedule
from torch_muygps.training.local.objective import FitTask, Objective, Solution
from torch_muygps.training.local.scale_fit import fit_local_scale

_WARM_COVERAGE = Schedule(
    rounds=3, initial=4, steps=1, proposals=3, weight=10, growth=20, loss_budget=8, tolerance=0.5
)
_BAYES = Schedule(rounds=0, initial=12, steps=18, proposals=2)
_PAPER_COVERAGE = Schedule(rounds=4, initial=3, steps=10, proposals=1, weight=0.5, growth=2)
_PAPER_BAYES = Schedule(rounds=0, initial=5, steps=30, proposals=1)


@dataclass(frozen=True)
class MethodOptions:
    """The options of ``fit_local`` that only some methods use."""

    levels: list[float]
    acquisition: str
    grid: Any
    stationary: bool


def by_coverage(task: FitTask, options: MethodOptions) -> Solution:
    """L-BFGS on the loss. Then the method of multipliers: on a local scale, or else near that optimum."""
    start = drop_doubtful_nugget(descend(task))
    if not options.stationary:
        start.adopt()
        ordered = Objective(task, nearest_first(task.process, start.objective.batch))
        if fit_local_scale(ordered, _WARM_COVERAGE, options.levels, options.acquisition):
            tail = task.process.standard_error().tail
            tails = f"Student-t tails of {1 / tail:.3g} degrees of freedom" if tail else "normal tails"
            return start._replace(
                objective=ordered, message=f"{start.message} The model has a local scale, and {tails}."
            )
    return _search(start, box_around(task, start.x), _WARM_COVERAGE, options)


def by_lbfgs(task: FitTask, options: MethodOptions) -> Solution:
    """L-BFGS on the loss alone."""
    return _with_scale(descend(task))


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
    return solution._replace(objective=Objective(task, solution.objective.batch))


def _with_scale(solution: Solution) -> Solution:
    """Match the scale to the errors, if it was searched for under a loss that cannot tell its size."""
    task = solution.objective.task
    noise = task.process.data.typical_noise()
    if "scale" not in task.space.names or task.loss.sees_variance or (noise is not None and noise.any()):
        return solution
    return solution._replace(x=with_matched_scale(solution.objective, solution.x))
