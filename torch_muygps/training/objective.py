"""The loss on one batch, as a function of the search vector."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import torch
from gpytorch import Module
from torch import Tensor
from tqdm import tqdm

from torch_muygps.checks import require_memory
from torch_muygps.kriging.engines import Engine
from torch_muygps.kriging.problem import EMPTY, PIVOT_FLOOR
from torch_muygps.models.hyperparameters import slots
from torch_muygps.models.local import LocalMuyGP
from torch_muygps.training.batches import Batch, sample_training_rows
from torch_muygps.training.losses import Loss
from torch_muygps.training.space import TREND_NAMES, SearchSpace

_SAMPLE_SIZE = 4096
_EVALUATIONS_PER_FIT = 50
_SMALLEST_FACTOR = 1e-14


def training_engine(model: LocalMuyGP) -> Engine:
    """The engine for all of a fit's solves."""
    count = model.num_observations
    return model.choose_engine(_EVALUATIONS_PER_FIT * count, min(model.nn_count, count), repeatable=True)


class Problem:
    """What one fit trains and minimises, and its record.

    Args:
        model: The model, which is changed in place.
        names: The hyperparameters to train.
        loss: The loss.
        rng: Draws the sample of the data that the bounds come from.
        regularized: Whether a weak prior holds the hyperparameters near typical values. Its weight is that
            of one observation, so it matters only for small data.

    Attributes:
        scale_is_free: Whether the scale is estimated in closed form rather than searched for.
        varying: Which of the outputs are not constant. Only those say anything about the kernel.
        log_spacing: The logarithm of the sites' spacing over their spread, were they evenly spread.
    """

    def __init__(
        self, model: LocalMuyGP, names: Sequence[str], loss: Loss, rng: np.random.Generator, regularized: bool
    ) -> None:
        self.model, self.names, self.loss, self.regularized = model, names, loss, regularized
        on_scale = any(module is model.covar_module for _, module, *_ in model.covar_module.named_priors())
        has_prior = on_scale or any(model.likelihood.named_priors())
        bounded = model.covar_module.raw_outputscale_constraint
        unbounded = bool((bounded.lower_bound <= 0).all() and bounded.upper_bound.isinf().all())
        self.scale_is_free = "scale" in names and model.noise_is_relative and unbounded and not has_prior
        searched = [n for n in names if n not in TREND_NAMES and not (n == "scale" and self.scale_is_free)]
        with torch.no_grad():
            self.sample = model.observations(sample_training_rows(model, _SAMPLE_SIZE, rng))
        self.space = SearchSpace(model, searched, self.sample)
        self.varying = model.varying_outputs()
        self.log_spacing = -np.log(model.num_observations) / self.sample.sites.shape[1]


@dataclass
class Trace:
    """The steps of a fit, shown on a progress bar as they come."""

    problem: Problem
    bar: tqdm
    steps: list[dict[str, Any]] = field(default_factory=list)

    def add(self, stage: str, loss: float, **details: Any) -> None:
        loss = self.problem.loss.reported(loss)
        self.steps.append({"stage": stage, "loss": loss, **details})
        self.bar.set_postfix_str(f"{stage}, loss {loss:.4g}", refresh=False)
        self.bar.update()


class HeldOut(NamedTuple):
    """A batch's ``error`` and its predicted ``variance`` (``b x m``), the ``factor`` on the model's scale
    that the variance includes (``m``), and each block's ``jitter`` (``b``)."""

    error: Tensor
    variance: Tensor
    factor: Tensor
    jitter: Tensor


class Objective:
    """A problem on one batch. It holds only the rows that the batch touches, so its cost ignores ``n``."""

    def __init__(self, problem: Problem, batch: Batch) -> None:
        self.problem, self.batch, self.space = problem, batch, problem.space
        model, (size, k) = problem.model, batch.neighbors.shape
        require_memory(48 * size * k, f"A batch of {size:,} points", "Lower batch_size or nn_count.")
        members = torch.cat([batch.rows[:, None], batch.neighbors], dim=1)
        rows, places = members.clamp_min(0).unique(return_inverse=True)
        self._held_out, self._neighbors = places[:, 0], places[:, 1:].where(batch.neighbors != EMPTY, EMPTY)
        with torch.no_grad():
            self._data = model.observations(rows)
        self._queries = self._data.sites[self._held_out]
        self._engine = training_engine(model)

    def held_out(self) -> HeldOut:
        """Predict the batch under the model's current hyperparameters."""
        model, data, varying = self.problem.model, self._data, self.problem.varying
        mean, latent, jitter = model.krige(model.fields(data), self._queries, self._neighbors, self._engine)
        error = data.residuals[self._held_out] - mean
        variance = latent + model.scale() * (model.nugget() + PIVOT_FLOOR)
        if data.noise is not None:
            variance = variance + data.noise[self._held_out]
        factor = torch.ones_like(variance[0])
        if self.problem.scale_is_free:
            # No gradient is lost: the loss is flat in the factor at its optimum.
            factor = self._factor(error.detach().square() / variance.detach())
        return HeldOut(error[:, varying], (variance * factor)[:, varying], factor, jitter)

    def _factor(self, squares: Tensor) -> Tensor:
        shared = self.problem.model.covar_module.outputscale.numel() == 1
        factor = self.problem.loss.variance_factor(squares.reshape(-1, 1) if shared else squares)
        return factor.clamp_min(_SMALLEST_FACTOR).expand(squares.shape[1])

    def rescale(self, factor: Tensor) -> None:
        """Multiply the model's scale by ``m`` factors."""
        scale = slots(self.problem.model)["scale"]
        current = scale.get()
        value = current * factor[: current.numel()].reshape(current.shape)
        scale.set(value.clamp_min(torch.finfo(scale.raw.dtype).tiny))

    def penalty(self, x: np.ndarray) -> tuple[Tensor, np.ndarray]:
        """The priors' share of the loss, and the gradient of the part of it that autograd cannot see."""
        model, space = self.problem.model, self.space
        offset = (x - space.typical) / space.deviation * self.problem.regularized
        total = model.scale().new_tensor(offset @ offset)
        for _, module, prior, closure, _ in Module.named_priors(model):
            total = total - 2 * prior.log_prob(closure(module)).sum()
        return total / model.num_observations, 2 * offset / space.deviation / model.num_observations

    @torch.no_grad()
    def value(self, x: np.ndarray) -> float:
        """The loss at ``x``, which becomes the model's state."""
        self.space.write(x)
        return float(self.problem.loss.value(*self.held_out()[:2]) + self.penalty(x)[0])

    def value_and_gradient(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        """The same with its gradient."""
        self.space.write(x)
        with self.space.differentiable():
            penalty, slope = self.penalty(x)
            loss = self.problem.loss.value(*self.held_out()[:2]) + penalty
            return loss.item(), self.space.gradient(loss, x) + slope
