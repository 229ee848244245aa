"""Kernels, means, likelihoods, priors and transforms as plain values, and back.

A record names classes and functions from fixed tables and gives their attributes. Reading it imports nothing
and calls nothing that it names, so a file can describe a model but cannot act.
"""

from collections import OrderedDict
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any

import botorch.models.transforms.input
import botorch.models.transforms.outcome
import botorch.utils.constraints
import gpytorch
import numpy as np
import torch
from gpytorch.utils.grid import ScaleToBounds
from gpytorch.utils.transforms import inv_sigmoid, inv_softplus
from torch import Tensor
from torch.distributions import Distribution, Transform
from torch.nn import Module, Parameter

from torch_muygps.core.noise import KnownNoiseLikelihood, NuggetLikelihood, NuggetNoise
from torch_muygps.core.terms.base import DEFINED
from torch_muygps.core.trend import CovariateTrend, Standardized
from torch_muygps.errors import InputError
from torch_muygps.kernels import MaternKernel
from torch_muygps.kernels.rational import RationalQuadraticKernel

WAY_OUT = (
    "Store model.state_dict() and load it into a model that your code builds, or pickle the model if you "
    "will trust the file."
)

_CONTAINERS: dict[str, Any] = {"list": list, "tuple": tuple, "set": set, "size": torch.Size}
_CONSTANTS: dict[str, Any] = {
    "exp": torch.exp,
    "log": torch.log,
    "sigmoid": torch.sigmoid,
    "softplus": torch.nn.functional.softplus,
    "inv_sigmoid": inv_sigmoid,
    "inv_softplus": inv_softplus,
    "sqrt": torch.sqrt,
    "square": torch.square,
    "float32": torch.float32,
    "float64": torch.float64,
}
_CONTENTS = {"_parameters", "_buffers", "_modules", "_non_persistent_buffers_set"}
_MACHINERY = set(vars(Module())) - _CONTENTS


@dataclass
class ReadAttribute:
    """Stands for a prior's closure ``lambda module: module.name``."""

    name: str

    def __call__(self, module: Module) -> Tensor:
        return getattr(module, self.name)


@dataclass
class WriteAttribute:
    """Stands for a prior's setting closure."""

    name: str

    def __call__(self, module: gpytorch.Module, value: Tensor) -> None:
        module.initialize(**{self.name: value})


def _classes() -> dict[str, type]:
    """The classes that a record may name, under public names that outlast a move of their source."""
    return _fixed_classes() | DEFINED


@cache
def _fixed_classes() -> dict[str, type]:
    homes = (
        *(gpytorch.kernels, gpytorch.means, gpytorch.priors, gpytorch.constraints, gpytorch.likelihoods),
        *(gpytorch.likelihoods.noise_models, botorch.utils.constraints),
        *(botorch.models.transforms.input, botorch.models.transforms.outcome, torch.nn, torch.distributions),
    )
    table = {
        f"{home.__name__}.{name}": kind
        for home in homes
        for name, kind in vars(home).items()
        if isinstance(kind, type)
        and issubclass(kind, Module | Distribution | Transform)
        and kind.__module__.startswith(home.__name__)
    }
    others = (
        *(MaternKernel, RationalQuadraticKernel, NuggetNoise, NuggetLikelihood, KnownNoiseLikelihood),
        *(CovariateTrend, Standardized, ReadAttribute, WriteAttribute, ScaleToBounds),
    )
    return table | {kind.__name__: kind for kind in others}


def _class_name(kind: type) -> str | None:
    """A subclass that has only a constructor of its own behaves as its parent does, and is stored as that."""
    name = next((name for name, known in _classes().items() if known is kind), None)
    adds_behaviour = any(
        key != "__init__" and (callable(item) or hasattr(item, "__get__") or not key.startswith("__"))
        for key, item in vars(kind).items()
    )
    if name is None and len(kind.__bases__) == 1 and not adds_behaviour:
        return _class_name(kind.__bases__[0])
    return name


@dataclass
class _Read:
    name: str


class _AttributeRecorder:
    """Passed to a closure in place of a module, to learn which attribute it reads."""

    def __getattr__(self, name: str) -> _Read:
        return _Read(name)


def _attribute_read_by(closure: Callable[[Any], Any]) -> str | None:
    """The name of the attribute that a prior's closure returns, or None if it computes anything."""
    if closure is MaternKernel.prior_closure:
        return "nu"
    try:
        result = closure(_AttributeRecorder())
    except (AttributeError, TypeError):
        return None
    return result.name if isinstance(result, _Read) else None


