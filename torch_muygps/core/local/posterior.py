"""The joint distribution in the forms that GPyTorch and BoTorch take."""

from typing import Any

import torch
from botorch.posteriors import GPyTorchPosterior, Posterior
from linear_operator.operators import BlockDiagLinearOperator, DiagLinearOperator
from torch import Tensor

from torch_muygps.core.common import chosen_outputs, per_output
from torch_muygps.core.local.joint import Joint, batched_mean
from torch_muygps.core.local.process import LocalProcess
from torch_muygps.core.normals import UnflooredMultitaskNormal, UnflooredNormal


def prior(process: LocalProcess, X: Tensor, covariates: Tensor | None) -> UnflooredNormal:
    """The prior at ``... x q x d`` points. Several outputs are a last batch axis."""
    features = process.data.transforms.features(X, observed=False)
    mean = batched_mean(process, features, covariates).mT.to(X.dtype)
    sites, kernel = process.data.to_sites(features, "X").to(X.dtype), process.hyper.covar_module
    if process.data.outputs == 1:
        return UnflooredNormal(mean[..., 0, :], kernel(sites))
    return UnflooredNormal(mean, kernel(sites.unsqueeze(-3).expand(*mean.shape, -1)))


def as_latent_normal(
    process: LocalProcess, joint: Joint, dtype: torch.dtype, products: str
) -> UnflooredNormal:
    """The noise-free function's distribution, in the units of ``train_targets``."""
    outputs: int | list[int] = 0 if process.data.outputs == 1 else list(range(process.data.outputs))
    covariance = joint.covariance(process.hyper.scale()[:, None], outputs, dtype, products)
    normal = UnflooredNormal(joint.mean[..., outputs, :].to(dtype), covariance)
    if (noise := process.data.typical_noise()) is not None:
        normal.known_noise = noise[outputs, None].to(dtype).expand_as(normal.loc)
    return normal


def _noise(process: LocalProcess, observation_noise: Any, count: int, outputs: list[int]) -> Tensor | None:
    """The variance to add, ``... x m x q`` for the chosen outputs, in the units of ``train_targets``."""
    if isinstance(observation_noise, Tensor):
        names_all = observation_noise.ndim > 1 and observation_noise.shape[-1] == process.data.outputs
        width = process.data.outputs if names_all else len(outputs)
        noise = per_output(observation_noise, "observation_noise", count, width, is_variance=True)
        return (noise[..., outputs] if names_all else noise).mT
    if not observation_noise:
        return None
    return process.hyper.predictive_variance(known=process.data.typical_noise())[outputs, None]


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
    noise = _noise(process, observation_noise, joint.mean.shape[-1], outputs)
    mean, scale, outcome = joint.mean, process.hyper.scale()[:, None], transforms.outcome
    if (
        outcome is not None and transforms.outcome_is_linear
    ):  # Undone here, so that the covariance stays lazy.
        mean, factor = (
            part.mT for part in outcome.untransform(mean.mT, torch.ones_like(mean.mT), X=joint.features)
        )
        scale, noise = scale * factor, None if noise is None else noise * factor[..., outputs, :]
    chosen = outputs[0] if len(outputs) == 1 else outputs
    covariance = joint.covariance(scale, chosen, dtype, products)
    mean = mean[..., chosen, :].to(dtype)
    if noise is not None:
        noise = noise[..., 0, :] if len(outputs) == 1 else noise
        mean, noise = torch.broadcast_tensors(mean, noise.to(mean))
        covariance = covariance.expand(*mean.shape, mean.shape[-1]) + DiagLinearOperator(noise)
    if len(outputs) == 1:
        posterior = GPyTorchPosterior(UnflooredNormal(mean, covariance))
    else:
        blocks = BlockDiagLinearOperator(covariance)
        posterior = GPyTorchPosterior(UnflooredMultitaskNormal(mean.mT, blocks, interleaved=False))
    if transforms.outcome_is_linear:
        return posterior
    outcome = outcome if output_indices is None else outcome.subset_output(outputs)
    return outcome.untransform_posterior(posterior, X=joint.features)
