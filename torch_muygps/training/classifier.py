"""``fit`` for ``LocalMuyGPClassifier``."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_muygps._support.checks import check_choice, check_count
from torch_muygps._support.progress import progress_bar
from torch_muygps._support.seeding import resolve_seed
from torch_muygps.core.classifier.labels import balanced_rows, restoring_weights
from torch_muygps.core.classifier.link import class_scores, fit_link
from torch_muygps.core.classifier.module import ClassifierModule
from torch_muygps.core.hyperparameters import restored_on_error
from torch_muygps.errors import ConvergenceWarning, InputError
from torch_muygps.kriging.solver import warn_of_jitter
from torch_muygps.training.holdout import HoldOutDesign
from torch_muygps.training.local.descent import descend, grid_start
from torch_muygps.training.local.fit import FEWEST_POINTS, nothing_to_learn
from torch_muygps.training.local.grid import search_grid
from torch_muygps.training.local.losses import Loss, likelihood_factor
from torch_muygps.training.local.objective import FitTask, Objective
from torch_muygps.training.local.space import trained_names
from torch_muygps.training.report import FitReport

_LOSSES = ("mse", "cross_entropy", "accuracy")
_BATCH_SIZES = {"lbfgs": 4096, "grid": 2048}
_ANCHOR_SIZE = 1024
_METRIC_DEVIATION = 0.5  # Of the prior on each log lengthscale and shear.


@dataclass(frozen=True)
class _ClassLoss(Loss):
    """A loss searched as twice its value: for the cross-entropy, the deviance that the priors expect."""

    def reported(self, value: float) -> float:
        return value / 2


def _make_loss(model: ClassifierModule, name: str, rows: Tensor) -> Loss:
    """The loss ``name`` on a batch that is the first few of ``rows``."""
    latent, all_codes = model.latent, model.codes()
    sizes, indicators = all_codes.bincount(), torch.atleast_2d(latent.train_targets).T[rows].double()

    def value(error: Tensor, variance: Tensor) -> Tensor:
        mean, codes = indicators[: len(error)] - error, all_codes[rows[: len(error)]]
        weights = restoring_weights(codes, sizes)
        if name == "accuracy":
            return 2 * weights @ (class_scores(mean).argmax(1) != codes).double()
        if name == "mse":
            return 2 * weights @ class_scores(mean).sub(class_scores(mean + error)).square().sum(1)
        evidence = model.evidence(mean, variance - latent.hyper.predictive_variance())
        return 2 * fit_link(evidence, codes, weights)[1]

    return _ClassLoss(value, likelihood_factor, sees_variance=True)


def _names(model: ClassifierModule, params: Sequence[str] | str | None) -> list[str]:
    known = model.hyperparameters()
    wanted = [params] if isinstance(params, str) else params
    if wanted is not None and (not wanted or any(name not in known for name in wanted)):
        raise InputError(f"params must name some of {', '.join(known)}, not {params!r}.")
    return [name for name in trained_names(model.latent.hyper, wanted) if name in known]


def _anchor_metric(task: FitTask) -> None:
    """Start from standardised columns or raw ones, whichever classify better, and centre the prior there.

    Labels say far less than real values do. Without a firmer prior many lengthscales would overfit them,
    and the probabilities, which are calibrated on the same points, would be too sure.
    """
    space = task.space
    axes = space.mask("lengthscale")
    if axes.sum() < 2:
        space.typical[axes] += np.log(task.sample.sites.shape[1]) / 2  # As the model's start.
        return
    current, level = space.read(), space.read()
    level[axes], level[space.mask("shear")] = np.median(current[axes]), 0
    starts = []
    for shape in (current, space.clip(level)):
        space.write(shape)
        space.typical[axes] = shape[axes]
        objective = Objective(task, task.draw(_ANCHOR_SIZE))
        start = grid_start(objective)
        space.typical[axes] = start[axes]
        starts.append((objective.value(start), start))
    best = min(starts, key=lambda pair: pair[0])[1]
    space.write(best)
    space.typical[axes] = best[axes]
    share_in_batch = min(1.0, task.batch_size / task.process.data.count)
    space.deviation[axes | space.mask("shear")] = _METRIC_DEVIATION * share_in_batch**0.5


def fit_classifier(
    model: ClassifierModule,
    *,
    method: str = "lbfgs",
    loss: str | None = None,
    params: Sequence[str] | None = None,
    batch_size: int | None = None,
    grid: Mapping[str, Any] | None = None,
    seed: int | None = None,
    progress: bool | None = None,
) -> FitReport:
    """Train a ``LocalMuyGPClassifier`` by classifying a batch of its own points, each from the others.

    The batch takes equally many points of each class, as far as their sizes allow, so that rare classes are
    seen. The loss weights them back to their shares of the data.

    Args:
        model: The model. It is changed in place, and left as it was if the fit fails or is interrupted.
        method: ``"lbfgs"``, or ``"grid"``, which takes the mean of the best settings on a grid.
        loss: ``"mse"``, the Brier score of the kriged indicators, is the default for L-BFGS.
            ``"cross_entropy"`` scores the calibrated probabilities. ``"accuracy"``, of the largest indicator,
            is the default for the grid and needs it. It is reported as the error rate.
        params: Which of ``"nu"``, ``"lengthscale"`` and ``"nugget"`` to train. By default, all.
        batch_size: The number of held-out points: by default 4,096, or 2,048 for the grid.
        grid: For ``method="grid"``, the values to try, by hyperparameter.
        seed: Makes the fit repeatable. The global generators are not touched.
        progress: Whether to draw a progress bar. By default, for long work on a terminal.
    """
    check_choice(method, "method", _BATCH_SIZES)
    default_loss = "accuracy" if method == "grid" else "mse"
    loss = check_choice(default_loss if loss is None else loss, "loss", _LOSSES)
    if method != "grid" and loss == "accuracy":
        raise InputError("loss='accuracy' has no gradient. Use it with method='grid'.")
    if method != "grid" and grid is not None:
        raise InputError(f"grid goes with method='grid', not {method!r}.")
    size = _BATCH_SIZES[method] if batch_size is None else check_count(batch_size, "batch_size", minimum=2)
    latent, names, seed = model.latent, _names(model, params), resolve_seed(seed)
    if latent.num_observations < FEWEST_POINTS:
        return nothing_to_learn("there are too few points", method, model.hyperparameters(), seed)

    rng = np.random.default_rng(seed)
    rows = balanced_rows(model.codes(), size, rng)

    with restored_on_error(latent), progress_bar("fit", None, progress, unit="step") as bar:
        minimised, regularized = _make_loss(model, loss, rows), method == "lbfgs"
        task = FitTask(
            latent.process("Training"),
            names,
            minimised,
            size,
            lambda _: rng,
            regularized,
            bar,
            HoldOutDesign(rows=rows),
        )
        if method == "grid":
            solution = search_grid(Objective(task), grid)
        else:
            _anchor_metric(task)
            solution = descend(task)
        with torch.no_grad():
            error, variance, _, jitter = solution.objective.held_out()
            task.record("final", task.loss.value(error, variance).item())
        warn_of_jitter(jitter)
        if not solution.converged:
            warnings.warn(f"The fit has not converged. {solution.message}", ConvergenceWarning, stacklevel=3)
    final = task.steps[-1]["loss"]
    return FitReport(
        method, solution.converged, solution.message, final, model.hyperparameters(), task.steps, seed=seed
    )
