"""Kriging means from stored coefficients: ``K(z, N) a``, with ``a = K(N, N)^-1 y`` for each site's ``N``."""

import torch
from linear_operator import to_dense
from torch import Tensor

from torch_muygps.kernels import matern
from torch_muygps.kernels.metric import apply_metric
from torch_muygps.kriging.batched import factorize_field
from torch_muygps.kriging.problem import Field, MaternField

_CHUNK_ENTRIES = 2**19


class LocalExpansion:
    """The coefficients of every site's neighbourhood, ``n x m x k``, once `solve` has covered all rows.

    Args:
        field: The observations and their covariance.
        neighbors: Each site's neighbours, ``n x k``, with no empty slot.
        fused: Whether to use the compiled engine, which must be able to take the field.
    """

    def __init__(self, field: Field, neighbors: Tensor, fused: bool) -> None:
        self.field, self.neighbors, self.fused = field, neighbors, fused
        self.coefficients = field.values.new_empty(len(neighbors), field.values.shape[1], neighbors.shape[1])

    def solve(self, rows: slice) -> Tensor:
        """Compute the coefficients of ``rows``, and return the jitter that each needed."""
        field, neighbors, out = self.field, self.neighbors[rows].long(), self.coefficients[rows]
        if self.fused:
            from torch_muygps.kriging.fused import solve_fused

            kriged, solutions = solve_fused(field, field.sites[rows], neighbors)
            out.copy_(solutions[:, 1:])
            return kriged.jitter
        step, jitter = max(1, _CHUNK_ENTRIES // neighbors.shape[1] ** 2), []
        for sites, near, part in zip(
            *(x.split(step) for x in (field.sites[rows], neighbors, out)), strict=True
        ):
            factors = factorize_field(field, sites, near)
            part.copy_(torch.cholesky_solve(field.values[near], factors.cholesky).mT)
            jitter.append(factors.jitter)
        return torch.cat(jitter)

    def mean(self, queries: Tensor, homes: Tensor) -> Tensor:
        """The ``q x m`` means at ``q x d`` queries, each from the neighbourhood of its site in ``homes``."""
        if self.fused:
            from torch_muygps.kriging.fused import expand_fused

            return expand_fused(self.field, queries, homes, self.neighbors, self.coefficients)
        step = max(1, _CHUNK_ENTRIES // (self.coefficients[0].numel() * queries.shape[1]))
        parts = zip(queries.split(step), homes.split(step), strict=True)
        return torch.cat([(self._cross(z, home) * self.coefficients[home]).sum(-1) for z, home in parts])

    def _cross(self, queries: Tensor, homes: Tensor) -> Tensor:
        """Covariances with the neighbours, ``q x 1 x k``."""
        field, points, queries = self.field, self.field.sites[self.neighbors[homes]], queries[:, None]
        if isinstance(field, MaternField):
            return matern(apply_metric(points - queries, field.metric).square().sum(-1), field.nu)[:, None]
        origin = queries if field.kernel.is_stationary else 0  # As in the blocks, for a large offset.
        return to_dense(field.kernel(queries - origin, points - origin)).double()
