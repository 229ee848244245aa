"""Scores, calibration, cross-validation, the variogram, covariates' effects, identifiability and sensitivity.

Names load on first use, so that ``scores`` needs neither the models nor matplotlib.
"""

from typing import TYPE_CHECKING

import torch_muygps._support.quiet_keops  # noqa: F401
from torch_muygps._support.lazy import lazy_names

if TYPE_CHECKING:
    from torch_muygps.analysis.assessment import Assessment as Assessment
    from torch_muygps.analysis.collinear import CollinearityMap as CollinearityMap
    from torch_muygps.analysis.collinear import collinearity as collinearity
    from torch_muygps.analysis.collinear import collinearity_map as collinearity_map
    from torch_muygps.analysis.covariate_effects import CovariateEffects as CovariateEffects
    from torch_muygps.analysis.covariate_effects import effects as effects
    from torch_muygps.analysis.reliability import Calibration as Calibration
    from torch_muygps.analysis.reliability import calibration as calibration
    from torch_muygps.analysis.scoring import scores as scores
    from torch_muygps.analysis.semivariance import Variogram as Variogram
    from torch_muygps.analysis.semivariance import variogram as variogram
    from torch_muygps.analysis.sensitivities import sensitivity as sensitivity
    from torch_muygps.analysis.sobol import SobolIndices as SobolIndices
    from torch_muygps.analysis.sobol import sobol_indices as sobol_indices
    from torch_muygps.analysis.validation import CrossValidation as CrossValidation
    from torch_muygps.analysis.validation import cross_validate as cross_validate
    from torch_muygps.analysis.verdict import Identifiability as Identifiability
    from torch_muygps.analysis.verdict import identifiability as identifiability
    from torch_muygps.analysis.weights import kriging_variance as kriging_variance
    from torch_muygps.analysis.weights import kriging_weights as kriging_weights
else:
    # No module shares a name with a function: importing it would hide the function.
    _MODULES = {
        "assessment": ["Assessment"],
        "collinear": ["CollinearityMap", "collinearity", "collinearity_map"],
        "covariate_effects": ["CovariateEffects", "effects"],
        "reliability": ["Calibration", "calibration"],
        "scoring": ["scores"],
        "semivariance": ["Variogram", "variogram"],
        "sensitivities": ["sensitivity"],
        "sobol": ["SobolIndices", "sobol_indices"],
        "validation": ["CrossValidation", "cross_validate"],
        "verdict": ["Identifiability", "identifiability"],
        "weights": ["kriging_variance", "kriging_weights"],
    }
    __getattr__, __dir__, __all__ = lazy_names(__name__, _MODULES)
