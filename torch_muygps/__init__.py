"""Local Gaussian processes for millions of points, with calibrated error bars.

Names load on first use, so that the command line can answer ``--help`` without importing torch.
"""

from typing import TYPE_CHECKING

from torch_muygps._lazy import lazy_names

__version__ = "0.1.0"

if TYPE_CHECKING:
    from torch_muygps.analysis.scoring import scores
    from torch_muygps.derivatives import DerivativeGP, DSKIKernel, DSKIPKernel, active_subspace
    from torch_muygps.kernels import MaternKernel
    from torch_muygps.models.classifier import LocalMuyGPClassifier
    from torch_muygps.models.exact import ExactMaternGP
    from torch_muygps.models.fast_mean import FastMean
    from torch_muygps.models.local import LocalMuyGP
    from torch_muygps.models.saving import load, load_with_metadata, save
    from torch_muygps.prediction import Prediction
    from torch_muygps.training.dispatch import fit
    from torch_muygps.training.gradient_search import minimize_with_gradients
    from torch_muygps.training.report import FitReport

_HOMES = {
    "DSKIKernel": "derivatives",
    "DSKIPKernel": "derivatives",
    "DerivativeGP": "derivatives",
    "ExactMaternGP": "models.exact",
    "FastMean": "models.fast_mean",
    "FitReport": "training.report",
    "LocalMuyGP": "models.local",
    "LocalMuyGPClassifier": "models.classifier",
    "MaternKernel": "kernels",
    "Prediction": "prediction",
    "active_subspace": "derivatives",
    "fit": "training.dispatch",
    "load": "models.saving",
    "load_with_metadata": "models.saving",
    "minimize_with_gradients": "training.gradient_search",
    "save": "models.saving",
    "scores": "analysis.scoring",
}

__all__ = [
    "DSKIKernel",
    "DSKIPKernel",
    "DerivativeGP",
    "ExactMaternGP",
    "FastMean",
    "FitReport",
    "LocalMuyGP",
    "LocalMuyGPClassifier",
    "MaternKernel",
    "Prediction",
    "active_subspace",
    "fit",
    "load",
    "load_with_metadata",
    "minimize_with_gradients",
    "save",
    "scores",
]

__getattr__, __dir__ = lazy_names(__name__, _HOMES)
