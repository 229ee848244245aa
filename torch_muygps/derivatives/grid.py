"""The lattice under D-SKI and D-SKIP: its spacing, one axis of it, and products with its covariance."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from scipy.fft import next_fast_len
from torch import Tensor

from torch_muygps._support.checks import check_count
from torch_muygps.derivatives.interpolation import STENCIL, SparseWeights, filter_reach, prefilter, stencil
from torch_muygps.derivatives.profiles import gaussian
from torch_muygps.errors import InputError

_DENSE_TOEPLITZ = 600  # Up to this length a matrix product beats the FFT.
_GAUSSIAN_REACH = 10  # Lengthscales beyond which the squared exponential is below rounding.
_COARSEST = {"bspline": 2.0, "convolution": 3.0}  # Nodes per lengthscale for gradients good to a few percent.


@dataclass(frozen=True)
class Lattice:
    """Nodes at every whole multiple of ``spacing`` (``d``). Only those near points are ever stored.

    The lattice has no edge, so the approximate kernel is one fixed function of any two points.
    """

    spacing: Tensor
    scheme: str

    def shape_over(self, points: Tensor) -> list[int]:
        """Return the number of nodes along each axis that ``n x d`` points touch."""
        cells = (torch.stack(points.detach().aminmax(dim=0)) / self.spacing.detach()).floor()
        return [int(min(length, 1e18)) + STENCIL for length in (cells[1] - cells[0]).tolist()]

    def accuracy_warning(self, lengthscale: Tensor) -> str | None:
        """Say so if the lattice is too coarse for the lengthscale."""
        resolution, axis = (lengthscale / self.spacing).detach().min(0)
        if resolution >= _COARSEST[self.scheme] * (1 - 1e-9):
            return None
        return (
            f"The grid is too coarse for the lengthscale: axis {int(axis)} has {float(resolution):.2g} "
            f"nodes per lengthscale, and at least {_COARSEST[self.scheme]:g} are needed. Raise grid_size, "
            "or leave it out so that the grid follows the lengthscale."
        )


def check_grid_size(grid_size: Any, dim: int | None) -> list[int] | None:
    """Return the number of nodes along each axis, from one number or from ``dim`` of them."""
    if grid_size is None:
        return None
    sizes = grid_size.tolist() if hasattr(grid_size, "tolist") else grid_size
    sizes = list(sizes) if isinstance(sizes, list | tuple) else [sizes]
    if not sizes or (dim is not None and len(sizes) not in (1, dim)):
        raise InputError(f"grid_size must be one number, or one for each axis, not {grid_size!r}.")
    return [check_count(size, "grid_size", minimum=STENCIL + 1) for size in sizes]


def sized_spacing(extent: Tensor, sizes: list[int]) -> Tensor:
    """Return the spacing at which ``sizes`` nodes cover a box, the stencils at its edges included."""
    return extent / (extent.new_tensor([float(size) for size in sizes]) - STENCIL)


def spline_grid_size(dim: int) -> list[int]:
    """Return the default for the spline kernel, which has no lengthscale for the grid to follow."""
    return [{1: 2000, 2: 200, 3: 40}.get(dim, 12)]


def circulant_spectrum(column: Tensor) -> tuple[Tensor, list[int]]:
    """Embed an even, multilevel Toeplitz matrix in a circulant one. Return its eigenvalues and periods."""
    for axis, length in enumerate(column.shape):
        shape = list(column.shape)
        shape[axis] = next_fast_len(2 * length - 1, real=True) - 2 * length + 1
        column = torch.cat(
            [column, column.new_zeros(shape), column.narrow(axis, 1, length - 1).flip(axis)], axis
        )
    return torch.fft.rfftn(column).real, list(column.shape)


def circulant_product(spectrum: Tensor, periods: Sequence[int], values: Tensor) -> Tensor:
    """Multiply along the last axes of ``values`` by the matrix behind :func:`circulant_spectrum`."""
    axes = list(range(-len(periods), 0))
    product = torch.fft.irfftn(torch.fft.rfftn(values, periods, axes) * spectrum, periods, axes)
    return product[(..., *(slice(values.shape[axis]) for axis in axes))]


class Axis:
    """One coordinate of ``n`` points on the lattice, whose stored nodes span the coordinates ``cover``.

    Attributes:
        start: The lattice number of the first stored node.
        length: The number of stored nodes.
        first: ``n``, each point's first node among those stored.
        weights: ``n x 2 x 6``, of the value and of the derivative.
    """

    def __init__(
        self, coordinates: Tensor, spacing: Tensor, scheme: str, gradients: bool, cover: Tensor
    ) -> None:
        self.spacing, self.scheme, self.width = spacing, scheme, 1 + gradients
        first, self.weights = stencil(coordinates, spacing, scheme)
        self.start, last = stencil(torch.stack(cover.detach().aminmax()), spacing, scheme)[0].tolist()
        self.first = first - self.start
        self.length = last - self.start + STENCIL
        self.steps = torch.arange(STENCIL, device=coordinates.device)
        self._sparse = SparseWeights(
            self.first[:, None] + self.steps, self.weights[:, : self.width], self.length
        )

    def gather(self, on_axis: Tensor) -> Tensor:
        """Interpolate ``length x t`` node coefficients to ``n x width x t``."""
        return self._sparse.gather(on_axis).unflatten(0, (len(self.first), self.width))


class AxisKernel:
    """The squared exponential along one axis, or (``tangent``) its derivative in the log-lengthscale."""

    def __init__(self, axis: Axis, lengthscale: Tensor, tangent: bool = False) -> None:
        self.axis, self.lengthscale, self.tangent = axis, lengthscale, tangent
        self._step = axis.spacing / lengthscale
        self._reach = math.ceil(_GAUSSIAN_REACH / float(self._step.detach())) + filter_reach(axis.scheme)
        self._table = self._tabulate(axis.length)

    def _tabulate(self, length: int) -> Tensor:
        offsets = torch.arange(length + filter_reach(self.axis.scheme), device=self._step.device)
        squared = (offsets * self._step).square()
        return prefilter(gaussian(squared) * (squared if self.tangent else 1), self.axis.scheme)

    def between(self, offsets: Tensor) -> Tensor:
        """Return the covariance of node coefficients that lie these whole numbers of nodes apart."""
        offsets = offsets.abs()
        near = offsets <= self._reach
        offsets = offsets * near
        needed = int(offsets.max()) + 1 if offsets.numel() else 0
        return (self._table if needed <= len(self._table) else self._tabulate(needed))[offsets] * near

    @cached_property
    def matrix(self) -> Tensor:
        """The covariance of the stored nodes."""
        nodes = torch.arange(self.axis.length, device=self._step.device)
        return self.between(nodes[:, None] - nodes)

    def matmul(self, values: Tensor) -> Tensor:
        """Multiply ``a x length x b`` values along their middle axis."""
        if self.axis.length <= _DENSE_TOEPLITZ:
            return (values[..., 0] @ self.matrix)[..., None] if values.shape[2] == 1 else self.matrix @ values
        return circulant_product(*circulant_spectrum(self._table), values.mT).mT

    def against_nodes(self, coordinates: Tensor, slope: Tensor) -> Tensor:
        """Return ``length x q`` covariances of the nodes with values, or where ``slope`` with derivatives."""
        axis = self.axis
        first, weights = stencil(coordinates, axis.spacing, axis.scheme)
        weights = torch.where(slope[:, None], weights[:, 1], weights[:, 0])
        if 2 * self._reach < axis.length:  # Only a band of nodes about each query matters.
            band = torch.arange(-self._reach, self._reach + STENCIL, device=first.device)[:, None]
            nodes = band + (first - axis.start)
            values = self.between(band - axis.steps) @ weights.T * ((nodes >= 0) & (nodes < axis.length))
            return values.new_zeros(axis.length, len(first)).scatter_add(
                0, nodes.clamp(0, axis.length - 1), values
            )
        offsets = torch.arange(1 - STENCIL, axis.length, device=first.device)[:, None] + (axis.start - first)
        table = self.between(offsets)
        terms = (table[STENCIL - 1 - node :][: axis.length] * weights[:, node] for node in range(STENCIL))
        return sum(terms, table.new_zeros(()))

    def variances(self) -> Tensor:
        """Return the ``n x width x 1`` variances at the axis's own points."""
        weights = self.axis.weights[:, : self.axis.width]
        block = self.between(self.axis.steps[:, None] - self.axis.steps)
        return (weights @ block * weights).sum(2, keepdim=True)


