"""What a fit trains, and its loss on one batch as a function of the search vector."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

from torch_muygps.checks import require_memory
from torch_muygps.core.local.process import LocalProcess
from torch_muygps.kriging.problem import PIVOT_FLOOR, Kriged
from torch_muygps.training.holdout.batches import Batch, Sampler, sample_training_rows
from torch_muygps.training.local.losses import Loss
from torch_muygps.training.local.space import TREND_NAMES, SearchSpace
from torch_muygps.training.local.trend import estimate_trend

_SAMPLE_SIZE = 4096
_SMALLEST_FACTOR = 1e-14


@dataclass
class FitTask:
    """What one fit trains and minimises, and its record.

    Attributes:
        process: The Gaussian process, whose hyperparameters are changed in place.
        names: The hyperparameters to train.
        sampler: Builds a held-out batch in the current metric.
        batch_size: The size of the final batch.
        random: Gives the generator of a numbered purpose: 0 for the bounds, 1 for batches, 2 for the
            trend, 3 for qEI and 4 for other counts. Each call starts it afresh, so that a batch changes only
            as far as the metric does.
        regularized: Whether a weak prior holds the hyperparameters near typical values. Its weight is that
            of one observation, so it matters only for small data.
        bar: Shows the ``steps`` as they come.
        scale_is_free: Whether the scale is estimated in closed form rather than searched for.
        varying: Which of the outputs are not constant. Only those say anything about the kernel.
        log_spacing: The logarithm of the sites' spacing over their spread, were they evenly spread.
    """

    process: LocalProcess
    names: Sequence[str]
    loss: Loss
    sampler: Sampler
    batch_size: int
    random: Callable[[int], np.random.Generator]
    regularized: bool
    bar: tqdm
    steps: list[dict[str, Any]] = field(default_factory=list)

    def __post_init__(self) -> None:
        process, hyper, names = self.process, self.process.hyper, self.names
        on_scale = any(module is hyper.covar_module for _, module, *_ in hyper.covar_module.named_priors())
        has_prior = on_scale or any(hyper.likelihood.named_priors())
        bounded = hyper.covar_module.raw_outputscale_constraint
        unbounded = bool((bounded.lower_bound <= 0).all() and bounded.upper_bound.isinf().all())
        self.scale_is_free = "scale" in names and hyper.noise_is_relative and unbounded and not has_prior
        searched = [n for n in names if n not in TREND_NAMES and not (n == "scale" and self.scale_is_free)]
        with torch.no_grad():
            self.sample = process.observations(sample_training_rows(process, _SAMPLE_SIZE, self.random(0)))
        self.space = SearchSpace(hyper, searched, self.sample)
        self.varying = process.data.varying_outputs()
        self.log_spacing = -np.log(process.data.count) / self.sample.sites.shape[1]

    @torch.no_grad()
    def draw(self, most: int | None = None) -> Batch:
        """The final batch, or one of at ``most`` this many points."""
        return self.sampler(self.process, min(self.batch_size, most or self.batch_size), self.random(1))

    def update_trend(self) -> None:
        """Estimate the prior mean under the current covariance."""
        estimate_trend(self.process, self.names, self.random(2))

    def record(self, stage: str, loss: float, **details: Any) -> None:
        """Add a step."""
        loss = self.loss.reported(loss)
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
    """A task on one batch, by default its final one. It holds only the rows that the batch touches."""

    def __init__(self, task: FitTask, batch: Batch | None = None) -> None:
        self.task, self.batch, self.space = task, batch or task.draw(), task.space
        size, k = self.batch.neighbors.shape
        require_memory(48 * size * k, f"A batch of {size:,} points", "Lower batch_size or nn_count.")
        with torch.no_grad():
            self._seen, places = task.process.gather(torch.column_stack(self.batch))
        self._held_out, self._neighbors = places[:, 0], places[:, 1:].contiguous()
        self._queries = self._seen.sites[self._held_out]
        self._engine = task.process.training_engine()

    def predict(self, roughness: bool = False) -> tuple[Kriged, Tensor, Tensor | None]:
        """Krige the batch under the current hyperparameters. Also give its errors and any known noise."""
        process, seen = self.task.process, self._seen
        kriged = process.krige(process.fields(seen), self._queries, self._neighbors, self._engine, roughness)
        known = None if seen.noise is None else seen.noise[self._held_out]
        return kriged, seen.residuals[self._held_out] - kriged.mean, known

    def held_out(self) -> HeldOut:
        """The batch's errors, and the variances that the model gives them."""
        process, varying, (kriged, error, known) = self.task.process, self.task.varying, self.predict()
        local, jitter = process.local_factor(kriged), kriged.jitter
        variance = process.hyper.predictive_variance(kriged.variance, known, PIVOT_FLOOR, local)
        factor = torch.ones_like(variance[0])
        if self.task.scale_is_free and local is None:
            # No gradient is lost: the loss is flat in the factor at its optimum.
            factor = self._factor(error.detach().square() / variance.detach())
        return HeldOut(error[:, varying], (variance * factor)[:, varying], factor, jitter)

    def _factor(self, squares: Tensor) -> Tensor:
        shared = self.task.process.hyper.covar_module.outputscale.numel() == 1
        factor = self.task.loss.variance_factor(squares.reshape(-1, 1) if shared else squares)
        return factor.clamp_min(_SMALLEST_FACTOR).expand(squares.shape[1])

    def rescale(self, factor: Tensor) -> None:
        """Multiply the model's scale by ``m`` factors."""
        scale = self.task.process.hyper.by_name()["scale"]
        current = scale.get()
        value = current * factor[: current.numel()].reshape(current.shape)
        scale.set(value.clamp_min(torch.finfo(scale.raw.dtype).tiny))

    def penalty(self, x: np.ndarray) -> tuple[Tensor, np.ndarray]:
        """The priors' share of the loss, and the gradient of the part of it that autograd cannot see."""
        hyper, count, space = self.task.process.hyper, self.task.process.data.count, self.space
        offset = (x - space.typical) / space.deviation * self.task.regularized
        total = hyper.scale().new_tensor(offset @ offset)
        for log_prior in hyper.log_priors():
            total = total - 2 * log_prior
        return total / count, 2 * offset / space.deviation / count

    @torch.no_grad()
    def value(self, x: np.ndarray) -> float:
        """The loss at ``x``, which becomes the model's state."""
        self.space.write(x)
        return float(self.task.loss.value(*self.held_out()[:2]) + self.penalty(x)[0])

    def value_and_gradient(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        """The same with its gradient."""
        self.space.write(x)
        with self.space.differentiable():
            penalty, slope = self.penalty(x)
            loss = self.task.loss.value(*self.held_out()[:2]) + penalty
            return loss.item(), self.space.gradient(loss, x) + slope


class Solution(NamedTuple):
    """Where a search ended.

    Attributes:
        objective: The loss on the last batch.
        x: The search vector.
        converged: Whether the stopping rule was met.
        message: Why the search stopped.
        variance_factor: What the variance at ``x`` is to be multiplied by, to meet the coverage levels.
    """

    objective: Objective
    x: np.ndarray
    converged: bool
    message: str
    variance_factor: float = 1.0

    @torch.no_grad()
    def adopt(self) -> HeldOut:
        """Give the process these hyperparameters, and return how it then predicts the batch."""
        self.objective.space.write(self.x)
        held_out = self.objective.held_out()
        if self.objective.task.scale_is_free:
            self.objective.rescale(held_out.factor * self.variance_factor)
        return held_out._replace(variance=held_out.variance * self.variance_factor)
