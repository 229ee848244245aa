"""The posterior at one setting of the hyperparameters, in the data's units."""

import warnings

import torch
from torch import Tensor

from torch_muygps._support.checks import require_memory
from torch_muygps.derivatives.calibrated import CalibratedSolver
from torch_muygps.derivatives.calibration import rescaled
from torch_muygps.derivatives.data import GPParameters, Scaling
from torch_muygps.derivatives.scaled import ScaledData
from torch_muygps.derivatives.solver_choice import prediction_solver
from torch_muygps.derivatives.variance import RESOLVED, latent_variance
from torch_muygps.errors import AccuracyWarning, ConvergenceWarning

_TOLERANCE = 1e-7
_FAR = 1e12  # Queries are clamped to this many widths of the data, so that their squares cannot overflow.


class Conditioned:
    """The solve that every prediction shares.

    Attributes:
        noise: The noise variance of a value.
        accuracy_warning: Why the approximation is too coarse, if it is.
    """

    def __init__(self, data: ScaledData, scaling: Scaling, given: GPParameters) -> None:
        self.scaling, self.given, self.kernel = scaling, given, data.settings.kernel
        self.noise = given.scale * given.nugget
        scaled = scaling.inward(given)
        self.solver = prediction_solver(data, scaled)
        targets = data.targets(scaled.mean)[:, :1]
        if isinstance(self.solver, CalibratedSolver) and not self.solver.is_nearly_exact:
            weights, self._factor = self.solver.solve_and_calibrate(targets, scaled.scale)
        else:
            weights, self._factor = self.solver.solve(targets, _TOLERANCE), 1.0
        self._failure = self.solver.failure
        self._predictor = self.solver.covariance.predictor(weights)
        self.accuracy_warning = self.solver.covariance.accuracy_warning(data.relative_noise(scaled))

    def _scaled(self, queries: Tensor) -> Tensor:
        self.solver.failure = None
        return self.scaling.points(queries).clamp(-_FAR, _FAR)

    def mean(self, queries: Tensor, gradients: bool) -> Tensor:
        """Return ``q x 1`` means, or ``q x (d + 1)`` with their gradients."""
        _warn_of(self._failure)
        if not len(queries):
            return self.noise.new_zeros(0, 1 + gradients * queries.shape[1])
        sums = self._predictor(self._scaled(queries), gradients)[..., 0] * self.scaling.spread
        if not gradients:
            return sums + self.given.mean
        return torch.cat([sums[:, :1] + self.given.mean, sums[:, 1:] / self.scaling.extent], 1)

    def variances(self, queries: Tensor, estimator: str, probes: int, seed: int) -> tuple[Tensor, Tensor]:
        """Return the ``q`` variances of an observed value, and those of the noise-free function."""
        if not len(queries):
            return self.noise.new_zeros(0), self.noise.new_zeros(0)
        queries = self._scaled(queries)
        variance = latent_variance(self.solver, self.kernel, queries, estimator, probes, seed)
        _warn_of(self.solver.failure)
        negative = variance <= 0
        if negative.any():
            warnings.warn(
                f'The "{estimator}" variance is negative at {int(negative.sum())} of {len(queries)} points, '
                f"down to {float(variance.min() * self.given.scale):.3g}. The upper bound is given there, "
                'and the rest may be too small. Raise preconditioner_rank, or use variance="bound".',
                AccuracyWarning,
                stacklevel=3,
            )
            variance[negative] = latent_variance(
                self.solver, self.kernel, queries[negative], "bound", probes, seed
            )
        factor = self._factor if estimator == "bound" else 1.0
        latent = rescaled(variance, factor) * self.given.scale
        return latent + factor * self.noise, latent

    def covariance(self, queries: Tensor) -> Tensor:
        """Return the ``... x q x q`` covariance of the noise-free values at ``... x q x d`` queries."""
        count = queries.shape[-2]
        require_memory(
            8.0 * queries.shape[:-1].numel() * count * (40 + 2 * queries.shape[-1]),
            f"A joint posterior at {count:,} points",
            "Use predict, which gives each point's own variance.",
        )
        queries = self._scaled(queries)
        covariance = self.solver.covariance.prior(queries) - self.solver.explained(queries)
        _warn_of(self.solver.failure)
        # Rounding can leave a variance at or below zero.
        lift = (RESOLVED - covariance.detach().diagonal(dim1=-2, dim2=-1)).clamp_min(0)
        return ((covariance + covariance.mT) / 2 + torch.diag_embed(lift)) * self.given.scale


def _warn_of(failure: str | None) -> None:
    if failure:
        warnings.warn(failure, ConvergenceWarning, stacklevel=4)
