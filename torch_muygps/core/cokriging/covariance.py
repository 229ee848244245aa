"""The linear model of coregionalisation.

Between variable ``u`` at ``x`` and variable ``v`` at ``x'`` the covariance is the sum, over the terms, of
``B[u, v] * term(x, x')``. The terms are a short and a long Matern correlation, and a nugget that the values
of one row share. Each has its own positive semidefinite ``B``.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from gpytorch.kernels import Kernel
from torch import Tensor
from torch.nn import Parameter

from torch_muygps.core.terms.base import Draws, Points, Term
from torch_muygps.core.terms.kernel import Correlation

NO_ROW = -1
"""The row of a point that has no nugget. Those of new observations count down from below it."""


class SharedNugget(Term):
    """The errors and the finest variation of one sample. Its column is the sample's row."""

    width = 1

    def block(self, first: Points, second: Points) -> Tensor:
        return ((first.columns == second.columns.mT) & (first.columns != NO_ROW)).double()

    def draw(self, draws: Draws) -> Callable[[Points], Tensor]:
        return lambda points: (points.columns != NO_ROW) * draws.normals(points.columns[:, 0])


class Coregionalization(Kernel):
    """A kernel whose points are a site, a row and a variable's number. Its values are standardised.

    Attributes:
        parts: The three terms.
        roots: For each of them the ``m x m`` matrix ``L`` with ``B = L L'``.
    """

    def __init__(self, short: Kernel, long: Kernel, roots: Tensor) -> None:
        super().__init__()
        self.parts: Any = torch.nn.ModuleList([Correlation(short), Correlation(long), SharedNugget()])
        self.roots = Parameter(roots)

    @property
    def matrices(self) -> Tensor:
        """Each term's ``B``, ``3 x m x m``."""
        return self.roots.double() @ self.roots.double().mT

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **options: Any) -> Any:
        if diag:
            return self.forward(x1[..., None, :], x2[..., None, :])[..., 0, 0]
        first, second = (Points(x[..., :-2], x[..., -2:-1]) for x in (x1, x2))
        left, right = (self.roots.double()[:, x[..., -1].long()] for x in (x1, x2))
        parts = zip(self.parts, left, right, strict=True)
        return sum((own @ other.mT) * term.block(first, second) for term, own, other in parts)

    def draw(self, draws: Draws, term: int, points: Points) -> Tensor:
        """Draws of one ``term`` for every variable at ``n`` points: ``n x m x draws``."""
        root = self.roots[term].double()
        sources = [replace(draws, output=source, stream=draws.stream + term) for source in range(len(root))]
        return root @ torch.stack([self.parts[term].draw(own)(points) for own in sources], 1)
