"""The prior mean's parts: parameters in the data's units, and a linear trend."""

import math

import torch
from gpytorch import Module
from gpytorch.constraints import Interval
from torch import Tensor
from torch.nn import Parameter

from torch_muygps.core.terms.groups import GroupOffsets  # noqa: F401  # Old pickles name it here.


class Standardized(Interval):
    """No bounds: ``value = centre + spread * raw``, so that one step size suits data in any units."""

    def __init__(self, centre: Tensor, spread: Tensor) -> None:
        super().__init__(-math.inf, math.inf)
        self.register_buffer("centre", centre.clone())
        self.register_buffer("spread", spread.clone())

    def transform(self, tensor: Tensor) -> Tensor:
        return self.centre + self.spread * tensor

    def inverse_transform(self, transformed_tensor: Tensor) -> Tensor:
        return (transformed_tensor - self.centre) / self.spread


class CovariateTrend(Module):
    """``covariates @ coefficients``, with ``c x m`` coefficients that start at ``start``."""

    def __init__(self, start: Tensor, spread: Tensor) -> None:
        super().__init__()
        self.raw_coefficients = Parameter(torch.zeros_like(start))
        self.register_constraint("raw_coefficients", Standardized(start, spread))

    @property
    def coefficients(self) -> Tensor:
        """Units of the target per unit of each covariate, ``c x m``."""
        return self.raw_coefficients_constraint.transform(self.raw_coefficients)

    def forward(self, covariates: Tensor) -> Tensor:
        """Map ``... x c`` covariates to ``... x m`` trend values, in float64."""
        return (covariates.double()[..., None] * self.coefficients.double()).sum(-2)


def least_squares(design: Tensor, targets: Tensor) -> Tensor:
    """Solve ``design @ x = targets``. Columns may be in any units, and redundant ones share their effect."""
    norms = design.norm(dim=0)
    norms = norms.where(norms > 0, 1)
    return torch.linalg.pinv(design / norms, rtol=1e-10) @ targets / norms[:, None]
