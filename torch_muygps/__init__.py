"""Local Gaussian processes for millions of points, with calibrated error bars.

Names load on first use, so that the command line can answer ``--help`` without importing torch.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

if TYPE_CHECKING:
    from torch_muygps.analysis.scoring import scores
    from torch_muygps.derivatives import DerivativeGP, DSKIKernel, DSKIPKernel, active_subspace
    from torch_muygps.kernels import MaternKernel
    from torch_muygps.models.classifier import LocalMuyGPClassifier
    from torch_muygps.models.exact import ExactMaternGP
    from torch_muygps.models.local import LocalMuyGP
    from torch_muygps.models.saving import load, save
    from torch_muygps.prediction import Prediction
    from torch_muygps.training.dispatch import fit
    from torch_muygps.training.report import FitReport

_HOMES = {
    "DSKIKernel": "derivatives",
    "DSKIPKernel": "derivatives",
    "DerivativeGP": "derivatives",
    "ExactMaternGP": "models.exact",
    "FitReport": "training.report",
    "LocalMuyGP": "models.local",
    "LocalMuyGPClassifier": "models.classifier",
    "MaternKernel": "kernels",
    "Prediction": "prediction",
    "active_subspace": "derivatives",
    "fit": "training.dispatch",
    "load": "models.saving",
    "save": "models.saving",
    "scores": "analysis.scoring",
}

__all__ = [
    "DSKIKernel",
    "DSKIPKernel",
    "DerivativeGP",
    "ExactMaternGP",
    "FitReport",
    "LocalMuyGP",
    "LocalMuyGPClassifier",
    "MaternKernel",
    "Prediction",
    "active_subspace",
    "fit",
    "load",
    "save",
    "scores",
]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
