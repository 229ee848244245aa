"""Checks that all ranks are asking for the same thing."""

import hashlib
from collections.abc import Mapping, Set
from numbers import Real
from typing import Any

import pandas as pd
import torch
from torch import Tensor

from torch_muygps._support.checks import as_tensor
from torch_muygps.distributed.ranks import Ranks
from torch_muygps.errors import InputError
from torch_muygps.models.local import LocalMuyGP

_SETTINGS = ("nn_count", "neighborhood", "neighbors", "engine", "coordinates", "flat_targets", "trend")
_ROUNDING = 64  # Units in the last place. Machines differ in their logarithms.


def fingerprint(value: Any, name: str) -> Any:
    """Something small that is equal for equal values."""
    if value is None or isinstance(value, str | Real):
        return None if value is None else str(value)
    if isinstance(value, Mapping):
        return {key: fingerprint(item, name) for key, item in value.items()}
    if isinstance(value, Set):
        return sorted(map(repr, value))
    try:
        array = as_tensor(value, name).detach().cpu().contiguous().numpy()
    except InputError:  # Names, or something that the call itself will refuse in better words.
        if isinstance(value, pd.DataFrame):
            return hashlib.sha256(pd.util.hash_pandas_object(value, index=False).to_numpy()).hexdigest()
        is_listed = isinstance(value, list | tuple) or hasattr(value, "tolist")
        return hashlib.sha256(repr(list(value)).encode()).hexdigest() if is_listed else type(value).__name__
    return array.shape, hashlib.sha256(array.reshape(-1).data).hexdigest()


def outline(model: LocalMuyGP) -> dict[str, Any]:
    """What ``model`` is made of, apart from its numbers."""
    return {name: getattr(model, name) for name in _SETTINGS} | {
        "limits": str(model.limits),
        "the model's dtype": str(model.train_targets.dtype),
        "the model's structure": [type(module).__name__ for module in model.modules()],
        "the set of frozen parameters": [p.requires_grad for p in model.parameters()],
    }


def require_same(ranks: Ranks, values: Mapping[str, Any], advice: str = "") -> None:
    """Raise on every rank unless all have equal ``values``."""
    first, *others = ranks.share({name: fingerprint(value, name) for name, value in values.items()})
    for rank, other in enumerate(others, 1):
        for name in first | other:
            if first.get(name) != other.get(name):
                raise InputError(
                    f"{name} differs between rank 0 and rank {rank}. "
                    + (advice or "Every rank must make the same calls, with the same arguments.")
                )


def require_same_state(ranks: Ranks, model: LocalMuyGP) -> None:
    """Raise unless ``model`` has rank 0's hyperparameters."""
    state = dict(model.state_dict())
    first = ranks.share(state if ranks.rank == 0 else None)[0]
    for name in first | state:
        if name not in first or name not in state or not _is_close(first[name], state[name]):
            raise InputError(
                f"The hyperparameters differ between rank 0 and rank {ranks.rank}, in {name}. "
                "Set them on every rank."
            )


def _is_close(one: Tensor, other: Tensor) -> bool:
    if one.shape != other.shape or one.dtype != other.dtype:
        return False
    slack = _ROUNDING * torch.finfo(one.dtype).eps if one.is_floating_point() else 0
    return torch.allclose(one, other.to(one.device), rtol=slack, atol=0, equal_nan=True)
