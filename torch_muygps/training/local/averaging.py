"""Carrying the hyperparameters' uncertainty into a model of few rows.

The fit samples their posterior under the exact likelihood, and mixes the samples' predictions. It keeps the
one set whose predictions are closest to that mixture in the Kullback-Leibler sense (projective inference).
So predicting costs no more, and the intervals allow for the kernels that the data cannot rule out.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_muygps.errors import NumericalError
from torch_muygps.training.local.descent import ROUGH, minimize
from torch_muygps.training.local.objective import (
    BatchPrediction,
    ExactObjective,
    FitTask,
    Objective,
    Solution,
    Stream,
)

_EVALUATIONS = 192
_STEP = 1e-3  # Of the finite differences, in the search vector.
_NU_STEP = 0.25  # In the logarithm. Each new smoothness costs a table of the kernel.
_WIDENING = 1.5  # On Laplace's approximation, whose tails are too light to draw from.


class _State(NamedTuple):
    """A search vector, its log posterior density, and the ``b x m`` errors and variances that it gives."""

    x: np.ndarray
    density: float
    error: Tensor
    variance: Tensor


def _state(objective: Objective, x: np.ndarray) -> _State:
    task = objective.task
    objective.space.write(x)
    error, variance, *_ = objective.held_out()
    deviance = error.numel() * task.loss.value(error, variance) + task.evidence * objective.penalty(x)[0]
    return _State(x, -deviance.item() / 2, error, variance)


def _laplace_root(objective: Objective, mode: _State) -> np.ndarray:
    """A square root of the inverse of the Fisher information, with the prior's, at the mode."""
    space, slopes = objective.space, []
    for step in _STEP * np.diag(np.where(mode.x + _STEP < space.upper, 1, -1)):
        moved = _state(objective, mode.x + step)
        changes = (
            (moved.error - mode.error) / mode.variance.sqrt(),
            (moved.variance / mode.variance).log() / 2**0.5,
        )
        slopes.append(torch.cat(changes).flatten().cpu().numpy() / step.sum())
    deviation = np.minimum(space.deviation, space.upper - space.lower).clip(_STEP, 10)
    sizes, directions = np.linalg.eigh(np.inner(slopes, slopes) + np.diag(deviation**-2.0))
    return directions / np.sqrt(sizes)


def _samples(objective: Objective, mode: _State, rng: np.random.Generator) -> list[_State]:
    """Elliptical slice sampling (Murray et al., 2010), with a wide normal about the mode as the reference."""
    space, root = objective.space, _WIDENING * _laplace_root(objective, mode)
    states, here, level, spent = [mode], np.zeros(len(root)), mode.density, 0
    is_nu = space.mask("nu")
    while spent < _EVALUATIONS:
        other, least = rng.standard_normal(len(root)), level + np.log(rng.random())
        angle = 2 * np.pi * rng.random()
        ends = [angle - 2 * np.pi, angle]
        while ends[1] - ends[0] > _STEP:
            point = here * np.cos(angle) + other * np.sin(angle)
            x = mode.x + root @ point
            x[is_nu] = (x[is_nu] / _NU_STEP).round() * _NU_STEP
            if np.array_equal(x, space.clip(x)):
                spent += 1
                state = _unless_singular(objective, x)
                if state is not None and (ratio := state.density + point @ point / 2) > least:
                    here, level = point, ratio
                    states.append(state)
                    break
            ends[int(angle > 0)] = angle
            angle = rng.uniform(ends[0], ends[1])
        else:
            spent += 1
    return states


def _unless_singular(objective: Objective, x: np.ndarray) -> _State | None:
    try:
        return _state(objective, x)
    except NumericalError:
        return None


class _Projection(ExactObjective):
    """The expected loss, if the errors followed the mixture of these ``states``' predictions."""

    def __init__(self, task: FitTask, order: Tensor, states: list[_State]) -> None:
        super().__init__(replace(task, regularized=False, is_complete=False), order)
        errors = torch.stack([state.error[: len(order)] for state in states])
        variances = torch.stack([state.variance[: len(order)] for state in states])
        # An estimated scale makes the errors Student's, whose variance is larger by this factor.
        count = max(len(order) - 1, 3) if task.scale_is_free else np.inf
        self._centre = errors.mean(0)
        self._spread = variances.mean(0) / (1 - 2 / count) + errors.var(0, correction=0)

    def predict(self, roughness: bool = False) -> BatchPrediction:
        predicted, varying = super().predict(), self.task.varying
        error = predicted.error.clone()
        error[:, varying] = ((predicted.error[:, varying] - self._centre).square() + self._spread).sqrt()
        return predicted._replace(error=error)


def average(task: FitTask, start: np.ndarray) -> tuple[Solution, float]:
    """The set that stands for the posterior, and the factor on the variance beyond what its errors ask."""
    mode = minimize(objective := task.objective(), start, ROUGH)
    with torch.no_grad():
        states = _samples(objective, _state(objective, mode.x), task.random(Stream.AVERAGING))
    projection = _Projection(task, objective.batch.rows, states)
    x = minimize(projection, np.mean([state.x for state in states], 0), ROUGH).x
    with torch.no_grad():
        task.space.write(x)
        widening = (projection.held_out().factor / objective.held_out().factor)[task.varying].mean().item()
    return mode._replace(x=x), widening
