"""``fit`` for :class:`DerivativeGP`: its options and its report."""

import warnings
from collections.abc import Iterable
from typing import Any

import torch

from torch_muygps._support.checks import check_choice, check_count
from torch_muygps._support.progress import progress_bar
from torch_muygps._support.seeding import resolve_seed
from torch_muygps.derivatives.likelihood import SEARCHED, trainable, warn_of_fit
from torch_muygps.derivatives.model import DerivativeGP
from torch_muygps.derivatives.scaled import ScaledData
from torch_muygps.derivatives.solver_choice import LARGEST_DENSE
from torch_muygps.errors import ConvergenceWarning
from torch_muygps.training.derivative.blocks import in_blocks
from torch_muygps.training.derivative.intervals import calibrated
from torch_muygps.training.derivative.stages import StagedFit
from torch_muygps.training.params import check_params
from torch_muygps.training.report import FitReport


def fit_derivative(
    model: DerivativeGP,
    *,
    method: str = "likelihood",
    params: Iterable[str] | str | None = None,
    max_steps: int = 50,
    warm_start: bool = False,
    blocks: bool | None = None,
    seed: int | None = None,
    progress: bool | None = None,
) -> FitReport:
    """Maximise the marginal likelihood of the values and gradients.

    Beyond a dense factorisation, the log-determinant and its gradient are stochastic Lanczos estimates.

    Args:
        model: Changed in place, and only once the fit has ended.
        method: ``"likelihood"``, the only one.
        params: Which of ``model.hyperparameters()`` to train. By default all that apply.
        max_steps: The most steps of the last search, on the whole data or the blocks.
        warm_start: Start from the model's own values, and skip the fits to subsets that find a start.
        blocks: Whether to fit the exact likelihood of up to three blocks of 2,000 observations, in place of
            the whole. By default in over three dimensions, unless the model is D-SKI or a spline.
        seed: Fixes the subsets and the probes.
        progress: Whether to draw a bar. By default only on a terminal.

    Returns:
        A report whose loss is the negative log-likelihood in the data's units, of the blocks if any, before
        any calibration. Each entry of the trace also holds the number of ``"points"`` in use and the CG
        ``"iterations"``.
    """
    check_choice(method, "method", ("likelihood",))
    check_count(max_steps, "max_steps")
    seed = resolve_seed(seed)
    data, scaling = model.scaled_problem()
    blocks = data.is_gridless if blocks is None else blocks
    free = set(trainable(data) if params is None else check_params(params, trainable(data)))
    current = scaling.inward(model.current())
    trace: list[dict[str, Any]] = []

    with progress_bar("Fitting", None, progress, "step") as bar, torch.inference_mode(False), torch.no_grad():

        def record(subset: ScaledData, entry: dict) -> None:
            trace.append(entry | {"loss": entry["loss"] + scaling.log_jacobian(subset.observations)})
            bar.update()

        stages = StagedFit(data, current, free, seed, record, blocks)
        if free.isdisjoint(SEARCHED):
            starts = [current]
        else:
            starts = [stages.dither(current)] if warm_start else stages.starts()
        last = in_blocks(stages.data, stages.order, stages.has_fine_detail) if blocks else stages.data
        best, converged, message = stages.search(last, starts, max_steps)
        fitted, warning = best.details
        if data.settings.calibrate and data.is_gridless and data.count <= LARGEST_DENSE:
            fitted = calibrated(stages, fitted)
        if blocks:  # They are exact, and say nothing of the model's own approximation.
            warning = data.covariance(fitted).accuracy_warning(data.relative_noise(fitted))

    warn_of_fit(data, free, warning)
    if not converged:
        warnings.warn(f"The fit did not converge. {message}", ConvergenceWarning, stacklevel=3)
    model.set_hyperparameters(**{name: getattr(scaling.outward(fitted), name) for name in free})
    loss = best.loss + scaling.log_jacobian(last.observations)
    return FitReport(method, converged, message, loss, model.hyperparameters(), trace, seed=seed)
