"""The sum of the terms, in the form that the engines take."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from torch_muygps.core.geometry import is_plain_matern
from torch_muygps.core.terms.base import Points, Term
from torch_muygps.core.terms.groups import GroupOffsets
from torch_muygps.core.terms.kernel import Correlation
from torch_muygps.kernels.lazy import tiled_product
from torch_muygps.kriging.joint import prepare
from torch_muygps.kriging.problem import Field, KernelField, MaternField


class TermSum(Kernel):
    """All terms but the nugget, as one kernel. A point of it is a site followed by each term's columns."""

    def __init__(self, correlation: Correlation, further: Sequence[Term]) -> None:
        with torch.device("cpu"):  # GPyTorch makes a constraint, which no term uses, on the default device.
            super().__init__()
        self.terms: Any = torch.nn.ModuleList([correlation, *further])

    @property
    def is_fusable(self) -> bool:
        """Whether the fused loop has all of these terms."""
        correlation, *further = self.terms
        return is_plain_matern(correlation.kernel) and all(type(term) is GroupOffsets for term in further)

    def points(self, sites: Tensor, covariates: Tensor | None, groups: Tensor | None) -> Tensor:
        """The points of ``n`` rows. Without ``groups``, they are of new ones."""
        columns = [term.columns(sites, covariates, groups).to(sites) for term in self.terms if term.width]
        return torch.cat([sites, *columns], 1) if columns else sites

    def split(self, points: Tensor) -> list[tuple[Any, Points]]:
        """Each term, with what it sees of these points."""
        widths = [term.width for term in self.terms]
        sites, *columns = points.split([points.shape[-1] - sum(widths), *widths], -1)
        return [(term, Points(sites, own)) for term, own in zip(self.terms, columns, strict=True)]

    def blocks(self, x1: Tensor, x2: Tensor, first: int = 0) -> Any:
        """The sum of the terms from the ``first`` on, between ``... x a`` and ``... x b`` points."""
        pairs = list(zip(self.split(x1), self.split(x2), strict=True))[first:]
        return sum(term.block(own, other) for (term, own), (_, other) in pairs)

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **options: Any) -> Tensor:
        return self.blocks(x1[..., None, :], x2[..., None, :])[..., 0, 0] if diag else self.blocks(x1, x2)

    def query_noise(self, points: Tensor) -> Tensor:
        """See ``Term.query_noise``. For ``... x q`` points it is ``... x q``."""
        return sum(
            (term.query_noise(own) for term, own in self.split(points)), points.new_zeros(points.shape[:-1])
        )

    def product(self, points: Tensor, columns: Tensor, products: str) -> Tensor:
        """The kernel matrix of ``n`` points, times ``n x c`` columns. KeOps may take the first term."""
        correlation, (sites, _) = self.split(points)[0]
        field = TermSum(correlation, ()).field(sites, columns, sites.new_zeros(()))
        correlator, theta, scaled, _ = prepare(field, sites[:0], products)
        further = tiled_product(partial(self.blocks, first=1), points, points, columns)
        return correlator.product(theta, scaled, columns) + further

    def field(self, points: Tensor, values: Tensor, *noise: Any) -> Field:
        """The ``values`` at these points under this kernel. ``noise`` is a field's from its nugget on."""
        correlation, *further = self.terms
        if not self.is_fusable:
            return KernelField(points, values, self if further else correlation.on_sites, *noise)
        metric, nu = correlation.kernel.metric(points.shape[1] - len(further)), correlation.kernel.nu.double()
        if further:
            return replace(
                KernelField(points, values, self, *noise), fused=(metric, nu, further[0].group_nugget)
            )
        return MaternField(points, values, metric, nu, *noise)
