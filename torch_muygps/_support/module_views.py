"""A module as it would be in another state, without touching it: other threads may be using it."""

from collections.abc import Mapping
from typing import TypeVar

from torch import Tensor
from torch.nn import Module

Viewed = TypeVar("Viewed", bound=Module)


def view_of(module: Viewed, values: Mapping[int, Tensor], training: bool | None = None) -> Viewed:
    """A shallow copy, with ``values`` for the parameters of those ids, and perhaps in another mode."""
    view = object.__new__(type(module))
    vars(view).update(vars(module))
    vars(view)["_parameters"] = {name: values.get(id(own), own) for name, own in module._parameters.items()}
    vars(view)["_modules"] = {
        name: None if part is None else view_of(part, values, training)
        for name, part in module._modules.items()
    }
    vars(view)["training"] = module.training if training is None else training
    return view


def evaluating(module: Viewed) -> Viewed:
    """``module`` in evaluation mode."""
    return view_of(module, {}, False) if any(part.training for part in module.modules()) else module
