"""Predictions from too many observations to factorise, in more dimensions than a grid can serve.

The variance bound would take a product with the covariance for each pivot, and still be loose. Here the
pivots alone give the variance's shape, and the errors at held-out points give its size.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_muygps._support.checks import require_memory
from torch_muygps.derivatives.calibration import FEWEST_HELD_OUT, HELD_OUT, covering_factor, rescaled
from torch_muygps.derivatives.covariance import Covariance
from torch_muygps.derivatives.preconditioner import is_complete, pivot_rows
from torch_muygps.derivatives.solvers import CGSolver, cholesky_factor, lower_solve, solve_factored
from torch_muygps.derivatives.variance import RESOLVED, local_variance

_RANKS = (2000, 3000)  # From few observations to many: the pivots then cost about as much as the iterations.
_MAX_NUMBERS = 3 * 2**27  # 3 GB, as much as the other preconditioner takes during its QR factorisation.
_GRAM_ROWS = 400
_WIDEST_SPECTRUM = 1e12  # Without a QR factorisation, rounding spoils the inverse of a wider one.
_FOLDS = 6  # A fold holds out at most one point in this many, so that its errors are like the whole's.
_TOLERANCE = 0.03  # What CG leaves unfitted is then about this share of the noise in each observation.


def _gram(rows: Tensor) -> Tensor:
    """Return the lower triangle of ``rows @ rows.T``, in half the time of the whole."""
    gram = rows.new_zeros(len(rows), len(rows))
    for start in range(0, len(rows), _GRAM_ROWS):
        stop = start + _GRAM_ROWS
        gram[start:stop, :stop] = rows[start:stop] @ rows[:stop].T
    return gram.tril_()


def _factors(gram: Tensor) -> tuple[Tensor, Tensor]:
    """Factorise ``I + G' G``, then the same with enough on the diagonal to precondition without a QR."""
    shift, diagonal = float(gram.trace()) / _WIDEST_SPECTRUM, gram.diagonal()
    factor = cholesky_factor(gram.diagonal_scatter(diagonal + 1))
    return factor, cholesky_factor(gram.diagonal_scatter(diagonal + shift)) if shift > 1 else factor


def _explained(features: Tensor, factor: Tensor, lost: Tensor) -> Tensor:
    """Return the variance that ``p x q`` features span, less what is unknown or along ``lost`` directions."""
    unknown, unused = lower_solve(factor, features), lost.T @ features
    return features.square().sum(0) - unknown.square().sum(0) - unused.square().sum(0)


@dataclass(frozen=True)
class _Fold:
    """The model without some points.

    Attributes:
        points: Those left out.
        seen: ``N`` flags, false at their observations.
        factor: The Cholesky factor of ``I + G' G`` over the other rows.
        shifted: That for the preconditioner.
        lost: Orthonormal columns that span the features which the pivots at those points brought.
    """

    points: Tensor
    seen: Tensor
    factor: Tensor
    shifted: Tensor
    lost: Tensor


