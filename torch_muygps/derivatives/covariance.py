"""What the solvers need of a covariance matrix of values and gradients."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

CHUNK = 2**21  # Numbers in a temporary array: small enough to stay in cache.
_FIXED = "This kernel's lengthscale is set by its domain, and is not learned."

Predictor = Callable[[Tensor, bool], Tensor]


def chunk_length(numbers_each: int) -> int:
    """Return how many items of this size to handle at once."""
    return max(1, CHUNK // max(1, numbers_each))


class Covariance(ABC):
    """The correlation of values and gradients at ``n`` points, in ``RBFKernelGrad``'s order.

    Row ``i * width`` is the value at point ``i``, and the next ``d`` rows are its partial derivatives.

    Attributes:
        points: ``n x d``, float64.
        lengthscale: ``d``.
        width: Rows per point: ``d + 1``, or 1 for values only.
        size: ``N = n * width``.
        cost: Rough cost of one product, in dense floating-point operations per row.
    """

    cost: float

    def __init__(self, points: Tensor, lengthscale: Tensor, gradients: bool) -> None:
        self.points = points
        self.lengthscale = lengthscale
        self.width = points.shape[1] + 1 if gradients else 1
        self.size = len(points) * self.width

    @abstractmethod
    def matmul(self, vectors: Tensor) -> Tensor:
        """Multiply ``N x t`` vectors."""

    @abstractmethod
    def diagonal(self) -> Tensor:
        """Return the ``N`` variances."""

    @abstractmethod
    def cross(self, queries: Tensor, component: Tensor) -> Tensor:
        """Return ``N x q`` covariances with one component (0 for the value) at each of ``q x d`` queries."""

    @abstractmethod
    def prior(self, queries: Tensor) -> Tensor:
        """Return the ``... x q x q`` covariance of the values at ``... x q x d`` queries."""

    def tangent(self, axis: int, vectors: Tensor) -> Tensor:
        """Multiply ``N x t`` vectors by the derivative in the logarithm of one lengthscale."""
        raise TypeError(_FIXED)

    def contract(self, index: Tensor, weights: Tensor) -> Tensor:
        """Return the ``d`` derivatives of ``sum(weights * columns(index))`` in the log-lengthscales."""
        raise TypeError(_FIXED)

    def columns(self, index: Tensor) -> Tensor:
        """Return the ``N x t`` columns that ``index`` names."""
        return self.cross(self.points[index // self.width], index % self.width)

    @abstractmethod
    def block(self, index: Tensor) -> Tensor:
        """Return the covariance among the rows that ``index`` names, at a cost independent of ``N``."""

    def dense(self, index: Tensor) -> Tensor:
        """Return the covariance among many rows, in rising order. Only its lower triangle is to be read."""
        matrix = self.points.new_empty(len(index), len(index))
        step = max(16, chunk_length(self.size))
        for part, rows in zip(index.split(step), matrix.split(step), strict=True):
            rows.copy_(self.columns(part)[index].T)
        return matrix

    def weighted_sum(self, columns: Callable[[Tensor], Tensor], index: Tensor, weights: Tensor) -> Tensor:
        """Return ``sum(weights * columns(index))``, a few columns at a time."""
        step = max(16, chunk_length(4 * self.size))
        pairs = zip(index.split(step), weights.split(step, 1), strict=True)
        return sum(
            ((columns(part) * weight).sum() for part, weight in pairs if len(part)), weights.new_zeros(())
        )

    def cross_values(self, queries: Tensor) -> Tensor:
        """Return the ``N x q`` covariances with the values at the queries."""
        return self.cross(queries, queries.new_zeros(len(queries), dtype=torch.long))

    def predictor(self, weights: Tensor) -> Predictor:
        """Prepare to sum the kernel functions with ``N x t`` weights.

        The result maps ``q x d`` queries to ``q x 1 x t`` values, or with its flag set to
        ``q x (d + 1) x t`` values and gradients.
        """

        def at(queries: Tensor, gradients: bool) -> Tensor:
            width = queries.shape[1] + 1 if gradients else 1
            components = torch.arange(width, device=queries.device)
            sums = [
                self.cross(part.repeat_interleave(width, 0), components.repeat(len(part))).T @ weights
                for part in queries.split(max(32, chunk_length(self.size * width)))
            ]
            return torch.cat(sums).reshape(len(queries), width, weights.shape[1])

        return at

    def accuracy_warning(self, nugget: float) -> str | None:
        """Say why the approximation is too coarse for this noise-to-signal ratio, if it is."""
        return None


def product_rule(left: Tensor, right: Tensor) -> Tensor:
    """Multiply functions of different axes, each ``n x (1 + axes) x t``: its value, then its derivatives."""
    return torch.cat([left * right[:, :1], left[:, :1] * right[:, 1:]], 1)


def product_of(factors: Sequence[Tensor]) -> Tensor:
    """Apply :func:`product_rule` to one factor per axis."""
    if len(factors) == 1:
        return factors[0]
    half = len(factors) // 2
    return product_rule(product_of(factors[:half]), product_of(factors[half:]))
