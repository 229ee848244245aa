"""A regression forest as plain tables, and its value at any row."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_muygps.core.digests import row_digests


def row_keys(features: Tensor, covariates: Tensor) -> Tensor:
    """A number for each distinct row, which stays the same if the model is cast to float32."""
    parts = [part.detach().float().nan_to_num(torch.inf).cpu().numpy() for part in (features, covariates)]
    return torch.from_numpy((row_digests(parts) >> 11).astype("f8")).to(features.device)


class Forest(NamedTuple):
    """Trees with ``m`` values in each leaf. Without any, it has no columns.

    A training row gets the mean of the trees that did not see it. Its residual is then as large as a new
    row's, and a prediction there still meets it.

    Attributes:
        nodes: ``N x 3``: a column, a threshold, and the node for greater values. Others go to the next node.
            A leaf has the column -1, and last its row in ``leaves``.
        roots: Each tree's first node.
        leaves: ``L x m``.
        keys: The training rows' ``row_keys``, rising.
        out_of_bag: Their values, ``n x m``.
    """

    nodes: Tensor
    roots: Tensor
    leaves: Tensor
    keys: Tensor
    out_of_bag: Tensor

    def at(self, columns: Tensor, keys: Tensor) -> Tensor:
        """The ``q x m`` values at ``q x c`` columns with these ``row_keys``."""
        places = torch.searchsorted(self.keys, keys).clamp_max(len(self.keys) - 1)
        values, is_new = self.out_of_bag[places], self.keys[places] != keys
        if is_new.any():
            from torch_muygps.core.effects.traversal import mean_of_trees  # Importing Numba takes time.

            # The trees were grown on single precision.
            parts = columns[is_new].detach().float().double(), *self[:3]
            values[is_new] = values.new_tensor(mean_of_trees(*(part.cpu().numpy() for part in parts)))
        return values
