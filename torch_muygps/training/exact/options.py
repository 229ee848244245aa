"""The options of an exact GP's fit."""

import math
from dataclasses import dataclass
from numbers import Real
from typing import Any

from torch_muygps.errors import InputError
from torch_muygps.training.optimize.restarts import SOFT_FTOL

STARTS = ("grid", "profiled", "moment", "current")
PARAMETERIZATIONS = ("log", "softplus", "softplus-standardized")

# L-BFGS-B's ``(ftol, gtol)`` for each choice of ``stopping``.
TOLERANCES = {"loose": (1e-4, 1e-2), "soft": (SOFT_FTOL, 1e-5), "strict": (SOFT_FTOL * 1e-6, 1e-20)}


@dataclass(frozen=True)
class Options:
    """``fit_exact``'s options, as the search uses them. ``jitter`` is ``None`` for the automatic amount."""

    start: str
    parameterization: str
    ftol: float
    gtol: float
    max_iterations: int
    restarts: int
    starts: int
    jitter: float | None


def check_jitter(jitter: Any) -> float | None:
    """Return the jitter as a number, or ``None`` for ``"auto"``."""
    if isinstance(jitter, str) and jitter == "auto":
        return None
    is_number = isinstance(jitter, Real) and not isinstance(jitter, bool)
    if not (is_number and 0 <= jitter < math.inf):
        raise InputError(f"jitter must be 'auto' or a number of at least 0, not {jitter!r}.")
    return float(jitter)
