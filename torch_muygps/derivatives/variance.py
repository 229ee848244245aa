"""Four estimators of the predictive variance, for a model of unit scale."""

import torch
from torch import Tensor

from torch_muygps.derivatives.covariance import Covariance, chunk_length
from torch_muygps.derivatives.exact import exact_columns
from torch_muygps.derivatives.solvers import CGSolver, Solver
from torch_muygps.neighbors import build_index

ESTIMATORS = ("bound", "solve", "pivoted_cholesky", "randomized")
_LOCAL_OBSERVATIONS = 150
RESOLVED = 1e-15  # A variance is a difference of numbers near 1, and cannot be known to be below this.


def latent_variance(
    solver: Solver, kernel: str, queries: Tensor, estimator: str, probes: int, seed: int
) -> Tensor:
    """Return the ``q`` variances of the noise-free function. A dense solver's are always exact."""
    covariance = solver.covariance
    parts = queries.split(max(256, chunk_length(covariance.size)))
    prior = torch.cat([covariance.prior(part[:, None]).flatten() for part in parts])
    if not isinstance(solver, CGSolver) or estimator == "bound":
        variance = prior - torch.cat([solver.explained_variance(part) for part in parts])
        if not solver.is_nearly_exact:
            variance = variance.minimum(local_variance(covariance, solver.noise, kernel, queries))
        return variance.clamp_min(RESOLVED)
    parts = queries.split(max(8, chunk_length(covariance.size)))
    if estimator == "solve":
        explained = torch.cat([solver.solved(part[:, None]).flatten() for part in parts])
        return (prior - explained).clamp_min(RESOLVED)
    signs = 2 * torch.randint(2, (len(queries), probes), generator=torch.Generator().manual_seed(seed)) - 1
    signs = signs.to(queries)
    explained_parts, mixed = [], queries.new_zeros(covariance.size, probes)
    for part, sign in zip(parts, signs.split(len(parts[0])), strict=True):
        cross = solver.whitening * covariance.cross_values(part)
        explained_parts.append((cross * solver.precondition(cross)).sum(0))
        if estimator == "randomized":
            mixed += cross @ sign
    variance = prior - torch.cat(explained_parts)
    if estimator == "randomized":
        # The estimate above is the control variate: only its error is sampled.
        error = solver.whitening * (solver.precondition(mixed) - solver.run(mixed, 1e-8).vectors)
        variance = variance + (signs * covariance.predictor(error)(queries, False)[:, 0]).mean(1)
    return variance


def local_variance(covariance: Covariance, noise: Tensor, kernel: str, queries: Tensor) -> Tensor:
    """Condition on the nearest observations alone: an upper bound that is tight for short lengthscales."""
    points, lengthscale, width = covariance.points, covariance.lengthscale, covariance.width
    noise = noise.view(-1, width)
    observed = noise.isfinite().any(1)
    points, noise = points[observed], noise[observed]
    count = min(len(points), max(8, _LOCAL_OBSERVATIONS // width))
    _, neighbors = build_index(points / lengthscale, "kdtree").query(queries / lengthscale, count)
    component = torch.arange(width, device=points.device).repeat(count)
    step = chunk_length(4 * count * len(component) * (len(lengthscale) + 1))
    variances = []
    for part, nearest in zip(queries.split(step), neighbors.split(step), strict=True):
        near, weights = points[nearest], noise[nearest].flatten(1).rsqrt()[..., None]
        block = exact_columns(kernel, near, near.repeat_interleave(width, 1), component, lengthscale, width)
        block = block.flatten(1, 2) * weights * weights.mT
        block.diagonal(dim1=1, dim2=2).add_(1)
        factor, failed = torch.linalg.cholesky_ex(block)
        cross = exact_columns(kernel, near, part[:, None], component[:1], lengthscale, width).flatten(1, 2)
        explained = torch.linalg.solve_triangular(factor, cross * weights, upper=False).square().sum((1, 2))
        variances.append(torch.where(failed == 0, 1 - explained, 1.0))
    return torch.cat(variances)
