"""Errors at points left out, and the factor on the variance with which intervals cover them."""

from collections.abc import Callable

import torch
from torch import Tensor

from torch_muygps.derivatives.data import GPParameters
from torch_muygps.derivatives.scaled import ScaledData

HELD_OUT = 500  # Enough errors to measure a coverage of 0.95 to 0.01.
FEWEST_HELD_OUT = 100  # Fewer say less about the scale than the likelihood does.
_LEVEL, _HALF_WIDTH = 0.95, 1.959964
_DECADES = 6  # A factor is sought within this many powers of ten of 1.


def leave_one_out(data: ScaledData, given: GPParameters, count: int) -> tuple[Tensor, Tensor]:
    """Predict the values at the last ``count`` points, each without its own point's value or gradient.

    Returns:
        The errors and their variances, at those of the points that have a value.
    """
    solver, first = data.factorised(given), len(data.points) - count
    weights = solver.solve(data.targets(given.mean)[:, :1], 0.0).view(-1, data.width, 1)[first:]
    missing = data.observations[first:].isnan()
    covariances = torch.linalg.inv_ex(solver.inverse_blocks(first) + missing.diag_embed()).inverse
    covariances, weights = covariances[~missing[:, 0]], weights[~missing[:, 0]]
    return (covariances @ weights)[:, 0, 0], given.scale * covariances[:, 0, 0]


def covering_factor(errors: Tensor, variances: Callable[[Tensor], Tensor]) -> float:
    """Return the factor at which 95% intervals hold 95% of the errors.

    ``variances`` maps ``k x 1`` factors to the errors' ``k x q`` variances, which must rise with them.
    """
    factors = torch.logspace(-_DECADES, _DECADES, 400 * _DECADES + 1, dtype=errors.dtype).to(errors.device)
    widths = (errors.square() / variances(factors[:, None])).quantile(_LEVEL, dim=1).sqrt()
    return float(factors[(widths - _HALF_WIDTH).abs().argmin()])


def rescaled(latent: Tensor, factor: Tensor | float) -> Tensor:
    """Multiply small shares of the prior variance by ``factor``, and keep the prior's far from the data."""
    return factor * latent / (1 + (factor - 1) * latent.clamp_max(1))
