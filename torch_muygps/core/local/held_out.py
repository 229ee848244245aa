"""Training mode: each point is predicted from the others, under autograd."""

from dataclasses import replace
from typing import Any, NamedTuple

import torch
from linear_operator.operators import DiagLinearOperator
from torch import Tensor

from torch_muygps._support.checks import describe_rows, require_memory
from torch_muygps.core.hyperparameters import Hyperparameters
from torch_muygps.core.local.process import LocalProcess
from torch_muygps.core.normals import IndependentNormal
from torch_muygps.errors import InputError
from torch_muygps.kriging.problem import EMPTY, PIVOT_FLOOR
from torch_muygps.kriging.solver import warn_of_jitter

_STEPS_EXPECTED = 50
_ROUNDING = 2.0**-23  # The share of its size by which a cast to float32 can move a point.


class LeftOut(NamedTuple):
    """The ``mean``, ``latent`` variance, and any known ``noise`` and local scale, each ``b x m``."""

    mean: Tensor
    latent: Tensor
    noise: Tensor | None
    factor: Tensor | None

    def as_normal(self, hyper: Hyperparameters, dtype: torch.dtype) -> IndependentNormal:
        """The latent function's distribution, in GPyTorch's layout."""
        scaled = self.latent if self.factor is None else self.factor * self.latent
        mean, latent = (part.T.squeeze(0).to(dtype) for part in (self.mean, scaled))
        normal = IndependentNormal(mean, DiagLinearOperator(latent))
        if self.noise is not None:
            normal.known_noise = self.noise.T.squeeze(0).to(dtype)
        if self.factor is not None or hyper.is_separate:
            normal.local_noise = (
                hyper.predictive_variance(factor=self.factor).expand_as(scaled).T.squeeze(0).to(dtype)
            )
        return normal


def _checked_rows(inputs: Tensor, X: Tensor, rows: Any) -> Tensor:
    """Return ``rows`` as indices, or raise if they are not where ``X`` comes from."""
    rows = torch.as_tensor(rows, device=inputs.device)
    if rows.shape != X.shape[:-1] or rows.ndim != 1 or rows.is_floating_point() or rows.dtype == torch.bool:
        raise InputError(f"rows must hold one index for each of the {len(X)} points.")
    if ((rows < 0) | (rows >= len(inputs))).any() or not torch.equal(inputs[rows], X.to(inputs.dtype)):
        raise InputError("rows must say which rows of train_X the points are, but train_X[rows] differs.")
    return rows.long()


def _locate(process: LocalProcess, X: Tensor, rows: Any) -> tuple[Tensor, int] | None:
    """The training rows that ``X`` is, and the most copies that any has; or None if these are new points."""
    inputs = process.data.inputs
    if rows is not None:
        return _checked_rows(inputs, X, rows), 1
    if X.ndim != 2 or len(X) == 0:
        return None
    if X.shape == inputs.shape and torch.equal(X.to(inputs.dtype), inputs):
        return torch.arange(len(X), device=X.device), 1
    rows, copies = process.caches.find_rows(inputs, X)
    if copies.all():
        return rows, int(copies.max())
    with torch.no_grad():
        sites = process.data.embed(X, observed=True)
        is_observed = process.index().query(sites, 1)[0][:, 0] <= _ROUNDING * sites.norm(dim=1)
    if is_observed.all():
        raise InputError(
            f"In training mode X must be rows of train_X exactly, but it is only close in "
            f"{describe_rows(copies == 0)}: each point would be predicted from itself. Has it been cast to "
            "another dtype? To predict, call model.eval() first."
        )
    return None


def _neighbors(process: LocalProcess, rows: Tensor, copies: int) -> Tensor:
    """The neighbours of ``rows``. With several ``copies`` of an input it is not known which of them the
    caller's target belongs to, so all are left out."""
    space = process.caches.training_index(process.data, len(rows)) or process.index()
    k = process.rule.count
    found = replace(process.rule, count=k + copies - 1).select(space, space.sites[rows], rows)[1]
    if copies > 1:
        inputs = process.data.inputs
        is_copy = (inputs[found] == inputs[rows, None]).all(-1)
        found = found.masked_fill(is_copy, EMPTY).gather(1, is_copy.byte().argsort(dim=1, stable=True)[:, :k])
    return found if found.shape[1] else torch.full_like(rows[:, None], EMPTY)


def leave_out(process: LocalProcess, X: Tensor, rows: Any) -> LeftOut | None:
    """Predict each of ``b x d`` training points from the other rows, or return None if they are new points.

    ``rows`` are their indices in the training data, or None to look them up.
    """
    if (found := _locate(process, X, rows)) is None:
        return None
    rows, copies = found
    require_memory(
        64 * len(rows) * min(process.rule.count + copies, process.data.count),
        f"A training step on {len(rows):,} points",
        "Use mini-batches, or fit().",
    )
    seen, places = process.gather(torch.cat([rows[:, None], _neighbors(process, rows, copies)], dim=1))
    own, neighbors = places[:, 0], places[:, 1:]
    solver = process.solver(_STEPS_EXPECTED * len(rows), neighbors.shape[1])
    kriged = process.krige(process.fields(seen), seen.points[own], neighbors, solver, own=own)
    warn_of_jitter(kriged.jitter)
    noise = None if seen.noise is None else seen.noise[own]
    return LeftOut(
        kriged.mean + seen.mean[own],
        kriged.variance.maximum(PIVOT_FLOOR * process.hyper.scale()),
        noise,
        process.local_factor(kriged),
    )
