"""A kriging engine that splits a batch across the ranks, under autograd.

A fit magnifies rounding: on a grid, the last bit of the metric decides between tied neighbours. So the batch
is cut where the fused engine would cut it, and the gradients of those runs are added in the engine's order.
"""

import copy
import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from gpytorch.kernels import Kernel
from torch import Tensor
from torch.autograd.function import once_differentiable

from torch_muygps.compiled.threads import map_slices
from torch_muygps.distributed.crew import Crew
from torch_muygps.kriging.batched import krige_batched
from torch_muygps.kriging.engines import Engine
from torch_muygps.kriging.problem import Field, KernelField, Kriged, MaternField

_Columns = tuple[Tensor, Tensor | None]
"""A field's values and noise."""


class _Order(NamedTuple):
    """One call, for one rank. ``batch`` and ``columns`` are sent only the first time."""

    ticket: int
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


def concatenate(parts: Sequence[Any]) -> Kriged:
    """Join the results of consecutive runs of queries."""
    return Kriged(*(torch.cat(column) for column in zip(*parts, strict=True)))


class Piece:
    """One rank's part of the current batch, and the graphs that wait for their backward pass."""

    def __init__(self, kernel: Kernel) -> None:
        self._kernel = kernel
        self._columns: list[_Columns] = []
        self._graphs: dict[int, tuple[list[Tensor], list[Kriged]]] = {}

    def _field(self, order: _Order, values: Tensor, noise: Tensor | None) -> Field:
        learned: list[Any] = [
            value if value is None else value.detach().requires_grad_(tracked)
            for value, tracked in zip(order.learned, order.tracked, strict=True)
        ]
        nugget, factor, *own = learned
        if order.is_matern:
            return MaternField(self._sites, values, own[0], own[1], nugget, noise, factor)
        kernel = copy.deepcopy(self._kernel)
        for parameter, value in zip(kernel.parameters(), own, strict=True):
            parameter.requires_grad_(value.requires_grad).data = value.detach()
        return KernelField(self._sites, values, kernel, nugget, noise, factor)

    def forward(self, order: _Order) -> Kriged | None:
        """Krige this rank's queries, if it has any."""
        if order.batch is not None:
            self._sites, self._queries, self._neighbors = order.batch
            self._columns, self._graphs = [], {}
        if not isinstance(order.columns, int):
            self._columns.append(order.columns)
        field = self._field(order, *self._columns[order.columns if isinstance(order.columns, int) else -1])
        engine: Engine = krige_batched
        if order.fused_step:
            from torch_muygps.kriging.fused import krige_fused as engine
        count, has_gradient = len(self._queries), any(order.tracked)

        def run(rows: slice) -> Kriged:
            with torch.set_grad_enabled(has_gradient):
                return engine(field, self._queries[rows], self._neighbors[rows])

        runs = map_slices(run, count, (has_gradient and order.fused_step) or max(count, 1))
        if has_gradient:
            self._graphs[order.ticket] = (
                [v for v in _learned(field) if v is not None and v.requires_grad],
                runs,
            )
        with torch.no_grad():
            return concatenate(runs) if runs else None

    def backward(self, ticket: int, for_mean: Tensor, for_variance: Tensor) -> list[Tensor]:
        """For each tracked hyperparameter, the gradients of the runs, stacked."""
        leaves, runs = self._graphs.pop(ticket)
        sizes = [len(run.mean) for run in runs]
        seeds = list(zip(for_mean.split(sizes), for_variance.split(sizes), strict=True)) if runs else []

        def differentiate(place: slice) -> tuple[Tensor, ...]:
            run, seed = runs[place.start], seeds[place.start]
            return torch.autograd.grad((run.mean, run.variance), leaves, seed, materialize_grads=True)

        return [torch.stack(slopes) for slopes in zip(*map_slices(differentiate, len(runs), 1), strict=True)]


class Splitter:
    """Rank 0's side. It remembers what the ranks hold, so that a step sends only hyperparameters."""

    def __init__(self, crew: Crew) -> None:
        self._crew, self._tickets = crew, itertools.count()
        self._batch: tuple[Tensor, ...] = ()
        self._columns: list[_Columns] = []

    def krige(self, engine: Engine, field: Field, queries: Tensor, neighbors: Tensor) -> Kriged:
        """Return what ``engine`` would. No gradient goes to the data or the queries."""
        step = None
        if engine is not krige_batched and isinstance(field, MaternField):
            from torch_muygps.kriging.fused.engine import _Call

            step = _Call(field, queries[:0], neighbors[:0]).step
        if self._crew.ranks.size == 1 or len(queries) <= (step or 1):
            return engine(field, queries, neighbors)
        pieces, batch = self._crew.ranks.pieces(len(queries), step or 1), (field.sites, queries, neighbors)
        is_new = [*map(id, batch)] != [*map(id, self._batch)]
        if is_new:
            self._batch, self._columns = batch, []
        learned = _learned(field)
        tracked = [torch.is_grad_enabled() and v is not None and v.requires_grad for v in learned]
        ticket, columns = next(self._tickets), self._place((field.values, field.noise))
        order = _Order(ticket, step, isinstance(field, MaternField), learned, tracked, None, columns)
        orders = [
            (order._replace(batch=(field.sites, queries[rows], neighbors[rows])) if is_new else order,)
            for rows in pieces
        ]
        leaves = itertools.compress(learned, tracked)
        return Kriged(*_Split.apply(self._crew, orders, pieces, *leaves))

    def _place(self, columns: _Columns) -> _Columns | int:
        for place, known in enumerate(self._columns):
            if all(map(_is_same, columns, known)):
                return place
        self._columns.append(columns)
        return columns


class _Split(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, crew: Crew, orders: list[tuple[_Order]], pieces: list[slice], *_: Tensor
    ) -> tuple[Tensor, ...]:
        ctx.crew, ctx.ticket, ctx.pieces = crew, orders[0][0].ticket, pieces
        kriged = concatenate([*filter(None, crew.ask("forward", orders))])
        ctx.mark_non_differentiable(kriged.jitter)
        return tuple(kriged)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, for_mean: Tensor, for_variance: Tensor, _: Tensor) -> tuple[Any, ...]:
        seeds = [(ctx.ticket, for_mean[rows], for_variance[rows]) for rows in ctx.pieces]
        by_leaf = zip(*filter(None, ctx.crew.ask("backward", seeds)), strict=True)
        return None, None, None, *(sum(torch.cat(slopes).unbind()) for slopes in by_leaf)
