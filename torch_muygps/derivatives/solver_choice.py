"""Whether predictions use a Cholesky factorisation or CG. The queries have no say in it."""

import math
from contextlib import suppress

import torch

from torch_muygps.derivatives.calibrated import CalibratedSolver
from torch_muygps.derivatives.data import GPParameters
from torch_muygps.derivatives.preconditioner import pivots_needed
from torch_muygps.derivatives.problem import ALWAYS_DENSE
from torch_muygps.derivatives.scaled import ScaledData
from torch_muygps.derivatives.solvers import Solver
from torch_muygps.errors import MemoryLimitError, NumericalError

LARGEST_DENSE = 11_500  # A factor of 1 GB, which is also the preconditioner's allowance.
_QUERIES = 1000  # The variances that a model is assumed to serve. Each costs more by Cholesky.


def prediction_solver(data: ScaledData, given: GPParameters) -> Solver:
    """Return the solver for the posterior at hyperparameters in the model's units."""
    settings = data.settings
    is_open = settings.dense_limit is None and settings.preconditioner_rank is None
    is_exact = (settings.method, settings.kernel) == ("exact", "rbf")
    if is_open and is_exact and ALWAYS_DENSE < data.count <= LARGEST_DENSE:
        with suppress(MemoryLimitError, NumericalError):  # CG needs less memory, and bears less noise.
            if _dense_is_cheaper(data, given):
                return data.factorised(given)
    if is_open and settings.calibrate and data.is_gridless:
        if data.count <= ALWAYS_DENSE:
            return data.factorised(given)
        with suppress(NumericalError):  # The QR form bears still less noise.
            return CalibratedSolver(data.covariance(given), data.noise(given), settings.max_iterations)
    limit = ALWAYS_DENSE if settings.dense_limit is None else settings.dense_limit
    # The variance bound sharpens with the preconditioner's rank, so a small problem gets all it can use.
    return data.solver(given, limit, solves=max(10, 10**7 // data.count))


def _dense_is_cheaper(data: ScaledData, given: GPParameters) -> bool:
    """Whether the preconditioner would pass the rank at which both solvers take as many operations.

    At rank ``p`` its pivots, their QR and the variance's projector take ``8 p^2`` for each row, and ``p``
    products with the covariance. A sample of twice that rank decides, at a few percent of either cost.
    """
    covariance, count = data.covariance(given), data.count
    dense = count**2 * (count / 3 + _QUERIES) / covariance.size
    linear = covariance.cost + 2 * _QUERIES
    even = (math.sqrt(linear**2 + 32 * dense) - linear) / 16
    order = torch.randperm(len(data.points), generator=torch.Generator().manual_seed(0))
    chosen = order[: math.ceil(2 * even * len(order) / count)]
    sample = data.subset(chosen.to(data.points.device), "exact")
    return pivots_needed(sample.covariance(given), sample.noise(given), count) > even
