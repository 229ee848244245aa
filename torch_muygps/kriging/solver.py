"""The one place that decides how the kriging equations are solved.

If every site is a neighbour, all queries share one factorisation. Otherwise the fused loop takes what it has
the terms and the gradients for, where the job is worth compiling it, and the torch engine takes the rest.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import torch
from torch import Tensor
from torch.nn.functional import embedding_bag

from torch_muygps.errors import BackendUnavailableError, JitterWarning, warn
from torch_muygps.kriging.batched import krige_batched
from torch_muygps.kriging.dense import DenseFactor, weights_with_added
from torch_muygps.kriging.problem import EMPTY, Field, Kriged
from torch_muygps.kriging.shared import Shared, Solved, solve_shared
from torch_muygps.kriging.weights import LocalWeights, fused_weights, torch_weights, with_torch_gradients

ENGINES = ("auto", "torch", "fused")
FEWEST_SITES = 160
"""Below this, the local engines are as fast for the few queries of an optimiser's step."""

_ENTRIES_WORTH_COMPILING = 2e7
_COLUMNS_WORTH_WEIGHTS = 12


def shares_factor(sites: int, k: int) -> bool:
    """Whether one factorisation serves queries that each take ``k`` of these many ``sites``."""
    return k == sites >= FEWEST_SITES


@dataclass(frozen=True)
class Solver:
    """Solves for ``q x d`` queries with ``q x k`` neighbours in a field. ``fused`` permits the fused loop."""

    fused: bool

    @classmethod
    def choose(
        cls, engine: str, is_fusable: bool, device: torch.device, entries: float, repeatable: bool
    ) -> Self:
        """The solver for a job of ``entries`` block entries in all. ``engine`` is one of ``ENGINES``.

        The engines round differently, and a fit magnifies that. So a ``repeatable`` choice ignores whether
        the fused engine happens to be compiled already.
        """
        is_fusable = is_fusable and device.type == "cpu"
        if engine == "fused" and not is_fusable:
            raise BackendUnavailableError(
                "engine='fused' needs torch_muygps.MaternKernel and data on the CPU. Use 'auto' or 'torch'."
            )
        if engine == "torch" or not is_fusable:
            return cls(False)
        from torch_muygps.kriging.fused import fused_is_ready

        return cls(
            engine == "fused" or entries >= _ENTRIES_WORTH_COMPILING or (not repeatable and fused_is_ready())
        )

    def is_dense(self, field: Field, neighbors: Tensor, own: Tensor | None = None) -> bool:
        """Whether the distinct neighbours are all the sites, or all but each query's ``own``."""
        k = neighbors.shape[-1] + (own is not None)
        return shares_factor(len(field.sites), k) and bool((neighbors != EMPTY).all())

    def krige(
        self,
        field: Field,
        queries: Tensor,
        neighbors: Tensor,
        roughness: bool = False,
        own: Tensor | None = None,
    ) -> Kriged:
        """Predict, differentiably in everything. ``own`` has the queries' rows, if they are sites."""
        if self.is_dense(field, neighbors, own):
            return DenseFactor.of(field).krige(queries, neighbors, roughness, own)
        if not self.fused:
            return krige_batched(field, queries, neighbors, roughness)
        from torch_muygps.kriging.fused import krige_fused

        if roughness:
            fast, slow = (partial(engine, roughness=True) for engine in (krige_fused, krige_batched))
            return Kriged(*with_torch_gradients(fast, slow, field, queries, neighbors))
        if _tracked(field.sites, field.noise, queries):
            return krige_batched(field, queries, neighbors)
        if not _tracked(values := field.values):
            return krige_fused(field, queries, neighbors)
        # The fused engine has no gradient in the values. That gradient is the kriging weights, so a term that
        # is zero but has this slope supplies it.
        kriged = krige_fused(replace(field, values=values.detach()), queries, neighbors)
        with torch.no_grad():
            weights = fused_weights(field, queries, neighbors).weights
        return kriged._replace(
            mean=kriged.mean + (weights[..., None] * (values - values.detach())[neighbors]).sum(1)
        )

    def krige_wide(
        self, field: Field, queries: Tensor, neighbors: Tensor, measured: int, own: Tensor | None = None
    ) -> Kriged:
        """As ``krige`` without autograd, for many values. The roughness is ``measured`` for so many."""
        values = field.values
        if values.shape[1] <= _COLUMNS_WORTH_WEIGHTS or self.is_dense(field, neighbors, own):
            kriged = self.krige(field, queries, neighbors, measured > 0, own)
            return (
                kriged
                if kriged.roughness is None
                else kriged._replace(roughness=kriged.roughness[:, :measured])
            )
        weights, variance, jitter = self.weights(field, queries, neighbors)
        weights = weights.where(neighbors != EMPTY, 0)
        mean = embedding_bag(neighbors.clamp_min(0), values, per_sample_weights=weights, mode="sum")
        if not measured:
            return Kriged(mean, variance, jitter)
        narrow = replace(field, values=values[:, :measured].contiguous())
        return self.krige(narrow, queries, neighbors, True, own)._replace(mean=mean)

    def shared(self, field: Field, queries: Tensor, neighbors: Tensor, job: Shared) -> Solved:
        """Predict ``r x d`` queries that share ``t x k`` neighbourhoods, differentiably in everything."""
        if not self.fused:
            return solve_shared(field, queries, neighbors, job)
        from torch_muygps.kriging.fused import solve_shared_fused

        fast, slow = (partial(engine, job=job) for engine in (solve_shared_fused, solve_shared))
        return Solved(*with_torch_gradients(fast, slow, field, queries, neighbors))

    def weights(
        self, field: Field, queries: Tensor, neighbors: Tensor, added: Tensor | None = None
    ) -> LocalWeights:
        """The weights of ``... x q x d`` queries, with all batches in one row.

        ``added`` has the rows of each batch's own sites, ``... x r``, which end the field.
        """
        if added is not None and neighbors.numel():
            count = len(field.sites) - added.numel()
            if shares_factor(count, neighbors.shape[-1] - added.shape[-1]):
                weights, variance, jitter = weights_with_added(field, queries, added)
                places = neighbors.where(neighbors < count, count + (neighbors - count) % added.shape[-1])
                return LocalWeights(
                    weights.gather(-1, places).flatten(0, -2), variance.flatten(), jitter.flatten()
                )
        flat = queries.expand(*neighbors.shape[:-1], -1).flatten(0, -2), neighbors.flatten(0, -2)
        if self.is_dense(field, neighbors):
            return LocalWeights(*DenseFactor.of(field).weights(*flat))
        if self.fused:
            return LocalWeights(*with_torch_gradients(fused_weights, torch_weights, field, *flat))
        return torch_weights(field, *flat)


def _tracked(*tensors: Tensor | None) -> bool:
    return torch.is_grad_enabled() and any(tensor is not None and tensor.requires_grad for tensor in tensors)


def warn_of_jitter(jitter: Tensor) -> None:
    """Warn once if any of the blocks needed jitter."""
    count = int(torch.count_nonzero(jitter))
    if count:
        warn(
            f"{count:,} of {jitter.numel():,} neighbourhoods were singular and got jitter of up to "
            f"{jitter.max().item():.0e} times the scale. Repeated or very close sites need a nugget.",
            JitterWarning,
            stacklevel=4,
        )
