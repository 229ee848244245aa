"""The covariance matrix of an exact GP, factorised without losing its small eigenvalues.

With scaled points ``u`` and ``q = |u|^2``, long lengthscales give

    K = 1 1' - a (q 1' + 1 q') + 2 a U U' + remainder + noise,

in which the first three terms are large and of low rank. In an orthonormal basis ``Q`` that starts with the
constant and linear functions they fill one row, one column and one corner of ``Q' K Q``. The other basis
vectors are contrasts of the data, and meet only the remainder. Cholesky's method keeps the relative
accuracy of such a graded matrix.
"""

import math
from functools import cached_property

import torch
from torch import Tensor

from torch_muygps._support.checks import require_memory
from torch_muygps.errors import NumericalError
from torch_muygps.kernels.series import Correlation

JITTER_MARGIN = 64.0
"""The automatic jitter, in units of the rounding error of the matrix's eigenvalues."""

_MATRICES_HELD = 14


class Design:
    """Training points (``n x d``, float64) and the basis ``Q``, which no hyperparameter changes."""

    def __init__(self, points: Tensor) -> None:
        self.count, dim = points.shape
        require_memory(
            8.0 * self.count**2 * (_MATRICES_HELD + dim),
            f"An exact GP on {self.count:,} points",
            "Use LocalMuyGP, whose memory grows in proportion to the data.",
        )
        self.points = points
        low, high = points.aminmax(dim=0)
        self.centre, self.extent = (low + high) / 2, high - low
        self.centred = points - self.centre
        packed, gains = torch.geqrf(torch.cat([torch.ones_like(points[:, :1]), self.centred], 1))
        self.rank = len(gains)
        triangle = packed[: self.rank].triu()
        self.constant, self.linear = triangle[0, 0].item(), triangle[:, 1:]  # Q' 1 and Q' X, less zeros.

        # Q = I - V S V' costs O(n^2 d) to apply to a matrix, where a dense Q would cost O(n^3).
        mirrors = packed[:, : self.rank].tril(-1).fill_diagonal_(1.0)[:, gains != 0]
        inverse = (mirrors.T @ mirrors).triu(1) + torch.diag(1 / gains[gains != 0])
        self._mirrors = mirrors
        self._mixed = torch.linalg.solve_triangular(inverse, mirrors, upper=True, left=False)
        self.squares = self.rotate(self.centred.T.square()).T

        self._rows, self._columns = torch.triu_indices(self.count, self.count, 1, device=points.device)
        self.squared_gaps = points[self._rows].sub_(points[self._columns]).square_()
        pairs = len(self._rows)
        self._places = self._rows.new_full((self.count, self.count), pairs)
        self._places[self._rows, self._columns] = torch.arange(pairs, device=points.device)
        self._places = torch.minimum(self._places, self._places.T).flatten()

    def rotate(self, values: Tensor) -> Tensor:
        """Express ``... x n`` values at the points in the basis."""
        return values - (values @ self._mixed) @ self._mirrors.T

    def unrotate(self, values: Tensor) -> Tensor:
        """Undo ``rotate``."""
        return values - (values @ self._mirrors) @ self._mixed.T

    def to_matrix(self, pair_values: Tensor, diagonal: float) -> Tensor:
        """Spread one value per pair of points over a symmetric matrix."""
        padded = torch.nn.functional.pad(pair_values, (0, 1), value=diagonal)
        return padded.index_select(0, self._places).view(self.count, self.count)

    def to_pairs(self, matrix: Tensor) -> Tensor:
        """Return the entries above the diagonal, in the order of ``squared_gaps``."""
        return matrix[self._rows, self._columns]


