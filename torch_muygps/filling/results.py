"""The columns that filling adds. Their names are known before torch is loaded."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from operator import methodcaller
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

if TYPE_CHECKING:
    from torch_muygps.prediction import Prediction


class Added(NamedTuple):
    """A result: its ``name``, which ``statistic`` it is, and ``n`` or ``draws x n`` values, or NaN.

    If several variables are filled, its ``origin`` is the places of its own.
    """

    name: str
    statistic: str
    values: np.ndarray
    origin: Any = None

    def one_by_one(self) -> list[Added]:
        """Draws as results of their own, numbered from 1."""
        if self.values.ndim == 1:
            return [self]
        return [Added(f"{self.name}{at}", self.statistic, row) for at, row in enumerate(self.values, 1)]


class Outputs(NamedTuple):
    """What to give besides the mean: an interval at ``level``, quantiles, and chances to exceed values.

    A family ``has_rate``, and the same again for that.
    """

    level: float
    quantiles: Sequence[float]
    exceed: Sequence[float]
    has_rate: bool = False

    def statistics(self) -> dict[str, Callable[[Prediction], Any]]:
        """How each column follows from a prediction."""
        own: dict[str, Callable[[Prediction], Any]] = {
            "mean": lambda p: p.mean,
            "sd": lambda p: p.stddev,
            "lower": lambda p: p.interval(self.level)[0],
            "upper": lambda p: p.interval(self.level)[1],
            **{f"q{100 * share:.12g}": methodcaller("quantile", share) for share in self.quantiles},
            **{name: partial(lambda at, p: 1 - p.cdf(at), at) for name, at in self.thresholds().items()},
        }
        rates = {f"rate_{name}": partial(lambda of, p: of(p.rate), of) for name, of in own.items()}
        return own | rates if self.has_rate else own

    def thresholds(self) -> dict[str, float]:
        """The values to exceed, by their columns' names."""
        return {f"above_{value:.12g}": value for value in self.exceed}

    def columns(
        self, values: np.ndarray, wanted: np.ndarray, prediction: Prediction, part: Any = ...
    ) -> Iterator[Added]:
        """Each column in turn, from ``n`` measured ``values`` and the prediction at the ``wanted`` gaps.

        ``part`` picks those out of a prediction of more.
        """
        above = self.thresholds()
        for name, statistic in self.statistics().items():
            measured = values if name == "mean" else values > above[name] if name in above else np.nan
            column = np.where(np.isnan(values), np.nan, measured)
            column[wanted] = statistic(prediction).numpy()[part]
            yield Added(name, name, column)
