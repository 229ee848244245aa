"""Maximum likelihood for :class:`DerivativeGP`."""

import math
import warnings
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from torch_muygps.checks import check_choice, check_count
from torch_muygps.derivatives.data import Hyperparameters
from torch_muygps.derivatives.likelihood import Likelihood
from torch_muygps.derivatives.model import DerivativeGP
from torch_muygps.derivatives.problem import Problem
from torch_muygps.derivatives.solvers import PROBES
from torch_muygps.errors import (
    AccuracyWarning,
    ConvergenceWarning,
    InputError,
    MemoryLimitError,
    NumericalError,
)
from torch_muygps.progress import progress_bar
from torch_muygps.seeding import resolve_seed
from torch_muygps.training.report import FitReport
from torch_muygps.training.trust_region import Evaluation, minimize_noisy

_SEARCHED = ("lengthscale", "nugget", "gradient_nugget")
_PILOT_OBSERVATIONS = 600
_GROWTH = 10  # Each stage of a large fit has this many times the points of the one before.
_LENGTHSCALES = (1e-4, 100.0)  # In widths of the data.
_LARGEST_NOISE = 1e4
_SMALLEST_NOISE = 1e-10  # Rounding in N rows of unit size must stay well below the noise.
_ROUNDING_PER_ROW = 1e-14


class _Search:
    """The likelihood of one set of points, as a function of the logarithms of the free hyperparameters.

    A free gradient nugget is searched as a share of the gradient's prior variance, where its bounds belong.
    """

    def __init__(
        self,
        problem: Problem,
        fixed: Hyperparameters,
        free: set[str],
        seed: int,
        record: Callable[[dict], None],
    ) -> None:
        self.problem, self.fixed, self.free, self.seed, self.record = problem, fixed, free, seed, record
        dim = problem.dim
        names = np.repeat(_SEARCHED, [dim, 1, dim])
        self.chosen = np.isin(names, list(free))
        self.to_logs = np.eye(2 * dim + 1)
        self.to_logs[dim + 1 :, :dim] = -2 * np.eye(dim) * ("gradient_nugget" in free)
        floor = max(_SMALLEST_NOISE, _ROUNDING_PER_ROW * problem.count)
        is_length = (names == "lengthscale")[self.chosen]
        self.bounds = np.log(np.where(is_length, np.c_[list(_LENGTHSCALES)], [[floor], [_LARGEST_NOISE]]))
        self.reach = np.where(is_length, 0.7, 4.0)

    def _coordinates(self, given: Hyperparameters) -> np.ndarray:
        logs = torch.cat([given.lengthscale, given.nugget[None], given.gradient_nugget]).log()
        return np.linalg.solve(self.to_logs, logs.cpu().numpy())

    def evaluate(self, point: np.ndarray) -> Evaluation:
        coordinates, dim = self._coordinates(self.fixed), self.problem.dim
        coordinates[self.chosen] = point
        values = self.fixed.mean.new_tensor(np.exp(self.to_logs @ coordinates))
        given = replace(
            self.fixed, lengthscale=values[:dim], nugget=values[dim], gradient_nugget=values[dim + 1 :]
        )
        likelihood = Likelihood(self.problem, given, self.free, self.seed)
        gradient, information = (part.cpu().numpy() for part in likelihood.derivatives())
        solver, chain = likelihood.solver, self.to_logs[:, self.chosen]
        samples = likelihood.samples.cpu().numpy()
        self.record(
            {
                "loss": float(samples.mean()),
                "points": len(self.problem.points),
                "iterations": solver.iterations,
            }
        )
        tolerance = 0.01 + 1e-4 * self.problem.count + (0 if solver.is_sharp else len(point) / PROBES)
        details = likelihood.hyperparameters, solver.covariance.shortfall(self.problem.relative_noise(given))
        return Evaluation(point, samples, gradient @ chain, chain.T @ information @ chain, tolerance, details)

    def _begin(self, start: Hyperparameters) -> Evaluation:
        """Evaluate a start, with more noise if it cannot be solved as it is."""
        point = np.clip(self._coordinates(start)[self.chosen], *self.bounds)
        is_noise = self.reach > 1
        for _ in range(3 * is_noise.any()):
            try:
                return self.evaluate(point)
            except NumericalError:
                point = np.minimum(point + math.log(1e3) * is_noise, self.bounds[1])
        return self.evaluate(point)

    def run(self, starts: list[Hyperparameters], max_steps: int) -> tuple[Evaluation, bool, str]:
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
            return best, True, "The scale and the mean have closed forms."
        return minimize_noisy(self.evaluate, best, self.bounds, self.reach, max_steps)


