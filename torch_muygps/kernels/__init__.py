"""The Matern kernel of any smoothness."""

import torch_muygps._quiet_keops  # noqa: F401
