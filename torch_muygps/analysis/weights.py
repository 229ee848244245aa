"""The kriging weights and variance of a design, as functions of the hyperparameters."""

import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_muygps._support.checks import as_points, as_tensor, check_count, require_memory
from torch_muygps.errors import AccuracyWarning, InputError
from torch_muygps.kernels import matern
from torch_muygps.kernels.metric import squared_distances
from torch_muygps.kriging.batched import factorize
from torch_muygps.kriging.blocks import Blocks
from torch_muygps.kriging.solver import warn_of_jitter

_CHUNK_ENTRIES = 2**19
_BYTES_PER_ENTRY = 96
_SOUND_PIVOT = 2e-11  # The weights err by about 2e-14 divided by the least squared Cholesky pivot.


class DesignSolution(NamedTuple):
    """Kriging at unit scale, for hyperparameters that broadcast to the shape ``...``.

    Attributes:
        weights: ``... x n``.
        variance: The latent variance, ``...``.
        jitter: What was added to the diagonal, ``...``.
        pivot: The smallest squared Cholesky pivot, ``...``.
    """

    weights: Tensor
    variance: Tensor
    jitter: Tensor
    pivot: Tensor


def design_offsets(X: Any, at: Any, nn_count: int | None = None) -> Tensor:
    """Return ``X - at`` in float64, ``n x d``; with ``nn_count``, only that many nearest rows."""
    points = as_points(X, "X").double()
    query = as_tensor(at, "at").to(points).flatten()
    if len(query) != points.shape[1] or not query.isfinite().all():
        raise InputError(f"at must be one point with {points.shape[1]} finite coordinate(s), not {at!r}.")
    offsets = (points - query).detach()
    if nn_count is None or check_count(nn_count, "nn_count") >= len(offsets):
        return offsets
    return offsets[offsets.norm(dim=1).argsort(stable=True)[:nn_count]]


def as_hyperparameter(value: Any, name: str) -> Tensor:
    """Return values of any shape in float64. Only the nugget may be zero, and only ``nu`` infinite."""
    values = as_tensor(value, name).double()
    allowed = (values >= 0 if name == "nugget" else values > 0) & (values.isfinite() | (name == "nu"))
    if not values.numel():
        raise InputError(f"{name} is empty.")
    if not allowed.all():
        kind = "zero or positive" if name == "nugget" else "positive"
        raise InputError(f"{name} must be {kind} and finite, not {values[~allowed][0].item()}.")
    return values


def _common_shape(**values: Tensor) -> torch.Size:
    try:
        return torch.broadcast_shapes(*(value.shape for value in values.values()))
    except RuntimeError as error:
        shapes = ", ".join(f"{name} {tuple(value.shape)}" for name, value in values.items())
        raise InputError(f"The hyperparameters must broadcast together, but have shapes {shapes}.") from error


def _by_smoothness(nu: Tensor, shape: torch.Size) -> Iterator[tuple[Tensor, Tensor]]:
    """Yield each smoothness, which costs one table, and the flat positions in ``shape`` that use it."""
    if nu.requires_grad:  # Equal entries each need their own gradient.
        levels, which = nu.flatten(), torch.arange(nu.numel(), device=nu.device).view(nu.shape)
    else:
        levels, which = nu.unique(return_inverse=True)
    which = which.expand(shape).flatten()
    return zip(levels, which.argsort(stable=True).split(which.bincount().tolist()), strict=True)


def bordered_distances(offsets: Tensor) -> Tensor:
    """Squared distances among ``... x n x d`` offsets and, in the last row and column, the origin."""
    points = torch.cat([offsets, torch.zeros_like(offsets[..., :1, :])], -2)
    return squared_distances(points, points)


def split_bordered(correlations: Tensor) -> Blocks:
    """Split ``q x (n + 1) x (n + 1)`` correlations, laid out as ``bordered_distances``, into blocks."""
    return Blocks(correlations[:, :-1, :-1], correlations[:, -1, :-1], correlations[:, -1, -1])


