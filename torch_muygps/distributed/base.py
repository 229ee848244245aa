"""What the two distributed models share: calls that all ranks make together."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import cache, partial
from typing import Any, Self

import torch
from torch import Tensor

from torch_muygps.distributed.agreement import outline, require_same, require_same_state
from torch_muygps.distributed.crew import Crew
from torch_muygps.distributed.engine import Piece, Splitter, concatenate
from torch_muygps.distributed.ranks import Ranks
from torch_muygps.distributed.search import AskedIndex, OwnIndex
from torch_muygps.errors import InputError
from torch_muygps.kriging.engines import Engine
from torch_muygps.kriging.problem import Kriged
from torch_muygps.models.geometry import MetricIndex
from torch_muygps.models.hyperparameters import restored_on_error
from torch_muygps.models.local import LocalMuyGP
from torch_muygps.models.local_prediction import ChunkSolver, predict
from torch_muygps.prediction import Prediction
from torch_muygps.training.dispatch import fit
from torch_muygps.training.report import FitReport

TIMEOUT = 600.0


@cache
def _blend(view: type, model: type) -> type:
    """A user's subclass keeps its methods and its name."""
    return type(model.__name__, (view, model), {})


class View(LocalMuyGP):
    """A model that shares another's modules and data, but some of whose methods differ."""

    @classmethod
    def of(cls, model: LocalMuyGP, **attributes: Any) -> Self:
        view: Any = object.__new__(_blend(cls, type(model)))
        vars(view).update(vars(model), **attributes)
        return view


class Leader(View):
    """What the fit on rank 0 sees: a model whose searches and solves are the work of all ranks."""

    splitter: Splitter
    own_index: OwnIndex
    search: Callable[..., tuple[Tensor, Tensor]]

    def choose_engine(self, *args: Any, **options: Any) -> Engine:
        return partial(self.splitter.krige, super().choose_engine(*args, **options))

    def neighbor_index(self) -> MetricIndex:
        metric = self.metric()
        frame: Any = self.own_index.frame(metric)
        frame.index = AskedIndex(partial(self.search, metric))
        return frame


class CollectiveModel(ABC):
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
    ) -> Prediction:
        """As ``LocalMuyGP.predict``. All ranks give the same arguments, and each gets the whole result."""
        shown = self._shown(progress)
        with self._call(
            "predict", X=X, covariates=covariates, noise=noise, nn_count=nn_count, chunk_size=chunk_size
        ):
            view, step = self._view(), self._chunk_size(nn_count) if chunk_size is None else chunk_size
            result = predict(view, X, covariates, noise, nn_count, step, shown, self._solver)
        self._model.warned_of_distance = view.warned_of_distance
        return result

    def _fit_together(self, options: dict[str, Any]) -> FitReport:
        """What ``fit`` does with such a model."""
        model, ranks = self._model, self._ranks
        arguments = {name: value for name, value in options.items() if name != "progress"}
        with restored_on_error(model):
            distance = model.checked_distance.clone()
            try:
                with self._call("fit", **arguments):
                    piece, index, outcome = Piece(model.covar_module.base_kernel), self._own_index(), None
                    crew = Crew(ranks, forward=piece.forward, backward=piece.backward, **self._tasks(index))
                    if ranks.rank == 0:
                        leader = self._leader(crew, splitter=Splitter(crew), own_index=index)
                        outcome = fit(leader, **options), dict(model.state_dict())
                        crew.dismiss()
                    else:
                        crew.serve()
                    report, state = ranks.share(outcome)[0]
                    model.load_state_dict(state)
            except BaseException:
                model.checked_distance.copy_(distance)
                raise
        model.warned_of_distance = False
        return report

    @contextmanager
    def _call(self, name: str, /, **arguments: Any) -> Iterator[None]:
        """Check that all ranks make this call on the same model, and run the block on them together."""
        with self._ranks.together(self._model.train_targets.device):
            require_same(self._ranks, {"The call": name, **arguments, **outline(self._model)})
            self._require_same_data()
            require_same_state(self._ranks, self._model)
            yield

    def _solver(self, _: LocalMuyGP, count: int, k: int) -> ChunkSolver:
        """As ``chunk_solver``, for chunks that all ranks have."""
        solve_piece, ranks = self._own_solver(count, k), self._ranks

        def solve(queries: Tensor, own: Tensor | None) -> tuple[Tensor, Kriged]:
            piece = ranks.pieces(len(queries))[ranks.rank]
            distances, kriged = solve_piece(queries[piece], cut(own, piece))
            nearest, parts = zip(*ranks.share((distances[:, :1], kriged)), strict=True)
            return torch.cat(nearest), concatenate(parts)

        return solve

    def _chunk_size(self, nn_count: int | None) -> int | None:
        """The default number of queries in a chunk, if it is not one process's."""
        return None

    def _shown(self, progress: bool | None) -> bool | None:
        return progress if self.rank == 0 else False

    def __reduce__(self) -> Any:
        raise InputError(f"A {type(self).__name__} cannot be copied or pickled. Store its state_dict().")

    @abstractmethod
    def _require_same_data(self) -> None:
        """Raise unless the ranks' models belong to one data set."""

    @abstractmethod
    def _view(self) -> LocalMuyGP:
        """The model that a prediction sees."""

    @abstractmethod
    def _own_solver(self, count: int, k: int) -> ChunkSolver:
        """As ``chunk_solver``, for this rank's piece of each chunk."""

    @abstractmethod
    def _own_index(self) -> OwnIndex:
        """The index of the rows that this rank holds."""

    @abstractmethod
    def _tasks(self, index: OwnIndex) -> dict[str, Callable[..., Any]]:
        """What the ``_leader`` may ask of this rank, apart from kriging."""

    @abstractmethod
    def _leader(self, crew: Crew, **attributes: Any) -> Leader:
        """The model that a fit sees."""


def cut(rows: Tensor | None, piece: slice) -> Tensor | None:
    """A piece of the ``rows`` to leave out, if there are any."""
    return None if rows is None else rows[piece]


def first_site(model: LocalMuyGP) -> Tensor:
    """The first training site, ``1 x d``."""
    with torch.no_grad():
        return model.sites(model.train_targets.new_zeros(1, dtype=torch.long))
