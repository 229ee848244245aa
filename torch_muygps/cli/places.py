"""What the commands see of a table or a raster."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import NamedTuple, TextIO

import numpy as np

from torch_muygps.cli.sample import Roles, Sample


class Added(NamedTuple):
    """A result: its ``name``, which ``statistic`` it is, and ``n`` or ``draws x n`` values, or NaN."""

    name: str
    statistic: str
    values: np.ndarray

    def one_by_one(self) -> list["Added"]:
        """Draws as results of their own, numbered from 1."""
        if self.values.ndim == 1:
            return [self]
        return [
            self._replace(name=f"{self.name}{number}", values=row)
            for number, row in enumerate(self.values, 1)
        ]


class Places(ABC):
    """The ``n`` rows or cells of a file, to which a command adds its results.

    Attributes:
        source: What messages call them.
        roles: Which column is what, completed from the file.
        values: The target, with NaN for a gap.
        is_placed: Which have all their inputs and covariates.
    """

    def __init__(self, source: str, roles: Roles, values: np.ndarray, is_placed: np.ndarray) -> None:
        self.source, self.roles, self.values, self.is_placed = source, roles, values, is_placed

    @property
    def is_known(self) -> np.ndarray:
        """Which can be learned from."""
        return self.is_placed & ~np.isnan(self.values)

    @property
    def map_axes(self) -> list[int]:
        """The inputs along which ``--max-distance`` is measured."""
        return self.roles.map_axes

    @abstractmethod
    def sample(self, chosen: np.ndarray) -> Sample:
        """The numbers of those that the mask ``chosen`` selects."""

    @abstractmethod
    def numbers(self, name: str) -> np.ndarray:
        """Another column, variable or band, with NaN for what is missing."""

    def weights(self, name: str) -> np.ndarray:
        """What each stands for in a total."""
        return self.numbers(name)

    @abstractmethod
    def labels(self, name: str) -> tuple[np.ndarray, np.ndarray]:
        """A column of labels: each place's code, or -1 where it is missing, and the text of each code."""

    @abstractmethod
    def describe(self, chosen: np.ndarray) -> str:
        """Name those that the mask ``chosen`` selects, for a message."""

    @abstractmethod
    def check_writable(self, added: Sequence[str], path: Path | None) -> None:
        """Refuse, before any long work, what could not be written with results of these names."""

    @abstractmethod
    def write(self, added: Iterable[Added], stdout: TextIO) -> None:
        """Write them with the results, to ``--out`` or else to standard output."""