# For each axis, ``... x q`` first nodes and ``... x q x 6`` weights.
Stencils = Sequence[tuple[Tensor, Tensor]]


def stencils_at(axes: Sequence[Axis], queries: Tensor, component: Tensor | None = None) -> Stencils:
    """Return the stencils of one component (by default the value) at each of ``... x q x d`` queries."""
    results = []
    for number, axis in enumerate(axes):
        first, weights = stencil(queries[..., number], axis.spacing, axis.scheme)
        value, slope = weights.unbind(-2)
        results.append(
            (first, value if component is None else slope.where(component[:, None] == number + 1, value))
        )
    return results


def overlaps(first: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """Return the node offsets between each pair of stencils, and their weights: ``... x q x q x 11``."""
    sums = []
    for shift in range(1 - STENCIL, STENCIL):
        low, high = max(shift, 0), STENCIL + min(shift, 0)
        sums.append(weights[..., low:high] @ weights[..., low - shift : high - shift].mT)
    shifts = torch.arange(1 - STENCIL, STENCIL, device=first.device)
    return (first[..., :, None] - first[..., None, :])[..., None] + shifts, torch.stack(sums, -1)


def separable_among(
    kernels: Sequence[AxisKernel], queries: Tensor, component: Tensor | None = None
) -> Tensor:
    """Return the ``... x q x q`` covariance among the queries, as a product over the axes."""
    product = queries.new_ones(())
    stencils = stencils_at([kernel.axis for kernel in kernels], queries, component)
    for kernel, pair in zip(kernels, stencils, strict=True):
        offsets, weights = overlaps(*pair)
        product = product * (kernel.between(offsets) * weights).sum(-1)
    return product
