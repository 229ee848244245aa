"""``LocalMuyGP`` as tensors and plain values.

The default modules are built by the constructor and given their state, so that such a file does not depend on
the inside of any library. A user's own modules are described attribute by attribute.
"""

from typing import Any, TypeVar

from torch_muygps.core.local.module import LocalModule
from torch_muygps.core.local_scale import LocalScale
from torch_muygps.errors import InputError
from torch_muygps.models.module_records import WAY_OUT, describe, layout, rebuild
from torch_muygps.prediction import as_columns

Model = TypeVar("Model", bound=LocalModule)

_SETTINGS = ("nn_count", "anisotropy", "neighbors", "engine", "coordinates", "products", "limits")
_BUFFERS = ("checked_distance", "local_scale")
_PARTS = ("covar_module", "mean_module", "trend_module", "likelihood", "input_transform", "outcome_transform")


def to_record(model: LocalModule) -> dict[str, Any]:
    """Everything that ``from_record`` needs."""
    inputs, targets, covariates, noise = model.process("Saving").data.held
    parts = dict(model.named_children())
    added = [*(name for name in parts if name not in _PARTS), *dict(model.named_parameters(recurse=False))]
    if added:
        raise InputError(f"{added[0]} cannot be saved: it was added to the model itself. {WAY_OUT}")
    record = {
        "train_X": inputs.detach(),
        "train_Y": (targets[:, 0] if model.flat_targets else targets).detach(),
        "train_Yvar": noise,
        "covariates": covariates,
        "settings": {name: getattr(model, name) for name in _SETTINGS},
        "state": {name: value.clone() for name, value in model.state_dict().items()},
        "frozen": [name for name, parameter in model.named_parameters() if not parameter.requires_grad],
        "modules": describe(parts),
    }
    if _has_default_modules(model, record):
        return record | {"modules": None}
    return record | {"state": {name: model.get_buffer(name).clone() for name in _BUFFERS}, "train_Yvar": None}


def from_record(kind: type[Model], record: dict[str, Any]) -> Model:
    """The model that ``to_record`` described."""
    record = record if "limits" in record["settings"] else _from_version_1(record)
    model = _with_default_modules(kind, record, slice(None))
    model.limits = record["settings"]["limits"]  # Not for the constructor: the targets may be transformed.
    if record["modules"] is None:
        model.load_state_dict(record["state"])
        for name, parameter in model.named_parameters():
            parameter.requires_grad_(name not in record["frozen"])
    else:
        parts = rebuild(record["modules"])
        for name in filter(_PARTS.__contains__, parts):
            setattr(model, name, parts[name])
            model._modules[name] = model._modules.pop(name)  # An optimiser's state goes by their order.
        for name in _BUFFERS:
            model.get_buffer(name).copy_(record["state"][name])
    return model.eval()


def _from_version_1(record: dict[str, Any]) -> dict[str, Any]:
    """Such a model is stationary, and has no limits."""
    table = LocalScale.empty_table(as_columns(record["train_Y"]).shape[1])
    return record | {
        "settings": record["settings"] | {"limits": None},
        "state": record["state"] | {"local_scale": table},
    }


def _with_default_modules(kind: type[Model], record: dict[str, Any], rows: slice) -> Model:
    data = {name: record[name] for name in ("train_X", "train_Y", "train_Yvar", "covariates")}
    chosen: dict[str, Any] = {name: None if values is None else values[rows] for name, values in data.items()}
    return kind(**chosen, **{name: record["settings"][name] for name in _SETTINGS if name != "limits"})


def _has_default_modules(model: LocalModule, record: dict[str, Any]) -> bool:
    def outline(other: LocalModule) -> dict[str, Any]:
        return {name: (value.shape, value.dtype) for name, value in other.state_dict().items()}

    default = _with_default_modules(type(model), record, slice(1))
    return outline(default) == outline(model) and layout(record["modules"]) == layout(
        describe(dict(default.named_children()))
    )