def solve_design(offsets: Tensor, nu: Tensor, lengthscale: Tensor, nugget: Tensor) -> DesignSolution:
    """Krige the origin from ``n x d`` offsets, at every combination that the hyperparameters broadcast to."""
    shape, count = _common_shape(nu=nu, lengthscale=lengthscale, nugget=nugget), len(offsets)
    step = max(1, _CHUNK_ENTRIES // count**2)
    on_tape = torch.is_grad_enabled() and any(x.requires_grad for x in (nu, lengthscale, nugget))
    require_memory(
        _BYTES_PER_ENTRY * count * (shape.numel() + count * (shape.numel() if on_tape else step)),
        f"Kriging from {count:,} points at {shape.numel():,} setting(s)",
        "Use fewer settings, or only the nearest points.",
    )
    lengthscale, nugget = (value.to(offsets).expand(shape).flatten() for value in (lengthscale, nugget))
    squared, pairs = bordered_distances(offsets).unique(return_inverse=True)
    parts, order = [], []
    for smoothness, members in _by_smoothness(nu.to(offsets), shape):
        for rows in members.split(step):
            blocks = split_bordered(matern(squared / lengthscale[rows, None].square(), smoothness)[:, pairs])
            factors = factorize(blocks, nugget[rows, None])
            pivot = factors.cholesky.detach().diagonal(dim1=1, dim2=2).square().amin(1)
            parts.append((factors.weights(), factors.variance, factors.jitter, pivot))
        order.append(members)
    places = torch.cat(order).argsort()
    columns = (torch.cat(column)[places] for column in zip(*parts, strict=True))
    return DesignSolution(*(column.reshape(shape + column.shape[1:]) for column in columns))


def solve_and_check(offsets: Tensor, nu: Any, lengthscale: Any, nugget: Any) -> DesignSolution:
    """``solve_design`` for a user's hyperparameters, with a warning where rounding spoils the answer."""
    given = {"nu": nu, "lengthscale": lengthscale, "nugget": nugget}
    solution = solve_design(offsets, *(as_hyperparameter(value, name) for name, value in given.items()))
    warn_of_jitter(solution.jitter)
    shaky = (solution.pivot < _SOUND_PIVOT) & (solution.jitter == 0)
    if shaky.any():
        warnings.warn(
            f"At {int(shaky.sum()):,} of {shaky.numel():,} settings the design is so nearly singular that "
            "the results have fewer than three correct digits. A nugget of 1e-10 or more prevents it.",
            AccuracyWarning,
            stacklevel=3,
        )
    return solution


def kriging_weights(X: Any, at: Any, *, nu: Any, lengthscale: Any, nugget: Any = 0.0) -> Tensor:
    """Return the weight of each design point in the prediction at ``at``, under a Matern covariance.

    The hyperparameters are numbers or tensors that broadcast to a shape ``...``, and autograd reaches
    them all. The scale has no effect on the weights.

    Args:
        X: The design, ``n x d`` or ``n``.
        at: The point to predict, ``d`` coordinates.
        nu: Smoothness.
        lengthscale: In the units of ``X``, the same on every axis.
        nugget: Noise-to-signal ratio.

    Returns:
        ``... x n`` weights, in float64.
    """
    return solve_and_check(design_offsets(X, at), nu, lengthscale, nugget).weights


def kriging_variance(
    X: Any, at: Any, *, nu: Any, lengthscale: Any, nugget: Any = 0.0, scale: Any = 1.0
) -> Tensor:
    """Return the variance of the noise-free function at ``at``, given observations at ``X``.

    The arguments are those of ``kriging_weights``, and ``scale``, the prior variance. The result has the
    shape that the hyperparameters broadcast to.
    """
    variance = solve_and_check(design_offsets(X, at), nu, lengthscale, nugget).variance
    scale = as_hyperparameter(scale, "scale").to(variance)
    _common_shape(scale=scale, others=variance)
    return scale * variance
