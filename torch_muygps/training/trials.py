"""One evaluation of the qEI search: its loss and coverage, for any width of the intervals."""

from typing import NamedTuple

import numpy as np
import torch
from scipy.interpolate import CubicSpline
from torch import Tensor

from torch_muygps.errors import NumericalError
from torch_muygps.training.losses import Loss, coverage
from torch_muygps.training.objective import Objective

_STRETCHES = np.linspace(-8, 4, 2401)
_KNOTS = np.linspace(-8, 4, 37)


class Scored(NamedTuple):
    """The ``loss`` (``s``) and ``coverage`` (``s x levels``) with the variance times ``exp(stretches)``."""

    stretches: np.ndarray
    loss: np.ndarray
    coverage: np.ndarray


class Trial(NamedTuple):
    """An evaluated point. Stretching the variance leaves the errors alone, so it needs no new solves.

    Attributes:
        point: Its place in the unit box.
        x: Its search vector.
        plain: Its scores as they are.
        misfit: The stretch that would match the variance to the errors.
        least_loss: The loss at that stretch.
        log_error: The logarithm of its mean absolute error.
        profile: Its scores over a range of further stretches.
    """

    point: np.ndarray
    x: np.ndarray
    plain: Scored
    misfit: float
    least_loss: float
    log_error: float
    profile: Scored


def _score(loss: Loss, error: Tensor, variance: Tensor, z_scores: np.ndarray, stretched: bool) -> Scored:
    knots, stretches = (_KNOTS, _STRETCHES) if stretched else (np.zeros(1), np.zeros(1))
    values = np.array([loss.value(error, variance * np.exp(knot)).item() for knot in knots])
    if not np.isfinite(values).all():
        raise NumericalError("The loss is not finite.")
    covered = coverage(error, variance, torch.from_numpy(np.outer(np.exp(stretches / 2), z_scores)))
    return Scored(
        stretches, CubicSpline(knots, values)(stretches) if stretched else values, covered.cpu().numpy()
    )


@torch.no_grad()
def run_trial(objective: Objective, point: np.ndarray, x: np.ndarray, z_scores: np.ndarray) -> Trial:
    """Score the search vector ``x``, at the levels whose half-widths are ``z_scores``."""
    loss = objective.problem.loss
    objective.space.write(x)
    error, variance, *_ = objective.held_out()
    factor = loss.variance_factor((error.square() / variance).reshape(-1, 1)).clamp_min(1e-100)
    penalty = objective.penalty(x)[0].item()
    plain, profile = (
        scored._replace(loss=scored.loss + penalty)
        for scored in (
            _score(loss, error, variance, z_scores, stretched=False),
            _score(loss, error, variance * factor, z_scores, stretched=True),
        )
    )
    least_loss = float(np.interp(0, profile.stretches, profile.loss))
    return Trial(
        point, x, plain, factor.log().item(), least_loss, error.abs().mean(0).log().mean().item(), profile
    )
