"""Folds: masks of rows to remove from the data, so that a model can be tested on them."""

import math
from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import torch
from scipy.spatial import Delaunay, QhullError

from torch_muygps.errors import InputError
from torch_muygps.neighbors import build_index

_USUAL_SHARE = 0.2
_MOST_SHIFTS = 20
_LEAST_SHARE, _MOST_SHARE = 0.1, 0.5
_FEW_ROWS, _ENOUGH_ROWS = 100, 2000
_SCHEDULE = ((300, 10, 10), (5000, 5, 5), (20_000, 5, 2), (math.inf, 5, 1))  # Rows, parts, parts that run.
_PROBES, _MOST_MAP_AXES, _BISECTIONS = 2048, 3, 8
_CLOSE, _TOO_NEAR, _TOO_FAR = 0.8, 2 / 3, 2.0  # Held-out distances over the real ones.


class Folds(NamedTuple):
    """What to hide.

    Attributes:
        design: ``"gaps"``, ``"groups"``, ``"blocks"``, ``"kfold"`` or ``"random"``.
        masks: The rows that each fold hides, ``n`` each. Only those of ``"gaps"`` overlap.
        distance_ratio: The hidden rows' mean distance to the rest, over that of the real queries to the data.
    """

    design: str
    masks: list[np.ndarray]
    distance_ratio: float

    @property
    def too_near(self) -> bool:
        return self.distance_ratio < _TOO_NEAR

    @property
    def too_far(self) -> bool:
        return self.distance_ratio > _TOO_FAR


