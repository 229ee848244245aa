"""Proposing points in the unit box with BoTorch's qEI."""

import warnings

import numpy as np
import torch
from botorch.acquisition import qExpectedImprovement, qLogExpectedImprovement
from botorch.exceptions.warnings import NumericsWarning
from botorch.optim import optimize_acqf_discrete
from botorch.sampling import SobolQMCNormalSampler
from linear_operator.utils.warnings import NumericalWarning
from scipy.stats.qmc import LatinHypercube

from torch_muygps.models.exact import ExactMaternGP
from torch_muygps.seeding import seeded_torch
from torch_muygps.training.exact import fit_exact

ACQUISITIONS = {"qlogei": qLogExpectedImprovement, "qei": qExpectedImprovement}

_SPREAD_CANDIDATES = 192
_CLOSE_CANDIDATES = 128
_MONTE_CARLO_SAMPLES = 64
_SURROGATE_NUGGET = 1e-3  # Coverage moves in steps, which the surrogate should smooth over.


def space_filling(count: int, dim: int, rng: np.random.Generator) -> np.ndarray:
    """A ``count x dim`` Latin hypercube in the unit box."""
    return LatinHypercube(dim, seed=rng).random(count)


def _desirability(losses: np.ndarray) -> np.ndarray:
    """Higher is better. The logarithm keeps a few very bad points from flattening the rest."""
    finite = np.isfinite(losses)
    excess = np.where(finite, losses, losses[finite].max()) - losses[finite].min()
    return -np.log1p(excess / (np.quantile(excess, 0.25) + 1e-12))


def propose(
    points: np.ndarray, losses: np.ndarray, count: int, name: str, rng: np.random.Generator
) -> np.ndarray:
    """The ``count x dim`` points that together promise most, given ``losses`` at ``n x dim`` points."""

    values, dim = torch.from_numpy(_desirability(losses))[:, None], points.shape[1]
    # The box is small and the surrogate cheap, so dense candidates beat gradient ascent on time.
    steps = rng.normal(size=(_CLOSE_CANDIDATES, dim)) * 10 ** rng.uniform(-2.5, -0.5, (_CLOSE_CANDIDATES, 1))
    close = np.clip(points[int(values.argmax())] + steps, 0, 1)
    choices = torch.from_numpy(np.vstack([space_filling(_SPREAD_CANDIDATES, dim, rng), close]))
    seed = int(rng.integers(2**31))
    with seeded_torch(seed), warnings.catch_warnings():
        # These concern the surrogate's proposals, each of which is then evaluated exactly.
        warnings.simplefilter("ignore", NumericalWarning)
        warnings.simplefilter("ignore", NumericsWarning)
        surrogate = ExactMaternGP(points, values, nugget=_SURROGATE_NUGGET)
        fit_exact(surrogate, preset="fast", progress=False)
        sampler = SobolQMCNormalSampler(torch.Size([_MONTE_CARLO_SAMPLES]), seed=seed)
        acquisition = ACQUISITIONS[name](surrogate, best_f=values.max(), sampler=sampler)
        return optimize_acqf_discrete(acquisition, count, choices)[0].detach().numpy()
