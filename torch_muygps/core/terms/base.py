"""What a covariance term is."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np
import torch
from gpytorch import Module
from gpytorch.constraints import Interval
from torch import Tensor
from torch.nn import Parameter

from torch_muygps._support.seeding import keyed_normals
from torch_muygps.kernels.kernel import log_scale

DEFINED: dict[str, type] = {}
"""Every class of a term or a family, under the name that stands for it in a file."""


@dataclass(frozen=True)
class ConstrainedParameter:
    """A ``raw_*`` Parameter, the module that holds it, and its constraint."""

    module: Module
    raw_name: str

    @property
    def raw(self) -> Parameter:
        return getattr(self.module, self.raw_name)

    @property
    def constraint(self) -> Interval | None:
        return getattr(self.module, f"{self.raw_name}_constraint", None)

    def get(self) -> Tensor:
        """The constrained value, in float64, without autograd."""
        raw = self.raw.detach().double().clone()
        return raw if self.constraint is None else self.constraint.transform(raw)

    def to_raw(self, value: Tensor) -> Tensor:
        return value if self.constraint is None else self.constraint.inverse_transform(value)

    def set(self, value: Tensor) -> None:
        with torch.no_grad():
            self.raw.copy_(self.to_raw(value))


class SearchRange(NamedTuple):
    """Where a fit looks for a positive hyperparameter: between two factors on its ``typical`` value, under a
    log-normal prior about that, with this standard ``deviation`` in the logarithm."""

    typical: Tensor | float
    lowest: float = 1e-8
    highest: float = 1e8
    deviation: float = math.inf


class Points(NamedTuple):
    """What a term sees of some rows, in float64: their ``... x d`` ``sites``, and its own ``columns``."""

    sites: Tensor
    columns: Tensor


@dataclass(frozen=True)
class Draws:
    """Which draws of one output are wanted of a term.

    Attributes:
        numbers: Their numbers among the draws that ``seed`` stands for.
        stream: Keeps this term's draws independent of the other terms'.
        origin: A site, ``1 x d``, from which to measure the others.
        may_compile: Whether Numba may be used.
    """

    seed: int
    output: int
    numbers: range
    stream: int
    origin: Tensor
    may_compile: bool

    def normals(self, keys: Tensor) -> Tensor:
        """Standard normal values, ``n x draws``, which are equal where the ``n`` whole ``keys`` are."""
        return keyed_normals((self.seed, self.output, self.stream), keys.long(), self.numbers)

    def generator(self) -> np.random.Generator:
        """For what these draws share, such as the frequencies of waves."""
        return np.random.default_rng(
            [self.seed, self.output, self.numbers.start, *filter(None, [self.stream])]
        )


class Learned(Module, ABC):
    """A part of a model whose positive hyperparameters are named in ``RANGES``, and start at typical values.

    A file records it by its attributes, which may be modules, tensors and plain values.
    """

    RANGES: ClassVar[dict[str, SearchRange]] = {}

    def __init__(self) -> None:
        super().__init__()
        for name, (typical, *_) in self.RANGES.items():
            setattr(self, f"raw_{name}", Parameter(torch.tensor(math.log(typical), dtype=torch.float64)))
            self.register_constraint(f"raw_{name}", log_scale())

    def __init_subclass__(cls) -> None:
        is_ours = cls.__module__.startswith("torch_muygps.")
        DEFINED[cls.__name__ if is_ours else f"{cls.__module__}.{cls.__qualname__}"] = cls

    def value(self, name: str) -> Tensor:
        """A hyperparameter of ``RANGES``, in float64 and under autograd."""
        return getattr(self, f"raw_{name}_constraint").transform(getattr(self, f"raw_{name}")).double()

    def by_name(self) -> dict[str, ConstrainedParameter]:
        """Its hyperparameters."""
        return {name: ConstrainedParameter(self, f"raw_{name}") for name in self.RANGES}

    def search_range(self, name: str, sites: Tensor, variance: Tensor) -> SearchRange:
        """That of a hyperparameter, given ``n x d`` sites and the ``variance`` of the values there."""
        return self.RANGES[name]


class Term(Learned):
    """One summand of the covariance, as a share of the scale. docs/architecture.md shows how to write one.

    Attributes:
        width: The number of its ``columns``.
        reads_covariates: Whether those depend on the covariates, so that rows pool only if these are equal.
        stream: The number of its draws' stream, if that is not to follow from its place in the sum.
    """

    width = 0
    reads_covariates = False
    stream = 0

    def columns(self, sites: Tensor, covariates: Tensor | None, groups: Tensor | None) -> Tensor:
        """What it needs to know of ``n`` rows beside their sites, ``n x width``."""
        return sites[:, :0]

    @abstractmethod
    def block(self, first: Points, second: Points) -> Tensor:
        """The ``... x a x b`` covariances between ``... x a`` and ``... x b`` points."""

    def query_noise(self, queries: Points) -> Tensor | float:
        """Any variance beyond the block's that observations would have at these queries."""
        return 0.0

    @abstractmethod
    def draw(self, draws: Draws) -> Callable[[Points], Tensor]:
        """Draws of its prior, as a function from ``n`` points to ``n x draws`` values."""