def _free_parameters(params: Iterable[str] | str | None, problem: Problem) -> set[str]:
    available = [*_SEARCHED, "scale", "mean"]
    if problem.settings.kernel == "spline":
        available.remove("lengthscale")
    if problem.width == 1:
        available.remove("gradient_nugget")
    if params is None:
        return set(available)
    names = list(params) if isinstance(params, Iterable) and not isinstance(params, str) else [params]
    if not names:
        raise InputError("params is empty: name at least one hyperparameter to train.")
    return {check_choice(name, "Each of params", available) for name in names}


def _warm_starts(
    problem: Problem, current: Hyperparameters, search: Callable[[Problem], _Search], seed: int
) -> list[Hyperparameters]:
    """Fit ever larger subsets, so that the whole data need only a few steps."""
    count, guess = len(problem.points), problem.first_guess()
    order = torch.randperm(count, generator=torch.Generator().manual_seed(seed)).to(problem.points.device)
    size = max(40, _PILOT_OBSERVATIONS * count // problem.count)
    size = count if count < 1.5 * size else size

    def pilot(index: torch.Tensor, shrink: float) -> list[Hyperparameters]:
        stage, results = search(problem.subset(index, "exact")), []
        scaled = [
            replace(
                guess,
                lengthscale=guess.lengthscale * factor,
                gradient_nugget=guess.gradient_nugget / factor**2,
            )
            for factor in (shrink, shrink / 3)
        ]
        results.append(stage.run([current, *scaled], 40)[0])
        if results[0].details[0].nugget > 1e-2 and "lengthscale" in stage.free:
            # What passes for noise may be signal at a shorter scale.
            results.append(
                stage.run([replace(guess, lengthscale=results[0].details[0].lengthscale / 5)], 40)[0]
            )
        return [min(results, key=lambda result: result.loss).details[0]]

    starts = pilot(order[:size], 1.0)
    if size < count and starts[0].nugget > 1e-3 and "lengthscale" in search(problem).free:
        # Scattered points miss fine structure that a cluster of as many shows.
        distances = (problem.points - problem.points[order[0]]).norm(dim=1)
        local = pilot(distances.topk(size, largest=False).indices, (size / count) ** (1 / problem.dim))
        if (local[0].lengthscale / starts[0].lengthscale).log().mean() < -math.log(2):
            return starts + local
    while (size := size * _GROWTH) * 3 < count:
        starts = [search(problem.subset(order[:size], problem.settings.method)).run(starts, 15)[0].details[0]]
    return starts


def fit_derivative(
    model: DerivativeGP,
    *,
    method: str = "likelihood",
    params: Iterable[str] | str | None = None,
    max_steps: int = 50,
    warm_start: bool = False,
    seed: int | None = None,
    progress: bool | None = None,
) -> FitReport:
    """Maximise the marginal likelihood of the values and gradients.

    Beyond a dense factorisation, the log-determinant and its gradient come from stochastic Lanczos quadrature.

    Args:
        model: Changed in place, and only once the fit has ended.
        method: ``"likelihood"``, the only one.
        params: Which of ``model.hyperparameters()`` to train. By default all that apply.
        max_steps: The most steps on the whole data.
        warm_start: Start from the model's own values, and skip the fits to subsets that find a start.
        seed: Fixes the subsets and the probes.
        progress: Whether to draw a bar. By default only on a terminal.

    Returns:
        A report whose loss is the negative log-likelihood in the data's units. Each entry of the trace also
        holds the number of ``"points"`` in use and the CG ``"iterations"``.
    """
    check_choice(method, "method", ("likelihood",))
    check_count(max_steps, "max_steps")
    seed = resolve_seed(seed)
    problem, scaling = model.scaled_problem()
    free, current = _free_parameters(params, problem), scaling.inward(model.current())
    units = torch.cat([scaling.spread[None], scaling.spread / scaling.extent])[: problem.width].log()
    trace: list[dict[str, Any]] = []

    def change_of_units(subset: Problem) -> float:
        return float((subset.observations.isfinite() * units).sum())

    with progress_bar("Fitting", None, progress, "step") as bar, torch.no_grad():

        def search(subset: Problem) -> _Search:
            def record(entry: dict) -> None:
                trace.append(entry | {"loss": entry["loss"] + change_of_units(subset)})
                bar.update()

            return _Search(subset, current, free, seed, record)

        starts = (
            [current]
            if warm_start or free.isdisjoint(_SEARCHED)
            else _warm_starts(problem, current, search, seed)
        )
        best, converged, message = search(problem).run(starts, max_steps)

    fitted, shortfall = best.details
    if shortfall:
        warnings.warn(shortfall, AccuracyWarning, stacklevel=3)
    if not converged:
        warnings.warn(f"The fit did not converge. {message}", ConvergenceWarning, stacklevel=3)
    model.set_hyperparameters(**{name: getattr(scaling.outward(fitted), name) for name in free})
    loss = best.loss + change_of_units(problem)
    return FitReport(method, converged, message, loss, model.hyperparameters(), trace, seed=seed)