class Covariance:
    """``Q' (correlation + noise) Q`` for one set of hyperparameters, in units of the signal variance.

    Args:
        design: The points.
        correlation: The correlation function.
        lengthscale: One per axis, ``d``.
        known_noise: Each observation's known noise over the signal variance, ``n``.
        slopes: Whether ``lengthscale_gradient`` will be called.

    Attributes:
        split: Whether the points are close enough for the low-rank terms to be kept apart.
        rest: The matrix without those terms.
        matrix: The whole matrix, without the nugget.
        jitter: The least nugget that keeps rounding out of the likelihood, whatever the points.
    """

    def __init__(
        self,
        design: Design,
        correlation: Correlation,
        lengthscale: Tensor,
        known_noise: Tensor | None = None,
        slopes: bool = False,
    ) -> None:
        self.design, self.correlation, self.lengthscale = design, correlation, lengthscale
        self._weights = lengthscale**-2
        self._diameters = design.extent.square() * self._weights
        self._diameter = self._diameters.sum().item()
        self.split = 0 < self._diameter <= correlation.reach
        self.curvature = correlation.curvature if self.split else 0.0
        self.jitter = self._jitter_at(self._diameter or 1.0)

        s = design.squared_gaps @ self._weights
        if self.split:
            values = correlation.remainder(s, self._diameter, slopes)
        else:
            values = correlation.with_slope(s) if slopes else correlation(s)
        if slopes:
            values, self._slopes = values
        entries = design.to_matrix(values, 0.0 if self.split else 1.0)
        if known_noise is not None:
            entries.diagonal().add_(known_noise)
        self.rest = self.matrix = design.rotate(design.rotate(entries).T)
        if self.split:
            self.matrix = self.rest.clone()
            self.matrix[0, 0] += design.constant**2
        if self.curvature:
            edge = (design.squares @ self._weights) * (self.curvature * design.constant)
            self.matrix[0] -= edge
            self.matrix[:, 0] -= edge
            corner = (design.linear * self._weights) @ design.linear.T
            self.matrix[: design.rank, : design.rank] += 2 * self.curvature * corner

    def _jitter_at(self, squared_diameter: float) -> float:
        return JITTER_MARGIN * math.sqrt(self.design.count) * self.correlation.resolution(squared_diameter)

    def jitter_gradient(self) -> Tensor:
        """Differentiate ``jitter`` with respect to the log lengthscales."""
        if self._diameter == 0:
            return self._diameters
        above, below = (self._jitter_at(self._diameter * factor) for factor in (1 + 1e-5, 1 - 1e-5))
        return self._diameters * ((below - above) / (1e-5 * self._diameter))

    def lengthscale_gradient(self, rotated: Tensor, unrotated: Tensor) -> Tensor:
        """Differentiate ``sum(G * matrix)`` with respect to the log lengthscales, given G in both bases."""
        design = self.design
        by_weight = 2 * (design.to_pairs(unrotated) * self._slopes) @ design.squared_gaps
        if self.curvature:
            corner = (rotated[: design.rank, : design.rank] @ design.linear * design.linear).sum(0)
            by_weight += 2 * self.curvature * (corner - design.constant * rotated[0] @ design.squares)
        return -2 * self._weights * by_weight


class Factor:
    """The Cholesky factor of ``covariance.matrix + nugget * I``.

    Raises:
        NumericalError: If the matrix is singular, or would be but for rounding errors.
    """

    def __init__(self, covariance: Covariance, nugget: float) -> None:
        self.covariance, self.nugget = covariance, nugget
        self.matrix = covariance.matrix.clone()
        self.matrix.diagonal().add_(nugget)
        self.lower, failure = torch.linalg.cholesky_ex(self.matrix)
        pivots = self.lower.diagonal()
        if failure.item() or not pivots.min().item() ** 2 > covariance.jitter / JITTER_MARGIN:
            raise NumericalError(f"The covariance matrix is singular in float64 with a nugget of {nugget:g}.")
        self.log_determinant = 2 * pivots.log().sum().item()

    def whiten(self, rows: Tensor) -> Tensor:
        """Apply the inverse of the factor to ``... x n`` rotated values."""
        flat = rows.reshape(-1, rows.shape[-1])
        return torch.linalg.solve_triangular(self.lower, flat.T, upper=False).T.reshape(rows.shape)

    def solve_whitened(self, vector: Tensor) -> Tensor:
        """Finish the solve that ``whiten`` began."""
        return torch.linalg.solve_triangular(self.lower.T, vector[:, None], upper=True)[:, 0]

    @cached_property
    def inverse(self) -> Tensor:
        """The inverse of the rotated matrix."""
        return torch.cholesky_inverse(self.lower)
