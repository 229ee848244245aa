"""Stacks: data whose places recur along one input. What is hidden of them is what is really missing."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torch_muygps._support.dates import NUMBER
from torch_muygps.core.history.axis import Lookup
from torch_muygps.core.history.table import split_sites
from torch_muygps.core.local.data import TrainingData
from torch_muygps.kriging.problem import EMPTY

_FEWEST_ROWS, _FEWEST_PLACES, _MOST_PLACES, _MOST_INPUTS = 200, 3, 2**24, 4
_LEAST_RECURRING = 0.2  # The share of the cells, beside the fullest date's, whose place has come before.
_LEAST_FILLED = 1 / 16  # The share of all cells that are measured.
_PROBES = 2**14
_HIDDEN_SHARE, _MOST_HIDDEN, _MOST_COPIES = 0.15, 0.25, 16
_SCORED_SHARE = 0.03  # Less than a fit hides, since each further gap makes the others harder.
_FEWEST_TO_HIDE = 4  # Of fewer dates or places, none can be spared.
_GUESSED_SHARES = (0.8, 0.1, 0.1)


def _codes(columns: np.ndarray) -> np.ndarray:
    """A number for each distinct row of ``n x c`` columns, from 0."""
    codes = np.zeros(len(columns), np.int64)
    for column in columns.T:
        own, distinct = pd.factorize(column + 0.0)  # Adding zero turns -0.0 into 0.0.
        codes = pd.factorize(codes * len(distinct) + own)[0]
    return codes


class Gaps(NamedTuple):
    """The queries: ``cells`` (``T x P``) that a stack lacks, ``q x a`` new ``places``, a number of new
    ``dates``, and the ``shares`` of these three kinds. They are a guess, unless ``is_asked_for``."""

    cells: Tensor
    places: Tensor
    dates: int
    shares: list[float]
    is_asked_for: bool = False


@dataclass(frozen=True)
class Stack:
    """Where each of ``n`` rows lies among ``T`` dates and ``P`` places. Depths serve as dates do.

    Attributes:
        axis: The input that is the date.
        date, place: The numbers of each row's, ``n``.
        times: The dates, rising.
        inputs: An input at each place, ``P x d``.
    """

    axis: int
    date: Tensor
    place: Tensor
    times: Tensor
    inputs: Tensor

    @classmethod
    def of(cls, data: TrainingData) -> Self | None:
        """The stack that the rows form, if any. A grid of plain numbers is read along its likeliest axis."""
        (count, dim), first = data.inputs.shape, 2 * (data.coordinates == "lonlat")
        if not _FEWEST_ROWS <= count == data.count or not 2 <= dim <= _MOST_INPUTS:
            return None
        dated = [
            axis for axis, kind in enumerate(data.columns.kinds if data.columns else ()) if kind != NUMBER
        ]
        axes = dated or range(dim - 1, first - 1, -1)[: dim * (dim > 2)]
        found = [stack for axis in axes if (stack := cls.along(data.inputs.detach(), axis))]
        if len(found) > 1:
            return min(found, key=lambda stack: stack._unexplained(data.held.targets.detach().double()))
        return found[0] if found else None

    @classmethod
    def along(cls, inputs: Tensor, axis: int) -> Self | None:
        """The stack of ``n x d`` inputs with these dates, if enough places and dates recur."""
        rows, others = inputs.cpu().numpy(), [other for other in range(inputs.shape[1]) if other != axis]
        some = rows[np.random.default_rng(0).choice(len(rows), min(len(rows), _PROBES), replace=False)]
        if any(_codes(some[:, part]).max() + 1 == len(some) for part in (others, [axis])):
            return None
        place, (date, times) = _codes(rows[:, others]), pd.factorize(rows[:, axis] + 0.0, sort=True)
        count = int(place.max()) + 1
        if not (
            len(times) > 1
            and _FEWEST_PLACES <= count < _MOST_PLACES
            and len(rows) >= _LEAST_FILLED * count * len(times)
        ):
            return None
        example = np.empty(count, np.int64)
        example[place] = np.arange(len(rows))
        codes = (torch.from_numpy(part).to(inputs.device, torch.int32) for part in (date, place))
        stack = cls(
            axis, next(codes), next(codes), inputs.new_tensor(times).double(), inputs[example].double()
        )
        by_date = stack.measured().sum(1)
        cells, fullest = int(by_date.sum()), int(by_date.max())
        revisits = cells - count >= max(_FEWEST_PLACES, _LEAST_RECURRING * (cells - fullest))
        return stack if revisits and cells - len(times) >= _LEAST_RECURRING * cells else None

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.times), len(self.inputs)

    @property
    def has_few_dates(self) -> bool:
        """Whether there are too few to spare one."""
        return len(self.times) < _FEWEST_TO_HIDE

    def measured(self) -> Tensor:
        """Which of the ``T x P`` cells have a row."""
        cells = torch.zeros(self.shape, dtype=torch.bool, device=self.times.device)
        cells[self.date, self.place] = True
        return cells

    def _unexplained(self, values: Tensor) -> float:
        """The log variance of ``n x m`` values that a level for each date and place leaves, on average."""
        for codes in (self.date, self.place) * 2:
            sums = values.new_zeros(int(codes.max()) + 1, values.shape[1]).index_add_(0, codes, values)
            values = values - (sums / codes.bincount()[:, None])[codes]
        return (
            (values.square().sum(0) / max(len(values) - sum(self.shape), 1))
            .clamp_min(1e-300)
            .log()
            .mean()
            .item()
        )

    def in_unit_box(self, inputs: Tensor) -> Tensor:
        """The places of ``q x d`` inputs, scaled so that the stack's own lie between 0 and 1."""
        places, own = (
            split_sites(part.double(), self.axis - part.shape[1])[0] for part in (inputs, self.inputs)
        )
        return (places - own.amin(0)) / (own.amax(0) - own.amin(0)).clamp_min(1e-300).where(own.std(0) > 0, 1)

    def gaps(self, queries: Tensor | None) -> Gaps:
        """Those of ``q x d`` inputs. Without any, the missing cells, and some new places and dates."""
        missing, own = ~self.measured(), self.in_unit_box(self.inputs)
        if queries is not None and len(queries):
            places, times = self.in_unit_box(queries), queries[:, self.axis].double()
            place, date = Lookup(own).find(places), Lookup(self.times[:, None]).find(times[:, None])
            new_date, new_place = date == EMPTY, (place == EMPTY) & (date != EMPTY)
            cells, is_cell = torch.zeros_like(missing), ~new_date & ~new_place
            cells[date[is_cell], place[is_cell]] = True
            counts = [float(part.sum()) for part in (cells & missing, new_place, new_date)]
            if sum(counts):
                places = places[new_place][:: max(1, int(counts[1]) // (16 * _PROBES))].unique(dim=0)
                return Gaps(cells & missing, places, len(times[new_date].unique()), counts, True)
        shares = [_GUESSED_SHARES[0] * bool(missing.any()), *_GUESSED_SHARES[1:]]
        return Gaps(missing, own[:0], len(self.times), shares)

    def hide(
        self, gaps: Gaps, rng: np.random.Generator, enough: float = _HIDDEN_SHARE
    ) -> list[tuple[Tensor, float]]:
        """For each kind of gap that can be copied, the ``n`` rows that its copies hide, and its share.

        Missing cells are moved to other dates and places, which gives a date another's clouds and a station
        another's outage. New places are moved too, and whole dates are drawn at random. Copies are added
        until they hide ``enough`` of the rows.
        """
        own, dates, total = self.in_unit_box(self.inputs), self.date.unique(), sum(gaps.shares)
        index, kinds, taken = Lookup(own).index, [], torch.zeros_like(self.date, dtype=torch.bool)

        def pick(rows: Tensor) -> Tensor:
            return rows[rng.integers(len(rows))]

        def cells() -> Tensor:
            date = rng.choice(len(self.times), p=(counts := gaps.cells.sum(1).cpu().numpy()) / counts.sum())
            # Among few dates, hiding another's cells would hide the very history that the gaps have.
            row = (
                rng.integers(len(self.date))
                if can_spare[2]
                else int(pick((self.date == date).nonzero()[:, 0]))
            )
            shift = own[pick(gaps.cells[date].nonzero()[:, 0])] - own[self.place[row]]
            source = index.query((own + shift) % (1 + 1 / len(own)), 1)[1][:, 0]
            return gaps.cells[(self.date - self.date[row] + date) % len(self.times), source[self.place]]

        def places() -> Tensor:
            moved = own[rng.integers(len(own), size=1 + len(own) // _MOST_COPIES // 8)]
            if len(gaps.places):
                moved = (gaps.places - pick(gaps.places) + moved[0]) % (1 + 1 / len(own))
            found = index.query(moved, 1)[1].unique()
            return torch.isin(self.place, found[rng.permutation(len(found))[: max(1, len(own) // 8)]])

        can_spare = (True, len(own) >= _FEWEST_TO_HIDE, len(dates) >= _FEWEST_TO_HIDE)
        for copy, count, is_possible in zip(
            (cells, places, lambda: self.date == pick(dates)), gaps.shares, can_spare, strict=True
        ):
            hidden, room = torch.zeros_like(taken), len(taken) * count / total
            for _ in range(_MOST_COPIES * bool(count and is_possible)):
                if (hidden := hidden | copy()).sum() >= enough * room:
                    break
            if (hidden := self._at_most(hidden & ~taken, own, rng)).any():
                kinds.append((hidden, count))
                taken = taken | hidden
        if len(self.date[~taken].unique()) < 2:
            return []
        return [(hidden, count / sum(count for _, count in kinds)) for hidden, count in kinds]

    def for_fit(self, gaps: Gaps, rng: np.random.Generator) -> list[tuple[Tensor, float]]:
        """As ``hide``. Where no gap can be copied, scattered cells still show what a history is worth."""
        scattered = torch.from_numpy(rng.spawn(1)[0].random(self.shape[1]) < _HIDDEN_SHARE).to(
            gaps.cells.device
        )
        return self.hide(gaps, rng) or self.hide(
            gaps._replace(cells=scattered.expand(self.shape), shares=[1.0, 0.0, 0.0]), rng
        )

    def like_most(self, gaps: Gaps, rng: np.random.Generator) -> np.ndarray | None:
        """A mask of rows that is like the commonest kind of gap, if that can be copied."""
        shares = [share * (place == np.argmax(gaps.shares)) for place, share in enumerate(gaps.shares)]
        return next(
            (mask.cpu().numpy() for mask, _ in self.hide(gaps._replace(shares=shares), rng, _SCORED_SHARE)),
            None,
        )

    def _at_most(self, hidden: Tensor, places: Tensor, rng: np.random.Generator) -> Tensor:
        """Keep enough rows to learn from. A run of dates stays hidden, so that the gaps keep their shapes."""
        most = int(_MOST_HIDDEN * len(hidden))
        if self.has_few_dates:
            most = min(most, int(torch.isin(self.date, self.date[hidden].unique()).sum()) // 2)
        if most >= hidden.sum():
            return hidden
        rows = hidden.nonzero()[:, 0]
        order = (self.date[rows] + int(rng.integers(len(self.times)))) % len(self.times) + places[
            self.place[rows], 0
        ] / 2
        return hidden.index_fill(0, rows[order.argsort(stable=True)[most:]], False)
