"""The local scale: a factor on each prediction's variance, from how the field behaves around the query.

Its logarithm is a short polynomial in four features that come free with the kriging solve:

- ``innovation``: how much the nearest neighbours surprise the model, each given the farther ones;
- ``spread``: how far their values lie from the prediction, relative to its variance;
- ``variance``: the stationary variance, which is large deep in a gap, where the rim says less;
- ``level``: the predicted value itself, since rain and prices vary more where they are high.
"""

from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from torch_muygps.distributions import StandardNormal, StandardT
from torch_muygps.kriging.problem import PIVOT_FLOOR, Kriged

_CALMEST = 0.1  # Added to both roughness ratios, so that a few equal readings cannot claim certainty.
_REACH = 3.0  # Features saturate at this many of their standard deviations. That bounds an outlier's effect.
_WIDTHS = (4, 4, 8, 5, 5, 1)


def scale_features(kriged: Kriged, scale: Tensor, nugget: Tensor) -> Tensor:
    """The four features, ``q x m x 4``, of predicted residuals with their latent variances and roughness."""
    assert kriged.roughness is not None
    variance = kriged.variance / scale + nugget + PIVOT_FLOOR
    innovation, spread = (kriged.roughness / scale[:, None]).unbind(-1)
    logs = torch.stack([innovation + _CALMEST, spread / variance + _CALMEST, variance], -1).log()
    return torch.cat([logs, (kriged.mean / scale.sqrt())[..., None]], -1)


class LocalScale(NamedTuple):
    """What a fit has learned of its own errors, one row for each output. All zeros is the stationary GP.

    Attributes:
        centre: The mean of each feature on the held-out points, ``m x 4``.
        precision: One over its standard deviation there, ``m x 4``.
        coefficients: Of the ``terms``, ``m x 8``.
        counts: Rising neighbour counts at which the errors were measured, ``m x 5``.
        count_terms: What each of those adds to the logarithm of the factor, ``m x 5``.
        tail: One over the Student-t's degrees of freedom, ``m x 1``. The outputs share it.
    """

    centre: Tensor
    precision: Tensor
    coefficients: Tensor
    counts: Tensor
    count_terms: Tensor
    tail: Tensor

    @staticmethod
    def empty_table(outputs: int) -> Tensor:
        """The table of the stationary GP."""
        return torch.zeros(outputs, sum(_WIDTHS))

    @classmethod
    def of(cls, table: Tensor) -> Self:
        """The parts of the one tensor in which a model keeps them."""
        return cls(*table.double().split(_WIDTHS, dim=1))

    def table(self) -> Tensor:
        """The inverse of ``of``."""
        return torch.cat(self, dim=1)

    def terms(self, features: Tensor) -> Tensor:
        """The polynomial's terms, ``q x m x 8``. The first is the constant."""
        bounded = _REACH * torch.tanh((features - self.centre) * (self.precision / _REACH))
        innovation, spread, variance, level = bounded.unbind(-1)
        products = [level * level, innovation * variance, spread * variance]
        return torch.stack([torch.ones_like(level), innovation, spread, variance, level, *products], -1)

    def factor(self, features: Tensor, count: int) -> Tensor:
        """The ``q x m`` factors for predictions from ``count`` neighbours."""
        by_count = [_along_logarithm(count, *row) for row in zip(self.counts, self.count_terms, strict=True)]
        return ((self.terms(features) * self.coefficients).sum(-1) + features.new_tensor(by_count)).exp()

    def standard_error(self) -> StandardNormal:
        """The distribution of an error divided by its standard deviation."""
        tail = self.tail.max().item()
        return StandardT(tail) if tail else StandardNormal()


def _along_logarithm(count: int, counts: Tensor, terms: Tensor) -> float:
    """Interpolate in the logarithm of the count. Beyond the largest, a rise goes on and a fall does not."""
    logs, first = np.unique(np.log(np.maximum(counts.tolist(), 1)), return_index=True)
    values, at = np.array(terms.tolist())[first], np.log(count)
    slope = (values[-1] - values[-2]) / (logs[-1] - logs[-2]) if len(logs) > 1 else 0.0
    return float(np.interp(at, logs, values) + max(slope, 0.0) * max(at - logs[-1], 0.0))
