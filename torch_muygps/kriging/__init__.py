"""The local kriging equations: tensors in, tensors out."""

import torch_muygps._quiet_keops  # noqa: F401
