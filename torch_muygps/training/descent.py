"""L-BFGS on held-out batches, with the neighbours searched again as the metric is learned."""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from gpytorch.means import ConstantMean

from torch_muygps.training.batches import Batch
from torch_muygps.training.objective import Objective, Problem, Trace
from torch_muygps.training.optimize.restarts import best_start, minimize_with_restarts

_START_SIZE = 256
_EXPLORING_SIZE = 1024
_MOST_ROUNDS = 6
_SETTLED_OVERLAP = 0.85
_START_LENGTHSCALES = 5
_START_NUGGETS = (1e-3, 1.0, 30.0, 1000.0)  # Factors on the typical one.
_ROUGH, _FINE = 1e-4, 1e-6  # Gains in the loss per point at which a descent stops.
_DOUBTFUL_NOISE = (0.005, 0.2)  # Shares of a close point's variance. Less is harmless, and more is plain.
_CHANCE_GAIN = 8.0  # In summed loss: a 5% likelihood-ratio test, doubled as held-out errors overlap.


class Outcome(NamedTuple):
    """Where a search ended: the batch's objective, the vector, and whether and why it stopped."""

    objective: Objective
    x: np.ndarray
    converged: bool
    message: str


@torch.no_grad()
def with_matched_scale(objective: Objective, x: np.ndarray) -> np.ndarray:
    """``x`` with a searched scale, and any learned noise, stretched to the size of its errors."""
    space = objective.space
    space.write(x)
    error, variance, *_ = objective.held_out()
    factor = objective.problem.loss.variance_factor((error.square() / variance).reshape(-1, 1))
    moved = np.equal(space.names, "scale") | (space.mask("nugget") & space.noise_is_absolute)
    return space.clip(x + moved * factor.clamp(1e-6, 1e6).log().item())


def grid_start(objective: Objective) -> np.ndarray:
    """The best of the current values and a grid of nuggets and lengthscales."""
    space, problem = objective.space, objective.problem
    current, lengthscales, nuggets = space.read(), space.mask("lengthscale"), space.mask("nugget")
    scales = np.equal(space.names, "scale")
    longest = 1.2 + np.log(problem.sample.sites.shape[1]) / 2  # Distances grow as the root of the dimension.
    stretches = (
        np.linspace(problem.log_spacing + 0.5, longest, _START_LENGTHSCALES) if lengthscales.any() else [0.0]
    )
    candidates = [current]
    for stretch, nugget in itertools.product(stretches, _START_NUGGETS if nuggets.any() else [1.0]):
        candidate = current.copy()
        if lengthscales.any():  # The metric keeps its shape, for which the neighbours were found.
            candidate[lengthscales] += stretch + np.mean((space.typical - current)[lengthscales])
        candidate[nuggets] = space.typical[nuggets] + np.log(nugget)
        if space.noise_is_absolute and scales.any():
            candidate[scales] = space.typical[scales]
        candidates.append(space.clip(candidate))
    if scales.any():
        candidates += [with_matched_scale(objective, candidate) for candidate in candidates]
    return best_start(objective.value, candidates)


def _minimize(
    objective: Objective, start: np.ndarray, tolerance: float, trace: Trace, pinned: np.ndarray | bool = False
) -> Outcome:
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
        on_step=lambda _, loss: trace.add("lbfgs", loss + level, batch_size=len(objective.batch.rows)),
    )
    space.write(result.x)
    # A line search ends at the loss's rounding noise, which near-singular blocks raise well above tolerance.
    at_noise = result.stop == "line search" and np.abs(result.gradient).max() < 0.05
    return Outcome(objective, result.x, result.converged or bool(at_noise), result.message)


@torch.no_grad()
def _neighbor_overlap(problem: Problem, before: torch.Tensor) -> tuple[float, torch.Tensor]:
    """The share of some sites' neighbours that are the same as ``before``, and the present ones."""
    model = problem.model
    now = model.neighbor_index().query(problem.sample.sites[:_START_SIZE], model.nn_count + 1)[1]
    return (now[:, :, None] == before[:, None]).any(-1).double().mean().item(), now


def descend(
    problem: Problem, draw: Callable[[int], Batch], size: int, update_trend: Callable[[], None], trace: Trace
) -> Outcome:
    """Minimise the loss on a batch of ``size`` points, having explored on smaller ones.

    Args:
        problem: What to train.
        draw: Builds a batch of a given size in the model's current metric.
        size: The size of the final batch.
        update_trend: Estimates the prior mean under the model's current covariance.
        trace: Receives each step.
    """
    if not problem.space.names:
        update_trend()
        return Outcome(Objective(problem, draw(size)), np.empty(0), True, "The estimates are in closed form.")
    if not isinstance(problem.model.mean_module, ConstantMean):  # It did not start from the data.
        update_trend()
    x = grid_start(Objective(problem, draw(min(size, _START_SIZE))))
    problem.space.write(x)
    _, neighbors = _neighbor_overlap(problem, torch.full((1, 1), -1, device=problem.sample.sites.device))
    for _ in range(_MOST_ROUNDS):
        x = _minimize(Objective(problem, draw(min(size, _EXPLORING_SIZE))), x, _ROUGH, trace).x
        update_trend()
        overlap, neighbors = _neighbor_overlap(problem, neighbors)
        if overlap >= _SETTLED_OVERLAP:
            break
    return _minimize(Objective(problem, draw(size)), x, _FINE, trace)


def drop_doubtful_nugget(outcome: Outcome, trace: Trace) -> Outcome:
    """Fit again without noise, and keep that if the nugget gained no more than chance would.

    On noise-free data half of all fits find a small nugget, offset by a larger ``nu``. It changes nothing at
    the data's spacing, but it inflates the variance closer to the sites.
    """
    objective, x = outcome[:2]
    problem, space, nugget = objective.problem, objective.space, objective.space.mask("nugget")
    if not nugget.any() or space.noise_is_absolute:
        return outcome
    with torch.no_grad():
        space.write(x)
        error, variance, factor, _ = objective.held_out()
        noise = (problem.model.nugget() * problem.model.scale() * factor)[problem.varying]
        share = (noise / variance.quantile(0.1, dim=0)).max().item()
    if not _DOUBTFUL_NOISE[0] < share < _DOUBTFUL_NOISE[1]:
        return outcome
    simpler = _minimize(objective, np.where(nugget, space.lower, x), _FINE, trace, pinned=nugget)
    with torch.no_grad():
        cost = problem.loss.value(*objective.held_out()[:2]) - problem.loss.value(error, variance)
    points = min(len(error), problem.model.num_observations)
    return simpler if simpler.converged and cost * points < _CHANCE_GAIN else outcome
