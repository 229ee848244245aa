"""What is joint across sites and variables: the posterior, and draws by Matheron's rule."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import embedding_bag

from torch_muygps._support.checks import require_memory
from torch_muygps._support.progress import progress_bar
from torch_muygps.core.cokriging.covariance import NO_ROW
from torch_muygps.core.cokriging.process import Cokriged, Cokriging
from torch_muygps.core.digests import place_keys
from torch_muygps.core.local.data import TrainingData
from torch_muygps.core.local.simulate import blocks_of, in_data_units
from torch_muygps.core.normals import UnflooredMultitaskNormal, UnflooredNormal
from torch_muygps.core.terms.base import Draws, Points
from torch_muygps.errors import InputError
from torch_muygps.kriging.joint import prepare
from torch_muygps.kriging.joint_operator import JointCovariance
from torch_muygps.kriging.problem import KernelField

_NUGGET, _NEW_NUGGET, _MEANS = 2, 3, 4  # Streams of random numbers, after those of the two correlations.


def as_switch(observation_noise: Any) -> bool:
    """Check that it is no variance."""
    if not isinstance(observation_noise, bool | np.bool_):
        raise InputError("observation_noise must be True or False with cokriging, which learns the noise.")
    return bool(observation_noise)


def joint_normal(process: Cokriging, X: Tensor, outputs: list[int], is_observed: bool) -> UnflooredNormal:
    """The distribution of these ``outputs`` at ``... x q x d`` points, in the units of ``train_targets``."""
    shape, k = X.shape[:-1], process.size
    if not shape.numel():
        raise InputError("X must hold at least one point.")
    size = shape.numel() * k * (48 * process.data.outputs + 100 * k * torch.is_grad_enabled())
    require_memory(size, f"A joint distribution of {shape.numel():,} points", "Use predict or simulate.")
    found = process.at(process.data.embed(X).flatten(0, -2))
    points, variance = found.points, found.variance
    if is_observed:
        own = NO_ROW - 1 - torch.arange(len(points), device=X.device)[:, None]
        rows = torch.where(found.is_new, own, points[..., -2])
        points = torch.cat([points[..., :-2], rows[..., None], points[..., -1:]], -1)
        variance = variance + found.is_new * process.kernel.matrices[_NUGGET].diagonal()
    used, places = found.neighbors.unique(return_inverse=True)
    field = KernelField(process.points_of(used), variance, process.kernel, variance.new_zeros(()))
    correlator, theta, sites, points = prepare(field, points, "torch")
    parts = points, places[:, None].expand_as(found.weights), found.weights, torch.zeros_like(found.weights)
    covariance = JointCovariance(
        *(
            part[:, outputs].reshape(*shape[:-1], shape[-1] * len(outputs), *part.shape[2:])
            for part in (*parts, variance, process.unit.expand_as(variance), found.loadings)
        ),
        sites=sites,
        theta=theta,
        correlator=correlator,
        result_dtype=X.dtype,
    )
    mean = (process.mean + process.unit * found.mean)[:, outputs].unflatten(0, shape).to(X.dtype)
    if len(outputs) == 1:
        return UnflooredNormal(mean[..., 0], covariance)
    return UnflooredMultitaskNormal(mean, covariance, interleaved=True)


class _Given(NamedTuple):
    """What all draws at the points ``X`` share. Observations have ``keys``."""

    X: Tensor
    found: Cokriged
    keys: Tensor | None


@dataclass(frozen=True)
class JointSimulation:
    """The first ``count`` of the draws that ``seed`` stands for. It is a ``Simulator``."""

    process: Cokriging
    count: int
    seed: int

    @property
    def data(self) -> TrainingData:
        return self.process.data

    def in_chunks(
        self,
        X: Tensor,
        covariates: Any,
        groups: Any,
        observation_noise: Any,
        chunk_size: int | None,
        progress: bool | None,
        **_: Any,
    ) -> Iterator[tuple[slice | Tensor, _Given, range]]:
        keys = place_keys(X) if as_switch(observation_noise) else None
        with progress_bar("simulate", len(X) * self.count, progress, unit="value") as bar:
            for rows in self.process.chunks(len(X), chunk_size):
                found = self.process.at(self.data.embed(X[rows]))
                for block in blocks_of(self.count):
                    yield rows, _Given(X[rows], found, None if keys is None else keys[rows]), block
                    bar.update(len(found.mean) * len(block))

    def errors(self, given: _Given, block: range) -> Tensor:
        (_, found, keys), kernel, m = given, self.process.kernel, self.data.outputs
        sites, every = self.process.search.sites, torch.arange(m, device=found.mean.device)
        draws = Draws(self.seed, 0, block, 0, sites[:1], sites.device.type == "cpu")
        rows, places = (found.neighbors // m).unique(return_inverse=True)
        asked = found.points[:, 0, :-2]
        both = Points(torch.cat([sites[rows], asked]), rows[:0])
        seen, truth = (kernel.draw(draws, 0, both) + kernel.draw(draws, 1, both)).split(
            [len(rows), len(asked)]
        )
        seen = seen + kernel.draw(draws, _NUGGET, Points(asked, rows[:, None]))
        samples = kernel.draw(draws, _NUGGET, Points(asked, found.points[..., -2].reshape(-1, 1)))
        truth = truth + samples.unflatten(0, (-1, m))[:, every, every]
        if keys is not None:
            fresh = Draws(self.seed, 0, block, _NEW_NUGGET - _NUGGET, sites[:1], False)
            truth = truth + found.is_new[..., None] * kernel.draw(
                fresh, _NUGGET, Points(asked, keys[:, None])
            )
        bags = (places * m + found.neighbors % m).repeat_interleave(m, 0)
        kriged = embedding_bag(
            bags, seen.flatten(0, 1), per_sample_weights=found.weights.flatten(0, 1), mode="sum"
        )
        means = Draws(self.seed, 0, block, _MEANS, sites[:1], False).normals(every)
        return (truth - kriged.view_as(truth) + found.loadings @ means).permute(2, 0, 1)

    def values(self, given: _Given, errors: Tensor) -> Tensor:
        return in_data_units(
            self.data, given.X, self.process.mean + self.process.unit * (given.found.mean + errors)
        )
