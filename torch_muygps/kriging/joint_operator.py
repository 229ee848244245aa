"""The joint covariance as a lazy ``LinearOperator``."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, Self

import torch
from linear_operator.operators import DenseLinearOperator, LinearOperator, TriangularLinearOperator
from linear_operator.utils.cholesky import psd_safe_cholesky
from linear_operator.utils.errors import NotPSDError
from torch import Tensor

from torch_muygps._support.checks import require_memory
from torch_muygps.kriging.joint import Correlator, Errors, covariance_product, dense_covariance

_LARGEST_DENSE_PRODUCT = 256
_LARGEST_DENSE_SLICE = 2048
_JITTER = 1e-10
_EVERYTHING = slice(None)


class JointCovariance(LinearOperator):
    """The ``... x q x q`` covariance of local predictions. Its diagonal costs nothing, and its products
    build no matrix. All tensors are float64, and only results are cast to ``result_dtype``.

    Args:
        points, neighbors, weights, noise: See ``joint.Errors``.
        variance: The diagonal at unit amplitude, ``... x q``.
        amplitude: The factor on each error, ``... x q``.
        loadings: A further part of each error, as multiples of ``r`` shared normal values: ``... x q x r``.
            ``variance`` includes it.
        sites, theta, correlator: As ``joint.prepare`` gives them.
    """

    def __init__(
        self,
        points: Tensor,
        neighbors: Tensor,
        weights: Tensor,
        noise: Tensor,
        variance: Tensor,
        amplitude: Tensor,
        loadings: Tensor,
        *,
        sites: Tensor,
        theta: Tensor,
        correlator: Correlator,
        result_dtype: torch.dtype,
    ) -> None:
        self._shared = {
            "sites": sites,
            "theta": theta,
            "correlator": correlator,
            "result_dtype": result_dtype,
        }
        super().__init__(points, neighbors, weights, noise, variance, amplitude, loadings, **self._shared)
        self._errors = Errors(points, neighbors, weights, noise)
        self._variance, self._amplitude, self._loadings = variance, amplitude, loadings
        self._sites, self._theta, self._correlator, self._dtype = sites, theta, correlator, result_dtype

    @property
    def dtype(self) -> torch.dtype:
        return self._dtype

    def _size(self) -> torch.Size:
        return torch.Size([*self._variance.shape, self._variance.shape[-1]])

    def _transpose_nonbatch(self) -> Self:
        return self

    def _diagonal(self) -> Tensor:
        return (self._variance * self._amplitude.square()).to(self.dtype)

    def _mapped(self, change: Callable[[Tensor], Tensor]) -> Self:
        return type(self)(*map(change, self._args), **self._shared)  # type: ignore[arg-type]

    def _expand_batch(self, batch_shape: Any) -> Self:
        return self._mapped(lambda part: part.expand(*batch_shape, *part.shape[self.batch_dim :]))

    def _among(self, queries: Any) -> Self:
        return self._mapped(lambda part: part[(*[_EVERYTHING] * self.batch_dim, queries)])

    def to(self, *args: Any, **kwargs: Any) -> Self:
        """Move to a device, or give results in another dtype."""
        like = torch.empty(0, dtype=self.dtype, device=self.device).to(*args, **kwargs)
        moved = {"sites": self._sites.to(like.device), "theta": self._theta.to(like.device)}
        shared: dict[str, Any] = self._shared | moved | {"result_dtype": like.dtype}
        return type(self)(*(part.to(like.device) for part in self._args), **shared)

    def type(self, dtype: torch.dtype) -> Self:
        return self.to(dtype)

    @cached_property
    def _matrix(self) -> Tensor:
        q = self.shape[-1]
        require_memory(
            32 * self.shape.numel(),
            f"A dense covariance of {q:,} points",
            "Use its variance or its products with vectors, which stay lazy, or take fewer points.",
        )
        errors = Errors(*(part.reshape(-1, q, part.shape[-1]) for part in self._errors))
        matrix = dense_covariance(partial(self._correlator, self._theta), self._sites, errors).view(
            self.shape
        )
        matrix = matrix + self._loadings @ self._loadings.mT
        # The same values as the formula's, to rounding, but never negative.
        matrix = matrix.diagonal_scatter(self._variance, dim1=-2, dim2=-1)
        return matrix * (self._amplitude[..., None] * self._amplitude[..., None, :])

    def to_dense(self) -> Tensor:
        return self._matrix.to(self.dtype, copy=True)

    def _matmul(self, rhs: Tensor) -> Tensor:
        if rhs.ndim == 1:
            return self._matmul(rhs[:, None])[..., 0]
        q = self.shape[-1]
        if q <= _LARGEST_DENSE_PRODUCT or rhs.shape[-1] >= q or "_matrix" in vars(self):
            return (self._matrix @ rhs.double()).to(self.dtype)
        amplitude = self._amplitude[..., None]
        columns = amplitude * rhs
        parts = (part.expand(*columns.shape[:-1], -1).reshape(-1, q, part.shape[-1]) for part in self._errors)
        product = partial(self._correlator.product, self._theta)
        results = [
            covariance_product(product, self._sites, Errors(*errors), some)
            for some, *errors in zip(columns.reshape(-1, *columns.shape[-2:]), *parts, strict=True)
        ]
        shared = self._loadings @ (self._loadings.mT @ columns)
        return (amplitude * (torch.stack(results).view(columns.shape) + shared)).to(self.dtype)

    def _cholesky(self, upper: bool = False) -> LinearOperator:
        """In float64, and with any jitter relative to the variance: GPyTorch's would swamp small units."""
        unit = self._matrix.detach().diagonal(dim1=-2, dim2=-1).amax(-1)[..., None, None]
        try:
            factor = psd_safe_cholesky(self._matrix / unit, upper=upper, jitter=_JITTER, max_tries=6)
        except NotPSDError:  # Every variance is rounding error, so only the prior's gives a unit.
            unit = self._amplitude.detach().square().amax(-1)[..., None, None]
            factor = psd_safe_cholesky(self._matrix / unit, upper=upper, jitter=_JITTER, max_tries=6)
        return TriangularLinearOperator((factor * unit.sqrt()).to(self.dtype).contiguous(), upper=upper)

    def _block(self, rows: Tensor, columns: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """A dense matrix over only the named queries, and their places in it."""
        queries, places = torch.cat([rows, columns]).remainder(self.shape[-1]).unique(return_inverse=True)
        part = self if len(queries) == self.shape[-1] else self._among(queries)
        return part._matrix, places[: len(rows)], places[len(rows) :]

    def _getitem(self, row_index: Any, col_index: Any, *batch_indices: Any) -> LinearOperator:
        if not all(isinstance(index, slice) and index == _EVERYTHING for index in batch_indices):
            selected = self._mapped(lambda part: part[batch_indices])
            return selected._getitem(row_index, col_index, *[_EVERYTHING] * selected.batch_dim)
        if isinstance(row_index, slice) and isinstance(col_index, slice) and row_index == col_index:
            return self._among(row_index)
        every = torch.arange(self.shape[-1], device=self.device)
        rows, columns = every[row_index], every[col_index]
        if max(len(rows), len(columns)) > _LARGEST_DENSE_SLICE:
            return super()._getitem(row_index, col_index, *batch_indices)
        matrix, rows, columns = self._block(rows, columns)
        return DenseLinearOperator(matrix[..., rows, :][..., columns].to(self.dtype))

    def _get_indices(self, row_index: Tensor, col_index: Tensor, *batch_indices: Tensor) -> Tensor:
        rows, columns, *batch = torch.broadcast_tensors(row_index, col_index, *batch_indices)
        if torch.equal(rows, columns):
            return self._diagonal()[(*batch, rows)]
        matrix, row_places, column_places = self._block(rows.flatten(), columns.flatten())
        return matrix[(*batch, row_places.view(rows.shape), column_places.view(rows.shape))].to(self.dtype)
