"""Predictions of an exact GP, as accurate as its factorisation.

A query near the data is first fitted by a plane, ``w' y``. What is left, ``f(x) - w' y``, is a contrast: it
does not see the large low-rank terms of the covariance, so no large numbers cancel in its variance.
"""

import warnings
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_muygps.core.exact.covariance import Covariance, Factor
from torch_muygps.errors import JitterWarning, NumericalError
from torch_muygps.kernels.metric import squared_distances

_VARIANCE_ROUNDING = 1e-13
_FLAT_DIRECTION = 1e-4  # A plane is not fitted along directions in which the points spread less than this.
_JITTER_STEPS = 8


def factorise(covariance: Covariance, nugget: float) -> Factor:
    """Factorise with the given nugget, or failing that with the least jitter that works, and a warning."""
    for jitter in (0.0, *(covariance.jitter * 10**step for step in range(_JITTER_STEPS))):
        try:
            factor = Factor(covariance, nugget + jitter)
        except NumericalError:
            continue
        if jitter:
            warnings.warn(
                f"The covariance matrix is singular in float64, so jitter of {jitter:.1e} times the scale "
                "was added. Fit the model, or set a larger nugget.",
                JitterWarning,
                stacklevel=2,
            )
        return factor
    raise NumericalError("The covariance matrix cannot be factorised, even with jitter. Set a larger nugget.")


@dataclass
class _Queries:
    """``... x q`` queries, reduced to what their means and covariances need."""

    scaled: Tensor
    near: Tensor
    plane: Tensor  # The weights w, in the leading basis vectors.
    unexplained: Tensor  # The part of the scaled point that the plane misses.
    whitened: Tensor  # The contrast's covariance with the data, whitened.
    near_cross: Tensor | None  # Leading columns of the rotated remainder, if any query is near.
    far_cross: Tensor | None  # The same of the whole correlation, if any query is not.


