"""The joint distribution in the forms that GPyTorch and BoTorch take."""

from typing import Any, NamedTuple

import torch
from botorch.posteriors import GPyTorchPosterior, Posterior
from linear_operator.operators import BlockDiagLinearOperator, DenseLinearOperator, DiagLinearOperator
from torch import Tensor

from torch_muygps.core.common import chosen_outputs, per_output
from torch_muygps.core.local.joint import Joint
from torch_muygps.core.local.limits import Limits
from torch_muygps.core.local.process import LocalProcess
from torch_muygps.core.normals import UnflooredMultitaskNormal, UnflooredNormal
from torch_muygps.core.terms.groups import GroupOffsets
from torch_muygps.distributions import LocationScale
from torch_muygps.kriging.problem import PIVOT_FLOOR


def prior(process: LocalProcess, X: Tensor, covariates: Tensor | None) -> UnflooredNormal:
    """The prior at ``... x q x d`` points. Several outputs are a last batch axis."""
    hyper, located = process.hyper, process.locate(X, covariates)
    mean, sites, kernel = located.mean.mT.to(X.dtype), located.sites.to(X.dtype), hyper.covar_module
    if hyper.is_separate or not all(isinstance(term, GroupOffsets) for term in hyper.further_terms):
        parts = [
            scale * hyper.sum_of(output)(located.points).to_dense()
            for output, scale in enumerate(hyper.scale())
        ]
        return UnflooredNormal(
            mean.squeeze(-2), DenseLinearOperator(torch.stack(parts, -3).squeeze(-3).to(X))
        )
    if process.data.outputs == 1:
        return UnflooredNormal(mean[..., 0, :], kernel(sites))
    return UnflooredNormal(mean, kernel(sites.unsqueeze(-3).expand(*mean.shape, -1)))


class _Moments(NamedTuple):
    """The Gaussian that has the predictive distribution's moments, in the units of ``train_targets``.

    All broadcast to ``... x m x q``: the ``mean``, the ``scale`` on the stationary correlation, the
    ``learned`` noise variance, and any ``known`` one.
    """

    mean: Tensor
    scale: Tensor
    learned: Tensor
    known: Tensor | None


def _moments(process: LocalProcess, joint: Joint, limits: Limits | None) -> _Moments:
    hyper, known = process.hyper, process.data.typical_noise()
    factor = None if joint.factor is None else joint.factor.mT
    mean, learned = joint.mean.mT, torch.atleast_2d(hyper.predictive_variance(factor=factor))
    scale = hyper.scale()[None] if factor is None else hyper.scale() * factor
    if hyper.further_terms:
        learned = learned + hyper.shared_sum.query_noise(joint.queries)[..., None] * scale
    known = None if known is None else known[None]
    if limits is not None:
        unit, standard = joint.variance.mT, process.standard_error()
        total = scale * unit + (learned if known is None else learned + known)
        latent = LocationScale(mean, scale * unit, standard).moments(*limits)[1]
        mean, total = LocationScale(mean, total, standard).moments(*limits)
        scale, learned = latent.maximum(PIVOT_FLOOR * scale * unit) / unit, (total - latent).clamp_min(0)
        known = None if known is None else torch.zeros_like(known)  # It is part of the total.
    return _Moments(mean.mT, scale.mT, learned.mT, None if known is None else known.mT)


def _limits(process: LocalProcess, joint: Joint) -> Limits | None:
    data = process.data
    return data.limits and data.limits.in_target_units(data.transforms, joint.features, joint.mean.mT)


def as_latent_normal(
    process: LocalProcess, joint: Joint, dtype: torch.dtype, products: str
) -> UnflooredNormal:
    """The noise-free function's distribution, in the units of ``train_targets``."""
    outputs: int | list[int] = 0 if process.data.outputs == 1 else list(range(process.data.outputs))
    mean, scale, learned, known = _moments(process, joint, _limits(process, joint))
    normal = UnflooredNormal(
        mean[..., outputs, :].to(dtype), joint.covariance(scale, outputs, dtype, products)
    )
    if known is not None:
        normal.known_noise = known[outputs].to(dtype).expand_as(normal.loc)
    if process.hyper.further_terms or any(
        part is not None for part in (joint.factor, joint.own_fields, process.data.limits)
    ):
        normal.local_noise = learned[..., outputs, :].to(dtype).expand_as(normal.loc)
    return normal


