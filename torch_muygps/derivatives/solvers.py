"""Solves, log-determinants and traces with ``K + diag(noise)``: by Cholesky, or by preconditioned CG.

A row with infinite noise is a missing observation. It takes no part in any result.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from functools import cached_property

import torch
from scipy.linalg.lapack import dpotrf, dpotri
from torch import Tensor

from torch_muygps._support.checks import require_memory
from torch_muygps.derivatives.conjugate_gradients import Solution, conjugate_gradients
from torch_muygps.derivatives.covariance import Covariance, chunk_length
from torch_muygps.derivatives.preconditioner import is_complete, pivoted_cholesky
from torch_muygps.errors import NumericalError

Product = Callable[[Tensor], Tensor]

PROBES = 8
_VARIANCE_BATCH = 2**22
_PANEL = 800  # Columns of an inverse to find at once.
_IN_PLACE = 2000  # Beyond this many rows SciPy factorises: it makes no copy, and can be twice as fast.


def lower_solve(lower: Tensor, targets: Tensor) -> Tensor:
    """Solve with a lower triangle."""
    return torch.linalg.solve_triangular(lower, targets, upper=False)


def solve_factored(lower: Tensor, targets: Tensor) -> Tensor:
    """Solve with ``L L'``. ``torch.cholesky_solve`` would copy the factor."""
    return torch.linalg.solve_triangular(lower.T, lower_solve(lower, targets), upper=True)


def _cholesky(matrix: Tensor) -> tuple[Tensor, bool]:
    """Return the factor of a lower triangle, which may be overwritten, and whether it failed."""
    if len(matrix) <= _IN_PLACE or matrix.device.type != "cpu":
        factor, failed = torch.linalg.cholesky_ex(matrix)
        return factor, bool(failed)
    upper, failed = dpotrf(matrix.numpy().T, overwrite_a=True)
    factor = torch.from_numpy(upper.T)
    return factor, bool(failed) or not factor.diagonal().isfinite().all()


def cholesky_factor(matrix: Tensor) -> Tensor:
    """Return the factor of a noisy covariance's lower triangle, which may be overwritten."""
    factor, failed = _cholesky(matrix)
    if failed:
        raise NumericalError("The covariance is singular to rounding. Raise nugget and gradient_nugget.")
    return factor


def _cholesky_inverse(lower: Tensor) -> Tensor:
    """Return the inverse of ``L L'``. On a processor SciPy takes half of PyTorch's time."""
    if lower.device.type != "cpu":
        return torch.cholesky_inverse(lower)
    half = torch.from_numpy(dpotri(lower.numpy().T)[0].T)
    return half + half.tril(-1).T


class Solver(ABC):
    """Linear algebra with one noisy covariance matrix.

    Attributes:
        failure: What went wrong in the last solve that did not converge, if any.
        iterations: The most iterations that a solve has taken.
    """

    def __init__(self, covariance: Covariance, noise: Tensor) -> None:
        self.covariance, self.noise = covariance, noise
        self.failure: str | None = None
        self.iterations = 0

    @abstractmethod
    def solve(self, targets: Tensor, tolerance: float) -> Tensor:
        """Solve for ``N x t`` right-hand sides."""

    @abstractmethod
    def explained(self, queries: Tensor) -> Tensor:
        """Return the ``... x q x q`` covariance that the data explain at ``... x q x d`` queries."""

    @abstractmethod
    def explained_variance(self, queries: Tensor) -> Tensor:
        """Return the ``q`` variances that the data explain, or an estimate from below that needs no solve."""

    @property
    @abstractmethod
    def is_nearly_exact(self) -> bool:
        """Whether :meth:`explained_variance` and any traces are as good as exact."""


