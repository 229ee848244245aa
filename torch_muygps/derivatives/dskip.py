"""D-SKIP: the elementwise product of one-dimensional D-SKI matrices, merged by Lanczos.

Each factor is held as a root ``A A'``. The product of two has the root whose columns are all products of
their columns, and Lanczos finds the few combinations of those that matter. Factors are merged until two
halves remain. A root's columns are functions of ``x``, so the same approximate kernel serves any query.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from torch_muygps._support.checks import require_memory
from torch_muygps.derivatives.covariance import Covariance, Predictor, chunk_length, product_of, product_rule
from torch_muygps.derivatives.grid import Axis, AxisKernel, Lattice, separable_among
from torch_muygps.derivatives.lanczos import dominant_directions

DEFAULT_RANK = 500
_ROUNDING = 1e-14  # Eigenvalues below this share of the largest are noise.
_PAIRS_PER_RANK = 4  # A merge weighs this many products of columns for each column that it may keep.
_TOLERABLE_LOSS = 1e-6  # Dropping this share of the variance draws no warning, however small the noise.


@dataclass(frozen=True)
class Merge:
    """Which columns of two roots are multiplied, and the ``pairs x rank`` combinations that are kept."""

    left: Tensor
    right: Tensor
    directions: Tensor

    def apply(self, left: Tensor, right: Tensor) -> Tensor:
        """Merge two ``n x (1 + axes) x rank`` roots."""
        step = chunk_length(len(self.left) * left.shape[1])
        pairs = zip(left.split(step), right.split(step), strict=True)
        return torch.cat(
            [product_rule(a[..., self.left], b[..., self.right]) @ self.directions for a, b in pairs]
        )


def _find_merge(left: Tensor, right: Tensor, tolerance: float, rank: int) -> Merge:
    """Choose a merge that loses about ``tolerance`` of each row's variance."""
    a, b = left.square(), right.square()
    # The variance that each pair of columns carries. The lightest pairs go before Lanczos sees the rest.
    mass = a.sum(1).T @ b[:, 0] + a[:, 0].T @ b[:, 1:].sum(1)
    allowance = tolerance * float(mass.sum())
    ordered, order = mass.flatten().sort()
    order = order[int((ordered.cumsum(0) <= allowance / 2).sum()) :][-_PAIRS_PER_RANK * rank :]
    first, second = order // mass.shape[1], order % mass.shape[1]
    gram = left.new_zeros(len(order), len(order))
    step = chunk_length(len(order) * left.shape[1])
    for a, b in zip(left.split(step), right.split(step), strict=True):
        products = product_rule(a[..., first], b[..., second]).flatten(0, 1)
        gram.addmm_(products.T, products)
    return Merge(first, second, dominant_directions(gram, allowance / 2, rank))


def _hadamard_coefficients(left: Tensor, right: Tensor, vectors: Tensor) -> Tensor:
    """Return the ``t x r1 x r2`` weights of the products of two roots' columns, in ``O(n r1 r2)`` each."""
    split = left.shape[1]
    blocks = vectors.reshape(len(left), split + right.shape[1] - 1, -1).permute(2, 0, 1)[:, :, None]
    results = []
    for block in blocks:
        result = (block[..., :split] @ left)[:, 0].T @ right[:, 0]
        if right.shape[1] > 1:
            result = result + left[:, 0].T @ (block[..., split:] @ right[:, 1:])[:, 0]
        results.append(result)
    return torch.stack(results)


def _hadamard_sum(left: Tensor, right: Tensor, coefficients: Tensor) -> Tensor:
    """Sum the products of two roots' columns with ``t x r1 x r2`` weights, giving ``n x width x t``."""
    results = []
    for weights in coefficients:
        parts = [left @ (right[:, 0] @ weights.T)[..., None]]
        if right.shape[1] > 1:
            parts.append(right[:, 1:] @ (left[:, 0] @ weights)[..., None])
        results.append(torch.cat(parts, 1))
    return torch.cat(results, 2)


