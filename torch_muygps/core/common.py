"""The checks and the BoTorch glue that the regression models share."""

import math
from abc import abstractmethod
from typing import Any

import numpy as np
import torch
from botorch.posteriors import GPyTorchPosterior
from gpytorch.distributions import MultivariateNormal
from torch import Tensor

from torch_muygps._support.checks import as_points, as_targets, as_tensor, check_finite, check_non_negative
from torch_muygps.columns import Columns, read_columns
from torch_muygps.errors import InputError


def unwrapped(inputs: Any) -> Any:
    """GPyTorch passes inputs as a tensor, or as a tuple or list of one."""
    is_wrapped = isinstance(inputs, tuple | list) and len(inputs) == 1 and isinstance(inputs[0], Tensor)
    return inputs[0] if is_wrapped else inputs


def _refuse_tracing() -> None:
    if torch.jit.is_tracing():
        raise InputError(
            "This model cannot run under torch.jit.trace, which would fix the example's neighbours and "
            "steps for every input. Call model.predict or model.posterior directly, and store it with "
            "torch_muygps.save."
        )


def as_queries(value: Any, name: str, like: Tensor, columns: Columns | None = None) -> Tensor:
    """Finite ``q x d`` points, perhaps none, with the ``columns`` and device of the inputs ``like``."""
    _refuse_tracing()
    return as_points(read_columns(columns, value, name), name, dim=like.shape[-1], allow_empty=True).to(
        like.device
    )


def as_batched_queries(
    value: Any, name: str, like: Tensor, columns: Columns | None = None, any_width: bool = False
) -> Tensor:
    """The same as ``... x q x d``, in the wider of the two dtypes. A vector is points in one dimension."""
    _refuse_tracing()
    given = as_tensor(read_columns(columns, value, name), name)
    points = given[:, None] if given.ndim == 1 else given
    if points.ndim < 2 or not (any_width or points.shape[-1] == like.shape[-1]):
        raise InputError(f"{name} must have shape (..., q, {like.shape[-1]}), not {tuple(given.shape)}.")
    return check_finite(points, name).to(like.device, torch.promote_types(given.dtype, like.dtype))


def as_one_output(value: Any, inputs: Tensor) -> Tensor:
    """``train_Y`` for a model of one output, as given (``n`` or ``n x 1``), on the device of ``inputs``."""
    targets = as_targets(value, "train_Y", rows=len(inputs)).detach()
    if targets.numel() > len(inputs):
        raise InputError(
            f"train_Y must have one column, not {targets.shape[1]}: this model has one output. Build one "
            "model for each; BoTorch's ModelListGP joins them."
        )
    return targets.to(inputs.device)


def as_noise(value: Any, name: str, rows: int, outputs: int, device: torch.device) -> Tensor:
    """Noise variances, one for all or one per row, as ``rows x outputs`` in float64."""
    noise = as_tensor(value, name).detach()
    noise = check_finite(noise, name) if noise.ndim == 0 else as_targets(noise, name, rows=rows)
    if noise.ndim == 2 and noise.shape[1] not in (1, outputs):
        raise InputError(f"{name} has {noise.shape[1]} columns, for {outputs} output(s).")
    noise = check_non_negative(noise, name).to(device, torch.float64)
    return (noise[:, None] if noise.ndim == 1 else noise).expand(rows, outputs)


def per_output(value: Any, name: str, count: int, outputs: int, *, is_variance: bool = False) -> Tensor:
    """Finite values as ``... x count x outputs``. Variances may be shared by rows or by outputs."""
    given = check_finite(as_tensor(value, name), name)
    values = given.reshape(-1, 1) if given.ndim < 2 and (outputs == 1 or is_variance) else given
    shared = (1,) if is_variance else ()
    if (
        values.ndim < 2
        or values.shape[-2] not in (count, *shared)
        or values.shape[-1] not in (outputs, *shared)
    ):
        raise InputError(f"{name} must have shape (..., {count}, {outputs}), not {tuple(given.shape)}.")
    if is_variance:
        check_non_negative(values, name)
    return values.expand(*values.shape[:-2], count, outputs)


def as_batched_column(value: Any, name: str, count: int, *, is_variance: bool = False) -> Tensor:
    """The values of one output, given as ``... x count`` or ``... x count x 1``, as ``... x count``."""
    values = as_tensor(value, name)
    has_output_axis = values.ndim < 2 or (values.shape[-1] == 1 and values.shape[-2] in (1, count))
    values = values if has_output_axis else values[..., None]
    return per_output(values, name, count, 1, is_variance=is_variance)[..., 0]


def as_observation_noise(value: Any) -> bool | Tensor:
    """BoTorch's argument of that name: a switch, or variances."""
    is_switch = value is None or (isinstance(value, int | np.bool_) and value in (0, 1))
    return bool(value) if is_switch else as_tensor(value, "observation_noise")


def chosen_outputs(output_indices: Any, count: int) -> list[int]:
    """The outputs, of ``count``, that BoTorch's ``output_indices`` asks for."""
    every = list(range(count))
    try:
        outputs = every if output_indices is None else [every[index] for index in output_indices]
    except (IndexError, TypeError):
        outputs = []
    if not outputs:
        raise InputError(f"output_indices must list some of {every}, not {output_indices}.")
    return outputs


def require_new_noise(noise: Any, known: Tensor | None) -> None:
    """Raise if a model with ``known`` noise is to be conditioned on observations without any."""
    if noise is None and known is not None:
        raise InputError("noise is needed for the new observations, because the model has train_Yvar.")


def refuse_on_fantasy(action: str, fantasy: object | None) -> None:
    """Raise if the model has ``fantasy`` observations, which are not part of its training data."""
    if fantasy is not None:
        raise InputError(f"{action} is not possible on a fantasy model. Use its posterior, or its parent.")


class OneOutputPosterior(torch.nn.Module):
    """BoTorch's ``posterior`` for a model of one output and no transforms."""

    @abstractmethod
    def _joint(self, X: Any, noise: bool | Tensor) -> MultivariateNormal:
        """The distribution at ``... x q x d`` points, with the model's noise or ``... x q`` variances."""

    def posterior(
        self,
        X: Tensor,
        output_indices: list[int] | None = None,
        observation_noise: bool | Tensor = False,
        posterior_transform: Any = None,
    ) -> GPyTorchPosterior:
        """Return the joint posterior at ``... x q x d`` points, differentiable in them.

        Args:
            X: The points.
            output_indices: ``None`` or ``[0]``, the only output.
            observation_noise: Whether to add the model's noise; or variances to add, ``... x q x 1``.
            posterior_transform: A BoTorch posterior transform.
        """
        if output_indices is not None and list(output_indices) != [0]:
            raise InputError(f"output_indices must be [0] for a model of one output, not {output_indices}.")
        if self.training:
            self.eval()
        if isinstance(observation_noise := as_observation_noise(observation_noise), Tensor):
            shape = np.shape(X)
            count = shape[-2] if len(shape) > 1 else math.prod(shape)
            observation_noise = as_batched_column(
                observation_noise, "observation_noise", count, is_variance=True
            )
        posterior = GPyTorchPosterior(self._joint(X, observation_noise))
        return posterior if posterior_transform is None else posterior_transform(posterior=posterior, X=X)
