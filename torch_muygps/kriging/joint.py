"""The covariance between the errors of local predictions.

The error at ``z_i`` is ``f(z_i) - w_i' y(N_i)``, for weights ``w_i`` on its neighbours ``N_i``, so entry
``(i, j)`` is::

    k(z_i, z_j) - w_i' k(N_i, z_j) - w_j' k(N_j, z_i) + w_i' (K + noise)(N_i, N_j) w_j

As a true covariance it is positive semidefinite. It has the local variances on its diagonal, does not depend
on the other queries, and is the exact posterior when every site is a neighbour.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from gpytorch.kernels import Kernel
from linear_operator import to_dense
from torch import Tensor
from torch.nn.functional import embedding_bag

from torch_muygps._support.checks import require_memory
from torch_muygps._support.module_views import view_of
from torch_muygps.errors import BackendUnavailableError
from torch_muygps.kernels import matern
from torch_muygps.kernels.lazy import keops_is_faster, keops_product, recomputed, tiled_product
from torch_muygps.kernels.metric import apply_metric, squared_distances
from torch_muygps.kriging.problem import Field, MaternField

PRODUCTS = ("auto", "keops", "torch")

_CHUNK_ENTRIES = 2**20
_ENTRIES_KEPT_FOR_BACKWARD = 2**24


class Errors(NamedTuple):
    """What the errors at ``... x q x d`` ``points`` are made of. The rest is ``... x q x k``: the
    ``neighbors``' rows in a table of sites, their ``weights``, and their ``noise`` variances."""

    points: Tensor
    neighbors: Tensor
    weights: Tensor
    noise: Tensor


class Correlator:
    """A field's kernel as a function of one vector ``theta``, through which its gradients pass.

    Args:
        kernel: Any GPyTorch kernel, or None for the Matern of scaled points, whose ``theta`` is ``nu``.
        products: One of ``PRODUCTS``.
    """

    def __init__(self, kernel: Kernel | None, products: str) -> None:
        self._module, self._products = kernel, products

    def __call__(self, theta: Tensor, x1: Tensor, x2: Tensor) -> Tensor:
        """The kernel between ``... x n x d`` and ``... x m x d`` points."""
        if self._module is None:
            return matern(squared_distances(x1, x2), theta[0])
        return to_dense(_view(self._module, theta)(x1, x2)).double()

    def product(self, theta: Tensor, points: Tensor, columns: Tensor) -> Tensor:
        """The kernel matrix of ``n x d`` points, times ``n x c`` columns."""
        if self._module is not None and hasattr(self._module, "terms"):  # A sum multiplies term by term.
            return _view(self._module, theta).product(points, columns, self._products)
        if self._products == "keops" and self._module is not None:
            raise BackendUnavailableError(
                "products='keops' needs torch_muygps.MaternKernel. Use 'auto' or 'torch'."
            )
        may_choose = self._products == "auto" and self._module is None
        if self._products == "keops" or (
            may_choose and keops_is_faster(len(points) ** 2, theta[0], points.device)
        ):
            return keops_product(points, points, theta[0], columns)
        return tiled_product(partial(self, theta), points, points, columns)


def _view(kernel: Kernel, theta: Tensor) -> Kernel:
    own = list(kernel.parameters())
    parts = theta.split([like.numel() for like in own]) if own else ()
    return view_of(
        kernel, {id(like): part.view_as(like).to(like) for like, part in zip(own, parts, strict=True)}
    )


def prepare(field: Field, points: Tensor, products: str) -> tuple[Correlator, Tensor, Tensor, Tensor]:
    """The field's correlator, its ``theta``, and the sites and ``points`` in the form that it takes."""
    origin = field.sites[0].detach()  # Centring saves the digits that a large offset would cost.
    if isinstance(field, MaternField):
        sites, points = (apply_metric(x - origin, field.metric) for x in (field.sites, points))
        return Correlator(None, products), field.nu.reshape(1), sites, points
    theta = torch.cat([origin[:0], *(p.flatten().double() for p in field.kernel.parameters())])
    origin = origin * field.kernel.is_stationary
    return Correlator(field.kernel, products), theta, field.sites - origin, points - origin


