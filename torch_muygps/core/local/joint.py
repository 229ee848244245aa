"""Evaluation mode: the joint distribution at batches of points, under autograd."""

from typing import Any, NamedTuple

import torch
from linear_operator.operators import CatLinearOperator, DenseLinearOperator, LinearOperator
from torch import Tensor
from torch.nn.functional import embedding_bag, pad

from torch_muygps._support.checks import require_memory
from torch_muygps.core.history.table import TrendError
from torch_muygps.core.local.fantasy import Fantasies
from torch_muygps.core.local.process import LocalProcess, Located
from torch_muygps.errors import InputError, NumericalError
from torch_muygps.kriging.blending import BlendingSolver
from torch_muygps.kriging.joint import prepare
from torch_muygps.kriging.joint_operator import JointCovariance
from torch_muygps.kriging.problem import PIVOT_FLOOR, Field, noise_ratio
from torch_muygps.kriging.solver import Solver, warn_of_jitter

_LARGEST_DENSE_STACK = 1024


class Joint(NamedTuple):
    """The ``mean`` (``... x m x q``) at transformed inputs, any local scale in that shape, and what the
    stationary covariance is made of. ``queries`` are the points of ``Located``, ``rows`` has the training row
    of each site in the field, and ``own_fields`` has each output's, if their kernels differ.

    ``variance`` is that of the whole error, as a share of the local scale. Of that, ``kriging_variance`` is
    that of the field and of the trend's coefficients, whose ``loadings`` are ``... x (1 or m) x q x r``. The
    rest is a history's ``trend_errors``, whose variances are such shares too.
    """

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
    kriging_variance: Tensor
    loadings: Tensor
    trend_errors: list[TrendError]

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
        own = select(self.kriging_variance[..., None])[..., 0]
        shared: dict[str, Any] = {
            "sites": sites,
            "theta": theta,
            "correlator": correlator,
            "result_dtype": dtype,
        }
        total = JointCovariance(
            points, neighbors, weights, noise, own, scale.sqrt(), select(self.loadings), **shared
        )
        for between, share in (error for error in self.trend_errors if error.variance.any()):
            correlator, theta, sites, queries = prepare(between.field, between.queries, products)
            shape, shared = (
                (*self.mean.shape[:-2], 1, self.mean.shape[-1], -1),
                shared | {"sites": sites, "theta": theta, "correlator": correlator},
            )
            parts = queries, between.neighbors, between.weights, noise_ratio(between.field, between.neighbors)
            share, own = (
                select(share.view(*shape[:-3], *shape[-2:]).mT[..., None]),
                select(between.variance.view(shape)),
            )
            # The square root has no slope at zero, where a query has no such error.
            amplitude = (scale * share[..., 0]).clamp_min(1e-300).sqrt()
            points, neighbors, weights, noise = (select(part.reshape(shape)) for part in parts)
            total = total + JointCovariance(
                points, neighbors, weights, noise, own[..., 0], amplitude, weights[..., :0], **shared
            )
        return total


class _Neighborhoods(NamedTuple):
    """What each query is predicted from.

    Attributes:
        fields: Tables of the sites in use, with those of any fantasies at their end.
        rows: The training row of each of those, without the fantasies.
        neighbors: Each query's rows in that table, ``... x q x k``.
        residuals: The table's values, ``n x m``. They are zero for fantasies, whose values vary by batch.
        factor: Any local scale, ``... x m x q``. It comes from the real data alone.
        solver: What gives the weights on them.
        design: That of any ``Effects`` in the table, ``n x p``.
        added: The fantasies' rows in the table, ``... x r``.
        fantasy_rows: For each neighbour, its row in ``fantasy_residuals``.
        fantasy_residuals: ``... x (r + 1) x m``. The last row is zero, and stands for any real neighbour.
    """

    fields: list[Field]
    rows: Tensor
    neighbors: Tensor
    residuals: Tensor
    factor: Tensor | None
    solver: Solver
    design: Tensor | None
    added: Tensor | None = None
    fantasy_rows: Tensor | None = None
    fantasy_residuals: Tensor | None = None


