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

from torch_muygps.checks import as_tensor, check_count
from torch_muygps.derivatives import DerivativeGP, active_subspace
from torch_muygps.derivatives.data import as_bounds
from torch_muygps.errors import InputError, MuyGPWarning, NumericalError
from torch_muygps.progress import progress_bar
from torch_muygps.seeding import resolve_seed
from torch_muygps.training.derivative import fit_derivative

__all__ = ["SearchResult", "minimize_with_gradients"]

_CANDIDATES = 1000
_STEP_SIZES = (0.003, 0.4)  # The range of the candidates' spreads, in widths of the box.
_REFIT_EVERY = 5
_RESTART_EVERY = 50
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


class _Proposer:
    """Chooses points in the unit cube. It keeps the surrogate's hyperparameters between fits."""

    def __init__(self, directions: int, seed: int) -> None:
        self.directions, self.seed = directions, seed
        self.generator = torch.Generator().manual_seed(seed)
        self.hyperparameters: dict[str, Any] = {}
        self.age = 0

    def _uniform(self, *shape: int) -> Tensor:
        return torch.rand(shape, dtype=torch.float64, generator=self.generator)

    def _surrogate(self, X: Tensor, Y: Tensor, dY: Tensor) -> DerivativeGP:
        model = DerivativeGP(X, Y, dY, method="dski")
        # Early on, each point still changes the picture, and a fit from scratch is cheap.
        restart = self.age % (_REFIT_EVERY if len(X) < _RESTART_EVERY else _RESTART_EVERY) == 0
        if not restart:
            model.set_hyperparameters(**self.hyperparameters)
        if self.age % _REFIT_EVERY == 0:
            report = fit_derivative(
                model, warm_start=not restart, max_steps=3, seed=self.seed, progress=False
            )
            self.hyperparameters = report.hyperparameters
        self.age += 1
        return model

    def __call__(self, X: Tensor, Y: Tensor, dY: Tensor) -> Tensor:
        dim, failed = X.shape[1], ~Y.isfinite()
        dY = dY.where(dY.isfinite() & ~failed[:, None], math.nan)
        whole = dY[dY.isfinite().all(1)]
        if not whole.any():
            return self._uniform(dim)
        # A failure counts as the worst value so far, so that the search moves away from it.
        Y = Y.where(~failed, Y[~failed].max())
        spread = Y.std(correction=0) if Y.max() > Y.min() else whole.abs().max()
        subspace = active_subspace(whole, dim)
        shares = subspace.eigenvalues / subspace.eigenvalues.sum() + 1e-12
        picked = torch.multinomial(shares, self.directions, generator=self.generator).sort().values
        basis = subspace.directions[:, picked]

        low, high = map(math.log, _STEP_SIZES)
        sizes = torch.exp(low + (high - low) * self._uniform(_CANDIDATES, 1).sqrt())
        steps = sizes * torch.randn(
            _CANDIDATES, self.directions, dtype=torch.float64, generator=self.generator
        )
        candidates = (X[(Y + failed * spread).argmin()] + steps @ basis.T).clamp(0, 1)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", MuyGPWarning)  # The surrogate only ranks guesses.
            model = self._surrogate(X @ basis, (Y - Y.min()) / spread, dY @ basis / spread)
            with torch.no_grad():
                gains = LogExpectedImprovement(model, 0.0, maximize=False)((candidates @ basis)[:, None])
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
    data's projection on them, and moves from the best point along them to maximise expected improvement.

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
