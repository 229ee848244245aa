"""The model's training hooks and marginal likelihood, as GPyTorch and BoTorch meet them.

Their own formulas take ``model(train_X)`` for a prior over all the observations. Here it is the posterior of
the values alone, so those formulas are refused, and BoTorch's optimisers get the true likelihood instead.
"""

import inspect
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NoReturn

import gpytorch
import torch
from botorch.models.model import Model
from botorch.optim.fit import fit_gpytorch_mll_scipy
from gpytorch.likelihoods import _GaussianLikelihoodBase
from gpytorch.mlls import ExactMarginalLogLikelihood
from gpytorch.models import GP
from torch import Tensor

from torch_muygps._support.checks import check_choice
from torch_muygps.core.hyperparameters import restored_on_error
from torch_muygps.derivatives.data import GPParameters, Scaling, as_hyperparameter
from torch_muygps.derivatives.likelihood import (
    LARGEST_NOISE,
    LENGTHSCALES,
    SEARCHED,
    Likelihood,
    dithered,
    faintest_noise,
    smallest_nugget,
    trainable,
    warn_of_fit,
)
from torch_muygps.derivatives.scaled import ScaledData
from torch_muygps.errors import InputError, NumericalError


def _refuse_gpytorch_formula() -> NoReturn:
    raise InputError(
        "model is a DerivativeGP, whose gradients GPyTorch's likelihoods, its marginal likelihoods and "
        "BoTorch's loo_cv cannot see. Train it with torch_muygps.fit(model) or fit_gpytorch_mll(mll). Add "
        "noise with model.posterior(X, observation_noise=True). To cross-validate, build a model without "
        "some rows and call its predict on them."
    )


class ValueNoise(_GaussianLikelihoodBase):
    """A view of a model's noise, with which to build the ``mll`` for ``fit_gpytorch_mll``."""

    def __init__(self, model: Any) -> None:
        super().__init__(None)
        # Not a submodule, or the model's parameters would count as these too.
        object.__setattr__(self, "owner", model)

    @property
    def noise(self) -> Tensor:
        """The noise variance of a value, of shape ``1``."""
        current = self.owner.current()
        return (current.scale * current.nugget)[None]

    @noise.setter
    def noise(self, value: Any) -> None:
        scale = self.owner.current().scale
        self.owner.set_hyperparameters(nugget=as_hyperparameter(value, "noise", scale) / scale)

    def _shaped_noise_covar(self, *arguments: Any, **options: Any) -> NoReturn:
        _refuse_gpytorch_formula()


class Objective:
    """The closure for a BoTorch optimiser: the loss per observation, and its gradient in ``parameters``.

    Args:
        data: The observations, in the model's units.
        scaling: The map to those units.
        raw: The model's parameters by name: the mean, and the logarithms of the rest.
        chosen: Those of them to train.

    Attributes:
        free: The names of the hyperparameters that are trained.
        parameters: Those that are searched for. The scale and the mean have closed forms.
    """

    def __init__(
        self, data: ScaledData, scaling: Scaling, raw: dict[str, Tensor], chosen: list[Tensor]
    ) -> None:
        self.scaling, self.raw = scaling, raw
        self.free = {name for name in trainable(data) if any(raw[name] is each for each in chosen)}
        self.parameters = {f"model.raw_{name}": raw[name] for name in SEARCHED if name in self.free}
        # The faint noise that fit adds to exact data. Noisy data lose nothing by it.
        self.data = dithered(data, faintest_noise(data, self.free), seed=0)
        self._change_of_units = scaling.log_jacobian(data.observations)

    def bounds(self) -> dict[str, tuple[Tensor, Tensor]]:
        """Return the lower and upper ends of each of ``parameters``."""
        lengths = [self.scaling.extent * end for end in LENGTHSCALES]
        noises = self.scaling.extent.new_tensor([smallest_nugget(self.data), LARGEST_NOISE])
        ends: dict[str, Any] = {
            "model.raw_lengthscale": lengths,
            "model.raw_nugget": noises,
            "model.raw_gradient_nugget": [noises[0] / lengths[1] ** 2, noises[1] / lengths[0] ** 2],
        }
        return {name: (ends[name][0].log(), ends[name][1].log()) for name in self.parameters}

    def _scaled(self) -> GPParameters:
        given = self.scaling.inward(GPParameters.of_raw(self.raw))
        if "gradient_nugget" not in self.free:
            return given
        # This floor moves with the lengthscale, so a box cannot hold it.
        floor = smallest_nugget(self.data) / given.lengthscale**2
        return replace(given, gradient_nugget=given.gradient_nugget + floor)

    @torch.no_grad()
    def likelihood(self) -> Likelihood:
        """Evaluate at the model's present parameters."""
        try:
            return Likelihood(self.data, self._scaled(), self.free, seed=0)
        except NumericalError as error:
            raise NumericalError(f"{error} torch_muygps.fit(model) steps around such settings.") from error

    def __call__(self) -> tuple[Tensor, tuple[Tensor, ...]]:
        with torch.no_grad():
            likelihood = self.likelihood()
            slopes = likelihood.gradient()[0] / self.data.count
        with torch.enable_grad():
            given = self._scaled()
            logs = torch.cat([given.lengthscale, given.nuggets()]).log()
            gradients = torch.autograd.grad(logs, list(self.parameters.values()), slopes)
        for parameter, gradient in zip(self.parameters.values(), gradients, strict=True):
            parameter.grad = gradient
        return (likelihood.samples.mean() + self._change_of_units) / self.data.count, gradients


