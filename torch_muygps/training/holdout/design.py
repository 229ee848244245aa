"""One description of what to hold out, for training on it and for validating."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import torch
from torch import Tensor

from torch_muygps.core.local.process import LocalProcess
from torch_muygps.errors import InputError
from torch_muygps.training.holdout.batches import Batch, joined, leave_rows_out, ordered_batch, sample_targets
from torch_muygps.training.holdout.gaps import (
    Mates,
    in_gaps,
    radii_like,
    radii_of_many_widths,
    same_label,
    without_mates,
)
from torch_muygps.training.holdout.hidden import HiddenRows
from torch_muygps.training.holdout.likelihood import likelihood_batch
from torch_muygps.training.holdout.masks import Folds, Splitter
from torch_muygps.training.holdout.tracks import same_track, share_on_new_tracks

_LIKELIHOOD_SHARE = 0.2


@dataclass(frozen=True)
class HoldOutDesign:
    """Holds points out so that predicting them is as hard as predicting the real queries.

    Attributes:
        kind: The batch where there are no queries: ``"loo"`` for leave-one-out, ``"mixed"`` to add gaps of
            many widths, or ``"ordered"`` to predict each row from those before it in a random order.
        queries: The ``q x d`` sites where predictions are wanted, if they are known.
        new_groups: The share of the queries that are of groups without training rows.
        strangers: The share that have no ``mates`` among the rows, where no groups say so.
        mates: Which rows share errors: those of one track, or of one place or date in a stack.
        hidden: Rows that are hidden altogether. They are then the batch.
        rows: Those to leave out one at a time, if they are not to be drawn.
    """

    kind: str = "loo"
    queries: Tensor | None = None
    new_groups: float = 0.0
    strangers: float = 0.0
    mates: Mates = same_track
    hidden: HiddenRows | None = None
    rows: Tensor | None = None

    @torch.no_grad()
    def batch(self, process: LocalProcess, size: int, rng: np.random.Generator) -> Batch:
        """About ``size`` training points, each with its own neighbours. Others may still see each of them."""
        if self.hidden is not None:
            return self.hidden.batch(process, size, rng)
        if self.rows is not None:
            return leave_rows_out(process, self.rows[:size])
        has_queries = self.queries is not None and len(self.queries) > 0
        if self.kind == "ordered" and not has_queries:
            return ordered_batch(process, size, rng)
        rows = sample_targets(process, size, rng)
        if not (has_queries or self.kind == "mixed" or self.new_groups) or not len(rows):
            return leave_rows_out(process, rows)
        apart = round((self.new_groups or self.strangers) * len(rows))
        groups = process.data.held.groups
        own = same_label(groups) if groups is not None and self.new_groups else self.mates
        parts = (rows[:apart], own), (rows[apart:], None)
        return joined([self._in_gaps(process, some, mates, rng) for some, mates in parts if len(some)], rng)

    def _in_gaps(
        self, process: LocalProcess, rows: Tensor, mates: Mates | None, rng: np.random.Generator
    ) -> Batch:
        if self.queries is not None and len(self.queries):
            radii = radii_like(process, rows, self.queries, mates, rng)
        else:
            radii = radii_of_many_widths(process, rows, rng) * (self.kind == "mixed")
        return in_gaps(process, rows, radii, mates, rng)

    @torch.no_grad()
    def anchored_batch(self, process: LocalProcess, size: int, rng: np.random.Generator) -> Batch:
        """The same with some terms of the likelihood, which test every distance that the data hold.

        Errors in one gap go together, so on data with room for few gaps the terms make up half.
        """
        terms = int(np.ceil(_LIKELIHOOD_SHARE * size))
        held_out = self.batch(process, max(1, size - terms), rng.spawn(1)[0])
        return joined([held_out, self.terms(process, terms, rng)], rng)

    def terms(self, process: LocalProcess, size: int, rng: np.random.Generator) -> Batch:
        """About ``size`` terms of the likelihood, in random order."""
        return without_mates(process, likelihood_batch(process, size, rng), self.mates, self.strangers)

    def with_tracks(self, process: LocalProcess, size: int, rng: np.random.Generator) -> Self:
        """This design for any tracks that a sample of this ``size`` shows."""
        is_plain = self.kind == "loo" and self.queries is None
        if is_plain or self.strangers or self.hidden is not None or process.data.group_labels is not None:
            return self
        return replace(self, strangers=share_on_new_tracks(process, self.queries, size, rng))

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
