"""The Matern kernel of any smoothness."""

import torch_muygps._support.quiet_keops  # noqa: F401
from torch_muygps.kernels.correlation import matern
from torch_muygps.kernels.kernel import MaternKernel

__all__ = ["MaternKernel", "matern"]
