"""D-SKI and D-SKIP as GPyTorch kernels."""

import warnings
from abc import abstractmethod
from typing import Any

import torch
from gpytorch.kernels import Kernel
from linear_operator import LinearOperator
from torch import Tensor

from torch_muygps._support.checks import check_choice, check_count, check_finite, check_level
from torch_muygps.derivatives.covariance import Covariance
from torch_muygps.derivatives.data import as_bounds, bounding_box, check_inside
from torch_muygps.derivatives.dski import KroneckerCovariance, SplineCovariance
from torch_muygps.derivatives.dskip import DEFAULT_RANK, HadamardCovariance
from torch_muygps.derivatives.grid import Lattice, check_grid_size, sized_spacing, spline_grid_size
from torch_muygps.derivatives.interpolation import SCHEMES
from torch_muygps.derivatives.operator import CovarianceOperator, Source
from torch_muygps.derivatives.profiles import KERNELS, SPLINE_MARGIN, spline_radius
from torch_muygps.errors import AccuracyWarning, InputError

_NODES_PER_LENGTHSCALE = 12
_ACCURACY = 1e-5  # A kernel does not know the noise, so it warns at a loss of this much variance.


class _InterpolatedKernel(Kernel):
    """What both kernels share: the grid, and the layout of values and gradients."""

    has_lengthscale = True
    _margin = 0.0

    def __init__(
        self, grid_size: Any, grid_bounds: Any, interpolation: str, gradients: bool, **options: Any
    ) -> None:
        super().__init__(**options)
        if self.batch_shape:
            raise InputError(f"{type(self).__name__} takes no batch_shape: use one kernel for each problem.")
        self.grid_size = check_grid_size(grid_size, None)
        self.interpolation = check_choice(interpolation, "interpolation", SCHEMES)
        self.gradients = bool(gradients)
        self.grid_bounds = None if grid_bounds is None else as_bounds(grid_bounds, "grid_bounds")
        if grid_bounds is not None and grid_size is None and self.has_lengthscale:
            raise InputError(
                "grid_bounds needs grid_size: without it the grid follows the lengthscale everywhere."
            )

    def get_extra_state(self) -> Tensor:
        return torch.empty(0) if self.grid_bounds is None else self.grid_bounds

    def set_extra_state(self, state: Tensor) -> None:
        self.grid_bounds = state.clone() if state.numel() else None

    def num_outputs_per_input(self, x1: Tensor, x2: Tensor) -> int:
        return x1.shape[-1] + 1 if self.gradients else 1

    def _box(self, points: Tensor) -> Tensor:
        return (bounding_box(points, self._margin) if self.grid_bounds is None else self.grid_bounds).to(
            points.device
        )

    def _lattice(self, points: Tensor, lengthscale: Tensor, earlier: Any) -> Lattice:
        if earlier is not None:
            return earlier.lattice
        if self.grid_size is None:
            return Lattice(lengthscale / _NODES_PER_LENGTHSCALE, self.interpolation)
        box = self._box(points)
        return Lattice(sized_spacing(box[1] - box[0], self.grid_size), self.interpolation)

    @abstractmethod
    def _covariance(self, points: Tensor, lengthscale: Tensor, earlier: Any) -> Covariance:
        """Build the covariance from float64 arguments, on the grid of ``earlier`` if there is one."""

    def _build(self, points: Tensor, lengthscale: Tensor, earlier: Any) -> Covariance:
        return self._covariance(points.double(), lengthscale.double(), earlier)

    def forward(
        self, x1: Tensor, x2: Tensor, diag: bool = False, last_dim_is_batch: bool = False, **params: Any
    ) -> Tensor | LinearOperator:
        if x1.ndim != 2 or x2.ndim != 2 or last_dim_is_batch or not len(x1) or not len(x2):
            raise InputError(
                f"x1 and x2 must have shape (n, d), with no batch and at least one row, but their "
                f"shapes are {tuple(x1.shape)} and {tuple(x2.shape)}."
            )
        check_finite(x1, "x1"), check_finite(x2, "x2")
        dim, width = x1.shape[1], self.num_outputs_per_input(x1, x2)
        check_grid_size(self.grid_size, dim)
        same = x1 is x2 or (not (x1.requires_grad or x2.requires_grad) and torch.equal(x1, x2))
        points = x1 if same else torch.cat([x1, x2])
        if self.grid_bounds is not None:
            as_bounds(self.grid_bounds, "grid_bounds", dim)
        lengthscale = self.lengthscale[0].expand(dim) if self.has_lengthscale else points.new_ones(dim)
        source = Source(self._build, points, lengthscale)
        if self.grid_bounds is None and (self.grid_size or not self.has_lengthscale):
            self.grid_bounds = self._box(points)
        if warning := source.fixed.accuracy_warning(_ACCURACY):
            warnings.warn(warning, AccuracyWarning, stacklevel=2)
        index = torch.arange(len(points) * width, device=points.device)
        operator = CovarianceOperator(
            points, lengthscale, index[: len(x1) * width], index[-len(x2) * width :], source
        )
        return operator._diagonal() if diag else operator


