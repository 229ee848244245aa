"""``DistributedMuyGP``: every rank holds all the data, and does a share of the work."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torch_muygps.core.common import refuse_on_fantasy
from torch_muygps.core.geometry import version_of
from torch_muygps.core.local.predict import ChunkSolver, Predictor, chunk_solver
from torch_muygps.core.local.process import LocalProcess
from torch_muygps.core.noise import known_noise
from torch_muygps.distributed.agreement import fingerprint, outline, require_same
from torch_muygps.distributed.base import TIMEOUT, CollectiveModel
from torch_muygps.distributed.ranks import join
from torch_muygps.distributed.search import OwnIndex
from torch_muygps.distributed.workers import Workers
from torch_muygps.errors import InputError
from torch_muygps.models.local import LocalMuyGP
from torch_muygps.neighbors.rule import NeighborhoodRule
from torch_muygps.neighbors.sectors import Sectors
from torch_muygps.prediction import Prediction


class DistributedMuyGP(CollectiveModel):
    """Splits the batch of ``fit`` and the queries of ``predict`` across the ranks.

    Every rank wraps a model of the same data, and then makes the same calls. Outside a distributed job there
    is one rank. Under ``torchrun`` the process group is started if the script has not done so.

    Args:
        model: The model. It takes rank 0's hyperparameters, and is trained in place.
        timeout: The seconds for which a rank waits for another that is alive but silent.

    Raises:
        InputError: If the ranks' data or settings differ.
        RankError: From any collective call, if another rank has died or does not answer.
    """

    def __init__(self, model: LocalMuyGP, *, timeout: float = TIMEOUT) -> None:
        self._model, self._ranks = model, join(timeout)
        self._hashed: dict[str, tuple[Tensor, int, str]] = {}
        is_local = isinstance(model, LocalMuyGP)
        with self._ranks.together(model.train_targets.device if is_local else torch.device("cpu")):
            if not is_local:
                raise InputError(f"model must be a LocalMuyGP, not {type(model).__name__}.")
            refuse_on_fantasy("DistributedMuyGP", model.fantasies)
            if model.family or model.censored is not None:
                model.require_plain_values("DistributedMuyGP")
            require_same(self._ranks, {"The call": "DistributedMuyGP"})
            self._require_same_data()
            shapes = str({name: tuple(value.shape) for name, value in model.named_parameters()})
            require_same(self._ranks, outline(model) | {"The shape of the hyperparameters": shapes})
            state = self._ranks.share(dict(model.state_dict()) if self.rank == 0 else None)[0]
        model.load_state_dict(state)

    @property
    def model(self) -> LocalMuyGP:
        """The wrapped model. It knows nothing of the other ranks, so any one may save it or use it alone."""
        return self._model

    def leave_one_out(
        self, *, nn_count: int | None = None, chunk_size: int | None = None, progress: bool | None = None
    ) -> Prediction:
        """As ``LocalMuyGP.leave_one_out``. Each rank gets the whole result."""
        with self._call("leave_one_out", nn_count=nn_count, chunk_size=chunk_size):
            return Predictor(
                self._process(), nn_count, chunk_size, self._shown(progress), self._solver
            ).leave_one_out()

    def _digest(self, name: str, values: Tensor | None) -> str | None:
        """Hashing takes longer than a small prediction, so it is repeated only after a change."""
        if values is None:
            return None
        known = self._hashed.get(name)
        if known is None or known[0] is not values or known[1] != version_of(values):
            known = self._hashed[name] = values, version_of(values), str(fingerprint(values, name))
        return known[2]

    def _require_same_data(self) -> None:
        model = self._model
        data = {
            "train_X": model.train_inputs[0],
            "train_Y": model.train_targets,
            "train_Yvar": None
            if known_noise(model.likelihood) is None
            else model.likelihood.noise_covar.noise,
            "covariates": model.covariates,
            "groups": model.groups,
        }
        require_same(
            self._ranks,
            {name: self._digest(name, values) for name, values in data.items()},
            "Give every rank the same data, in the same order, or use ShardedMuyGP.",
        )

    def _own_solver(self, process: LocalProcess, count: int, rule: NeighborhoodRule) -> ChunkSolver:
        return chunk_solver(process, count, rule)

    def _own_index(self) -> OwnIndex:
        data = self._process().data
        return OwnIndex(data, self._model.neighbors, data.first_site())

    def _tasks(self, index: OwnIndex) -> dict[str, Callable[..., Any]]:
        return {"query": index.query}

    def _search(
        self,
        workers: Workers,
        metric: Tensor,
        points: Tensor,
        k: int,
        exclude: Tensor | None,
        sectors: Sectors | None,
    ) -> tuple[Tensor, Tensor]:
        pieces = self._ranks.pieces(len(points))
        found = workers.ask(
            "query",
            [
                (metric, points[piece], k, None if exclude is None else exclude[piece], sectors)
                for piece in pieces
            ],
        )
        distances, rows = zip(*found, strict=True)
        return torch.cat(distances), torch.cat(rows)
