"""Hyperparameter training, behind one function: fit."""

import torch_muygps._quiet_keops  # noqa: F401
