"""The fit in many dimensions: the likelihood of a few blocks of points.

No grid serves there, and each step on the whole likelihood takes thousands of products with the covariance.
"""

from dataclasses import replace

import torch
from torch import Tensor

from torch_muygps.derivatives.likelihood import DENSE_LIMIT
from torch_muygps.derivatives.scaled import ScaledData

_BLOCKS = 3
# How much denser the last block is than the first. On exact data a denser one finds less noise, and CG's
# iterations grow as the square root of its reciprocal.
_DENSITY = 4


def in_blocks(data: ScaledData, order: Tensor, finest: bool) -> ScaledData:
    """Return disjoint blocks of the points, each small enough to factorise, to be treated as independent.

    The first is the start of the random ``order``, and shows the long range. Each later one is a cluster
    within a larger sample, and shows finer detail. With ``finest`` the last is within all the points.
    """
    size = max(2, DENSE_LIMIT * len(order) // data.count)
    density = len(order) / size if finest else min(_DENSITY, len(order) / size)
    blocks, rest = [order[:size]], order[size:]
    while len(rest) and len(blocks) < _BLOCKS:
        sample = rest[: round(size * density ** (len(blocks) / (_BLOCKS - 1)))]
        distances = (data.points[sample] - data.points[sample[0]]).norm(dim=1)
        blocks.append(sample[distances.argsort()[:size]])
        rest = rest[~torch.isin(rest, blocks[-1])]
    return replace(data.subset(torch.cat(blocks), "exact"), blocks=tuple(map(len, blocks)))
