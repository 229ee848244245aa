"""The stages of a :class:`DerivativeGP` fit: pilot fits to subsets, then a search on all the data."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_muygps.derivatives.calibration import leave_one_out
from torch_muygps.derivatives.data import GPParameters
from torch_muygps.derivatives.likelihood import (
    DENSE_LIMIT,
    LARGEST_NOISE,
    LENGTHSCALES,
    SEARCHED,
    Likelihood,
    dithered,
    faintest_noise,
    smallest_nugget,
)
from torch_muygps.derivatives.scaled import ScaledData
from torch_muygps.derivatives.solvers import PROBES
from torch_muygps.errors import MemoryLimitError, NumericalError
from torch_muygps.training.optimize.trust_region import NoisyLoss, NoisyMinimum, minimize_noisy

_PILOT_OBSERVATIONS = 600
_PILOT_STEPS = 40
_PILOT_VALUES = 20
# The gain in log-likelihood per observation that is worth another step: up to DENSE_LIMIT of them, then more.
_TOLERANCE = (5e-5, 1e-3)
_SUSPECT_RANGE = 1e4  # Gradient nuggets that differ by this factor suggest a degenerate fit.
_GROWTH = 10  # Each stage of a large fit has this many times the points of the one before.


class _Details(NamedTuple):
    hyperparameters: GPParameters
    accuracy_warning: str | None


class _Stage:
    """The likelihood of one set of points, as a function of the logarithms of the free hyperparameters.

    A free gradient nugget is searched as a share of the gradient's prior variance, where its bounds belong.
    If the fit is ``tied``, one serves all axes instead.

    Attributes:
        chosen: Which of the ``2 d + 1`` lengthscales, nugget and gradient nuggets are free.
        expand: The matrix that maps the search's vector to a coordinate for each of those.
        to_logs: The matrix that maps those coordinates to the hyperparameters' logarithms.
    """

    def __init__(self, fit: "StagedFit", data: ScaledData) -> None:
        self.data, self.fixed, self.free, self.seed = data, fit.current, fit.free, fit.seed
        self.record = partial(fit.record, data)
        dim = data.dim
        names = np.repeat(SEARCHED, [dim, 1, dim])
        self.chosen = np.isin(names, list(fit.free))
        self.to_logs, self.expand = np.eye(2 * dim + 1), np.eye(2 * dim + 1)[:, self.chosen]
        floor = smallest_nugget(fit.data if data.blocks else data)  # Predictions will use all the data.
        is_length = (names == "lengthscale")[self.chosen]
        self.bounds = np.log(np.where(is_length, np.c_[list(LENGTHSCALES)], [[floor], [LARGEST_NOISE]]))
        if fit.tied:
            self.expand = np.column_stack([self.expand[:, :-dim], self.expand[:, -dim:].sum(1)])
            self.bounds, is_length = self.bounds[:, : 1 - dim], is_length[: 1 - dim]
            self.bounds[:, -1] -= 2 * float(data.first_guess().lengthscale.min().log())
        elif "gradient_nugget" in fit.free:
            self.to_logs[dim + 1 :, :dim] = -2 * np.eye(dim)
        self.longest_step = np.where(is_length, 0.7, 4.0)

    def _coordinates(self, given: GPParameters) -> np.ndarray:
        logs = torch.cat([given.lengthscale, given.nuggets()]).log()
        return np.linalg.solve(self.to_logs, logs.cpu().numpy())

    def evaluate(self, point: np.ndarray) -> NoisyLoss:
        coordinates = np.where(self.chosen, self.expand @ point, self._coordinates(self.fixed))
        values, dim = self.fixed.mean.new_tensor(np.exp(self.to_logs @ coordinates)), self.data.dim
        given = replace(
            self.fixed, lengthscale=values[:dim], nugget=values[dim], gradient_nugget=values[dim + 1 :]
        )
        likelihood = Likelihood(self.data, given, self.free, self.seed)
        gradient, information = (part.cpu().numpy() for part in likelihood.derivatives())
        solver, chain = likelihood.solver, self.to_logs @ self.expand
        samples = likelihood.samples.cpu().numpy()
        loss, points = float(samples.mean()), len(self.data.points)
        self.record({"loss": loss, "points": points, "iterations": solver.iterations})
        tolerance = 0.01 + _TOLERANCE[self.data.count > DENSE_LIMIT] * self.data.count
        tolerance += 0 if solver.is_nearly_exact else len(point) / PROBES
        details = _Details(likelihood.hyperparameters, likelihood.accuracy_warning())
        return NoisyLoss(point, samples, gradient @ chain, chain.T @ information @ chain, tolerance, details)

    def _begin(self, start: GPParameters) -> NoisyLoss:
        """Evaluate a start, with more noise if it cannot be solved as it is."""
        point = np.clip(self._coordinates(start) @ self.expand / self.expand.sum(0), *self.bounds)
        is_noise = self.longest_step > 1
        for _ in range(3 * is_noise.any()):
            try:
                return self.evaluate(point)
            except NumericalError:
                point = np.minimum(point + math.log(1e3) * is_noise, self.bounds[1])
        return self.evaluate(point)

    def run(self, starts: list[GPParameters], max_steps: int) -> NoisyMinimum:
        """Search from the best of the starts."""
        evaluations = []
        for number, start in enumerate(starts, 1):
            try:
                evaluations.append(self._begin(start))
            except (NumericalError, MemoryLimitError):
                if number == len(starts) and not evaluations:
                    raise
        best = min(evaluations, key=lambda evaluation: evaluation.loss)
        if not self.chosen.any():
            return NoisyMinimum(best, True, "The scale and the mean have closed forms.")
        return minimize_noisy(self.evaluate, best, self.bounds, self.longest_step, max_steps)


@dataclass
class StagedFit:
    """A sequence of searches on ever more of the data, so that the whole needs only a few steps.

    ``free`` names what is trained, and the rest stays at ``current``. ``record`` gets each evaluation.
    With ``blocks`` the last search is on a few blocks of points in place of the whole.
    """

    data: ScaledData
    current: GPParameters
    free: set[str]
    seed: int
    record: Callable[[ScaledData, dict], None]
    blocks: bool
    tied: bool = False
    has_fine_detail: bool = False

    @cached_property
    def order(self) -> Tensor:
        """The points in a random order, with some that have values at the front."""
        points, generator = self.data.points, torch.Generator().manual_seed(self.seed)
        order = torch.randperm(len(points), generator=generator).to(points.device)
        return _with_values_early(order, self.data.observations[:, 0].isfinite())

    def search(self, data: ScaledData, starts: list[GPParameters], max_steps: int) -> NoisyMinimum:
        return _Stage(self, data).run(starts, max_steps)

    def pilot(self, index: Tensor, shrink: float) -> GPParameters:
        """Fit the exact model to a few points, which span the share ``shrink`` of the data's width."""
        subset, guess = self.data.subset(index, "exact"), self.data.first_guess()
        starts = [self.current] + [_scale_lengthscales(guess, factor) for factor in (shrink / 3, shrink * 2)]
        best = self.search(subset, starts, _PILOT_STEPS).best
        if self.is_noisy(best.details.hyperparameters):
            # What passes for noise may be signal at a shorter scale.
            spacing = torch.full_like(guess.lengthscale, shrink * len(index) ** (-1 / subset.dim))
            shorter = replace(
                guess, lengthscale=spacing, nugget=guess.nugget * 1e3, gradient_nugget=0.1 / spacing**2
            )
            best = min(best, self.search(subset, [shorter], _PILOT_STEPS).best, key=lambda each: each.loss)
        return best.details.hyperparameters

    def tie_if_better(self, index: Tensor, found: GPParameters) -> GPParameters:
        """Give all axes one gradient noise from here on, if that predicts better.

        When some partial derivatives are constant, the likeliest model can be a plane that calls all the
        others noise. The symptom is a vast range among the gradient nuggets.
        """
        noises = found.gradient_nugget
        if "gradient_nugget" not in self.free or noises.max() < _SUSPECT_RANGE * noises.min():
            return found
        subset, other = self.data.subset(index, "exact"), replace(self, tied=True).pilot(index, 1.0)
        tied, separate = (leave_one_out(subset, each, len(index))[0].norm() for each in (other, found))
        self.tied = bool(tied < 0.9 * separate)
        return other if self.tied else found

    def is_noisy(self, found: GPParameters) -> bool:
        """Whether over 1% of the values' variance counts as noise, with the lengthscale free."""
        values = self.data.values
        return "lengthscale" in self.free and bool(
            found.scale * found.nugget > 0.01 * values.var(correction=0)
        )

    def dither(self, found: GPParameters) -> GPParameters:
        """Add faint noise to any component that seems to have less, and return a start to match.

        Exact data drive the nugget to its bound. The likelihood then gains by shrinking the scale, which
        makes the error bars too narrow away from the data, and the solves slow.
        """
        data, nuggets = self.data, found.nuggets()
        wanted = faintest_noise(data, self.free) / found.scale
        added = torch.where(nuggets[: data.width] < 10 * wanted, wanted, 0.0)
        self.data = dithered(data, added * found.scale, self.seed)
        nuggets[: data.width] += added
        return replace(found, nugget=nuggets[0], gradient_nugget=nuggets[1:])

    def starts(self) -> list[GPParameters]:
        """Run the stages before the last, and return the starts for the last."""
        points, count, order = self.data.points, len(self.data.points), self.order
        size = max(40, _PILOT_OBSERVATIONS * count // self.data.count)
        size = count if count < 1.5 * size else size
        found = self.tie_if_better(order[:size], self.pilot(order[:size], 1.0))
        starts = [self.dither(found)]
        if size < count and self.is_noisy(found):
            # Scattered points miss fine structure that a cluster of as many shows.
            cluster = (points - points[order[0]]).norm(dim=1).topk(size, largest=False).indices
            local = self.pilot(cluster, (size / count) ** (1 / self.data.dim))
            much_shorter = (local.lengthscale / found.lengthscale).log().mean() < -math.log(2)
            if found.nugget > 1 > local.nugget or much_shorter:
                self.has_fine_detail = True
                return [*starts, local]
        while not self.blocks and (size := size * _GROWTH) * 3 < count:
            subset = self.data.subset(order[:size], self.data.settings.method)
            starts = [self.search(subset, starts, _PILOT_STEPS).best.details.hyperparameters]
        return starts


def _with_values_early(order: Tensor, has_value: Tensor) -> Tensor:
    """Move a few points with values to the front, so that a pilot sees some however rare they are."""
    early = has_value[order] & (has_value[order].cumsum(0) <= _PILOT_VALUES)
    return torch.cat([order[early], order[~early]])


def _scale_lengthscales(given: GPParameters, factor: Tensor | float) -> GPParameters:
    """Multiply the lengthscales, and keep the gradient noise the same share of the gradient's variance."""
    return replace(
        given, lengthscale=given.lengthscale * factor, gradient_nugget=given.gradient_nugget / factor**2
    )
