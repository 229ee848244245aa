"""Bayesian optimisation with gradients in an active subspace (Eriksson et al., Algorithm 1)."""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import torch
from botorch.acquisition import LogExpectedImprovement
from scipy.stats import qmc
from torch import Tensor

from torch_muygps._support.checks import as_tensor, check_count
from torch_muygps._support.progress import progress_bar
from torch_muygps._support.seeding import resolve_seed
from torch_muygps.derivatives import DerivativeGP, active_subspace
from torch_muygps.derivatives.data import as_bounds
from torch_muygps.errors import InputError, MuyGPWarning, NumericalError, filtered
from torch_muygps.training.derivative import fit_derivative

_CANDIDATES = 500
_LEAPS = (0.03, 0.3)  # The range of the exploring steps' sizes, in widths of the box.
_SHORTEST_STEP = 1e-5
_REACH = 4.0  # The surrogate sees the points within this many steps of the best.
_FEWEST_TO_FIT = 10
_MOST_POINTS = 100
_MAX_DIRECTIONS = 3


@dataclass(frozen=True)
class SearchResult:
    """Every evaluation of a search, in order, in float64.

    Attributes:
        X: ``n x d`` points.
        Y: ``n`` values.
        dY: ``n x d`` gradients.
        seed: The seed that repeats the search.
    """

    X: Tensor = field(repr=False)
    Y: Tensor = field(repr=False)
    dY: Tensor = field(repr=False)
    seed: int

    @property
    def _best(self) -> int:
        if not self.Y.isfinite().any():
            raise NumericalError("objective has returned no finite value, so there is no best point.")
        return int(self.Y.where(self.Y.isfinite(), math.inf).argmin())

    @property
    def x(self) -> Tensor:
        """The best point."""
        return self.X[self._best]

    @property
    def value(self) -> float:
        """The smallest finite value."""
        return float(self.Y[self._best])


def _surrogate(X: Tensor, Y: Tensor, dY: Tensor, seed: int) -> DerivativeGP:
    """Fit a GP to projected data, with lengths in steps. What the projection loses counts as noise."""
    spread = torch.stack([Y.std(correction=0), dY.square().nanmean().nan_to_num(0.0).sqrt()]).max()
    spread = spread.where(spread > 0, 1.0)
    box = X.new_tensor([[-_REACH], [_REACH]]).expand(2, X.shape[1])
    model = DerivativeGP(X, (Y - Y.min()) / spread, dY / spread, method="dski", grid_size=30, grid_bounds=box)
    model.set_hyperparameters(lengthscale=2.0, scale=2.0, nugget=0.02, gradient_nugget=0.02)
    if len(X) >= _FEWEST_TO_FIT:
        fit_derivative(model, warm_start=True, max_steps=1, seed=seed, progress=False)
    return model


class _Proposer:
    """Chooses points in the unit cube, exploring and refining in turn."""

    def __init__(self, directions: int, seed: int) -> None:
        self.directions, self.seed = directions, seed
        self.generator = torch.Generator().manual_seed(seed)
        self.refining, self.step = False, _LEAPS[0]

    def _uniform(self, *shape: int) -> Tensor:
        return torch.rand(shape, dtype=torch.float64, generator=self.generator)

    def _step_size(self, improved: bool) -> float:
        """A refining step grows on success and shrinks on failure. An exploring one is drawn at random."""
        if self.refining:
            self.step = min(self.step * (1.5 if improved else 0.5), _LEAPS[1])
        if self.step < _SHORTEST_STEP or (improved and not self.refining):
            self.step = max(self.step, _LEAPS[0] / 2)
        self.refining = not self.refining
        return self.step if self.refining else _LEAPS[0] * (_LEAPS[1] / _LEAPS[0]) ** float(self._uniform())

    def __call__(self, X: Tensor, Y: Tensor, dY: Tensor) -> Tensor:
        dim, failed = X.shape[1], ~Y.isfinite()
        dY = dY.where(dY.isfinite() & ~failed[:, None], math.nan)
        whole = dY[dY.isfinite().all(1)]
        if not whole.any():
            return self._uniform(dim)
        # A failure counts as the worst value so far, so that the search moves away from it.
        Y = Y.where(~failed, Y[~failed].max())
        best = int(Y.where(~failed, math.inf).argmin())
        size = self._step_size(improved=best == len(Y) - 1)
        subspace = active_subspace(whole, dim)
        shares = subspace.eigenvalues / subspace.eigenvalues.sum() + 1e-12
        picked = torch.multinomial(shares, self.directions, generator=self.generator).sort().values
        basis = subspace.directions[:, picked]

        # Distant points that the projection folds onto the best one would only hide the function near it.
        offsets = (X - X[best]) / size
        distances = (offsets @ subspace.directions * (shares / shares[0]).sqrt()).norm(dim=1)
        near = distances.topk(min(int((distances <= _REACH).sum()), _MOST_POINTS), largest=False).indices
        steps = torch.randn(_CANDIDATES, self.directions, dtype=torch.float64, generator=self.generator)
        candidates = (X[best] + size * steps @ basis.T).clamp(0, 1)
        with filtered(MuyGPWarning):  # The surrogate only ranks guesses.
            model = _surrogate(offsets[near] @ basis, Y[near], size * dY[near] @ basis, self.seed)
            # Improve on the model's mean at the best point. A noisy model hardly expects to beat the best
            # observed value, so that threshold would make every step explore.
            incumbent = model.predict_mean(torch.zeros_like(steps[:1]))
            with torch.no_grad():
                improvement = LogExpectedImprovement(model, incumbent, maximize=False)
                gains = improvement(((candidates - X[best]) / size @ basis)[:, None])
        gains[torch.cdist(candidates, X).amin(1) < 1e-7] = -math.inf
        return candidates[gains.argmax()] if gains.isfinite().any() else self._uniform(dim)


