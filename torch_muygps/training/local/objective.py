"""What a fit trains, and its loss on one batch as a function of the search vector."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from enum import IntEnum
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

from torch_muygps._support.checks import require_memory
from torch_muygps.core.effects.record import Effects
from torch_muygps.core.hyperparameters import Hyperparameters
from torch_muygps.core.local.defaults import target_spread
from torch_muygps.core.local.process import LocalProcess, Observations
from torch_muygps.core.local.trend import TREND_NAMES
from torch_muygps.kernels.metric import squared_distances
from torch_muygps.kriging.dense import DenseFactor
from torch_muygps.kriging.problem import EMPTY, PIVOT_FLOOR, Kriged
from torch_muygps.training.holdout import HoldOutDesign
from torch_muygps.training.holdout.batches import Batch, Sampler, sample_rows, sample_training_rows
from torch_muygps.training.local.losses import Loss
from torch_muygps.training.local.space import SearchSpace
from torch_muygps.training.local.trend import TrendFit

_SAMPLE_SIZE = 4096
_COPY = 1e-4  # Of the spread of the inputs and the values.
_MOST_EXACT = 400  # With more rows, the posterior is so narrow that its mode predicts as well.
_SMALLEST_FACTOR, _SCALE_ITERATIONS = 1e-14, 30
# Student-t priors of two degrees of freedom on each shear, each log ratio of lengthscales and the log nugget.
_TAIL_WEIGHT, _ISOTROPY_WIDTH = 3.0, 0.75
_NOISE_SHIFT, _NOISE_WIDTH = np.log(10), 2.5  # Field data have more noise than a model starts with.


class Stream(IntEnum):
    """What a fit draws random numbers for. A seed's results depend on these values."""

    SAMPLE, BATCH, TREND, SEARCH, NEIGHBORS, QUERIES, CHECK, LOCAL_SCALE, SHARING, HIDDEN, AVERAGING = range(
        11
    )


@dataclass
class FitTask:
    """What one fit trains and minimises, and its record.

    Attributes:
        process: The Gaussian process, whose hyperparameters are changed in place.
        names: The hyperparameters to train.
        sampler: Builds a held-out batch in the current metric.
        batch_size: The size of the final batch.
        random: Gives a stream's generator. Each call starts it afresh, so that a batch changes only as far
            as the metric does.
        regularized: Whether a weak prior holds the hyperparameters near typical values. Its weight is that
            of one observation, so it matters only for small data.
        bar: Shows the ``steps`` as they come.
        design: What the ``sampler`` aims at.
        is_complete: Whether it is the default fit, whose priors also pull the metric towards isotropy and the
            nugget towards that of field data. See also ``TrendFit``.
        only_output: The one output whose errors count, if not all do.
        outliers: The rows, as the user gave them, that have been left out.
        scale_is_free: Whether the scale is estimated in closed form rather than searched for.
        evidence: The number of observations, against which the priors are weighed.
        varying: Which of the outputs are not constant. Only those say anything about the kernel.
        log_spacing: The logarithm of the sites' spacing over their spread, were they evenly spread.
    """

    process: LocalProcess
    names: Sequence[str]
    loss: Loss
    sampler: Sampler
    batch_size: int
    random: Callable[[Stream], np.random.Generator]
    regularized: bool
    bar: tqdm
    design: HoldOutDesign = field(default_factory=HoldOutDesign)
    is_complete: bool = False
    only_output: int | None = None
    outliers: list[int] = field(default_factory=list)
    steps: list[dict[str, Any]] = field(default_factory=list)

    def __post_init__(self) -> None:
        if self.is_exact:
            self._spare_copies()
        self._lay_out_search()

    def _lay_out_search(self) -> None:
        process, hyper, names = self.process, self.process.hyper, self.names
        on_scale = any(module is hyper.covar_module for _, module, *_ in hyper.covar_module.named_priors())
        has_prior = on_scale or any(hyper.likelihood.named_priors())
        bounded = hyper.covar_module.raw_outputscale_constraint
        unbounded = bool((bounded.lower_bound <= 0).all() and bounded.upper_bound.isinf().all())
        self.scale_is_free = "scale" in names and hyper.noise_is_relative and unbounded and not has_prior
        searched = [n for n in names if n not in TREND_NAMES and not (n == "scale" and self.scale_is_free)]
        with torch.no_grad():
            self.sample = process.observations(
                sample_training_rows(process, _SAMPLE_SIZE, self.random(Stream.SAMPLE))
            )
        self.space = SearchSpace(hyper, searched, self.sample)
        repeats = process.data.repeats
        self.evidence = process.data.count if repeats is None else len(repeats.site)
        self.varying = process.data.varying_outputs()
        if self.only_output is not None:
            self.varying = torch.arange(hyper.outputs, device=self.varying.device) == self.only_output
        self.log_spacing = -np.log(process.data.count) / self.sample.sites.shape[1]

    @property
    def is_exact(self) -> bool:
        """Whether the rows are so few that the default fit works on their exact likelihood."""
        is_likelihood = self.is_complete and self.loss.sees_variance and self.design.hidden is None
        return is_likelihood and self.process.data.count <= _MOST_EXACT

    def objective(self, most: int | None = None) -> "Objective":
        """The loss on the exact likelihood, or else on what ``draw`` gives."""
        if not self.is_exact:
            return Objective(self, self.draw(most))
        order = sample_training_rows(self.process, _MOST_EXACT, self.random(Stream.BATCH))
        return ExactObjective(self, order[self.process.pool.may_hold_out(order)])

    def _spare_copies(self) -> None:
        """A copy of a row, to rounding, would be scored against the solver's floor on the variance."""
        data = self.process.data
        columns = torch.cat(data.rows(torch.arange(data.count, device=data.device))[:2], 1).detach().double()
        points = (columns - columns[0]) / target_spread(columns)
        copies = (squared_distances(points, points) < _COPY**2).tril(-1).any(1)
        self.process = replace(self.process, pool=self.process.pool._replace(copies=copies))

    @torch.no_grad()
    def draw(self, most: int | None = None) -> Batch:
        """The final batch, or one of at ``most`` this many points."""
        size = min(self.batch_size, most or self.batch_size)
        return self.without_outliers(self.sampler(self.process, size, self.random(Stream.BATCH)))

    def without_outliers(self, batch: Batch) -> Batch:
        """``batch`` with no outlier or hidden row among its neighbours."""
        return batch._replace(
            neighbors=batch.neighbors.where(self.process.pool.is_visible(batch.neighbors), EMPTY)
        )

    def leave_out(self, outliers: Tensor) -> None:
        """Train without these rows from now on, with bounds that owe nothing to them."""
        self.process = replace(self.process, pool=self.process.pool._replace(outliers=outliers))
        self._lay_out_search()

    def switch(self, process: LocalProcess, design: HoldOutDesign, sampler: Sampler) -> None:
        """Train this process from now on, on batches from this ``sampler``."""
        self.process, self.design, self.sampler = process, design, sampler
        self._lay_out_search()

    def keep_to(self, names: Sequence[str]) -> None:
        """Train only these from now on."""
        self.names = names
        self._lay_out_search()

    @property
    def trend_fit(self) -> TrendFit:
        return TrendFit(self.names, self.is_complete)

    def update_trend(self) -> None:
        """Estimate the prior mean under the current covariance."""
        self.trend_fit.update(self.process, self.random(Stream.TREND))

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


