"""The data, hyperparameters and equations of each kind of model. Training needs nothing more."""

import torch_muygps._support.quiet_keops  # noqa: F401
