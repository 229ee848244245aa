"""Where the points lie: coordinates, the metric that neighbours are searched in, and its index."""

import math
from functools import cached_property
from typing import Any

import gpytorch
import numpy as np
import torch
from gpytorch.kernels import Kernel
from linear_operator import to_dense
from torch import Tensor

from torch_muygps._support.checks import describe_rows
from torch_muygps.core.digests import row_digests
from torch_muygps.errors import InputError
from torch_muygps.kernels import MaternKernel
from torch_muygps.kernels.metric import apply_metric
from torch_muygps.neighbors import NeighborIndex, build_index
from torch_muygps.neighbors.choice import build_mapped_index
from torch_muygps.neighbors.patches import THINNING

COORDINATES = ("euclidean", "lonlat")
_DEGREES_PER_RADIAN = 180 / math.pi
_MOST_DISTORTION = 1.1
_ROWS_IN_CACHE = 2**16
_ROUNDING = 1e-4  # So that a cell at just the distance counts, although its coordinates are rounded.


def on_sphere(lonlat: Tensor, name: str) -> Tensor:
    """Map ``... x d`` inputs that start with two angles to ``... x (d + 1)`` sites.

    The first three are a point on a sphere whose chords are, over short ranges, degrees of arc.
    """
    if lonlat.shape[-1] < 2:
        raise InputError(
            f"With coordinates='lonlat', {name} must start with two columns, longitude and latitude in "
            f"degrees, but its shape is {tuple(lonlat.shape)}."
        )
    outside = (lonlat[..., 1].abs() > 90) | (lonlat[..., 0].abs() > 720)
    if outside.any():
        raise InputError(
            f"{name} is not longitude and latitude in {describe_rows(outside)}. The latitude comes second "
            "and lies within [-90, 90], and both are in degrees."
        )
    sites = lonlat.new_empty(*lonlat.shape[:-1], lonlat.shape[-1] + 1, dtype=torch.float64)
    for start in range(0, len(sites), _ROWS_IN_CACHE):
        rows = slice(start, start + _ROWS_IN_CACHE)
        longitude, latitude = torch.deg2rad(lonlat[rows, ..., :2].double()).unbind(-1)
        ring = latitude.cos()
        unit = torch.stack([ring * longitude.cos(), ring * longitude.sin(), latitude.sin()], dim=-1)
        sites[rows] = torch.cat([_DEGREES_PER_RADIAN * unit, lonlat[rows, ..., 2:]], dim=-1)
    return sites


def within_distance(points: np.ndarray, data: np.ndarray, distance: float, lonlat: bool) -> np.ndarray:
    """Which of ``q x d`` points lie within ``distance`` of the data: with ``lonlat``, degrees of arc."""
    queries, sites = torch.from_numpy(points), torch.from_numpy(data)
    if lonlat:
        queries, sites = on_sphere(queries, "points"), on_sphere(sites, "data")
        distance = 2 * _DEGREES_PER_RADIAN * math.sin(math.radians(min(distance, 180)) / 2)
    return build_index(sites).query(queries, 1)[0][:, 0].numpy() <= distance * (1 + _ROUNDING)


def spread(columns: Tensor) -> Tensor:
    """The standard deviation of each of ``n x d`` columns, in float64. Zero only for a constant column."""
    columns = columns.detach().double()
    return (columns - columns[0]).std(0, correction=0)


def is_plain_matern(kernel: Kernel) -> bool:
    """Whether ``kernel`` is fully described by its ``metric`` and ``nu``."""
    return type(kernel) is MaternKernel and kernel.active_dims is None


def holds_network(kernel: Kernel) -> bool:
    """Whether ``kernel`` has trained layers inside, which hide from a search where it measures distance."""
    return any(
        not isinstance(part, gpytorch.Module) and any(True for _ in part.parameters(recurse=False))
        for part in kernel.modules()
    )


class InOwnDtype(Kernel):
    """Gives a kernel points in its parameters' dtype, since layers refuse any other."""

    def __init__(self, kernel: Kernel) -> None:
        super().__init__()
        self.kernel = kernel

    def forward(self, x1: Tensor, x2: Tensor, **options: Any) -> Any:
        dtype = next(self.kernel.parameters()).dtype
        return to_dense(self.kernel(x1.to(dtype), x2.to(dtype), **options)).to(x1.dtype)


@torch.no_grad()
def search_metric(kernel: Kernel, sites: Tensor) -> Tensor:
    """The metric that says which of the ``n x d`` sites are near under ``kernel``.

    For a sum or product of kernels, each axis takes the shortest lengthscale that any of them gives it.
    """
    dim = sites.shape[-1]
    if is_plain_matern(kernel):
        return kernel.metric(dim)
    if holds_network(kernel):
        return sites.new_ones(dim)
    metric = sites.new_zeros(dim)
    for part in kernel.modules():
        if isinstance(part, Kernel) and part.has_lengthscale:
            axes = slice(None) if part.active_dims is None else part.active_dims
            lengthscale = part.axis_lengthscale if isinstance(part, MaternKernel) else part.lengthscale
            metric[axes] = torch.maximum(metric[axes], 1 / lengthscale.double().flatten())
    return metric if metric.any() else sites.new_ones(dim)


