"""Conditional simulation at linear cost.

The error of a local prediction is ``f(z) - w' (f(N) + noise)``. The same expression of a draw of the prior
has the same distribution, so the predicted mean plus that is a draw given the data (Matheron's rule). A draw
is a function of the place alone: it does not depend on which other points are asked for.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cache
from typing import Any, NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import embedding_bag

from torch_muygps._support.checks import check_count, describe_rows, require_memory
from torch_muygps._support.progress import progress_bar
from torch_muygps._support.seeding import keyed_normals
from torch_muygps.core.common import as_noise
from torch_muygps.core.digests import place_keys
from torch_muygps.core.local.cautions import is_untested, warn_of_covariates, warn_of_distance
from torch_muygps.core.local.data import TrainingData
from torch_muygps.core.local.groups import look_up_groups
from torch_muygps.core.local.joint import Joint, joint
from torch_muygps.core.local.predict import chunks_of
from torch_muygps.core.local.process import LocalProcess
from torch_muygps.core.terms.base import Draws
from torch_muygps.core.terms.nugget import Nugget
from torch_muygps.distributions import StandardNormal
from torch_muygps.errors import NumericalError

BLOCK = 32
"""This many draws share their waves. Each block has new ones, so that their errors average out."""

_NEIGHBORS_PER_CHUNK = 2**21
_WIDEST_NORMAL, _KNOTS = 8.0, 4096
# Streams of random numbers. A history takes two, and the terms that name none of their own come last.
_KERNEL_AND_NUGGET, _NEW_NOISE, _HISTORY, _COEFFICIENTS = 0, 2, 3, 5


class Conditioning(NamedTuple):
    """What all draws at ``q`` points share.

    Attributes:
        joint: Their predictions and kriging weights.
        used: The rows of the joint's table that are some point's neighbour.
        places: Each neighbour's place among those, ``q x k``.
        noise: The variance to add to each, ``q x m``, if observations are drawn.
        keys: What identifies each such observation, ``q``.
        sizes: A family's exposure or trials, ``q x 1``, if they are not 1.
    """

    joint: Joint
    used: Tensor
    places: Tensor
    noise: Tensor | None
    keys: Tensor | None
    sizes: Tensor | None


class Simulator(Protocol):
    """What ``simulate`` and ``regional_totals`` need. ``Simulation`` describes each part."""

    @property
    def data(self) -> TrainingData: ...

    @property
    def count(self) -> int: ...

    @property
    def in_chunks(self) -> Callable[..., Iterator[tuple[slice | Tensor, Any, range]]]: ...

    def errors(self, given: Any, block: range) -> Tensor: ...

    def values(self, given: Any, errors: Tensor) -> Tensor: ...


def blocks_of(count: int) -> list[range]:
    """The numbers of ``count`` draws, in the sets that share their waves."""
    return [range(start, min(start + BLOCK, count)) for start in range(0, count, BLOCK)]


def in_data_units(data: TrainingData, features: Tensor, values: Tensor) -> Tensor:
    """``draws x q x m`` values at transformed inputs, in the data's units and within its limits."""
    if data.transforms.outcome is not None:
        values = data.transforms.outcome.untransform(values, X=features)[0]
    if not values.isfinite().all():
        raise NumericalError(
            f"A draw is not finite in {describe_rows(~values.isfinite().all(0))} of a chunk."
        )
    return values if data.limits is None else values.clamp(*data.limits)


