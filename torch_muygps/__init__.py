"""Local Gaussian processes for millions of points, with calibrated error bars.

Names load on first use, so that the command line can answer ``--help`` without importing torch.
"""

from typing import TYPE_CHECKING

from torch_muygps._support.lazy import lazy_names
from torch_muygps.version import __version__ as __version__

if TYPE_CHECKING:
    from torch_muygps.analysis.scoring import scores as scores
    from torch_muygps.analysis.validation import cross_validate as cross_validate
    from torch_muygps.derivatives import DerivativeGP as DerivativeGP
    from torch_muygps.derivatives import DSKIKernel as DSKIKernel
    from torch_muygps.derivatives import DSKIPKernel as DSKIPKernel
    from torch_muygps.derivatives import active_subspace as active_subspace
    from torch_muygps.kernels import MaternKernel as MaternKernel
    from torch_muygps.models.classifier import LocalMuyGPClassifier as LocalMuyGPClassifier
    from torch_muygps.models.cokriging import CoKrigingGP as CoKrigingGP
    from torch_muygps.models.exact import ExactMaternGP as ExactMaternGP
    from torch_muygps.models.fast_mean import FastMean as FastMean
    from torch_muygps.models.local import LocalMuyGP as LocalMuyGP
    from torch_muygps.models.saving import load as load
    from torch_muygps.models.saving import load_with_metadata as load_with_metadata
    from torch_muygps.models.saving import save as save
    from torch_muygps.prediction import Prediction as Prediction
    from torch_muygps.training.dispatch import fit as fit
    from torch_muygps.training.gradient_search import minimize_with_gradients as minimize_with_gradients
    from torch_muygps.training.report import FitReport as FitReport
else:
    _MODULES = {
        "analysis.scoring": ["scores"],
        "analysis.validation": ["cross_validate"],
        "derivatives": ["DerivativeGP", "DSKIKernel", "DSKIPKernel", "active_subspace"],
        "kernels": ["MaternKernel"],
        "models.classifier": ["LocalMuyGPClassifier"],
        "models.cokriging": ["CoKrigingGP"],
        "models.exact": ["ExactMaternGP"],
        "models.fast_mean": ["FastMean"],
        "models.local": ["LocalMuyGP"],
        "models.saving": ["load", "load_with_metadata", "save"],
        "prediction": ["Prediction"],
        "training.dispatch": ["fit"],
        "training.gradient_search": ["minimize_with_gradients"],
        "training.report": ["FitReport"],
    }
    __getattr__, __dir__, __all__ = lazy_names(__name__, _MODULES)
