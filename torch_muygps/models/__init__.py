"""The models, and their files."""

import torch_muygps._quiet_keops  # noqa: F401
