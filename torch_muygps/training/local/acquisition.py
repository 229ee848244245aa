"""Proposing points in the unit box with BoTorch's qEI."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from botorch.acquisition import qExpectedImprovement, qLogExpectedImprovement
from botorch.acquisition.objective import GenericMCObjective
from botorch.exceptions.warnings import NumericsWarning
from botorch.models import ModelListGP
from botorch.optim import optimize_acqf_discrete
from botorch.sampling import SobolQMCNormalSampler
from linear_operator.utils.warnings import NumericalWarning
from scipy.stats.qmc import LatinHypercube

from torch_muygps.core.exact.module import ExactModule
from torch_muygps.errors import filtered
from torch_muygps.training.exact import fit_exact

ACQUISITIONS = {"qlogei": qLogExpectedImprovement, "qei": qExpectedImprovement}

_CANDIDATES_OF_EACH_KIND = 100
_GOOD_TRIALS = 5
_MONTE_CARLO_SAMPLES = 64
_ROUGH_NUGGET = 1e-3  # Coverage moves in steps, which the surrogate should smooth over.
_SMOOTH_NUGGET = 1e-7


class Composite(NamedTuple):
    """A loss that is a known function, ``combine``, of ``n x c`` smoother ``outcomes``."""

    outcomes: np.ndarray
    combine: Callable[[np.ndarray], np.ndarray]


def space_filling(count: int, dim: int, rng: np.random.Generator) -> np.ndarray:
    """A ``count x dim`` Latin hypercube in the unit box."""
    return LatinHypercube(dim, seed=rng).random(count)


def _desirability(losses: np.ndarray) -> np.ndarray:
    """Higher is better. The logarithm keeps a few very bad points from flattening the rest."""
    finite = np.isfinite(losses)
    excess = np.where(finite, losses, losses[finite].max()) - losses[finite].min()
    return -np.log1p(excess / (np.quantile(excess, 0.25) + 1e-12))


def _candidates(ranked: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Points all over the box, close to the best trial, and along the valley that the good ones lie in.

    In so few dimensions, scoring these at once is faster than gradient ascent.
    """
    count, dim = _CANDIDATES_OF_EACH_KIND, ranked.shape[1]
    close = ranked[0] + rng.normal(size=(count, dim)) * 10 ** rng.uniform(-2.5, -0.5, (count, 1))
    others = ranked[rng.integers(min(len(ranked), _GOOD_TRIALS), size=count)]
    along = (
        ranked[0] + rng.normal(0, 0.7, (count, 1)) * (others - ranked[0]) + rng.normal(0, 0.003, (count, dim))
    )
    return np.vstack([space_filling(count, dim, rng), close, along]).clip(0, 1)


def _surrogate(points: np.ndarray, values: np.ndarray, nugget: float) -> ExactModule:
    surrogate = ExactModule(points, values[:, None], nugget=nugget)
    fit_exact(surrogate, preset="fast", progress=False)
    return surrogate


def propose(
    points: np.ndarray,
    losses: np.ndarray,
    count: int,
    name: str,
    rng: np.random.Generator,
    parts: Composite | None = None,
) -> np.ndarray:
    """The ``count x dim`` points that together promise most, given ``losses`` at ``n x dim`` points."""
    choices = torch.from_numpy(_candidates(points[np.argsort(losses)], rng))
    seed = int(rng.integers(2**31))
    # These concern the surrogate's proposals, each of which is then evaluated exactly.
    with filtered(NumericalWarning, NumericsWarning):
        if parts is None:
            values = _desirability(losses)
            model, objective = _surrogate(points, values, _ROUGH_NUGGET), None
        else:
            values = -parts.combine(parts.outcomes)
            model = ModelListGP(*(_surrogate(points, column, _SMOOTH_NUGGET) for column in parts.outcomes.T))
            objective = GenericMCObjective(
                lambda samples, X: -torch.from_numpy(parts.combine(samples.numpy()))
            )
        sampler = SobolQMCNormalSampler(torch.Size([_MONTE_CARLO_SAMPLES]), seed=seed)
        acquisition = ACQUISITIONS[name](model, best_f=values.max(), sampler=sampler, objective=objective)
        with torch.no_grad():
            return optimize_acqf_discrete(acquisition, count, choices)[0].numpy()
