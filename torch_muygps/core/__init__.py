"""The data, hyperparameters and equations of each kind of model. Training needs nothing more."""

import torch_muygps._quiet_keops  # noqa: F401
