"""``ExactMaternGP``: a dense Gaussian process for up to a few thousand points."""

import copy
from typing import Any, Self

import torch
from botorch.models.model import FantasizeMixin
from torch import Tensor

from torch_muygps._support.checks import check_count
from torch_muygps._support.progress import progress_bar
from torch_muygps.columns import columns_from_record
from torch_muygps.core.common import (
    as_batched_column,
    as_batched_queries,
    as_noise,
    as_queries,
    require_new_noise,
)
from torch_muygps.core.exact.module import ExactModule
from torch_muygps.core.exact.posterior import Conditioned
from torch_muygps.core.hyperparameters import restored_on_error
from torch_muygps.core.local.defaults import target_spread
from torch_muygps.core.noise import known_noise
from torch_muygps.models.botorch_glue import FitRequest
from torch_muygps.prediction import Prediction
from torch_muygps.training.dispatch import fit

_ENTRIES_PER_CHUNK = 2**18
# Factors on typical values.
_RANGES = {"lengthscale": (1e-3, 1e2), "scale": (1e-6, 1e6), "nugget": (1e-9, 1e3)}


class ExactMaternGP(ExactModule, FantasizeMixin):  # type: ignore[misc]
    """A Gaussian process with a constant mean and one lengthscale per axis, solved exactly.

    The covariance is ``scale * (matern(nu, distance / lengthscale) + nugget * I)``. Nothing needs
    standardising. The model keeps a copy of the data and computes in float64, in a form that stays accurate
    at the long lengthscales that smooth data ask for. It is a GPyTorch ``ExactGP`` and a BoTorch model.

    Args:
        train_X: Points, ``n x d`` or ``n``: a tensor, array or data frame.
        train_Y: Observations, ``n`` or ``n x 1``.
        nu: The smoothness, from 0.01 to ``math.inf``. It is trained only if ``fit``'s ``params`` names it.
        train_Yvar: Known noise variances: a number, ``n`` or ``n x 1``.
        nugget: The noise-to-signal ratio. A number fixes it, and 0 interpolates. ``"learned"`` trains it.
            ``"auto"`` fits with and without noise and keeps the better; with ``train_Yvar`` it means 0.
        kernel: ``"matern"``; ``"rbf"``, the squared exponential, which ignores ``nu``; or ``"rq"``, the
            rational quadratic ``(1 + r^2) ** -nu``.

    Attributes:
        jitter: The part of the nugget that the last fit added against rounding errors.
    """

    def _prediction(self, mean: Tensor, latent: Tensor, noise: Tensor, dtype: torch.dtype) -> Prediction:
        parts = (mean, latent + noise, latent)
        return Prediction(*((part if self.flat_targets else part[:, None]).to(dtype) for part in parts))

    @torch.no_grad()
    def predict(
        self, X: Any, *, noise: Any = None, chunk_size: int | None = None, progress: bool | None = None
    ) -> Prediction:
        """Predict at ``X``, in chunks and without autograd.

        Args:
            X: ``q x d`` points.
            noise: Known noise variance of the new observations, a number or ``q``. It adds to the nugget.
                By default it is the average of ``train_Yvar``, or zero.
            chunk_size: Queries per chunk, to bound memory.
            progress: Whether to draw a progress bar. By default, for long work on a terminal.
        """
        self.require_own_data("predict")
        inputs = self.train_inputs[0]
        X = as_queries(X, "X", inputs, self.columns)
        known = None if noise is None else as_noise(noise, "noise", len(X), 1, X.device)[:, 0]
        size = max(_ENTRIES_PER_CHUNK // len(inputs), 256) if chunk_size is None else chunk_size
        size, posterior = check_count(size, "chunk_size"), self._posterior()
        mean, latent = X.new_empty((2, len(X)), dtype=torch.float64)
        with progress_bar("Predicting", len(X), progress, "point") as bar:
            for first in range(0, len(X), size):
                rows = slice(first, first + size)
                means, variances = posterior.joint(X[rows, None].double())
                mean[rows], latent[rows] = means.flatten(), variances.flatten()
                bar.update(len(means))
        dtype = torch.promote_types(X.dtype, inputs.dtype)
        return self._prediction(mean, latent, self._new_noise(known), dtype)

    @torch.no_grad()
    def leave_one_out(self) -> Prediction:
        """Predict each training point from the others, in closed form, at the current hyperparameters."""
        self.require_own_data("leave_one_out")
        mean, variance = self._posterior().leave_one_out()
        noise = self._new_noise(self.train_noise())
        return self._prediction(mean, (variance - noise).clamp_min(0), noise, self.train_targets.dtype)

    def condition_on_observations(  # type: ignore[override]
        self, X: Tensor, Y: Tensor, noise: Tensor | None = None
    ) -> Self:
        """Return a copy that has also seen ``Y`` (``... x k x 1``) at ``X`` (``... x k x d``).

        ``noise`` (``... x k x 1``) gives known variances, and is needed if the model has ``train_Yvar``.
        Batches, or gradients to ``X`` or ``Y``, make a fantasy model, which offers only ``posterior``.
        """
        X, has_known = (
            as_batched_queries(X, "X", self.train_inputs[0], self.columns),
            self.train_noise() is not None,
        )
        values = as_batched_column(Y, "Y", X.shape[-2])
        require_new_noise(noise, self.train_noise())
        known = (
            None
            if noise is None
            else as_batched_column(noise, "noise", X.shape[-2], is_variance=True).double()
        )
        batch = torch.broadcast_shapes(self.batch_shape, X.shape[:-2], values.shape[:-1])
        model = copy.deepcopy(self, {id(data): data for data in (self._conditioned, *self.train_data())})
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
        """Let BoTorch's ``fit_gpytorch_mll`` run ``fit``, or its own optimiser if it has options for that."""
        request = FitRequest(
            options.get("optimizer"),
            options.get("closure"),
            options.get("closure_kwargs"),
            options.get("optimizer_kwargs") or {},
        )
        if request.is_for_botorch:
            with restored_on_error(self):
                request.run_botorch(mll, self._factorisable_bounds(mll))
        else:
            fit(self, **request.options)
        return mll.eval()

    def _factorisable_bounds(self, mll: Any) -> dict[str, tuple[Tensor, Tensor]]:
        """On the raw parameters. GPyTorch's plain Cholesky would not survive an unbounded line search."""
        inputs, targets = (part.double() for part in self.train_data())
        typical = {"lengthscale": target_spread(inputs), "scale": target_spread(targets[:, None]).square()}
        names, found = {id(raw): name for name, raw in mll.named_parameters()}, self.hyper.by_name()
        ends = {
            name: [typical.get(name, inputs.new_ones(1)) * end for end in pair]
            for name, pair in _RANGES.items()
        }
        return {
            names[id(found[name].raw)]: (
                low.log().reshape_as(found[name].raw),
                high.log().reshape_as(found[name].raw),
            )
            for name, (low, high) in ends.items()
        }

    def to_record(self) -> dict[str, Any]:
        """Return everything that ``from_record`` needs, as tensors and plain values."""
        self.require_own_data("Saving")
        inputs, targets = self.train_data()
        return {
            "train_X": inputs,
            "train_Y": targets if self.flat_targets else targets[:, None],
            "train_Yvar": self.train_noise(),
            "columns": self.columns and self.columns.to_record(),
            "kernel": self.kernel,
            "may_interpolate": self.may_interpolate,
            "jitter": self.jitter.item(),
            "raw": {name: parameter.raw.detach().clone() for name, parameter in self.hyper.by_name().items()},
            "trained": [
                name for name, parameter in self.hyper.by_name().items() if parameter.raw.requires_grad
            ],
        }

    @classmethod
    def from_record(cls, record: dict[str, Any]) -> Self:
        """Rebuild a model from ``to_record``."""
        model = cls(
            record["train_X"], record["train_Y"], train_Yvar=record["train_Yvar"], kernel=record["kernel"]
        )
        model.columns = columns_from_record(record.get("columns"))
        model.may_interpolate = record["may_interpolate"]
        model.jitter.fill_(record["jitter"])
        for name, parameter in model.hyper.by_name().items():
            parameter.raw.requires_grad_(name in record["trained"]).data.copy_(record["raw"][name])
        return model.eval()