def _call(objective: Callable[[Tensor], tuple[Any, Any]], point: Tensor) -> tuple[Tensor, Tensor]:
    returned = objective(point.clone())
    if not isinstance(returned, tuple | list) or len(returned) != 2:
        raise InputError(f"objective must return a pair, (value, gradient), not {type(returned).__name__}.")
    value, gradient = (as_tensor(part, "objective's result").detach().cpu().double() for part in returned)
    if value.numel() != 1 or gradient.numel() != len(point):
        raise InputError(
            f"objective must return one value and {len(point)} partial derivatives, but their shapes are "
            f"{tuple(value.shape)} and {tuple(gradient.shape)}."
        )
    return value.reshape(1), gradient.reshape(1, -1)


def minimize_with_gradients(
    objective: Callable[[Tensor], tuple[Any, Any]],
    bounds: Any,
    budget: int = 100,
    *,
    directions: int = 2,
    resume: SearchResult | None = None,
    seed: int | None = None,
    progress: bool | None = None,
) -> SearchResult:
    """Minimise an expensive function whose gradient comes with its value.

    After a Latin hypercube, each step draws a few directions from the active subspace, fits D-SKI to the
    nearby data's projection, and moves from the best point along them to maximise expected improvement.

    Args:
        objective: Maps a float64 tensor of ``d`` coordinates to ``(value, gradient)``. A value that is not
            finite marks a failed evaluation, which the search avoids from then on.
        bounds: ``2 x d``, the lower and the upper corner.
        budget: How many times to call ``objective``.
        directions: How many directions each step searches, from 1 to 3.
        resume: An earlier result to continue. An exception that ends a search, an interrupt included,
            carries the evaluations so far as its ``search_result``.
        seed: Makes the search repeatable.
        progress: Whether to draw a bar. By default only on a terminal.
    """
    if not callable(objective):
        raise InputError(f"objective must be a function, not {type(objective).__name__}.")
    lower, upper = as_bounds(bounds, "bounds").cpu()
    dim, width, seed = len(lower), upper - lower, resolve_seed(seed)
    check_count(budget, "budget")
    if check_count(directions, "directions") > _MAX_DIRECTIONS:
        raise InputError(
            f"directions must be at most {_MAX_DIRECTIONS}, the reach of D-SKI, not {directions}."
        )
    if resume is None:
        resume = SearchResult(lower.new_zeros(0, dim), lower.new_zeros(0), lower.new_zeros(0, dim), seed)
    if not isinstance(resume, SearchResult) or resume.X.shape[1] != dim:
        raise InputError(f"resume must be the result of a search in the same {dim} dimensions.")
    X, Y, dY = resume.X, resume.Y, resume.dY
    initial = min(max(dim, 5), max(1, (len(X) + budget) // 2))
    design = torch.from_numpy(qmc.LatinHypercube(dim, seed=seed).random(initial))
    propose = _Proposer(min(directions, dim), seed + len(X))
    try:
        with progress_bar("Searching", budget, progress, "evaluation") as bar:
            for _ in range(budget):
                unit = design[len(X)] if len(X) < initial else propose((X - lower) / width, Y, dY * width)
                point = (lower + unit * width).clamp(lower, upper)
                value, gradient = _call(objective, point)
                X, Y, dY = torch.cat([X, point[None]]), torch.cat([Y, value]), torch.cat([dY, gradient])
                bar.update()
    except BaseException as error:
        error.search_result = SearchResult(X, Y, dY, seed)  # type: ignore[attr-defined]
        error.add_note(f"The {len(X)} evaluations so far are in this exception's search_result.")
        raise
    if not Y.isfinite().all():
        warnings.warn(
            f"objective returned no finite value at {int((~Y.isfinite()).sum())} of {len(Y)} points.",
            MuyGPWarning,
            stacklevel=2,
        )
    return SearchResult(X, Y, dY, seed)
