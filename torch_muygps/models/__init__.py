"""The models that users build, and their files."""

import torch_muygps._support.quiet_keops
import torch_muygps.models.former_paths  # noqa: F401
