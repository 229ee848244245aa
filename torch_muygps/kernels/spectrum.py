"""A stationary kernel as a weighted sum of plane waves, from which random fields are drawn.

The error of a prediction lives at wavelengths near the spacing of the data, where a Matern spectrum may hold
a billionth of its mass. So frequencies are drawn over all scales, and weighted back to the spectrum.
"""

import math
from functools import cache, reduce
from typing import NamedTuple

import gpytorch.kernels
import numpy as np
from gpytorch.kernels import Kernel
from scipy.special import ndtri
from scipy.stats.qmc import Sobol
from torch import Tensor

from torch_muygps.errors import InputError
from torch_muygps.kernels.kernel import MaternKernel

_LOG_RADII = np.linspace(-12.0, 21.0, 8192)  # Points a billionth of a lengthscale apart count as one.
_TAIL_RATE = 0.2  # How fast the number of waves falls with the logarithm of the frequency.
_LEAST_TEMPERING = 0.04
_UNTEMPERED_SHARE = 0.25


class Waves(NamedTuple):
    """``kernel(x, x')`` is on average ``sum(weights * cos((x - x') @ frequencies))``: ``F`` and ``d x F``."""

    frequencies: np.ndarray
    weights: np.ndarray


@cache
def _radial_table(nu: float, dim: int) -> tuple[np.ndarray, np.ndarray]:
    """For each of ``_LOG_RADII``, the spectrum's mass there and the share of the waves that it gets."""
    squares = np.exp(2 * _LOG_RADII)
    fall = squares / 2 if nu > 1e12 else (nu + dim / 2) * np.log1p(squares / (2 * nu))
    log_mass = dim * _LOG_RADII - fall
    log_mass -= log_mass.max()
    mass, step = np.exp(log_mass), _LOG_RADII[1] - _LOG_RADII[0]
    mass[-1] /= -np.expm1(-2 * min(nu, 1e12) * step)  # The last stands for all beyond it.
    tempered = np.exp(np.clip(_TAIL_RATE / (2 * nu), _LEAST_TEMPERING, 1) * log_mass)
    tempered[: log_mass.argmax()] = mass[: log_mass.argmax()]
    mass /= mass.sum()
    return mass, _UNTEMPERED_SHARE * mass + (1 - _UNTEMPERED_SHARE) * tempered / tempered.sum()


def matern_waves(nu: float, dim: int, count: int, rng: np.random.Generator) -> Waves:
    """At unit lengthscale. A scrambled Sobol sequence spreads them evenly over sizes and directions."""
    mass, share = _radial_table(nu, dim)
    uniform = Sobol(dim + 1, seed=rng).random(count).clip(1e-12, 1 - 1e-12)
    places = np.searchsorted(share.cumsum(), uniform[:, 0]).clip(max=len(share) - 1)
    if dim == 2:
        directions = np.stack([np.cos(math.pi * uniform[:, 1]), np.sin(math.pi * uniform[:, 1])])
    else:
        directions = ndtri(uniform[:, 1 : dim + 1].T)
        directions /= np.linalg.norm(directions, axis=0)
    radii = np.exp(_LOG_RADII[places] + rng.uniform(-0.5, 0.5, count) * (_LOG_RADII[1] - _LOG_RADII[0]))
    weights = mass[places] / share[places]
    return Waves(directions * radii, weights / weights.sum())


def _plain(value: Tensor) -> np.ndarray:
    return value.detach().double().cpu().numpy().reshape(-1, 1)


def waves_of(kernel: Kernel, dim: int, count: int, rng: np.random.Generator) -> Waves:
    """A random set of waves for ``kernel`` on ``dim`` inputs. ``count`` is a power of two."""
    if type(kernel) is gpytorch.kernels.ScaleKernel:  # Its active_dims are those of its base.
        frequencies, weights = waves_of(kernel.base_kernel, dim, count, rng)
        return Waves(frequencies, weights * kernel.outputscale.item())
    axes = np.arange(dim) if kernel.active_dims is None else kernel.active_dims.cpu().numpy()
    own = _waves_on_own_axes(kernel, len(axes), count, rng)
    frequencies = np.zeros((dim, len(own.weights)))
    frequencies[axes] = own.frequencies
    return Waves(frequencies, own.weights)


def _waves_on_own_axes(kernel: Kernel, dim: int, count: int, rng: np.random.Generator) -> Waves:
    kind, known = type(kernel), gpytorch.kernels
    if kind in (known.AdditiveKernel, known.ProductKernel):
        parts = [waves_of(part, dim, count, rng) for part in kernel.kernels]
        if kind is known.AdditiveKernel:
            return Waves(*(np.concatenate(column, axis=-1) for column in zip(*parts, strict=True)))
        return reduce(lambda one, other: _product(one, other, rng), parts)
    if kind is MaternKernel:
        frequencies, weights = matern_waves(kernel.nu.item(), dim, count, rng)
        metric = kernel.metric(dim).detach().cpu().numpy()
        return Waves(metric @ frequencies if metric.ndim == 2 else metric[:, None] * frequencies, weights)
    if kind in (known.MaternKernel, known.RBFKernel, known.RQKernel):
        frequencies, weights = matern_waves(getattr(kernel, "nu", math.inf), dim, count, rng)
        if kind is known.RQKernel:  # A mixture of squared exponentials.
            frequencies = frequencies * np.sqrt(
                rng.gamma(kernel.alpha.item(), 1 / kernel.alpha.item(), count)
            )
        return Waves(frequencies / _plain(kernel.lengthscale), weights)
    if kind is known.PeriodicKernel:  # Its harmonics follow Skellam's distribution.
        one, other = rng.poisson(0.5 / _plain(kernel.lengthscale), (2, dim, count))
        return Waves(2 * math.pi * (one - other) / _plain(kernel.period_length), np.full(count, 1 / count))
    raise InputError(
        f"covar_module holds a {kind.__name__}, whose spectrum is not known. Draws need Matern, RBF, "
        "rational quadratic or periodic kernels, or their sums and products. For a few thousand points, "
        "use model.posterior(X).rsample()."
    )


def _product(one: Waves, other: Waves, rng: np.random.Generator) -> Waves:
    """The frequencies of random pairs add up."""
    count = max(len(one.weights), len(other.weights))
    first, second = (
        rng.permutation(np.resize(rng.permutation(len(part.weights)), count)) for part in (one, other)
    )
    signs, weights = rng.choice([-1, 1], count), one.weights[first] * other.weights[second]
    total = one.weights.sum() * other.weights.sum()
    return Waves(
        one.frequencies[:, first] + signs * other.frequencies[:, second], weights * total / weights.sum()
    )
