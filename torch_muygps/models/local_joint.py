"""``LocalMuyGP`` in evaluation mode: the joint distribution at batches of points, under autograd."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import torch
from linear_operator.operators import DenseLinearOperator, LinearOperator
from torch import Tensor

from torch_muygps.checks import require_memory
from torch_muygps.errors import InputError, NumericalError
from torch_muygps.kriging.batched import krige_batched
from torch_muygps.kriging.engines import warn_of_jitter
from torch_muygps.kriging.joint import prepare
from torch_muygps.kriging.joint_operator import JointCovariance
from torch_muygps.kriging.problem import PIVOT_FLOOR, Field
from torch_muygps.kriging.weights import local_weights, neighbor_noise
from torch_muygps.models.local_held_out import gather
from torch_muygps.models.local_transforms import features

if TYPE_CHECKING:
    from torch_muygps.models.local import LocalMuyGP


class Fantasies(NamedTuple):
    """Further observations, whose batch shapes broadcast. They compete with the data to be neighbours.

    Attributes:
        inputs: ``... x r x d``, with any covariates as further columns.
        targets: ``... x r x m``, in the units of ``train_targets``.
        noise: The variance beyond the learned noise, ``... x r x m``, or None.
    """

    inputs: Tensor
    targets: Tensor
    noise: Tensor | None

    @property
    def batch_shape(self) -> torch.Size:
        return torch.broadcast_shapes(*(part.shape[:-2] for part in self if part is not None))


class Joint(NamedTuple):
    """The ``mean`` (``... x m x q``) at transformed ``points``, and what its covariance is made of."""

    mean: Tensor
    points: Tensor
    field: Field
    queries: Tensor
    neighbors: Tensor
    weights: Tensor
    noise: Tensor
    variance: Tensor

    def covariance(
        self, scale: Tensor, outputs: int | list[int], dtype: torch.dtype, products: str
    ) -> LinearOperator:
        """The covariance of one output (``... x q x q``) or a list of them (``... x m x q x q``).

        ``scale`` broadcasts to the mean's shape, and ``products`` is one of ``joint.PRODUCTS``.
        """
        chosen = torch.arange(self.mean.shape[-2])[outputs].tolist()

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
        correlator, theta, sites, queries = prepare(self.field, self.queries, products)
        parts = (queries.unsqueeze(-3), self.neighbors.unsqueeze(-3), self.weights, self.noise)
        points, neighbors, weights, noise = map(select, parts)
        return JointCovariance(
            *(points, neighbors, weights, noise, variance, scale.sqrt()),
            sites=sites,
            theta=theta,
            correlator=correlator,
            result_dtype=dtype,
        )


class _Neighborhoods(NamedTuple):
    """Each query's ``neighbors`` in a table of ``sites`` with ``residuals`` and known ``noise``; and the part
    of its mean that comes from fantasies, as their ``slots`` among ``values`` (``... x r + 1 x m``)."""

    field: Field
    neighbors: Tensor
    residuals: Tensor
    noise: Tensor | None
    slots: Tensor | None = None
    values: Tensor | None = None


def _mean_at(model: LocalMuyGP, points: Tensor, covariates: Tensor | None) -> Tensor:
    if covariates is not None:
        covariates = covariates.expand(*points.shape[:-1], -1).flatten(0, -2)
    return model.mean_at(points.flatten(0, -2), covariates).unflatten(0, points.shape[:-1])


def _neighborhoods(model: LocalMuyGP, queries: Tensor) -> _Neighborhoods:
    index = model.neighbor_index()
    found = index.query(queries.flatten(0, -2), model.nn_count)
    distances, rows = (part.unflatten(0, queries.shape[:-1]) for part in found)
    data, places = gather(model, rows) if rows.numel() else (model.observations(rows.new_zeros(1)), rows)
    field = model.fields(data)[0]
    if model.fantasies is None:
        return _Neighborhoods(field, places, data.residuals, data.noise)

    inputs, targets, noise = model.fantasies
    dim, (count, outputs) = model.train_inputs[0].shape[1], targets.shape[-2:]
    points = features(model, inputs[..., :dim], observed=True)
    values = targets - _mean_at(model, points, None if model.covariates is None else inputs[..., dim:])
    # Fantasies that differ only in their values share their weights.
    shape = torch.broadcast_shapes(inputs.shape[:-1], () if noise is None else noise.shape[:-1])
    sites = model.to_sites(points, "X").expand(*shape, -1)
    reach = (index.locate(queries)[..., None, :] - index.locate(sites)[..., None, :, :]).norm(dim=-1)
    added = len(data.sites) + torch.arange(shape.numel(), device=rows.device).view(shape).unsqueeze(-2)
    batch = reach.shape[:-1]
    nearest = torch.cat([distances.expand(*batch, -1), reach], -1).argsort(dim=-1, stable=True)
    nearest = nearest[..., : model.nn_count]
    neighbors = torch.cat([places.expand(*batch, -1), added.expand(*batch, -1)], -1).gather(-1, nearest)
    slots = nearest - rows.shape[-1]
    if noise is not None:
        known = torch.zeros_like(data.residuals) if data.noise is None else data.noise
        noise = torch.cat([known, noise.double().expand(*shape, outputs).flatten(0, -2)])
    return _Neighborhoods(
        replace(field, sites=torch.cat([data.sites, sites.flatten(0, -2)])),
        neighbors,
        torch.nn.functional.pad(data.residuals, (0, 0, 0, shape.numel())),
        noise,
        slots.where(slots >= 0, count),
        torch.nn.functional.pad(values, (0, 0, 0, 1)),
    )


def _residual_mean(near: _Neighborhoods, weights: Tensor) -> Tensor:
    """Apply ``... x (1 or m) x q x k`` weights, giving ``... x m x q``."""
    columns = near.residuals.unbind(1)
    each = weights.expand(*weights.shape[:-3], len(columns), -1, -1).unbind(-3)
    mean = torch.stack(
        [(w * column[near.neighbors]).sum(-1) for w, column in zip(each, columns, strict=True)], -2
    )
    if near.slots is None or near.values is None:
        return mean
    on_fantasies = weights.new_zeros(*weights.shape[:-1], near.values.shape[-2])
    on_fantasies = on_fantasies.scatter_add(-1, near.slots.unsqueeze(-3).expand_as(weights), weights)
    return mean + (on_fantasies @ near.values.mT[..., None])[..., 0]


def joint(model: LocalMuyGP, X: Tensor, covariates: Tensor | None) -> Joint:
    """Predict at ``... x q x d`` checked points, in the units of ``train_targets``."""
    try:
        batch = torch.broadcast_shapes(X.shape[:-2], model.batch_shape)
    except RuntimeError:
        raise InputError(
            f"X has batch shape {tuple(X.shape[:-2])}, which does not broadcast with this fantasy model's "
            f"{tuple(model.batch_shape)}."
        ) from None
    count = batch.numel() * X.shape[-2]
    require_memory(
        8 * count * min(model.nn_count, model.num_observations) * (6 + 2 * model.num_outputs),
        f"A joint distribution of {count:,} points",
        "Use predict, which works in chunks.",
    )
    points = features(model, X, observed=False)
    queries = model.to_sites(points, "X")
    near = _neighborhoods(model, queries)
    neighbors, nugget = near.neighbors, model.nugget()
    flat = queries.expand(*neighbors.shape[:-1], -1).flatten(0, -2), neighbors.flatten(0, -2)
    fused = model.choose_engine(*flat[1].shape) is not krige_batched
    solved, noises = [], []
    for output in range(1 if model.noise_is_relative and near.noise is None else model.num_outputs):
        field = replace(near.field, nugget=nugget[output], noise=None, noise_factor=None)
        if near.noise is not None:
            ratios = (nugget[output] + near.noise[:, output] / model.scale()[output]).clamp_min(0)
            field = replace(field, nugget=nugget.new_zeros(()), noise=ratios)
        solved.append(local_weights(field, *flat, fused))
        noises.append(neighbor_noise(field, neighbors))
    weights, variance, jitter = (
        torch.stack(parts).unflatten(1, neighbors.shape[:-1]).movedim(0, neighbors.ndim - 2)
        for parts in zip(*solved, strict=True)
    )
    warn_of_jitter(jitter.amax(-2))
    mean = _residual_mean(near, weights) + _mean_at(model, points, covariates).mT
    if not (mean.isfinite().all() and variance.isfinite().all()):
        raise NumericalError(
            f"The prediction is not finite. Check the hyperparameters: {model.hyperparameters()}."
        )
    noise = noises[0].unsqueeze(-3) if len(noises) == 1 else torch.stack(noises, -3)
    # The floor keeps the gradient of a standard deviation finite at an observed point.
    return Joint(
        mean, points, near.field, queries, neighbors, weights, noise, variance.clamp_min(PIVOT_FLOOR)
    )
