"""Choose a back end for the points at hand."""

from collections.abc import Callable

import torch
from torch import Tensor

from torch_muygps._support.checks import check_choice
from torch_muygps._support.quiet_keops import keops_unavailable
from torch_muygps.errors import InputError
from torch_muygps.neighbors.base import NeighborIndex, check_searchable
from torch_muygps.neighbors.brute import TorchIndex
from torch_muygps.neighbors.kdtree import WORK_WORTH_COMPILING, KDTreeIndex
from torch_muygps.neighbors.keops import KeOpsIndex

_INDEXES: dict[str, type[NeighborIndex]] = {"keops": KeOpsIndex, "kdtree": KDTreeIndex, "torch": TorchIndex}
BACKENDS = ("auto", *_INDEXES)

_FEW_AXES = 8
_KEOPS_POINTS = 100_000  # Fewer are not worth a compile.


def build_index(points: Tensor, backend: str = "auto") -> NeighborIndex:
    """Index ``points``, ``n x d``, for exact Euclidean search in float64.

    Args:
        points: Finite locations. The index may share their memory.
        backend: ``"keops"``, ``"kdtree"``, ``"torch"`` or ``"auto"``. All give the same results.

    Raises:
        BackendUnavailableError: If ``"keops"`` is named and cannot run.
    """
    check_choice(backend, "neighbors", BACKENDS)
    if points.ndim != 2 or points.shape[1] == 0:
        raise InputError(f"points must have shape (n, d), but its shape is {tuple(points.shape)}.")
    points = check_searchable(points.detach().to(torch.float64).contiguous(), "points")
    if backend == "auto":
        backend = _best_backend(points)
    return _INDEXES[backend](points)


def build_mapped_index(points: Tensor, mapped: Callable[[Tensor], Tensor], backend: str) -> NeighborIndex:
    """The index of ``mapped(points)``. A large tree maps them in runs, so that they are not held twice."""
    is_tree = backend == "kdtree" or (backend == "auto" and _best_backend(points) == "kdtree")
    if is_tree and len(points) >= WORK_WORTH_COMPILING and points.device.type == "cpu":
        return KDTreeIndex.of_mapped(points, mapped)
    return build_index(mapped(points), backend)


def _best_backend(points: Tensor) -> str:
    count, dim = points.shape
    if points.device.type != "cpu":
        return "keops" if count >= _KEOPS_POINTS and not keops_unavailable(points.device.type) else "torch"
    return "kdtree" if tree_prunes(count, dim) else "torch"  # On a CPU, several times faster than KeOps.


def tree_prunes(count: int, dim: int) -> bool:
    """Whether a search can skip most points, which takes many of them for each of the 2^d orthants."""
    return dim <= _FEW_AXES or count >= 32 * 2**dim
