"""Which likelihoods to compare for an ``ExactMaternGP``: on which rows, and with or without a nugget."""

import math
from typing import Any

import numpy as np
import torch

from torch_muygps._support.checks import describe_rows
from torch_muygps.core.exact.module import ExactModule
from torch_muygps.errors import InputError
from torch_muygps.training.exact.matern import MaternMLL, TrainingRows
from torch_muygps.training.params import check_params

CONSTANT_TARGETS = (
    "train_Y is constant, so only the mean was fitted: the variances say nothing about the data."
)


def _trained_names(model: ExactModule, params: Any) -> set[str]:
    """Return what ``params`` names: by default, the hyperparameters that require gradients."""
    model.require_own_data("fit")
    found = model.hyper.by_name()
    default = [name for name, parameter in found.items() if parameter.raw.requires_grad]
    names = set(check_params(default if params is None else params, list(found)))
    if "nu" in names and math.isinf(model.hyperparameters()["nu"]):
        raise InputError("params names nu, which is infinite in this model. Start it from a finite value.")
    return names


def matern_likelihoods(model: ExactModule, params: Any, profile: bool) -> tuple[list[MaternMLL], list[str]]:
    """Return the likelihoods to compare, the simpler first, and remarks on the data."""
    trained, remarks = _trained_names(model, params), []
    if model.train_targets.min() == model.train_targets.max() and model.train_noise() is None:
        trained, remarks = trained & {"mean"}, [CONSTANT_TARGETS]
    current = model.hyperparameters()
    current["lengthscale"] = model.hyper.by_name()["lengthscale"].get()[0].cpu().numpy()
    without_jitter = current["nugget"] - model.jitter.item()
    current["nugget"] = without_jitter if without_jitter > 1e-6 * current["nugget"] else 0.0

    points, targets = (data.cpu().numpy() for data in model.train_data())
    noise = model.train_noise()
    # Among the rows without noise, find for each the first row at the same point.
    exact = np.arange(len(points)) if noise is None else np.flatnonzero(noise.cpu().numpy() == 0)
    if "nugget" not in trained and current["nugget"] > 0:
        exact = exact[:0]
    _, first, group = np.unique(points[exact], axis=0, return_index=True, return_inverse=True)
    earlier = np.arange(len(points))
    earlier[exact] = exact[first[group.ravel()]]
    disagree = targets != targets[earlier]
    if disagree.any() and "nugget" not in trained:
        where = describe_rows(torch.tensor(disagree))
        raise InputError(
            f"train_X repeats an earlier point with another train_Y in {where}, "
            "so the data cannot be noise-free. Use nugget='learned'."
        )
    # Exact copies say nothing new, and would send the likelihood to infinity as the noise vanishes.
    rows = np.flatnonzero((earlier == np.arange(len(points))) | disagree.any())
    if copies := len(points) - len(rows):
        remarks.append(f"The likelihood leaves out {copies} row(s) that copy others exactly.")
    sample = TrainingRows(model, torch.as_tensor(rows, device=model.train_targets.device))

    mlls = [MaternMLL(model, sample, current, trained, profile)]
    if "nugget" in trained and model.may_interpolate and not disagree.any():
        mlls.insert(0, MaternMLL(model, sample, current | {"nugget": 0.0}, trained - {"nugget"}, profile))
    return mlls, remarks
