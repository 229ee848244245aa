"""The exact covariance of values and gradients, by columns and by products."""

from itertools import combinations_with_replacement

import torch
from torch import Tensor

from torch_muygps.derivatives.covariance import Covariance, Predictor, chunk_length
from torch_muygps.derivatives.profiles import correlation, gaussian, with_derivatives

_FEW_DIMENSIONS = 5  # Up to here a product with gradients is fastest as one large matrix product.
_TILE = 256  # Beyond, it passes over squares of this many points, which stay in cache, once for each vector.


def exact_columns(
    kernel: str, points: Tensor, queries: Tensor, component: Tensor, lengthscale: Tensor, width: int
) -> Tensor:
    """Return ``... x n x width x q`` covariances of ``... x n x d`` points with ``... x q x d`` queries.

    ``component`` (``q``) picks the value (0) or a partial derivative at each query.
    """
    dim = len(lengthscale)
    gap = (points.unsqueeze(-1) - queries.mT.unsqueeze(-3)) / lengthscale[:, None]  # ... x n x d x q
    value, slope, curvature = with_derivatives(kernel, gap.square().sum(-2, keepdim=True), dim)
    gap = gap / lengthscale[:, None]
    is_value = component == 0
    chosen = (torch.arange(1, dim + 1, device=points.device)[:, None] == component).to(gap)
    along = (gap * chosen).sum(-2, keepdim=True)
    top = torch.where(is_value, value, -slope * along)
    if width == 1:
        return top
    rest = torch.where(is_value, slope, -curvature * along) * gap - slope * (
        chosen / lengthscale[:, None] ** 2
    )
    return torch.cat([top, rest], -2)


