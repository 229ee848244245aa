"""One description of what to hold out, for training on it and for validating."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torch_muygps.core.local.process import LocalProcess
from torch_muygps.training.holdout.batches import Batch, leave_one_out_batch, mixed_batch, ordered_batch
from torch_muygps.training.holdout.gaps import gap_matched_batch
from torch_muygps.training.holdout.masks import USUAL_SHARE, hide_at_random, hide_like_gaps

_SAMPLERS = {"loo": leave_one_out_batch, "mixed": mixed_batch, "ordered": ordered_batch}


@dataclass(frozen=True)
class HoldOutDesign:
    """Holds points out so that predicting them is as hard as predicting the real queries.

    Attributes:
        kind: The batch where there are no gaps to copy: ``"loo"`` for leave-one-out, ``"mixed"`` to add gaps
            of many widths, or ``"ordered"`` to predict each point from those before it in a random order.
        queries: The ``q x d`` sites where predictions are wanted, if they are known.
    """

    kind: str = "loo"
    queries: Tensor | None = None

    @torch.no_grad()
    def batch(self, process: LocalProcess, size: int, rng: np.random.Generator) -> Batch:
        """About ``size`` training points, each with its own neighbours. Others may still see each of them."""
        if self.queries is None or len(self.queries) == 0:
            return _SAMPLERS[self.kind](process, size, rng)
        return gap_matched_batch(process, size, rng, self.queries, _SAMPLERS[self.kind])

    def hide(self, sites: np.ndarray, seed: int, share: float | None = None) -> tuple[np.ndarray, str]:
        """A mask of the ``n x d`` sites to remove altogether, and a phrase that says how it was chosen.

        Without gaps to copy, a random ``share`` is hidden.
        """
        if self.queries is not None and len(self.queries):
            hidden = hide_like_gaps(sites, self.queries.cpu().numpy(), seed)
            if hidden is not None:
                return hidden, "hidden in the shape of the gaps"
        return hide_at_random(len(sites), share or USUAL_SHARE, seed), "hidden at random"
