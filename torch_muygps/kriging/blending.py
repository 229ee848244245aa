"""Predictions that blend the patches of a ``Cover``.

The blend of the means is again a weighted sum of rows. The blend of the standard deviations is that of its
error if the patches' errors are fully correlated, which they nearly are, and otherwise a bound on it.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from torch_muygps.kriging.problem import Field, Kriged
from torch_muygps.kriging.shared import Shared, Solved
from torch_muygps.kriging.solver import Solver
from torch_muygps.kriging.weights import LocalWeights
from torch_muygps.neighbors.patches import Cover


@dataclass(frozen=True)
class BlendingSolver(Solver):
    """Solves for the queries of one ``cover``, which stands in for their neighbours.

    The cover names places in a field that holds these training ``rows``.
    """

    cover: Cover
    rows: Tensor

    def neighbors(self, count: int) -> Tensor:
        """What ``weights`` refers to for the ``count`` queries. A site may come once for each patch."""
        return self.cover.side_by_side(self.cover.rows.repeat_interleave(self.cover.starts.diff(), 0), count)

    def krige(
        self,
        field: Field,
        queries: Tensor,
        neighbors: Tensor,
        roughness: bool = False,
        own: Tensor | None = None,
    ) -> Kriged:
        return self.krige_wide(field, queries, neighbors, field.values.shape[1] * roughness)

    def krige_wide(
        self, field: Field, queries: Tensor, neighbors: Tensor, measured: int, own: Tensor | None = None
    ) -> Kriged:
        (solved, variance, jitter), count = self._solve(field, queries, measured, False), len(queries)
        roughness = self.cover.blend(solved.roughness, count) if measured else None
        return Kriged(self.cover.blend(solved.mean, count), variance, jitter, roughness)

    def weights(
        self, field: Field, queries: Tensor, neighbors: Tensor, added: Tensor | None = None
    ) -> LocalWeights:
        solved, variance, jitter = self._solve(field, queries.flatten(0, -2), 0, True)
        weights = self.cover.side_by_side(solved.weights * self.cover.shares[:, None], len(variance))
        return LocalWeights(weights, variance, jitter)

    def _solve(
        self, field: Field, queries: Tensor, measured: int, has_weights: bool
    ) -> tuple[Solved, Tensor, Tensor]:
        """The result for each pair, and each query's variance and jitter."""
        cover, count = self.cover, len(queries)
        solved = self.shared(
            field, queries[cover.queries], cover.rows, Shared(cover.starts, measured, has_weights)
        )
        # The floor keeps the root's slope finite at an observed site.
        variance = cover.blend(solved.variance.clamp_min(1e-30).sqrt(), count).square()
        jitter = torch.zeros_like(variance).scatter_reduce(0, cover.queries, solved.jitter.detach(), "amax")
        return solved, variance, jitter.detach()
