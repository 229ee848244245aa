"""Gaussian processes with gradient observations."""

import torch_muygps._quiet_keops  # noqa: F401