class BatchPrediction(NamedTuple):
    """A batch as it was ``kriged``, its ``error`` and any ``known`` noise (``b x m``), and each point's
    ``share`` of the learned noise."""

    kriged: Kriged
    error: Tensor
    known: Tensor | None
    share: Tensor | float

    @classmethod
    def of(cls, kriged: Kriged, seen: Observations, rows: Tensor | slice, effects: Effects | None) -> Self:
        """The prediction of these ``rows`` among those ``seen``.

        The trend has seen them too. So their errors are studentised, as in generalised cross-validation.
        """
        known, share = (
            None if seen.noise is None else seen.noise[rows],
            1.0 if seen.shares is None else seen.shares[rows, None],
        )
        if seen.variance is not None:  # The history's error does not follow the scale either.
            known = seen.variance[rows] + (0 if known is None else known)
        error = seen.residuals[rows] - kriged.mean
        return cls(kriged, error if effects is None else error / (1 - effects.optimism).sqrt(), known, share)

    def variance(self, hyper: Hyperparameters, floor: float, factor: Tensor | None = None) -> Tensor:
        """The errors' predicted variances. See ``Hyperparameters.predictive_variance``."""
        return hyper.predictive_variance(self.kriged.variance, self.known, floor, factor, self.share)


class Objective:
    """A task on one batch, by default its final one. It holds only the rows that the batch touches."""

    def __init__(self, task: FitTask, batch: Batch | None = None) -> None:
        self.task, self.batch, self.space = task, batch or task.draw(), task.space
        size, k = self.batch.neighbors.shape
        require_memory(48 * size * k, f"A batch of {size:,} points", "Lower batch_size or nn_count.")
        with torch.no_grad():
            self._seen, places = task.process.gather(torch.column_stack(self.batch))
        self._held_out, self._neighbors = places[:, 0], places[:, 1:].contiguous()
        self._queries = self._seen.points[self._held_out]
        self._solver, self._effects = task.process.training_solver(), task.process.effects

    @cached_property
    def _repeated_rows(self) -> Tensor | None:
        """Rows whose distance from their site's mean tells of the noise, which pooling would hide.

        They are as large a share of all such rows as the batch is of the sites. Exact copies tell nothing.
        """
        process = self.task.process
        if (repeats := process.data.repeats) is None:
            return None
        is_later = repeats.first[repeats.site] != torch.arange(len(repeats.site), device=repeats.site.device)
        rows = (is_later & process.pool.is_sound(repeats.site)).nonzero()[:, 0]
        size = min(
            len(rows), len(rows) * len(self.batch.rows) // process.data.count + 1, self.task.batch_size
        )
        if size == 0:
            return None
        rows = rows[sample_rows(len(rows), size, self.task.random(Stream.SAMPLE), rows.device)]
        with torch.no_grad():
            return rows[(process.deviations_among_repeats(rows)[0] != 0).any(1)]

    def again(self) -> "Objective":
        """The same batch under the present trend."""
        return Objective(self.task, self.batch)

    def predict(self, roughness: bool = False) -> BatchPrediction:
        """Krige the batch under the current hyperparameters."""
        process, seen = self.task.process, self._seen
        kriged = process.krige(process.fields(seen), self._queries, self._neighbors, self._solver, roughness)
        return BatchPrediction.of(kriged, seen, self._held_out, self._effects)

    def held_out(self) -> HeldOut:
        """The batch's errors, and the variances that the model gives them."""
        process, varying, predicted = self.task.process, self.task.varying, self.predict()
        local, error, jitter = (
            process.local_factor(predicted.kriged),
            predicted.error,
            predicted.kriged.jitter,
        )
        variance = predicted.variance(process.hyper, PIVOT_FLOOR, local)
        if local is None and self._repeated_rows is not None:
            deviation, noise = process.deviations_among_repeats(self._repeated_rows)
            error, variance = torch.cat([error, deviation.detach()]), torch.cat([variance, noise])
        factor = torch.ones_like(variance[0])
        if self.task.scale_is_free and local is None and predicted.known is not None:
            fixed = torch.nn.functional.pad(predicted.known, (0, 0, 0, len(error) - len(predicted.known)))
            factor = _factor_beside(error.detach().square(), (variance - fixed).detach(), fixed)
            return HeldOut(
                error[:, varying], ((variance - fixed) * factor + fixed)[:, varying], factor, jitter
            )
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
        hyper, count, space = self.task.process.hyper, self.task.evidence, self.space
        offset = (x - space.typical) / space.deviation * self.task.regularized
        value, slope = offset @ offset, 2 * offset / space.deviation
        if self.task.is_complete:
            # Heavy-tailed, so that an axis that plainly differs, or data without noise, are let go.
            axes, noise = space.named("lengthscale"), space.named("nugget")
            value, slope = value - offset[noise] @ offset[noise], slope * ~noise
            skew = (x - space.typical - _NOISE_SHIFT * noise) * (axes | noise | space.named("shear"))
            skew[axes] -= skew[axes].sum() / max(axes.sum(), 1)
            width = np.where(noise, _NOISE_WIDTH, _ISOTROPY_WIDTH)
            value += _TAIL_WEIGHT * np.log1p((skew / width) ** 2).sum()
            pull = 2 * _TAIL_WEIGHT * skew / (width**2 + skew**2)
            slope += pull - axes * pull[axes].sum() / max(axes.sum(), 1)
        total = hyper.scale().new_tensor(value)
        for log_prior in hyper.log_priors():
            total = total - 2 * log_prior
        return total / count, slope / count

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


