"""Totals and averages over regions. Errors within a region go together, so their variances do not add."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torch_muygps._support.checks import (
    as_targets,
    as_tensor,
    check_finite,
    check_level,
    describe_rows,
    require_memory,
)
from torch_muygps.core.local.groups import distinct_labels
from torch_muygps.core.local.simulate import Simulator
from torch_muygps.errors import InputError


@dataclass(frozen=True)
class Estimate:
    """One quantity in each of ``r`` regions, known by its ``draws``: ``count x r``, or ``count x r x m``."""

    draws: Tensor

    def __repr__(self) -> str:
        return f"Estimate(mean={self.mean}, stddev={self.stddev})"

    @property
    def mean(self) -> Tensor:
        """The expected value in each region."""
        return self.draws.mean(0)

    @property
    def stddev(self) -> Tensor:
        """Its standard deviation."""
        return self.draws.std(0, correction=0)

    def quantile(self, probability: float) -> Tensor:
        """The value that the truth stays below with this probability."""
        share = check_level(probability, "probability")
        return self.draws.new_tensor(
            np.quantile(self.draws.cpu().numpy(), share, 0, method="median_unbiased")
        )

    def interval(self, level: float = 0.95) -> tuple[Tensor, Tensor]:
        """The lower and upper ends of the central interval."""
        level = check_level(level)
        return self.quantile(0.5 - level / 2), self.quantile(0.5 + level / 2)


def as_columns(estimates: dict[str, Estimate], level: float) -> dict[str, np.ndarray]:
    """Each estimate's mean, standard deviation and interval at ``level``, as flat columns named after it."""
    columns = {}
    for name, estimate in estimates.items():
        parts = estimate.mean, estimate.stddev, *estimate.interval(level)
        for suffix, part in zip(("", "_sd", "_lower", "_upper"), parts, strict=True):
            columns[name + suffix] = part.flatten().cpu().numpy()
    return columns


@dataclass(frozen=True)
class RegionalTotals:
    """What ``LocalMuyGP.totals`` returns.

    Attributes:
        labels: The ``r`` regions, in the order in which they first come.
        size: The sum of the weights in each, which is by default its number of points.
        total: The weighted sum of the values in each.
    """

    labels: list[Any]
    size: Tensor
    total: Estimate

    @property
    def average(self) -> Estimate:
        """The total over the size."""
        return Estimate(self.total.draws / self.size.reshape(-1, *[1] * (self.total.draws.ndim - 2)))

    def to_frame(self, level: float = 0.95) -> pd.DataFrame:
        """A row for each region, or for each region and output, with intervals at ``level``."""
        shape = self.total.mean.shape
        columns = as_columns({"total": self.total, "average": self.average}, level)
        index = pd.Index(self.labels, name="region")
        if len(shape) > 1:
            index = pd.MultiIndex.from_product([index, range(shape[1])], names=["region", "output"])
        return pd.DataFrame(
            {"size": self.size.repeat_interleave(shape[1:].numel()).cpu().numpy(), **columns}, index
        )


@torch.no_grad()
def regional_totals(
    simulation: Simulator,
    X: Any,
    regions: Any,
    weights: Any,
    quantities: Sequence[Callable[[Tensor], Tensor] | None],
    *,
    covariates: Any,
    groups: Any,
    observation_noise: Any,
    progress: bool | None,
    **sizes: Any,
) -> list[RegionalTotals]:
    """Add up each of ``quantities`` over each draw, and over its mirror image. See ``LocalMuyGP.totals``."""
    data = simulation.data
    points = data.queries(X)
    found, labels = (
        (np.zeros(len(points), np.int64), ["all"])
        if regions is None
        else distinct_labels(regions, "regions", len(points))
    )
    given_weights = as_tensor(1.0 if weights is None else weights, "weights").detach()
    each = (
        check_finite(given_weights, "weights")
        if given_weights.ndim == 0
        else as_targets(given_weights, "weights", rows=len(points))
    )
    if each.numel() > max(len(points), 1) or (each < 0).any():
        cause = f"is negative in {describe_rows(each < 0)}" if (each < 0).any() else "has several columns"
        raise InputError(f"weights must be one area or volume for each point, but it {cause}.")
    # Points outside every region go to a last one, which is dropped.
    places = torch.from_numpy(np.where(found < 0, len(labels), found)).to(data.device)
    each = each.flatten().to(data.device, torch.float64).expand(len(points))
    size = each.new_zeros(len(labels) + 1).index_add_(0, places, each)[:-1]
    if (size == 0).any():
        raise InputError(f"The region {labels[int(size.argmin())]!r} has no weight, and so no average.")
    require_memory(
        48 * len(quantities) * simulation.count * (len(labels) + 1) * data.outputs,
        f"Keeping {2 * simulation.count:,} totals for each of {len(labels):,} regions",
        "Lower count, or take fewer regions at a time.",
    )
    sums = each.new_zeros(len(quantities), simulation.count, 2, len(labels) + 1, data.outputs)
    chunks = simulation.in_chunks(points, covariates, groups, observation_noise, None, progress, **sizes)
    for rows, given, block in chunks:
        errors = simulation.errors(given, block)
        for side, sign in enumerate((1, -1)):
            values = simulation.values(given, sign * errors)
            for of, own in zip(quantities, sums, strict=True):
                terms = _quantity(of, values, data.flat_targets) * each[rows, None]
                own[block.start : block.stop, side].index_add_(1, places[rows], terms)
    draws = sums.flatten(1, 2)[:, :, :-1]
    return [
        RegionalTotals(labels, size, Estimate(own[..., 0] if data.flat_targets else own)) for own in draws
    ]


def _quantity(of: Callable[[Tensor], Tensor] | None, values: Tensor, is_flat: bool) -> Tensor:
    if of is None:
        return values
    shown = values[..., 0] if is_flat else values
    result = as_tensor(of(shown), "The result of of")
    if result.shape != shown.shape or not result.isfinite().all():
        raise InputError("of must turn each value into one finite number, as lambda depth: depth > 0 does.")
    return result.reshape(values.shape).to(values)
