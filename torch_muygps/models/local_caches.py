"""What ``LocalMuyGP`` derives from its data. Each use checks that it is still true."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from torch_muygps.models.geometry import MetricIndex, version_of

if TYPE_CHECKING:
    from torch_muygps.models.local import LocalMuyGP

_PROBED_ROWS = 8
_POINTS_INDEXED_PER_STEP_POINT = 64
"""Indexing this many points costs less than one point's share of a training step."""


def _keys(points: Tensor) -> np.ndarray:
    array = np.ascontiguousarray(points.detach().cpu().numpy() + 0.0)  # Adding zero turns -0.0 into 0.0.
    return array.view(f"S{array.shape[1] * array.itemsize}")[:, 0]


class Caches:
    """The embedded sites, their index, and a way from an input back to its row."""

    def __init__(self) -> None:
        self._forget(None)

    def __reduce__(self) -> tuple[Any, ...]:
        return Caches, ()  # Copies and pickles start empty.

    def _forget(self, inputs: Tensor | None) -> None:
        self._inputs, self._version = inputs, None if inputs is None else version_of(inputs)
        self._embedding: tuple[list[Tensor], Tensor] | None = None
        self._index: MetricIndex | None = None
        self._sorted: tuple[np.ndarray, np.ndarray] | None = None
        self._served = math.inf

    def _follow(self, model: LocalMuyGP) -> Tensor:
        inputs = model.train_inputs[0]
        if inputs is not self._inputs or version_of(inputs) != self._version:
            self._forget(inputs)
        return inputs

    def copy(self) -> Caches:
        """A cache that starts with the same contents, for a model with the same data."""
        other = Caches()
        vars(other).update(vars(self))
        return other

    def _sites(self, model: LocalMuyGP) -> Tensor:
        inputs = self._follow(model)
        # A few embedded rows show a change in any setting that is not a tensor.
        state = [model.sites(torch.arange(min(len(inputs), _PROBED_ROWS), device=inputs.device))]
        if hasattr(model, "input_transform"):
            state += [*model.input_transform.parameters(), *model.input_transform.buffers()]
        before = [] if self._embedding is None else self._embedding[0]
        if self._embedding is None or len(state) != len(before) or not all(map(torch.equal, state, before)):
            self._embedding = [part.clone() for part in state], model.sites()
        return self._embedding[1]

    @torch.no_grad()
    def index(self, model: LocalMuyGP) -> MetricIndex:
        """The index of the sites in the current metric."""
        key = (self._sites(model), model.metric(), model.neighbors)
        if self._index is None or not self._index.serves(*key):
            self._index = None  # Frees the old one first.
            self._index = MetricIndex(*key)
        self._served = 0
        return self._index

    def training_index(self, model: LocalMuyGP, count: int) -> MetricIndex:
        """An index for a training step on ``count`` points.

        Every step moves the metric or the features a little. Where the batch is a tiny share of the data,
        a few steps share one index, so that rebuilding it does not become the whole cost.
        """
        rows = len(self._follow(model))
        self._served += count
        if self._index is None or self._served * _POINTS_INDEXED_PER_STEP_POINT >= rows:
            return self.index(model)
        return self._index

    def expire(self) -> None:
        """Make the next training step check its index."""
        self._served = math.inf

    def find_rows(self, model: LocalMuyGP, points: Tensor) -> tuple[Tensor, Tensor]:
        """For ``q x d`` points, the first training row equal to each, and how many such rows there are."""
        inputs = self._follow(model)
        if self._sorted is None:
            keys = _keys(inputs)
            order = keys.argsort(kind="stable")
            self._sorted = keys[order], order
        (ranked, order), keys = self._sorted, _keys(points.to(inputs.dtype))
        first, last = ranked.searchsorted(keys, "left"), ranked.searchsorted(keys, "right")
        rows = order[first.clip(max=len(order) - 1)]
        return torch.from_numpy(rows).to(inputs.device), torch.from_numpy(last - first).to(inputs.device)