def _patches(process: LocalProcess, located: Located) -> _Neighborhoods:
    """Each query's neighbours are the rows of all its patches, side by side."""
    shape, rule = located.sites.shape[:-1], process.rule
    solver = process.solver(shape.numel(), rule.rows)
    seen, places, solver = process.neighborhoods(located.sites.flatten(0, -2), rule, solver)
    assert isinstance(solver, BlendingSolver)
    fields, factor = process.fields(seen), None
    if process.hyper.has_local_scale:
        factor = process.local_factor(
            process.krige(fields, located.points.flatten(0, -2), places, solver), rule.rows
        )
        factor = None if factor is None else factor.unflatten(0, shape).mT
    neighbors = solver.neighbors(shape.numel()).unflatten(0, shape)
    return _Neighborhoods(fields, solver.rows, neighbors, seen.residuals, factor, solver, seen.design)


def _neighborhoods(process: LocalProcess, fantasies: Fantasies | None, located: Located) -> _Neighborhoods:
    queries = located.sites
    if fantasies is None and queries.numel() and process.is_patched(process.rule):
        return _patches(process, located)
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
        flat = located.points.flatten(0, -2), places.flatten(0, -2)
        factor = process.local_factor(process.krige(fields, *flat, process.solver(*flat[1].shape)))
        factor = None if factor is None else factor.unflatten(0, queries.shape[:-1]).mT
    if fantasies is None:
        solver = process.solver(places.shape[:-1].numel(), places.shape[-1])
        return _Neighborhoods(fields, used, places, seen.residuals, factor, solver, seen.design)

    inputs, targets, noise = fantasies
    dim, (count, outputs) = process.data.inputs.shape[1], targets.shape[-2:]
    # Fantasies that differ only in their values share their weights.
    shape = torch.broadcast_shapes(inputs.shape[:-1], () if noise is None else noise.shape[:-1])
    inputs, known = inputs.expand(*shape, -1), process.data.held.groups
    own_groups = None if known is None else known.max() + 1 + torch.arange(shape.numel(), device=known.device)
    new = process.locate(
        inputs[..., :dim], None if seen.covariates is None else inputs[..., dim:], own_groups, observed=True
    )
    points, others = index.locate(queries), index.locate(new.sites)[..., None, :, :]
    reach = (points[..., None, :] - others).norm(dim=-1)
    added = len(seen.sites) + torch.arange(shape.numel(), device=rows.device).view(shape).unsqueeze(-2)
    batch = reach.shape[:-1]
    candidates = torch.cat(
        [part.expand(*batch, -1, -1) for part in (index.locate(seen.sites[places]), others)], -2
    )
    distances = torch.cat([distances.expand(*batch, -1), reach], -1)
    nearest = process.rule.select_among(index, points.expand(*batch, -1), candidates, distances)
    neighbors = torch.cat([places.expand(*batch, -1), added.expand(*batch, -1)], -1).gather(-1, nearest)
    chosen = nearest - rows.shape[-1]
    if noise is not None:  # A fantasy's noise may take the place of the learned one, but no more.
        noise = noise.double().maximum(-process.hyper.predictive_variance().detach()).expand(*shape, outputs)
        noise = torch.cat(
            [torch.zeros_like(seen.residuals) if seen.noise is None else seen.noise, noise.flatten(0, -2)]
        )
    elif seen.noise is not None:  # That of censored rows.
        noise = pad(seen.noise, (0, 0, 0, shape.numel()))
    longer = seen._replace(
        points=torch.cat([seen.points, new.points.flatten(0, -2)]),
        residuals=pad(seen.residuals, (0, 0, 0, shape.numel())),
        noise=noise,
        shares=None if seen.shares is None else pad(seen.shares, (0, shape.numel()), value=1.0),
    )
    values = pad(targets - new.mean, (0, 0, 0, 1))
    design = (
        None
        if seen.design is None or new.design is None
        else torch.cat([seen.design, new.design.flatten(0, -2)])
    )
    parts = (
        process.solver(neighbors.shape[:-1].numel(), neighbors.shape[-1]),
        design,
        added[..., 0, :],
        chosen.where(chosen >= 0, count),
        values,
    )
    return _Neighborhoods(process.fields(longer), used, neighbors, longer.residuals, factor, *parts)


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


