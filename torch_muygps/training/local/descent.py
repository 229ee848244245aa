"""L-BFGS on held-out batches, with the neighbours searched again as the metric is learned."""

import itertools
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
from gpytorch.means import ConstantMean

from torch_muygps.training.local.information import by_scoring
from torch_muygps.training.local.objective import ExactObjective, Objective, Solution, objective_of
from torch_muygps.training.local.task import FitTask
from torch_muygps.training.optimize.restarts import best_start, minimize_with_restarts

_START_SIZE = 256
_EXPLORING_SIZE = 1024
_MOST_ROUNDS = 6
_SETTLED_OVERLAP = 0.85
_START_LENGTHSCALES = 5
_START_NUGGETS = (1e-3, 1.0, 30.0, 1000.0)  # Factors on the typical one.
ROUGH, _FINE = 1e-4, 1e-6  # Gains in the loss per point at which a descent stops.
_MOST_SCORED = 64  # Hyperparameters. The information costs a pass over a small batch for each.


@torch.no_grad()
def with_matched_scale(objective: Objective, x: np.ndarray) -> np.ndarray:
    """``x`` with a searched scale, and any learned noise, multiplied to suit the size of its errors."""
    space = objective.space
    space.write(x)
    error, variance, *_ = objective.held_out()
    factor = objective.task.loss.variance_factor((error.square() / variance).reshape(-1, 1))
    moved = space.named("scale") | (space.mask("nugget") & space.noise_is_absolute)
    return space.clip(x + moved * factor.clamp(1e-6, 1e6).log().item())


def grid_start(objective: Objective) -> np.ndarray:
    """The best of the current values and a grid of nuggets and lengthscales."""
    space, task = objective.space, objective.task
    current, lengthscales, nuggets = space.read(), space.mask("lengthscale"), space.mask("nugget")
    scales = space.named("scale")
    longest = 1.2 + np.log(task.sample.sites.shape[1]) / 2  # Distances grow as the root of the dimension.
    log_multiples = (
        np.linspace(task.log_spacing + 0.5, longest, _START_LENGTHSCALES) if lengthscales.any() else [0.0]
    )
    candidates = [current]
    for log_multiple, nugget in itertools.product(log_multiples, _START_NUGGETS if nuggets.any() else [1.0]):
        candidate = current.copy()
        if lengthscales.any():  # The metric keeps its shape, for which the neighbours were found.
            candidate[lengthscales] += log_multiple + np.mean((space.typical - current)[lengthscales])
        candidate[nuggets] = space.typical[nuggets] + np.log(nugget)
        if space.noise_is_absolute and scales.any():
            candidate[scales] = space.typical[scales]
        candidates.append(space.clip(candidate))
    if scales.any():
        candidates += [with_matched_scale(objective, candidate) for candidate in candidates]
    return best_start(objective.value, candidates)


def minimize(
    objective: Objective, start: np.ndarray, tolerance: float, pinned: np.ndarray | bool = False
) -> Solution:
    """L-BFGS from ``start``, until a step gains less than ``tolerance``. ``pinned`` entries stay."""
    # The data's units shift the loss. Taking that out makes the stopping rule the same in all units.
    level, first_gradient = objective.value_and_gradient(start)

    def shifted(x: np.ndarray) -> tuple[float, np.ndarray]:
        loss, gradient = (
            (level, first_gradient) if np.array_equal(x, start) else objective.value_and_gradient(x)
        )
        return loss - level, gradient

    space = objective.space
    result = minimize_with_restarts(
        shifted,
        start,
        np.column_stack([np.where(pinned, start, bound) for bound in (space.lower, space.upper)]),
        restarts=1,
        max_iterations=200,
        ftol=tolerance,
        gtol=100 * tolerance,
        on_step=lambda _, loss: objective.task.record(
            "lbfgs", loss + level, batch_size=len(objective.batch.rows)
        ),
    )
    space.write(result.x)
    # A line search ends at the loss's rounding noise, which near-singular blocks raise well above tolerance.
    at_noise = result.stop == "line search" and np.abs(result.gradient).max() < 0.05
    return Solution(objective, result.x, result.converged or bool(at_noise), result.message)


@torch.no_grad()
def _neighbor_overlap(task: FitTask, before: torch.Tensor) -> tuple[float, torch.Tensor]:
    """The share of some sites' neighbours that are the same as ``before``, and the present ones."""
    rule = replace(
        task.process.rule, count=task.process.rule.count + 1, by_sector=False
    )  # A site finds itself too.
    now = rule.select(task.process.index(), task.sample.sites[:_START_SIZE])[1]
    return (now[:, :, None] == before[:, None]).any(-1).double().mean().item(), now


def explore(task: FitTask) -> np.ndarray:
    """Find a rough optimum on small batches, until the metric no longer changes the neighbours much."""
    if not isinstance(task.process.hyper.mean_module, ConstantMean):  # It did not start from the data.
        task.update_trend()
    x = grid_start(objective_of(task, _START_SIZE))
    task.space.write(x)
    _, neighbors = _neighbor_overlap(task, torch.full((1, 1), -1, device=task.sample.sites.device))
    for _ in range(_MOST_ROUNDS):
        x = minimize(objective_of(task, _EXPLORING_SIZE), x, ROUGH).x
        task.update_trend()
        overlap, neighbors = _neighbor_overlap(task, neighbors)
        if overlap >= _SETTLED_OVERLAP:
            break
    return x


def descend(task: FitTask, explore: Callable[[FitTask], np.ndarray] = explore) -> Solution:
    """Minimise the loss on the final batch, from where ``explore`` ends."""
    if not task.space.names:
        task.update_trend()
        return Solution(Objective(task), np.empty(0), True, "The estimates are in closed form.")
    x = task.space.clip(explore(task))
    if task.is_complete and task.loss.sees_variance and len(x) <= _MOST_SCORED:
        return by_scoring(Objective(task), x)
    return minimize(Objective(task), x, _FINE)


def descend_exactly(task: FitTask) -> Solution:
    """Maximise the exact likelihood, from where the approximation to it leads."""
    start = task.space.clip(explore(task))
    return minimize(ExactObjective(task), start, ROUGH)
