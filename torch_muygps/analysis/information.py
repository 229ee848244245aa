"""What a model's leave-one-out predictions can tell about its hyperparameters."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_muygps.analysis.collinear import log_sensitivities
from torch_muygps.analysis.weights import bordered_distances, split_bordered
from torch_muygps.core.geometry import is_plain_matern
from torch_muygps.core.noise import known_noise
from torch_muygps.errors import InputError
from torch_muygps.kernels import matern
from torch_muygps.kernels.metric import apply_metric
from torch_muygps.kriging.batched import factorize
from torch_muygps.kriging.problem import MaternField
from torch_muygps.models.classifier import LocalMuyGPClassifier
from torch_muygps.models.exact import ExactMaternGP
from torch_muygps.models.local import LocalMuyGP

NAMES = ("scale", "nu", "lengthscale", "nugget")
NOISE_FLOOR = 1e-10
"""Added to the nugget, to keep rounding error out of the sensitivities."""

_FEWEST_POINTS, _MOST_POINTS, _MOST_ENTRIES = 3, 512, 2**21


class Information(NamedTuple):
    """Sensitivities to the logarithms of ``NAMES``. The last stands for the noise, ``scale * nugget``.

    Attributes:
        root: ``r x 4``. ``root.T @ root`` is the information in the whole training set.
        influence: The typical shift of a prediction, in its standard deviations, per unit of each logarithm.
        offsets: A typical neighbourhood, ``k x d``, in lengthscales.
    """

    root: Tensor
    influence: Tensor
    offsets: Tensor


def as_local_model(model: Any) -> LocalMuyGP:
    """Return the ``LocalMuyGP`` behind ``model``, or one with the same data and covariance."""
    if isinstance(model, LocalMuyGPClassifier):
        model = model.latent
    if not isinstance(model, LocalMuyGP | ExactMaternGP):
        raise InputError(
            f"model must be a LocalMuyGP, LocalMuyGPClassifier or ExactMaternGP, not {type(model).__name__}."
        )
    if isinstance(model, LocalMuyGP):
        model.require_plain_values("This analysis")
    if not is_plain_matern(model.covar_module.base_kernel):
        raise InputError("model must use torch_muygps.MaternKernel: this analysis is of its hyperparameters.")
    if model.hyper.further_terms:
        raise InputError(
            "model has groups or other terms beside the kernel, which this analysis does not cover."
        )
    if isinstance(model, ExactMaternGP):
        values, noise = model.hyperparameters(), known_noise(model.likelihood)
        model = LocalMuyGP(model.train_inputs[0].double(), model.train_targets, noise, anisotropy="diagonal")
        model.set_hyperparameters(**{name: values[name] for name in NAMES})
    if len(model.train_inputs[0]) < _FEWEST_POINTS:
        raise InputError(
            f"model has fewer than {_FEWEST_POINTS} training points, too few to identify anything."
        )
    return model


@torch.no_grad()
def leave_one_out_information(model: LocalMuyGP) -> Information:
    """The expected curvature of the leave-one-out likelihood, from a fixed sample of the training points."""
    process = model.process(pooled=False)
    sites = process.data.sites()
    size = max(_FEWEST_POINTS, min(_MOST_POINTS, _MOST_ENTRIES // min(model.nn_count, len(sites)) ** 2))
    rows = torch.randperm(len(sites), generator=torch.Generator().manual_seed(0))[:size].to(sites.device)
    distances, neighbors = process.rule.select(process.index(), sites[rows], rows)
    roots, shifts = [], []
    for field in process.fields(process.observations()):
        assert isinstance(field, MaternField)
        of_mean, of_variance = _scores(field, rows, neighbors)
        # Each pair of neighbours is counted from both ends, which doubles the curvature but not the evidence.
        weight = field.values.shape[1] * len(sites) / len(rows) / 2
        roots.append(weight**0.5 * torch.cat([of_mean.flatten(0, 1), of_variance / 2**0.5]))
        shifts.append(of_mean.square().sum(1))
    typical = distances.mean(1).median(0).indices
    offsets = apply_metric(sites[neighbors[typical]] - sites[rows[typical]], model.metric())
    return Information(torch.cat(roots), torch.cat(shifts).mean(0).sqrt(), offsets)


def _scores(field: MaternField, rows: Tensor, neighbors: Tensor) -> tuple[Tensor, Tensor]:
    """Sensitivities of the standardised mean to white inputs (``q x k x 4``), and of the log variance."""
    offsets = apply_metric(field.sites[neighbors] - field.sites[rows, None], field.metric)
    squared, smoothness, nugget = bordered_distances(offsets), field.nu.item(), field.nugget.item()
    known = torch.zeros_like(squared[:, 0])
    if field.noise is not None and field.noise_factor is not None:
        known = field.noise[torch.cat([neighbors, rows[:, None]], 1)] * field.noise_factor

    def krige(factors: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        scale, nu, lengthscale, noise = factors
        nu = smoothness * nu if math.isfinite(smoothness) else smoothness
        ratios = (nugget * noise + known + NOISE_FLOOR) / scale
        local = factorize(split_bordered(matern(squared.clone() / lengthscale.square(), nu)), ratios[:, :-1])
        return local.weights(), scale * (local.variance + ratios[:, -1]), local.cholesky

    def weights_and_log_variance(factors: Tensor) -> Tensor:
        weights, variance, _ = krige(factors)
        return torch.cat([weights, variance.log()[:, None]], 1)

    slopes = log_sensitivities(weights_and_log_variance, len(NAMES), rows.device)
    _, variance, cholesky = krige(field.sites.new_ones(len(NAMES)))
    return cholesky.mT @ slopes[:, :-1] / variance.sqrt()[:, None, None], slopes[:, -1]
