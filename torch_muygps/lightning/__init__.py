"""Gradient training with Lightning. It needs the ``lightning`` extra."""

import torch_muygps._support.quiet_keops  # noqa: F401

try:
    import lightning.pytorch  # noqa: F401
except ImportError as error:
    raise ImportError(
        "torch_muygps.lightning needs Lightning: pip install 'torch_muygps[lightning]'."
    ) from error

from torch_muygps.lightning.data import MuyGPDataModule
from torch_muygps.lightning.module import MuyGPModule

__all__ = ["MuyGPDataModule", "MuyGPModule"]
