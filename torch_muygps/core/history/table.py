"""A history: for each place and date of a stack, what the place's other dates lead one to expect.

That table is part of the prior mean. At a new place or date it is kriged from its rows or columns, and the
error of doing so adds to the prediction's. ``training/history`` estimates it.
"""

from collections.abc import Callable
from typing import NamedTuple, Self

import torch
from torch import Tensor

from torch_muygps._support.packing import pack, unpack
from torch_muygps.core.history.axis import Axis, Between
from torch_muygps.kriging.problem import EMPTY

_NEW_PER_CHUNK = 2**14


class Record(NamedTuple):
    """A history of ``P`` places, ``T`` dates and ``m`` outputs, in the units of ``train_targets``.

    Attributes:
        settings: The input that is the date, and whether the table has slopes.
        places: An input at each place, ``P x d``.
        times: The dates, ``T``.
        metric: The ``a x a`` metric among the places' sites.
        shapes: The Matern ``nu`` and lengthscale of the table along the places and the dates, ``2 x 2``.
        table: ``(T + 1) x (P + 1) x m``. The last row and column hold the means of the others.
        place_variance: That of the table from place to place, ``m``.
        date_variance: That of each place from date to date, ``P x m``.
        taper: The weight and the range of any ``Covariation``.
        anomalies: Its ``P x r`` anomalies.
        anomaly_columns: Each date's column of those, or -1.
    """

    settings: Tensor
    places: Tensor
    times: Tensor
    metric: Tensor
    shapes: Tensor
    table: Tensor
    place_variance: Tensor
    date_variance: Tensor
    taper: Tensor
    anomalies: Tensor
    anomaly_columns: Tensor

    def packed(self) -> Tensor:
        """The one vector in which a model keeps it."""
        return pack(self)

    @classmethod
    def of(cls, packed: Tensor) -> Self:
        """The inverse of ``packed``."""
        return cls._make(unpack(packed, len(cls._fields), "history"))

    @property
    def parts(self) -> tuple[str, ...]:
        """The names of what it holds."""
        return (
            ("levels", "pattern")
            + ("slopes",) * int(self.settings[1])
            + ("covariation",) * bool(len(self.taper))
        )


class TrendError(NamedTuple):
    """The error of kriging the table along one axis: that of ``between``, times a ``q x m`` ``variance``."""

    between: Between
    variance: Tensor


def split_sites(sites: Tensor, axis: int) -> tuple[Tensor, Tensor]:
    """The places and the dates, ``... x 1``, of sites whose date is at ``axis``, counted from the end."""
    axis += sites.shape[-1]
    return torch.cat([sites[..., :axis], sites[..., axis + 1 :]], -1), sites[..., axis : axis + 1]


class History:
    """A ``record``, ready for use. ``embed`` maps inputs to sites."""

    def __init__(self, record: Record, embed: Callable[[Tensor], Tensor]) -> None:
        self.record, self._axis = record, int(record.settings[0]) - record.places.shape[1]
        self._origin = split_sites(embed(record.places[:1]), self._axis)[0]
        self.places = Axis(self.split(embed(record.places))[0], *record.shapes[0].tolist())
        self.dates = Axis(record.times[:, None], *record.shapes[1].tolist())

    def split(self, sites: Tensor) -> tuple[Tensor, Tensor]:
        """The points of ``... x d`` sites on the two axes."""
        places, dates = split_sites(sites, self._axis)
        return (places - self._origin) @ self.record.metric, dates

    def find(self, sites: Tensor) -> tuple[Tensor, Tensor]:
        """The number of each site's place and date, or ``EMPTY``."""
        places, dates = self.split(sites)
        return self.places.find(places), self.dates.find(dates)

    def errors(self, sites: Tensor) -> list[TrendError]:
        """The errors of the table at ``q x d`` sites, along the places and along the dates."""
        (places, dates), (place, date) = self.split(sites), self.find(sites)
        across, along = self.places.between(places, place), self.dates.between(dates, date)
        return [
            TrendError(across, self.record.place_variance * (place == EMPTY)[:, None]),
            TrendError(along, self.record.date_variance[across.neighbors[:, 0]] * (date == EMPTY)[:, None]),
        ]

    def at(self, sites: Tensor) -> tuple[Tensor, Tensor | None]:
        """The table at ``q x d`` sites, ``q x m``, and the variance of its error if any of them is new."""
        table, found = self.record.table, (self.find(chunk) for chunk in sites.split(64 * _NEW_PER_CHUNK))
        parts = [(table[date, place], (place == EMPTY) | (date == EMPTY)) for place, date in found]
        mean, is_new = (torch.cat(column) for column in zip(*parts, strict=True))
        if not is_new.any():
            return mean, None
        variance = torch.zeros_like(mean)
        for rows in is_new.nonzero()[:, 0].split(_NEW_PER_CHUNK):
            errors = self.errors(sites[rows])
            (places, across), (dates, along) = (error.between.with_mean() for error in errors)
            weights = along[:, :, None, None] * across[:, None, :, None]
            mean[rows] = (weights * table[dates[:, :, None], places[:, None]]).sum((1, 2))
            variance[rows] = sum(error.between.variance[:, None] * error.variance for error in errors)
        return mean, variance
