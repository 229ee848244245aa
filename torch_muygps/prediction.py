"""What ``predict`` returns."""

from dataclasses import dataclass
from statistics import NormalDist

from torch import Tensor

from torch_muygps.checks import check_level


def z_score(level: float) -> float:
    """Half-width, in standard deviations, of the central normal interval that covers ``level``."""
    return NormalDist().inv_cdf(0.5 + check_level(level) / 2)


@dataclass(frozen=True)
class Prediction:
    """Gaussian predictions in the data's own units.

    Each tensor is ``q``, or ``q x m`` when the training targets were ``n x m``.

    Attributes:
        mean: The predicted value.
        variance: The variance of a new observation, noise included.
        latent_variance: The variance of the noise-free function.
    """

    mean: Tensor
    variance: Tensor
    latent_variance: Tensor

    @property
    def stddev(self) -> Tensor:
        """The standard deviation of a new observation."""
        return self.variance.sqrt()

    def interval(self, level: float = 0.95) -> tuple[Tensor, Tensor]:
        """Return the lower and upper ends of the central interval for a new observation."""
        half_width = z_score(level) * self.stddev
        return self.mean - half_width, self.mean + half_width