class LikelihoodSolver(Solver):
    """A solver that also serves the likelihood, and whose explained variance is a rigorous bound."""

    @abstractmethod
    def log_determinants(self, seed: int) -> Tensor:
        """Return independent, unbiased estimates of the log-determinant."""

    @abstractmethod
    def traces(self, weights: Tensor, lengthscales: bool) -> tuple[Tensor, Tensor, Tensor]:
        """Return what the likelihood's gradient needs. Call it after :meth:`log_determinants`.

        Returns:
            The log-determinant's ``N`` derivatives in the log-noises, its ``d`` derivatives in the
            log-lengthscales, and the ``N x d`` derivatives of ``K @ weights``. Without ``lengthscales``
            the last two are zero.
        """

    @abstractmethod
    def projected(self, queries: Tensor) -> Tensor:
        """Return ``q x r`` rows whose squared lengths never exceed the variance that the data explain."""

    def explained_variance(self, queries: Tensor) -> Tensor:
        return self.projected(queries).square().sum(1)

    def _gram(self, queries: Tensor) -> Tensor:
        rows = self.projected(queries.flatten(0, -2))
        rows = rows.reshape(*queries.shape[:-1], rows.shape[1])
        return rows @ rows.mT


class CholeskySolver(LikelihoodSolver):
    """A dense factorisation, for a few thousand observations."""

    def __init__(self, covariance: Covariance, noise: Tensor) -> None:
        super().__init__(covariance, noise)
        self.observed = noise.isfinite().nonzero()[:, 0]
        self._require(10.0 * len(self.observed) ** 2)
        matrix = covariance.dense(self.observed)
        matrix.diagonal().add_(noise[self.observed])
        self.factor = cholesky_factor(matrix)

    def _require(self, size: float) -> None:
        require_memory(
            size,
            f"A dense covariance of {len(self.observed):,} observations",
            'Use method="dski" in up to three dimensions, or kernel="rbf".',
        )

    def _expand(self, rows: Tensor) -> Tensor:
        return rows.new_zeros(self.covariance.size, *rows.shape[1:]).index_copy_(0, self.observed, rows)

    def solve(self, targets: Tensor, tolerance: float) -> Tensor:
        return self._expand(solve_factored(self.factor, targets[self.observed]))

    def inverse_blocks(self, first: int) -> Tensor:
        """Return the inverse's ``width x width`` diagonal blocks from point ``first`` on, 0 if missing."""
        width, size, blocks = self.covariance.width, self.covariance.size, []
        for rows in torch.arange(first * width, size).to(self.observed).split(width * -(-_PANEL // width)):
            # These columns of the factor's inverse are zero above the diagonal.
            start = int((self.observed < rows[0]).sum())
            units = (self.observed[start:, None] == rows).to(self.factor)
            columns = lower_solve(self.factor[start:, start:], units).T.unflatten(0, (-1, width))
            blocks.append(columns @ columns.mT)
        return torch.cat(blocks)

    def log_determinants(self, seed: int) -> Tensor:
        return (2 * self.factor.diagonal().log().sum()).expand(PROBES)

    def traces(self, weights: Tensor, lengthscales: bool) -> tuple[Tensor, Tensor, Tensor]:
        self._require(32.0 * len(self.observed) * self.covariance.size)
        inverse, dim = _cholesky_inverse(self.factor), len(self.covariance.lengthscale)
        by_noise = self._expand(inverse.diagonal() * self.noise[self.observed])
        if not lengthscales:
            return by_noise, weights.new_zeros(dim), weights.new_zeros(len(weights), dim)
        tangents = torch.cat([self.covariance.tangent(axis, weights[:, None]) for axis in range(dim)], 1)
        return by_noise, self.covariance.contract(self.observed, self._expand(inverse)), tangents

    @property
    def is_nearly_exact(self) -> bool:
        return True

    def projected(self, queries: Tensor) -> Tensor:
        return lower_solve(self.factor, self.covariance.cross_values(queries)[self.observed]).T

    def explained(self, queries: Tensor) -> Tensor:
        return self._gram(queries)


class BlockSolver:
    """What the likelihood needs, for consecutive blocks of rows that are taken to be independent."""

    failure, iterations, is_nearly_exact = None, 0, True

    def __init__(self, parts: list[CholeskySolver]) -> None:
        self.parts, self.sizes = parts, [part.covariance.size for part in parts]
        self.noise = torch.cat([part.noise for part in parts])

    def _paired(self, rows: Tensor) -> Iterator[tuple[CholeskySolver, Tensor]]:
        return zip(self.parts, rows.split(self.sizes), strict=True)

    def solve(self, targets: Tensor, tolerance: float) -> Tensor:
        return torch.cat([part.solve(own, tolerance) for part, own in self._paired(targets)])

    def log_determinants(self, seed: int) -> Tensor:
        return torch.stack([part.log_determinants(seed) for part in self.parts]).sum(0)

    def traces(self, weights: Tensor, lengthscales: bool) -> tuple[Tensor, Tensor, Tensor]:
        each = [part.traces(own, lengthscales) for part, own in self._paired(weights)]
        by_noise, by_lengthscale, tangents = zip(*each, strict=True)
        return torch.cat(by_noise), torch.stack(by_lengthscale).sum(0), torch.cat(tangents)


class CGSolver(Solver):
    """CG on ``A = I + W K W``, where ``W`` divides each row by its noise's standard deviation."""

    rank: int  # The preconditioner's.

    def __init__(self, covariance: Covariance, noise: Tensor, max_iterations: int) -> None:
        super().__init__(covariance, noise)
        self.whitening, self.max_iterations = noise.rsqrt()[:, None], max_iterations

    @abstractmethod
    def precondition(self, vectors: Tensor) -> Tensor:
        """Multiply ``N x t`` vectors by the inverse of a matrix that is no larger than ``A``."""

    def matmul(self, vectors: Tensor) -> Tensor:
        """Multiply by ``A``."""
        return torch.addcmul(vectors, self.whitening, self.covariance.matmul(self.whitening * vectors))

    def run(
        self, targets: Tensor, tolerance: float, system: tuple[Product, Product] | None = None
    ) -> Solution:
        """Solve with ``A``, or with another ``system``'s product and preconditioner. Record a failure."""
        matmul, precondition = system or (self.matmul, self.precondition)
        solution = conjugate_gradients(matmul, precondition, targets, tolerance, self.max_iterations)
        self.iterations = max(self.iterations, solution.iterations)
        if not solution.converged:
            self.failure = (
                f"Conjugate gradients stopped after {solution.iterations} iterations with a relative error "
                f"of up to {solution.error:.2g}, above the tolerance of {tolerance:.2g}. Raise the nuggets, "
                f"preconditioner_rank (now {self.rank}) or max_iterations."
            )
        return solution

    def solve(self, targets: Tensor, tolerance: float) -> Tensor:
        return self.whitening * self.run(self.whitening * targets, tolerance).vectors

    def solved(self, queries: Tensor) -> Tensor:
        """Return :meth:`explained` by one solve for each query.

        For any weights ``w``, ``w'b + b'w - w'Aw`` errs on the safe side. At the solution it also has
        the right gradient with ``w`` held fixed.
        """
        size = self.covariance.size
        require_memory(
            32.0 * size * queries.shape[:-1].numel(), "A joint posterior at so many points", "Use predict."
        )
        cross = self.whitening * self.covariance.cross_values(queries.flatten(0, -2))
        with torch.no_grad():
            parts = cross.split(max(1, _VARIANCE_BATCH // size), 1)
            solved = [self.run(part, 1e-7).vectors for part in parts]
            weights, images = torch.cat(solved, 1), torch.cat([self.matmul(part) for part in solved], 1)
        shape = (*queries.shape[:-1], size)
        half = weights.T.reshape(shape) @ (cross - images / 2).T.reshape(shape).mT
        return half + half.mT


class IterativeSolver(CGSolver, LikelihoodSolver):
    """CG with the preconditioner in its QR form, which also gives traces and a bound on the variance.

    Args:
        rank: The preconditioner's rank, or ``None`` to choose it.
        solves: About how many systems will be solved.
    """

    def __init__(
        self, covariance: Covariance, noise: Tensor, rank: int | None, solves: int, max_iterations: int
    ) -> None:
        super().__init__(covariance, noise, max_iterations)
        self.preconditioner = pivoted_cholesky(covariance, self.whitening[:, 0], rank, solves)
        self.rank = self.preconditioner.rank

    def precondition(self, vectors: Tensor) -> Tensor:
        return self.preconditioner.solve(vectors)

    def log_determinants(self, seed: int) -> Tensor:
        """``log |M|`` exactly, plus stochastic Lanczos quadrature for ``log |M^-1 A|``."""
        generator, factors = torch.Generator().manual_seed(seed), self.preconditioner
        size, observed = self.covariance.size, self.noise.isfinite()
        signs = (2 * torch.randint(2, (size + factors.rank, PROBES), generator=generator) - 1).to(self.noise)
        self._probes = signs[:size] * observed[:, None] + factors.basis @ (factors.triangle @ signs[size:])
        solution = self.run(self._probes, 1e-6 if self.is_nearly_exact else 1e-3)
        self._solved = solution.vectors
        known = factors.log_determinant() + self.noise[observed].log().sum()
        return known + self.noise.new_tensor([solution.log_quadrature(column) for column in range(PROBES)])

    def traces(self, weights: Tensor, lengthscales: bool) -> tuple[Tensor, Tensor, Tensor]:
        """The traces of the preconditioner are exact, and the probes estimate only what it leaves out."""
        factors, dim = self.preconditioner, len(self.covariance.lengthscale)
        preconditioned = factors.solve(self._probes)
        correction = ((self._solved - preconditioned) * preconditioned).mean(1)
        by_noise = (1 - factors.basis.norm(dim=1).square() + correction) * self.noise.isfinite()
        if not lengthscales:
            return by_noise, weights.new_zeros(dim), weights.new_zeros(len(weights), dim)
        vectors = torch.column_stack([weights, self.whitening * preconditioned])
        tangents = torch.stack([self.covariance.tangent(axis, vectors) for axis in range(dim)], 2)
        estimate = torch.einsum("nt,ntd->d", self.whitening * self._solved, tangents[:, 1:]) / PROBES
        return by_noise, estimate + self._control_variate(preconditioned), tangents[:, 0]

    def _control_variate(self, preconditioned: Tensor) -> Tensor | float:
        """Return ``tr(M^-1 dM)`` less the probes' estimate of it, with the pivots held fixed.

        ``dM = C U' + U C' - U C[pivots] U'``, where ``C`` is the derivative of the pivots' columns and
        ``U = G L^-1``.
        """
        factors = self.preconditioner
        if not factors.rank:
            return 0.0
        inverse = lower_solve(factors.pivot_factor, torch.eye(factors.rank).to(preconditioned))
        mixed = lower_solve(factors.triangle.T, inverse)
        reduced = mixed.T @ (factors.basis.T @ self._probes)
        weights = (factors.basis @ mixed).addmm_(preconditioned, reduced.T, beta=2, alpha=-2 / PROBES)
        weights[factors.pivots] -= inverse.T @ inverse - mixed.T @ mixed - reduced @ reduced.T / PROBES
        weights.mul_(self.whitening).mul_(self.whitening[factors.pivots].T)
        return self.covariance.contract(factors.pivots, weights)

    @property
    def is_nearly_exact(self) -> bool:
        return is_complete(self.preconditioner.remainder)

    @cached_property
    def _projector(self) -> Callable[[Tensor, bool], Tensor]:
        """Conditioning on the ``p`` combinations ``Q' y`` of the data is exact, and cheap at any query."""
        basis = self.preconditioner.basis
        with torch.inference_mode(False), torch.no_grad():  # A later posterior may need autograd.
            parts = basis.split(max(16, chunk_length(len(basis))), 1)
            factor, failed = torch.linalg.cholesky_ex(
                torch.cat([basis.T @ self.matmul(part) for part in parts], 1)
            )
            kept = int(failed) - 1 if failed else len(factor)
            weights = lower_solve(factor[:kept, :kept], basis[:, :kept].T).T
            return self.covariance.predictor(weights.mul_(self.whitening))

    def projected(self, queries: Tensor) -> Tensor:
        if not self.preconditioner.rank:
            return queries.new_zeros(len(queries), 0)
        return self._projector(queries, False)[:, 0]

    def explained(self, queries: Tensor) -> Tensor:
        return self._gram(queries) if self.is_nearly_exact else self.solved(queries)
