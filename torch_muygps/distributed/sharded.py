"""``ShardedMuyGP``: each rank holds some rows of the data."""

import math
import secrets
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from gpytorch.kernels import Kernel
from gpytorch.means import Mean
from torch import Tensor

from torch_muygps._support.checks import check_count
from torch_muygps.core.local.data import TrainingData
from torch_muygps.core.local.neighborhood import DEFAULT_COUNT
from torch_muygps.core.local.predict import ChunkSolver, Predictor, Queries
from torch_muygps.core.local.process import LocalProcess
from torch_muygps.distributed.agreement import outline, require_same
from torch_muygps.distributed.base import TIMEOUT, CollectiveModel
from torch_muygps.distributed.ranks import join
from torch_muygps.distributed.search import OwnIndex, merge
from torch_muygps.distributed.shards import Shard
from torch_muygps.distributed.start import starting_state
from torch_muygps.distributed.workers import Workers
from torch_muygps.errors import InputError
from torch_muygps.models.local import LocalMuyGP
from torch_muygps.neighbors.rule import NeighborhoodRule
from torch_muygps.neighbors.sectors import Sectors
from torch_muygps.prediction import Prediction

_CANDIDATES_PER_CHUNK = 2**20


class ShardedMuyGP(CollectiveModel):
    """A ``LocalMuyGP`` of data that no one rank holds: the ranks' rows, end to end in the ranks' order.

    Rows may be dealt to the ranks in any way. Each query still gets its exact nearest neighbours. Every rank
    builds the model from its own rows with the same settings, and then makes the same calls.

    Args:
        train_X: This rank's locations, at least one.
        train_Y: Their observations.
        train_Yvar: Their known noise variances.
        covariates: Their covariates, with no missing value. Each shard must have every class.
        covar_module: As for ``LocalMuyGP``, and so are the settings up to ``coordinates``.
        mean_module: A GPyTorch mean.
        nn_count: The number of neighbours.
        anisotropy: The kind of metric.
        neighbors: The search within a shard.
        engine: The kriging engine.
        coordinates: ``"euclidean"`` or ``"lonlat"``.
        timeout: The seconds for which a rank waits for another that is alive but silent.
        limits: As for ``LocalMuyGP``, but values on them count as exact.
        unsupported: ``family``, ``censored`` and the like are refused.
        neighborhood: As for ``LocalMuyGP``, but without patches.
        trend: As for ``LocalMuyGP``.

    Raises:
        InputError: On every rank, if any shard is unusable or the settings differ.
        RankError: From any collective call, if another rank has died or does not answer.
    """

    def __init__(
        self,
        train_X: Any,
        train_Y: Any,
        train_Yvar: Any = None,
        *,
        covariates: Any = None,
        covar_module: Kernel | None = None,
        mean_module: Mean | None = None,
        nn_count: int = DEFAULT_COUNT,
        anisotropy: str = "auto",
        neighbors: str = "auto",
        engine: str = "auto",
        coordinates: str = "euclidean",
        timeout: float = TIMEOUT,
        limits: Any = None,
        neighborhood: str = "auto",
        trend: str = "auto",
        **unsupported: Any,
    ) -> None:
        options: dict[str, Any] = {
            "covar_module": covar_module,
            "mean_module": mean_module,
            "nn_count": nn_count,
            "anisotropy": anisotropy,
            "neighbors": neighbors,
            "engine": engine,
            "coordinates": coordinates,
            "neighborhood": neighborhood,
            "trend": trend,
        }
        ranks = self._ranks = join(timeout)
        with ranks.together(train_X.device if isinstance(train_X, Tensor) else torch.device("cpu")):
            for name in unsupported:
                raise InputError(
                    f"A ShardedMuyGP takes no {name}. For families and censored rows, use a LocalMuyGP."
                )
            model = self._model = LocalMuyGP(
                train_X, train_Y, train_Yvar, covariates=covariates, limits=limits, **options
            )
            model.require_plain_values("ShardedMuyGP", trains=True)
            model.is_shard, model.slack = True, model.slack[:0].flatten()
            if neighborhood == "patches":
                raise InputError(
                    "neighborhood='patches' needs all rows on each rank. Use 'sectors', or DistributedMuyGP."
                )
            inputs, targets, given, noise, *_ = model.training_data.held
            if (columns := model.covariate_columns) and given is not None and given.isnan().any():
                raise InputError(
                    "covariates has missing values, which a ShardedMuyGP cannot take. Fill them."
                )
            layout = {
                "The call": "ShardedMuyGP",
                "The number of columns of train_X": inputs.shape[1],
                "The number of columns of train_Y": targets.shape[1],
                "The number of columns of covariates": None if given is None else given.shape[1],
                "Whether train_Yvar is given": noise is None,
                "The dtype of covariates": None if given is None else str(given.dtype),
                "The names or classes of covariates": columns and str((columns.names, columns.classes)),
                "anisotropy": anisotropy,
                "The columns of train_X": model.columns and str(replace(model.columns, resolutions=())),
            }
            require_same(ranks, layout, "All shards must be of one kind, with the same settings.")
            if columns and given is not None:  # A query's missing covariate is the mean over all shards.
                sums, counts = zip(*ranks.share((given.double().sum(0), len(given))), strict=True)
                model.covariate_columns = columns.with_fills(torch.stack(sums).sum(0)[None] / sum(counts))
            self._shard = Shard(model.training_data, neighbors, ranks)
            model.load_state_dict(starting_state(self._shard, options))
            require_same(ranks, outline(model), "All shards must be of one kind, with the same settings.")
            self._name = ranks.share(secrets.token_hex())[0]

    @property
    def num_observations(self) -> int:
        """The number of training points on all ranks together."""
        return self._shard.total

    def leave_one_out(
        self, *, nn_count: int | None = None, chunk_size: int | None = None, progress: bool | None = None
    ) -> Prediction:
        """Predict each of this rank's own rows from all other rows, on whichever rank they are."""
        model, ranks = self._model, self._ranks
        with self._call("leave_one_out", nn_count=nn_count, chunk_size=chunk_size):
            step = math.ceil(self._chunk_size(nn_count) / ranks.size)  # All ranks bring a chunk at once.
            step = step if chunk_size is None else check_count(chunk_size, "chunk_size")
            rounds = ranks.share(math.ceil(model.num_observations / step))
            predictor = Predictor(self._process(), nn_count, step, self._shown(progress))
            with torch.no_grad():
                solve = self._shard.solver(predictor.process, model.num_observations, predictor.rule())
                result = replace(predictor, solver=lambda *_: solve).leave_one_out()
                for _ in range(max(rounds) - rounds[self.rank]):  # Larger shards still need this one's rows.
                    solve(Queries(none := self._shard.data.first_site()[:0], none))
            return result

    def _chunk_size(self, nn_count: int | None) -> int:
        return math.ceil(_CANDIDATES_PER_CHUNK / Predictor(self._process(), nn_count).rule().count)

    def _require_same_data(self) -> None:
        require_same(self._ranks, {"The model": self._name})

    def _process(self) -> LocalProcess:
        return replace(self._model.process(pooled=False), data=self._shard.whole(self._shard.fetch_together))

    def _fitted_data(self, workers: Workers) -> TrainingData:
        return self._shard.whole(lambda wanted: workers.ask("rows", [(rows,) for rows in wanted]))

    def _own_solver(self, process: LocalProcess, count: int, rule: NeighborhoodRule) -> ChunkSolver:
        return self._shard.solver(process, count, rule)

    def _own_index(self) -> OwnIndex:
        return self._shard.index

    def _tasks(self, index: OwnIndex) -> dict[str, Callable[..., Any]]:
        return {"candidates": index.candidates, "rows": self._shard.data.rows}

    def _search(
        self,
        workers: Workers,
        metric: Tensor,
        points: Tensor,
        k: int,
        exclude: Tensor | None,
        sectors: Sectors | None,
    ) -> tuple[Tensor, Tensor]:
        request = (metric, points, k, exclude is not None, sectors)
        return merge(workers.ask("candidates", [request] * self._ranks.size), k, exclude, sectors)
