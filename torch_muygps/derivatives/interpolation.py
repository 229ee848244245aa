"""Quintic interpolation from an endless regular lattice, and its derivative."""

import warnings
from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np
import torch
from numpy.polynomial import Polynomial
from torch import Tensor

from torch_muygps.derivatives.covariance import chunk_length
from torch_muygps.errors import filtered

SCHEMES = ("bspline", "convolution")
STENCIL = 6
_FILTER_REACH = 50  # The prefilter's taps fall by 0.43 a node, so they end below rounding.
_FARTHEST = 2.0**52  # Beyond this many cells, float64 cannot place a point within one.

# Each scheme's weight on [0, 1], [1, 2] and [2, 3], as a polynomial in the distance to the node.
_RAMPS = [Polynomial([end, -1]) ** 5 / 120 for end in (3, 2, 1)]
_PIECES = {
    "bspline": [_RAMPS[0] - 6 * _RAMPS[1] + 15 * _RAMPS[2], _RAMPS[0] - 6 * _RAMPS[1], _RAMPS[0]],
    "convolution": [
        Polynomial([64, 0, -136, 0, 126, -54]) / 64,
        Polynomial([122, -165, -56, 170, -84, 13]) / 64,
        Polynomial([-486, 891, -648, 234, -42, 3]) / 64,
    ],
}


@cache
def _coefficients(scheme: str) -> np.ndarray:
    """Return ``power x (weight, slope) x node`` coefficients in the position within a cell."""
    table = np.zeros((STENCIL, 2, STENCIL))
    for node in range(STENCIL):
        behind = node <= 2
        distance = Polynomial([2 - node, 1] if behind else [node - 2, -1])
        weight = _PIECES[scheme][2 - node if behind else node - 3](distance)
        table[:, 0, node], table[:-1, 1, node] = weight.coef, weight.deriv().coef
    # Keep the weights' sum constant and the slopes' zero, or a fine spacing would magnify their rounding.
    table[1:, 0, 2] -= table[1:, 0].sum(1)
    table[:, 1, 2] -= table[:, 1].sum(1)
    return table


def stencil(coordinates: Tensor, spacing: Tensor, scheme: str) -> tuple[Tensor, Tensor]:
    """Locate ``...`` coordinates on the lattice of whole multiples of ``spacing``.

    Returns:
        The first of each point's six nodes (``...``), and ``... x 2 x 6`` weights of the nodes in the
        value and in the derivative.
    """
    position = (coordinates / spacing).clamp(-_FARTHEST, _FARTHEST)
    cell = position.detach().floor()
    within = (position - cell)[..., None, None]
    *lower, weights = coordinates.new_tensor(_coefficients(scheme))
    for coefficient in reversed(lower):
        weights = weights * within + coefficient
    return cell.long() - 2, weights * torch.stack([torch.ones_like(spacing), 1 / spacing])[:, None]


@cache
def _taps() -> list[float]:
    """Return the filter that undoes two convolutions with the quintic B-spline's values at the nodes."""
    angle = np.linspace(0, np.pi, 257)
    sampled_spline = (66 + 52 * np.cos(angle) + 2 * np.cos(2 * angle)) / 120
    return np.fft.irfft(sampled_spline**-2.0)[np.abs(np.arange(-_FILTER_REACH, _FILTER_REACH + 1))].tolist()


def filter_reach(scheme: str) -> int:
    """Return how many offsets :func:`prefilter` consumes at the far end of each axis."""
    return _FILTER_REACH if scheme == "bspline" else 0


def prefilter(samples: Tensor, scheme: str) -> Tensor:
    """Turn a kernel's values at offsets 0, 1, ... along each axis into the covariance of node coefficients.

    B-splines do not pass through their coefficients, so the kernel is deconvolved once for each argument.
    """
    reach = filter_reach(scheme)
    for axis in range(samples.ndim if reach else 0):
        length = samples.shape[axis] - reach
        mirrored = torch.cat([samples.narrow(axis, 1, reach).flip(axis), samples], axis)
        centre = samples.narrow(axis, 0, length)
        samples = centre.clone()
        for shift, tap in enumerate(_taps()):
            # The taps sum to 1. Filtering differences keeps the digits of a nearly flat kernel.
            samples.add_(mirrored.narrow(axis, shift, length) - centre, alpha=tap)
    return samples


