"""Global sensitivity of the kriging weights and variance to the hyperparameters."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_muygps._support.checks import check_choice
from torch_muygps.analysis.collinear import PAPER_RANGES, design_width
from torch_muygps.analysis.sobol import SobolIndices, check_range, sobol_indices
from torch_muygps.analysis.weights import as_hyperparameter, design_offsets, solve_and_check
from torch_muygps.errors import InputError

_NU_LEVELS = 512  # Each distinct nu needs a kernel table, so nu is rounded. An index moves under 0.001.


def sensitivity(
    X: Any,
    at: Any,
    *,
    of: str = "weights",
    nu: Any = None,
    lengthscale: Any = None,
    nugget: Any = None,
    scale: Any = None,
    log: bool = False,
    nn_count: int = 50,
    samples: int = 4096,
    level: float = 0.95,
    seed: int | None = None,
) -> SobolIndices:
    """Share the variation of the kriging weights or variance among the hyperparameters.

    Give each hyperparameter a range ``(low, high)`` to vary it, or a number to fix it. The indices depend
    on the ranges, so choose ones that are plausible for the data.

    Args:
        X: The design, ``n x d`` or ``n``.
        at: The point to predict, ``d`` coordinates.
        of: ``"variance"``, or ``"weights"``, for which the choice of point is a factor, ``"position"``.
        nu: By default 0.01 to 2.5.
        lengthscale: By default 0.01 to 5 times the width of the points used.
        nugget: By default 0.001 to 0.1.
        scale: By default 0.1 to 5. For the variance only.
        log: Whether to draw the logarithms uniformly, rather than the values.
        nn_count: Only this many points nearest to ``at`` are used, as in ``LocalMuyGP``.
        samples: Base samples. More give narrower intervals.
        level: The confidence level of the intervals.
        seed: Makes the sample repeatable.
    """
    check_choice(of, "of", ("weights", "variance"))
    offsets = design_offsets(X, at, nn_count)
    if lengthscale is None:
        lengthscale = [design_width(offsets) * end for end in PAPER_RANGES["lengthscale"]]
    given = {"scale": scale, "lengthscale": lengthscale, "nu": nu, "nugget": nugget}
    if of == "weights" and given.pop("scale") is not None:
        raise InputError("scale has no effect on the weights. Leave it out, or use of='variance'.")
    fixed, ranges = {}, {}
    for name, value in given.items():
        value = as_hyperparameter(PAPER_RANGES[name] if value is None else value, name).detach()
        if value.ndim == 0:
            fixed[name] = value
        else:
            ranges[name] = check_range(value.tolist(), name)
            if log and ranges[name][0] == 0:
                raise InputError(f"With log=True the range of {name} must start above zero.")
    if not ranges:
        raise InputError("Every hyperparameter is fixed. Give at least one a range (low, high).")

    def output(**shares: np.ndarray) -> Tensor:
        if "nu" in shares:
            shares["nu"] = (np.floor(shares["nu"] * _NU_LEVELS) + 0.5) / _NU_LEVELS
        values = dict(fixed)
        for name, (low, high) in ranges.items():
            share = torch.from_numpy(shares[name])
            values[name] = low * (high / low) ** share if log else low + (high - low) * share
        solution = solve_and_check(offsets, values["nu"], values["lengthscale"], values["nugget"])
        return solution.weights if of == "weights" else values["scale"].to(offsets) * solution.variance

    return sobol_indices(output, dict.fromkeys(ranges, (0.0, 1.0)), samples=samples, level=level, seed=seed)
