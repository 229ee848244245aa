"""Exact nearest-neighbour search."""

import torch_muygps._quiet_keops  # noqa: F401
