"""``LocalMuyGP`` as tensors and plain values.

The default modules are built by the constructor and given their state, so that such a file does not depend on
the inside of any library. A user's own modules are described attribute by attribute.
"""

from contextlib import suppress
from typing import Any, TypeVar

import torch

from torch_muygps._support.counts import SIZE_NAMES
from torch_muygps.columns import columns_from_record
from torch_muygps.core.local.joint import joint
from torch_muygps.core.local.module import LocalModule
from torch_muygps.core.local.neighborhood import DEFAULT_COUNT, NeighborhoodChoice
from torch_muygps.core.local.posterior import as_posterior
from torch_muygps.core.local.state import original_outcomes
from torch_muygps.core.local_scale import LocalScale
from torch_muygps.core.terms.base import Learned
from torch_muygps.covariates import CovariateColumns
from torch_muygps.errors import AccuracyWarning, InputError, JitterWarning, muted
from torch_muygps.models.module_records import WAY_OUT, describe, layout, rebuild
from torch_muygps.prediction import as_columns

Model = TypeVar("Model", bound=LocalModule)

_SETTINGS = (
    "anisotropy",
    "neighbors",
    "engine",
    "coordinates",
    "products",
    "limits",
    "neighborhood",
    "trend",
    "family",
)
_EVIDENCE = ("sizes", "censored", "pseudo")
_COLUMNS = ("columns", "covariate_columns")
_BUFFERS = (
    "checked_distance",
    "local_scale",
    "chosen_neighborhood",
    "spikes",
    "output_values",
    "history",
    "effects",
    "slack",
)
_PARTS = (
    "covar_module",
    "mean_module",
    "trend_module",
    "likelihood",
    "input_transform",
    "outcome_transform",
)


def _is_part(name: str, module: Any) -> bool:
    return name in _PARTS or isinstance(module, Learned)


def to_record(model: LocalModule) -> dict[str, Any]:
    """Everything that ``from_record`` needs."""
    inputs, targets, covariates, noise, groups, _ = model.process("Saving", pooled=False).data.held
    parts = dict(model.named_children())
    added = [
        *(name for name in parts if not _is_part(name, parts[name])),
        *dict(model.named_parameters(recurse=False)),
    ]
    if added:
        raise InputError(f"{added[0]} cannot be saved: it was added to the model itself. {WAY_OUT}")
    record = {
        "train_X": inputs.detach(),
        "train_Y": (targets[:, 0] if model.flat_targets else targets).detach(),
        "train_Yvar": noise,
        "covariates": covariates,
        "groups": groups,
        "group_labels": model.group_labels,
        "evidence": {name: getattr(model, name) for name in _EVIDENCE},
        **{name: None if (own := getattr(model, name)) is None else own.to_record() for name in _COLUMNS},
        "settings": {name: getattr(model, name) for name in _SETTINGS}
        | {"nn_count": None if model.choice.is_open else model.nn_count},
        "state": {name: value.clone() for name, value in model.state_dict().items()},
        "frozen": [name for name, parameter in model.named_parameters() if not parameter.requires_grad],
        "modules": describe(parts),
    }
    if _has_default_modules(model, record):
        return record | {"modules": None}
    return record | {"state": {name: model.get_buffer(name).clone() for name in _BUFFERS}, "train_Yvar": None}