def _refusal(path: str, cause: str) -> InputError:
    return InputError(f"{path} cannot be saved: {cause}, and a model file holds no code. {WAY_OUT}")


def _attributes(value: Any, path: str) -> dict[str, Any]:
    attributes = dict(vars(value))
    if isinstance(value, Transform):
        attributes["_inv"] = None  # A cache.
    if isinstance(value, Module):
        if value._forward_hooks or value._forward_pre_hooks:
            raise _refusal(path, "it has forward hooks")
        attributes = {key: item for key, item in attributes.items() if key not in _MACHINERY}
    if isinstance(value, gpytorch.Module):
        attributes["_priors"] = {}
        for name, (prior, closure, setter) in value._priors.items():
            if (target := _attribute_read_by(closure)) is None:
                raise _refusal(f"{path}.{name}", "it is a prior on a function of the hyperparameters")
            attributes["_priors"][name] = (prior, ReadAttribute(target), setter and WriteAttribute(target))
    return attributes


def describe(parts: dict[str, Any]) -> dict[str, Any]:
    """Return a record of the named ``parts``. Whatever they share, they share again after ``rebuild``."""
    objects: list[Any] = []
    seen: dict[int, tuple[int, Any]] = {}  # Holding each object keeps its id from being used again.

    def encode(value: Any, path: str) -> Any:
        if isinstance(value, np.generic):
            value = value.item()
        if value is None or type(value) in (bool, int, float, str):
            return value
        if isinstance(value, Tensor) and not isinstance(value, Parameter):
            return value.detach().clone()
        if type(value) in (dict, OrderedDict):
            paths = {key: path if key in _CONTENTS else f"{path}.{key}".lstrip(".") for key in value}
            return ["dict", {key: encode(item, paths[key]) for key, item in value.items()}]
        for tag, container in _CONTAINERS.items():
            if type(value) is container:
                return [tag, [encode(item, path) for item in value]]
        for name, constant in _CONSTANTS.items():
            if value is constant:
                return ["constant", name]
        if id(value) not in seen:
            seen[id(value)] = len(objects), value
            objects.append(None)
            objects[seen[id(value)][0]] = encode_object(value, path)
        return ["object", seen[id(value)][0]]

    def encode_object(value: Any, path: str) -> list[Any]:
        if isinstance(value, Parameter):
            return ["parameter", value.detach().clone(), value.requires_grad]
        if (name := _class_name(type(value))) is None:
            raise _refusal(path, f"it is a {type(value).__name__}, which this package cannot rebuild")
        return [name, encode(_attributes(value, path), path)]

    return {"parts": encode(parts, ""), "objects": objects}


def _blank(entry: list[Any]) -> Any:
    if entry[0] == "parameter":
        return Parameter(entry[1].clone(), requires_grad=entry[2])
    if entry[0] not in _classes():
        raise ValueError(f"it needs {entry[0]}, which the installed libraries do not offer.")
    blank: Any = object.__new__(_classes()[entry[0]])
    if isinstance(blank, Module):
        (gpytorch.Module if isinstance(blank, gpytorch.Module) else Module).__init__(blank)
    return blank


def rebuild(record: dict[str, Any]) -> dict[str, Any]:
    """Return the parts that ``describe`` was given."""
    objects = [_blank(entry) for entry in record["objects"]]

    def decode(value: Any) -> Any:
        if not isinstance(value, list):
            return value.clone() if isinstance(value, Tensor) else value
        tag, content = value
        if tag == "dict":
            return {key: decode(item) for key, item in content.items()}
        if tag in _CONTAINERS:
            return _CONTAINERS[tag](map(decode, content))
        return _CONSTANTS[content] if tag == "constant" else objects[content]

    for blank, entry in zip(objects, record["objects"], strict=True):
        if not isinstance(blank, Parameter):
            vars(blank).update(decode(entry[1]))
    return decode(record["parts"])


def layout(record: Any) -> Any:
    """``record`` without its tensors, and without which parameters are frozen."""
    if isinstance(record, dict):
        return {key: layout(item) for key, item in record.items()}
    if isinstance(record, list):
        return [layout(item) for item in record[: 1 if record and record[0] == "parameter" else None]]
    return None if isinstance(record, Tensor) else record
