"""Hyperparameter training, behind one function: fit."""

import torch_muygps._support.quiet_keops  # noqa: F401
