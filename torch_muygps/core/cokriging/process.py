"""Co-kriging: one factorisation of a query's neighbours gives the weights for all of its variables."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from torch_muygps._support.checks import check_count, require_memory
from torch_muygps.core.cokriging.covariance import NO_ROW, Coregionalization
from torch_muygps.core.cokriging.neighbors import Source, neighbors_of
from torch_muygps.core.local.data import TrainingData
from torch_muygps.kernels.metric import apply_metric
from torch_muygps.kriging.batched import cholesky_with_jitter
from torch_muygps.kriging.solver import warn_of_jitter

_ENTRIES_IN_CACHE, _VALUES_PER_CHUNK = 2**18, 2**21


class Cokriged(NamedTuple):
    """Standardised predictions of ``m`` variables at ``q`` sites.

    Attributes:
        points: The kernel's, ``q x m x (d + 2)``.
        neighbors: The values that each site is predicted from, ``q x k``.
        weights: On those, ``q x m x k``.
        mean, variance: Of the noise-free value, ``q x m``.
        loadings: The part of each error that comes from the estimated means, ``q x m x m``.
    """

    points: Tensor
    neighbors: Tensor
    weights: Tensor
    mean: Tensor
    variance: Tensor
    loadings: Tensor

    @property
    def is_new(self) -> Tensor:
        """Where an observation would be of a new sample, and so have a nugget of its own: ``q x m``."""
        return self.points[..., -2] == NO_ROW


class Search:
    """The rows' ``sites``, their ``places`` under a ``metric``, and a source for each variable."""

    def __init__(self, data: TrainingData, metric: Tensor, backend: str) -> None:
        self.metric, self.backend, self.sites = metric, backend, data.sites()
        self.places = self.locate(self.sites)
        self.sources = [
            Source.of(variable, values.isfinite().nonzero()[:, 0], self.places, backend)
            for variable, values in enumerate(data.held.targets.T)
        ]

    def locate(self, sites: Tensor) -> Tensor:
        """The places of ``q x d`` sites."""
        return apply_metric(sites.detach() - self.sites[0], self.metric)


@dataclass(frozen=True)
class Cokriging:
    """The equations, for ``data`` whose targets are NaN where they were not measured.

    Attributes:
        mean, unit: What standardises each variable, ``m``.
        mean_root: A root of the standardised means' covariance, ``m x m``.
        count: The number of neighbours for each variable.
    """

    data: TrainingData
    kernel: Coregionalization
    mean: Tensor
    unit: Tensor
    mean_root: Tensor
    count: int
    search: Search

    @cached_property
    def size(self) -> int:
        """The number of values that a site is predicted from."""
        return sum(min(self.count, len(source.rows)) for source in self.search.sources)

    def points_of(self, values: Tensor) -> Tensor:
        """The kernel's points for training values, in any shape."""
        rows, variables = values // self.data.outputs, values % self.data.outputs
        return torch.cat([self.search.sites[rows], torch.stack([rows, variables], -1)], -1)

    def chunks(self, count: int, chunk_size: int | None) -> Iterator[slice]:
        """Runs of ``count`` queries that bound the memory."""
        fitting = max(1, _VALUES_PER_CHUNK // (self.size * self.data.outputs))
        step = check_count(fitting if chunk_size is None else chunk_size, "chunk_size")
        return (slice(start, start + step) for start in range(0, count, step))

    def at(self, sites: Tensor) -> Cokriged:
        """Predict at one or more ``q x d`` sites. It is differentiable in them."""
        search, (_, targets, *_), m, k = self.search, self.data.held, self.data.outputs, self.size
        require_memory(64 * k**2, f"A neighbourhood of {k:,} values", "Lower nn_count.")
        places = search.locate(sites)
        points = self._query_points(sites, places)
        if all(len(source.rows) <= self.count for source in search.sources):  # One factorisation serves all.
            neighbors, whole = self._whole
            solved = [self._solve(whole, points.flatten(0, 1)[None])]
        else:
            neighbors = neighbors_of(places, search.sources, search.places, self.count, m)
            step = max(1, _ENTRIES_IN_CACHE // k**2)
            runs = zip(neighbors.split(step), points.split(step), strict=True)
            solved = [self._solve(self._factorize(own), asked) for own, asked in runs]
        weights, explained, jitter = (torch.cat(part) for part in zip(*solved, strict=True))
        warn_of_jitter(jitter)
        weights, neighbors = weights.reshape(len(sites), m, k), neighbors.expand(len(sites), -1)
        variables, each = neighbors % m, torch.eye(m, dtype=torch.float64, device=sites.device)
        values = (targets[neighbors // m, variables] - self.mean[variables]) / self.unit[variables]
        loadings = (each - weights @ each[variables]) @ self.mean_root
        left = (self.kernel.forward(points, points, diag=True) - explained.view(-1, m)).clamp_min(0)
        mean = (weights * values[:, None]).sum(-1)
        return Cokriged(points, neighbors, weights, mean, left + loadings.square().sum(-1), loadings)

    def _query_points(self, sites: Tensor, places: Tensor) -> Tensor:
        """A query at the site of a row that lacks a variable asks for that very sample's value."""
        search, targets = self.search, self.data.held.targets
        rows = torch.full((len(sites), self.data.outputs), NO_ROW, device=sites.device)
        for source in search.sources:
            nearest = source.nearest(places, 1)
            is_there = (search.sites[nearest[:, 0]] == sites).all(1, keepdim=True)
            rows = nearest.where(is_there & targets[nearest[:, 0]].isnan() & (rows == NO_ROW), rows)
        variables = torch.arange(rows.shape[1], device=rows.device).expand_as(rows)
        return torch.cat([sites[:, None].expand(*rows.shape, -1), torch.stack([rows, variables], -1)], -1)

    @cached_property
    def _whole(self) -> tuple[Tensor, tuple[Tensor, Tensor, Tensor]]:
        every = self.data.held.targets.isfinite().flatten().nonzero().T
        return every, self._factorize(every)

    def _factorize(self, neighbors: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The points of ``b x k`` values, their Cholesky factors, and the jitter that those took."""
        seen = self.points_of(neighbors)
        among = self.kernel.forward(seen, seen)
        return seen, *cholesky_with_jitter(among, among.detach().diagonal(dim1=1, dim2=2).amax(1))

    def _solve(
        self, factorized: tuple[Tensor, Tensor, Tensor], queries: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The weights for ``b x r`` points, the variance that they explain, and the jitter."""
        seen, factor, jitter = factorized
        whitened = torch.linalg.solve_triangular(factor, self.kernel.forward(seen, queries), upper=False)
        return (
            torch.linalg.solve_triangular(factor.mT, whitened, upper=True).mT,
            whitened.square().sum(1),
            jitter,
        )
