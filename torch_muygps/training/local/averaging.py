"""Carrying the hyperparameters' uncertainty into a model of few rows.

The fit samples their posterior under the exact likelihood, and mixes the samples' predictions. It keeps the
one set whose predictions are closest to that mixture in the Kullback-Leibler sense (projective inference).
So predicting costs no more, and the intervals allow for the kernels that the data cannot rule out.
"""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torch_muygps.errors import NumericalError
from torch_muygps.training.local.descent import ROUGH, minimize
from torch_muygps.training.local.information import Information, State, state_at
from torch_muygps.training.local.objective import (
    BatchPrediction,
    ExactObjective,
    Objective,
    Solution,
    objective_of,
)
from torch_muygps.training.local.task import FitTask, Stream

_EVALUATIONS = 192
_NARROWEST = 1e-3  # Of a slice, in radians.
_NU_STEP = 0.25  # In the logarithm. Each new smoothness costs a table of the kernel.
_WIDENING = 1.5  # On Laplace's approximation, whose tails are too light to draw from.


def _samples(objective: Objective, mode: State, laplace: np.ndarray, rng: np.random.Generator) -> list[State]:
    """Elliptical slice sampling (Murray et al., 2010), with a wide normal about the mode as the reference."""
    space, root = objective.space, _WIDENING * np.linalg.cholesky(laplace)
    states, here, level, spent = [mode], np.zeros(len(root)), mode.density, 0
    is_nu = space.mask("nu")
    while spent < _EVALUATIONS:
        other, least = rng.standard_normal(len(root)), level + np.log(rng.random())
        angle = 2 * np.pi * rng.random()
        ends = [angle - 2 * np.pi, angle]
        while ends[1] - ends[0] > _NARROWEST:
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


def _unless_singular(objective: Objective, x: np.ndarray) -> State | None:
    try:
        return state_at(objective, x)
    except NumericalError:
        return None


class _Projection(ExactObjective):
    """The expected loss, if the errors followed the mixture of these ``states``' predictions."""

    def __init__(self, task: FitTask, order: Tensor, states: list[State]) -> None:
        super().__init__(replace(task, regularized=False), order)
        count = len(order) - self.learns_mean
        errors = torch.stack([state.error[:count] for state in states])
        variances = torch.stack([state.variance[:count] for state in states])
        # An estimated scale makes the errors Student's, whose variance is larger by this factor.
        freedom = max(len(order) - 1, 3) if task.scale_is_free else np.inf
        self._centre = errors.mean(0)
        self._spread = variances.mean(0) / (1 - 2 / freedom) + errors.var(0, correction=0)

    def predict(self, roughness: bool = False) -> BatchPrediction:
        predicted, varying = super().predict(), self.task.varying
        error = predicted.error.clone()
        error[:, varying] = ((predicted.error[:, varying] - self._centre).square() + self._spread).sqrt()
        return predicted._replace(error=error)


def average(task: FitTask, start: np.ndarray) -> tuple[Solution, float]:
    """The set that stands for the posterior, and the factor on the variance beyond what its errors ask."""
    mode = minimize(objective := objective_of(task), start, ROUGH)
    with torch.no_grad():
        centre = state_at(objective, mode.x)
        information = Information.at(objective, centre)
        states = _samples(objective, centre, information.laplace(), task.random(Stream.AVERAGING))
    projection = _Projection(task, objective.batch.rows, states)
    x = minimize(projection, np.mean([state.x for state in states], 0), ROUGH).x
    with torch.no_grad():
        task.space.write(x)
        widening = (projection.held_out().factor / objective.held_out().factor)[task.varying].mean().item()
    return mode._replace(x=x, spread=information.spread()), widening
