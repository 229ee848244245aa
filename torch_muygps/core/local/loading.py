"""Making a ``LocalModule`` ready for the state of another fit, or of an earlier release."""

from typing import Any

import torch
from torch import Tensor

from torch_muygps.core.local.neighborhood import NeighborhoodChoice
from torch_muygps.core.local.state import match_anisotropy, outcomes_under
from torch_muygps.core.local_scale import LocalScale


def as_first_released(model: Any) -> dict[str, Tensor]:
    """The buffers that old pickles and states lack, such that those predict what they did."""
    table, chosen = LocalScale.empty_table(model.num_outputs), NeighborhoodChoice.upgraded(None)
    return {
        "chosen_neighborhood": chosen.to(model.train_targets.device),
        "local_scale": table.to(model.train_targets),
        "history": model.train_targets.new_zeros(0),
        "slack": model.train_targets.new_zeros(0),
        "effects": model.train_targets.new_zeros(0, dtype=torch.int64),
        "output_values": model.train_targets.new_zeros(0, 0),
        "spikes": model.train_targets.new_zeros(
            0, model.train_inputs[0].shape[1] + 2 * model.num_outputs + 1
        ),
    }


def _count_time_as(model: Any, state_dict: dict[str, Any], prefix: str) -> None:
    """Count dates in the unit of the model that this state comes from: days, or in old ones, ticks."""
    columns, stated = model.columns, state_dict.pop(f"{prefix}per_day", None)
    if columns is None or not columns.kinds or f"{prefix}checked_distance" not in state_dict:
        return
    per_day = (1,) * len(columns.kinds) if f"{prefix}local_scale" in state_dict else columns.resolutions
    model.columns = columns.counting(per_day if stated is None else stated.tolist())
    if model.columns != columns:
        model.train_inputs = (model.columns.recounted(model.train_inputs[0], columns),)


def prepare_to_load(model: Any, state_dict: dict[str, Any], prefix: str) -> None:
    """Complete an old state, and give the model the shapes and units that this one needs."""
    _count_time_as(model, state_dict, prefix)
    data = model.training_data
    if f"{prefix}checked_distance" in state_dict:
        for name, value in as_first_released(model).items():
            state_dict.setdefault(prefix + name, value)
    if (name := f"{prefix}chosen_neighborhood") in state_dict:
        state_dict[name] = NeighborhoodChoice.upgraded(state_dict[name])
    if model.anisotropy_is_automatic:
        kernel, path = model.hyper.correlation, f"{prefix}covar_module.base_kernel."
        model.anisotropy = match_anisotropy(kernel, model.anisotropy, data, state_dict, path)
    if (outcomes := outcomes_under(data, state_dict, f"{prefix}outcome_transform.")) is not None:
        model._store_outcomes(*outcomes)
    if (name := f"{prefix}spikes") in state_dict:
        state_dict[name] = model._own_spikes(state_dict[name])
        model.spikes = model.spikes.new_zeros(state_dict[name].shape)
    for name in ("output_values", "history", "effects", "slack"):
        if prefix + name in state_dict:
            setattr(model, name, model.get_buffer(name).new_zeros(state_dict[prefix + name].shape))
