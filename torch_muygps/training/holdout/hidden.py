"""Batches of rows that are hidden altogether: from every neighbourhood, and from a stack's history."""

from functools import reduce

import numpy as np
import torch
from torch import Tensor

from torch_muygps.core.geometry import MetricIndex
from torch_muygps.core.local.process import LocalProcess
from torch_muygps.training.holdout.batches import Batch, joined, sample_rows


class HiddenRows:
    """``kinds`` has a mask of rows for each kind of gap, and its share of a batch. ``mask`` has all."""

    def __init__(self, kinds: list[tuple[Tensor, float]]) -> None:
        self.kinds, self.mask = kinds, reduce(torch.logical_or, (mask for mask, _ in kinds))
        self._visible = (~self.mask).nonzero()[:, 0]
        self._index: MetricIndex | None = None

    def batch(self, process: LocalProcess, size: int, rng: np.random.Generator) -> Batch:
        """About ``size`` of them, each with its neighbours among the visible rows."""
        sites = process.data.sites(self._visible) if self._index is None else self._index.sites
        if self._index is None or not self._index.serves(sites, process.index_metric(), process.backend):
            self._index = MetricIndex(sites, process.index_metric(), process.backend)
        chosen = []
        for mask, share in self.kinds:
            rows = (rows := mask.nonzero()[:, 0])[process.pool.may_hold_out(rows)]
            count = min(len(rows), max(1, round(share * size)))
            chosen.append(rows[sample_rows(len(rows), count, rng, rows.device)] if count else rows)
        rows = torch.cat(chosen)
        return joined(
            [Batch(rows, self._visible[process.rule.select(self._index, process.data.sites(rows))[1]])], rng
        )
