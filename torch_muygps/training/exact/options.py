"""The levers of the search, checked."""

import math
from dataclasses import dataclass
from numbers import Real
from typing import Any

from torch_muygps.checks import check_choice, check_count
from torch_muygps.errors import InputError
from torch_muygps.training.optimize.restarts import SOFT_FTOL

STARTS = ("grid", "profiled", "moment", "current")
PARAMETERIZATIONS = ("log", "softplus", "softplus-standardized")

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


def check_options(
    start: Any,
    parameterization: Any,
    stopping: Any,
    max_iterations: Any,
    restarts: Any,
    starts: Any,
    jitter: Any,
) -> Options:
    """Return the options, or say which is unusable."""
    automatic = isinstance(jitter, str) and jitter == "auto"
    is_number = isinstance(jitter, Real) and not isinstance(jitter, bool)
    if not automatic and not (is_number and 0 <= jitter < math.inf):
        raise InputError(f"jitter must be 'auto' or a number of at least 0, not {jitter!r}.")
    return Options(
        check_choice(start, "start", STARTS),
        check_choice(parameterization, "parameterization", PARAMETERIZATIONS),
        *TOLERANCES[check_choice(stopping, "stopping", TOLERANCES)],
        check_count(max_iterations, "max_iterations"),
        check_count(restarts, "restarts", minimum=0),
        check_count(starts, "starts"),
        None if automatic else float(jitter),
    )


def check_params(params: Any, known: list[str]) -> list[str]:
    """Return the names in ``params``, which may be one name or several."""
    try:
        names = [params] if isinstance(params, str) else list(params)
    except TypeError:
        names = []
    if not names:
        raise InputError(f"params must name at least one of {', '.join(known)}, not {params!r}.")
    return [check_choice(name, "Each of params", known) for name in names]
