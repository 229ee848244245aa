"""The term that lets places move together as they did on the other dates."""

from collections.abc import Callable

import torch
from torch import Tensor

from torch_muygps.core.history.table import History
from torch_muygps.core.terms.base import Draws, Points, Term
from torch_muygps.kernels import matern
from torch_muygps.kernels.metric import squared_distances
from torch_muygps.kernels.spectrum import matern_waves
from torch_muygps.kriging.problem import EMPTY

_WAVES = 1024
_ROWS_PER_CHUNK = 4096


class Covariation(Term):
    """``weight * (a . a') * exp(-distance / range)`` between two places on one date, and zero across dates.

    ``a`` holds a place's anomalies on the other dates, so this is their empirical covariance, tapered. It
    says that one station follows its neighbour closely and another does not, or varies twice as much.
    """

    width = 2

    def __init__(self, history: History) -> None:
        super().__init__()
        self.history = history

    def columns(self, sites: Tensor, covariates: Tensor | None, groups: Tensor | None) -> Tensor:
        return torch.stack(self.history.find(sites), 1)

    def _parts(self, points: Points) -> tuple[Tensor, Tensor, Tensor]:
        """The anomalies, ``... x r``, the places in units of the range, and the dates."""
        history, record = self.history, self.history.record
        (places, times), (place, date) = history.split(points.sites), points.columns.long().unbind(-1)
        anomalies, is_new = record.anomalies[place], place == EMPTY
        if is_new.any():
            between = history.places.between(places[is_new], place[is_new])
            anomalies[is_new] = torch.nn.functional.embedding_bag(
                between.neighbors, record.anomalies, per_sample_weights=between.weights, mode="sum"
            )
        own = record.anomaly_columns[date].where(date != EMPTY, EMPTY)
        anomalies = anomalies * (torch.arange(anomalies.shape[-1], device=own.device) != own[..., None])
        return (
            anomalies,
            places / record.taper[1],
            record.times[date, None].where(date[..., None] != EMPTY, times),
        )

    def block(self, first: Points, second: Points) -> Tensor:
        one = self._parts(first)
        other = one if first.sites.is_set_to(second.sites) else self._parts(second)
        taper = matern(squared_distances(one[1], other[1]), 0.5) * (one[2] == other[2].mT)
        return self.history.record.taper[0] * (one[0] @ other[0].mT) * taper

    def draw(self, draws: Draws) -> Callable[[Points], Tensor]:
        """Plane waves, each with a random mix of the anomalies as its height, and new phases on each date."""
        rng, record = draws.generator(), self.history.record
        frequencies, weights = map(
            record.table.new_tensor, matern_waves(0.5, len(record.metric), _WAVES, rng)
        )
        mixes = record.table.new_tensor(rng.standard_normal((record.anomalies.shape[1], len(weights))))
        mixes, numbers = (
            mixes * (record.taper[0] * weights).sqrt(),
            torch.arange(2 * len(weights)).to(mixes.device),
        )

        def at(points: Points) -> Tensor:
            anomalies, places, times = self._parts(points)
            values = places.new_zeros(len(places), len(draws.numbers))
            for time in times.detach().unique():
                heights = draws.normals((time + 0.0).view(torch.long) * 1_000_003 % (2**61 - 1) + numbers)
                for rows in (times[:, 0] == time).nonzero()[:, 0].split(_ROWS_PER_CHUNK):
                    phases, sizes = places[rows] @ frequencies, anomalies[rows] @ mixes
                    values[rows] = torch.cat([sizes * phases.cos(), sizes * phases.sin()], 1) @ heights
            return values

        return at
