"""Turning cells into the labels of groups."""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from torch_muygps.io.tables.cells import MISSING_WORDS
from torch_muygps.io.tables.table import Column, as_text

_WHOLE = re.compile(r"^(-?\d+)[.,]0$")


class Labels(NamedTuple):
    """Each place's ``code``, or -1 for none, the ``names`` of the codes, and what a column of them is called.

    Polygons may overlap or cut a cell, so each of their codes comes with a place, and with a share of it.
    """

    codes: np.ndarray
    names: Any
    heading: str = ""
    places: np.ndarray | None = None
    shares: Any = 1.0

    def as_classes(self, count: int) -> pd.Categorical:
        """The label of each of ``count`` places. Of several polygons, that with the largest share."""
        codes = self.codes
        if self.places is not None:
            order, codes = np.argsort(self.shares, kind="stable"), np.full(count, -1)
            codes[self.places[order]] = self.codes[order]
        return pd.Categorical.from_codes(codes, self.names)


def label_text(label: object) -> str:
    """Spell a label so that 7 and 7.0 are one, as programs write a number either way. 007 is another."""
    return _WHOLE.sub(r"\1", re.sub(r"\s", " ", str(label)).strip())


def holds_classes(column: Column, missing: Sequence[str]) -> bool:
    """Whether most of its cells have no number at their start, or its file calls it categorical."""
    labels = pd.Series(read_labels(column, missing)).dropna().astype(str)
    is_marked = isinstance(column, pa.ChunkedArray) and pa.types.is_dictionary(column.type)
    return is_marked or labels.str.match(r"\W*\d").mean() < 0.5


def read_labels(column: Column, missing: Sequence[str]) -> np.ndarray:
    """Return each cell's label as text, or None where it is missing."""
    text, words = as_text(column), {*MISSING_WORDS, *(label_text(word).lower() for word in missing)}
    distinct = text.unique()
    labels = [None if label.lower() in words else label for label in map(label_text, distinct.to_pylist())]
    return np.array(labels, dtype=object)[pc.index_in(text, distinct).to_numpy()]
