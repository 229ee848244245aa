"""The term that varies with distance: the Matern correlation, or a user's GPyTorch kernel."""

from collections.abc import Callable

import numpy as np
import torch
from gpytorch.kernels import Kernel
from linear_operator import to_dense
from torch import Tensor

from torch_muygps.core.geometry import InOwnDtype, holds_network, spread
from torch_muygps.core.terms.base import ConstrainedParameter, Draws, Points, SearchRange, Term
from torch_muygps.kernels.spectrum import waves_of

START_NU = 1.5

_WAVES = 1024
_ROWS_WORTH_COMPILING = 2048


def start_lengthscale(sites: Tensor, per_axis: bool, tied: int = 1) -> Tensor:
    """The spread of the ``n x d`` sites: one value, or one for the first ``tied`` axes and for each other."""
    spreads = spread(sites)
    if tied > 1:
        spreads = torch.cat([spreads[:tied].square().mean(0, keepdim=True).sqrt(), spreads[tied:]])
    overall = spreads.square().mean().sqrt()
    overall = overall.where(overall > 0, 1)
    return spreads.where(spreads > 0, overall) if per_axis else overall


class Correlation(Term):
    """A ``kernel`` without a scale. Its parts' hyperparameters go by names like ``kernels.0.lengthscale``."""

    def __init__(self, kernel: Kernel) -> None:
        super().__init__()
        self.kernel = kernel

    @property
    def on_sites(self) -> Kernel:
        """The kernel in a form that takes float64 sites."""
        return InOwnDtype(self.kernel) if holds_network(self.kernel) else self.kernel

    def by_name(self) -> dict[str, ConstrainedParameter]:
        return {
            f"{path}.{raw_name.removeprefix('raw_')}".lstrip("."): ConstrainedParameter(module, raw_name)
            for path, module in self.kernel.named_modules()
            for raw_name, _ in module.named_parameters(recurse=False)
        }

    def search_range(self, name: str, sites: Tensor, variance: Tensor) -> SearchRange:
        parameter = self.by_name()[name]
        if parameter.raw_name == "raw_lengthscale":
            axes, tied = parameter.module.active_dims, getattr(parameter.module, "tied_dims", 1)
            typical = start_lengthscale(
                sites if axes is None else sites[:, axes], parameter.raw.numel() > 1, tied
            )
            return SearchRange(typical, 1e-7, 1e3, 1.5)
        if parameter.raw_name == "raw_nu":
            return SearchRange(START_NU, 0.01 / START_NU, 25 / START_NU, 1.0)
        return SearchRange(parameter.get())

    def block(self, first: Points, second: Points) -> Tensor:
        # Centring saves the digits that a large offset would cost.
        origin = first.sites[..., :1, :].detach().sum(-2, keepdim=True) * self.kernel.is_stationary
        return to_dense(self.on_sites(first.sites - origin, second.sites - origin)).double()

    def draw(self, draws: Draws) -> Callable[[Points], Tensor]:
        """A sum of plane waves, whose frequencies come from the kernel's spectrum."""
        rng, origin = draws.generator(), draws.origin
        frequencies, weights = waves_of(self.kernel, origin.shape[1], _WAVES, rng)
        heights = rng.standard_normal((len(draws.numbers), 2, len(weights))) * np.sqrt(weights)
        amplitudes = origin.new_tensor(heights).flatten(1).T.contiguous()

        def at(points: Points) -> Tensor:
            sites = points.sites - origin
            if draws.may_compile and not sites.requires_grad and len(sites) >= _ROWS_WORTH_COMPILING:
                from torch_muygps.kernels.plane_waves import sum_waves  # Importing Numba takes time.

                return torch.from_numpy(sum_waves(sites.numpy(), frequencies, amplitudes.numpy()))
            phases = (part @ sites.new_tensor(frequencies) for part in sites.split(_ROWS_WORTH_COMPILING))
            return torch.cat([torch.cat([part.cos(), part.sin()], 1) @ amplitudes for part in phases])

        return at
