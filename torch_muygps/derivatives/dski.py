"""D-SKI: ``K = J K_UU J'``, where the sparse ``J`` interpolates values and gradients from a grid ``U``."""

import copy
import math
from abc import abstractmethod

import torch
from torch import Tensor

from torch_muygps._support.checks import require_memory
from torch_muygps.derivatives.covariance import Covariance, Predictor, chunk_length, product_of
from torch_muygps.derivatives.grid import (
    Axis,
    AxisKernel,
    Lattice,
    circulant_product,
    circulant_spectrum,
    overlaps,
    separable_among,
    stencils_at,
)
from torch_muygps.derivatives.interpolation import (
    STENCIL,
    SparseWeights,
    filter_reach,
    interpolate,
    prefilter,
    stencil,
    tensor_stencil,
)
from torch_muygps.derivatives.profiles import correlation

_BYTES_PER_WEIGHT = 36  # The matrix, its transpose, and the sort between them.
_GRID_COPIES = 24  # Grid vectors alive in a product with a handful of columns.
_CACHED_NUMBERS = 2**27


def require_grid_memory(shape: list[int], rows: int, kernel: str) -> None:
    """Refuse a grid that cannot fit, before any of it is allocated."""
    nodes, dim = math.prod(shape), len(shape)
    size = 8 * _GRID_COPIES * nodes + _BYTES_PER_WEIGHT * rows * STENCIL**dim
    if kernel == "spline":
        size += 8 * 6 * math.prod(2 * length + filter_reach("bspline") for length in shape)
    require_memory(
        float(min(size, 10**30)),
        f"A D-SKI grid of {' x '.join(map(str, shape))} nodes under {rows:,} observations",
        'Use D-SKIP (method="dskip" or DSKIPKernel), whose grids are one-dimensional, or lower grid_size.',
    )


