"""What ``predict`` returns."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torch_muygps._support.checks import as_tensor, check_level, describe_rows
from torch_muygps.distributions import Distribution, LocationScale
from torch_muygps.errors import InputError


@dataclass(frozen=True)
class Prediction:
    """The distribution of a new observation at each query, in the data's own units.

    Each tensor is ``q``, or ``q x m`` when the training targets were ``n x m``. A prediction that you build
    yourself from these three tensors is normal.

    Attributes:
        mean: The predicted value.
        variance: The variance of a new observation, noise included.
        latent_variance: The variance of the noise-free function.
    """

    mean: Tensor
    variance: Tensor
    latent_variance: Tensor

    @property
    def distribution(self) -> Distribution:
        """The same in float64 and ``q x m``, without checks on the arguments."""
        return LocationScale(as_columns(self.mean), as_columns(self.variance))

    @property
    def stddev(self) -> Tensor:
        """The standard deviation of a new observation."""
        return self.variance.sqrt()

    def interval(self, level: float = 0.95) -> tuple[Tensor, Tensor]:
        """Return the lower and upper ends of the central interval for a new observation."""
        lower, upper = self.distribution.interval(check_level(level))
        return self._like_mean(lower), self._like_mean(upper)

    def quantile(self, probability: Any) -> Tensor:
        """Return the value that a new observation stays below with this probability: one, or one each."""
        given = self._one_each(probability, "probability")
        if ((given <= 0) | (given >= 1)).any():
            raise InputError("probability must lie strictly between 0 and 1, such as 0.9.")
        return self._like_mean(self.distribution.quantile(given))

    def cdf(self, value: Any) -> Tensor:
        """Return the probability that a new observation is at most ``value``: one number, or one each."""
        return self._like_mean(self.distribution.cdf(self._one_each(value, "value")))

    def log_prob(self, value: Any) -> Tensor:
        """Return the logarithm of the density at ``value``: one number, or one each."""
        return self._like_mean(self.distribution.log_prob(self._one_each(value, "value")))

    def _one_each(self, value: Any, name: str) -> Tensor:
        given, like = as_tensor(value, name).to(self.mean.device, torch.float64), as_columns(self.mean)
        if given.ndim and (given.ndim > 2 or as_columns(given).shape not in (like.shape, (len(like), 1))):
            raise InputError(
                f"{name} must be one number or have shape {tuple(self.mean.shape)}, not {tuple(given.shape)}."
            )
        if given.isnan().any():
            raise InputError(f"{name} is NaN in {describe_rows(given.isnan())}.")
        return as_columns(given).expand_as(like)

    def _like_mean(self, columns: Tensor) -> Tensor:
        return columns.reshape(self.mean.shape).to(self.mean.dtype)


class NonGaussianPrediction(Prediction):
    """A prediction whose three tensors are the moments of another ``distribution`` than the normal."""

    # In a slot, so that ``vars`` and ``asdict`` give the three tensors for every prediction.
    __slots__ = ("_distribution",)

    def __init__(
        self,
        mean: Tensor,
        variance: Tensor,
        latent_variance: Tensor,
        distribution: Distribution | None = None,
    ) -> None:
        super().__init__(mean, variance, latent_variance)
        self._distribution = distribution

    @property
    def distribution(self) -> Distribution:
        return self._distribution or super().distribution


class FamilyPrediction(NonGaussianPrediction):
    """A prediction of counts, successes or amounts. ``latent_variance`` is that of their expected value.

    Attributes:
        rate: The prediction of the expected value per unit of exposure, or per trial: the prevalence.
    """

    __slots__ = ("rate",)

    def __init__(
        self,
        mean: Tensor,
        variance: Tensor,
        latent_variance: Tensor,
        distribution: Distribution,
        rate: Prediction,
    ) -> None:
        super().__init__(mean, variance, latent_variance, distribution)
        self.rate = rate


def as_columns(values: Tensor) -> Tensor:
    """``q`` or ``q x m`` values as ``q x m``, in float64."""
    return (values.reshape(-1, 1) if values.ndim < 2 else values).double()
