"""Batches in which a point sees nothing of its own group, as a query at a new station or track does not."""

from dataclasses import replace

import numpy as np
import torch

from torch_muygps.core.local.process import LocalProcess
from torch_muygps.kriging.problem import EMPTY
from torch_muygps.training.holdout.batches import Batch, sample_targets

_WIDENING = 3
_CANDIDATES_PER_CHUNK = 2**20
_MOST_CANDIDATES = 20_000


def leave_groups_out(process: LocalProcess, size: int, rng: np.random.Generator) -> Batch:
    """Predict a random sample of rows, each from the other groups."""
    rows, groups, space = sample_targets(process, size, rng), process.data.held.groups, process.index()
    assert groups is not None
    everywhere, k = space.locate(process.data.sites()), min(process.rule.count, process.data.count - 1)
    neighbors = torch.full((len(rows), k), EMPTY, device=rows.device)
    pending, reach = torch.arange(len(rows), device=rows.device), _WIDENING * k
    while len(pending):
        is_last, unsettled = reach >= min(process.data.count, _MOST_CANDIDATES), []
        for chunk in pending.split(max(1, _CANDIDATES_PER_CHUNK // reach)):
            points = everywhere[rows[chunk]]
            distances, found = replace(process.rule, count=reach).select_located(space, points)
            distances.masked_fill_(groups[found] == groups[rows[chunk], None], torch.inf)
            places = process.rule.select_among(space, points, everywhere[found], distances)[:, :k]
            neighbors[chunk] = found.masked_fill(distances.isinf(), EMPTY).gather(1, places)
            unsettled.append(chunk[(neighbors[chunk] == EMPTY).any(1) & (not is_last)])
        pending, reach = torch.cat(unsettled), _WIDENING * reach
    return Batch(rows, neighbors)
