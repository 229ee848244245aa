"""The rational quadratic kernel."""

from typing import Any

import torch
from gpytorch.kernels import Kernel
from torch import Tensor
from torch.nn import Parameter

from torch_muygps.kernels.kernel import log_scale
from torch_muygps.kernels.metric import squared_distances


class RationalQuadraticKernel(Kernel):
    """``(1 + r^2) ** -nu``. GPyTorch's ``RQKernel`` has the same shape, but divides ``r^2`` by ``2 nu``."""

    has_lengthscale = True

    def __init__(self, ard_num_dims: int) -> None:
        super().__init__(ard_num_dims=ard_num_dims, lengthscale_constraint=log_scale())
        self.raw_nu = Parameter(torch.zeros(()))
        self.register_constraint("raw_nu", log_scale())

    @property
    def nu(self) -> Tensor:
        """The exponent, a scalar."""
        return self.raw_nu_constraint.transform(self.raw_nu)

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        """Return correlations between ``... x n x d`` and ``... x m x d`` points."""
        z1, z2 = x1 / self.lengthscale, x2 / self.lengthscale
        squared = (z1 - z2).square().sum(-1) if diag else squared_distances(z1, z2)
        return (1 + squared) ** -self.nu