class CalibratedSolver(CGSolver):
    """CG preconditioned by ``I + G G'``, where ``G`` is the ``N x p`` pivoted-Cholesky factor of ``W K W``.

    ``G`` also defines a model of rank ``p``. Its variance, plus the prior variance that it leaves out, is the
    exact variance if the factor is complete, and otherwise a guide to where the errors are large.
    """

    def __init__(self, covariance: Covariance, noise: Tensor, max_iterations: int) -> None:
        super().__init__(covariance, noise, max_iterations)
        limit = max(1, min(_RANKS[0] + covariance.size // 100, _RANKS[1], _MAX_NUMBERS // covariance.size))
        require_memory(
            10.0 * covariance.size * min(limit, covariance.size),
            f"A preconditioner of rank {limit} for {covariance.size:,} observations",
            "Set preconditioner_rank to a lower one.",
        )
        self.rows, self.pivots, self.remainder = pivot_rows(covariance, self.whitening[:, 0], limit)
        self.rank, self.pivot_factor = len(self.pivots), self.rows[:, self.pivots].T.tril()
        self.gram = _gram(self.rows)
        self._factor, self._shifted = _factors(self.gram)
        self._lost = self.gram[:, :0]

    @property
    def is_nearly_exact(self) -> bool:
        return is_complete(self.remainder)

    def precondition(self, vectors: Tensor) -> Tensor:
        return self._precondition(vectors, [self._shifted])

    def _precondition(self, vectors: Tensor, factors: list[Tensor]) -> Tensor:
        return vectors - (self._low_rank_fit(vectors, factors) @ self.rows).T

    def _low_rank_fit(self, vectors: Tensor, factors: list[Tensor]) -> Tensor:
        """Return ``t x p`` ridge regressions of ``N x t`` vectors on ``G``, by one factor or by ``t``."""
        reduced = vectors.T.contiguous() @ self.rows.T  # Thin products run faster with the long axis last.
        pairs = zip(factors, reduced.chunk(len(factors)), strict=True)
        return torch.cat([solve_factored(factor, part.T).T for factor, part in pairs])

    def _features(self, queries: Tensor) -> Tensor:
        """Return the ``p x q`` weights of the rank-``p`` model's independent unit components."""
        cross = self.covariance.cross_values(queries)[self.pivots]
        return lower_solve(self.pivot_factor, cross * self.whitening[self.pivots])

    def explained_variance(self, queries: Tensor) -> Tensor:
        return _explained(self._features(queries), self._factor, self._lost)

    def explained(self, queries: Tensor) -> Tensor:
        if not self.is_nearly_exact:
            return self.solved(queries)
        features = self._features(queries.flatten(0, -2))
        spanned, unknown = (
            part.T.reshape(*queries.shape[:-1], self.rank)
            for part in (features, lower_solve(self._factor, features))
        )
        return spanned @ spanned.mT - unknown @ unknown.mT

    def solve_and_calibrate(self, targets: Tensor, scale: Tensor) -> tuple[Tensor, float]:
        """Return the ``N x 1`` weights, and the factor on the variance that covers 95% of held-out values.

        The folds are solved beside the whole as one system, so that they share each pass over the matrices.
        """
        folds, size = self._folds(), self.covariance.size
        seen = torch.stack([torch.ones_like(self.noise, dtype=torch.bool), *(fold.seen for fold in folds)], 1)
        factors = [self._factor, *(fold.factor for fold in folds)]
        shifted = [self._shifted, *(fold.shifted for fold in folds)]

        def matmul(vector: Tensor) -> Tensor:
            return (self.matmul(vector.view(size, -1)) * seen).reshape(-1, 1)

        def precondition(vector: Tensor) -> Tensor:
            return (self._precondition(vector.view(size, -1), shifted) * seen).reshape(-1, 1)

        stacked = (self.whitening * targets * seen).reshape(-1, 1)
        solved = self.run(stacked, _TOLERANCE, (matmul, precondition)).vectors
        # CG is slowest in the smoothest components, where a small residual moves the mean most. The rank-p
        # model fits those directly, which halves the iterations.
        smooth = self._low_rank_fit((stacked - matmul(solved)).view(size, -1), factors)
        at_pivots = torch.linalg.solve_triangular(self.pivot_factor.T, smooth.T, upper=True)
        weights = self.whitening * solved.view(size, -1).index_add(0, self.pivots, at_pivots)
        if not folds:
            return weights, 1.0
        # The whole errs less than a fold, but not as much less as its extra pivots suggest. Its variance
        # lies between that from a fold's pivots and that from all, so it takes their mean.
        self._lost, width = folds[0].lost / math.sqrt(2), self.covariance.width
        residuals = (targets - self.covariance.matmul(weights[:, 1:]))[::width]
        errors = torch.cat([residuals[fold.points, number] for number, fold in enumerate(folds)])
        latent = torch.cat([self._held_out_variance(fold) for fold in folds])
        noise = self.noise[::width][torch.cat([fold.points for fold in folds])]
        factor = covering_factor(errors, lambda each: scale * (rescaled(latent, each) + each * noise))
        return weights[:, :1], factor

    def _folds(self) -> list[_Fold]:
        """Draw sets of points that have values, enough of them to measure a coverage."""
        width = self.covariance.width
        valued = self.noise[::width].isfinite().nonzero()[:, 0]
        if len(valued) < FEWEST_HELD_OUT:
            return []
        order = torch.randperm(len(valued), generator=torch.Generator().manual_seed(0)).to(valued.device)
        size = min(2 * HELD_OUT, len(valued) // _FOLDS)
        folds = []
        for points in valued[order].split(size)[: min(_FOLDS, math.ceil(HELD_OUT / size))]:
            seen = torch.ones_like(self.noise, dtype=torch.bool).view(-1, width)
            seen = seen.index_fill_(0, points, False).flatten()
            own = torch.eye(self.rank).to(self.gram)[:, ~seen[self.pivots]]
            lost = torch.linalg.qr(lower_solve(self.pivot_factor, own)).Q
            folds.append(_Fold(points, seen, *_factors(self.gram - _gram(self.rows[:, ~seen])), lost))
        return folds

    def _held_out_variance(self, fold: _Fold) -> Tensor:
        """Return the latent variance at the fold's points, from the other points and the other pivots."""
        queries, width = self.covariance.points[fold.points], self.covariance.width
        features = self.rows[:, fold.points * width] / self.whitening[fold.points * width, 0]
        variance = 1 - _explained(features, fold.factor, fold.lost)
        local = local_variance(self.covariance, self.noise.where(fold.seen, math.inf), "rbf", queries)
        return variance.minimum(local).clamp(RESOLVED, 1)
