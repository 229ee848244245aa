"""Standard test functions, with gradients by autograd."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor


@dataclass(frozen=True)
class Function:
    """A function of ``n x d`` points on a box."""

    formula: Callable[[Tensor], Tensor]
    lower: tuple[float, ...]
    upper: tuple[float, ...]

    def sample(self, count: int, seed: int) -> tuple[Tensor, Tensor, Tensor]:
        """Return uniform random points in the box, with their values and gradients."""
        lower, upper = torch.tensor([self.lower, self.upper], dtype=torch.float64)
        unit = torch.rand(
            count, len(lower), dtype=torch.float64, generator=torch.Generator().manual_seed(seed)
        )
        points = (lower + (upper - lower) * unit).requires_grad_()
        values = self.formula(points)
        (gradients,) = torch.autograd.grad(values.sum(), points)
        return points.detach(), values.detach(), gradients


def relative_rmse(predicted: Tensor, truth: Tensor) -> float:
    """Return the RMSE as a share of the truth's standard deviation."""
    return float((predicted - truth).norm() / (truth - truth.mean()).norm())


def _branin(points: Tensor) -> Tensor:
    x, y = points.T
    valley = y - 5.1 * x**2 / (4 * math.pi**2) + 5 * x / math.pi - 6
    return valley**2 + 10 * (1 - 1 / (8 * math.pi)) * x.cos() + 10


def _franke(points: Tensor) -> Tensor:
    x, y = 9 * points.T
    return (
        0.75 * torch.exp(-((x - 2) ** 2 + (y - 2) ** 2) / 4)
        + 0.75 * torch.exp(-((x + 1) ** 2) / 49 - (y + 1) / 10)
        + 0.5 * torch.exp(-((x - 7) ** 2 + (y - 3) ** 2) / 4)
        - 0.2 * torch.exp(-((x - 4) ** 2) - (y - 7) ** 2)
    )


def _six_hump(points: Tensor) -> Tensor:
    x, y = points.T
    return (4 - 2.1 * x**2 + x**4 / 3) * x**2 + x * y + 4 * (y**2 - 1) * y**2


def _styblinski_tang(points: Tensor) -> Tensor:
    return (points**4 - 16 * points**2 + 5 * points).sum(1) / 2


def _hartmann(points: Tensor) -> Tensor:
    heights = points.new_tensor([1.0, 1.2, 3.0, 3.2])
    widths = points.new_tensor([[3, 10, 30], [0.1, 10, 35], [3, 10, 30], [0.1, 10, 35]])
    centres = points.new_tensor(
        [[3689, 1170, 2673], [4699, 4387, 7470], [1091, 8732, 5547], [381, 5743, 8828]]
    )
    return -torch.exp(-(widths * (points[:, None] - centres / 1e4) ** 2).sum(2)) @ heights


def _friedman(points: Tensor) -> Tensor:
    a, b, c, d, e = points.T
    return 10 * torch.sin(math.pi * a * b) + 20 * (c - 0.5) ** 2 + 10 * d + 5 * e


def _welch(points: Tensor) -> Tensor:
    x = dict(enumerate(points.T, start=1))
    weak = {2: 5, 3: 8, 6: -3, 7: 3, 9: -9, 10: -1, 11: -7, 14: -4, 15: 6, 17: -1, 18: -3}
    strong = 5 * x[12] / (1 + x[1]) + 5 * (x[4] - x[20]) ** 2 + x[5] + 40 * x[19] ** 3 - 5 * x[19]
    return strong + 0.25 * x[13] ** 2 + sum(weight * x[axis] for axis, weight in weak.items()) / 100


def _arm(points: Tensor) -> Tensor:
    """The reach of a planar arm of six segments, from their lengths and the angles at its joints."""
    lengths, angles = points[:, :6], points[:, 6:].cumsum(1)
    return torch.hypot((lengths * angles.cos()).sum(1), (lengths * angles.sin()).sum(1))


FUNCTIONS = {
    "Branin": Function(_branin, (-5, 0), (10, 15)),
    "Franke": Function(_franke, (0, 0), (1, 1)),
    "Sixhump": Function(_six_hump, (-3, -2), (3, 2)),
    "StyTang": Function(_styblinski_tang, (-5, -5), (5, 5)),
    "Hart3": Function(_hartmann, (0,) * 3, (1,) * 3),
    "Friedman": Function(_friedman, (0,) * 5, (1,) * 5),
    "Arm": Function(_arm, (0.5,) * 6 + (0,) * 6, (1,) * 6 + (1,) * 6),
    "Welch": Function(_welch, (-0.5,) * 20, (0.5,) * 20),
}
