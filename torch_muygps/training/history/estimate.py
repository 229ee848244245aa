"""The table of a history, from the measured cells of one output.

A cell is expected to be ``level(date) + b(date) * pattern(place) + slopes(date) . anomalies(place)``. The
pattern is the place's mean on the *other* dates, and the anomalies are its departures from that on the other
dates, reduced to their leading principal components. So a cell's own value never enters its row. Each date's
coefficients come from generalised ridge regression on the cells that were measured then.
"""

import itertools
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_muygps.core.history.axis import NEIGHBORS, unit_field
from torch_muygps.kriging.problem import EMPTY
from torch_muygps.kriging.solver import Solver
from torch_muygps.neighbors import build_index
from torch_muygps.training.holdout.batches import predecessors

_SMOOTHNESSES, _LENGTHS = (0.15, 0.3, 0.5, 1.0), (0.05, 0.15, 0.5, 1.5, 5.0)  # Times the points' spread.
_COMPONENTS, _SAMPLED_PLACES = 32, 4096
_FIRST_TERMS = 256  # Of a date's likelihood. Of the later ones there are as many from each doubling.
_CELLS_PER_CHUNK = 2**17
_SWEEPS = 20
_PATTERN_DEVIATION = 0.3  # Of the prior on b, about 1.
_SLOPE_DEVIATIONS = np.geomspace(0.01, 0.5, 9)
_CAUTION = 0.5  # On the most likely of those: slopes that fit short distances carry less well across a gap.
_PRIOR_CELLS = 5.0  # The weight with which a date's variance is drawn towards the usual one.


def fit_shape(points: Tensor, columns: Tensor, solver: Solver) -> tuple[float, float, Tensor]:
    """The most likely ``nu``, length and ``c`` variances of zero-mean columns at ``n x a`` points."""
    order = torch.from_numpy(np.random.default_rng(0).permutation(len(points))[:_SAMPLED_PLACES]).to(
        points.device
    )
    rows = _thinned(torch.arange(len(order), device=order.device))
    points, columns = points[order], columns[order]
    return _best_shape(points, columns, rows, predecessors(points, rows, NEIGHBORS), solver)


