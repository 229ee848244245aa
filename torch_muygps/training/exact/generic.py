"""The likelihood of any GPyTorch ``ExactGP``, through the model's own ``forward``."""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np
import torch
from gpytorch import settings
from gpytorch.likelihoods.noise_models import FixedGaussianNoise, HomoskedasticNoise
from gpytorch.models import ExactGP
from torch import Tensor

from torch_muygps._support.checks import check_finite, require_memory
from torch_muygps.core.exact.covariance import JITTER_MARGIN
from torch_muygps.core.terms.base import ConstrainedParameter
from torch_muygps.errors import InputError, NumericalError
from torch_muygps.training.exact.marginal import (
    START_NUGGETS,
    MarginalLikelihood,
    MLLValue,
    start_lengthscales,
)
from torch_muygps.training.exact.model_copy import ModelCopy, TrainedParameter, named_values

_MATRICES_HELD = 24  # About how many n x n matrices autograd keeps at once.
# A float32 model is searched in float64, so its jitter need only keep its own Cholesky from failing.
_FLOAT32_MARGIN = 2.0


class GenericMLL(MarginalLikelihood):
    """The loss of ``ExactMarginalLogLikelihood``, summed over the data, by dense Cholesky in float64.

    The search works on a copy, so the model changes only in ``adopt``.
    """

    def __init__(self, model: ExactGP, params: Any, profile: bool, priors: bool) -> None:
        if model.train_inputs is None or model.train_targets is None or not model.train_targets.numel():
            raise InputError("model has no training data. Give it some with set_train_data.")
        check_finite(model.train_targets, "The model's train_targets")
        check_finite(model.train_inputs[0], "The model's train_inputs")
        self.count = model.train_targets.numel()
        batches = model.train_inputs[0].shape[:-1].numel() // model.train_inputs[0].shape[-2]
        require_memory(
            8.0 * _MATRICES_HELD * self.count**2 / batches,
            f"The exact likelihood of {self.count:,} observations",
            "Use LocalMuyGP, whose memory grows in proportion to the data.",
        )
        self.model, self.priors = model, priors
        self.copy = ModelCopy(model, params)
        self._mean = self.copy.free_constant(priors) if profile else None
        self._searched = [parameter for parameter in self.copy.trained if parameter is not self._mean]
        self.variables = [variable for parameter in self._searched for variable in parameter.variables]
        self.offset = self.count * math.log(self.copy.variance) / 2
        double = model.train_targets.dtype == torch.float64
        margin = JITTER_MARGIN if double else _FLOAT32_MARGIN
        self._jitter = margin * math.sqrt(self.count / batches) * torch.finfo(model.train_targets.dtype).eps
        self.max_tiny_eigenvalues = 40.0 if double else 1.0
        self._current = self._read()

    def _read(self) -> np.ndarray:
        return _as_vector(parameter.raw for parameter in self._searched)

    def _write(self, values: np.ndarray) -> None:
        first = 0
        for parameter in self._searched:
            parameter.assign(values[first : first + parameter.raw.numel()])
            first += parameter.raw.numel()

    def _resolved(self, jitter: float | None) -> float:
        return self._jitter * self.jitter_boost if jitter is None else jitter

    def _solve(self, jitter: float | None) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Return ``L = chol(K)``, ``L^-1 r`` and ``L^-1 1`` (each ``... x n x 1``), and K's mean diagonal."""
        residual, covariance = self.copy.residual_and_covariance()
        variance = covariance.diagonal(dim1=-2, dim2=-1).mean(-1, keepdim=True)
        diagonal = self._resolved(jitter) * variance.expand(covariance.shape[:-1])
        lower, failure = torch.linalg.cholesky_ex(covariance + torch.diag_embed(diagonal))
        if failure.any():
            raise NumericalError("The covariance matrix is singular in float64.")
        sides = torch.stack([residual, torch.ones_like(residual)], -1)
        residual, constant = torch.linalg.solve_triangular(lower, sides, upper=False).split(1, -1)
        return lower, residual, constant, variance

    def _centred(self, residual: Tensor, constant: Tensor, mean: TrainedParameter | None) -> Tensor:
        """Move a constant ``mean`` to its generalised least-squares value, and return the new residual."""
        if mean is None:
            return residual
        shift = (
            (residual * constant).sum(-2, keepdim=True) / constant.square().sum(-2, keepdim=True)
        ).detach()
        if not shift.isfinite().all():
            raise NumericalError("The mean is not finite.")
        mean.raw.data += shift.view(mean.raw.shape)
        return residual - shift * constant

    def evaluate(self, values: np.ndarray, jitter: float | None, gradient: bool = False) -> MLLValue:
        self._write(values)
        with torch.set_grad_enabled(gradient), settings.debug(False):
            lower, residual, constant, variance = self._solve(jitter)
            quadratic = self._centred(residual, constant, self._mean).square().sum()
            log_determinant = 2 * lower.diagonal(dim1=-2, dim2=-1).log().sum()
            loss = (quadratic + log_determinant + self.count * math.log(2 * math.pi)) / 2
            loss = loss - self.copy.other_terms(self.priors)
        found = loss.item(), quadratic.item(), log_determinant.item(), self._resolved(jitter)
        if not gradient:
            return MLLValue(*found)
        raws = [parameter.raw for parameter in self._searched]
        slopes = (
            torch.autograd.grad(loss, raws, materialize_grads=True) if raws and loss.requires_grad else raws
        )
        flat = _as_vector(slopes) * loss.requires_grad  # Zero if nothing searched affects the loss.
        inverse = torch.cholesky_inverse(lower.detach()).diagonal(dim1=-2, dim2=-1)
        return MLLValue(*found, flat, self._jitter * (inverse * variance.detach()).sum(-1).max().item())

    def starts(self, kind: str) -> list[list[np.ndarray]]:
        if kind == "current":
            return [[self._current]]
        grids = {
            parameter: start_lengthscales(kind, parameter.columns)
            for parameter in self._searched
            if parameter.columns is not None
        }
        noises = [parameter for parameter in self._searched if parameter.role == "noise"]
        # A descent seldom crosses between tiny and sizeable noise, so each gets a search of its own.
        families = [START_NUGGETS[:1], START_NUGGETS[1:]] if noises else [(0.0,)]

        def candidate(step: int, nugget: float) -> np.ndarray:
            self._write(self._current)
            self.copy.set_moments(self._searched, nugget)
            for parameter, grid in grids.items():
                lengths = grid[max(step, -len(grid))]
                shared = parameter.raw.shape[-1] != len(lengths)
                parameter.assign(np.sqrt(np.square(lengths).mean()) if shared else lengths)
            return self._read()

        steps = range(-max(map(len, grids.values()), default=1), 0)
        groups = [[candidate(step, nugget) for step in steps for nugget in family] for family in families]
        # A kernel with a period or a network may be fitted well only from the values that its author chose.
        return [*groups, [self._current]] if kind == "grid" else groups

    def profiled(self, values: np.ndarray, jitter: float | None) -> np.ndarray:
        if np.array_equal(values, self._current):
            return values
        self._write(values)
        _, residual, constant, _ = self._solve(jitter)
        residual = self._centred(residual, constant, self.copy.free_constant(self.priors))
        self.copy.rescale(self._searched, residual.square().mean((-2, -1)))
        return self._read()

    def matrices(self, values: np.ndarray, jitter: float | None) -> tuple[Tensor, Tensor]:
        self._write(values)
        lower = self._solve(jitter)[0]
        return lower @ lower.mT, torch.cholesky_inverse(lower)

    def adopt(self, values: np.ndarray, jitter: float | None) -> dict[str, Any]:
        share = self.evaluate(values, jitter).jitter
        added = share * self._solve(jitter)[3]
        for parameter in self.copy.trained:
            parameter.write_back()
        if share:
            _add_noise(self.model.likelihood, added)
        self.model.train()  # Drops the caches of earlier predictions.
        return named_values(self.model)


def _as_vector(tensors: Iterable[Tensor]) -> np.ndarray:
    return np.hstack([[], *(tensor.detach().flatten().cpu().numpy() for tensor in tensors)])


def _add_noise(likelihood: Any, added: Tensor) -> None:
    """Leave the jitter in the model, which could not factorise its covariance matrix without it."""
    holders = [module for module in likelihood.modules() if "raw_noise" in module._parameters]
    if holders and (isinstance(holders[0], HomoskedasticNoise) or holders[0] is likelihood):
        parameter = ConstrainedParameter(holders[0], "raw_noise")
        parameter.set(
            parameter.get()
            + (added.view_as(parameter.raw) if added.numel() == parameter.raw.numel() else added.max())
        )
    elif isinstance(fixed := getattr(likelihood, "noise_covar", None), FixedGaussianNoise):
        fixed.noise = fixed.noise + added.to(fixed.noise)
    else:
        raise NumericalError(
            f"The fit needs jitter, but {type(likelihood).__name__} has no noise to hold it."
        )
