"""The fit behind BoTorch's ``fit_gpytorch_mll``.

An optimiser asks about points far from the data, on the strength of a few dozen observations. Leave-one-out
wastes too much of so few, so small data are fitted by their marginal likelihood. It is exact unless the user
chose an ``nn_count``. Then it is a product of predictions from that many earlier points (Vecchia's method).
"""

import math
import warnings
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from torch_muygps._support.progress import progress_bar
from torch_muygps.core.local.module import LocalModule
from torch_muygps.errors import ConvergenceWarning
from torch_muygps.training.holdout import HoldOutDesign
from torch_muygps.training.local.descent import descend, descend_exactly
from torch_muygps.training.local.fit import FEWEST_POINTS, fit_local, process_to_train
from torch_muygps.training.local.losses import LOSSES
from torch_muygps.training.local.objective import Solution
from torch_muygps.training.local.separate import separate_outputs
from torch_muygps.training.local.space import trained_names
from torch_muygps.training.local.task import FitTask

_SMALL_DATA = range(FEWEST_POINTS, 1025)
_BATCH_SIZE = 2048  # Smaller than fit's, because an optimiser refits at every step.


def fit_surrogate(model: LocalModule) -> None:
    """Train ``model`` in place, the same way at every call."""
    process = process_to_train(model)
    count = process.data.count
    if count not in _SMALL_DATA or not process.data.varying_outputs().any():
        fit_local(process, batch_size=_BATCH_SIZE, seed=0, progress=False, separate_outputs=True)
        return
    names, design = trained_names(process.hyper, None), HoldOutDesign("ordered")
    process = process.forget_fit(names)
    process = replace(process, rule=process.choice.rule())
    with progress_bar("fit", None, False) as bar:
        task = FitTask(process, names, LOSSES["lool"], count, np.random.default_rng, True, bar, design)
        exact = process.choice.is_open and count > process.rule.count + 1 and task.space.names
        search: Callable[[FitTask], Solution] = descend_exactly if exact else descend
        first, solution = task.space.read(), search(task)
        if process.data.outputs > 1 and task.space.names:
            solution = separate_outputs(solution, first, search)
    solution.adopt()
    if process.choice.is_open:  # All queries then share one factorisation, and the posterior has no jumps.
        process.choice.record(replace(process.rule, count=max(count, process.rule.count)), is_exact=True)
    process.checked_distance.fill_(math.inf)  # The first points of the order are as far apart as any.
    if not solution.converged:
        warnings.warn(f"The fit has not converged. {solution.message}", ConvergenceWarning, stacklevel=2)
