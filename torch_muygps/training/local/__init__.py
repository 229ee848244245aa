"""Training a local model by predicting a batch of its own points."""

from torch_muygps.training.local.fit import fit_local

__all__ = ["fit_local"]
