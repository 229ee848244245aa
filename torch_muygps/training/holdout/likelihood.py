"""Vecchia's likelihood as a batch: in a random order, each point is predicted from its nearest predecessors.

Early points are far apart and late ones close, so every distance and direction that the data hold is tested.
The errors are independent if the model is right, which makes this the efficient estimate.
"""

import numpy as np
import torch
from scipy.optimize import brentq

from torch_muygps.core.local.process import LocalProcess
from torch_muygps.kernels.metric import squared_distances
from torch_muygps.kriging.problem import EMPTY
from torch_muygps.neighbors import build_index
from torch_muygps.training.holdout.batches import Batch, joined, leave_one_out_batch, sample_training_rows

_LONGEST_ORDER = 2**15
_COMPARED_DIRECTLY = 512
_STAGE_GROWTH = 1.5


def likelihood_batch(process: LocalProcess, size: int, rng: np.random.Generator) -> Batch:
    """About ``size`` terms of the likelihood. If not all, as many from each doubling of the order."""
    order = sample_training_rows(process, _LONGEST_ORDER, rng)
    eligible, ranks = process.pool.may_hold_out(order).cpu().numpy(), np.arange(1, len(order) + 1)
    beyond = min(
        1.0, np.log(max(process.data.count / _LONGEST_ORDER, 1))
    )  # Leave-one-out stands for the rest.

    def excess(rate: float) -> float:
        return np.minimum(rate / ranks, 1) @ eligible + rate * beyond * process.pool.share - size

    rate = len(order) if excess(len(order)) <= 0 else brentq(excess, 0, len(order))
    places = torch.from_numpy(np.flatnonzero(eligible & (rng.random(len(order)) * ranks < rate))).to(
        order.device
    )
    points, k = process.index().locate(process.data.sites(order)), min(process.rule.count, len(order) - 1)

    start = max(_COMPARED_DIRECTLY, k + 1)
    early = places[places < start]
    distances = squared_distances(points[early], points[:start])
    distances.masked_fill_(torch.arange(distances.shape[1], device=order.device) >= early[:, None], torch.inf)
    distances, found = distances.topk(k, largest=False)
    parts = [Batch(order[early], order[found].masked_fill(distances.isinf(), EMPTY))]
    while start < len(order):  # Later points see those before their stage, which one index serves.
        stop = int(start * _STAGE_GROWTH)
        if len(stage := places[(places >= start) & (places < stop)]):
            found = build_index(points[:start], process.backend).query(points[stage], k)[1]
            parts.append(Batch(order[stage], order[found]))
        start = stop
    if count := int(rate * beyond * process.pool.share):
        parts.append(leave_one_out_batch(process, count, rng))
    return joined(parts)