class Splitter:
    """Makes folds of ``n x d`` sites, for ``q x d`` gaps or else for a map of the sites' area.

    Every input is scaled to the same range, so units do not matter. Without ``folds``, their number falls as
    ``n`` grows.
    """

    def __init__(self, sites: np.ndarray, gaps: np.ndarray | None, seed: int, folds: int | None) -> None:
        both = sites if gaps is None else np.concatenate([sites, gaps])
        extent = np.ptp(both, axis=0)
        both = (both - both.min(0)) / np.where(extent > 0, extent, 1)
        self.both = both[:, extent > 0] if extent.any() else both
        self.sites, self.has_gaps, self.seed = self.both[: len(sites)], gaps is not None, seed
        usual = next(counts for most, *counts in _SCHEDULE if len(sites) <= most)
        self.parts, self.runs = (folds, folds) if folds else map(int, usual)
        self.wanted = self._wanted_distance()

    def choose(self) -> Folds:
        """The plainest design whose hidden rows lie as far from the data as the real queries."""
        plain = self.kfold()
        will_do = plain.distance_ratio >= _CLOSE
        if will_do and self.runs == self.parts:
            return plain
        gaps = self.gaps()
        if gaps and not (gaps.too_near or gaps.too_far):
            return gaps
        return plain if will_do else min(filter(None, (plain, gaps, self.blocks())), key=_mismatch)

    def at_random(self, share: float) -> Folds:
        """One fold of ``share`` of the rows, but at least one and never all."""
        count = len(self.sites)
        hidden = min(max(round(share * count), 1), count - 1)
        return self._measured("random", [self._generator().permutation(count) < hidden])

    def kfold(self) -> Folds:
        return self.whole("kfold", np.arange(len(self.sites)))

    def whole(self, design: str, labels: np.ndarray) -> Folds:
        """Folds of about equal size that keep the rows of each label together."""
        _, places, sizes = np.unique(labels, return_inverse=True, return_counts=True)
        if len(sizes) < 2:
            raise InputError(f"design={design!r} needs two or more {design}, but all rows are in one.")
        order = self._generator().permutation(len(sizes))
        part = np.empty_like(order)
        middles = (sizes[order].cumsum() - sizes[order] / 2) / len(labels)
        part[order] = np.arange(len(sizes)) if len(sizes) <= self.parts else middles * self.parts
        return self._measured(design, [part[places] == number for number in np.unique(part)[: self.runs]])

    def blocks(self) -> Folds:
        """Cubes, with the side at which the distances match best."""
        count, dim = self.sites.shape
        offset, codes = self._generator().random(dim), self._generator().integers(2**62, size=dim)
        low, high, tried = 0.25 * count ** (-1 / dim), max(0.5, dim / 6), []
        for _ in range(_BISECTIONS):
            side = math.sqrt(low * high)
            labels = (self.sites / side + offset).astype(np.int64) @ codes  # A hash of each cube's place.
            if is_split := (labels != labels[0]).any():
                tried.append(self.whole("blocks", labels))
            low, high = (side, high) if is_split and tried[-1].distance_ratio < 1 else (low, side)
        if not tried:  # The sites are a speck beside the gaps.
            return self.whole("blocks", np.unique(self.sites, axis=0, return_inverse=True)[1].ravel())
        return min(tried, key=_mismatch)

    def gaps(self) -> Folds | None:
        """The gaps' pattern, shifted over the data and wrapped at the edges. None if it cannot be placed."""
        if not self.has_gaps:
            return None
        (count, dim), generator, masks = self.sites.shape, self._generator(), []
        enough = np.clip(_LEAST_SHARE * count, min(_USUAL_SHARE * count, _FEW_ROWS), _ENOUGH_ROWS)
        nearest = _search(self.both)
        for _ in range(self.runs):
            hidden = np.zeros(count, dtype=bool)
            for _ in range(_MOST_SHIFTS):
                under_gap = nearest((self.sites + generator.random(dim)) % 1, 1)[1] >= count
                if (hidden | under_gap).mean() <= _MOST_SHARE:
                    hidden |= under_gap
                if hidden.sum() >= enough:
                    masks.append(hidden)
                    break
        return self._measured("gaps", masks) if masks else None

    def copied(self, copies: Callable[[np.random.Generator], np.ndarray | None]) -> Folds | None:
        """A fold for each mask that ``copies`` draws. Being like the gaps, they are as far from the data."""
        generator = self._generator()
        masks = [mask for _ in range(self.runs) if (mask := copies(generator)) is not None]
        return Folds("gaps", masks, 1.0) if masks else None

    def _generator(self) -> np.random.Generator:
        return np.random.default_rng(self.seed)

    def _some(self, points: np.ndarray) -> np.ndarray:
        return points[self._generator().choice(len(points), min(len(points), _PROBES), replace=False)]

    def _measured(self, design: str, masks: list[np.ndarray]) -> Folds:
        means = [_search(self.sites[~mask])(self._some(self.sites[mask]), 1)[0].mean() for mask in masks]
        found = np.average(means, weights=[mask.sum() for mask in masks])
        return Folds(design, masks, float((found + 1e-12) / (self.wanted + 1e-12)))

    def _wanted_distance(self) -> float:
        """The real queries' mean distance to the data. For a map it is at least the data's own spacing."""
        nearest = _search(self.sites)
        if self.has_gaps:
            return nearest(self._some(self.both[len(self.sites) :]), 1)[0].mean()
        sample = self._some(self.sites)
        return max(nearest(sample, 2)[0].mean(), nearest(_map_of(sample, self._generator()), 1)[0].mean())


def _mismatch(folds: Folds) -> float:
    return abs(math.log(folds.distance_ratio))


def _search(points: np.ndarray) -> Callable[[np.ndarray, int], list[np.ndarray]]:
    """A function from queries and ``k`` to the distance and the index of each one's k-th nearest point."""
    index = build_index(torch.from_numpy(points))
    return lambda queries, k: [part[:, -1].numpy() for part in index.query(torch.from_numpy(queries), k)]


def _map_of(sites: np.ndarray, generator: np.random.Generator) -> np.ndarray:
    """Points spread evenly over the sites' convex hull; or the sites, if they have no area to map."""
    dim = sites.shape[1]
    if dim == 1:
        return generator.uniform(sites.min(), sites.max(), (_PROBES, 1))
    if dim <= _MOST_MAP_AXES:
        with suppress(QhullError):
            corners = sites[Delaunay(sites).simplices]
            volumes = np.abs(np.linalg.det(corners[:, 1:] - corners[:, :1]))
            chosen = corners[generator.choice(len(corners), _PROBES, p=volumes / volumes.sum())]
            return (generator.dirichlet(np.ones(dim + 1), _PROBES)[..., None] * chosen).sum(1)
    return sites
