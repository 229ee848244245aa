"""The methods that make ``LocalMuyGP`` a GPyTorch and a BoTorch model. The work is in their own modules."""

from collections.abc import Callable, Mapping
from typing import Any, Self

import torch
from botorch.models.gpytorch import GPyTorchModel
from botorch.models.model import FantasizeMixin
from botorch.posteriors import Posterior
from gpytorch.distributions import MultivariateNormal
from gpytorch.models import GP
from torch import Tensor

from torch_muygps.errors import InputError
from torch_muygps.models import local_botorch, local_fantasy, local_gpytorch, local_state, local_transforms
from torch_muygps.models.local_caches import Caches
from torch_muygps.models.local_joint import Fantasies


class LocalInterfaces(GP, GPyTorchModel, FantasizeMixin):
    """Inputs are in the data's units in every method and both modes. With an outcome transform, GPyTorch's
    methods work in the units of ``train_targets``, and BoTorch's in those of ``train_Y``."""

    train_inputs: tuple[Tensor]
    train_targets: Tensor
    covariates: Tensor | None
    input_transform: Any
    outcome_transform: Any
    caches: Caches
    fantasies: Fantasies | None = None

    def __call__(self: Any, x: Any, *, covariates: Any = None, rows: Any = None) -> MultivariateNormal:
        """Return the latent function's distribution at ``... x q x d`` points. Outputs are a last batch axis.

        In training mode, rows of ``train_X`` are each predicted from the rest of the training set, and the
        covariance is diagonal. Otherwise it is the lazy joint covariance of the predictions.

        Args:
            x: The points. A vector is ``q`` points in one dimension.
            covariates: ``... x q x c``, at new points of a model that has covariates.
            rows: In training mode, the index of each point in ``train_X``. Without it a mini-batch leaves
                out every observation at a repeated input, not just one.
        """
        if type(self).forward is not LocalInterfaces.forward:
            raise InputError(
                f"{type(self).__name__} overrides forward, which LocalMuyGP does not predict from. Pass "
                "mean_module, covar_module, or a feature network as input_transform."
            )
        return local_gpytorch.call(self, x, covariates, rows)

    def forward(self: Any, x: Any, *, covariates: Any = None) -> MultivariateNormal:
        """Return the prior, as in every GPyTorch model. To train or predict, call the model itself."""
        return local_gpytorch.prior(self, x, covariates)

    def set_train_data(
        self: Any,
        inputs: Any = None,
        targets: Any = None,
        strict: bool = True,
        *,
        train_Yvar: Any = None,
        covariates: Any = None,
    ) -> None:
        """Replace any of the data, and keep the hyperparameters and transforms.

        Args:
            inputs: ``n x d`` or ``n``.
            targets: Shaped as ``train_targets`` or ``train_Y``, in the units of ``train_targets``.
            strict: Whether the number of rows must stay the same.
            train_Yvar: Known noise variances in the same units, if the model has them.
            covariates: ``n x c``, if the model has them.
        """
        local_gpytorch.set_train_data(self, inputs, targets, strict, train_Yvar, covariates)

    def get_fantasy_model(
        self: Any, inputs: Any, targets: Any, *, noise: Any = None, covariates: Any = None
    ) -> Any:
        """As ``condition_on_observations``, with ``targets`` and ``noise`` in the layout and units of
        ``train_targets``: ``... x r``, or ``... x m x r``."""
        return local_fantasy.get_fantasy_model(self, inputs, targets, noise, covariates)

    def posterior(  # type: ignore[override]
        self: Any,
        X: Any,
        output_indices: list[int] | None = None,
        observation_noise: bool | Tensor = False,
        posterior_transform: Any = None,
        *,
        covariates: Any = None,
    ) -> Posterior:
        """Return the joint posterior at ``... x q x d`` points, in the data's units, differentiable in them.

        Args:
            X: The points.
            output_indices: The outputs wanted, if not all. They are independent.
            observation_noise: Whether to add the model's noise; or ``... x q x m`` variances to add, in the
                units of ``train_targets``.
            posterior_transform: A BoTorch posterior transform.
            covariates: ``... x q x c``, if the model has covariates.
        """
        return local_botorch.posterior(
            self, X, output_indices, observation_noise, posterior_transform, covariates
        )

    def condition_on_observations(  # type: ignore[override]
        self: Any, X: Any, Y: Any, noise: Any = None, *, covariates: Any = None
    ) -> Any:
        """Return a copy that has also seen ``Y`` (``... x r x m``) at ``X`` (``... x r x d``).

        Batch dimensions or gradients make a fantasy model, which shares this one's data and offers only
        ``posterior``, calls and further conditioning. So does ``noise`` in a model without ``train_Yvar``.

        Args:
            X: The new points.
            Y: The new observations, in the data's units.
            noise: Their variances, ``... x r x m``, in the units of ``train_targets``. It is needed with
                ``train_Yvar``, and without it takes the place of the learned noise.
            covariates: ``... x r x c``, if the model has covariates.
        """
        return local_fantasy.condition_on_observations(self, X, Y, noise, covariates)

    def fantasize(self: Any, X: Tensor, sampler: Any, observation_noise: Any = None, **kwargs: Any) -> Any:
        """Condition on draws at ``b x r x d`` points. With ``F`` draws the batch shape is ``F x b``."""
        if observation_noise is not None or (known := self.typical_noise()) is None:
            return FantasizeMixin.fantasize(self, X, sampler, observation_noise, **kwargs)
        # BoTorch would count the nugget into the known noise, to which conditioning adds it again.
        total = (known + self.scale() * self.nugget()).detach().to(X)[None]
        fantasy = FantasizeMixin.fantasize(self, X, sampler, total, **kwargs)
        if fantasy.fantasies is not None:
            noise = fantasy.fantasies.noise.clone()
            noise[..., noise.shape[-2] - X.shape[-2] :, :] = known
            fantasy.fantasies = fantasy.fantasies._replace(noise=noise)
        return fantasy

    def custom_fit(
        self: Any,
        mll: Any,
        *,
        optimizer: Callable[..., Any] | None = None,
        closure: Callable[..., Any] | None = None,
        closure_kwargs: dict[str, Any] | None = None,
        optimizer_kwargs: dict[str, Any] | None = None,
        **retry_policy: Any,
    ) -> Any:
        """Train the model for ``fit_gpytorch_mll``: by the marginal likelihood for small data, or by ``fit``.

        Any options of ``fit`` in ``optimizer_kwargs`` choose ``fit``. With an ``optimizer``, a ``closure`` or
        SciPy's options, BoTorch's optimiser runs instead, on the leave-one-out likelihood. It also runs last
        if the input transform has parameters to learn.
        """
        return local_botorch.custom_fit(self, mll, optimizer, closure, closure_kwargs, optimizer_kwargs or {})

    @property
    def batch_shape(self) -> torch.Size:
        """Empty, except for a fantasy model."""
        return torch.Size() if self.fantasies is None else self.fantasies.batch_shape

    def require_own_data(self, action: str) -> None:
        """Refuse ``action`` on a fantasy model."""
        if self.fantasies is not None:
            raise InputError(
                f"{action} is not possible on a fantasy model. Use its posterior, or its parent."
            )

    def transform_inputs(self: Any, X: Tensor, input_transform: Any = None) -> Tensor:
        """Apply the input transform, or the one given."""
        if input_transform is not None:
            return GPyTorchModel.transform_inputs(self, X, input_transform)
        return local_transforms.features(self, X, observed=False)

    def train(self: Any, mode: bool = True) -> Any:
        """Switch the mode. The transforms keep the bounds and moments that they have."""
        GP.train(self, mode)
        local_transforms.freeze(self)
        return self

    def _set_transformed_inputs(self) -> None:
        """BoTorch would swap ``train_inputs`` with the mode. Here the index follows the transform."""

    def _clear_cache(self) -> None:
        self.caches.expire()

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        self.train_inputs, self.train_targets = (fn(self.train_inputs[0]),), fn(self.train_targets)
        if self.covariates is not None:
            self.covariates = self.covariates.to(self.train_targets.device)
        if self.fantasies is not None:
            inputs, targets, noise = self.fantasies
            self.fantasies = Fantasies(fn(inputs), fn(targets), None if noise is None else fn(noise))
        return super()._apply(fn, recurse)

    def load_state_dict(  # type: ignore[override]
        self: Any,
        state_dict: Mapping[str, Any],
        strict: bool = True,
        keep_transforms: bool = True,
        assign: bool = False,
    ) -> Any:
        """Load the hyperparameters and transforms of a model that may have other data.

        With ``keep_transforms=False`` the transforms then learn again from this model's data.
        """
        if assign and (floats := [value for value in state_dict.values() if value.is_floating_point()]):
            self.to(floats[0])
        result = torch.nn.Module.load_state_dict(self, state_dict, strict=strict, assign=assign)
        if not keep_transforms:
            local_state.relearn_transforms(self)
        return result

    def _load_from_state_dict(self: Any, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        local_state.match_anisotropy(self, state_dict, prefix)
        local_state.match_outcome_transform(self, state_dict, prefix)
        GP._load_from_state_dict(self, state_dict, prefix, *args)
