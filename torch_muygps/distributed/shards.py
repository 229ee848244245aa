"""One rank's rows of a data set, and look-ups of rows wherever they are."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torch_muygps.distributed.base import Leader, View, first_site
from torch_muygps.distributed.ranks import Ranks
from torch_muygps.distributed.search import OwnIndex, merge
from torch_muygps.kriging.problem import Kriged
from torch_muygps.models.local import LocalMuyGP
from torch_muygps.models.local_fields import StoredRows
from torch_muygps.models.local_prediction import ChunkSolver

Fetch = Callable[[list[Tensor]], Sequence[StoredRows]]
"""Takes the rows wanted of each shard, counted from its start, and returns them."""


def joined(parts: Sequence[StoredRows], order: Any = slice(None)) -> StoredRows:
    """The rows of all ``parts``, or those of them that ``order`` names."""
    columns: list[Any] = [None if c[0] is None else torch.cat(c)[order] for c in zip(*parts, strict=True)]
    return StoredRows(*columns)


class Shard:
    """The rows of ``model``, in the data set that is the ranks' shards end to end.

    Attributes:
        first_row: Where they start in it.
        total: Its number of rows.
        varying: Which of its outputs are not constant.
        noise: Its average known noise variance, if it has any.
    """

    def __init__(self, model: LocalMuyGP, ranks: Ranks) -> None:
        self.model, self.ranks = model, ranks
        count, noise = model.num_observations, model.typical_noise()
        extremes = torch.stack(torch.atleast_2d(model.train_targets).aminmax(dim=1))
        counts, sites, ranges, noises = zip(
            *ranks.share((count, first_site(model), extremes, noise)), strict=True
        )
        self.first_row, self.total = sum(counts[: ranks.rank]), sum(counts)
        self._ends = torch.tensor([0, *counts], device=extremes.device).cumsum(0)
        self.varying = (torch.cat(ranges) != ranges[0][0]).any(0)
        self.noise = None
        if noise is not None:
            self.noise = torch.stack([n / self.total * v for n, v in zip(counts, noises, strict=True)]).sum(0)
        self.index = OwnIndex(model, sites[0], self.first_row)

    def look_up(self, rows: Tensor, fetch: Fetch) -> StoredRows:
        """The data set's ``rows``, of any shape. As in a tensor, negative ones count from the end."""
        distinct, places = rows % self.total, slice(None)
        if rows.ndim != 1 or (distinct.diff() <= 0).any():  # Sorting costs more than the look-up itself.
            distinct, places = distinct.unique(return_inverse=True)
        runs = distinct.split(torch.searchsorted(distinct, self._ends).diff().tolist())
        return joined(fetch([run - start for run, start in zip(runs, self._ends, strict=False)]), places)

    def fetch_together(self, wanted: list[Tensor]) -> list[StoredRows]:
        """A ``Fetch`` that all ranks call, each for rows of its own choice."""
        return self.ranks.exchange([self.model.stored_rows(rows) for rows in self.ranks.exchange(wanted)])

    def solver(self, count: int, k: int) -> ChunkSolver:
        """As ``chunk_solver``. All ranks call it equally often, each with its own queries, or with none."""
        model, ranks = Whole.of(self.model, shard=self, fetch=self.fetch_together), self.ranks
        metric, engine = ranks.share(model.metric())[0], model.choose_engine(count, k)

        def solve(queries: Tensor, own: Tensor | None) -> tuple[Tensor, Kriged]:
            asked = ranks.share((self.index.frame(metric).locate(queries), k + (own is not None)))
            offers = ranks.exchange([self.index.candidates(metric, *request) for request in asked])
            distances, neighbors = merge(offers, k, None if own is None else own + self.first_row)
            rows, places = neighbors.unique(return_inverse=True)
            data = model.observations(rows)
            if len(queries) == 0:
                return distances[:, :1], Kriged(data.residuals, data.residuals, queries.new_empty(0))
            return distances[:, :1], model.krige(model.fields(data), queries, places, engine)

        return solve


class Whole(View):
    """A shard's model, which answers for the whole data set when it is asked for rows by their numbers."""

    shard: Shard
    fetch: Fetch

    @property
    def num_observations(self) -> int:
        return self.shard.total

    def varying_outputs(self) -> Tensor:
        return self.shard.varying

    def typical_noise(self) -> Tensor | None:
        return self.shard.noise

    def stored_rows(self, rows: Tensor | None = None) -> StoredRows:
        if rows is None:
            raise NotImplementedError("No rank holds all rows of a sharded model.")
        return self.shard.look_up(rows, self.fetch)

    def sites(self, rows: Tensor | None = None) -> Tensor:
        """Without ``rows``, the shard's own."""
        if rows is None:
            return super().sites()
        return self.embed(self.stored_rows(rows).inputs, "train_X", observed=True)


class WholeLeader(Whole, Leader):
    """What a fit on shards sees."""