class ExactCovariance(Covariance):
    """No approximation. A squared-exponential product needs only the ``n x n`` values, in row blocks."""

    def __init__(self, kernel: str, points: Tensor, lengthscale: Tensor, gradients: bool) -> None:
        super().__init__(points, lengthscale, gradients)
        self.kernel = kernel
        self.cost = len(points) * (2 * min(self.width, 16) + 30 / self.width)
        self.units = torch.cat([lengthscale.new_ones(1), 1 / lengthscale])[:, None]

    def diagonal(self) -> Tensor:
        _, slope, _ = with_derivatives(self.kernel, self.points.new_zeros(()), self.points.shape[1])
        each = torch.cat([slope.new_ones(1), -slope / self.lengthscale**2])
        return each[: self.width].repeat(len(self.points))

    def cross(self, queries: Tensor, component: Tensor) -> Tensor:
        step = chunk_length(8 * len(self.points) * self.points.shape[1])
        parts = [
            exact_columns(self.kernel, self.points, *part, self.lengthscale, self.width).flatten(0, 1)
            for part in zip(queries.split(step), component.split(step), strict=True)
        ]
        return torch.cat(parts, 1)

    def block(self, index: Tensor) -> Tensor:
        points, component = self.points[index // self.width], index % self.width
        whole = exact_columns(self.kernel, points, points, component, self.lengthscale, self.width)
        return whole[torch.arange(len(index), device=index.device), component]

    def dense(self, index: Tensor) -> Tensor:
        if 2 * len(index) < self.size or self.width == 1:
            return super().dense(index)
        # Whole points at a time: the pair's distance is then shared by all of its entries.
        matrix, start, width = self.points.new_zeros(len(index), len(index)), 0, self.width
        step = chunk_length(2 * self.size * width)
        for first in range(0, len(self.points), step):
            block = self._between(self.points[first : first + step], self.points[: first + step])
            stop = int((index < block.shape[1]).sum())
            if len(index) < self.size:
                block = block[index[start:stop] - first * width][:, index[:stop]]
            matrix[start:stop, :stop], start = block, stop
        return matrix

    def _between(self, rows: Tensor, columns: Tensor) -> Tensor:
        """Return the covariance of the values and gradients at two sets of points."""
        gap = (rows[:, None] - columns) / self.lengthscale
        value, slope, curvature = with_derivatives(self.kernel, gap.square().sum(2), gap.shape[2])
        gap = torch.cat([torch.zeros_like(gap[..., :1]), gap / self.lengthscale], 2)
        block = (-curvature[:, None] * gap.mT).contiguous()[..., None] * gap[:, None]
        block[:, 0] = -slope[..., None] * gap
        block[..., 0] = slope[:, None] * gap.mT
        block.diagonal(dim1=1, dim2=3).sub_(slope[..., None] * self.units[:, 0] ** 2)
        block[:, 0, :, 0] = value
        return block.reshape(len(rows) * self.width, -1)

    def prior(self, queries: Tensor) -> Tensor:
        gap = (queries.unsqueeze(-2) - queries.unsqueeze(-3)) / self.lengthscale
        return correlation(self.kernel, gap.square().sum(-1), queries.shape[-1])

    def matmul(self, vectors: Tensor) -> Tensor:
        if self.kernel != "rbf":
            return self.predictor(vectors)(self.points, self.width > 1).flatten(0, 1)
        points = self.points / self.lengthscale
        units = self.units[: self.width]
        scaled = vectors.reshape(len(points), self.width, -1) * units
        product = _values_product if self.width == 1 else _gradients_product
        step = chunk_length(self.size * min(self.width, _FEW_DIMENSIONS + 1) // 8)
        parts = [product(points, part) for part in scaled.split(step, 2)]
        return (torch.cat(parts, 2) * units).flatten(0, 1)

    def predictor(self, weights: Tensor) -> Predictor:
        by_columns = super().predictor(weights)
        if self.kernel != "rbf" or weights.shape[1] > 1:
            return by_columns
        points = self.points / self.lengthscale
        scaled = weights.reshape(len(points), self.width) * self.units[: self.width, 0]

        def at(queries: Tensor, gradients: bool) -> Tensor:
            if not gradients:
                return by_columns(queries, False)
            sums = []
            for part in (queries / self.lengthscale).split(chunk_length(points.numel())):
                gap = part[:, None] - points
                values = gaussian(gap.square().sum(2))
                terms, own = values * scaled[:, 0], torch.zeros_like(part)
                if self.width > 1:
                    terms, own = terms + values * (gap * scaled[:, 1:]).sum(2), values @ scaled[:, 1:]
                sums.append(torch.column_stack([terms.sum(1), own - (terms[:, None] @ gap)[:, 0]]))
            return torch.cat(sums)[..., None] * self.units

        return at

    def tangent(self, axis: int, vectors: Tensor) -> Tensor:
        """The derivative is ``(x - x')^2 k`` in scaled coordinates, or ``X^2 K - 2 X K X' + K X'^2``."""
        slope = 1 / self.lengthscale[axis]

        def times(functions: Tensor, transpose: bool = False) -> Tensor:
            """Apply ``X``: multiply a function by the coordinate, by the product rule."""
            blocks = functions.reshape(len(self.points), self.width, -1)
            result = blocks * (slope * self.points[:, axis, None, None])
            if self.width > 1:
                target, source = (0, axis + 1) if transpose else (axis + 1, 0)
                result[:, target] += slope * blocks[:, source]
            return result.flatten(0, 1)

        once = times(vectors, transpose=True)
        twice = times(once, transpose=True)
        plain, middle, last = self.matmul(torch.cat([vectors, once, twice], 1)).chunk(3, 1)
        return times(times(plain) - 2 * middle) + last

    def contract(self, index: Tensor, weights: Tensor) -> Tensor:
        """With scaled gaps ``g``, a column is ``k (f, e - f g)``: ``f = 1`` and ``e = 0`` for a value, and
        ``f = g . e`` for the derivative along the unit vector ``e``.
        """
        points, width = self.points / self.lengthscale, self.width
        axes = torch.arange(1, points.shape[1] + 1, device=points.device)

        def derivatives(part: Tensor, weight: Tensor) -> Tensor:
            component = part % width
            weight = weight.reshape(len(points), width, -1) * (self.units[:width] * self.units[component, 0])
            gap = points[:, :, None] - points[part // width].T.contiguous()  # n x d x t
            squares = gap.square()
            values = gaussian(squares.sum(1))
            if width == 1:
                return (squares * (values * weight[:, 0])[:, None]).sum((0, 2))
            own = (component - 1).clamp_min(0).expand(len(points), 1, -1)
            leading = values * torch.where(component == 0, 1.0, gap.gather(1, own)[:, 0])
            slopes = gap.mul_(weight[:, 1:])
            terms = leading * (weight[:, 0] - slopes.sum(1))
            terms += values * weight[:, 1:].gather(1, own)[:, 0] * (component > 0)
            through_gaps = (
                squares.mul_(terms[:, None]).addcmul_(slopes, leading[:, None], value=2).sum((0, 2))
            )
            return through_gaps - 2 * (terms.sum(0) * (axes[:, None] == component)).sum(1)

        step = chunk_length(8 * self.points.numel())
        return torch.stack(list(map(derivatives, index.split(step), weights.split(step, 1)))).sum(0)


def _row_blocks(points: Tensor) -> list[Tensor]:
    return list(points.split(max(64, chunk_length(4 * len(points)))))


def _gaussian_between(rows: Tensor, points: Tensor) -> Tensor:
    squared = torch.addmm(points.square().sum(1), rows, points.T, alpha=-2)
    return gaussian(squared + rows.square().sum(1, keepdim=True))


def _values_product(points: Tensor, vectors: Tensor) -> Tensor:
    products = [_gaussian_between(rows, points) @ vectors[:, 0] for rows in _row_blocks(points)]
    return torch.cat(products)[:, None]


def _gradients_product(points: Tensor, vectors: Tensor) -> Tensor:
    """Multiply ``n x (d + 1) x t`` vectors by the covariance at unit lengthscale.

    With ``e = v_0 + (p - x) . v`` the value at ``p`` is ``sum k e`` and the gradient is
    ``sum k (v - (p - x) e)``. Both are polynomials in ``p`` whose coefficients are products with ``k``.
    """
    count, dim = points.shape
    constant = vectors[:, :1] - points[:, None] @ vectors[:, 1:]
    coefficients = torch.cat([constant, vectors[:, 1:]], 1)
    padded, slopes = torch.column_stack([points.new_ones(count), points]), vectors[:, 1:].flatten(1)
    sums = _sums_by_rows if dim <= _FEW_DIMENSIONS else _sums_by_tiles
    moments, own = sums(padded, coefficients, slopes)
    gradients = own.reshape(count, dim, -1) + moments[:, 1:] - points[..., None] * moments[:, :1]
    return torch.cat([moments[:, :1], gradients], 1)


def _sums_by_rows(padded: Tensor, coefficients: Tensor, slopes: Tensor) -> tuple[Tensor, Tensor]:
    """Return ``sum k e (1, x)`` and ``sum k v`` at each of the points ``(1, x)``."""
    outer = (coefficients[:, :, None] * padded[:, None, :, None]).flatten(1)
    moments, own = [], []
    for rows in _row_blocks(padded):
        values = _gaussian_between(rows[:, 1:], padded[:, 1:])
        moments.append(rows[:, None] @ (values @ outer).unflatten(1, (padded.shape[1], -1)))
        own.append(values @ slopes)
    return torch.cat(moments).view(coefficients.shape), torch.cat(own)


def _sums_by_tiles(padded: Tensor, coefficients: Tensor, slopes: Tensor) -> tuple[Tensor, Tensor]:
    """The same in ``O(d)`` for each pair of points, not ``O(d^2)``. A tile of ``k`` serves its mirror too."""
    # These thin products run twice as fast with the long axis last.
    points, each, slopes_by_tile = (
        [part.movedim(0, -1).contiguous() for part in whole.split(_TILE)]
        for whole in (padded, coefficients.mT, slopes)
    )
    moments, own = ([torch.zeros_like(part) for part in parts] for parts in (each, slopes_by_tile))

    def add(source: int, target: int, values: Tensor) -> None:
        own[target].addmm_(slopes_by_tile[source], values)
        for one, total in zip(each[source], moments[target], strict=True):
            total.addmm_(points[source], (one.T @ points[target]).mul_(values))

    for first, second in combinations_with_replacement(range(len(points)), 2):
        values = _gaussian_between(points[first][1:].T, points[second][1:].T)
        add(first, second, values)
        if first != second:
            add(second, first, values.T.contiguous())
    return torch.cat(moments, 2).permute(2, 1, 0), torch.cat(own, 1).T
