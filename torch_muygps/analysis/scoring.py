"""Scores of predictions (Gneiting and Raftery, 2007)."""

from typing import Any

from torch import Tensor

from torch_muygps._support.checks import as_tensor, check_finite, check_level, check_non_negative
from torch_muygps.errors import InputError
from torch_muygps.prediction import Prediction, as_columns


def checked_truth(y: Any, prediction: Prediction) -> Tensor:
    """Check that ``prediction`` can be scored against ``y``, and return ``y`` as ``q x m`` in float64."""
    truth = check_finite(as_tensor(y, "y").detach(), "y")
    for name in ("mean", "variance"):
        values = check_finite(getattr(prediction, name), name)
        if as_columns(values).shape != as_columns(truth).shape:
            raise InputError(f"{name} has shape {tuple(values.shape)}, but y has shape {tuple(truth.shape)}.")
    if truth.numel() == 0:
        raise InputError("y is empty: there is nothing to score.")
    check_non_negative(prediction.variance, "variance")
    return as_columns(truth).to(prediction.mean.device)


def scores(y: Any, mean: Any, variance: Any = None, level: float = 0.95) -> dict[str, float]:
    """Score predictions against the truth, averaged over points and outputs.

    Call it as ``scores(y, prediction)``. ``scores(y, mean, variance)`` scores normal distributions.

    Args:
        y: The true values, ``q`` or ``q x m``.
        mean: What ``predict`` returned; or the predicted means, in the shape of ``y``.
        variance: With means, the predicted variances of an observation, in the same shape.
        level: The level of the interval behind ``"interval"`` and ``"coverage"``.

    Returns:
        ``"mae"``, ``"rmse"``, ``"crps"`` and ``"interval"`` in the units of ``y`` (lower is better), and
        ``"coverage"``, the share of ``y`` inside the interval.
    """
    prediction = mean
    if not isinstance(prediction, Prediction):
        mean, variance = (
            as_tensor(mean, "mean").detach().cpu(),
            as_tensor(variance, "variance").detach().cpu(),
        )
        prediction = Prediction(mean, variance, variance)
    elif variance is not None:
        raise InputError("variance cannot go with a Prediction, which has its own. Give a level as level=.")
    truth, level = checked_truth(y, prediction), check_level(level)
    lower, upper = prediction.distribution.interval(level)
    error, outside = truth - as_columns(prediction.mean), (truth - truth.clamp(lower, upper)).abs()
    return {
        "mae": error.abs().mean().item(),
        "rmse": error.square().mean().sqrt().item(),
        "crps": prediction.distribution.crps(truth).mean().item(),
        "interval": (upper - lower + 2 / (1 - level) * outside).mean().item(),
        "coverage": (outside == 0).double().mean().item(),
    }
