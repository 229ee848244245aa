"""GPs with gradients (Eriksson et al., Scaling Gaussian Process Regression with Derivatives)."""

import torch_muygps._support.quiet_keops  # noqa: F401
from torch_muygps.derivatives.kernels import DSKIKernel, DSKIPKernel
from torch_muygps.derivatives.model import DerivativeGP, GradientPrediction
from torch_muygps.derivatives.subspace import ActiveSubspace, active_subspace

__all__ = [
    "ActiveSubspace",
    "DSKIKernel",
    "DSKIPKernel",
    "DerivativeGP",
    "GradientPrediction",
    "active_subspace",
]
