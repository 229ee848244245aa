"""What a local model derives from its data.

``index`` and ``find_rows`` compare the data and the metric with those that they last saw, so nothing has to
invalidate them. Only ``training_index`` may lag behind, until ``expire`` is called.
"""

import math
import threading
from collections.abc import Callable
from functools import wraps
from typing import Any, Concatenate, ParamSpec, Self, TypeVar

import numpy as np
import torch
from torch import Tensor

from torch_muygps.core.geometry import MetricIndex, version_of
from torch_muygps.core.history.table import History, Record
from torch_muygps.core.local.data import TrainingData
from torch_muygps.core.local.repeats import Repeats

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

_PROBED_ROWS = 8
_POINTS_INDEXED_PER_STEP_POINT = 64
"""Indexing this many points costs less than one point's share of a training step."""


def _keys(points: Tensor) -> np.ndarray:
    """Each row's bytes as one string, so that rows can be sorted and looked up."""
    array = np.ascontiguousarray(points.detach().cpu().numpy() + 0.0)  # Adding zero turns -0.0 into 0.0.
    return array.view(f"S{array.shape[1] * array.itemsize}")[:, 0]


def _in_turn(
    method: Callable[Concatenate[Any, Arguments], Result],
) -> Callable[Concatenate[Any, Arguments], Result]:
    """Threads that predict from one model must not meet a cache that is half built."""

    @wraps(method)
    def locked(self: Any, /, *arguments: Arguments.args, **options: Arguments.kwargs) -> Result:
        with self._lock:
            return method(self, *arguments, **options)

    return locked


