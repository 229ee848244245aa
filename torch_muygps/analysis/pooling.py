"""Several predictions as one, in which every point keeps its own distribution."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_muygps.distributions import Distribution
from torch_muygps.prediction import NonGaussianPrediction, Prediction


class Delegating(Distribution):
    """A distribution that is made of others, and hands every question on to them in one way."""

    @abstractmethod
    def _each(self, method: str, value: Tensor) -> Tensor:
        """The answer to the ``method`` of this name."""

    def quantile(self, probability: Tensor) -> Tensor:
        return self._each("quantile", probability)

    def cdf(self, value: Tensor) -> Tensor:
        return self._each("cdf", value)

    def atom(self, value: Tensor) -> Tensor:
        return self._each("atom", value)

    def log_prob(self, value: Tensor) -> Tensor:
        return self._each("log_prob", value)

    def crps(self, value: Tensor) -> Tensor:
        return self._each("crps", value)


@dataclass(frozen=True)
class Stacked(Delegating):
    """The points of ``parts``, one after another. ``sizes`` counts them."""

    parts: list[Distribution]
    sizes: list[int]

    def _each(self, method: str, value: Tensor) -> Tensor:
        pieces = value.expand(torch.broadcast_shapes(value.shape, (sum(self.sizes), 1))).split(self.sizes)
        return torch.cat([getattr(part, method)(at) for part, at in zip(self.parts, pieces, strict=True)])

    def interval(self, level: float) -> tuple[Tensor, Tensor]:
        lower, upper = zip(*(part.interval(level) for part in self.parts), strict=True)
        return torch.cat(lower), torch.cat(upper)


def pooled(predictions: Sequence[Prediction]) -> Prediction:
    """Join predictions end to end."""
    mean, variance, latent = (
        torch.cat([getattr(each, name) for each in predictions])
        for name in ("mean", "variance", "latent_variance")
    )
    parts, sizes = [each.distribution for each in predictions], [len(each.mean) for each in predictions]
    return NonGaussianPrediction(mean, variance, latent, Stacked(parts, sizes))