class Posterior:
    """The latent function given ``targets`` (``n``), in float64 and the data's units."""

    def __init__(self, factor: Factor, targets: Tensor, mean: float, scale: float) -> None:
        self.factor, self.targets, self.mean, self.scale = factor, targets, mean, scale
        self.covariance = covariance = factor.covariance
        self.design = design = covariance.design
        self._points = design.centred / covariance.lengthscale
        self._level = targets.mean()
        residuals = design.rotate(targets - self._level)
        self._leading = residuals[: design.rank].clone()
        residuals[0] += (self._level - mean) * design.constant
        self._whitened = factor.whiten(residuals)
        self._rest = covariance.rest[: design.rank].clone()
        self._rest.diagonal().add_(factor.nugget)

        unit = design.extent.where(design.extent > 0, 1.0)
        left, sizes, right = torch.linalg.svd(design.linear[1:] / unit)
        used = int((sizes > _FLAT_DIRECTION).sum()) if covariance.curvature else 0
        self._to_plane = (right[:used].T / sizes[:used]) @ left[:, :used].T / unit[:, None]
        self._to_unexplained = right[used:].T @ right[used:] / unit[:, None] * unit / covariance.lengthscale

    def _reduce(self, points: Tensor) -> _Queries:
        covariance, design, rank = self.covariance, self.design, self.design.rank
        centred = points - design.centre
        scaled = centred / covariance.lengthscale
        reach = covariance.correlation.reach
        near = (scaled.square().sum(-1, keepdim=True) <= reach / 2) & covariance.split
        offset = (centred - design.linear[0] / design.constant) * near
        plane = torch.cat([near.double() / design.constant, offset @ self._to_plane], -1)
        unexplained = offset @ self._to_unexplained
        s = squared_distances(scaled, self._points)
        near_cross = far_cross = None
        cross = torch.zeros_like(s)
        if not near.all():
            whole = design.rotate(covariance.correlation(s))
            far_cross, cross = whole[..., :rank], whole
        if near.any():
            remainder = design.rotate(self._remainder(s * near))
            near_cross = remainder[..., :rank]
            squares = design.squares[:rank] @ covariance.lengthscale**-2
            bend = (scaled * near).square().sum(-1, keepdim=True) - plane @ squares[:, None]
            low_rank = 2 * unexplained @ (design.linear / covariance.lengthscale).T
            low_rank[..., :1] -= bend * design.constant
            padded = torch.nn.functional.pad(covariance.curvature * low_rank, (0, design.count - rank))
            cross = torch.where(near, remainder - plane @ self._rest + padded, cross)
        return _Queries(scaled, near, plane, unexplained, self.factor.whiten(cross), near_cross, far_cross)

    def _remainder(self, s: Tensor) -> Tensor:
        return self.covariance.correlation.remainder(s, s.max().item())

    def _mean(self, queries: _Queries) -> Tensor:
        # The prior mean can dwarf the data. It cancels from a contrast, so it is never added to one.
        base = torch.where(queries.near[..., 0], self._level, self.mean)
        return base + queries.plane @ self._leading + queries.whitened @ self._whitened

    def _covariance(self, queries: _Queries) -> Tensor:
        def of_contrasts(direct: Tensor, cross: Tensor, rows: Tensor) -> Tensor:
            mixed = (cross - queries.plane @ rows[:, :rank] / 2) @ queries.plane.mT
            return direct - (mixed + mixed.mT)

        rank = self.design.rank
        s = squared_distances(queries.scaled, queries.scaled)
        prior = torch.zeros_like(s)
        if queries.far_cross is not None:
            whole = self.covariance.correlation(s)
            prior = of_contrasts(whole, queries.far_cross, self.factor.matrix[:rank])
        if queries.near_cross is not None:
            both = queries.near & queries.near.mT
            linear = 2 * self.covariance.curvature * queries.unexplained @ queries.unexplained.mT
            split = of_contrasts(self._remainder(s * both) + linear, queries.near_cross, self._rest)
            prior = torch.where(both, split, prior)
        joint = prior - queries.whitened @ queries.whitened.mT
        # A variance is known only to the rounding error. Saying so keeps the matrix positive definite.
        variance = joint.diagonal(dim1=-2, dim2=-1)
        lift = self.covariance.jitter - variance.clamp_max(0) + _VARIANCE_ROUNDING * variance.abs()
        return self.scale * (joint + torch.diag_embed(lift))

    def joint(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """Return the mean (``... x q``) and covariance (``... x q x q``) at ``... x q x d`` points."""
        queries = self._reduce(points)
        return self._mean(queries), self._covariance(queries)

    def leave_one_out(self) -> tuple[Tensor, Tensor]:
        """Return each observation's mean and variance, noise included, given the others (Dubrule, 1983)."""
        identity = torch.eye(self.design.count, dtype=torch.float64, device=self.targets.device)
        rows = self.factor.whiten(self.design.rotate(identity))
        precision = rows.square().sum(1)
        return self.targets - rows @ self._whitened / precision, self.scale / precision


@dataclass(frozen=True)
class Conditioned:
    """A posterior after further observations, which may differ from batch to batch and carry gradients.

    Attributes:
        parent: The posterior before them.
        points: ``... x k x d``.
        values: ``... x k``.
        noise: Their noise variances, ``... x k``.
    """

    parent: "Posterior | Conditioned"
    points: Tensor
    values: Tensor
    noise: Tensor

    def joint(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """As ``Posterior.joint``."""
        batch, k = torch.broadcast_shapes(self.points.shape[:-2], points.shape[:-2]), self.points.shape[-2]
        together = torch.cat([part.expand(*batch, -1, -1) for part in (self.points, points)], -2)
        mean, joint = self.parent.joint(together)
        lower, failure = torch.linalg.cholesky_ex(joint[..., :k, :k] + torch.diag_embed(self.noise))
        if failure.any():
            raise NumericalError("The new observations are too close together for their noise.")
        gain = torch.linalg.solve_triangular(lower, joint[..., :k, k:], upper=False)
        surprise = torch.linalg.solve_triangular(lower, (self.values - mean[..., :k])[..., None], upper=False)
        mean = mean[..., k:] + (gain * surprise).sum(-2)
        return mean, (joint[..., k:, k:] - gain.mT @ gain).expand(*mean.shape, -1)
