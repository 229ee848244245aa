"""The fit in many dimensions: the likelihood of a few blocks of points, then a check against all of them.

No grid serves there, and each step on the whole likelihood takes thousands of products with the covariance.
"""

from dataclasses import replace

import torch
from torch import Tensor

from torch_muygps.derivatives.calibration import HELD_OUT, covering_factor, leave_one_out
from torch_muygps.derivatives.data import GPParameters
from torch_muygps.derivatives.likelihood import DENSE_LIMIT, smallest_nugget
from torch_muygps.derivatives.scaled import ScaledData

_BLOCKS = 3
# How much denser the last block is than the first. On exact data a denser one finds less noise, and CG's
# iterations grow as the square root of its reciprocal.
_DENSITY = 4
_FEWEST_VALUES = 100  # Fewer say less about the scale than the likelihood does.
_QUIETER = 10  # The factor by which to try less noise.
_CLEAR_GAIN = 0.95  # Where the noise is real, assuming less of it cannot cut the errors by this much.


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


def calibrated(data: ScaledData, given: GPParameters, free: set[str], order: Tensor) -> GPParameters:
    """Adjust what is ``free`` of the noise and the scale, by predicting values from all the other points.

    On exact data, a block's noise stands for detail that it has too few points to resolve, and the whole does
    better with less. The likelihood mostly weighs gradients, so its scale need not suit the values' errors.
    """
    has_value = data.observations[order, 0].isfinite()
    count = min(HELD_OUT, int(has_value.sum()))
    if count < _FEWEST_VALUES:
        return given
    shuffled = data.subset(torch.cat([order[~has_value], order[has_value]]), "exact")
    errors, variances = leave_one_out(shuffled, given, count)
    floor = given.nugget.new_tensor(smallest_nugget(data))
    floors = {"nugget": floor, "gradient_nugget": floor / given.lengthscale**2}
    lower = {name: floors[name].maximum(getattr(given, name) / _QUIETER) for name in free & floors.keys()}
    if lower:
        quieter = replace(given, **lower)
        trial = leave_one_out(shuffled, quieter, count)
        if trial[0].norm() < _CLEAR_GAIN * errors.norm():
            given, (errors, variances) = quieter, trial
    if "scale" not in free:
        return given
    return replace(given, scale=given.scale * covering_factor(errors, lambda factor: factor * variances))