def from_record(kind: type[Model], record: dict[str, Any]) -> Model:
    """The model that ``to_record`` described."""
    record = record if "limits" in record["settings"] or "groups" in record else _from_version_1(record)
    added = {"history": torch.zeros(0), "effects": torch.zeros(0, dtype=torch.int64)}  # Format 2 has none.
    added["slack"] = torch.zeros(0)
    settings = {"trend": "auto", "family": None} | record["settings"]
    record = record | {"state": added | record["state"], "settings": settings}
    for name in set(_BUFFERS) - record["state"].keys():
        raise ValueError(f"it lacks {name}.")
    with muted(AccuracyWarning):  # Building the model has told of its data.
        model = _with_default_modules(kind, record, slice(None))
    model.limits = record["settings"]["limits"]  # Not for the constructor: the targets may be transformed.
    model.groups, model.group_labels = record["groups"], record["group_labels"]
    if record["modules"] is None:
        model.load_state_dict(record["state"])
        for name, parameter in model.named_parameters():
            parameter.requires_grad_(name not in record["frozen"])
    else:
        parts = rebuild(record["modules"])
        for name in [name for name in parts if _is_part(name, parts[name])]:
            setattr(model, name, parts[name])
            model._modules[name] = model._modules.pop(name)  # An optimiser's state goes by their order.
        for name in _BUFFERS:
            setattr(model, name, record["state"][name].to(model.get_buffer(name)))
        model.chosen_neighborhood = NeighborhoodChoice.upgraded(model.chosen_neighborhood)
    for name in _EVIDENCE:
        setattr(model, name, record.get("evidence", {}).get(name))
    model.columns = columns_from_record(record["columns"])
    model.covariate_columns = record["covariate_columns"] and CovariateColumns(**record["covariate_columns"])
    if record["modules"] is not None:
        with muted(AccuracyWarning):
            _try_out(model.eval())
    return model.eval()


@torch.no_grad()
def _try_out(model: LocalModule) -> None:
    """Use every module once, so that an attribute which the record lacks is missed now, and not later."""
    few, kept = model.snapshot(), model.training_data.rows(torch.arange(min(2, model.num_observations)))
    few.limits, few.engine, few.neighbors, few.censored = None, "torch", "torch", None
    few.sizes = None if model.sizes is None else model.sizes[:2]
    extras = {"train_Yvar": kept.noise, "covariates": kept.covariates, "groups": kept.groups}
    for use in (
        lambda: few.set_train_data(kept.inputs, kept.targets.T, strict=False, **extras),
        few.hyperparameters,
        lambda: list(few.hyper.log_priors()),
        lambda: as_posterior(
            few.process(),
            joint(few.process(), None, kept.inputs, kept.covariates),
            None,
            True,
            torch.float64,
            "torch",
        ),
        lambda: few.training_data.transforms.outcomes(kept.inputs, original_outcomes(few.training_data)[0]),
    ):
        # Other failures, such as a value outside its prior, say nothing of the record.
        with suppress(ValueError, ArithmeticError, RuntimeError), muted(JitterWarning):
            use()


def _from_version_1(record: dict[str, Any]) -> dict[str, Any]:
    """Such a model is stationary, takes the nearest rows unpooled, and has no limits or groups."""
    table = LocalScale.empty_table(as_columns(record["train_Y"]).shape[1])
    return record | {
        "groups": None,
        "group_labels": None,
        **dict.fromkeys(_COLUMNS),
        "settings": record["settings"] | {"limits": None, "neighborhood": "auto"},
        "state": record["state"]
        | {
            "spikes": torch.zeros(0, record["train_X"].shape[1] + 2 * len(table) + 1),
            "local_scale": table,
            "output_values": torch.zeros(0, 0),
            "chosen_neighborhood": NeighborhoodChoice.upgraded(None),
        },
    }


def _with_default_modules(kind: type[Model], record: dict[str, Any], rows: slice) -> Model:
    data = {name: record[name] for name in ("train_X", "train_Y", "train_Yvar", "covariates", "groups")}
    chosen: dict[str, Any] = {name: None if values is None else values[rows] for name, values in data.items()}
    if (sizes := record.get("evidence", {}).get("sizes")) is not None:
        chosen[SIZE_NAMES[record["settings"]["family"]]] = sizes[rows]
    chosen["nn_count"] = record["settings"]["nn_count"] or DEFAULT_COUNT
    return kind(**chosen, **{name: record["settings"][name] for name in _SETTINGS if name != "limits"})


def _has_default_modules(model: LocalModule, record: dict[str, Any]) -> bool:
    def outline(other: LocalModule) -> dict[str, Any]:
        return {
            name: (value.shape, value.dtype)
            for name, value in other.state_dict().items()
            if name not in ("spikes", "per_day", "output_values", "history", "effects", "slack")
        }

    default = _with_default_modules(type(model), record, slice(1))
    return outline(default) == outline(model) and layout(record["modules"]) == layout(
        describe(dict(default.named_children()))
    )
