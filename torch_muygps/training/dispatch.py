"""``fit``: one entry point that picks the training routine for each kind of model."""

import inspect
from collections.abc import Callable
from typing import Any

import torch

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
    """Train ``model``'s hyperparameters in place, by the method that suits it.

    The options are those of the model's routine in ``torch_muygps.training``: ``local.fit_local``,
    ``classifier.fit_classifier``, ``exact.fit_exact`` or ``derivative.fit_derivative``. All of them take
    ``method``, ``params``, ``seed`` and ``progress``.

    Example:
        >>> report = fit(model, predict_at=test_X, seed=0)
    """
    if hasattr(model, "_fit_together"):  # A distributed model comes back here, on rank 0.
        return model._fit_together(options)
    routine = _routine_for(model)
    accepted = list(inspect.signature(routine).parameters)[1:]
    if unknown := [name for name in options if name not in accepted]:
        raise InputError(
            f"fit has no option {unknown[0]} for a {type(model).__name__}. It takes {', '.join(accepted)}."
        )
    if any(parameter.is_inference() for parameter in model.parameters()):
        raise InputError("model was built under torch.inference_mode(), where nothing can be trained.")
    with torch.inference_mode(False):
        return routine(model, **options)
