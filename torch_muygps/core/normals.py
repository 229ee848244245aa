"""GPyTorch's normal distributions, without the floor that it puts under a variance."""

import math

import torch
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from torch import Tensor


class UnflooredNormal(MultivariateNormal):
    """GPyTorch rounds variances up to 1e-10, or 1e-6 in float32, which is wrong for data in small units.

    Attributes:
        known_noise: The known noise variance at these points, for ``KnownNoiseLikelihood`` to add.
        local_noise: The learned noise variance there, where it is not the same everywhere.
    """

    known_noise: Tensor | None = None
    local_noise: Tensor | None = None

    @property
    def variance(self) -> Tensor:
        diagonal = self.lazy_covariance_matrix.diagonal(dim1=-1, dim2=-2)
        return diagonal.clamp_min(0).expand(*self.batch_shape, -1)


class UnflooredMultitaskNormal(MultitaskMultivariateNormal, UnflooredNormal):
    """The same for several outputs."""


class IndependentNormal(UnflooredNormal):
    """A normal whose covariance is diagonal. Under BoTorch's settings GPyTorch would make that dense."""

    def log_prob(self, value: Tensor) -> Tensor:
        outputs, count = torch.atleast_2d(self.loc).shape
        if value.shape == (count, outputs) and count != outputs:  # As train_Y was given.
            value = value.T.reshape(self.loc.shape)
        variance = self.variance
        terms = (value - self.loc).square() / variance + variance.log() + math.log(2 * math.pi)
        return -terms.sum(-1) / 2
