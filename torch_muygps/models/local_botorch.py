"""What BoTorch asks of ``LocalMuyGP``: posteriors in the data's units, and fitting."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

import torch
from botorch.posteriors import GPyTorchPosterior, Posterior
from linear_operator.operators import BlockDiagLinearOperator, DiagLinearOperator
from torch import Tensor

from torch_muygps.errors import InputError
from torch_muygps.models.hyperparameters import restored_on_error
from torch_muygps.models.local_fantasy import per_output
from torch_muygps.models.local_gpytorch import batched_covariates, batched_points
from torch_muygps.models.local_joint import joint
from torch_muygps.models.normals import UnflooredMultitaskNormal, UnflooredNormal

if TYPE_CHECKING:
    from torch_muygps.models.local import LocalMuyGP

_SCIPY_OPTIONS = {"options", "bounds", "callback", "timeout_sec", "parameters"}


def _outputs(model: LocalMuyGP, output_indices: Any) -> list[int]:
    every = list(range(model.num_outputs))
    try:
        outputs = every if output_indices is None else [every[index] for index in output_indices]
    except (IndexError, TypeError):
        outputs = []
    if not outputs:
        raise InputError(f"output_indices must list some of {every}, not {output_indices}.")
    return outputs


def _noise(model: LocalMuyGP, observation_noise: Any, count: int, outputs: list[int]) -> Tensor | None:
    """The variance to add, ``... x m x q`` for the chosen outputs, in the units of ``train_targets``."""
    if isinstance(observation_noise, Tensor):
        names_all = observation_noise.ndim > 1 and observation_noise.shape[-1] == model.num_outputs
        width = model.num_outputs if names_all else len(outputs)
        noise = per_output(observation_noise, "observation_noise", count, width, is_variance=True)
        return (noise[..., outputs] if names_all else noise).mT
    if not observation_noise:
        return None
    noise, known = model.scale() * model.nugget(), model.typical_noise()
    return (noise if known is None else noise + known)[outputs, None]


def posterior(
    model: LocalMuyGP, X: Any, output_indices: Any, observation_noise: Any, transform: Any, covariates: Any
) -> Posterior:
    """See ``LocalMuyGP.posterior``."""
    X, outputs = batched_points(model, X), _outputs(model, output_indices)
    if model.training:
        model.eval()
    result = joint(model, X, batched_covariates(model, covariates, X))
    noise = _noise(model, observation_noise, result.mean.shape[-1], outputs)
    mean, scale, outcome = result.mean, model.scale()[:, None], getattr(model, "outcome_transform", None)
    if outcome is not None and outcome._is_linear:  # Undone here, so that the covariance stays lazy.
        mean, factor = (
            part.mT for part in outcome.untransform(mean.mT, torch.ones_like(mean.mT), X=result.points)
        )
        scale, noise = scale * factor, None if noise is None else noise * factor[..., outputs, :]
    chosen = outputs[0] if len(outputs) == 1 else outputs
    covariance = result.covariance(scale, chosen, X.dtype, model.products)
    mean = mean[..., chosen, :].to(X.dtype)
    if noise is not None:
        noise = noise[..., 0, :] if len(outputs) == 1 else noise
        mean, noise = torch.broadcast_tensors(mean, noise.to(mean))
        covariance = covariance.expand(*mean.shape, mean.shape[-1]) + DiagLinearOperator(noise)
    if len(outputs) == 1:
        answer: Posterior = GPyTorchPosterior(UnflooredNormal(mean, covariance))
    else:
        blocks = BlockDiagLinearOperator(covariance)
        answer = GPyTorchPosterior(UnflooredMultitaskNormal(mean.mT, blocks, interleaved=False))
    if outcome is not None and not outcome._is_linear:
        outcome = outcome if output_indices is None else outcome.subset_output(outputs)
        answer = outcome.untransform_posterior(answer, X=result.points)
    return answer if transform is None else transform(posterior=answer, X=X)


def custom_fit(
    model: LocalMuyGP,
    mll: Any,
    optimizer: Callable[..., Any] | None,
    closure: Callable[..., Any] | None,
    closure_kwargs: dict[str, Any] | None,
    options: dict[str, Any],
) -> Any:
    """See ``LocalMuyGP.custom_fit``."""
    from botorch.optim.closures import get_loss_closure_with_grads
    from botorch.optim.fit import fit_gpytorch_mll_scipy

    from torch_muygps.training.dispatch import fit
    from torch_muygps.training.surrogate import fit_surrogate

    is_for_botorch = bool(optimizer or closure or closure_kwargs or _SCIPY_OPTIONS & options.keys())
    transform = getattr(model, "input_transform", torch.nn.Identity())
    with restored_on_error(model):
        if options and not is_for_botorch:
            fit(model, **{"seed": 0, "progress": False} | options)
        elif not is_for_botorch:
            fit_surrogate(model)
        if is_for_botorch or any(parameter.requires_grad for parameter in transform.parameters()):
            mll.train()
            if closure_kwargs:
                trained = {name: p for name, p in mll.named_parameters() if p.requires_grad}
                closure = partial(closure or get_loss_closure_with_grads(mll, trained), **closure_kwargs)
            (optimizer or fit_gpytorch_mll_scipy)(mll, closure=closure, **(options if is_for_botorch else {}))
    return mll.eval()
