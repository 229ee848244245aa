"""Evaluation mode: the joint distribution at batches of points, under autograd."""

from dataclasses import replace
from typing import Any, NamedTuple

import torch
from linear_operator.operators import (
    CatLinearOperator,
    DenseLinearOperator,
    DiagLinearOperator,
    InterpolatedLinearOperator,
    LinearOperator,
)
from torch import Tensor

from torch_muygps._support.checks import require_memory
from torch_muygps.core.local.fantasy import Fantasies
from torch_muygps.core.local.process import LocalProcess
from torch_muygps.errors import InputError, NumericalError
from torch_muygps.kriging.batched import krige_batched
from torch_muygps.kriging.dense import FEWEST_SITES, weights_with_added
from torch_muygps.kriging.engines import warn_of_jitter
from torch_muygps.kriging.joint import prepare
from torch_muygps.kriging.joint_operator import JointCovariance
from torch_muygps.kriging.problem import PIVOT_FLOOR, Field, noise_ratio
from torch_muygps.kriging.weights import local_weights

_LARGEST_DENSE_STACK = 1024


class Joint(NamedTuple):
    """The ``mean`` (``... x m x q``) at transformed inputs, any local scale in that shape, and what
    the stationary covariance is made of. ``rows`` has the training row of each site in the field, and
    ``own_fields`` has each output's, if their kernels differ."""

    mean: Tensor
    factor: Tensor | None
    features: Tensor
    field: Field
    queries: Tensor
    neighbors: Tensor
    weights: Tensor
    noise: Tensor
    variance: Tensor
    rows: Tensor
    own_fields: list[Field] | None

    def covariance(
        self, scale: Tensor, outputs: int | list[int], dtype: torch.dtype, products: str
    ) -> LinearOperator:
        """The covariance of one output (``... x q x q``) or a list of them (``... x m x q x q``).

        ``scale`` broadcasts to the mean's shape, and ``products`` is one of ``joint.PRODUCTS``.
        """
        chosen = torch.arange(self.mean.shape[-2], device="cpu")[outputs].tolist()

        if self.own_fields is not None and isinstance(chosen, list):
            each = [self.covariance(scale, output, dtype, products) for output in chosen]
            if self.mean.shape[-1] <= _LARGEST_DENSE_STACK:
                return DenseLinearOperator(torch.stack([part.to_dense() for part in each], -3))
            return CatLinearOperator(
                *(part.unsqueeze(-3) for part in each), dim=-3, output_device=self.mean.device
            )

        def select(part: Tensor) -> Tensor:
            """From ``... x (1 or m) x q x k``, without copying what the outputs or the batches share."""
            if part.shape[-3] > 1:
                part = part[..., chosen, :, :]
            elif isinstance(chosen, int):
                part = part[..., 0, :, :]
            return part.expand(*self.mean[..., chosen, :].shape, -1)

        variance, scale = (select(part[..., None])[..., 0] for part in (self.variance, scale))
        if variance.shape[-1] <= 1 or variance.numel() == 0:
            return DenseLinearOperator(torch.diag_embed(variance * scale).to(dtype))
        correlator, theta, sites, queries = prepare(
            self.field if self.own_fields is None else self.own_fields[chosen], self.queries, products
        )
        parts = (queries.unsqueeze(-3), self.neighbors.unsqueeze(-3), self.weights, self.noise)
        points, neighbors, weights, noise = map(select, parts)
        offsets = None
        if self.field.groups is not None and self.field.group_nugget is not None:
            # An error also holds its neighbours' offsets, each by its weight.
            codes, members = self.field.groups.unique(return_inverse=True)
            loadings = members[neighbors], weights * (self.field.group_nugget * scale).sqrt()[..., None]
            each = DiagLinearOperator(weights.new_ones(*weights.shape[:-2], len(codes)))
            offsets = InterpolatedLinearOperator(each, *loadings, *loadings)
            variance = (variance - offsets.diagonal() / scale).clamp_min(0)
        covariance = JointCovariance(
            *(points, neighbors, weights, noise, variance, scale.sqrt()),
            sites=sites,
            theta=theta,
            correlator=correlator,
            result_dtype=dtype,
        )
        return covariance if offsets is None else covariance + offsets.to(dtype)


