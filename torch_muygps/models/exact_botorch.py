"""What GPyTorch and BoTorch ask of ``ExactMaternGP``: posteriors, and conditioning on new data."""

import copy
from typing import Any, Self

import torch
from botorch.models.gpytorch import GPyTorchModel
from botorch.models.model import FantasizeMixin
from botorch.posteriors import GPyTorchPosterior
from gpytorch import settings
from gpytorch.distributions import MultivariateNormal
from gpytorch.kernels import ScaleKernel
from gpytorch.means import ConstantMean
from gpytorch.models import ExactGP
from linear_operator.operators import DenseLinearOperator
from torch import Tensor

from torch_muygps.checks import as_tensor, check_finite, check_non_negative, require_memory
from torch_muygps.errors import InputError
from torch_muygps.models.exact_posterior import Conditioned, Posterior
from torch_muygps.models.noise import known_noise
from torch_muygps.models.normals import UnflooredNormal

_COPIES_HELD = 10


class ExactInterfaces(ExactGP, GPyTorchModel, FantasizeMixin):
    """The two libraries' methods, on top of ``_posterior`` and ``_new_noise``."""

    train_inputs: tuple[Tensor]
    train_targets: Tensor
    mean_module: ConstantMean
    covar_module: ScaleKernel
    _num_outputs = 1
    _conditioned: Conditioned | None = None

    def _posterior(self) -> Posterior:
        raise NotImplementedError

    def _new_noise(self, known: Tensor | None) -> Tensor:
        raise NotImplementedError

    def forward(self, x: Tensor) -> MultivariateNormal:
        """Return the prior at ``... x q x d`` points."""
        x = x.to(self.mean_module.constant.dtype)
        return MultivariateNormal(self.mean_module(x), self.covar_module(x))

    def __call__(self, x: Any) -> MultivariateNormal:
        """Return the prior in training mode, and the latent posterior in evaluation mode."""
        x = as_tensor(x, "X")
        if self.training or settings.prior_mode.on():
            return ExactGP.__call__(self, x)
        return self._distribution(x[:, None] if x.ndim == 1 else x, None)

    def _batched_points(self, value: Any) -> Tensor:
        X, inputs = as_tensor(value, "X"), self.train_inputs[0]
        if X.ndim < 2 or X.shape[-1] != inputs.shape[-1]:
            raise InputError(f"X must have shape (..., q, {inputs.shape[-1]}), not {tuple(X.shape)}.")
        return check_finite(X, "X").to(inputs.device, torch.promote_types(X.dtype, inputs.dtype))

    def _distribution(self, X: Any, noise: Tensor | None) -> MultivariateNormal:
        X = self._batched_points(X)
        require_memory(
            8.0 * _COPIES_HELD * X.shape[:-1].numel() * (X.shape[-2] + self.train_targets.shape[-1]),
            f"A joint posterior at points of shape {tuple(X.shape)}",
            "Use predict, which works in chunks.",
        )
        mean, covariance = (self._conditioned or self._posterior()).joint(X.double())
        if noise is not None:
            covariance = covariance + torch.diag_embed(noise.expand_as(mean))
        normal = UnflooredNormal(mean.to(X.dtype), DenseLinearOperator(covariance.to(X.dtype)))
        if (known := known_noise(self.likelihood)) is not None:
            normal.known_noise = known.mean().expand_as(mean)
        return normal

    def posterior(  # type: ignore[override]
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
        noise: Tensor | None
        if isinstance(observation_noise, Tensor):
            noise = self._given_noise(_column(observation_noise, "observation_noise"))
        else:
            noise = self._new_noise(None) if observation_noise else None
        posterior = GPyTorchPosterior(self._distribution(X, noise))
        return posterior if posterior_transform is None else posterior_transform(posterior=posterior, X=X)

    def condition_on_observations(  # type: ignore[override]
        self, X: Tensor, Y: Tensor, noise: Tensor | None = None
    ) -> Self:
        """Return a copy that has also seen ``Y`` (``... x k x 1``) at ``X`` (``... x k x d``).

        ``noise`` (``... x k x 1``) gives known variances, and is needed if the model has ``train_Yvar``.
        Batches, or gradients to ``X`` or ``Y``, make a fantasy model, which offers only ``posterior``.
        """
        X, values = self._batched_points(X), check_finite(as_tensor(Y, "Y"), "Y")
        values = values[..., 0] if values.shape[-2:] == (X.shape[-2], 1) else values
        if values.shape[-1:] != X.shape[-2:-1]:
            raise InputError(f"Y must have shape (..., {X.shape[-2]}, 1), not {tuple(Y.shape)}.")
        has_known = known_noise(self.likelihood) is not None
        if has_known and noise is None:
            raise InputError("noise is needed for the new observations, because the model has train_Yvar.")
        known = None if noise is None else _column(noise, "noise")
        batch = torch.broadcast_shapes(self.batch_shape, X.shape[:-2], values.shape[:-1])
        model = copy.deepcopy(self, {id(data): data for data in (self._conditioned, *self._data())})
        inputs = torch.cat([part.expand(*batch, -1, -1) for part in (self.train_inputs[0], X)], -2)
        targets = torch.cat([part.expand(*batch, -1) for part in (self.train_targets, values)], -1)
        model.train_inputs, model.train_targets = (inputs,), targets
        traced = inputs.requires_grad or targets.requires_grad
        if batch or traced or self._conditioned is not None or (noise is not None and not has_known):
            total = self._new_noise(None) if known is None else self._given_noise(known)
            total = total.expand(*total.shape[:-1], X.shape[-2])
            model._conditioned = Conditioned(
                self._conditioned or self._posterior(), X.double(), values, total
            )
        elif known is not None:
            before = self.likelihood.noise_covar.noise
            model.likelihood.noise_covar.noise = torch.cat([before, known.expand_as(values)])
        return model.eval()

    def _given_noise(self, noise: Tensor) -> Tensor:
        """As in GPyTorch, a given noise replaces a learned one, but adds to the nugget of a known one."""
        return noise if known_noise(self.likelihood) is None else self._new_noise(noise)

    def fantasize(
        self, X: Tensor, sampler: Any, observation_noise: Tensor | None = None, **kwargs: Any
    ) -> Self:
        """Condition on samples at ``X``. BoTorch's default noise would count the nugget twice."""
        if observation_noise is None and (known := known_noise(self.likelihood)) is not None:
            observation_noise = known.mean(0, keepdim=True)
        return super().fantasize(X, sampler, observation_noise, **kwargs)

    def get_fantasy_model(self, inputs: Tensor, targets: Tensor, noise: Tensor | None = None) -> Self:
        """GPyTorch's name for ``condition_on_observations``, without the output dimension."""
        return self.condition_on_observations(
            inputs[:, None] if inputs.ndim == 1 else inputs,
            targets[..., None],
            None if noise is None else noise[..., None],
        )

    def custom_fit(self, mll: Any, **options: Any) -> Any:
        """Let BoTorch's ``fit_gpytorch_mll`` run ``fit``, whose options go in ``optimizer_kwargs``."""
        from torch_muygps import fit

        fit(self, **(options.get("optimizer_kwargs") or {}))
        return mll.eval()

    def _data(self) -> tuple[Tensor, Tensor]:
        return self.train_inputs[0], self.train_targets

    def _require_plain(self, action: str) -> None:
        if self._conditioned is not None:
            raise InputError(f"{action} is not possible on a fantasy model, which offers only posterior.")


def _column(noise: Tensor, name: str) -> Tensor:
    noise = check_non_negative(check_finite(as_tensor(noise, name), name), name).double()
    return noise[..., 0] if noise.ndim > 1 and noise.shape[-1] == 1 else noise
