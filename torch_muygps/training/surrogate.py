"""The fit behind BoTorch's ``fit_gpytorch_mll``.

An optimiser asks about points far from the data, on the strength of a few dozen observations. Leave-one-out
wastes too much of so few, so small data are fitted by their marginal likelihood, as a product of predictions
from earlier points (Vecchia's approximation). With at most ``nn_count + 1`` points it is exact.
"""

import math
import warnings

import numpy as np
import torch

from torch_muygps.errors import ConvergenceWarning
from torch_muygps.models.hyperparameters import restored_on_error
from torch_muygps.models.local import LocalMuyGP
from torch_muygps.progress import progress_bar
from torch_muygps.training.batches import ordered_batch
from torch_muygps.training.descent import descend
from torch_muygps.training.local import fit_local
from torch_muygps.training.losses import LOSSES
from torch_muygps.training.objective import Problem, Trace
from torch_muygps.training.space import trained_names
from torch_muygps.training.trend import estimate_trend

_SMALL_DATA = range(3, 1025)
_BATCH_SIZE = 2048  # Smaller than fit's, because an optimiser refits at every step.


def fit_surrogate(model: LocalMuyGP) -> None:
    """Train ``model`` in place, the same way at every call."""
    if model.num_observations not in _SMALL_DATA or not model.varying_outputs().any():
        fit_local(model, batch_size=_BATCH_SIZE, seed=0, progress=False)
        return
    names = trained_names(model, None)
    with restored_on_error(model), progress_bar("fit", None, False) as bar:
        problem = Problem(model, names, LOSSES["lool"], np.random.default_rng(0), regularized=True)
        outcome = descend(
            problem,
            lambda size: ordered_batch(model, size, np.random.default_rng(1)),
            model.num_observations,
            lambda: estimate_trend(model, names, np.random.default_rng(2)),
            Trace(problem, bar),
        )
        problem.space.write(outcome.x)
        if problem.scale_is_free:
            with torch.no_grad():
                outcome.objective.rescale(outcome.objective.held_out().factor)
    model.checked_distance.fill_(math.inf)  # The first points of the order are as far apart as any.
    if not outcome.converged:
        warnings.warn(f"The fit has not converged. {outcome.message}", ConvergenceWarning, stacklevel=2)