class _Neighborhoods(NamedTuple):
    """What each query is predicted from.

    Attributes:
        fields: Tables of the sites in use, with those of any fantasies at their end: one, or each output's.
        rows: The training row of each of those, without the fantasies.
        neighbors: Each query's rows in that table, ``... x q x k``.
        residuals: The table's values, ``n x m``. They are zero for fantasies, whose values vary by batch.
        noise: The table's known noise, ``n x m``, or None.
        factor: Any local scale, ``... x m x q``. It comes from the real data alone.
        added: The fantasies' rows in the table, ``... x r``.
        fantasy_rows: For each neighbour, its row in ``fantasy_residuals``.
        fantasy_residuals: ``... x (r + 1) x m``. The last row is zero, and stands for any real neighbour.
    """

    fields: list[Field]
    rows: Tensor
    neighbors: Tensor
    residuals: Tensor
    noise: Tensor | None
    factor: Tensor | None
    added: Tensor | None = None
    fantasy_rows: Tensor | None = None
    fantasy_residuals: Tensor | None = None


def batched_mean(process: LocalProcess, features: Tensor, covariates: Tensor | None) -> Tensor:
    """The prior mean at ``... x q x d`` transformed inputs, as ``... x q x m``."""
    if covariates is not None:
        covariates = covariates.expand(*features.shape[:-1], -1).flatten(0, -2)
    return process.mean_at(features.flatten(0, -2), covariates).unflatten(0, features.shape[:-1])


def _neighborhoods(
    process: LocalProcess, fantasies: Fantasies | None, queries: Tensor, groups: Tensor | None
) -> _Neighborhoods:
    index = process.index()
    found = process.rule.select(index, queries.flatten(0, -2))
    distances, rows = (part.unflatten(0, queries.shape[:-1]) for part in found)
    if rows.numel() >= process.data.count:
        used, places = torch.arange(process.data.count, device=rows.device), rows
        seen = process.observations(sites=None if torch.is_grad_enabled() else index.sites)
    else:  # The table needs a site even if there is no query.
        used, places = rows.unique(return_inverse=True) if rows.numel() else (rows.new_zeros(1), rows)
        seen = process.observations(used)
    fields, factor = process.fields(seen), None
    if process.hyper.has_local_scale and rows.numel():
        flat = queries.flatten(0, -2), places.flatten(0, -2)
        factor = process.local_factor(
            process.krige(fields, *flat, process.engine(*flat[1].shape), groups=groups)
        )
        factor = None if factor is None else factor.unflatten(0, queries.shape[:-1]).mT
    if fantasies is None:
        return _Neighborhoods(fields, used, places, seen.residuals, seen.noise, factor)

    inputs, targets, noise = fantasies
    dim, (count, outputs) = process.data.inputs.shape[1], targets.shape[-2:]
    features = process.data.transforms.features(inputs[..., :dim], observed=True)
    values = targets - batched_mean(process, features, None if seen.covariates is None else inputs[..., dim:])
    # Fantasies that differ only in their values share their weights.
    shape = torch.broadcast_shapes(inputs.shape[:-1], () if noise is None else noise.shape[:-1])
    sites = process.data.to_sites(features, "X").expand(*shape, -1)
    points, located = index.locate(queries), index.locate(sites)[..., None, :, :]
    reach = (points[..., None, :] - located).norm(dim=-1)
    added = len(seen.sites) + torch.arange(shape.numel(), device=rows.device).view(shape).unsqueeze(-2)
    batch = reach.shape[:-1]
    candidates = torch.cat(
        [part.expand(*batch, -1, -1) for part in (index.locate(seen.sites[places]), located)], -2
    )
    distances = torch.cat([distances.expand(*batch, -1), reach], -1)
    nearest = process.rule.select_among(index, points.expand(*batch, -1), candidates, distances)
    neighbors = torch.cat([places.expand(*batch, -1), added.expand(*batch, -1)], -1).gather(-1, nearest)
    chosen = nearest - rows.shape[-1]
    if noise is not None:
        known = torch.zeros_like(seen.residuals) if seen.noise is None else seen.noise
        noise = torch.cat([known, noise.double().expand(*shape, outputs).flatten(0, -2)])
    longer: dict[str, Any] = {"sites": torch.cat([seen.sites, sites.flatten(0, -2)])}
    if seen.shares is not None:
        longer["shares"] = torch.nn.functional.pad(seen.shares, (0, shape.numel()), value=1.0)
    if seen.groups is not None:  # Each fantasy is a group of its own.
        longer["groups"] = torch.cat([seen.groups, seen.groups.max() + 1 + added.flatten()])
    return _Neighborhoods(
        [replace(field, **longer) for field in fields],
        used,
        neighbors,
        torch.nn.functional.pad(seen.residuals, (0, 0, 0, shape.numel())),
        noise,
        factor,
        added[..., 0, :],
        chosen.where(chosen >= 0, count),
        torch.nn.functional.pad(values, (0, 0, 0, 1)),
    )


