"""The places of a stack, or its dates: looking them up, and kriging between them."""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import embedding_bag

from torch_muygps.core.terms.base import Draws, Points
from torch_muygps.core.terms.kernel import Correlation
from torch_muygps.kernels import MaternKernel
from torch_muygps.kriging.problem import EMPTY, MaternField
from torch_muygps.kriging.weights import torch_weights
from torch_muygps.neighbors import build_index

NEIGHBORS = 12
"""What the small kriging problems of a history are solved from."""

_SAME = 0.01  # Of the usual spacing. It lets coordinates be rounded.
_PROBES, _ROWS_PER_CHUNK = 1024, 2**18


def unit_field(points: Tensor, values: Tensor, nu: float, length: float) -> MaternField:
    """An isotropic field without noise. A small ``nu`` does what a nugget would, and keeps it continuous."""
    return MaternField(
        points, values, points.new_full(points.shape[1:], 1 / length), *points.new_tensor([nu, 1e-9])
    )


class Lookup:
    """Tells which of ``n x a`` distinct ``points`` others are. ``spacing`` is their usual distance."""

    def __init__(self, points: Tensor) -> None:
        self.points, self.index = points, build_index(points)
        some = points[:: max(1, len(points) // _PROBES)]
        self.spacing = self.index.query(some, 2)[0][:, -1].median()

    def find(self, queries: Tensor) -> Tensor:
        """The number of each of ``q x a`` queries, or ``EMPTY`` for a new one."""
        found = (self.index.query(chunk, 1) for chunk in queries.split(_ROWS_PER_CHUNK))
        return torch.cat(
            [rows.where(distances <= _SAME * self.spacing, EMPTY)[:, 0] for distances, rows in found]
        )


class Between(NamedTuple):
    """Simple kriging at ``q x a`` ``queries``: ``q x k`` ``weights`` on ``neighbors``, and the variance."""

    field: MaternField
    queries: Tensor
    neighbors: Tensor
    weights: Tensor
    variance: Tensor

    def with_mean(self) -> tuple[Tensor, Tensor]:
        """The neighbours and weights, followed by -1 and what is left: the weight of the mean."""
        rest = 1 - self.weights.sum(1, keepdim=True)
        return torch.nn.functional.pad(self.neighbors, (0, 1), value=-1), torch.cat([self.weights, rest], 1)

    def draw(self, draws: Draws) -> Tensor:
        """Draws of the errors, ``q x draws``."""
        field, origin = self.field, self.field.sites[:1]
        prior = Correlation(MaternKernel(field.nu.item()).to(origin).initialize(lengthscale=1.0)).draw(
            replace(draws, origin=origin * field.metric)
        )
        used, places = self.neighbors.unique(return_inverse=True)
        known, asked = (
            prior(Points(part * field.metric, part[:, :0])) for part in (field.sites[used], self.queries)
        )
        return asked - embedding_bag(places, known, per_sample_weights=self.weights, mode="sum")


class Axis(Lookup):
    """Points along which a table's entries have a Matern correlation of this ``nu`` and ``length``."""

    def __init__(self, points: Tensor, nu: float, length: float) -> None:
        super().__init__(points)
        self.field = unit_field(points, points[:, :0], nu, length)

    def between(self, queries: Tensor, found: Tensor) -> Between:
        """Krige, under autograd. A query that has been ``found`` is its own point, without error."""
        new, k = (found == EMPTY).nonzero()[:, 0], min(NEIGHBORS, len(self.points))
        neighbors, variance = found[:, None].clone(), queries.new_zeros(len(queries))
        if len(new) == 0:
            return Between(self.field, queries, neighbors, variance[:, None] + 1, variance)
        neighbors = neighbors.expand(-1, k).index_copy(0, new, self.index.query(queries[new], k)[1])
        solved = torch_weights(self.field, queries[new], neighbors[new])
        weights = torch.eye(1, k).to(queries).expand(len(queries), -1).index_copy(0, new, solved.weights)
        return Between(self.field, queries, neighbors, weights, variance.index_copy(0, new, solved.variance))