class GridCovariance(Covariance):
    """The part of D-SKI that is the same for every stationary kernel. The stored nodes span ``cover``."""

    def __init__(
        self, points: Tensor, lengthscale: Tensor, gradients: bool, lattice: Lattice, cover: Tensor
    ) -> None:
        super().__init__(points, lengthscale, gradients)
        self.lattice = lattice
        self.axes = [
            Axis(points[:, axis], spacing, lattice.scheme, gradients, cover[:, axis])
            for axis, spacing in enumerate(lattice.spacing)
        ]
        self.shape = [axis.length for axis in self.axes]
        self.node_count = math.prod(self.shape)
        firsts, weights = [axis.first for axis in self.axes], [axis.weights for axis in self.axes]
        self.sparse = SparseWeights(*tensor_stencil(firsts, weights, self.shape, gradients), self.node_count)
        self.cost = 30 * STENCIL ** len(self.shape) + 1000 * self.node_count / self.size

    @abstractmethod
    def on_grid(self, values: Tensor) -> Tensor:
        """Multiply ``m x t`` values by the covariance of the nodes."""

    def _batches(self, vectors: Tensor) -> tuple[Tensor, ...]:
        return vectors.split(chunk_length(self.node_count // 4), 1)

    def matmul(self, vectors: Tensor) -> Tensor:
        parts = [
            self.sparse.gather(self.on_grid(self.sparse.spread(part))) for part in self._batches(vectors)
        ]
        return parts[0] if len(parts) == 1 else torch.cat(parts, 1)

    @abstractmethod
    def among(self, queries: Tensor, component: Tensor | None) -> Tensor:
        """Return the ``... x q x q`` covariance of one component at each query (``None`` for values)."""

    def prior(self, queries: Tensor) -> Tensor:
        return self.among(queries, None)

    def block(self, index: Tensor) -> Tensor:
        return self.among(self.points[index // self.width], index % self.width)

    def locate(self, queries: Tensor, gradients: bool) -> tuple[Tensor, Tensor, Tensor]:
        """Return which queries lie among the stored nodes, and the nodes and weights of those that do."""
        located = [
            stencil(x, axis.spacing, axis.scheme) for x, axis in zip(queries.T, self.axes, strict=True)
        ]
        firsts = torch.stack(
            [first - axis.start for (first, _), axis in zip(located, self.axes, strict=True)]
        )
        inside = ((firsts >= 0) & (firsts <= firsts.new_tensor(self.shape)[:, None] - STENCIL)).all(0)
        weights = [weight[inside] for _, weight in located]
        return inside, *tensor_stencil(firsts[:, inside].unbind(), weights, self.shape, gradients)

    def predictor(self, weights: Tensor) -> Predictor:
        """Sum the kernel functions on the grid once, after which a query costs ``O(6^d)``."""
        anywhere = super().predictor(weights)
        if self.node_count * weights.shape[1] > _CACHED_NUMBERS:
            return anywhere
        sums = torch.cat([self.on_grid(self.sparse.spread(part)) for part in self._batches(weights)], 1)

        def at(queries: Tensor, gradients: bool) -> Tensor:
            results = []
            for part in queries.split(chunk_length(STENCIL ** len(self.shape))):
                inside, nodes, near = self.locate(part, gradients)
                result = sums.new_zeros(len(part), near.shape[1], sums.shape[1])
                result[inside] = interpolate(nodes, near, sums)
                if not inside.all():
                    result[~inside] = anywhere(part[~inside], gradients)
                results.append(result)
            return torch.cat(results)

        return at


class KroneckerCovariance(GridCovariance):
    """D-SKI for the squared exponential: on the grid, a Kronecker product of Toeplitz matrices."""

    def __init__(self, points: Tensor, lengthscale: Tensor, gradients: bool, lattice: Lattice) -> None:
        require_grid_memory(
            lattice.shape_over(points), len(points) * (1 + gradients * len(lengthscale)), "rbf"
        )
        super().__init__(points, lengthscale, gradients, lattice, points)
        self.kernels = [AxisKernel(*pair) for pair in zip(self.axes, lengthscale, strict=True)]

    def on_grid(self, values: Tensor) -> Tensor:
        before = 1
        for kernel, length in zip(self.kernels, self.shape, strict=True):
            values = kernel.matmul(values.reshape(before, length, -1))
            before *= length
        return values.reshape(self.node_count, -1)

    def diagonal(self) -> Tensor:
        return product_of([kernel.variances() for kernel in self.kernels]).flatten()

    def cross(self, queries: Tensor, component: Tensor) -> Tensor:
        factors = [
            kernel.axis.gather(kernel.against_nodes(queries[:, axis], component == axis + 1))
            for axis, kernel in enumerate(self.kernels)
        ]
        return product_of(factors).flatten(0, 1)

    def among(self, queries: Tensor, component: Tensor | None) -> Tensor:
        return separable_among(self.kernels, queries, component)

    def _derivative(self, axis: int) -> "KroneckerCovariance":
        """Return this matrix's derivative in one log-lengthscale, which changes only that axis's factor."""
        derivative = copy.copy(self)
        derivative.kernels = list(self.kernels)
        derivative.kernels[axis] = AxisKernel(self.axes[axis], self.lengthscale[axis], tangent=True)
        return derivative

    def tangent(self, axis: int, vectors: Tensor) -> Tensor:
        return self._derivative(axis).matmul(vectors)

    def contract(self, index: Tensor, weights: Tensor) -> Tensor:
        derivatives = map(self._derivative, range(len(self.axes)))
        return torch.stack([self.weighted_sum(each.columns, index, weights) for each in derivatives])

    def accuracy_warning(self, nugget: float) -> str | None:
        return self.lattice.accuracy_warning(self.lengthscale)


class SplineCovariance(GridCovariance):
    """D-SKI for the spline kernel, by FFT. ``corners`` (``2 x d``) bound every point and query."""

    def __init__(
        self, points: Tensor, lengthscale: Tensor, gradients: bool, lattice: Lattice, corners: Tensor
    ) -> None:
        dim = points.shape[1]
        require_grid_memory(lattice.shape_over(corners), len(points) * (1 + gradients * dim), "spline")
        super().__init__(points, lengthscale, gradients, lattice, corners)
        squared = points.new_zeros(())
        for length, step in zip(self.shape, lattice.spacing / lengthscale, strict=True):
            offsets = torch.arange(length + filter_reach(lattice.scheme), device=points.device)
            squared = squared[..., None] + (offsets * step).square()
        self._column = prefilter(correlation("spline", squared, dim), lattice.scheme)
        self._spectrum, self._periods = circulant_spectrum(self._column)
        self._steps = torch.cartesian_prod(*[self.axes[0].steps] * dim).reshape(-1, dim)
        self.cost += 2000 * 2**dim * self.node_count / self.size

    def on_grid(self, values: Tensor) -> Tensor:
        fields = values.T.reshape(-1, *self.shape).split(chunk_length(math.prod(self._periods)))
        products = [circulant_product(self._spectrum, self._periods, part).flatten(1) for part in fields]
        return torch.cat(products).T.contiguous()

    def diagonal(self) -> Tensor:
        block = self._column[(self._steps[:, None] - self._steps).abs().unbind(2)]
        parts = self.sparse.weights.flatten(0, 1).split(chunk_length(len(block)))
        return torch.cat([(part @ block * part).sum(1) for part in parts])

    def cross(self, queries: Tensor, component: Tensor) -> Tensor:
        _, nodes, weights = self.locate(queries, gradients=True)
        chosen = weights[torch.arange(len(queries), device=queries.device), component]
        step = chunk_length(self.node_count)
        parts = [
            self.sparse.gather(
                self.on_grid(weight.new_zeros(len(node), self.node_count).scatter(1, node, weight).T)
            )
            for node, weight in zip(nodes.split(step), chosen.split(step), strict=True)
        ]
        return torch.cat(parts, 1)

    def among(self, queries: Tensor, component: Tensor | None) -> Tensor:
        dim, reach = queries.shape[-1], 2 * STENCIL - 1
        step = chunk_length(reach**dim)
        offsets, weights = [], []
        for axis, pair in enumerate(stencils_at(self.axes, queries, component)):
            shape = (-1, *[1] * axis, reach, *[1] * (dim - axis - 1))
            offset, weight = overlaps(*pair)
            offsets.append(offset.abs().reshape(shape).split(step))
            weights.append(weight.reshape(shape).split(step))
        sums = [
            math.prod(factors, start=self._column[index]).flatten(1).sum(1)
            for index, factors in zip(zip(*offsets, strict=True), zip(*weights, strict=True), strict=True)
        ]
        return torch.cat(sums).reshape(*queries.shape[:-1], queries.shape[-2])
