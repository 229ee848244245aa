"""Outliers as spikes in the prior mean.

Kriging would spread a gross reading over every neighbourhood that holds it, and dropping it would flatten a
real peak. So what its neighbours cannot explain goes into a bump that ends at the nearest of them.
"""

from typing import NamedTuple, Self

import torch
from torch import Tensor

from torch_muygps.core.local.data import Rows, TrainingData
from torch_muygps.kernels.metric import apply_metric
from torch_muygps.neighbors import build_index


class Spikes(NamedTuple):
    """The outliers' ``inputs`` (``o x d``) and ``targets`` (``o x m``), and the ``height`` (``o x m``) and
    ``radius`` (``o x 1``, in lengthscales) of their bumps."""

    inputs: Tensor
    targets: Tensor
    height: Tensor
    radius: Tensor

    @classmethod
    def of(cls, table: Tensor, outputs: int) -> Self:
        """The parts of the one tensor in which a model keeps them."""
        return cls(*table.split([table.shape[1] - 2 * outputs - 1, outputs, outputs, 1], dim=1))

    def table(self) -> Tensor:
        """The inverse of ``of``."""
        return torch.cat([part.to(self.inputs) for part in self], dim=1)

    def among(self, rows: Rows) -> "Spikes":
        """Those whose readings are still among the ``rows``."""
        if self.inputs.shape[1] != rows.inputs.shape[1]:
            return Spikes._make(part[:0] for part in self)
        near = torch.isin(rows.inputs[:, 0], self.inputs[:, 0].to(rows.inputs))
        rows = Rows._make(None if column is None else column[near] for column in rows)
        # A fit knows exact readings of one site by their mean.
        inputs, targets = rows.inputs.repeat(2, 1), torch.cat([rows.targets, rows.reconciled().targets])
        kept = [
            bool(
                ((inputs == site.to(inputs)).all(1) & targets.isclose(value.to(targets), atol=0).all(1)).any()
            )
            for site, value in zip(self.inputs, self.targets, strict=True)
        ]
        return Spikes._make(part[torch.tensor(kept, dtype=torch.bool)] for part in self)

    def at(self, data: TrainingData, metric: Tensor, sites: Tensor) -> Tensor:
        """Their height at ``q x d`` embedded inputs, ``q x m``."""
        centres = data.embed(self.inputs, observed=True)
        first_axis = (metric.diag() if metric.ndim == 1 else metric)[:, 0].detach()
        # One axis rules out nearly every point, at a fraction of the cost of a search.
        tops, along = (centres.detach() @ first_axis).sort().values, sites.detach() @ first_axis
        reach = self.radius.max().item() + 1e-12 * tops.abs().max().item()
        first, last = (torch.searchsorted(tops, along + side * reach) for side in (-1, 1))
        close = (first < last).nonzero()[:, 0]
        located = (apply_metric((part - centres[0]).detach(), metric) for part in (centres, sites[close]))
        nearest = build_index(next(located)).query(next(located), 1)[1][:, 0]
        squared = apply_metric(sites[close] - centres[nearest], metric).square().sum(1, keepdim=True)
        shape = (1 - squared / self.radius[nearest].double().square()).clamp_min(0).square()
        blank = sites.new_zeros(len(sites), self.height.shape[1])
        return blank.index_copy(0, close, self.height[nearest] * shape)
