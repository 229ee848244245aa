"""Chunked prediction for ``LocalMuyGP``."""

from __future__ import annotations

import copy
import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from torch_muygps.checks import check_count, describe_rows, require_memory
from torch_muygps.errors import ExtrapolationWarning, NumericalError
from torch_muygps.kriging.engines import warn_of_jitter
from torch_muygps.kriging.problem import Kriged
from torch_muygps.models.local_transforms import WarpedPrediction, evaluating, features, untransformed_moments
from torch_muygps.models.noise import known_noise
from torch_muygps.prediction import Prediction
from torch_muygps.progress import progress_bar

if TYPE_CHECKING:
    from torch_muygps.models.local import LocalMuyGP

_NEIGHBORS_PER_CHUNK = 2**22
_MUCH_FARTHER = 3.0

ChunkSolver = Callable[[Tensor, Tensor | None], tuple[Tensor, Kriged]]
"""From embedded queries, and any rows that they leave out, to their neighbours' distances and the result."""
SolverFactory = Callable[["LocalMuyGP", int, int], ChunkSolver]


def chunk_solver(model: LocalMuyGP, count: int, k: int) -> ChunkSolver:
    """Prepare to krige ``count`` queries from ``k`` neighbours each."""
    index, fields = model.neighbor_index(), model.fields(model.observations())
    engine = model.choose_engine(count, k)

    def solve(queries: Tensor, own: Tensor | None) -> tuple[Tensor, Kriged]:
        distances, neighbors = index.query(queries, k, exclude=own)
        return distances, model.krige(fields, queries, neighbors, engine)

    return solve


@torch.no_grad()
def predict(
    model: LocalMuyGP,
    X: Any,
    covariates: Any,
    noise: Any,
    nn_count: int | None,
    chunk_size: int | None,
    progress: bool | None,
    solver: SolverFactory = chunk_solver,
) -> Prediction:
    """See ``LocalMuyGP.predict``."""
    model.require_own_data("predict")
    points = model.as_queries(X, "X")
    model.check_covariates_given(covariates)
    if covariates is not None:
        covariates = model.as_covariates(covariates, len(points))
    given = None if noise is None else model.as_noise(noise, "noise", len(points))
    mean, latent, nearest = _krige(model, model.embed(points), False, nn_count, chunk_size, progress, solver)
    _warn_of_distance(model, nearest)
    transformed = features(model, points, observed=False)
    mean += model.mean_at(transformed, covariates)
    known = model.typical_noise() if given is None else _transformed_noise(model, transformed, mean, given)
    return as_prediction(model, transformed, mean, latent, known, points.dtype)


@torch.no_grad()
def leave_one_out(
    model: LocalMuyGP,
    nn_count: int | None,
    chunk_size: int | None,
    progress: bool | None,
    solver: SolverFactory = chunk_solver,
) -> Prediction:
    """See ``LocalMuyGP.leave_one_out``."""
    model.require_own_data("leave_one_out")
    mean, latent, _ = _krige(model, model.sites(), True, nn_count, chunk_size, progress, solver)
    transformed = features(model, model.train_inputs[0], observed=True)
    mean += model.mean_at(transformed, model.covariates)
    return as_prediction(model, transformed, mean, latent, known_noise(model.likelihood), transformed.dtype)


def _krige(
    model: LocalMuyGP,
    queries: Tensor,
    leave_out: bool,
    nn_count: int | None,
    chunk_size: int | None,
    progress: bool | None,
    solver: SolverFactory,
) -> tuple[Tensor, Tensor, Tensor]:
    """Return the residual and latent variance (``q x m``), and the distance to the data in lengthscales."""
    count, outputs = len(queries), model.num_outputs
    k = check_count(model.nn_count if nn_count is None else nn_count, "nn_count")
    k = min(k, model.num_observations)
    step = max(1, _NEIGHBORS_PER_CHUNK // k) if chunk_size is None else check_count(chunk_size, "chunk_size")
    require_memory(
        8 * (count * (4 * outputs + 2) + 3 * min(step, count) * k + k**2),
        f"Predicting {count:,} points from {k:,} neighbours",
        "Lower nn_count or chunk_size, or predict fewer points at a time.",
    )
    mean, latent = queries.new_empty(count, outputs), queries.new_empty(count, outputs)
    nearest, jitter = queries.new_zeros(count), queries.new_empty(count)
    solve = solver(model, count, k)
    with progress_bar("predict", count, progress, unit="pt") as bar:
        for start in range(0, count, step):
            rows = slice(start, min(start + step, count))
            own = torch.arange(rows.start, rows.stop, device=queries.device) if leave_out else None
            distances, (mean[rows], latent[rows], jitter[rows]) = solve(queries[rows], own)
            if not leave_out:
                nearest[rows] = distances[:, 0]
            bar.update(rows.stop - rows.start)
    warn_of_jitter(jitter)
    return mean, latent, nearest * model.metric().abs().max()


def _transformed_noise(model: LocalMuyGP, points: Tensor, mean: Tensor, noise: Tensor) -> Tensor:
    """Map variances from the data's units to those of ``train_targets``, at the predicted values."""
    if not hasattr(model, "outcome_transform"):
        return noise
    with evaluating(transform := model.outcome_transform):
        return transform(transform.untransform(mean, X=points)[0], noise, X=points)[1]


def as_prediction(
    model: LocalMuyGP, points: Tensor, mean: Tensor, latent: Tensor, noise: Tensor | None, dtype: torch.dtype
) -> Prediction:
    """Finish ``q x m`` predictions at transformed ``points``: add noise, and undo the outcome transform."""
    variance = latent + model.scale() * model.nugget()
    if noise is not None:
        variance += noise
    normal, transform = Prediction(mean, variance, latent), getattr(model, "outcome_transform", None)
    if transform is not None:
        latent = untransformed_moments(transform, points, mean, latent)[1]
        mean, variance = untransformed_moments(transform, points, mean, variance)
    dtype = torch.promote_types(dtype, model.train_targets.dtype)
    columns = [column.to(dtype) for column in (mean, variance, latent)]
    broken = ~(torch.isfinite(columns[0]) & torch.isfinite(columns[1]))
    if broken.any():
        raise NumericalError(
            f"The prediction is not finite in {describe_rows(broken)}. Check the hyperparameters: "
            f"{model.hyperparameters()}."
        )
    mean, variance, latent = (column[:, 0] if model.flat_targets else column for column in columns)
    if transform is None or transform._is_linear:
        return Prediction(mean, variance, latent)
    return WarpedPrediction(mean, variance, latent, normal, copy.deepcopy(transform), points)


def _warn_of_distance(model: LocalMuyGP, nearest: Tensor) -> None:
    far = nearest > _MUCH_FARTHER * model.checked_distance
    if far.any() and not model.warned_of_distance:
        warnings.warn(
            f"{int(far.sum()):,} of {len(far):,} queries lie more than {_MUCH_FARTHER:g} times as far from "
            "the data as any point that the fit has checked, so their error bars are untested. "
            "fit(model, predict_at=X) trains for such gaps where the data allow.",
            ExtrapolationWarning,
            stacklevel=5,
        )
        model.warned_of_distance = True