def _factor_beside(squares: Tensor, scaled: Tensor, fixed: Tensor) -> Tensor:
    """The ``m`` most likely factors, for ``b x m`` squared errors of variance ``factor * scaled + fixed``."""
    factor = (squares / scaled).median(0).values.clamp_min(_SMALLEST_FACTOR)
    for _ in range(_SCALE_ITERATIONS):
        total = factor * scaled + fixed
        factor = factor * (scaled * squares / total.square()).sum(0) / (scaled / total).sum(0)
        factor = factor.clamp_min(_SMALLEST_FACTOR)
    return factor


class ExactObjective(Objective):
    """The same for the sites in an ``order``, by default all, each predicted from those before it.

    Under LOOL that is their exact likelihood.
    """

    def __init__(self, task: FitTask, order: Tensor | None = None) -> None:
        data = task.process.data
        rows = torch.arange(data.count, device=data.device) if order is None else order
        super().__init__(task, Batch(rows, rows[:, None]))
        with torch.no_grad():
            self._seen = task.process.observations(rows)

    def again(self) -> Objective:
        return ExactObjective(self.task, self.batch.rows)

    def predict(self, roughness: bool = False) -> BatchPrediction:
        """Predict all sites with one factorisation per field."""
        process, seen = self.task.process, self._seen
        parts = [DenseFactor.of(field).in_order() for field in process.fields(seen)]
        return BatchPrediction.of(process.combined(parts, seen.points), seen, slice(None), self._effects)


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
