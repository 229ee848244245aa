"""One evaluation of the qEI search: its loss and coverage, for any width of the intervals."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from scipy.interpolate import CubicSpline
from torch import Tensor

from torch_muygps.errors import NumericalError
from torch_muygps.training.local.objective import Objective

LOG_FACTORS = np.linspace(-8, 4, 2401)
KNOTS = np.linspace(-8, 4, 37)


class Scored(NamedTuple):
    """The ``loss`` (``s``) and ``coverage`` (``s x levels``) with the variance times ``exp(log_factors)``."""

    log_factors: np.ndarray
    loss: np.ndarray
    coverage: np.ndarray


class Trial(NamedTuple):
    """An evaluated point. A factor on the variance leaves the errors alone, so it needs no new solves.

    Attributes:
        point: Its place in the unit box.
        x: Its search vector.
        plain: Its scores as they are.
        misfit: The logarithm of the factor that would match the variance to the errors.
        least_loss: The loss at that factor.
        log_error: The logarithm of its mean absolute error.
        profile: Its scores over a range of further factors.
    """

    point: np.ndarray
    x: np.ndarray
    plain: Scored
    misfit: float
    least_loss: float
    log_error: float
    profile: Scored


def _score(
    objective: Objective, error: Tensor, variance: Tensor, levels: Sequence[float], profiled: bool
) -> Scored:
    """The loss is smooth in the factor, so a profile needs it only at a few knots."""
    loss, standard = objective.task.loss, objective.task.process.standard_error()
    knots, log_factors = (KNOTS, LOG_FACTORS) if profiled else (np.zeros(1), np.zeros(1))
    values = np.array([loss.value(error, variance * np.exp(knot)).item() for knot in knots])
    if not np.isfinite(values).all():
        raise NumericalError("The loss is not finite.")
    covered = standard.coverage(
        error / variance.sqrt(), levels, error.new_tensor(np.exp(log_factors / 2))[:, None]
    )
    return Scored(
        log_factors, CubicSpline(knots, values)(log_factors) if profiled else values, covered.cpu().numpy()
    )


@torch.no_grad()
def run_trial(objective: Objective, point: np.ndarray, x: np.ndarray, levels: Sequence[float]) -> Trial:
    """Score the search vector ``x``, at these coverage ``levels``."""
    loss, x = objective.task.loss, objective.space.clip(x)
    objective.space.write(x)
    error, variance, *_ = objective.held_out()
    factor = loss.variance_factor((error.square() / variance).reshape(-1, 1)).clamp_min(1e-100)
    penalty = objective.penalty(x)[0].item()
    plain, profile = (
        scored._replace(loss=scored.loss + penalty)
        for scored in (
            _score(objective, error, variance, levels, profiled=False),
            _score(objective, error, variance * factor, levels, profiled=True),
        )
    )
    least_loss = float(np.interp(0, profile.log_factors, profile.loss))
    return Trial(
        point, x, plain, factor.log().item(), least_loss, error.abs().mean(0).log().mean().item(), profile
    )
