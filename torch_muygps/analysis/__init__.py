"""Scores, calibration, identifiability and sensitivity.

Names load on first use, so that ``scores`` needs neither the models nor matplotlib.
"""

from typing import TYPE_CHECKING

import torch_muygps._quiet_keops  # noqa: F401
from torch_muygps._lazy import lazy_names

if TYPE_CHECKING:
    from torch_muygps.analysis.collinear import CollinearityMap, collinearity, collinearity_map
    from torch_muygps.analysis.reliability import Calibration, calibration
    from torch_muygps.analysis.scoring import scores
    from torch_muygps.analysis.sensitivities import sensitivity
    from torch_muygps.analysis.sobol import SobolIndices, sobol_indices
    from torch_muygps.analysis.verdict import Identifiability, identifiability
    from torch_muygps.analysis.weights import kriging_variance, kriging_weights

# No module shares a name with a function: importing it would hide the function.
_HOMES = {
    "Calibration": "reliability",
    "CollinearityMap": "collinear",
    "Identifiability": "verdict",
    "SobolIndices": "sobol",
    "calibration": "reliability",
    "collinearity": "collinear",
    "collinearity_map": "collinear",
    "identifiability": "verdict",
    "kriging_variance": "weights",
    "kriging_weights": "weights",
    "scores": "scoring",
    "sensitivity": "sensitivities",
    "sobol_indices": "sobol",
}

__all__ = [
    "Calibration",
    "CollinearityMap",
    "Identifiability",
    "SobolIndices",
    "calibration",
    "collinearity",
    "collinearity_map",
    "identifiability",
    "kriging_variance",
    "kriging_weights",
    "scores",
    "sensitivity",
    "sobol_indices",
]

__getattr__, __dir__ = lazy_names(__name__, _HOMES)
