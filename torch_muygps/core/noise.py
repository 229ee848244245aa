"""Likelihoods whose noise is a share of the signal, with no floor under it."""

from typing import Any

import torch
from gpytorch.distributions import MultivariateNormal
from gpytorch.kernels import ScaleKernel
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood, GaussianLikelihood
from gpytorch.likelihoods.noise_models import HomoskedasticNoise, Noise
from linear_operator.operators import DiagLinearOperator
from torch import Tensor
from torch.nn import Parameter

from torch_muygps.kernels.kernel import log_scale


class NuggetNoise(HomoskedasticNoise):
    """Noise variance ``scale * nugget``. All outputs share the nugget."""

    def __init__(self, signal: ScaleKernel) -> None:
        Noise.__init__(self)
        self.follow(signal)
        self.raw_nugget = Parameter(torch.zeros(()))
        self.register_constraint("raw_nugget", log_scale())

    def follow(self, signal: ScaleKernel) -> None:
        """Take the scale from ``signal``."""
        self._signal = (signal,)  # In a tuple, so that its parameters are not registered a second time.

    @property
    def nugget(self) -> Tensor:
        """The noise-to-signal ratio, a scalar."""
        return self.raw_nugget_constraint.transform(self.raw_nugget)

    @property
    def noise(self) -> Tensor:
        """The noise variance, ``1`` or ``m x 1``."""
        return (self._signal[0].outputscale * self.nugget).unsqueeze(-1)

    @noise.setter
    def noise(self, value: Tensor | float) -> None:
        self._set_noise(value)

    def _set_noise(self, value: Tensor | float) -> None:
        scale = self._signal[0].outputscale.detach()
        nugget = (torch.as_tensor(value, dtype=scale.dtype, device=scale.device).flatten() / scale).mean()
        self.initialize(raw_nugget=self.raw_nugget_constraint.inverse_transform(nugget))


class NuggetLikelihood(GaussianLikelihood):
    """The default likelihood of ``LocalMuyGP``."""

    def __init__(self, signal: ScaleKernel) -> None:
        super().__init__()
        self.noise_covar = NuggetNoise(signal)

    @property
    def raw_noise(self) -> Tensor:
        """The parameter behind the noise: the logarithm of the nugget."""
        return self.noise_covar.raw_nugget

    def marginal(self, function_dist: MultivariateNormal, *params: Any, **kwargs: Any) -> MultivariateNormal:
        """Add the nugget, under the local scale that goes with the distribution."""
        if kwargs.get("noise") is None and (local := getattr(function_dist, "local_noise", None)) is not None:
            kwargs["noise"] = local
        return super().marginal(function_dist, *params, **kwargs)


class KnownNoiseLikelihood(FixedNoiseGaussianLikelihood):
    """Known variances (``n`` or ``m x n``), plus a nugget."""

    def __init__(self, signal: ScaleKernel, noise: Tensor) -> None:
        super().__init__(torch.ones_like(noise))
        self.noise_covar.noise = noise  # The constructor would round small variances up.
        self.second_noise_covar = NuggetNoise(signal)

    def marginal(self, function_dist: MultivariateNormal, *params: Any, **kwargs: Any) -> MultivariateNormal:
        """Add the nugget, and ``noise`` if given, or else the known noise that goes with the distribution."""
        if kwargs.get("noise") is None and (known := getattr(function_dist, "known_noise", None)) is not None:
            kwargs["noise"] = known
        if (
            kwargs.get("noise") is not None
            and (local := getattr(function_dist, "local_noise", None)) is not None
        ):
            kwargs["noise"] = kwargs["noise"] + local - self.second_noise_covar.noise
        return super().marginal(function_dist, *params, **kwargs)

    def _shaped_noise_covar(
        self, base_shape: torch.Size, *params: Any, noise: Any = None, **kwargs: Any
    ) -> Any:
        if noise is None:
            return super()._shaped_noise_covar(base_shape, *params, **kwargs)
        # GPyTorch would add the given noise a second time, in place of the nugget.
        return DiagLinearOperator((noise + self.second_noise_covar.noise).expand(base_shape))


def learned_noise(likelihood: Any) -> HomoskedasticNoise | None:
    """The module that holds a Gaussian likelihood's learned noise, if it has one."""
    known = isinstance(likelihood, FixedNoiseGaussianLikelihood)
    return likelihood.second_noise_covar if known else likelihood.noise_covar


def known_noise(likelihood: Any) -> Tensor | None:
    """A Gaussian likelihood's per-point variances, as ``n x 1`` or ``n x m``, if it has them."""
    if not isinstance(likelihood, FixedNoiseGaussianLikelihood):
        return None
    return torch.atleast_2d(likelihood.noise_covar.noise).T
