"""The few directions along which a function of many variables changes."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torch_muygps._support.checks import as_points, as_tensor, check_count, describe_rows
from torch_muygps.errors import InputError

_DEFAULT_SHARE = 0.99


@dataclass(frozen=True)
class ActiveSubspace:
    """The leading eigenvectors of the mean outer product of the gradients.

    Attributes:
        directions: ``d x k``, orthonormal columns, the most active first.
        eigenvalues: All ``d``, falling: the mean squared slope along each eigenvector.
    """

    directions: Tensor
    eigenvalues: Tensor

    def project(self, vectors: Any) -> Tensor:
        """Return the ``n x k`` coordinates of ``n x d`` points, or of gradients.

        A gradient with a NaN has no known projection, and gives a row of NaN.
        """
        tensor = as_tensor(vectors, "vectors")
        if tensor.shape[-1:] != self.directions.shape[:1]:
            raise InputError(
                f"vectors must have {len(self.directions)} columns, but its shape is {tuple(tensor.shape)}."
            )
        return tensor @ self.directions.to(tensor)


def active_subspace(gradients: Any, dim: int | None = None) -> ActiveSubspace:
    """Find the active subspace (Constantine, Active Subspaces). Put the inputs on comparable scales first.

    Args:
        gradients: ``n x d``, at points spread over the domain.
        dim: How many directions to keep. By default the fewest that hold 99% of the eigenvalues' sum.
    """
    gradients = as_tensor(gradients, "gradients").detach()
    if gradients.isnan().any():
        raise InputError(
            f"gradients has NaN in {describe_rows(gradients.isnan())}. A direction needs whole gradients: "
            "leave those rows out."
        )
    gradients = as_points(gradients, "gradients")
    count, total = gradients.shape
    if dim is not None and check_count(dim, "dim") > total:
        raise InputError(f"dim must be at most the {total} columns of gradients, not {dim}.")
    if not gradients.any():
        raise InputError("gradients is zero everywhere, so no direction is more active than another.")
    _, singular, rows = torch.linalg.svd(gradients.double(), full_matrices=count < total)
    eigenvalues = torch.cat([singular.square() / count, singular.new_zeros(total - len(singular))])
    if dim is None:
        dim = int((eigenvalues.cumsum(0) < _DEFAULT_SHARE * eigenvalues.sum()).sum()) + 1
    rows = rows[:dim]
    signs = rows.gather(1, rows.abs().argmax(1, keepdim=True)).sign()
    return ActiveSubspace((rows * signs).T.to(gradients.dtype), eigenvalues.to(gradients.dtype))
