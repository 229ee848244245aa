"""One description of what to hold out, for training on it and for validating."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torch_muygps.core.local.process import LocalProcess
from torch_muygps.errors import InputError
from torch_muygps.kernels.metric import squared_distances
from torch_muygps.training.holdout import batches
from torch_muygps.training.holdout.batches import Batch, joined, neighbor_distances, sample_training_rows
from torch_muygps.training.holdout.gaps import gap_matched_batch
from torch_muygps.training.holdout.groups import leave_groups_out
from torch_muygps.training.holdout.hidden import HiddenRows
from torch_muygps.training.holdout.likelihood import likelihood_batch
from torch_muygps.training.holdout.masks import Folds, Splitter

_SAMPLERS = {
    "loo": batches.leave_one_out_batch,
    "mixed": batches.mixed_batch,
    "displaced": batches.displaced_batch,
    "ordered": batches.ordered_batch,
}
_PILOT_SIZE, _PILOT_NEIGHBORS, _CENSUS_SIZE = 256, 12, 4096
_MOST_TRUST = 0.9
_HIDDEN_GAPS = 2000.0  # A count by distance would take the other dates for a gap's rim.
_FEWEST_TERMS = 32  # They are drawn by chance, so a request for fewer could bring none.


@dataclass(frozen=True)
class HoldOutDesign:
    """Holds points out so that predicting them is as hard as predicting the real queries.

    Attributes:
        kind: The batch where there are no gaps to copy: ``"loo"`` for leave-one-out, ``"displaced"`` to add
            gaps of many widths, ``"ordered"`` to predict each point from those before it in a random order,
            or ``"mixed"`` for the last on small data and the one before it otherwise.
        queries: The ``q x d`` sites where predictions are wanted, if they are known.
        new_groups: The share of the queries that are of groups without training rows.
        gaps_for_half: The number of independent gaps at which ``trust`` is half of its most.
        hidden: Rows that are hidden altogether. They are then the batch.
    """

    kind: str = "loo"
    queries: Tensor | None = None
    new_groups: float = 0.0
    gaps_for_half: float = 1000.0
    hidden: HiddenRows | None = None

    @torch.no_grad()
    def batch(self, process: LocalProcess, size: int, rng: np.random.Generator) -> Batch:
        """About ``size`` training points, each with its own neighbours. Others may still see each of them."""
        if self.hidden is not None:
            return self.hidden.batch(process, size, rng)
        parts = []
        if apart := round(self.new_groups * min(size, process.data.count)):
            parts.append(leave_groups_out(process, apart, rng))
        if rest := round((1 - self.new_groups) * size):
            if self.queries is None or len(self.queries) == 0:
                parts.append(_SAMPLERS[self.kind](process, rest, rng))
            else:
                parts.append(gap_matched_batch(process, rest, rng, self.queries, _SAMPLERS[self.kind]))
        return parts[0] if len(parts) == 1 else joined(parts, rng)

    @torch.no_grad()
    def trust(self, process: LocalProcess, rng: np.random.Generator) -> float:
        """How far, from 0 to 1, a fit should follow this design's errors and not the likelihood.

        Errors in one gap go together, so that depends on how many such gaps the data have room for.
        """
        if self.hidden is not None:
            return _MOST_TRUST * _HIDDEN_GAPS / (_HIDDEN_GAPS + self.gaps_for_half)
        rule = replace(process.rule, count=min(process.rule.count, _PILOT_NEIGHBORS), by_sector=False)
        batch = self.batch(replace(process, rule=rule), _PILOT_SIZE, rng)
        batch = Batch(*(part[:_PILOT_SIZE] for part in batch))
        census, count = sample_training_rows(process, _CENSUS_SIZE, rng), process.data.count
        centres, others = (process.index().locate(process.data.sites(rows)) for rows in (batch.rows, census))
        radii = neighbor_distances(process, batch).amin(1) / process.metric().abs().max()
        inside = (squared_distances(centres, others) < 0.99 * radii[:, None].square()) & (
            census != batch.rows[:, None]
        )
        gaps = count / (1 + inside.sum(1) * (count / len(census))).log().mean().exp().item()
        return _MOST_TRUST * gaps / (gaps + self.gaps_for_half) if len(batch.rows) else 0.0

    @torch.no_grad()
    def anchored_batch(self, process: LocalProcess, size: int, rng: np.random.Generator) -> Batch:
        """This design's points and terms of the likelihood, in the proportion that ``trust`` gives."""
        trust, most = self.trust(process, rng.spawn(1)[0]), process.data.count * process.pool.share
        parts, terms = [], (1 - trust) * size
        if wanted := round(trust * min(size, most / (1 - trust))):
            parts.append(self.batch(process, wanted, rng.spawn(1)[0]))
            terms = np.clip(len(parts[0].rows) * (1 - trust) / trust, min(terms, _PILOT_SIZE), terms)
        return joined([*parts, likelihood_batch(process, max(_FEWEST_TERMS, round(terms)), rng)], rng)

    def hide(
        self,
        sites: np.ndarray,
        seed: int,
        design: str = "auto",
        groups: np.ndarray | None = None,
        folds: int | None = None,
        share: float | None = None,
        copies: Callable[[np.random.Generator], np.ndarray | None] | None = None,
    ) -> Folds:
        """Folds of the ``n x d`` sites to remove altogether. ``cross_validate`` describes the options.

        In a stack, ``copies`` draws a mask of rows that is like its gaps.
        """
        gaps = None if self.queries is None or len(self.queries) == 0 else self.queries.cpu().numpy()
        splitter = Splitter(sites, gaps, seed, folds)
        if share:
            return splitter.at_random(share)
        is_open = design == "auto" and (groups is None or self.new_groups <= 0.5 or np.ptp(groups) == 0)
        if copies is not None and (is_open or design == "gaps") and (found := splitter.copied(copies)):
            return found
        if is_open:
            return splitter.choose()
        if design in ("auto", "groups"):
            if groups is None:
                raise InputError("design='groups' needs the rows' groups, but none were given.")
            return splitter.whole("groups", groups)
        if found := {"gaps": splitter.gaps, "blocks": splitter.blocks, "kfold": splitter.kfold}[design]():
            return found
        cause = "there are none" if gaps is None else "their pattern hides too few rows, or more than half"
        raise InputError(f"design='gaps' copies the real gaps, but {cause}. Try design='blocks'.")
