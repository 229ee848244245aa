"""Class labels of any kind: as codes, in balanced order, and in a model file."""

from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torch_muygps._support.checks import describe_rows, has_mask, with_masks
from torch_muygps.errors import InputError

_MOST_FRACTIONAL_CLASSES = 20


def encode_labels(labels: Any, rows: int) -> tuple[np.ndarray, Tensor]:
    """Return the sorted distinct labels, and each row's place among them."""
    if isinstance(labels, Tensor):
        labels = labels.detach().cpu().numpy()
    if has_mask(labels := with_masks(labels)):
        labels = np.where(labels.mask, None, labels.data)
    if isinstance(labels, list | tuple) and len({type(label) for label in labels}) > 1:
        labels = pd.Series(labels, dtype=object).infer_objects()  # NumPy would turn 1 and NaN into text.
    try:
        array = np.asarray(labels)
        if array.shape not in ((rows,), (rows, 1)):
            raise ValueError(f"its shape is {array.shape}")
        array = array.reshape(rows)
        codes = pd.factorize(array, sort=True)[0]
    except (TypeError, ValueError) as error:
        raise InputError(f"labels must hold one sortable label for each of {rows} rows: {error}.") from error
    if (codes < 0).any():
        raise InputError(f"labels is missing in {describe_rows(torch.from_numpy(codes < 0))}.")
    classes = array[np.unique(codes, return_index=True)[1]]
    if len(classes) < 2:
        raise InputError(f"labels must hold two or more classes, but has one class, {classes.tolist()[0]!r}.")
    if classes.dtype.kind == "f" and len(classes) > _MOST_FRACTIONAL_CLASSES and (classes % 1).any():
        raise InputError(
            f"labels has {len(classes):,} different fractional values, which look continuous. "
            "LocalMuyGP predicts those."
        )
    return classes, torch.from_numpy(codes).long()


def balanced_rows(codes: Tensor, size: int, rng: np.random.Generator) -> Tensor:
    """Draw up to ``size`` distinct rows, one of each class in turn, so that every prefix is balanced too.

    A class that runs out of members drops out of the rotation.
    """
    shuffled = rng.permutation(len(codes))
    classes = codes.cpu().numpy()[shuffled]
    turn = pd.Series(classes).groupby(classes).cumcount().to_numpy()
    early = np.flatnonzero(turn < size)
    return torch.from_numpy(shuffled[early[np.argsort(turn[early], kind="stable")[:size]]]).to(codes.device)


def restoring_weights(codes: Tensor, sizes: Tensor) -> Tensor:
    """Weights, summing to one, that restore the ``C`` classes' ``sizes`` in a sample of ``codes``."""
    weights = sizes[codes].double() / codes.bincount()[codes]
    return weights / weights.sum()


def classes_to_record(classes: np.ndarray) -> dict[str, Any]:
    """Return ``classes`` as plain values, from which ``np.array(values, dtype)`` rebuilds them."""
    values = (classes.astype(np.int64) if classes.dtype.kind in "mM" else classes).tolist()
    values = [value.item() if isinstance(value, np.generic) else value for value in values]
    for value in values:
        if type(value) not in (str, bytes, int, float, bool):
            raise InputError(
                f"A model file cannot hold labels of type {type(value).__name__}. Use text or numbers."
            )
    if classes.dtype.kind == "S":
        values = [value.decode("latin-1") for value in values]
    return {"values": values, "dtype": classes.dtype.str}
