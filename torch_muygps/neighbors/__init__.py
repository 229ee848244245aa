"""Exact nearest-neighbour search: KeOps, a k-d tree and plain torch behind one interface."""

from torch_muygps._support.quiet_keops import keops_unavailable
from torch_muygps.neighbors.base import NeighborIndex
from torch_muygps.neighbors.choice import BACKENDS, build_index

__all__ = ["BACKENDS", "NeighborIndex", "build_index", "keops_unavailable"]