def _split_sites(neighbors: Tensor, count: int) -> tuple[Tensor, Tensor, Tensor]:
    """Sort the sites in ``b x q x k`` neighbours into those that all ``b`` sets use, and each set's own.

    Returns:
        The ``c`` common sites, the ``b x r`` own ones (padded), and each neighbour's place in the two.
    """
    flat = neighbors.flatten(1)
    ranked = flat.sort(dim=1).values
    first = torch.ones_like(ranked, dtype=torch.bool)
    first[:, 1:] = ranked[:, 1:] != ranked[:, :-1]
    is_common = torch.bincount(ranked[first], minlength=count) == len(flat)
    is_own = first & ~is_common[ranked]
    own = ranked.where(is_own, count).sort(dim=1).values[:, : int(is_own.sum(1).max())].contiguous()
    common = is_common.nonzero()[:, 0]
    among_own = len(common) + torch.searchsorted(own, flat.contiguous())
    places = (is_common.cumsum(0) - 1)[flat].where(is_common[flat], among_own)
    return common, own.clamp_max(count - 1), places.view_as(neighbors)


def dense_covariance(kernel: Callable[[Tensor, Tensor], Tensor], sites: Tensor, errors: Errors) -> Tensor:
    """The ``b x q x q`` covariances of ``b`` sets of errors.

    The kernel among the sites that all sets use is evaluated once. In Bayesian optimisation that is most of
    the work, because every set repeats the baseline and pending points.
    """
    points, neighbors, weights, noise = errors
    sets, q = neighbors.shape[:2]
    common, own, places = _split_sites(neighbors, len(sites))
    c, r = len(common), own.shape[1]
    require_memory(
        8 * sets * q * (4 * q + 3 * (c + r)) + 40 * (r + q) * (c + r + q) * (sets > 1),
        f"A dense covariance of {q:,} points",
        "Use its variance or its products with vectors, which stay lazy, or take fewer points.",
    )
    blank = weights.new_zeros(sets, q, c + r)
    spread = blank.scatter_add(2, places, weights)
    covariance = blank.scatter_add(2, places, weights * noise) @ spread.mT
    on_common, on_own = spread.split([c, r], dim=2)
    common_sites, own_sites = sites[common], sites[own]
    bags = (places.where(places < c, 0).flatten(0, 1), (weights * (places < c)).flatten(0, 1))

    def through_common(others: Tensor, coefficients: Tensor) -> Tensor:
        """The terms that pair the common sites with ``others`` of them. The weights are sparse."""
        summed = embedding_bag(bags[0], kernel(common_sites, others), per_sample_weights=bags[1], mode="sum")
        return summed.view(sets, q, -1) @ coefficients.mT

    def through_own(queries: Tensor, mine: Tensor, on_mine: Tensor, on_shared: Tensor) -> Tensor:
        """The terms that involve a set's queries or its own sites."""
        rest = torch.cat([mine, queries], dim=1)

        def combined(matrix: Tensor) -> Tensor:
            return matrix[..., :r] @ on_mine.mT - matrix[..., r:]

        step = max(1, _CHUNK_ENTRIES // (len(rest) * (r + q)))
        cross = sum(
            part @ combined(kernel(some.expand(len(rest), -1, -1), rest))
            for some, part in zip(common_sites.split(step), on_shared.split(step, dim=2), strict=True)
            if len(some)
        )
        return 2 * cross + combined(combined(kernel(rest, rest)).mT)

    large = c * c + sets * (r + q) * (c + r + q) > _ENTRIES_KEPT_FOR_BACKWARD
    call = recomputed if large else lambda function, *arguments: function(*arguments)
    if c:
        step = max(1, _CHUNK_ENTRIES // c)
        for chunk in zip(common_sites.split(step), on_common.split(step, dim=2), strict=True):
            covariance = covariance + call(through_common, *chunk)
    step = max(1, _CHUNK_ENTRIES // ((r + q) * (c + r + q)))
    chunks = zip(*(part.split(step) for part in (points, own_sites, on_own, on_common)), strict=True)
    covariance = covariance + torch.cat([call(through_own, *chunk) for chunk in chunks])
    return (covariance + covariance.mT) / 2


def covariance_product(
    product: Callable[[Tensor, Tensor], Tensor], sites: Tensor, errors: Errors, columns: Tensor
) -> Tensor:
    """The covariance of one set of ``q`` errors, times ``q x c`` columns, by one kernel ``product``."""
    used, places = errors.neighbors.unique(return_inverse=True)
    by_rank = list(zip(places.T, errors.weights.T[..., None], errors.noise.T[..., None], strict=True))
    on_sites = columns.new_zeros(len(used), columns.shape[1])
    for rows, weights, _ in by_rank:
        on_sites.index_add_(0, rows, weights * columns)
    smoothed = product(torch.cat([sites[used], errors.points]), torch.cat([-on_sites, columns]))
    result = smoothed[len(used) :]
    for rows, weights, noise in by_rank:
        result = result - weights * (smoothed[rows] - noise * on_sites[rows])
    return result
