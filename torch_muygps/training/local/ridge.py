"""Bayesian least squares, in which groups of weights share a prior variance that the data choose."""

from typing import NamedTuple

import torch
from torch import Tensor

FLAT, FIXED = -1, -2
"""In place of a group: a weight with no prior, and one whose prior variance is not learned."""

_ITERATIONS = 12
_DEVIATION = 2.0  # Of the normal prior on the logarithm of a group's variance.
_ROUNDING = 1e-12  # On the diagonal, so that redundant columns share their effect.


class Ridge(NamedTuple):
    """The posterior of ``p`` weights.

    Attributes:
        root: ``p x p``. Times its transpose it is their covariance, as a share of the errors' variance.
        variances: The prior's, ``p``.
        freedom: The effective number of weights.
        deviance: Twice the negative log marginal likelihood, up to a constant.
    """

    weights: Tensor
    root: Tensor
    variances: Tensor
    freedom: float
    deviance: float


def ridge(
    design: Tensor, values: Tensor, groups: Tensor, variances: Tensor, known: Tensor | None = None
) -> Ridge:
    """Regress ``n`` values with independent errors of one variance on an ``n x p`` design.

    ``groups`` has each weight's number, and ``variances`` its typical prior variance. Each group's is moved
    to the mode of its posterior by MacKay's updates. The errors' variance is estimated too, unless ``known``.
    """
    gram, right, count = design.T @ design, design.T @ values, len(values)
    is_flat, is_learned = (groups == FLAT) & (gram.diagonal() > 0), groups >= 0
    member, typical = groups[is_learned], variances
    noise, free = values.square().mean().clamp_min(1e-300), max(count - int(is_flat.sum()), 1)
    noise = noise if known is None else known
    for step in range(_ITERATIONS if (~is_flat & (variances > 0)).any() else 1):
        precision = (noise / variances).clamp(1e-300, 1e200).where(~is_flat, 0)
        size = (gram.diagonal() + precision).sqrt()
        matrix = (gram / size / size[:, None]).fill_diagonal_(1 + _ROUNDING * len(size))
        factor = torch.linalg.cholesky(matrix)
        root = torch.linalg.solve_triangular(factor, (1 / size).diag(), upper=False).T
        weights = root @ (root.T @ right)
        errors = values - design @ weights
        squared = errors @ errors + (precision * weights) @ weights
        noise = (squared / free).clamp_min(1e-300) if known is None else known
        determined = (1 - precision * root.square().sum(1)).clamp(0, 1)
        if len(member) and step < _ITERATIONS - 1:
            own = variances[is_learned]
            squares, degrees = (
                torch.zeros_like(weights).index_add_(0, member, part[is_learned])[member]
                for part in (weights.square(), determined)
            )
            pull = 2 * (typical[is_learned] / own).log() / _DEVIATION**2
            factors = (squares / own + pull.clamp_min(0) + 0.5) / (degrees - pull.clamp_max(0) + 0.5)
            variances = variances.masked_scatter(is_learned, own * factors)
    weights = weights + root @ (root.T @ (design.T @ errors - precision * weights))  # Undoes _ROUNDING.
    volume = 2 * (factor.diagonal() * size).log().sum() - precision[~is_flat].log().sum()
    misfit = free * noise.log() if known is None else squared / known
    return Ridge(weights, root, variances, determined.sum().item(), (misfit + volume).item())
