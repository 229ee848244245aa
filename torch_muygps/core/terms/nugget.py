"""The term that no two rows share."""

from collections.abc import Callable

import torch
from gpytorch.likelihoods.noise_models import HomoskedasticNoise
from torch import Tensor

from torch_muygps.core.noise import NuggetNoise
from torch_muygps.core.terms.base import ConstrainedParameter, Draws, Points, SearchRange, Term

START_NUGGET = 1e-2


class Nugget(Term):
    """White noise. A likelihood's ``noise`` module holds any part of it that is learned.

    The engines add it to their diagonals, so it has no columns in a field. Its points come from ``at``.
    """

    def __init__(self, noise: HomoskedasticNoise | None) -> None:
        super().__init__()
        self.noise = noise

    @staticmethod
    def at(sites: Tensor, rows: Tensor, ratios: Tensor) -> Points:
        """The points of these training ``rows``, whose noise-to-signal ``ratios`` include any known noise."""
        return Points(sites, torch.stack([rows.to(ratios), ratios], -1))

    def by_name(self) -> dict[str, ConstrainedParameter]:
        raw_name = "raw_nugget" if isinstance(self.noise, NuggetNoise) else "raw_noise"
        return {} if self.noise is None else {"nugget": ConstrainedParameter(self.noise, raw_name)}

    def search_range(self, name: str, sites: Tensor, variance: Tensor) -> SearchRange:
        unit, least = (1.0, 1e-10) if isinstance(self.noise, NuggetNoise) else (variance, 1e-14)
        return SearchRange(START_NUGGET * unit, least / START_NUGGET, 1e3 / START_NUGGET, 5.0)

    def block(self, first: Points, second: Points) -> Tensor:
        return first.columns[..., 1:] * (first.columns[..., :1] == second.columns[..., :1].mT)

    def draw(self, draws: Draws) -> Callable[[Points], Tensor]:
        return lambda points: points.columns[:, 1:].sqrt() * draws.normals(points.columns[:, 0])
