"""The hyperparameters that no module holds: a stack's history, and what a fit has learned of the trend."""

from collections.abc import Mapping
from typing import Any

from torch import Tensor

from torch_muygps._support.checks import as_tensor
from torch_muygps.core.effects.record import Effects
from torch_muygps.core.history.table import Record
from torch_muygps.core.local.data import TrainingData
from torch_muygps.errors import InputError

EFFECTS_NAMES = {"effects", "mean_uncertainty"}
RECORD_NAMES = {"history", *EFFECTS_NAMES}


def shown_records(history: Tensor, effects: Effects | None) -> dict[str, Any]:
    """A packed ``history`` and the ``effects``, by name. The error of a constant mean is a plain number."""
    values: dict[str, Any] = {"history": history.detach()} if len(history) else {}
    if effects is None:
        return values
    if effects.has_covariates:
        return values | {"effects": effects.packed()}
    shares = effects.root.flatten().square()
    return values | {"mean_uncertainty": shares.item() if len(shares) == 1 else shares}


def checked_records(values: Mapping[str, Any], data: TrainingData) -> tuple[Tensor, Effects | None]:
    """The inverse of ``shown_records``, for a model of these data."""
    history, packed = (as_tensor(values.get(name, ()), name).detach() for name in ("history", "effects"))
    record, effects = Record.of(history) if len(history) else None, Effects.of(packed)
    if record and (record.places.shape[1], len(record.place_variance)) != (
        data.inputs.shape[1],
        data.outputs,
    ):
        raise InputError("history is that of a model with other numbers of inputs or outputs.")
    width = 0 if data.held.covariates is None else data.held.covariates.shape[1]
    if effects and (len(effects.basis.scales.fill), len(effects.root)) != (width, data.outputs):
        raise InputError("effects is that of a model with other covariates, or another number of outputs.")
    if effects is None and "mean_uncertainty" in values:
        shares = as_tensor(values["mean_uncertainty"], "mean_uncertainty").detach().double().flatten()
        if len(shares) not in (1, data.outputs) or not ((shares >= 0) & shares.isfinite()).all():
            raise InputError("mean_uncertainty must be a share of the scale, or one for each output.")
        effects = Effects.of_mean(shares.to(data.device).expand(data.outputs))
    return history, effects
