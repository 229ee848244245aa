"""Principal components, for a classifier's inputs."""

from numbers import Integral, Real
from typing import Any

import torch
from torch import Tensor

from torch_muygps._support.checks import check_count, require_memory
from torch_muygps.errors import InputError

_CHUNK_ENTRIES = 2**22
_NEGLIGIBLE_VARIANCE = 1e-12


def principal_axes(points: Tensor, wanted: Any) -> tuple[Tensor, Tensor]:
    """Return the centre (``d``) and the leading unit axes (``d x p``) of ``n x d`` points, in float64.

    ``wanted`` is a number of axes, or the share of the variance to keep. Axes without variance are dropped.
    """
    count, dim = points.shape
    is_share = isinstance(wanted, Real) and not isinstance(wanted, Integral) and 0 < float(wanted) < 1
    if not is_share and (not isinstance(wanted, Integral) or check_count(wanted, "pca") > dim):
        raise InputError(
            f"pca must be a number of components from 1 to {dim}, or a share of the variance "
            f"between 0 and 1, not {wanted!r}."
        )
    side = min(count, dim)
    require_memory(
        8 * side * (4 * side + 2 * dim), f"PCA of {count:,} x {dim:,} values", "Reduce the columns first."
    )
    chunks = points.split(max(1, _CHUNK_ENTRIES // dim))
    centre = torch.stack([chunk.double().sum(0) for chunk in chunks]).sum(0) / count
    if count < dim:  # Images: the Gram matrix of the rows is the smaller one.
        centred = points.double() - centre
        variances, vectors = torch.linalg.eigh(centred @ centred.T)
    else:
        scatter = centre.new_zeros(dim, dim)
        for chunk in chunks:
            centred = chunk.double() - centre
            scatter += centred.T @ centred
        variances, vectors = torch.linalg.eigh(scatter)
    variances, vectors = variances.flip(0), vectors.flip(1)
    kept = int((variances > _NEGLIGIBLE_VARIANCE * variances[0]).sum())
    if not kept:
        raise InputError("pca needs train_X to vary, but all its rows are equal.")
    enough = int((variances.cumsum(0) < wanted * variances.sum()).sum()) + 1 if is_share else int(wanted)
    axes = vectors[:, : min(kept, enough)]
    return centre, torch.nn.functional.normalize(
        centred.T @ axes, dim=0, eps=0
    ) if count < dim else axes.clone()


def project(points: Tensor, centre: Tensor, axes: Tensor) -> Tensor:
    """Map ``q x d`` points to their ``q x p`` components, in float64."""
    chunks = points.split(max(1, _CHUNK_ENTRIES // len(centre)))
    return torch.cat([(chunk.double() - centre) @ axes.double() for chunk in chunks])
