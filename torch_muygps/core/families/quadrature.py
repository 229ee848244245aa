"""Integrals over a normal variable, of functions that may be far narrower than it, or have a sharp edge."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

REACH = 7.0
"""Standard deviations, beyond which a normal density counts as zero."""

_NODES, _MOST_ZOOMS = 40, 30


def normal_log_density(value: Tensor, mean: Tensor, variance: Tensor) -> Tensor:
    return -((value - mean).square() / variance + (2 * math.pi * variance).log()) / 2


def spaced(low: Tensor, high: Tensor, centre: Tensor, width: Tensor) -> tuple[Tensor, Tensor]:
    """Nodes between the ``q x 1`` ends and their log weights, each ``q x k``.

    It is the trapezoid rule in ``asinh((f - centre) / width)``, so the nodes crowd around that feature.
    """
    inside = centre.clamp(low, high)
    width = width.hypot(centre - inside)
    first, last = (((end - inside) / width).asinh() for end in (low, high))
    step = (last - first) / (_NODES - 1)
    grown = (first + step * torch.arange(_NODES, device=low.device)).exp()
    return inside + width / 2 * (grown - 1 / grown), (step * width / 2 * (grown + 1 / grown)).log()


@torch.no_grad()
def around_the_peak(
    log_integrand: Callable[[Tensor, Tensor | slice], Tensor], *layout: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """``spaced``, closed in on the peak of a concave function of the nodes and their rows; and its values."""
    nodes, weights = spaced(*layout)
    values, rows = log_integrand(nodes, slice(None)), torch.arange(len(nodes), device=nodes.device)
    for _ in range(_MOST_ZOOMS):
        own = values[rows]
        matters = (own > own.amax(1, keepdim=True) - REACH**2 / 2).byte()
        ends = torch.stack([matters.argmax(1) - 1, _NODES - matters.flip(1).argmax(1)], 1).clamp(
            0, _NODES - 1
        )
        is_coarse = ends.diff()[:, 0] < 2 * _NODES // 3
        if not len(rows := rows[is_coarse]):
            break
        low, high = nodes[rows].gather(1, ends[is_coarse]).split(1, 1)
        nodes[rows], weights[rows] = spaced(low, high, *(part[rows] for part in layout[2:]))
        values[rows] = log_integrand(nodes[rows], rows)
    return nodes, weights, values


def tilted_by_a_bound(
    bound: Tensor, side: Tensor, mean: Tensor, variance: Tensor, blur: float = 0.0
) -> tuple[Tensor, Tensor, Tensor]:
    """For a normal variable plus noise of variance ``blur``: the log chance that it lies below ``bound``
    (``side`` 1) or above it (-1), and the variable's mean and variance given that."""
    spread = (variance + blur).sqrt()
    z = side * (bound - mean) / spread
    hazard = math.sqrt(2 / math.pi) / torch.special.erfcx(-z.detach() / math.sqrt(2))
    left = (1 - hazard * (z + hazard)).where(z > -100, 1 / (z.square() + 6))  # Far out, the first cancels.
    shrunk = variance * (blur + variance * left) / spread.square()
    return torch.special.log_ndtr(z), mean - side * hazard * variance / spread, shrunk
