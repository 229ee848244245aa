"""The local kriging equations: tensors in, tensors out."""

import torch_muygps._support.quiet_keops  # noqa: F401
