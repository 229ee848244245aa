"""Scores, calibration, identifiability and sensitivity."""

import torch_muygps._quiet_keops  # noqa: F401
