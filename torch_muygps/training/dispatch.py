"""``fit``: one entry point that picks the training routine for each kind of model."""

import inspect
from collections.abc import Callable
from typing import Any

from torch_muygps.errors import InputError
from torch_muygps.training.report import FitReport


def _routine_for(model: Any) -> Callable[..., FitReport]:
    # Imported here so that fitting one kind of model does not load the others.
    kinds = {kind.__name__ for kind in type(model).__mro__}
    if "LocalMuyGPClassifier" in kinds:
        from torch_muygps.training.classifier import fit_classifier

        return fit_classifier
    if "LocalMuyGP" in kinds:
        from torch_muygps.training.local import fit_local

        return fit_local
    if "DerivativeGP" in kinds:
        from torch_muygps.training.derivative import fit_derivative

        return fit_derivative
    if "ExactGP" in kinds:
        from torch_muygps.training.exact import fit_exact

        return fit_exact
    raise InputError(
        "model must be a LocalMuyGP, LocalMuyGPClassifier, DerivativeGP, ExactMaternGP or another "
        f"GPyTorch ExactGP, not {type(model).__name__}."
    )


def fit(model: Any, **options: Any) -> FitReport:
    """Train ``model``'s hyperparameters in place."""
    routine = _routine_for(model)
    return routine(model, **options)
