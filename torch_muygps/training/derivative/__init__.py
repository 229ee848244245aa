"""Maximum likelihood for :class:`DerivativeGP`."""

from torch_muygps.training.derivative.fit import fit_derivative

__all__ = ["fit_derivative"]