def tensor_stencil(
    firsts: Sequence[Tensor], weights: Sequence[Tensor], shape: Sequence[int], gradients: bool
) -> tuple[Tensor, Tensor]:
    """Combine the axes' stencils into ``n x 6^d`` node numbers and ``n x width x 6^d`` weights."""
    count, device = len(firsts[0]), firsts[0].device
    nodes = firsts[0].new_zeros(count, 1)
    combined = weights[0].new_ones(count, 1, 1)
    for first, weight, length in zip(firsts, weights, shape, strict=True):
        nodes = (
            nodes[:, :, None] * length + first[:, None, None] + torch.arange(STENCIL, device=device)
        ).flatten(1)
        parts = [combined[..., None] * weight[:, None, :1]]
        if gradients:
            parts.append(combined[:, :1, :, None] * weight[:, None, 1:])
        combined = torch.cat(parts, 1).flatten(2)
    return nodes, combined


class _SparseProduct(torch.autograd.Function):
    """A sparse product whose backward pass uses a transpose that is already laid out by rows."""

    @staticmethod
    def forward(ctx: Any, matrix: Tensor, transpose: Tensor, dense: Tensor) -> Tensor:
        ctx.pair = transpose, matrix
        return matrix @ dense.contiguous()

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[None, None, Tensor]:
        return None, None, _SparseProduct.apply(*ctx.pair, gradient)


def _compressed_rows(starts: Tensor, columns: Tensor, values: Tensor, shape: tuple[int, int]) -> Tensor:
    with filtered():
        warnings.filterwarnings("ignore", message="Sparse")  # torch calls the layout a beta.
        return torch.sparse_csr_tensor(
            starts.to(columns.dtype), columns.flatten(), values.flatten(), shape, check_invariants=False
        )


class SparseWeights:
    """The ``N x m`` matrix that interpolates values and gradients from ``m`` nodes."""

    def __init__(self, nodes: Tensor, weights: Tensor, node_count: int) -> None:
        self.nodes, self.weights, self.node_count = nodes, weights, node_count
        self._pair: tuple[Tensor, Tensor] | None = None

    def __getstate__(self) -> dict:
        return {**self.__dict__, "_pair": None}  # Compressed tensors cannot be deep-copied.

    def _matrices(self) -> tuple[Tensor, Tensor]:
        if self._pair is None:
            count, width, reach = self.weights.shape
            size, device = count * width, self.nodes.device
            nodes = self.nodes.int() if max(self.weights.numel(), self.node_count) < 2**31 else self.nodes
            starts = torch.arange(size + 1, device=device) * reach
            forward = _compressed_rows(
                starts, nodes.repeat_interleave(width, 0), self.weights, (size, self.node_count)
            )
            order = nodes.flatten().argsort(stable=True)
            point = order // reach
            totals = torch.bincount(self.nodes.flatten(), minlength=self.node_count).cumsum(0) * width
            backward = _compressed_rows(
                torch.cat([totals.new_zeros(1), totals]),
                (point * width).to(nodes)[:, None] + torch.arange(width, device=device).to(nodes),
                self.weights[point, :, order % reach],
                (self.node_count, size),
            )
            self._pair = forward, backward
        return self._pair

    def gather(self, on_grid: Tensor) -> Tensor:
        """Interpolate ``m x t`` node coefficients to ``N x t``."""
        if self.weights.requires_grad:
            return interpolate(self.nodes, self.weights, on_grid).flatten(0, 1)
        return _SparseProduct.apply(*self._matrices(), on_grid)

    def spread(self, vectors: Tensor) -> Tensor:
        """Apply the transpose to ``N x t`` vectors."""
        if not self.weights.requires_grad:
            return _SparseProduct.apply(*reversed(self._matrices()), vectors)
        shares = self.weights.mT @ vectors.reshape(*self.weights.shape[:2], -1)
        on_grid = vectors.new_zeros(self.node_count, vectors.shape[1])
        return on_grid.index_add(0, self.nodes.flatten(), shares.flatten(0, 1))


def interpolate(nodes: Tensor, weights: Tensor, on_grid: Tensor) -> Tensor:
    """Return ``n x width x t`` interpolants of ``m x t`` coefficients, differentiable in the weights too."""
    step = chunk_length(nodes.shape[1] * on_grid.shape[1])
    pairs = zip(nodes.split(step), weights.split(step), strict=True)
    return torch.cat([weight @ on_grid[node] for node, weight in pairs])