def _maximise(
    mll: Any, objective: Objective, optimizer: Callable[..., Any], options: dict[str, Any]
) -> Likelihood:
    """Run a BoTorch ``optimizer`` with its ``options``, and return the likelihood where it ends."""
    accepted = inspect.signature(optimizer).parameters
    if not any(each.kind is each.VAR_KEYWORD for each in accepted.values()):
        for name in options.keys() - accepted.keys():
            raise InputError(
                f"optimizer_kwargs has {name!r}, which BoTorch's optimiser does not take. Give the options "
                "of torch_muygps.fit to fit(model) itself."
            )
    bounds = options.get("bounds") or {}
    for name in bounds:
        check_choice(name, "A name in optimizer_kwargs' bounds", objective.parameters)
    if objective.parameters:
        ours = {"parameters": objective.parameters, "bounds": objective.bounds() | bounds}
        try:
            optimizer(mll, closure=objective, **options | ours)
        finally:
            mll.zero_grad()
    return objective.likelihood()


class BoTorchHooks(GP, Model):
    """What BoTorch and GPyTorch ask of a :class:`DerivativeGP` besides its posterior."""

    @property
    def num_outputs(self) -> int:
        return 1

    @property
    def batch_shape(self) -> torch.Size:
        return torch.Size()

    @property
    def likelihood(self) -> ValueNoise:
        """The values' ``noise``. It builds the ``mll`` for ``fit_gpytorch_mll``, and cannot be called."""
        return ValueNoise(self)

    @property
    def train_inputs(self: Any) -> tuple[Tensor]:
        """The ``n x d`` points, as GPyTorch holds them."""
        return (self.train_X,)

    @property
    def train_targets(self: Any) -> Tensor:
        """The ``n`` values, with NaN where there is only a gradient."""
        return self.train_Y.flatten()

    def added_loss_terms(self) -> NoReturn:
        """Refuse GPyTorch's marginal likelihoods, which all ask for these, whatever likelihood they hold."""
        _refuse_gpytorch_formula()

    def fantasize(self, *arguments: Any, **options: Any) -> NoReturn:
        """Refuse BoTorch's look-ahead acquisition functions, which all ask for this."""
        raise InputError(
            "model is a DerivativeGP, which has no fantasy models: a new point would bring a gradient, and "
            "its posterior holds only values. So it cannot serve the knowledge gradient or another "
            "look-ahead acquisition function. Use one such as qLogNoisyExpectedImprovement."
        )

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
        """Serve ``fit_gpytorch_mll``: run BoTorch's optimiser on the likelihood of values and gradients."""
        is_own = getattr(mll.likelihood, "owner", None) is self and type(mll) is ExactMarginalLogLikelihood
        if not is_own or closure or closure_kwargs or any(gpytorch.Module.named_priors(self)):
            raise InputError(
                "A DerivativeGP trains on its own marginal likelihood: mll must be "
                "ExactMarginalLogLikelihood(model.likelihood, model), with no closure, closure_kwargs or "
                "prior. Or use torch_muygps.fit(model)."
            )
        options = optimizer_kwargs or {}
        given = dict(self.named_parameters()) if options.get("parameters") is None else options["parameters"]
        with restored_on_error(self), torch.inference_mode(False):
            data, scaling = self.scaled_problem()
            objective = Objective(data, scaling, self._raw(), [p for p in given.values() if p.requires_grad])
            best = _maximise(mll, objective, optimizer or fit_gpytorch_mll_scipy, options)
            warn_of_fit(data, objective.free, best.accuracy_warning())
            fitted = scaling.outward(best.hyperparameters)
            self.set_hyperparameters(**{name: getattr(fitted, name) for name in objective.free})
        return mll.eval()