def _loadings(
    process: LocalProcess, near: _Neighborhoods, weights: Tensor, located: Located, covariates: Tensor | None
) -> Tensor:
    """The trend's errors under ``... x (1 or m) x q x k`` weights: ``... x m x q x r``."""
    effects, shape = process.effects, near.neighbors.shape[:-1]
    assert effects is not None and near.design is not None and located.design is not None
    design, neighbors = located.design.expand(*shape, -1).flatten(0, -2), near.neighbors.flatten(0, -2)
    each = weights.movedim(-3, 0).flatten(1, -2)
    if design.shape[1] == 1:
        kriged = each.sum(-1, keepdim=True)
    else:
        kriged = torch.stack(
            [embedding_bag(neighbors, near.design, per_sample_weights=own, mode="sum") for own in each]
        )
    covariates = None if covariates is None else covariates.expand(*shape, -1).flatten(0, -2)
    loadings = effects.loadings(design - kriged, process.hyper.scale(), design, covariates)
    return loadings.unflatten(1, shape).movedim(0, -3)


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
        8
        * count
        * min(process.rule.rows * (1 + 3 * process.rule.in_patches), data.count)
        * (6 + 2 * data.outputs),
        f"A joint distribution of {count:,} points",
        "Use predict, which works in chunks.",
    )
    located = process.locate(X, covariates, groups)
    if data.transforms.input is not None and located.sites.shape[-1] != (width := data.first_site().shape[1]):
        raise InputError(f"input_transform gives X {located.sites.shape[-1]} column(s), but train_X {width}.")
    near = _neighborhoods(process, fantasies, located)
    neighbors = near.neighbors
    solved = [near.solver.weights(field, located.points, neighbors, near.added) for field in near.fields]
    noises = [noise_ratio(field, neighbors) for field in near.fields]
    weights, variance, jitter = (
        torch.stack(parts).unflatten(1, neighbors.shape[:-1]).movedim(0, neighbors.ndim - 2)
        for parts in zip(*solved, strict=True)
    )
    warn_of_jitter(jitter.amax(-2))
    mean = _residual_mean(near, weights) + located.mean.mT
    if not (mean.isfinite().all() and variance.isfinite().all()):
        raise NumericalError(
            f"The prediction is not finite. Check the hyperparameters: {process.hyperparameters()}."
        )
    noise = noises[0].unsqueeze(-3) if len(noises) == 1 else torch.stack(noises, -3)
    # The floor keeps the gradient of a standard deviation finite at an observed point.
    variance, loadings, errors = variance.clamp_min(PIVOT_FLOOR), weights[..., :0], []
    unit = hyper.scale() * (1 if near.factor is None else near.factor.mT)
    if located.design is not None:
        loadings = (
            _loadings(process, near, weights, located, covariates)
            / torch.atleast_2d(unit).mT.sqrt()[..., None]
        )
        variance = variance + loadings.square().sum(-1)
    whole = variance
    if located.variance is not None:
        unit = unit.expand_as(mean.mT)
        whole, sites = variance + (located.variance / unit).mT, located.sites.expand(*unit.shape[:-1], -1)
        errors = [
            TrendError(between, own / unit.flatten(0, -2))
            for between, own in process.trend.errors(sites.flatten(0, -2))
        ]
    own_fields = near.fields if hyper.is_separate else None
    parts = near.fields[0], located.points, neighbors, weights, noise, whole, near.rows, own_fields
    return Joint(mean, near.factor, located.features, *parts, variance, loadings, errors)
