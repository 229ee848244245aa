"""The last step of a fit in many dimensions: values left out adjust the noise and the scale.

They keep the fit's faint noise, or exact data would shrink the scale, and the intervals far from the data.
"""

from dataclasses import replace

import torch
from torch import Tensor

from torch_muygps.derivatives.calibration import FEWEST_HELD_OUT, HELD_OUT, covering_factor, leave_one_out
from torch_muygps.derivatives.data import GPParameters
from torch_muygps.derivatives.likelihood import DENSE_LIMIT, smallest_nugget
from torch_muygps.derivatives.scaled import ScaledData
from torch_muygps.training.derivative.stages import StagedFit

_FOLDS = 5
_QUIETER = 10  # The factor by which to try less noise.
_CLEAR_GAIN = 0.95  # Where the noise is real, assuming less of it cannot cut the errors by this much.


def calibrated(fit: StagedFit, given: GPParameters) -> GPParameters:
    """Adjust what is free. The likelihood mostly weighs gradients, so its scale need not suit the values."""
    held = fit.order[fit.data.observations[fit.order, 0].isfinite()][-HELD_OUT:]
    if len(held) < FEWEST_HELD_OUT:
        return given
    is_small = fit.data.count <= DENSE_LIMIT
    given, found = (given, None) if is_small else _with_best_noise(fit, given, held)
    if "scale" not in fit.free:
        return given
    folds = [found] if found else [_unseen_errors(fit, given, fold) for fold in held.tensor_split(_FOLDS)]
    errors, variances = map(torch.cat, zip(*folds, strict=True))
    factor = covering_factor(errors, lambda each: each * variances)
    # Few points leave most of the space far from the data, where their errors cannot vouch for less.
    return replace(given, scale=given.scale * (max(factor, 1) if is_small else factor))


def _others(data: ScaledData, held: Tensor) -> Tensor:
    points = torch.arange(len(data.points), device=held.device)
    return points[~torch.isin(points, held)]


def _errors(data: ScaledData, given: GPParameters, held: Tensor) -> tuple[Tensor, Tensor]:
    return leave_one_out(data.subset(torch.cat([_others(data, held), held]), "exact"), given, len(held))


def _unseen_errors(fit: StagedFit, given: GPParameters, held: Tensor) -> tuple[Tensor, Tensor]:
    """Take a Newton step without these points first: a fit to so few flatters those that it has seen."""
    rest = fit.data.subset(_others(fit.data, held), "exact")
    found = replace(fit, record=lambda *_: None).search(rest, [given], 1)
    return _errors(fit.data, found.best.details.hyperparameters, held)


def _with_best_noise(
    fit: StagedFit, given: GPParameters, held: Tensor
) -> tuple[GPParameters, tuple[Tensor, Tensor]]:
    """A block's noise may stand for detail that it cannot resolve. The whole then does better with less."""
    found, floor = _errors(fit.data, given, held), given.nugget.new_tensor(smallest_nugget(fit.data))
    floors = {"nugget": floor, "gradient_nugget": floor / given.lengthscale**2}
    lower = {name: floors[name].maximum(getattr(given, name) / _QUIETER) for name in fit.free & floors.keys()}
    trial = _errors(fit.data, quieter := replace(given, **lower), held) if lower else found
    return (quieter, trial) if trial[0].norm() < _CLEAR_GAIN * found[0].norm() else (given, found)
