"""The modules of a new local model, started from its data."""

import warnings
from typing import Any

import torch
from botorch.models.transforms.input import InputTransform
from gpytorch.kernels import Kernel, ScaleKernel
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood, GaussianLikelihood, Likelihood
from gpytorch.means import ConstantMean
from torch import Tensor

from torch_muygps.core.geometry import holds_network, spread
from torch_muygps.core.noise import KnownNoiseLikelihood, NuggetLikelihood
from torch_muygps.core.terms.kernel import START_NU, start_lengthscale
from torch_muygps.core.terms.nugget import START_NUGGET
from torch_muygps.core.trend import CovariateTrend, Standardized, least_squares
from torch_muygps.errors import InputError, MuyGPWarning
from torch_muygps.kernels import MaternKernel
from torch_muygps.kernels.kernel import log_scale

ANISOTROPIES = ("auto", "none", "diagonal", "full")

_NETWORK_START_NUGGET = 1.0
_MOST_ROTATED_AXES = 3
_SPHERE_AXES = 3
_POINTS_PER_LENGTHSCALE = 3
_POINTS_PER_ROTATED_ENTRY = 50


def choose_anisotropy(count: float, dim: int, coordinates: str) -> str:
    """The richest metric that ``count`` points in ``dim`` dimensions support."""
    if coordinates == "lonlat":  # Axes through the Earth mean nothing on its surface.
        return "none" if dim == _SPHERE_AXES else "diagonal"
    if dim == 1:
        return "none"
    if dim <= _MOST_ROTATED_AXES and count >= _POINTS_PER_ROTATED_ENTRY * dim * (dim + 1) // 2:
        return "full"
    return "diagonal" if count >= _POINTS_PER_LENGTHSCALE * dim else "none"


def start_nugget(input_transform: Any) -> float:
    """Large under a feature network: with little noise allowed, training would only push the points apart."""
    is_network = input_transform is not None and not isinstance(input_transform, InputTransform)
    return _NETWORK_START_NUGGET if is_network else START_NUGGET


def tied_axes(dim: int, coordinates: str) -> int:
    """How many of the first of a site's axes share a lengthscale: a sphere's, if others follow them."""
    return _SPHERE_AXES if coordinates == "lonlat" and dim > _SPHERE_AXES else 1


def target_spread(targets: Tensor) -> Tensor:
    """The spread of each of ``n x m`` targets, or 1 where it is constant."""
    spreads = spread(targets)
    return spreads.where(spreads > 0, 1)


def _per_output(values: Tensor) -> Tensor:
    """GPyTorch gives a single output no batch dimension."""
    return values.squeeze(0)


def default_correlation(sites: Tensor, anisotropy: str, coordinates: str, dtype: torch.dtype) -> MaternKernel:
    """A Matern kernel for ``n x d`` sites."""
    dim, per_axis = sites.shape[1], anisotropy != "none"
    tied = tied_axes(dim, coordinates) if per_axis else 1
    if tied > 1 and anisotropy == "full":
        raise InputError("anisotropy='full' cannot go with further inputs beside longitude and latitude.")
    kernel = MaternKernel(START_NU, dim if per_axis else None, rotate=anisotropy == "full", tied_dims=tied)
    kernel.to(sites.device, dtype).lengthscale = start_lengthscale(sites, per_axis, tied)
    return kernel


def scaled(kernel: Kernel, variance: Tensor) -> ScaleKernel:
    """Give ``kernel`` one scale per output, starting at the ``m`` variances."""
    variance = _per_output(variance)
    if not (torch.isfinite(variance) & (variance > 0)).all():
        raise InputError(f"The variance of train_Y is beyond the range of {variance.dtype}. Rescale it.")
    module = ScaleKernel(kernel, outputscale_constraint=log_scale(), batch_shape=variance.shape)
    module.to(variance).outputscale = variance
    return module


def checked_kernel(kernel: Any, ones: Tensor) -> ScaleKernel:
    """A user's kernel as a ``ScaleKernel``. A new one starts at the ``m`` ``ones``."""
    if not isinstance(kernel, Kernel):
        raise InputError(f"covar_module must be a GPyTorch kernel, not {type(kernel).__name__}.")
    if holds_network(kernel):
        warnings.warn(
            "covar_module has a network inside, so neighbours are searched among the raw inputs. Pass the "
            "network as input_transform to search among its features.",
            MuyGPWarning,
            stacklevel=4,
        )
    kernel = kernel if isinstance(kernel, ScaleKernel) else scaled(kernel, ones)
    if kernel.base_kernel.batch_shape.numel() > 1:
        raise InputError(
            "covar_module has a batch shape, but all outputs share one correlation here. Give only its "
            "ScaleKernel a batch shape, or use one model per output in a ModelListGP."
        )
    return kernel


def choose_likelihood(likelihood: Any, noise: Tensor | None, signal: ScaleKernel) -> Likelihood:
    """The user's likelihood, or a nugget on top of any ``n x m`` known ``noise``."""
    if likelihood is None and noise is None:
        return NuggetLikelihood(signal)
    if likelihood is None and noise is not None:
        return KnownNoiseLikelihood(signal, _per_output(noise.T).clone())
    if noise is not None:
        raise InputError("Give train_Yvar or likelihood, not both: each says what the noise is.")
    if not isinstance(likelihood, GaussianLikelihood | FixedNoiseGaussianLikelihood):
        raise InputError(
            "likelihood must be a GaussianLikelihood or FixedNoiseGaussianLikelihood, "
            f"not {type(likelihood).__name__}. For counts and presences, give family."
        )
    return likelihood


def default_mean(targets: Tensor) -> ConstantMean:
    """A constant at the average of each of ``n x m`` targets."""
    centre = targets[0] + (targets - targets[0]).mean(0)  # Exact for a constant.
    constraint = Standardized(_per_output(centre), _per_output(target_spread(targets)))
    return ConstantMean(constant_constraint=constraint, batch_shape=constraint.centre.shape)


def default_trend(covariates: Tensor, targets: Tensor) -> CovariateTrend:
    """A trend on ``n x c`` covariates, at the least-squares slopes unless the rows are too few for those."""
    centred = covariates.double() - covariates[0]
    slopes = least_squares(centred - centred.mean(0), targets - targets.mean(0))
    slopes = slopes * (2 * len(slopes) < len(targets))
    return CovariateTrend(slopes, target_spread(targets) / target_spread(covariates)[:, None])
