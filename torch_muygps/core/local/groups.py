"""Groups: the track, station, hole or instrument behind each row. The rows of a group share an offset."""

from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torch_muygps._support.checks import has_mask, with_masks
from torch_muygps.errors import InputError
from torch_muygps.kriging.problem import NEW_GROUP


def distinct_labels(value: Any, name: str, rows: int) -> tuple[np.ndarray, list[Any]]:
    """Each row's place among the distinct labels, or -1 for a missing one, and those labels."""
    value = value.detach().cpu().numpy() if isinstance(value, Tensor) else value
    if has_mask(value := with_masks(value)):
        value = np.where(value.mask, None, value.data)
    labels = value if isinstance(value, np.ndarray) else np.asarray(value, dtype=object)
    if labels.shape not in ((rows,), (rows, 1)):
        raise InputError(
            f"{name} must hold one label for each of the {rows} points, but its shape is {labels.shape}."
        )
    places, distinct = pd.factorize(pd.Series(labels.ravel()))
    plain = [label.item() if isinstance(label, np.generic) else label for label in distinct]
    return places, [label if type(label) in (bool, int, float, str) else str(label) for label in plain]


def encode_groups(value: Any, rows: int) -> tuple[Tensor, list[Any]]:
    """The code of each training row's group, and the labels of codes 1, 2, and so on.

    A row whose label is missing is a group of its own.
    """
    places, labels = distinct_labels(value, "groups", rows)
    return torch.from_numpy(np.where(places < 0, len(labels) + np.cumsum(places < 0), places + 1)), labels


def look_up_groups(value: Any, name: str, rows: int, labels: list[Any] | None) -> Tensor | None:
    """The codes of the queries' groups, or None for a model without groups. Unnamed groups are new."""
    if labels is None:
        if value is not None:
            raise InputError(f"{name} was given, but this model was built without groups.")
        return None
    if value is None:
        return torch.full((rows,), NEW_GROUP)
    places, given = distinct_labels(value, name, rows)
    codes = {label: code for code, label in enumerate(labels, 1)}
    return torch.tensor([*(codes.get(label, NEW_GROUP) for label in given), NEW_GROUP])[places]


def labels_with(codes: Tensor | None, labels: list[Any] | None, added: Any, rows: int) -> Any:
    """The training rows' labels, and then the ``added`` ones of so many new ``rows``, or None for each."""
    if codes is None or labels is None:
        return added
    places, new = (np.full(rows, -1), []) if added is None else distinct_labels(added, "groups", rows)
    old = np.array([*labels, None], object)[codes.clamp_max(len(labels) + 1).cpu().numpy() - 1]
    return np.concatenate([old, np.array([*new, None], object)[places]])
