"""How a table of covariates becomes columns of numbers: by name, with classes, and with gaps."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torch_muygps._support.checks import as_tensor, require_memory
from torch_muygps._support.dates import as_times
from torch_muygps.columns import Columns, column_names
from torch_muygps.errors import ExtrapolationWarning, InputError, MuyGPWarning, warn
from torch_muygps.io.tables.labels import label_text

_MOST_CLASSES = 500
_LABELS_NAMED = 5


@dataclass(frozen=True)
class CovariateColumns(Columns):
    """A number keeps its column. A class gets one of zeros and ones for each label, and one for any other.

    Attributes:
        classes: For each covariate, its labels as text with ``""`` for a missing one, or None for numbers.
            It is empty if none has classes. ``kinds`` and the units then describe only the numbers.
        fills: For each column, what stands in for a missing value: its mean in training.
    """

    classes: tuple[tuple[str, ...] | None, ...] = ()
    fills: tuple[float, ...] = ()

    @classmethod
    def learn(cls, value: Any) -> tuple[Self, Tensor]:
        """Those of a training table, and its columns."""
        table = _as_table(value)
        parts = [] if table is None else [table.iloc[:, place] for place in range(table.shape[1])]
        classes = tuple(_labels(part) if _is_class(part) else None for part in parts)
        if table is None or not any(classes):
            own = cls.of(value if table is None else table, "covariates")
        else:
            numbers = table.iloc[:, [labels is None for labels in classes]]
            own = replace(cls.of(numbers, "covariates"), names=column_names(table), classes=classes)
        for place, labels in enumerate(own.classes):
            if labels and len(labels) > _MOST_CLASSES:
                raise InputError(
                    f"{own.called(place)} has {len(labels):,} classes, and the most is {_MOST_CLASSES}. "
                    "If it names stations or tracks, pass it as groups. If it holds numbers, convert it."
                )
        columns = as_tensor(own.read(value, "covariates"), "covariates")
        return own.with_fills(columns), columns

    @classmethod
    def upgraded(cls, saved: Columns | None) -> Self:
        """From a model that was saved with plain ``Columns``, or with none."""
        return cls() if saved is None else cls(**asdict(saved))

    def with_fills(self, columns: Tensor) -> Self:
        """The same with the means of ``n x c`` columns."""
        means = (
            columns.detach().double().nanmean(0).nan_to_num(0, 0, 0) if columns.ndim in (1, 2) else columns
        )
        return replace(self, fills=tuple(means.flatten().tolist()))

    def called(self, place: int) -> str:
        """What a message calls a covariate."""
        return f"covariates[{self.names[place]!r}]" if self.names else f"column {place} of covariates"

    def sources(self, width: int) -> list[int]:
        """The covariate that each of ``width`` columns belongs to."""
        widths = [1 if labels is None else len(labels) + 1 for labels in self.classes or [None] * width]
        return np.repeat(np.arange(len(widths)), widths).tolist()

    def is_class(self, width: int) -> list[bool]:
        """Which of ``width`` columns mark a class."""
        return [bool(self.classes and self.classes[source]) for source in self.sources(width)]

    def filled(self, columns: Tensor) -> Tensor:
        """``... x c`` columns without gaps, in float64."""
        columns = columns.double()
        return columns.where(~columns.isnan(), columns.new_tensor(self.fills or 0.0))

    def read(self, value: Any, name: str) -> Any:
        """The columns of a table. Numbers that are as wide as those are taken as they are."""
        table = _as_table(value)
        if table is not None and self.names and (names := column_names(table)):
            if set(self.names) <= set(names):
                table = table[list(self.names)]
            elif len(names) == len(self.names):
                warn(
                    f"{name} has the columns {_listed(names)}, but the model was built with "
                    f"{_listed(self.names)}. They are matched by position. Rename them if that is right.",
                    MuyGPWarning,
                    stacklevel=5,
                )
            else:
                raise InputError(f"{name} lacks {_listed([own for own in self.names if own not in names])}.")
        if not self.classes:
            return Columns.read(replace(self, names=None), value if table is None else table, name)
        if table is None:
            array = as_tensor(value, name)
            if array.ndim > 1 and array.shape[-1] == len(self.sources(0)):
                return array
            table = pd.DataFrame(array.detach().cpu().numpy()) if array.ndim in (1, 2) else pd.DataFrame()
        if table.shape[1] != len(self.classes):
            raise InputError(f"{name} must be a table of {len(self.classes)} column(s), as in training.")
        return self._encoded(table, name)

    def _encoded(self, table: pd.DataFrame, name: str) -> Tensor:
        sources, is_number = np.array(self.sources(0)), np.array([labels is None for labels in self.classes])
        require_memory(8 * len(table) * len(sources), f"Marking the classes of {name}", "Take fewer rows.")
        columns = np.zeros((len(table), len(sources)))
        if is_number.any():
            numbers = Columns.read(replace(self, names=None), table.iloc[:, is_number], name)
            columns[:, is_number[sources]] = as_tensor(numbers, name).numpy()
        for place, labels in enumerate(self.classes):
            if labels is not None:
                codes, found = _factorized(table.iloc[:, place])
                known = pd.Index(labels).get_indexer(found) % (len(labels) + 1)
                columns[np.arange(len(table)), sources.searchsorted(place) + known[codes]] = 1
                if (is_new := known == len(labels)).any():
                    warn(
                        f"{self.called(place)} has classes that the training data lack, in "
                        f"{is_new[codes].sum():,} of {len(codes):,} rows: "
                        f"{_listed(found[is_new].tolist())}. They count as typical, with wider intervals. "
                        "Check their spelling.",
                        ExtrapolationWarning,
                        stacklevel=6,
                    )
        return torch.from_numpy(columns)


def _listed(names: Any) -> str:
    shown = ", ".join(map(repr, names[:_LABELS_NAMED]))
    return shown + (f" and {len(names) - _LABELS_NAMED} more" if len(names) > _LABELS_NAMED else "")


def _as_table(value: Any) -> pd.DataFrame | None:
    """``value`` as a data frame, unless it is a plain array of numbers."""
    if isinstance(value, Tensor | pd.DataFrame) or np.ma.isMaskedArray(value):
        return value if isinstance(value, pd.DataFrame) else None
    if names := getattr(value, "column_names", None) or column_names(value):  # Arrow's, Polars' and the like.
        return (
            value.to_pandas()
            if hasattr(value, "to_pandas")
            else pd.DataFrame({own: value[own] for own in names})
        )
    try:
        if isinstance(value, Mapping | pd.Series | pd.Categorical):
            return pd.DataFrame(value)
        return pd.DataFrame(value) if np.asarray(value).dtype.kind in "OU" else None
    except (ValueError, TypeError, RuntimeError):  # It is refused later, in better words.
        return None


def _is_class(column: pd.Series) -> bool:
    """Two classes need only one column, so booleans stay numbers."""
    is_text = column.dtype.kind not in "biufMm" and any(isinstance(each, str) for each in column.unique())
    if not (is_text or isinstance(column.dtype, pd.CategoricalDtype)):
        return False
    try:
        return as_times(column) is None
    except (ValueError, TypeError, OverflowError):
        return True


def _factorized(column: pd.Series) -> tuple[np.ndarray, np.ndarray]:
    """Each row's code, and each code's label as text."""
    codes, found = pd.factorize(column, use_na_sentinel=False)
    return codes, np.array(["" if pd.isna(label) else label_text(label) for label in found], object)


def _labels(column: pd.Series) -> tuple[str, ...]:
    return tuple(sorted({*_factorized(column)[1]}))
