"""A fit's loss on one batch as a function of the search vector."""

from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
import torch
from gpytorch.means import ConstantMean
from torch import Tensor

from torch_muygps._support.checks import require_memory
from torch_muygps.core.effects.record import Effects
from torch_muygps.core.hyperparameters import Hyperparameters
from torch_muygps.core.local.process import Observations
from torch_muygps.kriging.dense import DenseFactor
from torch_muygps.kriging.problem import PIVOT_FLOOR, Kriged
from torch_muygps.training.holdout.batches import Batch, sample_rows
from torch_muygps.training.local.task import FitTask, Stream

_SMALLEST_FACTOR, _SCALE_ITERATIONS = 1e-14, 30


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
            self._seen, places = self._gather()
        self._held_out, self._neighbors = places[:, 0], places[:, 1:].contiguous()
        self._queries = self._seen.points[self._held_out]
        self._solver, self._effects = task.process.training_solver(), task.process.effects

    def _gather(self) -> tuple[Observations, Tensor]:
        return self.task.process.gather(torch.column_stack(self.batch))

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
        value, slope = space.prior(x, self.task.is_complete) if self.task.regularized else (0.0, 0 * x)
        total = hyper.scale().new_tensor(value)
        for log_prior in hyper.log_priors():
            total = total - 2 * log_prior
        return total / count, slope / count

    def loss(self) -> Tensor:
        """The batch's loss under the current hyperparameters, without the priors."""
        return self.task.loss.value(*self.held_out()[:2])

    @torch.no_grad()
    def value(self, x: np.ndarray) -> float:
        """The loss at ``x``, which becomes the model's state."""
        self.space.write(x)
        return float(self.loss() + self.penalty(x)[0])

    def value_and_gradient(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        """The same with its gradient."""
        self.space.write(x)
        with self.space.differentiable():
            penalty, slope = self.penalty(x)
            loss = self.loss() + penalty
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

    Under LOOL that is their exact likelihood. The default fit integrates a constant mean out of it.
    """

    def __init__(self, task: FitTask, order: Tensor | None = None) -> None:
        data = task.process.data
        rows = torch.arange(data.count, device=data.device) if order is None else order
        super().__init__(task, Batch(rows, rows[:, None]))
        is_constant = isinstance(task.process.hyper.mean_module, ConstantMean)
        self.learns_mean = task.is_complete and is_constant and "mean" in task.names and len(rows) > 2

    def _gather(self) -> tuple[Observations, Tensor]:
        rows = self.batch.rows
        return self.task.process.observations(rows), torch.arange(len(rows), device=rows.device)[:, None]

    def again(self) -> Objective:
        return ExactObjective(self.task, self.batch.rows)

    def predict(self, roughness: bool = False) -> BatchPrediction:
        """Predict all sites with one factorisation per field."""
        process, seen = self.task.process, self._seen
        rows = slice(int(self.learns_mean), None)
        parts = [DenseFactor.of(field).in_order(self.learns_mean) for field in process.fields(seen)]
        return BatchPrediction.of(process.combined(parts, seen.points[rows]), seen, rows, self._effects)


def objective_of(task: FitTask, most: int | None = None) -> Objective:
    """The loss on the exact likelihood if the task is that small, or else on what it draws."""
    if not task.is_exact:
        return Objective(task, task.draw(most))
    inputs, pool = task.process.data.inputs, task.process.pool
    by_place = np.lexsort(inputs.detach().cpu().numpy().T)  # So that the order of the table does not matter.
    order = torch.from_numpy(task.random(Stream.BATCH).permutation(by_place)).to(inputs.device)
    return ExactObjective(task, order[pool.is_visible(order) & pool.may_hold_out(order)])


class Solution(NamedTuple):
    """Where a search ended.

    Attributes:
        objective: The loss on the last batch.
        x: The search vector.
        converged: Whether the stopping rule was met.
        message: Why the search stopped.
        variance_factor: What the variance at ``x`` is to be multiplied by, to meet the coverage levels.
        spread: The covariance of the estimate, if it has been measured.
    """

    objective: Objective
    x: np.ndarray
    converged: bool
    message: str
    variance_factor: float = 1.0
    spread: np.ndarray | None = None

    @torch.no_grad()
    def adopt(self) -> HeldOut:
        """Give the process these hyperparameters, and return how it then predicts the batch."""
        self.objective.space.write(self.x)
        held_out = self.objective.held_out()
        if self.objective.task.scale_is_free:
            self.objective.rescale(held_out.factor * self.variance_factor)
        return held_out._replace(variance=held_out.variance * self.variance_factor)
