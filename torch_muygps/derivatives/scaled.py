"""Scaled data together with the method: all that it takes to build a covariance and its solver."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from torch_muygps.derivatives.covariance import Covariance
from torch_muygps.derivatives.data import GPParameters
from torch_muygps.derivatives.dski import KroneckerCovariance, SplineCovariance, require_grid_memory
from torch_muygps.derivatives.dskip import HadamardCovariance
from torch_muygps.derivatives.exact import ExactCovariance
from torch_muygps.derivatives.grid import Lattice, sized_spacing, spline_grid_size
from torch_muygps.derivatives.problem import GRID_DIMENSIONS, Settings
from torch_muygps.derivatives.profiles import spline_radius
from torch_muygps.derivatives.solvers import BlockSolver, CholeskySolver, IterativeSolver, LikelihoodSolver

_MAX_NODES = 2**21
_MAX_AXIS_NODES = 2000  # D-SKIP diagonalises each axis.
_FINEST = 24  # Nodes per lengthscale. Finer grids gain nothing, and lose the gradients' digits.
# By dimension: the fewest nodes per lengthscale, and the number across the data that costs next to nothing.
_RESOLUTION = {1: (12, 1000), 2: (6, 90), 3: (4, 22)}
_RESOLUTION_BEYOND = (3, 6)


@dataclass(frozen=True)
class ScaledData:
    """``n x d`` points in the unit cube about 0, and ``n x width`` observations with NaN where missing.

    A row of observations is a value and then its ``d`` partial derivatives, or the value alone.
    ``blocks``, if given, counts the points in consecutive groups that the likelihood takes to be independent.
    """

    points: Tensor
    observations: Tensor
    settings: Settings
    blocks: tuple[int, ...] = ()

    @property
    def dim(self) -> int:
        return self.points.shape[1]

    @property
    def width(self) -> int:
        return self.observations.shape[1]

    @cached_property
    def count(self) -> int:
        """The number of values and partial derivatives observed."""
        return int(self.observations.isfinite().sum())

    @property
    def values(self) -> Tensor:
        """The values that were observed. A subset may have none."""
        return self.observations[self.observations[:, 0].isfinite(), 0]

    @property
    def is_gridless(self) -> bool:
        """Whether this is the squared exponential in more dimensions than a grid serves."""
        return self.dim > GRID_DIMENSIONS and self.settings.kernel == "rbf" and self.settings.method != "dski"

    def subset(self, index: Tensor, method: str) -> "ScaledData":
        return ScaledData(self.points[index], self.observations[index], replace(self.settings, method=method))

    def targets(self, mean: Tensor) -> Tensor:
        """Return ``N x 2``: the observations less the mean, and the response to a unit change of the mean."""
        constant = torch.zeros_like(self.observations)
        constant[:, 0] = 1
        return torch.stack([self.observations.nan_to_num(0.0) - mean * constant, constant], 2).flatten(0, 1)

    def noise(self, given: GPParameters) -> Tensor:
        """Return ``N`` noise-to-signal ratios. A missing observation's is infinite."""
        return torch.where(self.observations.isnan(), math.inf, given.nuggets()[: self.width]).flatten()

    def first_guess(self) -> GPParameters:
        """Guess the scale from the values' variance, and lengthscales from its ratio to the gradients'."""
        values = self.values if len(self.values) else self.points.new_zeros(1)
        variance, lengthscale = values.var(correction=0), values.new_full((self.dim,), 0.2 * self.dim**0.5)
        slopes = self.observations[:, 1:].square().nanmean(0).nan_to_num(0.0)
        # A few values may lie close together by chance, so that their variance says little.
        by_values = variance > 0 and 2 * len(values) > len(self.points)
        if self.settings.kernel == "spline":
            lengthscale = torch.full_like(lengthscale, spline_radius(self.dim**0.5, self.dim))
        elif self.width > 1 and by_values:
            lengthscale = torch.where(slopes > 0, (variance / slopes).sqrt().clamp(0.01, 3), lengthscale)
        if self.width > 1 and (not by_values or self.settings.kernel == "spline"):
            variance = variance.maximum((slopes * lengthscale**2).mean() / 6)
        nugget = values.new_tensor(1e-6 if self.settings.kernel == "spline" else 1e-4)
        scale = variance if variance > 0 else torch.ones_like(variance)
        return GPParameters(lengthscale, scale, nugget, 1e-3 / lengthscale**2, values.mean())

    def lattice(self, lengthscale: Tensor) -> Lattice:
        """Return the grid that was asked for, or one that follows the lengthscale in steps of ``sqrt(2)``."""
        settings = self.settings
        sizes = settings.grid_size or (spline_grid_size(self.dim) if settings.kernel == "spline" else None)
        if sizes:
            return Lattice(sized_spacing(torch.ones_like(lengthscale), sizes), settings.interpolation)
        if settings.method == "dskip":
            spacing = (lengthscale / 12).clamp_min(1 / _MAX_AXIS_NODES)
        else:
            resolution, cheap = _RESOLUTION.get(self.dim, _RESOLUTION_BEYOND)
            spacing = (lengthscale / resolution).clamp_max(1 / cheap).maximum(lengthscale / _FINEST)
        spacing = 2 ** ((2 * spacing.log2()).floor() / 2)
        if settings.method == "dski":  # Coarsen a grid that has too many nodes, down to two per lengthscale.
            excess = (1 / spacing + 6).log().sum() - math.log(_MAX_NODES)
            spacing = spacing.maximum((spacing * (excess / self.dim).exp()).minimum(lengthscale / 2))
        return Lattice(spacing, settings.interpolation)

    def check_grid(self, lengthscale: Tensor) -> None:
        """Refuse a D-SKI grid that cannot fit in memory."""
        if self.settings.method == "dski":
            shape = self.lattice(lengthscale).shape_over(self._corners)
            require_grid_memory(shape, self.observations.numel(), self.settings.kernel)

    @property
    def _corners(self) -> Tensor:
        return self.points.new_tensor([[-0.5], [0.5]]).expand(2, self.dim) * (1 + 1e-12)

    @cached_property
    def _spline(self) -> Covariance:
        """The spline has no lengthscale to learn, so one matrix serves a whole fit."""
        radius = self.first_guess().lengthscale
        if self.settings.method == "exact":
            return ExactCovariance("spline", self.points, radius, self.width > 1)
        return SplineCovariance(self.points, radius, self.width > 1, self.lattice(radius), self._corners)

    def relative_noise(self, given: GPParameters) -> float:
        """Return the smallest ratio of an observation's noise to its prior variance."""
        return float(
            torch.cat([given.nugget[None], given.gradient_nugget * given.lengthscale**2])[: self.width].min()
        )

    def covariance(self, given: GPParameters) -> Covariance:
        settings, arguments = self.settings, (self.points, given.lengthscale, self.width > 1)
        if settings.kernel == "spline":
            return self._spline
        if settings.method == "exact":
            return ExactCovariance("rbf", *arguments)
        if settings.method == "dski":
            return KroneckerCovariance(*arguments, self.lattice(given.lengthscale))
        # The variance that D-SKIP drops, summed over all rows, should not exceed the noise in one.
        tolerance = min(max(self.relative_noise(given) / self.count, 1e-13), 1e-7)
        return HadamardCovariance(*arguments, self.lattice(given.lengthscale), tolerance, settings.rank)

    def factorised(self, given: GPParameters) -> CholeskySolver:
        return CholeskySolver(self.covariance(given), self.noise(given))

    def block_solver(self, given: GPParameters) -> BlockSolver:
        parts = torch.arange(len(self.points), device=self.points.device).split(self.blocks)
        return BlockSolver([self.subset(part, "exact").factorised(given) for part in parts])

    def solver(self, given: GPParameters, dense_limit: int, solves: int) -> LikelihoodSolver:
        """Factorise an exact covariance of up to ``dense_limit`` observations, and use CG otherwise."""
        settings, covariance, noise = self.settings, self.covariance(given), self.noise(given)
        if settings.method == "exact" and (self.count <= dense_limit or settings.kernel == "spline"):
            return CholeskySolver(covariance, noise)
        return IterativeSolver(
            covariance, noise, settings.preconditioner_rank, solves, settings.max_iterations
        )