def _hadamard_columns(roots: Sequence[Tensor], at_queries: Sequence[Tensor], component: Tensor) -> Tensor:
    """Return ``N x q`` covariances, given both halves' roots at the points and at the queries."""
    left, right = at_queries
    own = component - (left.shape[1] - 1)
    queries = torch.arange(len(component), device=component.device)
    chosen = left[queries, component * (own <= 0)], right[queries, own.clamp_min(0)]
    return product_rule(roots[0] @ chosen[0].T, roots[1] @ chosen[1].T).flatten(0, 1)


def _own_columns(outer: Sequence[Tensor], inner: Sequence[Tensor], width: int, index: Tensor) -> Tensor:
    return _hadamard_columns(outer, [root[index // width] for root in inner], index % width)


class HadamardCovariance(Covariance):
    """D-SKIP for the squared exponential.

    Args:
        tolerance: The share of the variance that the merges may drop.
        rank: The most columns in a root.
        like: An earlier result at the same arguments, whose choices of direction are reused. The result
            is then a smooth function of the points and the lengthscale.
    """

    def __init__(
        self,
        points: Tensor,
        lengthscale: Tensor,
        gradients: bool,
        lattice: Lattice,
        tolerance: float,
        rank: int,
        like: "HadamardCovariance | None" = None,
    ) -> None:
        super().__init__(points, lengthscale, gradients)
        dim, longest = points.shape[1], max(lattice.shape_over(points))
        require_memory(
            8.0 * (5 * self.size * min(rank, longest ** ((dim + 1) // 2)) + 6 * longest**2),
            f"D-SKIP of rank {rank} with {longest:,} nodes on an axis and {self.size:,} observations",
            "Lower rank or grid_size, or use fewer points.",
        )
        self.lattice, self.rank = lattice, rank
        self.kernels = [
            AxisKernel(Axis(x, spacing, lattice.scheme, gradients, x), length)
            for x, spacing, length in zip(points.T, lattice.spacing, lengthscale, strict=True)
        ]
        self._halves = range((dim + 1) // 2), range((dim + 1) // 2, dim)
        self._bases: list[Tensor] = like._bases if like else [self._basis(each) for each in self.kernels]
        self._maps = [self._whiten(*pair) for pair in zip(self.kernels, self._bases, strict=True)]
        self._leaves = [
            kernel.axis.gather(kernel.matrix @ mapping)
            for kernel, mapping in zip(self.kernels, self._maps, strict=True)
        ]
        self._merges: dict[int, Merge] = like._merges if like else {}
        if like:
            self.roots = [self._merge(half, self._leaves) for half in self._halves]
        else:
            self.roots = [self._find_merges(half, tolerance / dim) for half in self._halves]
        self.cost = 10 * self.roots[0].shape[2] * (self.roots[1].shape[2] / self.width + 4)

    def _basis(self, kernel: AxisKernel) -> Tensor:
        """Return the leading eigenvectors of one axis's node covariance, scaled to unit variance."""
        values, vectors = torch.linalg.eigh(kernel.matrix.detach())
        count = min(self.rank, int((values > _ROUNDING * values[-1]).sum()))
        return (vectors * values.abs().rsqrt()).flip(1)[:, :count]

    @staticmethod
    def _whiten(kernel: AxisKernel, basis: Tensor) -> Tensor:
        """Return the map from covariances with the nodes to a root's columns."""
        factor = torch.linalg.cholesky(basis.T @ (kernel.matrix @ basis))
        return torch.linalg.solve_triangular(factor.T, basis, upper=True, left=False)

    def _find_merges(self, half: range, tolerance: float) -> Tensor:
        if len(half) < 2:
            return self._merge(half, self._leaves)
        # Derivatives are weighed in lengthscales, so that every row has unit variance.
        units = torch.cat([self.lengthscale.new_ones(1), self.lengthscale[half.start : half.stop]])[:, None]
        root = self._leaves[half.start]
        for position, axis in enumerate(half[1:], start=2):
            leaf = self._leaves[axis]
            scaled = root * units[: root.shape[1]], leaf * units[[0, position]][: leaf.shape[1]]
            self._merges[axis] = _find_merge(*scaled, tolerance, self.rank)
            root = self._merges[axis].apply(root, leaf)
        return root

    def _merge(self, half: range, leaves: Sequence[Tensor]) -> Tensor:
        if not half:
            return leaves[0].new_ones(len(leaves[0]), 1, 1)
        root = leaves[half.start]
        for axis in half[1:]:
            root = self._merges[axis].apply(root, leaves[axis])
        return root

    def _roots_at(self, queries: Tensor, gradients: bool) -> list[Tensor]:
        no = torch.zeros(len(queries), dtype=torch.bool, device=queries.device)
        leaves = [
            torch.stack(
                [kernel.against_nodes(x, slope).T @ mapping for slope in (no, ~no)[: 1 + gradients]], 1
            )
            for x, kernel, mapping in zip(queries.T, self.kernels, self._maps, strict=True)
        ]
        return [self._merge(half, leaves) for half in self._halves]

    def matmul(self, vectors: Tensor) -> Tensor:
        left, right = self.roots
        return _hadamard_sum(left, right, _hadamard_coefficients(left, right, vectors)).flatten(0, 1)

    def diagonal(self) -> Tensor:
        return product_of([root.square().sum(2, keepdim=True) for root in self.roots]).flatten()

    def columns(self, index: Tensor) -> Tensor:
        return _own_columns(self.roots, self.roots, self.width, index)

    def block(self, index: Tensor) -> Tensor:
        roots, component = [root[index // self.width] for root in self.roots], index % self.width
        rows = torch.arange(len(index), device=index.device) * self.width + component
        return _hadamard_columns(roots, roots, component)[rows]

    def cross(self, queries: Tensor, component: Tensor) -> Tensor:
        return _hadamard_columns(self.roots, self._roots_at(queries, bool(component.any())), component)

    def predictor(self, weights: Tensor) -> Predictor:
        if weights.shape[1] > 1:
            return super().predictor(weights)
        coefficients = _hadamard_coefficients(self.roots[0], self.roots[1], weights)

        def at(queries: Tensor, gradients: bool) -> Tensor:
            roots = (self._roots_at(part, gradients) for part in queries.split(chunk_length(self.rank * 4)))
            return torch.cat([_hadamard_sum(left, right, coefficients) for left, right in roots])

        return at

    def prior(self, queries: Tensor) -> Tensor:
        """The kernel before merging, so that whatever the merges drop at a query counts as uncertainty."""
        return separable_among(self.kernels, queries)

    def _derivative(self, axis: int) -> list[tuple[list[Tensor], list[Tensor]]]:
        """Return the roots of both terms of ``dR R' + R dR'``, with the merges' directions held fixed."""
        kernel, mapping = self.kernels[axis], self._maps[axis]
        moved = AxisKernel(kernel.axis, kernel.lengthscale, tangent=True).matrix @ mapping
        inner = mapping.T @ moved
        leaves = list(self._leaves)
        # The derivative of the Cholesky factor in _whiten.
        leaves[axis] = kernel.axis.gather(moved) - leaves[axis] @ (inner.triu() - inner.diag().diag() / 2)
        tangents = [
            self._merge(half, leaves) if axis in half else root
            for half, root in zip(self._halves, self.roots, strict=True)
        ]
        return [(self.roots, tangents), (tangents, self.roots)]

    def tangent(self, axis: int, vectors: Tensor) -> Tensor:
        one, other = (
            _hadamard_sum(outer[0], outer[1], _hadamard_coefficients(inner[0], inner[1], vectors))
            for outer, inner in self._derivative(axis)
        )
        return (one + other).flatten(0, 1)

    def contract(self, index: Tensor, weights: Tensor) -> Tensor:
        sums = [
            self.weighted_sum(partial(_own_columns, outer, inner, self.width), index, weights)
            for axis in range(len(self.kernels))
            for outer, inner in self._derivative(axis)
        ]
        return torch.stack(sums).view(-1, 2).sum(1)

    def lost_variance(self) -> float:
        """Return the mean share of the variance that the merges dropped."""
        whole = product_of([kernel.variances() for kernel in self.kernels]).flatten()
        return float((1 - self.diagonal() / whole).detach().mean())

    def accuracy_warning(self, nugget: float) -> str | None:
        lost = self.lost_variance()
        if lost <= max(nugget, _TOLERABLE_LOSS):
            return self.lattice.accuracy_warning(self.lengthscale)
        return (
            f"D-SKIP of rank {self.rank} drops {lost:.2g} of the kernel's variance at this lengthscale. "
            "Raise rank, reduce the dimension with active_subspace, or use the exact method."
        )
