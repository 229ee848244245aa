"""What the two distributed models share: calls that all ranks make together."""

from abc import abstractmethod
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torch_muygps.core.geometry import MetricIndex
from torch_muygps.core.hyperparameters import restored_on_error
from torch_muygps.core.local.data import TrainingData
from torch_muygps.core.local.predict import ChunkSolver, Predictor, Queries
from torch_muygps.core.local.process import LocalProcess
from torch_muygps.distributed.agreement import outline, require_same, require_same_state
from torch_muygps.distributed.engine import EngineWorker, SplitEngine, SplitSolver
from torch_muygps.distributed.ranks import Ranks
from torch_muygps.distributed.search import OwnIndex
from torch_muygps.distributed.workers import Workers
from torch_muygps.errors import InputError
from torch_muygps.kriging.problem import Kriged, concatenate
from torch_muygps.kriging.solver import Solver
from torch_muygps.models.local import LocalMuyGP
from torch_muygps.neighbors.rule import NeighborhoodRule
from torch_muygps.neighbors.sectors import Sectors
from torch_muygps.prediction import Prediction
from torch_muygps.training.dispatch import TrainsItself, routine_for
from torch_muygps.training.report import FitReport

TIMEOUT = 600.0


@dataclass(frozen=True)
class SpreadProcess(LocalProcess):
    """What the fit on rank 0 sees: a process whose searches and solves are the work of all ranks."""

    is_spread = True
    split_engine: SplitEngine
    own_index: OwnIndex
    search: Callable[..., tuple[Tensor, Tensor]]

    def solver(self, blocks: float, k: int, repeatable: bool = False) -> Solver:
        return SplitSolver(super().solver(blocks, k, repeatable).fused, self.split_engine)

    def index(self) -> MetricIndex:
        metric = self.index_metric()
        return self.own_index.frame(metric, partial(self.search, metric))


class CollectiveModel(TrainsItself):
    """A model whose ``fit``, ``predict`` and ``leave_one_out`` all ranks call together."""

    _model: LocalMuyGP
    _ranks: Ranks

    @property
    def rank(self) -> int:
        """This process's number, from 0."""
        return self._ranks.rank

    def hyperparameters(self) -> dict[str, Any]:
        """See ``LocalMuyGP.hyperparameters``. Any rank may call it alone."""
        return self._model.hyperparameters()

    def set_hyperparameters(self, **values: Any) -> None:
        """See ``LocalMuyGP.set_hyperparameters``. All ranks must set the same values."""
        self._model.set_hyperparameters(**values)

    def state_dict(self) -> dict[str, Any]:
        """The hyperparameters, without the data, as a ``LocalMuyGP`` has them. Any rank may call it alone."""
        return self._model.state_dict()

    def load_state_dict(self, state_dict: Mapping[str, Any]) -> None:
        """Load the hyperparameters of such a model, or of a ``LocalMuyGP``. All ranks must load the same."""
        self._model.load_state_dict(state_dict)

    def predict(
        self,
        X: Any,
        *,
        covariates: Any = None,
        noise: Any = None,
        nn_count: int | None = None,
        chunk_size: int | None = None,
        progress: bool | None = None,
        groups: Any = None,
    ) -> Prediction:
        """As ``LocalMuyGP.predict``. All ranks give the same arguments, and each gets the whole result."""
        with self._call(
            "predict",
            X=X,
            covariates=covariates,
            noise=noise,
            nn_count=nn_count,
            chunk_size=chunk_size,
            groups=groups,
        ):
            step = self._chunk_size(nn_count) if chunk_size is None else chunk_size
            predictor = Predictor(self._process(), nn_count, step, self._shown(progress), self._solver)
            return predictor.predict(X, covariates, noise, groups)

    def run_fit(self, options: dict[str, Any]) -> FitReport:
        """What ``fit`` does with such a model: rank 0 trains it, and the others search and solve."""
        model, ranks = self._model, self._ranks
        if options.get("separate_outputs"):
            raise InputError(
                "separate_outputs is for a LocalMuyGP in one process. Here, use a model for each output."
            )
        options = {"separate_outputs": False} | options
        arguments = {name: value for name, value in options.items() if name != "progress"}
        with restored_on_error(model), self._call("fit", **arguments):
            model.require_plain_values("A distributed fit", trains=True)
            engine, index, outcome = EngineWorker(model.hyper.correlation), self._own_index(), None
            workers = Workers(ranks, forward=engine.forward, backward=engine.backward, **self._tasks(index))
            if ranks.rank == 0:
                parts: dict[str, Any] = vars(self._process()) | {"data": self._fitted_data(workers)}
                search = partial(self._search, workers)
                process = SpreadProcess(
                    **parts, split_engine=SplitEngine(workers), own_index=index, search=search
                )
                outcome = routine_for(model, options)(process, **options), dict(model.state_dict())
                workers.dismiss()
            else:
                workers.serve()
            report, state = ranks.share(outcome)[0]
            model.load_state_dict(state)
        self._process().caches.warned_of_distance = False
        return report

    @contextmanager
    def _call(self, name: str, /, **arguments: Any) -> Iterator[None]:
        """Check that all ranks make this call on the same model, and run the block on them together."""
        with self._ranks.together(self._model.train_targets.device):
            require_same(self._ranks, {"The call": name, **arguments, **outline(self._model)})
            self._require_same_data()
            require_same_state(self._ranks, self._model)
            yield

    def _solver(self, process: LocalProcess, count: int, rule: NeighborhoodRule) -> ChunkSolver:
        """As ``chunk_solver``, for chunks that all ranks have."""
        solve_piece, ranks = self._own_solver(process, count, rule), self._ranks

        def solve(queries: Queries) -> tuple[Tensor, Kriged]:
            piece = ranks.pieces(len(queries.sites))[ranks.rank]
            distances, kriged = solve_piece(queries.cut(piece))
            nearest, parts = zip(*ranks.share((distances[:, :1], kriged)), strict=True)
            return torch.cat(nearest), concatenate(parts)

        return solve

    def _chunk_size(self, nn_count: int | None) -> int | None:
        """The default number of queries in a chunk, if it is not one process's."""
        return None

    def _shown(self, progress: bool | None) -> bool | None:
        return progress if self.rank == 0 else False

    def _process(self) -> LocalProcess:
        """The process that a prediction sees."""
        return self._model.process()

    def _fitted_data(self, workers: Workers) -> TrainingData:
        """The data that a fit sees."""
        return self._process().data

    def __reduce__(self) -> Any:
        raise InputError(f"A {type(self).__name__} cannot be copied or pickled. Store its state_dict().")

    @abstractmethod
    def _require_same_data(self) -> None:
        """Raise unless the ranks' models belong to one data set."""

    @abstractmethod
    def _own_solver(self, process: LocalProcess, count: int, rule: NeighborhoodRule) -> ChunkSolver:
        """As ``chunk_solver``, for this rank's piece of each chunk."""

    @abstractmethod
    def _own_index(self) -> OwnIndex:
        """The index of the rows that this rank holds."""

    @abstractmethod
    def _tasks(self, index: OwnIndex) -> dict[str, Callable[..., Any]]:
        """What a fit may ask of this rank, apart from kriging."""

    @abstractmethod
    def _search(
        self,
        workers: Workers,
        metric: Tensor,
        points: Tensor,
        k: int,
        exclude: Tensor | None,
        sectors: Sectors | None,
    ) -> tuple[Tensor, Tensor]:
        """On rank 0, answer ``NeighborIndex.query`` with the help of the ``_tasks``."""
