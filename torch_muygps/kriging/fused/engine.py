"""The fused loops behind torch's autograd."""

from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from torch_muygps._support.checks import require_memory
from torch_muygps.compiled.lanes import WIDTH
from torch_muygps.compiled.threads import map_slices, thread_count
from torch_muygps.errors import InputError, NumericalError
from torch_muygps.kernels.table import matern_table
from torch_muygps.kriging.fused import backward, expansion, forward, shared
from torch_muygps.kriging.fused.correlation import tabulate
from torch_muygps.kriging.problem import EMPTY, JITTERS, NEW_GROUP, Field, Kriged, MaternField
from torch_muygps.kriging.shared import Shared, Solved

_TASK_OPERATIONS = 2**25
"""About half a millisecond: long beside the cost of a call, short enough to balance the threads."""

_TASK_COEFFICIENTS = 2**16


def fused_is_ready() -> bool:
    """Whether the engine is compiled, in this process or on disk. Under autograd its gradients count too."""
    return forward.krige_rows.is_ready() and (
        not torch.is_grad_enabled() or backward.differentiate_rows.is_ready()
    )


def krige_fused(field: Field, queries: Tensor, neighbors: Tensor, roughness: bool = False) -> Kriged:
    """Predict each query from its own neighbours, on the CPU.

    A query's result is the same to the last bit whatever else is in the call, on any number of threads.

    Args:
        field: The observations and their covariance.
        queries: ``q x d``.
        neighbors: Indices of sites, ``q x k``, with ``EMPTY`` in any unused slot.
        roughness: Whether to measure that too. Nothing is then differentiable.

    Returns:
        Predictions that are differentiable once in the field's metric, nu, nuggets and noise factor.

    Raises:
        NumericalError: If no jitter makes a block positive definite.
    """
    metric, nu, offset = _covariance(field)
    learned = (metric, nu, field.nugget, field.noise_factor, offset)
    if torch.is_grad_enabled() and not roughness:
        if any(_tracked(data) for data in (field.sites, field.values, field.noise, queries)):
            raise InputError(
                'The fused engine has no gradients in the data or the queries. Use engine="torch".'
            )
        if any(_tracked(parameter) for parameter in learned):
            return _without_new_offsets(
                Kriged(*_Krige.apply(field, queries, neighbors, *learned)), field, queries
            )
    with torch.no_grad():
        kriged = _Call(field, queries, neighbors).forward(keep_solutions=False, roughness=roughness)[0]
        return _without_new_offsets(kriged, field, queries)


@torch.no_grad()
def solve_fused(field: Field, queries: Tensor, neighbors: Tensor) -> tuple[Kriged, Tensor]:
    """Predict without autograd, and also return each block's ``K^-1 [k, y]`` as ``q x (1 + m) x k``."""
    kriged, solutions = _Call(field, queries, neighbors).forward(keep_solutions=True)
    return _without_new_offsets(kriged, field, queries), solutions


@torch.no_grad()
def solve_shared_fused(field: Field, queries: Tensor, neighbors: Tensor, job: Shared) -> Solved:
    """The compiled form of `solve_shared`, without autograd. All indices must be valid."""
    call, starts, (count, k) = (
        _Call(field, queries, neighbors.flip(1), is_shared=True),
        job.starts.numpy(),
        neighbors.shape,
    )
    scratch = shared.scratch_size(k, call.sites.shape[1], call.values.shape[1])
    require_memory(8 * scratch * thread_count(), f"A patch of {k:,} points", "Lower nn_count.")
    widths = (call.values.shape[1],), (), (), (job.measured, 2), (k * job.has_weights,)
    results, origins = (
        [np.empty((len(queries), *width)) for width in widths],
        call.sites[call.neighbors[:, -1]],
    )

    def task(rows: slice) -> int:
        return shared.krige_shared_rows(
            *(call.sites, call.values, call.details, call.metric, call.nugget, call.noise_factor),
            *(call.group_nugget, call.table, call.ends, call.queries, call.groups, origins[rows]),
            *(call.neighbors[rows], starts[rows.start : rows.stop + 1], *results, np.empty(scratch)),
        )

    _check(map_slices(task, count, 2 * WIDTH), len(call.sites))
    solved = Solved(*map(torch.from_numpy, results))
    return solved._replace(variance=_without_new_offsets(Kriged(*solved[:3]), field, queries).variance)


