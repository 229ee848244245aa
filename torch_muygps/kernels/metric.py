"""Scaled distances. A metric is ``d`` inverse lengthscales or a ``d x d`` matrix."""

import torch
from torch import Tensor

_ROWS_IN_CACHE = 2**16


def apply_metric(points: Tensor, metric: Tensor) -> Tensor:
    """Map ``... x d`` points or offsets to the space in which the kernel is isotropic."""
    if metric.ndim == 1:
        return points * metric
    if points.ndim == 2 and len(points) > _ROWS_IN_CACHE and points.device.type == "cpu":
        return torch.cat([apply_metric(part, metric) for part in points.split(_ROWS_IN_CACHE)])
    # Summed by hand: a matrix product's rounding would depend on a row's place in the batch.
    axes = points.reshape(-1, len(metric)).T.contiguous()  # Torch vectorises along the last dimension only.
    mapped = axes[0] * metric[0, :, None]
    for axis in range(1, len(metric)):
        mapped = mapped + axes[axis] * metric[axis, :, None]
    return torch.stack(mapped.unbind(), dim=1).view(*points.shape[:-1], metric.shape[1])


def squared_distances(x1: Tensor, x2: Tensor) -> Tensor:
    """Return ``... x n x m`` squared distances from differences, so that equal points give exactly zero."""
    if x1.shape[-1] > 4:
        return torch.cdist(x1, x2, compute_mode="donot_use_mm_for_euclid_dist").square()
    total = (x1[..., :, None, 0] - x2[..., None, :, 0]).square()
    for axis in range(1, x1.shape[-1]):
        total = total + (x1[..., :, None, axis] - x2[..., None, :, axis]).square()
    return total
