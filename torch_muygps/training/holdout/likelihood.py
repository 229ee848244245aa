"""A sample of the terms of Vecchia's likelihood, as a batch.

Their errors are independent if the model is right, which makes this the efficient estimate.
"""

import numpy as np
import torch
from scipy.optimize import brentq

from torch_muygps.core.local.process import LocalProcess
from torch_muygps.training.holdout.batches import (
    Batch,
    in_order,
    joined,
    leave_one_out_batch,
    sample_training_rows,
)

_LONGEST_ORDER = 2**15
_FEWEST_TERMS = 32  # They are drawn by chance, so a request for fewer could bring none.


def likelihood_batch(process: LocalProcess, size: int, rng: np.random.Generator) -> Batch:
    """About ``size`` terms of the likelihood. If not all, as many from each doubling of the order."""
    order, size = sample_training_rows(process, _LONGEST_ORDER, rng), max(size, _FEWEST_TERMS)
    eligible, ranks = process.pool.may_hold_out(order).cpu().numpy(), np.arange(1, len(order) + 1)
    beyond = min(
        1.0, np.log(max(process.data.count / _LONGEST_ORDER, 1))
    )  # Leave-one-out stands for the rest.

    def excess(rate: float) -> float:
        return np.minimum(rate / ranks, 1) @ eligible + rate * beyond * process.pool.share - size

    rate = len(order) if excess(len(order)) <= 0 else brentq(excess, 0, len(order))
    places = torch.from_numpy(np.flatnonzero(eligible & (rng.random(len(order)) * ranks < rate)))
    parts = [in_order(process, order, places.to(order.device))]
    if count := int(rate * beyond * process.pool.share):
        rows, neighbors = leave_one_out_batch(process, count, rng)
        # Hidden rows do not see each other, so one gap's error would count once for each of them.
        is_visible = process.pool.is_visible(rows)
        parts.append(Batch(rows[is_visible], neighbors[is_visible]))
    return joined(parts, rng)
