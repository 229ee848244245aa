"""A sample of the terms of Vecchia's likelihood, for several variables.

The variables come in turn, the most often measured first, and each one's values in a random order. A value is
predicted from the nearest of those before it. So a costly variable sees all of a cheap one, as it will later.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import one_hot, pad

from torch_muygps.core.cokriging.neighbors import Source, neighbors_of
from torch_muygps.core.cokriging.process import Cokriging
from torch_muygps.errors import NumericalError
from torch_muygps.kernels import matern
from torch_muygps.kriging.problem import EMPTY

_NEIGHBORS, _FEWEST_EACH = 30, 6
_ENTRIES_IN_CACHE = 2**17
_GROWTH = 1.2  # Values share a search tree until their predecessors have grown by this factor.


class Covariance(NamedTuple):
    """The Matern terms' ``d x d`` ``metrics`` and ``nus``, and all terms' ``3 x m x m`` ``matrices``."""

    metrics: list[Tensor]
    nus: list[Tensor]
    matrices: Tensor


class Scored(NamedTuple):
    """Minus the restricted log likelihood, a ``stand_in`` with its gradient, the standardised variables'
    ``means`` by generalised least squares, and a ``root`` of the covariance of those."""

    loss: float
    stand_in: Tensor
    means: Tensor
    root: Tensor


def _runs(count: int, size: int) -> Iterator[tuple[int, int]]:
    """Where each run of an order starts, and how many of about ``size`` terms it gives: all give equally."""
    starts = [0]
    while starts[-1] < count:
        starts.append(min(count, int(_GROWTH * starts[-1]) + 1))
    lengths = np.diff(starts)
    most = max(1, int((np.minimum(lengths, np.arange(1, size + 1)[:, None]).sum(1) <= size).sum()))
    return zip(starts, np.minimum(lengths, most).tolist(), strict=False)


def _blocks(process: Cokriging, size: int, rng: np.random.Generator) -> Tensor:
    """Each term's values, ``terms x k``: any ``EMPTY`` slots, its neighbours, and last its own."""
    search, m, blocks = process.search, process.data.outputs, []
    sources = sorted(search.sources, key=lambda source: -len(source.rows))
    for place, (variable, rows, _) in enumerate(sources):
        order = rows[torch.from_numpy(rng.permutation(len(rows))).to(rows.device)]
        for start, taken in _runs(len(order), size):
            own = order[start : start + taken]
            earlier = [Source.of(variable, order[:start], search.places, search.backend)] if start else []
            seen, block = [*earlier, *sources[:place]], own[:, None] * m + variable
            if seen:
                count = max(_FEWEST_EACH, _NEIGHBORS // len(seen))
                block = torch.cat([neighbors_of(search.places[own], seen, search.places, count, m), block], 1)
            blocks.append(block)
    width = max(block.shape[1] for block in blocks)
    return torch.cat([pad(block, (width - block.shape[1], 0), value=EMPTY) for block in blocks])


class Likelihood:
    """Up to ``size`` terms for each variable, with neighbours in the present metric of the ``process``.

    Blocks overlap, and values share their sites, so each pair of values and of sites is evaluated once.
    """

    def __init__(self, process: Cokriging, size: int, rng: np.random.Generator) -> None:
        blocks, targets, m = _blocks(process, size, rng), process.data.held.targets, process.data.outputs
        is_present, variables, (self.count, k) = blocks != EMPTY, blocks % m, blocks.shape
        values = (targets[blocks // m, variables] - process.mean[variables]) / process.unit[variables]
        self._columns = torch.cat([values[..., None], one_hot(variables, m)], -1).where(
            is_present[..., None], 0
        )
        ends, every = (blocks[:, :, None], blocks[:, None]), targets.numel()
        low, high = torch.minimum(*ends), torch.maximum(*ends)
        pairs, places = (low * every + high).clamp_min(0).unique(return_inverse=True)
        # An empty slot has the two last entries: 0 beside the diagonal, and 1 on it.
        places = places.where(low != EMPTY, len(pairs) + torch.eye(k).to(places))
        self._places = places.split(max(1, _ENTRIES_IN_CACHE // k**2))
        low, high = pairs // every, pairs % every
        self._codes, self._is_one_row = low % m * m + high % m, low // m == high // m
        rows, self._sites_of = (low // m * len(targets) + high // m).unique(return_inverse=True)
        sites = process.search.sites.T
        self._offsets = sites[:, rows // len(targets)] - sites[:, rows % len(targets)]

    def _entries(self, covariance: Covariance) -> Tensor:
        *smooth, nugget = (matrix.flatten().gather(0, self._codes) for matrix in covariance.matrices)
        total = nugget * self._is_one_row
        for metric, nu, factors in zip(covariance.metrics, covariance.nus, smooth, strict=True):
            correlations = matern((metric.T @ self._offsets).square().sum(0), nu)
            total = total + factors * correlations.gather(0, self._sites_of)
        return torch.cat([total, total.new_tensor([0, 1])])

    def __call__(self, covariance: Covariance) -> Scored:
        entries, step = self._entries(covariance), len(self._places[0])
        with torch.no_grad():
            runs = zip(self._places, self._columns.split(step), strict=True)
            parts = zip(*(_solved(entries.take(places), columns) for places, columns in runs), strict=True)
            contrast, solved = map(torch.cat, parts)
            values, design = (contrast.mT @ self._columns)[:, 0].tensor_split([1], 1)
            root = torch.linalg.cholesky(torch.linalg.inv(design.T @ design))
            means = root @ root.T @ (design.T @ values)
            errors = values - design @ means
            loss = errors.square().sum() / 2 - contrast[:, -1].log().sum() - root.diagonal().log().sum()
            # The slope in a block is an outer product, which spares autograd the factorisation. The means'
            # determinant has the slope that the design's whitened columns would have as further errors.
            errors = torch.cat([errors, design @ root], 1)[:, None]
            solved = torch.cat([solved[..., :1] - solved[..., 1:] @ means, solved[..., 1:] @ root], -1)
            other = contrast * (1 + errors @ errors.mT) / 2 - solved @ errors.mT
            slopes = torch.zeros_like(entries)
            for places, left, right in zip(
                self._places, contrast.split(step), other.split(step), strict=True
            ):
                slopes.index_add_(0, places.flatten(), (left * right.mT).flatten())
        return Scored(loss.item(), entries @ slopes, means[:, 0], root)


def _solved(blocks: Tensor, columns: Tensor) -> tuple[Tensor, Tensor]:
    """The combination of a block's values that is its last one's standardised error, ``b x k x 1``, and the
    blocks' inverses times the ``columns``."""
    factor, failed = torch.linalg.cholesky_ex(blocks.mT)
    if failed.any():
        raise NumericalError("A neighbourhood is not positive definite.")
    whitened = pad(torch.linalg.solve_triangular(factor, columns, upper=False), (1, 0))
    whitened[:, -1, 0] = 1
    both = torch.linalg.solve_triangular(factor.mT, whitened, upper=True)
    return both[..., :1], both[..., 1:]
