"""A structured covariance as a linear operator."""

from collections.abc import Callable
from typing import Any

import torch
from linear_operator import LinearOperator
from torch import Tensor

from torch_muygps._support.checks import require_memory
from torch_muygps.derivatives.covariance import Covariance, chunk_length


class Source:
    """Keeps one covariance alive while linear_operator takes the operator apart and rebuilds it.

    Args:
        build: Makes the covariance from points, a lengthscale and an earlier result at the same arguments.
    """

    def __init__(
        self, build: Callable[[Tensor, Tensor, Any], Covariance], points: Tensor, lengthscale: Tensor
    ) -> None:
        self.build = build
        self.fixed = build(points.detach(), lengthscale.detach(), None)

    def __call__(self, points: Tensor, lengthscale: Tensor) -> Covariance:
        """Return the stored covariance, or build it again on the tape if autograd needs it."""
        if torch.is_grad_enabled() and (points.requires_grad or lengthscale.requires_grad):
            return self.build(points, lengthscale, self.fixed)
        return self.fixed


class CovarianceOperator(LinearOperator):
    """Rows and columns of the covariance of ``points``, differentiable in them and in the lengthscale."""

    def __init__(
        self, points: Tensor, lengthscale: Tensor, rows: Tensor, columns: Tensor, source: Source
    ) -> None:
        super().__init__(points, lengthscale, rows, columns, source=source)
        self.points, self.lengthscale, self.source = points, lengthscale, source
        self.rows, self.columns = rows, columns

    def _covariance(self) -> Covariance:
        return self.source(self.points, self.lengthscale)

    def _submatrix(self, rows: Tensor, columns: Tensor) -> "CovarianceOperator":
        return CovarianceOperator(self.points, self.lengthscale, rows, columns, self.source)

    def _size(self) -> torch.Size:
        return torch.Size([len(self.rows), len(self.columns)])

    def _transpose_nonbatch(self) -> LinearOperator:
        return self._submatrix(self.columns, self.rows)

    def _matmul(self, rhs: Tensor) -> Tensor:
        covariance = self._covariance()
        vectors = rhs if rhs.ndim == 1 else rhs.movedim(-2, 0)
        flat = vectors.reshape(len(vectors), -1).double()
        product = covariance.matmul(
            flat.new_zeros(covariance.size, flat.shape[1]).index_add(0, self.columns, flat)
        )
        product = product[self.rows].reshape(-1, *vectors.shape[1:]).to(rhs.dtype)
        return product if rhs.ndim == 1 else product.movedim(0, -2)

    def _diagonal(self) -> Tensor:
        if torch.equal(self.rows, self.columns):
            return self._covariance().diagonal()[self.rows].to(self.dtype)
        index = torch.arange(min(self.shape), device=self.device)
        return self._get_indices(index, index)

    def _getitem(self, row_index: Any, col_index: Any, *batch_indices: Any) -> LinearOperator:
        return self._submatrix(self.rows[row_index], self.columns[col_index])

    def _get_indices(self, row_index: Tensor, col_index: Tensor, *batch_indices: Tensor) -> Tensor:
        one, other = torch.broadcast_tensors(self.rows[row_index], self.columns[col_index])
        if len(one.unique()) < len(other.unique()):
            one, other = other, one  # The whole matrix is symmetric, so fetch the fewer columns.
        covariance = self._covariance()
        needed, position = other.unique(return_inverse=True)
        entries, step = self.points.new_zeros(one.shape), chunk_length(covariance.size)
        for start in range(0, len(needed), step):
            here = (position >= start) & (position < start + step)
            columns = covariance.columns(needed[start : start + step])
            entries[here] = columns[one[here], position[here] - start].to(entries)
        return entries

    def to_dense(self) -> Tensor:
        require_memory(
            16.0 * self.shape.numel(),
            f"A dense {self.shape[0]:,} x {self.shape[1]:,} matrix",
            "Use products instead.",
        )
        if len(self.rows) < len(self.columns):
            return self._transpose_nonbatch().to_dense().mT
        covariance = self._covariance()
        parts = self.columns.split(max(16, chunk_length(covariance.size)))
        return torch.cat([covariance.columns(part)[self.rows].to(self.dtype) for part in parts], 1)

    def to(self, *args: Any, **kwargs: Any) -> LinearOperator:
        # The inherited method would cast the indices too.
        points, lengthscale = self.points.to(*args, **kwargs), self.lengthscale.to(*args, **kwargs)
        moved = points.device != self.points.device
        source = Source(self.source.build, points, lengthscale) if moved else self.source
        return CovarianceOperator(
            points, lengthscale, self.rows.to(points.device), self.columns.to(points.device), source
        )
