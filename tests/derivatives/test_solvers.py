import pytest
import torch

from tests.derivatives.oracle import (
    SETTING,
    DenseGP,
    dense_kernel,
    model_at_setting,
    normal,
    relative,
    uniform,
    wave,
)
from torch_muygps.derivatives import covariance as chunks
from torch_muygps.derivatives import likelihood, solvers
from torch_muygps.derivatives.conjugate_gradients import conjugate_gradients
from torch_muygps.derivatives.exact import ExactCovariance
from torch_muygps.derivatives.preconditioner import pivoted_cholesky
from torch_muygps.derivatives.solvers import CholeskySolver, IterativeSolver
from torch_muygps.errors import NumericalError


def exact(count, dim, lengthscale):
    x = uniform(count, dim) - 0.5
    return ExactCovariance("rbf", x, x.new_full((dim,), lengthscale), True), dense_kernel(x, x, lengthscale)


@pytest.mark.parametrize("dim", [1, 3, 6, 10])
def test_exact_products_match_gpytorch(dim):
    covariance, matrix = exact(15, dim, 0.6)
    vectors = normal(len(matrix), 2)
    assert relative(covariance.matmul(vectors), matrix @ vectors) < 1e-13


@pytest.mark.parametrize("in_place", [0, 2000])
@pytest.mark.parametrize("share", [1.0, 0.8, 0.3])
def test_a_dense_solve_built_in_blocks_skips_the_missing_rows(share, in_place, monkeypatch):
    monkeypatch.setattr(chunks, "CHUNK", 3000)
    monkeypatch.setattr(solvers, "_IN_PLACE", in_place)
    covariance, matrix = exact(25, 3, 0.6)
    seen, targets = uniform(100, seed=3) < share, normal(100, 2)
    noise = torch.where(seen, 0.01, torch.inf).double()
    found = CholeskySolver(covariance, noise).solve(targets, 0.0)
    assert relative((matrix @ found + noise[:, None] * found)[seen], targets[seen]) < 1e-10
    assert not found[~seen].any()
    with pytest.raises(NumericalError, match="singular"):
        CholeskySolver(covariance, -noise)


@pytest.mark.parametrize("rank", [0, 10, 40])
def test_preconditioner_is_the_nystrom_matrix_of_its_pivots(rank):
    covariance, matrix = exact(40, 2, 0.3)
    weights = torch.tensor([30.0, 3.0, 5.0]).double().repeat(40)
    weights[7] = 0
    factors, whitened = pivoted_cholesky(covariance, weights, rank), matrix * weights * weights[:, None]
    columns = whitened[:, factors.pivots]
    low_rank = columns @ torch.linalg.solve(columns[factors.pivots], columns.T)
    expected, vectors = torch.eye(120) + low_rank, normal(120, 2)
    assert factors.rank == rank and 7 not in factors.pivots
    assert relative(factors.solve(vectors), torch.linalg.solve(expected, vectors)) < 1e-8
    assert factors.log_determinant() == pytest.approx(float(expected.logdet()), abs=1e-7)
    assert factors.remainder == pytest.approx(float((whitened - low_rank).trace()), rel=1e-6)


def test_preconditioner_cuts_iterations_a_hundredfold_at_tiny_noise():
    covariance, matrix = exact(60, 2, 0.4)
    solver = IterativeSolver(covariance, torch.full((180,), 1e-9).double(), None, 1000, 100)
    system, targets = torch.eye(180) + matrix / 1e-9, normal(180, 1)
    good, plain = (
        conjugate_gradients(system.matmul, precondition, targets, 1e-4, 1000, "residual")
        for precondition in (solver.preconditioner.solve, torch.clone)
    )
    assert good.converged and relative(system @ good.vectors, targets) < 1e-3
    assert not plain.converged and 100 * good.iterations <= plain.iterations


def test_cg_meets_its_tolerance_in_each_column_at_any_scale():
    root = normal(50, 50)
    system = torch.eye(50) + root @ root.T
    targets = normal(50, 4) * torch.tensor([1e-30, 1.0, 0.0, 1e30]).double()
    solution = conjugate_gradients(system.matmul, torch.clone, targets, 1e-9, 500)
    expected = torch.linalg.solve(system, targets)
    assert solution.converged and not solution.vectors[:, 2].any()
    assert all(relative(solution.vectors[:, j], expected[:, j]) < 1e-8 for j in (0, 1, 3))
    values, vectors = torch.linalg.eigh(system)
    assert solution.log_quadrature(1) == pytest.approx(
        float((targets[:, 1] @ vectors).square() @ values.log())
    )


def test_cg_reports_an_indefinite_matrix_as_a_failure():
    solution = conjugate_gradients(torch.neg, torch.clone, normal(5, 1), 1e-6, 10)
    assert not solution.converged and solution.vectors.isfinite().all()


def likelihood_and_oracle(method, dim, seeds, **options):
    """Return each seed's loss and gradient, then the dense model's by autograd."""
    X, Y, dY = wave(30, dim, noise=0.1)
    dY[::3, 0] = torch.nan
    problem, scaling = (model := model_at_setting(X, Y, dY, method=method, **options)).scaled_problem()
    given = scaling.inward(model.current())
    logs = torch.cat([given.lengthscale, given.nugget[None], given.gradient_nugget]).log().requires_grad_()
    values, data = logs.exp(), problem.observations
    oracle = DenseGP(
        problem.points,
        data[:, 0],
        data[:, 1:],
        values[:dim],
        given.scale,
        values[dim],
        values[dim + 1 :],
        given.mean,
    )
    loss = oracle.loss()
    results = [
        likelihood.Likelihood(problem, given, set(SETTING) - {"scale", "mean"}, seed) for seed in range(seeds)
    ]
    found = torch.stack([torch.cat([each.samples.mean()[None], each.derivatives()[0]]) for each in results])
    return found, torch.cat([loss.detach()[None], torch.autograd.grad(loss, logs)[0]])


@pytest.mark.parametrize(
    ("method", "dim", "dense_limit"),
    [("exact", 2, 1000), ("exact", 2, 0), ("dski", 2, 0), ("dski", 1, 0), ("dskip", 4, 0)],
)
def test_likelihood_and_gradient_match_the_dense_model(method, dim, dense_limit, monkeypatch):
    monkeypatch.setattr(likelihood, "DENSE_LIMIT", dense_limit)
    found, expected = likelihood_and_oracle(method, dim, 1, preconditioner_rank=500)
    torch.testing.assert_close(found[0], expected, rtol=1e-3, atol=1e-6 if dense_limit else 0.5)


@pytest.mark.parametrize("rank", [0, 25])
def test_stochastic_estimates_are_unbiased_with_a_poor_preconditioner(rank):
    found, expected = likelihood_and_oracle("dski", 2, 12, preconditioner_rank=rank)
    assert ((found.mean(0) - expected).abs() < 4 * found.std(0) / 12**0.5).all()
    assert found[:, 0].std() < 6
