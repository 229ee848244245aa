"""``fit``: one entry point that picks the training routine for each kind of model."""

import inspect
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import Any

import torch
from gpytorch.models import ExactGP

from torch_muygps.core.classifier.module import ClassifierModule
from torch_muygps.core.cokriging.module import CokrigingModule
from torch_muygps.core.local.module import LocalModule
from torch_muygps.derivatives.model import DerivativeGP
from torch_muygps.errors import InputError
from torch_muygps.training.classifier import fit_classifier
from torch_muygps.training.cokriging.fit import fit_cokriging
from torch_muygps.training.derivative import fit_derivative
from torch_muygps.training.exact import fit_exact
from torch_muygps.training.local import fit_local
from torch_muygps.training.report import FitReport

_ROUTINES: dict[type, Callable[..., FitReport]] = {
    ClassifierModule: fit_classifier,
    LocalModule: fit_local,
    CokrigingModule: fit_cokriging,
    DerivativeGP: fit_derivative,
    ExactGP: fit_exact,
}


class TrainsItself(ABC):
    """A model that arranges its own training, as a distributed one does among its ranks."""

    @abstractmethod
    def run_fit(self, options: dict[str, Any]) -> FitReport:
        """Do what ``fit`` promises."""


def routine_for(model: Any, options: Mapping[str, Any]) -> Callable[..., FitReport]:
    """The training routine of ``model``. Raises unless it can train that model with these options."""
    routine = next((routine for kind, routine in _ROUTINES.items() if isinstance(model, kind)), None)
    if routine is None:
        raise InputError(
            "model must be a LocalMuyGP, LocalMuyGPClassifier, DerivativeGP, ExactMaternGP or another "
            f"GPyTorch ExactGP, not {type(model).__name__}."
        )
    accepted = list(inspect.signature(routine).parameters)[1:]
    if unknown := [name for name in options if name not in accepted]:
        raise InputError(
            f"fit has no option {unknown[0]} for a {type(model).__name__}. It takes {', '.join(accepted)}."
        )
    if any(parameter.is_inference() for parameter in model.parameters()):
        raise InputError("model was built under torch.inference_mode(), where nothing can be trained.")
    return routine


def fit(model: Any, **options: Any) -> FitReport:
    """Train ``model``'s hyperparameters in place, by the method that suits it.

    The options are those of the model's routine in ``torch_muygps.training``: ``local.fit_local``,
    ``cokriging.fit.fit_cokriging``, ``classifier.fit_classifier``, ``exact.fit_exact`` or
    ``derivative.fit_derivative``. All of them take ``method``, ``params``, ``seed`` and ``progress``.

    Example:
        >>> report = fit(model, predict_at=test_X, seed=0)
    """
    with torch.inference_mode(False):
        if isinstance(model, TrainsItself):
            return model.run_fit(options)
        return routine_for(model, options)(model, **options)
