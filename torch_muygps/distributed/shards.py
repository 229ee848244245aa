"""One rank's rows of a data set, and look-ups of rows wherever they are."""

from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, ClassVar

import torch
from torch import Tensor

from torch_muygps.core.local.data import Rows, TrainingData, typical_noise
from torch_muygps.core.local.predict import ChunkSolver, Queries, kriging
from torch_muygps.core.local.process import LocalProcess
from torch_muygps.distributed.ranks import Ranks
from torch_muygps.distributed.search import OwnIndex, merge
from torch_muygps.kriging.problem import Kriged
from torch_muygps.neighbors.rule import NeighborhoodRule
from torch_muygps.neighbors.sectors import Sectors

Fetch = Callable[[list[Tensor]], Sequence[Rows]]
"""Takes the rows wanted of each shard, counted from its start, and returns them."""


def joined(parts: Sequence[Rows], order: Any = slice(None)) -> Rows:
    """The rows of all ``parts``, or those of them that ``order`` names."""
    columns: list[Any] = [None if c[0] is None else torch.cat(c)[order] for c in zip(*parts, strict=True)]
    return Rows(*columns)


class Shard:
    """This rank's ``data``, in the data set that is the ranks' shards end to end.

    Attributes:
        first_row: Where they start in it.
        total: Its number of rows.
        varying: Which of its outputs are not constant.
        noise: Its typical known noise variance, if it has any.
    """

    def __init__(self, data: TrainingData, backend: str, ranks: Ranks) -> None:
        self.data, self.ranks = data, ranks
        extremes = torch.stack(data.held.targets.T.aminmax(dim=1))
        counts, sites, ranges = zip(*ranks.share((data.count, data.first_site(), extremes)), strict=True)
        self.first_row, self.total = sum(counts[: ranks.rank]), sum(counts)
        self._ends = torch.tensor([0, *counts], device=extremes.device).cumsum(0)
        self.varying = (torch.cat(ranges) != ranges[0][0]).any(0)
        self.noise = None
        if (noise := data.held.noise) is not None:
            self.noise = typical_noise(
                noise.double(), lambda part: torch.stack(ranks.share(part)).sum(0)
            ).expand(data.outputs)
        self.index = OwnIndex(data, backend, sites[0], self.first_row)

    def look_up(self, rows: Tensor, fetch: Fetch) -> Rows:
        """The data set's ``rows``, of any shape. As in a tensor, negative ones count from the end."""
        distinct, places = rows % self.total, slice(None)
        if rows.ndim != 1 or (distinct.diff() <= 0).any():  # Sorting costs more than the look-up itself.
            distinct, places = distinct.unique(return_inverse=True)
        runs = distinct.split(torch.searchsorted(distinct, self._ends).diff().tolist())
        return joined(fetch([run - start for run, start in zip(runs, self._ends, strict=False)]), places)

    def fetch_together(self, wanted: list[Tensor]) -> list[Rows]:
        """A ``Fetch`` that all ranks call, each for rows of its own choice."""
        return self.ranks.exchange([self.data.rows(rows) for rows in self.ranks.exchange(wanted)])

    def whole(self, fetch: Fetch) -> TrainingData:
        """The data set of all shards, whose rows come through ``fetch``."""
        return _ShardedData(**vars(self.data), shard=self, fetch=fetch)

    def solver(self, process: LocalProcess, count: int, rule: NeighborhoodRule) -> ChunkSolver:
        """As ``chunk_solver``. All ranks call it equally often, each with its own queries, or with none."""
        ranks = self.ranks
        metric, solver = ranks.share(process.metric())[0], process.solver(count, rule.count)

        def search(
            points: Tensor, k: int, exclude: Tensor | None, sectors: Sectors | None
        ) -> tuple[Tensor, Tensor]:
            asked = ranks.share((points, k, exclude is not None, sectors))
            offers = ranks.exchange([self.index.candidates(metric, *request) for request in asked])
            return merge(offers, k, exclude, sectors)

        def solve(queries: Queries) -> tuple[Tensor, Kriged]:
            sites, exclude = queries.sites, None if queries.own is None else queries.own + self.first_row
            distances, neighbors = rule.select(self.index.frame(metric, search), sites, exclude)
            seen, places = process.gather(neighbors)
            if len(sites) == 0:
                return distances[:, :1], Kriged(seen.residuals, seen.residuals, sites.new_empty(0))
            return distances[:, :1], kriging(process, seen, solver)(queries._replace(own=None), places)

        return solve


@dataclass(frozen=True)
class _ShardedData(TrainingData):
    """Holds one shard, but answers for the whole data set when it is asked for rows by their numbers."""

    _: KW_ONLY
    shard: Shard
    is_whole: ClassVar[bool] = False
    fetch: Fetch

    @property
    def count(self) -> int:
        return self.shard.total

    def varying_outputs(self) -> Tensor:
        return self.shard.varying

    def typical_noise(self) -> Tensor | None:
        return self.shard.noise

    def rows(self, rows: Tensor) -> Rows:
        return self.shard.look_up(rows, self.fetch)

    def sites(self, rows: Tensor | None = None) -> Tensor:
        return self.embed(self.inputs if rows is None else self.rows(rows).inputs, "train_X", observed=True)
