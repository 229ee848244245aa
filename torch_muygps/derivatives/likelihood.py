"""The negative log marginal likelihood, its gradient and an estimate of its curvature."""

import math
import warnings
from dataclasses import replace

import torch
from torch import Tensor

from torch_muygps.derivatives.data import GPParameters
from torch_muygps.derivatives.scaled import ScaledData
from torch_muygps.derivatives.solvers import BlockSolver
from torch_muygps.errors import AccuracyWarning, NumericalError

DENSE_LIMIT = 2000  # The most observations to factorise by Cholesky at each step of a fit.
_SOLVES = 40  # About how many systems one evaluation solves, which sets the preconditioner's rank.
_SMALLEST_SCALE = 1e-20  # Constant data would send the scale to zero.
SEARCHED = ("lengthscale", "nugget", "gradient_nugget")
LENGTHSCALES = (1e-4, 100.0)  # In widths of the data.
LARGEST_NOISE = 1e4
_SMALLEST_NOISE = 1e-10  # Rounding in N rows of unit size must stay well below the noise.
_ROUNDING_PER_ROW = 1e-14
_DITHER = (1e-5, 2e-4)  # As a share of the data's size: up to DENSE_LIMIT observations, then for more.


def trainable(data: ScaledData) -> list[str]:
    """Return the names of the hyperparameters that these data and this kernel can train."""
    names = [*SEARCHED, "scale", "mean"]
    if data.settings.kernel == "spline":
        names.remove("lengthscale")
    if data.width == 1:
        names.remove("gradient_nugget")
    return names


def smallest_nugget(data: ScaledData) -> float:
    """Return the least noise that a fit may try, as a share of an observation's prior variance."""
    return max(_SMALLEST_NOISE, _ROUNDING_PER_ROW * data.count)


def faintest_noise(data: ScaledData, free: set[str]) -> Tensor:
    """Return the ``width`` noise variances below which data count as exact: 0 for a noise not learned.

    A slope's size is at least the values' over the data's width. A flat axis would otherwise get no noise,
    and its rows would take most of the preconditioner's pivots and of CG's iterations.
    """
    learned = [name in free for name in ["nugget"] + ["gradient_nugget"] * (data.width - 1)]
    sizes = data.observations.square().nanmean(0).nan_to_num(0.0)
    return _DITHER[data.count > DENSE_LIMIT] ** 2 * sizes.clamp_min(sizes[0]) * sizes.new_tensor(learned)


def dithered(data: ScaledData, variances: Tensor, seed: int) -> ScaledData:
    """Return a copy with noise of these ``width`` variances added."""
    generator = torch.Generator().manual_seed(seed)
    noise = torch.randn(data.observations.shape, generator=generator, dtype=variances.dtype).to(variances)
    return replace(data, observations=data.observations + noise * variances.sqrt())


def warn_of_fit(data: ScaledData, free: set[str], accuracy_warning: str | None) -> None:
    """Warn of a coarse approximation at the fitted setting, and of a nugget that the data cannot show."""
    if accuracy_warning:
        warnings.warn(accuracy_warning, AccuracyWarning, stacklevel=4)
    if "nugget" in free and len(data.values) == 1 < len(data.points):
        warnings.warn(
            "One value cannot show how noisy values are, so the fitted nugget is arbitrary, and so is its "
            "part in every variance. Set nugget yourself (1e-10 if the value is exact) and leave it out of "
            "params.",
            AccuracyWarning,
            stacklevel=4,
        )


class Likelihood:
    """The likelihood at one setting. The best scale and mean have closed forms, so they are not searched for.

    Attributes:
        hyperparameters: Those given, with the best scale and mean where those are free.
        samples: Independent estimates of the loss, one for each probe. All are equal for a dense solver.

    Raises:
        NumericalError: If a solve fails.
    """

    def __init__(self, data: ScaledData, given: GPParameters, free: set[str], seed: int) -> None:
        self.data, self.free = data, free
        self.solver = solver = (
            data.block_solver(given) if data.blocks else data.solver(given, DENSE_LIMIT, _SOLVES)
        )
        finds_mean = "mean" in free and len(data.values) > 0  # Gradients say nothing of it.
        targets = data.targets(given.mean)[:, : 1 + finds_mean]
        solved = solver.solve(targets, 1e-7 if solver.is_nearly_exact else 1e-4)
        residual, weights = targets[:, 0], solved[:, 0]
        if finds_mean:
            shift = targets[:, 1] @ weights / (targets[:, 1] @ solved[:, 1])
            residual, weights = residual - shift * targets[:, 1], weights - shift * solved[:, 1]
            given = replace(given, mean=given.mean + shift)
        self.weights, self.quadratic = weights, (residual @ weights).clamp_min(_SMALLEST_SCALE)
        if "scale" in free:
            given = replace(given, scale=self.quadratic / data.count)
        self.hyperparameters = given
        if not solver.failure:
            normalizer = data.count * (2 * math.pi * given.scale).log()
            self.samples = (self.quadratic / given.scale + normalizer + solver.log_determinants(seed)) / 2
        if solver.failure or not self.samples.isfinite().all():
            raise NumericalError(solver.failure or "The likelihood is not finite.")

    def accuracy_warning(self) -> str | None:
        """Say why the covariance's approximation is too coarse at this setting, if it is."""
        if isinstance(self.solver, BlockSolver):
            return None
        return self.solver.covariance.accuracy_warning(self.data.relative_noise(self.hyperparameters))

    def gradient(self) -> tuple[Tensor, Tensor]:
        """Return the loss's ``2 d + 1`` derivatives, and the ``N x (2 d + 1)`` of ``K a`` at ``a = K^-1 y``.

        Both are in the logarithms of ``d`` lengthscales, the nugget and ``d`` gradient nuggets.
        """
        data, solver, scale = self.data, self.solver, self.hyperparameters.scale
        by_noise, by_lengthscale, tangents = solver.traces(self.weights, "lengthscale" in self.free)
        components = torch.eye(data.width, data.dim + 1).to(tangents).repeat(len(data.points), 1)
        errors = solver.noise.nan_to_num(posinf=0.0) * self.weights
        tangents = torch.cat([tangents, errors[:, None] * components], 1)
        traces = torch.cat([by_lengthscale, by_noise @ components])
        return (traces - self.weights @ tangents / scale) / 2, tangents

    def derivatives(self) -> tuple[Tensor, Tensor]:
        """Return the gradient, and the average information, which stands in for the Hessian.

        The information is ``(dK a)' K^-1 (dK a) / 2``: one solve for each parameter.
        """
        solver, scale = self.solver, self.hyperparameters.scale
        gradient, tangents = self.gradient()
        quadratic_slopes = self.weights @ tangents
        information = tangents.T @ solver.solve(tangents, 1e-4 if solver.is_nearly_exact else 1e-2)
        if "scale" in self.free:
            information = information - quadratic_slopes.outer(quadratic_slopes) / self.quadratic
        return gradient, (information + information.T) / (4 * scale)