class _LimitedPosterior(GPyTorchPosterior):
    """A Gaussian with a limited distribution's moments. Its draws are those of ``unlimited``, clipped."""

    def __init__(self, matched: GPyTorchPosterior, unlimited: GPyTorchPosterior, limits: Limits) -> None:
        super().__init__(matched.distribution)
        self._unlimited, self._limits = unlimited, Limits(*(end.to(matched.dtype) for end in limits))

    def rsample_from_base_samples(self, sample_shape: torch.Size, base_samples: Tensor) -> Tensor:
        return self._unlimited.rsample_from_base_samples(sample_shape, base_samples).clamp(*self._limits)

    def rsample(self, sample_shape: torch.Size | None = None) -> Tensor:
        return self._unlimited.rsample(sample_shape).clamp(*self._limits)

    def quantile(self, value: Tensor) -> Tensor:
        return self._unlimited.quantile(value).clamp(*self._limits)


def as_posterior(
    process: LocalProcess,
    joint: Joint,
    output_indices: Any,
    observation_noise: Any,
    dtype: torch.dtype,
    products: str,
) -> Posterior:
    """BoTorch's posterior, in the data's units. See ``LocalMuyGP.posterior``."""
    outputs, transforms = chosen_outputs(output_indices, process.data.outputs), process.data.transforms
    outcome, is_linear = transforms.outcome, transforms.outcome_is_linear

    def gaussian(limits: Limits | None) -> GPyTorchPosterior:
        moments = _moments(process, joint, limits)
        mean, scale, noise = moments.mean, moments.scale, _noise(moments, observation_noise, outputs)
        if outcome is not None and is_linear:  # Undone here, so that the covariance stays lazy.
            mean, unit = (
                part.mT for part in outcome.untransform(mean.mT, torch.ones_like(mean.mT), X=joint.features)
            )
            scale, noise = scale * unit, None if noise is None else noise * unit[..., outputs, :]
        if limits is not None and is_linear:  # Rounding in the transform may have carried the mean across.
            mean = mean.mT.clamp(*process.data.limits or limits).mT
        chosen = outputs[0] if len(outputs) == 1 else outputs
        covariance = joint.covariance(scale, chosen, dtype, products)
        mean = mean[..., chosen, :].to(dtype)
        if noise is not None:
            noise = noise[..., 0, :] if len(outputs) == 1 else noise
            mean, noise = torch.broadcast_tensors(mean, noise.to(mean))
            covariance = covariance.expand(*mean.shape, mean.shape[-1]) + DiagLinearOperator(noise)
        if len(outputs) == 1:
            return GPyTorchPosterior(UnflooredNormal(mean, covariance))
        blocks = BlockDiagLinearOperator(covariance)
        return GPyTorchPosterior(UnflooredMultitaskNormal(mean.mT, blocks, interleaved=False))

    posterior, limits = gaussian(None), _limits(process, joint)
    if limits is not None and process.data.limits is not None:
        ends = Limits(*(end[..., outputs] for end in (process.data.limits if is_linear else limits)))
        # BoTorch derives the moments under a nonlinear transform from those of the Gaussian.
        posterior = _LimitedPosterior(gaussian(limits), posterior, ends)
    if is_linear:
        return posterior
    outcome = outcome if output_indices is None else outcome.subset_output(outputs)
    return outcome.untransform_posterior(posterior, X=joint.features)


def _noise(moments: _Moments, observation_noise: Any, outputs: list[int]) -> Tensor | None:
    """The variance to add, ``... x m x q`` for the chosen outputs, in the units of ``train_targets``."""
    if isinstance(observation_noise, Tensor):
        every, count = moments.mean.shape[-2:]
        names_all = observation_noise.ndim > 1 and observation_noise.shape[-1] == every
        noise = per_output(
            observation_noise,
            "observation_noise",
            count,
            every if names_all else len(outputs),
            is_variance=True,
        )
        return (noise[..., outputs] if names_all else noise).mT
    if not observation_noise:
        return None
    return (moments.learned if moments.known is None else moments.learned + moments.known)[..., outputs, :]