class DSKIKernel(_InterpolatedKernel):
    """Values and gradients interpolated from a grid, for up to three or four dimensions.

    A call returns an ``n(d + 1) x m(d + 1)`` linear operator in ``RBFKernelGrad``'s order. A product costs
    ``O(n d 6^d)`` plus one product on the grid.

    Args:
        kernel: ``"rbf"``, or ``"spline"``, which has no lengthscale and exists only within ``grid_bounds``.
            Its distance is in the inputs' own units, where ``DerivativeGP`` scales those bounds to a cube.
        grid_size: Nodes across ``grid_bounds``, one number or ``d``. By default 12 to a lengthscale.
        grid_bounds: ``2 x d``, the lower and the upper corner. By default the first call's points set them.
            For ``"rbf"`` they fix only the spacing: the grid extends to any point.
        interpolation: ``"bspline"``, or ``"convolution"`` for the paper's less accurate scheme.
        gradients: ``False`` gives plain SKI, for values alone.
        **options: Those of any GPyTorch kernel, such as ``ard_num_dims``.
    """

    def __init__(
        self,
        kernel: str = "rbf",
        *,
        grid_size: Any = None,
        grid_bounds: Any = None,
        interpolation: str = "bspline",
        gradients: bool = True,
        **options: Any,
    ) -> None:
        self.has_lengthscale = check_choice(kernel, "kernel", KERNELS) == "rbf"
        self._margin = 0.0 if self.has_lengthscale else SPLINE_MARGIN
        super().__init__(grid_size, grid_bounds, interpolation, gradients, **options)

    def _covariance(self, points: Tensor, lengthscale: Tensor, earlier: Any) -> Covariance:
        if self.has_lengthscale:
            return KroneckerCovariance(
                points, lengthscale, self.gradients, self._lattice(points, lengthscale, earlier)
            )
        box, dim = self._box(points), points.shape[1]
        extent = box[1] - box[0]
        lattice = Lattice(sized_spacing(extent, self.grid_size or spline_grid_size(dim)), self.interpolation)
        radius = torch.full_like(extent, spline_radius(float(extent.norm()), dim))
        return SplineCovariance(check_inside(points, box, "A point"), radius, self.gradients, lattice, box)


class DSKIPKernel(_InterpolatedKernel):
    """The squared exponential with gradients in many dimensions, as a product of one-dimensional factors.

    A call returns an ``n(d + 1) x m(d + 1)`` linear operator in ``RBFKernelGrad``'s order. A product costs
    ``O(n rank^2)``. It warns when ``rank`` is too small for the lengthscale.

    Args:
        rank: The most columns in each of the two merged factors.
        tolerance: The share of the variance that merging may drop, where ``rank`` allows.
        grid_size: Nodes across ``grid_bounds``, one number or ``d``. By default 12 to a lengthscale.
        grid_bounds: ``2 x d``, which fix the spacing. By default the first call's points set them.
        interpolation: ``"bspline"`` or ``"convolution"``.
        gradients: ``False`` gives plain SKIP, for values alone.
        **options: Those of any GPyTorch kernel, such as ``ard_num_dims``.
    """

    def __init__(
        self,
        *,
        rank: int = DEFAULT_RANK,
        tolerance: float = 1e-6,
        grid_size: Any = None,
        grid_bounds: Any = None,
        interpolation: str = "bspline",
        gradients: bool = True,
        **options: Any,
    ) -> None:
        super().__init__(grid_size, grid_bounds, interpolation, gradients, **options)
        self.rank = check_count(rank, "rank")
        self.tolerance = check_level(tolerance, "tolerance")

    def _covariance(self, points: Tensor, lengthscale: Tensor, earlier: Any) -> Covariance:
        lattice = self._lattice(points, lengthscale, earlier)
        return HadamardCovariance(
            points, lengthscale, self.gradients, lattice, self.tolerance, self.rank, earlier
        )