class Caches:
    """The embedded sites, their index, and a way from an input back to its row.

    Attributes:
        warned_of_distance: Whether ``predict`` has said, since the last fit, that queries are far away.
    """

    def __init__(self) -> None:
        self.warned_of_distance, self._lock = False, threading.RLock()
        self._history: tuple[Tensor, int, History] | None = None
        self._settled: tuple[list[tuple[Any, int]], list[Tensor], Any, Tensor | None] | None = None
        self._forget(None)

    def __reduce__(self) -> tuple[Any, ...]:
        return Caches, ()  # Copies and pickles start empty.

    def _forget(self, inputs: Tensor | None) -> None:
        self._inputs, self._version = inputs, None if inputs is None else version_of(inputs)
        self._embedding: tuple[list[Tensor], Tensor] | None = None
        self._index: MetricIndex | None = None
        self._sorted: tuple[np.ndarray, np.ndarray] | None = None
        self._served = math.inf
        self._repeats: tuple[list[Tensor], Repeats | None, Tensor, Caches] | None = None

    def _follow(self, inputs: Tensor) -> None:
        """Forget everything if the inputs have been replaced, or changed in place."""
        if inputs is not self._inputs or version_of(inputs) != self._version:
            self._forget(inputs)

    def copy(self) -> Self:
        """A cache that starts with the same contents, for a model with the same data."""
        other = type(self)()
        vars(other).update(vars(self))
        return other

    def _sites(self, data: TrainingData) -> Tensor:
        self._follow(data.inputs)
        # A few embedded rows show a change in any setting that is not a tensor.
        state = [data.embed(data.inputs[:_PROBED_ROWS], "train_X", observed=True)]
        if (transform := data.transforms.input) is not None:
            state += [*transform.parameters(), *transform.buffers()]
        before = [] if self._embedding is None else self._embedding[0]
        if self._embedding is None or len(state) != len(before) or not all(map(torch.equal, state, before)):
            self._embedding = [part.clone() for part in state], data.sites()
        return self._embedding[1]

    @torch.no_grad()
    @_in_turn
    def index(self, data: TrainingData, metric: Tensor, backend: str) -> MetricIndex:
        """The index of the sites in this metric."""
        key = (self._sites(data), metric, backend)
        if self._index is None or not self._index.serves(*key):
            self._index = None  # Frees the old one first.
            self._index = MetricIndex(*key)
        self._served = 0
        return self._index

    def training_index(self, data: TrainingData, count: int) -> MetricIndex | None:
        """The last index, if it may also serve a training step on ``count`` points.

        Every step moves the metric or the features a little. Where the batch is a tiny share of the data,
        a few steps share one index, so that rebuilding it does not become the whole cost.
        """
        self._follow(data.inputs)
        self._served += count
        return self._index if self._served * _POINTS_INDEXED_PER_STEP_POINT < data.count else None

    @_in_turn
    def pooled(
        self, data: TrainingData, by_precision: bool, by_covariates: bool
    ) -> tuple[TrainingData, "Caches"]:
        """``data`` with its repeats pooled, and the caches of that.

        Rows pool if they share their inputs and group, and ``by_covariates`` also those. Their known noise
        must be equal too, unless their precisions are all that weighs them, which holds ``by_precision``
        where none is zero.
        """
        self._follow(data.inputs)
        _, _, covariates, noise, groups, _ = data.held
        keys = [] if groups is None else [groups[:, None]]
        if covariates is not None and by_covariates:
            keys.append(covariates.nan_to_num(torch.inf))
        if noise is not None:
            is_enough = by_precision and (covariates is None or noise.shape[1] == 1)
            keys.append(noise.where((noise == 0).any(1, keepdim=True), -1) if is_enough else noise.clone())
        if (
            self._repeats is None
            or len(keys) != len(self._repeats[0])
            or not all(map(torch.equal, keys, self._repeats[0]))
        ):
            with torch.inference_mode(False):
                repeats = Repeats.find([data.inputs, *keys])
                inputs = data.inputs if repeats is None else data.inputs.detach()[repeats.first]
            self._repeats = keys, repeats, inputs, Caches()
        _, repeats, inputs, caches = self._repeats
        if repeats is None:
            return data, self
        return data.pooled(
            repeats, data.inputs[repeats.first] if data.inputs.requires_grad else inputs
        ), caches

    @_in_turn
    def history(self, packed: Tensor, data: Callable[[], TrainingData]) -> History | None:
        """What a ``packed`` record stands for, with the indexes of its places and dates."""
        if len(packed) == 0:
            self._history = None
        elif (
            self._history is None
            or not self._history[0].is_set_to(packed)
            or self._history[1] != version_of(packed)
        ):
            with torch.inference_mode(False):
                self._history = (
                    packed.detach(),
                    version_of(packed),
                    History(Record.of(packed.detach()), data().embed),
                )
        return self._history and self._history[2]

    @torch.no_grad()
    @_in_turn
    def pseudo(
        self, data: list[Any], state: list[Tensor], settings: Any, settle: Callable[[], Tensor | None]
    ) -> Tensor | None:
        """What ``settle`` gives, unless it has run for the same ``data``, ``state`` and ``settings``."""
        marks, last = [(part, 0 if part is None else version_of(part)) for part in data], self._settled
        if not (
            last is not None
            and all(a is b and i == j for (a, i), (b, j) in zip(marks, last[0], strict=True))
            and (len(state), settings) == (len(last[1]), last[2])
            and all(map(torch.equal, state, last[1]))
        ):
            with torch.inference_mode(False), torch.no_grad():
                last = self._settled = marks, [part.clone() for part in state], settings, settle()
        return last[3]

    def expire(self) -> None:
        """Make the next training step check its index."""
        self._served = math.inf

    @_in_turn
    def find_rows(self, inputs: Tensor, points: Tensor) -> tuple[Tensor, Tensor]:
        """For ``q x d`` points, the first of the ``inputs`` equal to each, and how many there are."""
        self._follow(inputs)
        if self._sorted is None:
            keys = _keys(inputs)
            order = keys.argsort(kind="stable")
            self._sorted = keys[order], order
        (ranked, order), keys = self._sorted, _keys(points.to(inputs.dtype))
        first, last = ranked.searchsorted(keys, "left"), ranked.searchsorted(keys, "right")
        rows = order[first.clip(max=len(order) - 1)]
        return torch.from_numpy(rows).to(inputs.device), torch.from_numpy(last - first).to(inputs.device)