def _thinned(ranks: Tensor) -> Tensor:
    return (ranks % (ranks // _FIRST_TERMS + 1) == 0).nonzero()[:, 0]


def _whitened(
    points: Tensor,
    columns: Tensor,
    rows: Tensor,
    neighbors: Tensor,
    shape: tuple[float, float],
    solver: Solver,
) -> tuple[Tensor, Tensor]:
    """The standardised errors of predicting ``rows`` from their neighbours, and their variances."""
    field = unit_field(points, columns.contiguous(), *shape)
    mean, variance, *_ = solver.krige(field, points[rows], neighbors)
    variance = variance + field.nugget
    return (columns[rows] - mean) / variance.sqrt()[:, None], variance


def _best_shape(
    points: Tensor, columns: Tensor, rows: Tensor, neighbors: Tensor, solver: Solver
) -> tuple[float, float, Tensor]:
    spread, trials = points.std(0).norm().nan_to_num(0).item() or 1.0, []
    for nu, length in itertools.product(_SMOOTHNESSES, _LENGTHS):
        errors, variance = _whitened(points, columns, rows, neighbors, (nu, length * spread), solver)
        scales = errors.square().mean(0)
        deviance = variance.log().mean() + scales.mean().clamp_min(1e-300).log()
        trials.append((deviance.item(), nu, length * spread, scales))
    return min(trials, key=lambda trial: trial[0])[1:]


class DateTerms(NamedTuple):
    """All that an ``Estimator`` learns across places. Given these, a place needs only its neighbours."""

    levels: Tensor
    shape: tuple[float, float]
    centre: Tensor
    loadings: Tensor
    coefficients: Tensor
    anomaly_size: Tensor


class Estimator:
    """For ``T x P`` ``values`` with NaN for a gap, at ``P x a`` ``points``. No date or place is all gaps.

    It takes over ``values``, which become the ``anomalies``: what the levels and the places' means leave,
    with the gaps kriged date by date. With the terms ``given`` by other places, a date may be all gaps.
    """

    def __init__(
        self, values: Tensor, points: Tensor, solver: Solver, given: DateTerms | None = None
    ) -> None:
        self._given = given
        self._points, self._solver, self.seen = points, solver, ~values.isnan()
        self._visits, cells = self.seen.sum(0), self.seen.sum(1)
        self.anomalies = anomalies = values.nan_to_num_(0)
        weights, by_date, by_place = self.seen.to(values), values.sum(1), values.sum(0)
        self._means = torch.zeros_like(by_place)
        for _ in range(1 if given else _SWEEPS):  # Least squares for both at once.
            self._levels = given.levels if given else (by_date - weights @ self._means) / cells
            self._means = (by_place - self._levels @ weights) / self._visits
        anomalies.sub_(self._levels[:, None]).sub_(self._means).mul_(weights)
        del weights
        self._centre = given.centre if given else self._means.mean()
        self._shape = given.shape if given else self._fit_anomalies(cells)
        for dates in self._chunks(torch.arange(len(values), device=cells.device)):
            anomalies[dates] = self._completed(anomalies[dates], self.seen[dates])

    def _fit_anomalies(self, cells: Tensor) -> tuple[float, float]:
        """Measure their size on each date, which has so many ``cells``, and return ``nu`` and the length."""
        anomalies, points = self.anomalies, self._points
        squares = torch.linalg.vector_norm(anomalies, dim=1).square()
        self._variance = (squares.sum() / cells.sum()).clamp_min(1e-300)
        self._sizes = ((squares + _PRIOR_CELLS * self._variance) / (cells + _PRIOR_CELLS)).sqrt()
        some = (
            torch.linspace(0, len(cells) - 1, min(len(cells), max(8, _SAMPLED_PLACES // len(points))))
            .long()
            .to(cells.device)
        )
        date, place, rows, neighbors = self._in_order(some)
        column = (anomalies[some[date], place] / self._sizes[some[date]])[:, None]
        step = 1 + len(rows) // 2048
        return _best_shape(points[place], column, rows[::step], neighbors[::step], self._solver)[:2]

    def terms(self, anomaly_size: Tensor) -> DateTerms:
        """Those of the last of the ``tables``."""
        return DateTerms(
            self._levels, self._shape, self._centre, self._components[0], self._found, anomaly_size
        )

    def _chunks(self, dates: Tensor) -> Iterator[Tensor]:
        yield from dates.split(max(1, _CELLS_PER_CHUNK // len(self._points)))

    def _apart(self, date: Tensor, place: Tensor) -> Tensor:
        """Points among which every date's own cells are the nearest, so that one search serves many dates."""
        extent = (self._points.amax(0) - self._points.amin(0)).norm()
        return torch.column_stack([self._points[place], 2 * extent * date])

    def _completed(self, maps: Tensor, known: Tensor) -> Tensor:
        """``c x P`` maps, each kriged from its ``known`` cells to the others."""
        (date, place), wanted = known.nonzero(as_tuple=True), (~known).nonzero(as_tuple=True)
        if len(date) and len(wanted[0]):
            neighbors = build_index(self._apart(date, place)).query(self._apart(*wanted), NEIGHBORS)[1]
            neighbors.masked_fill_(date[neighbors] != wanted[0][:, None], EMPTY)
            field = unit_field(self._points[place], maps[date, place, None], *self._shape)
            maps[wanted] = self._solver.krige(field, self._points[wanted[1]], neighbors).mean[:, 0]
        return maps

    def _in_order(self, dates: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Measured cells in a random order, the likelihood's terms among them, and their predecessors."""
        shuffled = torch.from_numpy(np.random.default_rng(0).permutation(len(self._points))).to(dates.device)
        seen = self.seen[dates][:, shuffled]
        ranks = seen.cumsum(1) - 1
        date, place = (seen & (ranks < _SAMPLED_PLACES)).nonzero(as_tuple=True)
        ranks, order = ranks[date, place].sort(stable=True)
        date, place, rows = date[order], shuffled[place[order]], _thinned(ranks)
        neighbors = predecessors(self._apart(date, place), rows, NEIGHBORS)
        return date, place, rows, neighbors.masked_fill(date[neighbors] != date[rows, None], EMPTY)

    @cached_property
    def _components(self) -> tuple[Tensor, Tensor, Tensor]:
        """The dates' ``T x J`` loadings, and each place's sums by them of its anomalies and its visits."""
        if self._given:
            loadings = self._given.loadings
        else:
            weights = (self._sizes.median() / self._sizes)[:, None]  # Or the roughest dates would fill them.
            sample = self.anomalies[:, :: max(1, len(self._points) // _SAMPLED_PLACES)] * weights
            loadings = torch.linalg.svd(sample, full_matrices=False).U[:, :_COMPONENTS] * weights
        visits = torch.cat([part.T.to(loadings) @ loadings for part in self.seen.split(_SAMPLED_PLACES, 1)])
        return loadings, self.anomalies.T @ loadings, visits

    def _patterns(self, dates: Tensor) -> Tensor:
        """The places' means without each of these dates, ``c x P``. Where none is left they are kriged."""
        others, centre = self._visits - self.seen[dates].long(), self._centre
        means = self._means - centre - self.anomalies[dates] * self.seen[dates] / others.clamp_min(1)
        return self._completed(means * (others > 0), others > 0) + centre

    def _design(self, date: Tensor, place: Tensor, pattern: Tensor) -> Tensor:
        """The columns of these cells: a constant, the pattern, and the components of the other dates."""
        (loadings, sums, visits), shift = self._components, (pattern - self._means[place])[:, None]
        own = self.anomalies[date, place, None] - self.seen[date, place, None] * shift
        components = sums[place] - visits[place] * shift - own * loadings[date]
        return torch.column_stack([torch.ones_like(pattern), pattern, components])

    def _normal_equations(self, dates: Tensor, patterns: Tensor) -> tuple[Tensor, Tensor]:
        """For each date, the whitened products of the design and the values, and their number of rows."""
        date, place, rows, neighbors = self._in_order(dates)
        pattern = patterns[date, place]
        left = self.anomalies[dates[date], place] + self._means[place] - pattern
        columns = torch.column_stack([self._design(dates[date], place, pattern), left])
        errors = _whitened(self._points[place], columns, rows, neighbors, self._shape, self._solver)[0]
        counts = date[rows].bincount(minlength=len(dates))
        by_date = torch.nn.utils.rnn.pad_sequence(
            list(errors[date[rows].argsort(stable=True)].split(counts.tolist())), True
        )
        return by_date.mT @ by_date, counts

    def _coefficients(self, products: Tensor, counts: Tensor, width: int) -> Tensor:
        """Those of the first ``width`` columns. The rougher a date, the wider the prior on its slopes."""
        inner, right, total = products[:, :width, :width], products[:, :width, -1], products[:, -1, -1]

        def solve(deviation: float) -> tuple[float, Tensor]:
            left = total
            for _ in range(3):
                variance = (left + _PRIOR_CELLS * (left / counts).median()) / (counts + _PRIOR_CELLS)
                variance = variance.clamp_min(1e-12 * self._variance)
                precision = (variance.median() / variance / deviation**2)[:, None].repeat(1, width)
                precision[:, 0], precision[:, 1] = 1 / self._variance, _PATTERN_DEVIATION**-2
                root = precision.rsqrt()
                matrix = root[:, :, None] * inner / variance[:, None, None] * root[:, None] + torch.eye(
                    width
                ).to(root)
                found = root * torch.linalg.solve(matrix, root * right / variance[:, None])
                left = (total - (found * (2 * right - (inner @ found[..., None])[..., 0])).sum(1)).clamp_min(
                    0
                )
            deviance = (
                left / variance + counts * variance.log() + (precision * found**2).sum(1) + matrix.logdet()
            )
            return deviance.nan_to_num(torch.inf).sum().item(), found

        return solve(
            _CAUTION * min(_SLOPE_DEVIATIONS, key=lambda each: solve(each)[0]) if width > 2 else 1.0
        )[1]

    def tables(self, dates: Tensor, with_slopes: tuple[bool, ...], out: Tensor) -> None:
        """Fill ``out`` with a ``len(dates) x P`` table for each entry of ``with_slopes``."""
        chunks, equations = list(self._chunks(torch.arange(len(dates), device=dates.device))), []
        for rows in chunks:  # The last table holds the patterns until it is filled.
            out[-1, rows] = self._patterns(dates[rows])
            if not self._given:
                equations.append(self._normal_equations(dates[rows], out[-1, rows]))
        loadings, sums, visits = self._components
        for table, has_slopes in zip(out, with_slopes, strict=True):
            if self._given:
                found = self._given.coefficients[dates]
            else:
                products, counts = map(torch.cat, zip(*equations, strict=True))
                found = self._coefficients(products, counts, products.shape[1] - 1 if has_slopes else 2)
            self._found = found
            for rows in chunks:
                date, pattern, slopes = dates[rows], out[-1, rows], found[rows, 2:]
                table[rows] = self._levels[date, None] + found[rows, :1] + (1 + found[rows, 1:2]) * pattern
                if has_slopes:  # The design's components times the slopes, without building the design.
                    shift, own = pattern - self._means, (slopes * loadings[date]).sum(1, keepdim=True)
                    table[rows] += (
                        slopes @ sums.T
                        - (slopes @ visits.T) * shift
                        - own * (self.anomalies[date] - self.seen[date] * shift)
                    )
