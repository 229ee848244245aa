"""The Matern kernel as a GPyTorch module."""

from collections.abc import Callable
from typing import Any, Self

import torch
from gpytorch.constraints import Interval, Positive
from gpytorch.kernels import Kernel
from gpytorch.priors import Prior
from torch import Tensor
from torch.nn import Parameter

from torch_muygps._support.checks import check_count
from torch_muygps.errors import InputError
from torch_muygps.kernels.correlation import matern
from torch_muygps.kernels.metric import apply_metric, squared_distances


def log_scale() -> Positive:
    """A constraint under which a raw parameter is the logarithm of its value."""
    return Positive(transform=torch.exp, inv_transform=torch.log)


class MaternKernel(Kernel):
    """The Matern correlation with a learnable smoothness, in the ``sqrt(2 nu)`` convention.

    The scaled distance is the norm of ``((x - x') / lengthscale) @ S``. ``S`` is the identity, or with
    ``rotate=True`` a unit lower-triangular matrix whose free entries are ``shear``. That reaches every
    rotated ellipsoid, and rescaling a column changes nothing but its own lengthscale.

    Args:
        nu: The smoothness, from 0.01 to ``math.inf``. Freeze it with ``raw_nu.requires_grad_(False)``.
        ard_num_dims: The number of input dimensions, for one lengthscale per axis.
        rotate: Whether the axes of anisotropy may turn. Needs ``ard_num_dims``.
        nu_prior: A prior on ``nu``.
        nu_constraint: The constraint on ``nu``. By default it is positive, on a log scale.
        lengthscale_constraint: The same for the lengthscale.
        tied_dims: How many of the first dimensions share one lengthscale, as a sphere's three do.
        **kwargs: As for ``gpytorch.kernels.Kernel``. All batch members share ``nu`` and ``shear``.
    """

    has_lengthscale = True
    ard_num_dims: Any
    tied_dims = 1

    def __init__(
        self,
        nu: float = 2.5,
        ard_num_dims: int | None = None,
        *,
        rotate: bool = False,
        nu_prior: Prior | None = None,
        nu_constraint: Interval | None = None,
        lengthscale_constraint: Interval | None = None,
        tied_dims: int = 1,
        **kwargs: Any,
    ) -> None:
        if check_count(tied_dims, "tied_dims") > 1 and (rotate or tied_dims > (ard_num_dims or 0)):
            raise InputError("tied_dims needs an ard_num_dims at least as large, and cannot go with rotate.")
        super().__init__(
            ard_num_dims=ard_num_dims and ard_num_dims - tied_dims + 1,
            lengthscale_constraint=lengthscale_constraint or log_scale(),
            **kwargs,
        )
        if tied_dims > 1:
            self.ard_num_dims, self.tied_dims = ard_num_dims, tied_dims
        self._unrounded: dict[str, Tensor] = {}
        self.raw_nu = Parameter(torch.zeros(()))
        self.register_constraint("raw_nu", nu_constraint or log_scale())
        self.nu = nu
        if nu_prior is not None:
            self.register_prior("nu_prior", nu_prior, MaternKernel._get_nu, MaternKernel._set_nu)
        self.rotate = rotate
        if rotate:
            if ard_num_dims is None:
                raise InputError("rotate=True needs ard_num_dims, the number of input dimensions.")
            self.raw_shear = Parameter(torch.zeros(ard_num_dims * (ard_num_dims - 1) // 2))

    def _get_nu(self) -> Tensor:
        infinite = self.raw_nu == torch.inf  # Masked, or its gradient would be infinity times zero: NaN.
        return self.raw_nu_constraint.transform(self.raw_nu.where(~infinite, 0)).where(~infinite, torch.inf)

    prior_closure = _get_nu
    """What a prior on ``nu`` reads, by which a saved file recognises such a prior."""

    def _set_nu(self, value: Tensor | float) -> None:
        self._set_positive("nu", value)

    @property
    def nu(self) -> Tensor:
        """The smoothness, a scalar."""
        return self._get_nu()

    @nu.setter
    def nu(self, value: Tensor | float) -> None:
        self._set_nu(value)

    def _set_lengthscale(self, value: Tensor | float) -> None:
        self._set_positive("lengthscale", value)

    def _set_positive(self, name: str, value: Tensor | float) -> None:
        raw, constraint = getattr(self, f"raw_{name}"), getattr(self, f"raw_{name}_constraint")
        value = torch.as_tensor(value, dtype=torch.float64, device=raw.device).detach()
        if not ((value > 0).all() and constraint.check(value)):
            raise InputError(f"{name} must be positive and satisfy {constraint}, not {value.tolist()}.")
        value = value.reshape(raw.shape) if value.numel() == raw.numel() else value.expand(raw.shape)
        self._unrounded[f"raw_{name}"] = constraint.inverse_transform(value)
        with torch.no_grad():
            raw.copy_(self._unrounded[f"raw_{name}"])

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """Keep ``MaternKernel(nu=0.8).double()`` at 0.8, although it began in float32."""
        untouched = {
            name: exact
            for name, exact in self._unrounded.items()
            if torch.equal(getattr(self, name), exact.to(getattr(self, name)))
        }
        super()._apply(fn, recurse)
        for name, exact in untouched.items():
            getattr(self, name).data.copy_(exact)
        return self

    @property
    def axis_lengthscale(self) -> Tensor:
        """``lengthscale``, with the first repeated for each of the ``tied_dims``."""
        own = self.lengthscale
        return torch.cat([*[own[..., :1]] * (self.tied_dims - 1), own], -1)

    def _shear_matrix(self) -> Tensor:
        rows, columns = torch.tril_indices(
            self.ard_num_dims, self.ard_num_dims, -1, device=self.raw_shear.device
        )
        identity = torch.eye(self.ard_num_dims, dtype=torch.float64, device=self.raw_shear.device)
        return identity.index_put((rows, columns), self.raw_shear.double())

    def metric(self, dim: int) -> Tensor:
        """Return ``dim`` inverse lengthscales, or the ``dim x dim`` matrix if the axes turn, in float64."""
        inverse = self.axis_lengthscale.double().reshape(-1).reciprocal().expand(dim)
        return inverse[:, None] * self._shear_matrix() if self.rotate else inverse

    def forward(
        self, x1: Tensor, x2: Tensor, diag: bool = False, last_dim_is_batch: bool = False, **params: Any
    ) -> Tensor:
        """Return correlations between ``... x n x d`` and ``... x m x d`` points."""
        origin = x1[..., :1, :].detach() if x1.shape[-2] else 0.0  # Centring saves the digits of far points.
        z1, z2 = ((x.double() - origin) / self.axis_lengthscale.double() for x in (x1, x2))
        if self.rotate:
            z1, z2 = (apply_metric(z, self._shear_matrix()) for z in (z1, z2))
        if last_dim_is_batch:
            z1, z2 = z1.mT.unsqueeze(-1), z2.mT.unsqueeze(-1)
        squared = (z1 - z2).square().sum(-1) if diag else squared_distances(z1, z2)
        return matern(squared, self.nu).to(x1.dtype)
