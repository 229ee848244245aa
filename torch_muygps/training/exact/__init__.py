"""Maximum likelihood for exact GPs, after Basak et al., with care for the likelihood's rounding noise."""

from torch_muygps.training.exact.fit import fit_exact
from torch_muygps.training.exact.report import Diagnostics, ExactFitReport

__all__ = ["Diagnostics", "ExactFitReport", "fit_exact"]