def _check(statuses: list[int], sites: int) -> None:
    if forward.BAD_INDEX in statuses:
        raise InputError(f"neighbors must hold indices below {sites}, or {EMPTY}.")
    if forward.SINGULAR in statuses:
        raise NumericalError(f"A neighbourhood is not positive definite even with jitter {JITTERS[-1]:g}.")


def _covariance(field: Field) -> tuple[Tensor, Tensor, Tensor | None]:
    """The metric, nu, and the variance of any groups' offsets."""
    parts = (field.metric, field.nu, None) if isinstance(field, MaternField) else field.fused
    if parts is None:
        raise InputError("The fused engine takes only the Matern kernel, with or without groups.")
    return parts


def _without_new_offsets(kriged: Kriged, field: Field, queries: Tensor) -> Kriged:
    """The loop counts each query's offset into its variance, but a new group's is not latent."""
    if (offset := _covariance(field)[2]) is None:
        return kriged
    return kriged._replace(variance=(kriged.variance - offset * (queries[:, -1] == NEW_GROUP)).clamp_min(0))


def expand_fused(
    field: Field, queries: Tensor, homes: Tensor, neighbors: Tensor, coefficients: Tensor
) -> Tensor:
    """The compiled form of `LocalExpansion.mean`. All indices must be valid, and none ``EMPTY``."""
    matrix, nu, _ = _covariance(field)
    metric = np.array(_array(matrix), ndmin=2)
    sites, points = (_array(part[:, : len(matrix)]) for part in (field.sites, queries))
    chosen, members, weights = homes.numpy(), neighbors.numpy(), _array(coefficients)
    table, ends = tabulate(nu.item())
    mean, (_, outputs, k) = np.empty((len(points), weights.shape[1])), weights.shape

    def task(rows: slice) -> None:
        expansion.expand_rows(
            *(sites, metric, table, ends, points[rows], members.take(chosen[rows], 0).astype(np.int64)),
            *(weights.take(chosen[rows], 0), mean[rows], np.empty(expansion.scratch_size(k, sites.shape[1]))),
        )

    map_slices(task, len(points), max(WIDTH, _TASK_COEFFICIENTS // (k * outputs)))
    return torch.from_numpy(mean)


def queries_per_task(k: int, dim: int) -> int:
    """How many queries with ``k`` neighbours a thread takes at once. Gradients are summed task by task."""
    size = k + 3
    return WIDTH * max(1, _TASK_OPERATIONS // (WIDTH * size * size * (size // 3 + dim + 20)))


def _tracked(tensor: Tensor | None) -> bool:
    return tensor is not None and tensor.requires_grad


def _array(tensor: Tensor) -> np.ndarray:
    return np.asarray(tensor.detach().numpy(), dtype=np.float64)


def _details(field: Field, groups: Tensor | None) -> np.ndarray:
    """The table that ``gather_details`` reads, with no more columns than it needs."""
    columns = [field.noise, None if field.shares is None else field.shares - 1, groups]
    while columns and columns[-1] is None:
        columns.pop()
    if len(columns) == 1 and field.noise is not None:
        return _array(field.noise)[:, None]
    filled = [np.zeros(len(field.sites)) if column is None else _array(column) for column in columns]
    return np.column_stack(filled) if filled else np.empty((0, 1))


class _Call:
    """One problem as arrays. The loops check no shapes, so all are checked here."""

    def __init__(self, field: Field, queries: Tensor, neighbors: Tensor, is_shared: bool = False) -> None:
        (metric, nu, offset), sites, groups = _covariance(field), field.sites, None
        self.groups, self.group_nugget = np.empty(0), 0.0
        if offset is not None:
            self.groups, self.group_nugget = _array(queries[:, -1]), offset.item()
            sites, queries, groups = sites[:, :-1], queries[:, :-1], sites[:, -1]
        self.sites, self.values, self.queries = _array(sites), _array(field.values), _array(queries)
        self.neighbors = np.ascontiguousarray(neighbors.numpy(), dtype=np.int64)
        self.metric, self.details = np.array(_array(metric), ndmin=2), _details(field, groups)
        self.nu, self.nugget = nu.item(), field.nugget.item()
        self.noise_factor = 1.0 if field.noise_factor is None else field.noise_factor.item()
        count, dim = self.sites.shape
        if (
            self.queries.shape != (len(queries if is_shared else neighbors), dim)
            or self.metric.shape not in ((1, dim), (dim, dim))
            or len(self.values) != count
            or len(self.details) not in (0, count)
        ):
            raise InputError(
                "The shapes of the sites, values, noise, metric, queries and neighbors disagree."
            )
        if not (
            self.nu > 0
            and np.isfinite([*self.metric.flat, self.nugget, self.noise_factor, self.group_nugget]).all()
        ):
            raise NumericalError("The hyperparameters must be finite, and nu must be positive.")
        if not np.isfinite(self.queries).all():
            raise InputError("queries has NaN or infinite values.")
        self.table, self.ends = tabulate(self.nu)
        self.step = queries_per_task(self.neighbors.shape[1], dim)

    def forward(self, *, keep_solutions: bool, roughness: bool = False) -> tuple[Kriged, Tensor]:
        (count, k), outputs = self.neighbors.shape, self.values.shape[1]
        scratch = forward.scratch_size(k, self.sites.shape[1], outputs)
        shape = (count if keep_solutions else 0, 1 + outputs, k)
        require_memory(
            8 * (scratch * min(thread_count(), count) + shape[0] * shape[1] * k),
            f"Kriging {count:,} points from {k:,} neighbours each",
            "Lower nn_count.",
        )
        results = np.empty((count, outputs)), np.empty(count), np.empty(count), np.empty(shape)
        measured = np.empty((count if roughness else 0, outputs, 2))

        def task(rows: slice) -> int:
            return forward.krige_rows(
                *(self.sites, self.values, self.details, self.metric),
                *(self.nugget, self.noise_factor, self.group_nugget),
                *(self.table, self.ends, self.queries[rows], self.groups[rows]),
                np.ascontiguousarray(self.neighbors[rows, :: -1 if roughness else 1]),
                *(result[rows] for result in (*results, measured)),
                np.empty(scratch),
            )

        _check(map_slices(task, count, self.step), len(self.sites))
        mean, variance, jitter, solutions = map(torch.from_numpy, results)
        return Kriged(mean, variance, jitter, torch.from_numpy(measured) if roughness else None), solutions

    def backward(self, *saved: np.ndarray, in_nu: bool) -> tuple[np.ndarray, ...]:
        """Return the five gradients, given the solutions and the gradients in mean and variance."""
        nu_table = matern_table(self.nu, 1).coefficients if in_nu else self.table
        scratch = backward.scratch_size(self.neighbors.shape[1], self.sites.shape[1])

        def task(rows: slice) -> np.ndarray:
            gradients = np.zeros(4 + self.metric.size)
            gradients[:4] = backward.differentiate_rows(
                *(self.sites, self.details, self.metric, self.table, nu_table, self.ends),
                *(part[rows] for part in (self.queries, self.groups, self.neighbors, *saved)),
                gradients[4:].reshape(self.metric.shape),
                np.empty(scratch),
            )
            return gradients

        total = sum(map_slices(task, len(self.queries), self.step), np.zeros(4 + self.metric.size))
        return total[4:], *total[:4, None]


class _Krige(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, field: Field, queries: Tensor, neighbors: Tensor, *learned: Tensor | None
    ) -> tuple[Tensor, ...]:
        ctx.call = _Call(field, queries, neighbors)
        kriged, solutions = ctx.call.forward(keep_solutions=True)
        # Saving the data makes autograd refuse a backward pass after they were changed in place.
        ctx.save_for_backward(solutions, kriged.variance, field.sites, field.noise, queries, neighbors)
        ctx.shapes = [None if parameter is None else parameter.shape for parameter in learned]
        ctx.mark_non_differentiable(kriged.jitter)
        return kriged[:3]

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, for_mean: Tensor, for_variance: Tensor, _: Tensor) -> tuple[Tensor | None, ...]:
        solutions, variance = ctx.saved_tensors[:2]
        needed = ctx.needs_input_grad[3:]
        gradients = ctx.call.backward(
            _array(solutions),
            _array(for_mean),
            _array(for_variance) * (_array(variance) > 0),
            in_nu=needed[1],
        )
        parts = zip(gradients, ctx.shapes, needed, strict=True)
        return (
            *(None,) * 3,
            *(torch.tensor(g).reshape(shape) if need else None for g, shape, need in parts),
        )
