"""``LocalMuyGP`` in training mode: each point is predicted from the others, under autograd."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import torch
from linear_operator.operators import DiagLinearOperator
from torch import Tensor

from torch_muygps.checks import describe_rows, require_memory
from torch_muygps.errors import InputError
from torch_muygps.kriging.batched import krige_batched
from torch_muygps.kriging.engines import warn_of_jitter
from torch_muygps.kriging.problem import EMPTY, PIVOT_FLOOR
from torch_muygps.kriging.weights import local_weights
from torch_muygps.models.normals import IndependentNormal

if TYPE_CHECKING:
    from torch_muygps.models.local import LocalMuyGP, Observations

_STEPS_EXPECTED = 50
_ROUNDING = 2.0**-23  # The share of its size by which a cast to float32 can move a point.


def gather(model: LocalMuyGP, rows: Tensor) -> tuple[Observations, Tensor]:
    """A table of observations that holds ``rows`` (any shape), and their places in it."""
    if rows.numel() >= model.num_observations:
        return model.observations(), rows
    used, places = rows.clamp_min(0).unique(return_inverse=True)
    return model.observations(used), places.where(rows != EMPTY, EMPTY)


def _checked_rows(model: LocalMuyGP, X: Tensor, rows: Any) -> Tensor:
    """Return ``rows`` as indices, or raise if they are not where ``X`` comes from."""
    inputs = model.train_inputs[0]
    rows = torch.as_tensor(rows, device=inputs.device)
    if rows.shape != X.shape[:-1] or rows.ndim != 1 or rows.is_floating_point() or rows.dtype == torch.bool:
        raise InputError(f"rows must hold one index for each of the {len(X)} points.")
    if ((rows < 0) | (rows >= len(inputs))).any() or not torch.equal(inputs[rows], X.to(inputs.dtype)):
        raise InputError("rows must say which rows of train_X the points are, but train_X[rows] differs.")
    return rows.long()


def locate(model: LocalMuyGP, X: Tensor, rows: Any) -> tuple[Tensor, int] | None:
    """The training rows that ``X`` is, and the most copies that any has; or None if these are new points."""
    inputs = model.train_inputs[0]
    if rows is not None:
        return _checked_rows(model, X, rows), 1
    if X.ndim != 2 or len(X) == 0:
        return None
    if X.shape == inputs.shape and torch.equal(X.to(inputs.dtype), inputs):
        return torch.arange(len(X), device=X.device), 1
    rows, copies = model.caches.find_rows(model, X)
    if copies.all():
        return rows, int(copies.max())
    with torch.no_grad():
        sites = model.embed(X, observed=True)
        is_observed = model.neighbor_index().query(sites, 1)[0][:, 0] <= _ROUNDING * sites.norm(dim=1)
    if is_observed.all():
        raise InputError(
            f"In training mode X must be rows of train_X exactly, but it is only close in "
            f"{describe_rows(copies == 0)}: each point would be predicted from itself. Has it been cast to "
            "another dtype? To predict, call model.eval() first."
        )
    return None


def _neighbors(model: LocalMuyGP, rows: Tensor, copies: int) -> Tensor:
    """The neighbours of ``rows``. With several ``copies`` of an input it is not known which of them the
    caller's target belongs to, so all are left out."""
    index, k = model.caches.training_index(model, len(rows)).index, model.nn_count
    found = index.query(index.points[rows], k + copies - 1, exclude=rows)[1]
    if copies > 1:
        inputs = model.train_inputs[0]
        is_copy = (inputs[found] == inputs[rows, None]).all(-1)
        found = found.masked_fill(is_copy, EMPTY).gather(1, is_copy.byte().argsort(dim=1, stable=True)[:, :k])
    return found if found.shape[1] else torch.full_like(rows[:, None], EMPTY)


def held_out(model: LocalMuyGP, rows: Tensor, copies: int, dtype: torch.dtype) -> IndependentNormal:
    """The leave-one-out distribution of the latent function at training ``rows``."""
    require_memory(
        64 * len(rows) * min(model.nn_count + copies, model.num_observations),
        f"A training step on {len(rows):,} points",
        "Use mini-batches, or fit().",
    )
    data, places = gather(model, torch.cat([rows[:, None], _neighbors(model, rows, copies)], dim=1))
    own, neighbors = places[:, 0], places[:, 1:]
    queries, residuals = data.sites[own], data.residuals
    engine = model.choose_engine(_STEPS_EXPECTED * len(rows), neighbors.shape[1])
    if engine is krige_batched or data.sites.requires_grad:
        mean, latent, jitter = model.krige(model.fields(data), queries, neighbors, krige_batched)
    else:
        fields = model.fields(data._replace(residuals=residuals.detach()))
        mean, latent, jitter = model.krige(fields, queries, neighbors, engine)
        if residuals.requires_grad:  # The fused engine has no gradient in the values. It is the weights.
            with torch.no_grad():
                weights = torch.stack([local_weights(f, queries, neighbors, True)[0] for f in fields], dim=2)
            mean = mean + (weights * (residuals - residuals.detach())[neighbors]).sum(1)
    warn_of_jitter(jitter)
    covariates = None if data.covariates is None else data.covariates[own]
    mean = mean + model.mean_at(data.inputs[own], covariates)
    latent = latent.maximum(PIVOT_FLOOR * model.scale())
    normal = IndependentNormal(mean.T.squeeze(0).to(dtype), DiagLinearOperator(latent.T.squeeze(0).to(dtype)))
    if data.noise is not None:
        normal.known_noise = data.noise[own].T.squeeze(0).to(dtype)
    return normal