@dataclass(frozen=True)
class Simulation:
    """The first ``count`` of the draws that ``seed`` stands for."""

    process: LocalProcess
    count: int
    seed: int

    @property
    def data(self) -> TrainingData:
        return self.process.data

    def condition(
        self,
        X: Tensor,
        covariates: Tensor | None,
        known: Tensor | None = None,
        keys: Tensor | None = None,
        groups: Tensor | None = None,
        sizes: Tensor | None = None,
    ) -> Conditioning:
        """Prepare to draw at ``q x d`` checked points: observations if they have ``keys``."""
        hyper, result = self.process.hyper, joint(self.process, None, X, covariates, groups)
        is_used = torch.bincount(result.neighbors.flatten(), minlength=len(result.field.sites)) > 0
        noise = None
        if keys is not None or hyper.family is not None:
            transforms = self.process.data.transforms
            known = (
                self.process.data.typical_noise()
                if known is None
                else transforms.noise(result.features, result.mean.T, known)
            )
            factor = None if result.factor is None else result.factor.T
            unshared = hyper.shared_sum.query_noise(result.queries)[:, None] * hyper.scale()
            noise = hyper.predictive_variance(unshared, known, factor=factor)
        return Conditioning(
            result, is_used.nonzero()[:, 0], (is_used.cumsum(0) - 1)[result.neighbors], noise, keys, sizes
        )

    def errors(self, given: Conditioning, block: range) -> Tensor:
        """A block's departures from the mean, ``draws x q x m``, in the units of ``train_targets``.

        A family's observations have a second column of normal values, which decide their own chance.
        """
        result, scale, standard = given.joint, self.process.hyper.scale(), self.process.standard_error()
        columns = []
        for output in range(len(scale)):
            own = output % len(result.weights)
            spread = (scale[output] * (1 if result.factor is None else result.factor[output])).sqrt()
            error = self._stationary_errors(given, block, output, own) * spread.reshape(-1, 1)
            variance = spread.square() * result.variance[output % len(result.variance)]
            if given.noise is not None and given.keys is not None:
                fresh = keyed_normals((self.seed, output, _NEW_NOISE), given.keys, block)
                error, variance = (
                    error + given.noise[:, output, None].sqrt() * fresh,
                    variance + given.noise[:, output],
                )
            if standard.tail:
                error = error * _tail_factor(standard, error / variance.sqrt()[:, None])
            columns.append(error.T)
        if self.process.hyper.family is not None and given.keys is not None:
            columns.append(keyed_normals((self.seed, 1, _NEW_NOISE), given.keys, block).T)
        return torch.stack(columns, -1)

    def _stationary_errors(self, given: Conditioning, block: range, output: int, own: int) -> Tensor:
        """``q x draws``, at unit scale. ``own`` says which of the joint's weights serve this output."""
        result, used, hyper = given.joint, given.used, self.process.hyper
        origin, total = self.process.data.first_site(), hyper.sum_of(output)
        may_compile = origin.device.type == "cpu" and self.process.engine_name != "torch"
        draws = Draws(self.seed, output, block, _KERNEL_AND_NUGGET, origin, may_compile)
        noise = result.noise.new_zeros(len(used)).scatter_(
            0, given.places.flatten(), result.noise[own].detach().flatten()
        )
        sites = result.field.sites[used]
        observed, truth = hyper.terms[1].draw(draws)(Nugget.at(sites, result.rows[used], noise)), 0.0
        pairs = zip(total.split(sites), total.split(result.queries), strict=True)
        for place, ((term, seen), (_, asked)) in enumerate(pairs):
            stream = term.stream or _COEFFICIENTS + place
            prior = term.draw(replace(draws, stream=stream) if place else draws)
            observed, truth = observed + prior(seen), truth + prior(asked)
        error = truth - embedding_bag(
            given.places, observed, per_sample_weights=result.weights[own], mode="sum"
        )
        if width := (loadings := result.loadings[output % len(result.loadings)]).shape[1]:
            normals = replace(draws, stream=_COEFFICIENTS).normals(torch.arange(width, device=origin.device))
            error = error + loadings @ normals
        for stream, (between, variance) in enumerate(result.trend_errors, _HISTORY):
            error = error + variance[:, output, None].clamp_min(1e-300).sqrt() * between.draw(
                replace(draws, stream=stream)
            )
        return error

    def values(self, given: Conditioning, errors: Tensor) -> Tensor:
        """The draws with these ``errors``, in the data's units and within its limits."""
        values = given.joint.mean.T + errors
        if (family := self.process.hyper.family) is not None and given.noise is not None:
            f, size = values[..., :1], errors.new_ones(()) if given.sizes is None else given.sizes
            if given.keys is None:
                values = size * family.log_rate(f, given.noise).exp()
            else:
                parts = [part.cpu().numpy() for part in (f, size, torch.special.ndtr(errors[..., 1:]))]
                values = f.new_tensor(family.law(*parts[:2]).ppf(parts[2]))
        return in_data_units(self.data, given.joint.features, values)

    def in_chunks(
        self,
        X: Tensor,
        covariates: Any,
        groups: Any,
        observation_noise: Any,
        chunk_size: int | None,
        progress: bool | None,
        **sizes: Any,
    ) -> Iterator[tuple[slice | Tensor, Conditioning, range]]:
        """Go through the checked points ``X`` and the blocks. ``LocalMuyGP.simulate`` describes the rest."""
        process, data = self.process, self.process.data
        covariates, known, keys = data.covariates_at(covariates, X), None, None
        if not isinstance(observation_noise, bool | np.bool_):
            known = as_noise(observation_noise, "observation_noise", len(X), data.outputs, data.device)
        if known is not None or observation_noise:
            keys = place_keys(X)
        size = process.sizes_at(X, known, keys is not None, **sizes)
        codes = look_up_groups(groups, "groups", len(X), data.group_labels)
        is_patched = process.is_patched(process.rule)
        k = min(process.rule.rows * (1 + is_patched), data.count)
        step = (
            max(1, _NEIGHBORS_PER_CHUNK // k) if chunk_size is None else check_count(chunk_size, "chunk_size")
        )
        with torch.no_grad():
            if len(X):
                warn_of_distance(
                    process, is_untested(process, process.index().query(data.embed(X), 1)[0][:, 0])
                )
                warn_of_covariates(process, covariates)
        with progress_bar("simulate", len(X) * self.count, progress, unit="value") as bar:
            for rows in chunks_of(X, step, is_patched):
                given = self.condition(
                    X[rows],
                    *(
                        None if part is None else part[rows]
                        for part in (covariates, known, keys, codes, size)
                    ),
                )
                for block in blocks_of(self.count):
                    yield rows, given, block
                    bar.update(len(given.places) * len(block))


@torch.no_grad()
def simulate(simulation: Simulator, X: Any, *options: Any, **sizes: Any) -> Tensor:
    """All the draws, ``count x q x m`` or ``count x q``. ``options`` are those of ``in_chunks``."""
    data, count = simulation.data, simulation.count
    points = data.queries(X)
    dtype = torch.promote_types(points.dtype, data.transforms.dtype)
    require_memory(
        len(points) * (count * data.outputs * dtype.itemsize + 64),
        f"Keeping {count:,} draws at {len(points):,} points",
        "Lower count, simulate a part at a time with the same seed, or use totals, which keeps only sums.",
    )
    draws = points.new_empty(count, len(points), data.outputs, dtype=dtype)
    for rows, given, block in simulation.in_chunks(points, *options, **sizes):
        draws[block.start : block.stop, rows] = simulation.values(given, simulation.errors(given, block)).to(
            dtype
        )
    return draws[..., 0] if data.flat_targets else draws


@cache
def _tail_table(standard: StandardNormal) -> Tensor:
    sizes = torch.linspace(0, _WIDEST_NORMAL, _KNOTS, dtype=torch.float64).clamp_min(1e-4)
    return -standard.quantile(StandardNormal().cdf(-sizes)) / sizes


def _tail_factor(standard: StandardNormal, normals: Tensor) -> Tensor:
    """What turns each standard normal value into the ``standard`` one of the same probability."""
    table, places = _tail_table(standard).to(normals), normals.abs() * ((_KNOTS - 1) / _WIDEST_NORMAL)
    below = places.detach().long().clamp_max(_KNOTS - 2)
    return torch.lerp(table[below], table[below + 1], (places - below).clamp_max(1))