def _weights(
    process: LocalProcess, near: _Neighborhoods, field: Field, queries: Tensor, groups: Tensor | None
) -> tuple[Tensor, Tensor, Tensor]:
    """The ``local_weights`` of ``... x q x d`` queries, with all batches in one row."""
    neighbors, count = near.neighbors, process.data.count
    added, fantasy_rows = near.added, near.fantasy_rows
    is_large = count >= FEWEST_SITES and neighbors.numel() > 0
    if (
        is_large
        and added is not None
        and fantasy_rows is not None
        and neighbors.shape[-1] == count + added.shape[-1]
    ):
        weights, variance, jitter = weights_with_added(field, queries, added)
        weights = weights.gather(-1, neighbors.where(neighbors < count, count + fantasy_rows))
        return weights.flatten(0, -2), variance.flatten(), jitter.flatten()
    flat = queries.expand(*neighbors.shape[:-1], -1).flatten(0, -2), neighbors.flatten(0, -2)
    return local_weights(field, *flat, process.engine(*flat[1].shape) is not krige_batched, groups)


def _residual_mean(near: _Neighborhoods, weights: Tensor) -> Tensor:
    """Apply ``... x (1 or m) x q x k`` weights, giving ``... x m x q``."""
    columns = near.residuals.unbind(1)
    each = weights.expand(*weights.shape[:-3], len(columns), -1, -1).unbind(-3)
    mean = torch.stack(
        [(w * column[near.neighbors]).sum(-1) for w, column in zip(each, columns, strict=True)], -2
    )
    if near.fantasy_rows is None or near.fantasy_residuals is None:
        return mean
    on_fantasies = weights.new_zeros(*weights.shape[:-1], near.fantasy_residuals.shape[-2])
    on_fantasies = on_fantasies.scatter_add(-1, near.fantasy_rows.unsqueeze(-3).expand_as(weights), weights)
    return mean + (on_fantasies @ near.fantasy_residuals.mT[..., None])[..., 0]


def joint(
    process: LocalProcess,
    fantasies: Fantasies | None,
    X: Tensor,
    covariates: Tensor | None,
    groups: Tensor | None = None,
) -> Joint:
    """Predict at ``... x q x d`` checked points, in the units of ``train_targets``.

    With the codes of ``q`` points' ``groups``, it is the field plus their offsets that is predicted.
    """
    data, hyper = process.data, process.hyper
    own_batch = torch.Size() if fantasies is None else fantasies.batch_shape
    try:
        batch = torch.broadcast_shapes(X.shape[:-2], own_batch)
    except RuntimeError:
        raise InputError(
            f"X has batch shape {tuple(X.shape[:-2])}, which does not broadcast with this fantasy model's "
            f"{tuple(own_batch)}."
        ) from None
    count = batch.numel() * X.shape[-2]
    require_memory(
        8 * count * min(process.rule.count, data.count) * (6 + 2 * data.outputs),
        f"A joint distribution of {count:,} points",
        "Use predict, which works in chunks.",
    )
    features = data.transforms.features(X, observed=False)
    queries = process.data.to_sites(features, "X")
    if data.transforms.input is not None and queries.shape[-1] != (width := data.first_site().shape[1]):
        raise InputError(f"input_transform gives X {queries.shape[-1]} column(s), but train_X {width}.")
    near = _neighborhoods(process, fantasies, queries, groups)
    neighbors, nugget = near.neighbors, hyper.nugget()
    solved, noises = [], []
    for output in range(1 if hyper.shares_weights and near.noise is None else data.outputs):
        field = replace(
            near.fields[output % len(near.fields)], nugget=nugget[output], noise=None, noise_factor=None
        )
        if near.noise is not None:
            learned = nugget[output] if field.shares is None else nugget[output] * field.shares
            ratios = (learned + near.noise[:, output] / hyper.scale()[output]).clamp_min(0)
            field = replace(field, nugget=nugget.new_zeros(()), noise=ratios)
        solved.append(_weights(process, near, field, queries, groups))
        noises.append(noise_ratio(field, neighbors))
    weights, variance, jitter = (
        torch.stack(parts).unflatten(1, neighbors.shape[:-1]).movedim(0, neighbors.ndim - 2)
        for parts in zip(*solved, strict=True)
    )
    warn_of_jitter(jitter.amax(-2))
    mean = _residual_mean(near, weights) + batched_mean(process, features, covariates).mT
    if not (mean.isfinite().all() and variance.isfinite().all()):
        raise NumericalError(
            f"The prediction is not finite. Check the hyperparameters: {process.hyperparameters()}."
        )
    noise = noises[0].unsqueeze(-3) if len(noises) == 1 else torch.stack(noises, -3)
    # The floor keeps the gradient of a standard deviation finite at an observed point.
    return Joint(
        mean,
        near.factor,
        features,
        near.fields[0],
        queries,
        neighbors,
        weights,
        noise,
        variance.clamp_min(PIVOT_FLOOR),
        near.rows,
        near.fields if hyper.is_separate else None,
    )