def common_metric(metrics: list[Tensor]) -> Tensor:
    """One in which points are near only if they are near in all of these, each of which counts alike."""
    sizes = torch.stack([metric.norm() for metric in metrics])
    shapes = torch.stack([metric / size for metric, size in zip(metrics, sizes, strict=True)]) * sizes.max()
    if shapes.ndim == 2:
        return shapes.square().mean(0).sqrt()
    return torch.linalg.qr(shapes.mT.flatten(0, 1) / len(metrics) ** 0.5, mode="r").R.T


def version_of(tensor: Tensor) -> int:
    """A count of the changes made to ``tensor`` in place."""
    return 0 if tensor.is_inference() else tensor._version


class HeldMetric:
    """Follows a metric that is being learned, in steps, so that one index serves many of its values."""

    def __init__(self) -> None:
        self._held: Tensor | None = None

    def near(self, metric: Tensor) -> Tensor:
        """The last result, unless that stretches some direction by over a tenth more than another."""
        if self._held is not None and metric.isfinite().all() and metric.abs().amax(-1).all():
            old, new = (part.diag() if part.ndim == 1 else part for part in (self._held, metric))
            stretches = torch.linalg.svdvals(torch.linalg.pinv(old) @ new)
            if stretches[0] <= _MOST_DISTORTION * stretches[-1]:
                return self._held
        self._held = metric
        return metric


class MetricIndex:
    """Nearest neighbours among ``n x d`` sites under a metric.

    Attributes:
        index: The plain Euclidean index, whose queries are points from ``locate``.
        correlation: The kernel, if neighbours are to be its most correlated sites and not the nearest.
    """

    correlation: Kernel | None = None

    def __init__(self, sites: Tensor, metric: Tensor, backend: str) -> None:
        self._sites, self._sites_version = sites, version_of(sites)
        self._shape, self._backend = self._shape_of(metric), backend
        self._origin = sites[0].detach().clone()
        self.index = build_mapped_index(sites, self.locate, backend)

    @property
    def sites(self) -> Tensor:
        return self._sites

    @staticmethod
    def _shape_of(metric: Tensor) -> Tensor:
        """Neighbours do not depend on the metric's size, so an isotropic one never needs a new index."""
        if not torch.isfinite(metric).all() or not metric.any():
            raise InputError("lengthscale must be positive and finite. Has training diverged?")
        return metric / metric.abs().max()

    def serves(self, sites: Tensor, metric: Tensor, backend: str) -> bool:
        """Whether a new index on these arguments would be the same as this one."""
        return (
            backend == self._backend
            and sites.device == self._sites.device
            and version_of(self._sites) == self._sites_version
            and torch.equal(self._shape_of(metric), self._shape)
            and (sites is self._sites or torch.equal(sites, self._sites))
        )

    @cached_property
    def box(self) -> Tensor:
        """The least and the greatest of each coordinate, ``2 x d``."""
        return torch.stack(self._sites.detach().aminmax(dim=0))

    @cached_property
    def thinned(self) -> tuple[Tensor, NeighborIndex]:
        """A sample of the rows, and its index. A row's site alone decides, so all parts of a map agree."""
        # One round of mixing would leave stripes on a grid.
        ranks = row_digests([self._sites.detach().cpu().numpy()] * 2) >> np.uint64(32)
        rows = np.flatnonzero(ranks <= max(2**32 // THINNING, ranks.min()))
        chosen = torch.from_numpy(rows).to(self._sites.device)
        return chosen, build_index(self.locate(self._sites[chosen]), self._backend)

    def locate(self, points: Tensor, tracked: bool = False) -> Tensor:
        """Map sites to the index's space, where a distance is in the units of the fastest-varying axis.

        Autograd follows only ``tracked`` points.
        """
        if tracked:
            return apply_metric(points - self._origin, self._shape)
        if points.ndim != 2 or len(points) <= _ROWS_IN_CACHE:
            return apply_metric(points.detach() - self._origin, self._shape)
        located = points.new_empty(len(points), self._shape.shape[-1], dtype=torch.float64)
        for part, target in zip(points.split(_ROWS_IN_CACHE), located.split(_ROWS_IN_CACHE), strict=True):
            target.copy_(self.locate(part))
        return located

    def query(self, points: Tensor, k: int, exclude: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """Return ``q x k`` distances, in the index's space, and indices. See ``NeighborIndex.query``."""
        return self.index.query(self.locate(points), k, exclude=exclude)
