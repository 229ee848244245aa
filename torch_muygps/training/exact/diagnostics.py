"""Condition numbers, and the measured rounding noise of a likelihood."""

import math

import numpy as np
import torch

from torch_muygps.errors import NumericalError
from torch_muygps.training.exact.marginal import MarginalLikelihood
from torch_muygps.training.exact.report import Diagnostics

_STEPS = np.linspace(-1, 1, 13)
_REACH = 1e-6  # A relative change so small that a parabola fits the true likelihood to 1e-18.


def roughness(samples: np.ndarray) -> np.ndarray:
    """Return the standard deviation about a parabola of each column of equally spaced ``samples``."""
    basis = np.vander(np.linspace(-1, 1, len(samples)), 3)
    changes = samples - samples[len(samples) // 2]
    residuals = changes - basis @ np.linalg.lstsq(basis, changes, rcond=None)[0]
    return np.sqrt(np.square(residuals).sum(0) / (len(samples) - 3))


def diagnose(mll: MarginalLikelihood, values: np.ndarray, jitter: float | None) -> Diagnostics:
    """Measure the conditioning and the noise of ``mll`` at ``values``."""
    centre = mll.evaluate(values, jitter)
    try:
        nearby = mll.along_a_line(values, jitter, _REACH * _STEPS)
        noise = roughness(np.array([(near.loss, near.quadratic, near.log_determinant) for near in nearby]))
    except NumericalError:
        noise = np.full(3, math.inf)

    # The smallest eigenvalue may lie below the rounding error of the largest, so it comes from the inverse.
    largest, inverse = (torch.linalg.eigvalsh(matrix) for matrix in mll.matrices(values, jitter))
    norms = (largest.norm(dim=-1) * inverse.norm(dim=-1)).max().item()
    return Diagnostics(
        condition_number=(largest[..., -1] * inverse[..., -1]).max().item(),
        logdet_condition_number=_ratio(norms, centre.log_determinant),
        likelihood_noise=float(noise[0]),
        quadratic_noise=_ratio(noise[1], centre.quadratic),
        logdet_noise=_ratio(noise[2], centre.log_determinant),
    )


def _ratio(size: float, value: float) -> float:
    if value == 0:
        return math.inf if size else 0.0
    return float(size / abs(value))
