"""Chunked prediction for ``LocalMuyGP``."""

from __future__ import annotations

import warnings
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from torch_muygps.checks import check_count, describe_rows, require_memory
from torch_muygps.errors import ExtrapolationWarning, InputError, NumericalError
from torch_muygps.kriging.engines import warn_of_jitter
from torch_muygps.models.noise import known_noise
from torch_muygps.prediction import Prediction
from torch_muygps.progress import progress_bar

if TYPE_CHECKING:
    from torch_muygps.models.local import LocalMuyGP

_NEIGHBORS_PER_CHUNK = 2**22
_MUCH_FARTHER = 3.0


@torch.no_grad()
def predict(
    model: LocalMuyGP,
    X: Any,
    covariates: Any,
    noise: Any,
    nn_count: int | None,
    chunk_size: int | None,
    progress: bool | None,
) -> Prediction:
    """See ``LocalMuyGP.predict``."""
    points = model.as_queries(X, "X")
    if covariates is None and model.covariates is not None:
        raise InputError("covariates is missing: this model has a trend on covariates, and needs them at X.")
    if covariates is not None and model.covariates is None:
        raise InputError("covariates was given, but this model was built without any.")
    if covariates is not None:
        covariates = model.as_covariates(covariates, len(points))
    if noise is not None:
        noise = model.as_noise(noise, "noise", len(points))
    elif (known := known_noise(model.likelihood)) is not None:
        noise = known.double().mean(0)
    mean, latent, nearest = _krige(model, model.embed(points), False, nn_count, chunk_size, progress)
    _warn_of_distance(model, nearest)
    return _as_prediction(model, points, covariates, mean, latent, noise)


@torch.no_grad()
def leave_one_out(
    model: LocalMuyGP, nn_count: int | None, chunk_size: int | None, progress: bool | None
) -> Prediction:
    """See ``LocalMuyGP.leave_one_out``."""
    mean, latent, _ = _krige(model, model.sites(), True, nn_count, chunk_size, progress)
    noise = known_noise(model.likelihood)
    return _as_prediction(model, model.train_inputs[0], model.covariates, mean, latent, noise)


def _krige(
    model: LocalMuyGP,
    queries: Tensor,
    leave_out: bool,
    nn_count: int | None,
    chunk_size: int | None,
    progress: bool | None,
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
    index, fields, engine = (
        model.neighbor_index(),
        model.fields(model.observations()),
        model.choose_engine(count, k),
    )
    with progress_bar("predict", count, progress, unit="pt") as bar:
        for start in range(0, count, step):
            rows = slice(start, min(start + step, count))
            own = torch.arange(rows.start, rows.stop, device=queries.device) if leave_out else None
            distances, neighbors = index.query(queries[rows], k, exclude=own)
            mean[rows], latent[rows], jitter[rows] = model.krige(fields, queries[rows], neighbors, engine)
            if not leave_out:
                nearest[rows] = distances[:, 0]
            bar.update(rows.stop - rows.start)
    warn_of_jitter(jitter)
    return mean, latent, nearest * model.metric().abs().max()


def _as_prediction(
    model: LocalMuyGP,
    points: Tensor,
    covariates: Tensor | None,
    residual: Tensor,
    latent: Tensor,
    noise: Tensor | None,
) -> Prediction:
    mean = residual.add_(model.prior_mean(points, covariates))
    variance = latent + model.scale() * model.nugget()
    if noise is not None:
        variance += noise
    dtype = torch.promote_types(points.dtype, model.train_targets.dtype)
    columns = [column.to(dtype) for column in (mean, variance, latent)]
    broken = ~(torch.isfinite(columns[0]) & torch.isfinite(columns[1]))
    if broken.any():
        raise NumericalError(
            f"The prediction is not finite in {describe_rows(broken)}. Check the hyperparameters: "
            f"{model.hyperparameters()}."
        )
    return Prediction(*(column[:, 0] if model.flat_targets else column for column in columns))


def _warn_of_distance(model: LocalMuyGP, nearest: Tensor) -> None:
    far = nearest > _MUCH_FARTHER * model.checked_distance
    if far.any() and not model.warned_of_distance:
        warnings.warn(
            f"{int(far.sum()):,} of {len(far):,} queries lie more than {_MUCH_FARTHER:g} times as far from the "
            "data as any point that the fit has checked, so their error bars are untested. "
            "fit(model, predict_at=X) trains for such gaps where the data allow.",
            ExtrapolationWarning,
            stacklevel=5,
        )
        model.warned_of_distance = True
