"""Checking the arguments of ``set_train_data``, before anything in the model changes."""

from typing import Any

import torch
from torch import Tensor

from torch_muygps._support.checks import as_points, as_targets, as_tensor
from torch_muygps.columns import read_columns
from torch_muygps.core.common import as_noise, unwrapped
from torch_muygps.core.local.data import Rows, TrainingData
from torch_muygps.core.local.groups import encode_groups
from torch_muygps.errors import InputError


def checked_replacement(
    data: TrainingData, inputs: Any, targets: Any, strict: bool, train_Yvar: Any, covariates: Any, groups: Any
) -> tuple[Rows, list[Any] | None]:
    """The new rows and their groups' labels. Covariates, noise and groups are None unless given."""
    old = data.held
    X = old.inputs
    if inputs is not None:
        X = as_points(read_columns(data.columns, unwrapped(inputs), "inputs"), "inputs", dim=X.shape[1])
    if strict and len(X) != data.count:
        raise InputError(f"inputs has {len(X)} rows, not {data.count}. Pass strict=False to change that.")
    for name, given, kept in zip(
        ("targets", "covariates", "train_Yvar", "groups"),
        (targets, covariates, train_Yvar, groups),
        old[1:5],
        strict=True,
    ):
        if given is not None and kept is None:
            raise InputError(f"{name} was given, but this model was built without any.")
        if given is None and kept is not None and len(kept) != len(X):
            raise InputError(f"{name} is needed too, because the number of rows changes.")
    Y = old.targets if targets is None else _as_target_columns(targets, len(X), data.outputs)
    noise = (
        None if train_Yvar is None else as_noise(train_Yvar, "train_Yvar", len(X), data.outputs, data.device)
    )
    if covariates is not None:
        covariates = data.covariates_at(covariates, X.to(data.device))
    codes, labels = (None, None) if groups is None else encode_groups(groups, len(X))
    with torch.no_grad():
        data.embed(X.to(data.device), "inputs", observed=True)
        if data.limits is not None and targets is not None:
            features = data.transforms.features(X.to(data.device), observed=True)
            data.limits.in_target_units(data.transforms, features, Y.to(data.device)).check(
                Y.to(data.device), "targets"
            )
    return Rows(X, Y, covariates, noise, codes), labels


def _as_target_columns(value: Any, rows: int, outputs: int) -> Tensor:
    """Targets in GPyTorch's layout or in that of ``train_Y``, as ``rows x outputs``."""
    targets = as_tensor(value, "targets")
    targets = as_targets(targets.T if targets.shape == (outputs, rows) else targets, "targets", rows=rows)
    targets = targets.reshape(rows, -1)
    if targets.shape[1] != outputs:
        raise InputError(f"targets has {targets.shape[1]} column(s), but the model has {outputs} output(s).")
    return targets
