"""A kriging engine that splits a batch across the ranks, under autograd.

A fit magnifies rounding: on a grid, the last bit of the metric decides between tied neighbours. So the batch
is cut where the fused engine would cut it, and the gradients of those runs are added in the engine's order.
"""

import copy
import itertools
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from gpytorch.kernels import Kernel
from torch import Tensor
from torch.autograd.function import once_differentiable

from torch_muygps.compiled.threads import map_slices
from torch_muygps.core.terms.total import TermSum
from torch_muygps.distributed.workers import Workers
from torch_muygps.kriging.problem import Field, KernelField, Kriged, MaternField, concatenate
from torch_muygps.kriging.solver import Solver

_Columns = tuple[Tensor, Tensor | None]
"""A field's values and noise."""


class _Request(NamedTuple):
    """One call, for one rank. ``batch`` and ``columns`` are sent only the first time."""

    call_id: int
    fused_step: int | None
    is_matern: bool
    learned: list[Tensor | None]
    tracked: list[bool]
    batch: tuple[Tensor, Tensor, Tensor] | None
    columns: _Columns | int


def _learned(field: Field) -> list[Tensor | None]:
    own = [field.metric, field.nu] if isinstance(field, MaternField) else field.kernel.parameters()
    return [field.nugget, field.noise_factor, *own]


def _is_same(one: Tensor | None, other: Tensor | None) -> bool:
    return one is other or (one is not None and other is not None and torch.equal(one, other))


class EngineWorker:
    """One rank's part of the current batch, and the graphs that wait for their backward pass."""

    def __init__(self, kernel: Kernel) -> None:
        self._kernel = kernel
        self._columns: list[_Columns] = []
        self._graphs: dict[int, tuple[list[Tensor], list[Kriged]]] = {}

    def _field(self, request: _Request, values: Tensor, noise: Tensor | None) -> Field:
        learned: list[Any] = [
            value if value is None else value.detach().requires_grad_(tracked)
            for value, tracked in zip(request.learned, request.tracked, strict=True)
        ]
        nugget, factor, *own = learned
        if request.is_matern:
            return MaternField(self._sites, values, own[0], own[1], nugget, noise, factor)
        kernel = copy.deepcopy(self._kernel)
        for parameter, value in zip(kernel.parameters(), own, strict=True):
            parameter.requires_grad_(value.requires_grad).data = value.detach()
        return KernelField(self._sites, values, kernel, nugget, noise, factor)

    def forward(self, request: _Request) -> Kriged | None:
        """Krige this rank's queries, if it has any."""
        if request.batch is not None:
            self._sites, self._queries, self._neighbors = request.batch
            self._columns, self._graphs = [], {}
        if not isinstance(request.columns, int):
            self._columns.append(request.columns)
        field = self._field(
            request, *self._columns[request.columns if isinstance(request.columns, int) else -1]
        )
        solver = Solver(bool(request.fused_step))
        count, has_gradient = len(self._queries), any(request.tracked)

        def run(rows: slice) -> Kriged:
            with torch.set_grad_enabled(has_gradient):
                return solver.krige(field, self._queries[rows], self._neighbors[rows])

        runs = map_slices(run, count, (has_gradient and request.fused_step) or max(count, 1))
        if has_gradient:
            self._graphs[request.call_id] = (
                [v for v in _learned(field) if v is not None and v.requires_grad],
                runs,
            )
        with torch.no_grad():
            return concatenate(runs) if runs else None

    def backward(self, call_id: int, for_mean: Tensor, for_variance: Tensor) -> list[Tensor]:
        """For each tracked hyperparameter, the gradients of the runs, stacked."""
        leaves, runs = self._graphs.pop(call_id)
        sizes = [len(run.mean) for run in runs]
        seeds = list(zip(for_mean.split(sizes), for_variance.split(sizes), strict=True)) if runs else []

        def differentiate(place: slice) -> tuple[Tensor, ...]:
            run, seed = runs[place.start], seeds[place.start]
            return torch.autograd.grad((run.mean, run.variance), leaves, seed, materialize_grads=True)

        return [torch.stack(slopes) for slopes in zip(*map_slices(differentiate, len(runs), 1), strict=True)]


class SplitEngine:
    """Rank 0's side. It remembers what the ranks hold, so that a step sends only hyperparameters."""

    def __init__(self, workers: Workers) -> None:
        self._workers, self._call_ids = workers, itertools.count()
        self._batch: tuple[Tensor, ...] = ()
        self._columns: list[_Columns] = []

    def krige(self, fused: bool, field: Field, queries: Tensor, neighbors: Tensor) -> Kriged:
        """Return what a ``Solver`` would. No gradient goes to the data or the queries."""
        step = None
        if fused:
            from torch_muygps.kriging.fused.engine import queries_per_task

            step = queries_per_task(neighbors.shape[1], queries.shape[1])
        if self._workers.ranks.size == 1 or len(queries) <= (step or 1):
            return Solver(fused).krige(field, queries, neighbors)
        pieces, batch = self._workers.ranks.pieces(len(queries), step or 1), (field.sites, queries, neighbors)
        is_new = [*map(id, batch)] != [*map(id, self._batch)]
        if is_new:
            self._batch, self._columns = batch, []
        learned = _learned(field)
        tracked = [torch.is_grad_enabled() and v is not None and v.requires_grad for v in learned]
        call_id, columns = next(self._call_ids), self._place((field.values, field.noise))
        request = _Request(call_id, step, isinstance(field, MaternField), learned, tracked, None, columns)
        requests = [
            (request._replace(batch=(field.sites, queries[rows], neighbors[rows])) if is_new else request,)
            for rows in pieces
        ]
        leaves = itertools.compress(learned, tracked)
        return Kriged(*_Split.apply(self._workers, requests, pieces, *leaves))

    def _place(self, columns: _Columns) -> _Columns | int:
        """The place of ``columns`` among those that the ranks hold, or themselves if they are new."""
        for place, known in enumerate(self._columns):
            if all(map(_is_same, columns, known)):
                return place
        self._columns.append(columns)
        return columns


@dataclass(frozen=True)
class SplitSolver(Solver):
    """Hands the local solves of a fit to an ``engine``."""

    engine: SplitEngine

    def krige(
        self,
        field: Field,
        queries: Tensor,
        neighbors: Tensor,
        roughness: bool = False,
        own: Tensor | None = None,
    ) -> Kriged:
        # The roughness is measured only a few times, and the ranks are not sent repeats or further terms.
        has_terms = isinstance(field, KernelField) and isinstance(field.kernel, TermSum)
        if roughness or has_terms or field.shares is not None or self.is_dense(field, neighbors, own):
            return super().krige(field, queries, neighbors, roughness, own)
        return self.engine.krige(self.fused, field, queries, neighbors)


class _Split(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, workers: Workers, requests: list[tuple[_Request]], pieces: list[slice], *_: Tensor
    ) -> tuple[Tensor, ...]:
        ctx.workers, ctx.call_id, ctx.pieces = workers, requests[0][0].call_id, pieces
        kriged = concatenate([*filter(None, workers.ask("forward", requests))])
        ctx.mark_non_differentiable(kriged.jitter)
        return kriged[:3]

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, for_mean: Tensor, for_variance: Tensor, _: Tensor) -> tuple[Any, ...]:
        seeds = [(ctx.call_id, for_mean[rows], for_variance[rows]) for rows in ctx.pieces]
        by_leaf = zip(*filter(None, ctx.workers.ask("backward", seeds)), strict=True)
        return None, None, None, *(sum(torch.cat(slopes).unbind()) for slopes in by_leaf)
