import gpytorch
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import Matern
from torch.testing import assert_close

from tests.models.local_helpers import data, local_model, points, reference
from torch_muygps import LocalMuyGP
from torch_muygps.errors import MemoryLimitError
from torch_muygps.kriging import batched, joint, joint_operator, weights
from torch_muygps.neighbors import keops_unavailable


@pytest.mark.parametrize("engine", ["torch", "fused"])
@pytest.mark.parametrize("has_known_noise", [False, True])
@torch.no_grad()
def test_matches_the_formula(engine, has_known_noise):
    (X, Y), Z = data(), points(12, 2)
    known = 0.1 * points(60, 1) if has_known_noise else None
    normal = local_model(X, Y, known, engine=engine).eval()(Z)
    mean, covariance = reference(X, Y, Z, 8, 0.0 if known is None else known)
    assert_close(
        (normal.mean, normal.covariance_matrix, normal.variance), (mean, covariance, covariance.diag())
    )


def test_is_the_exact_posterior_when_all_points_are_neighbours():
    (X, Y), Z = data(30), points(7, 2)
    exact = GaussianProcessRegressor(2.0 * Matern(0.4, nu=1.2), alpha=0.02, optimizer=None).fit(
        X, Y[:, 0] - 0.3
    )
    mean, covariance = map(torch.tensor, exact.predict(Z, return_cov=True))
    normal = local_model(X, Y, nn_count=50).eval()(Z)
    assert_close((normal.mean, normal.covariance_matrix), (mean + 0.3, covariance))


@given(st.integers(1, 40), st.integers(1, 12), st.integers(2, 7), st.integers(1, 4), st.integers(0, 3))
def test_each_set_is_positive_semidefinite_and_ignores_the_other_points(n, k, q, sets, shared):
    model, Z = local_model(*data(n), nn_count=k).eval(), points(sets, q, 2, seed=n)
    Z[:, :shared] = Z[0, :shared].clone()
    batched, together = model(Z).covariance_matrix, model(Z.flatten(0, 1)).covariance_matrix
    assert torch.linalg.eigvalsh(together).min() > -1e-12
    assert_close(batched, together.view(sets, q, sets, q).diagonal(dim1=0, dim2=2).movedim(-1, 0))


@pytest.mark.parametrize("own_kernel", [False, True])
def test_lazy_products_and_their_gradients_match_the_dense_ones(own_kernel):
    kernel = gpytorch.kernels.RBFKernel() + gpytorch.kernels.LinearKernel() if own_kernel else None
    X, Y = data(m=2)
    model = LocalMuyGP(X, Y, 0.01 + 0.1 * points(60, 2), covar_module=kernel, nn_count=6).eval()
    Z, columns = points(260, 2).requires_grad_(), points(260, 3, seed=2)
    leaves = [Z, *model.covar_module.parameters()]
    lazy = model(Z).lazy_covariance_matrix
    results = lazy @ columns, model(Z).covariance_matrix @ columns
    assert "_matrix" not in vars(lazy)
    assert_close(*results)
    assert_close(*(torch.autograd.grad(result.square().sum(), leaves) for result in results))


@pytest.mark.skipif(bool(keops_unavailable()), reason="KeOps cannot compile here")
@torch.no_grad()
def test_products_run_through_keops_for_a_general_nu(monkeypatch):
    (X, Y), Z, column = data(), points(300, 2), points(300, 1, seed=2)
    model = local_model(X, Y, products="keops").eval()
    model.set_hyperparameters(nu=0.8)
    expected = model(Z).covariance_matrix @ column
    monkeypatch.setattr(joint, "tiled_product", None)
    monkeypatch.setattr(joint_operator, "dense_covariance", None)
    assert_close(model(Z).lazy_covariance_matrix @ column, expected)


def test_chunks_and_recomputation_change_nothing(monkeypatch):
    model, Z = local_model(*data(), engine="fused").eval(), points(5, 6, 2)
    Z[:, :3] = Z[0, :3].clone()
    leaves = [Z.requires_grad_(), *model.parameters()]

    def value_and_gradients():
        normal = model(Z)
        value = normal.covariance_matrix.square().sum() + normal.mean.square().sum()
        return value, torch.autograd.grad(value, leaves)

    expected = value_and_gradients()
    monkeypatch.setattr(joint, "_CHUNK_ENTRIES", 100)
    monkeypatch.setattr(joint, "_ENTRIES_KEPT_FOR_BACKWARD", 0)
    monkeypatch.setattr(weights, "ENTRIES_KEPT_FOR_BACKWARD", 0)
    monkeypatch.setattr(batched, "ENTRIES_KEPT_FOR_BACKWARD", 0)
    monkeypatch.setattr(batched, "_CPU_CHUNK_ENTRIES", 1000)
    assert_close(value_and_gradients(), expected)


def test_gradients_in_the_points():
    model = local_model(*data(), engine="torch").eval()

    def moments(Z):
        normal = model(Z)
        return normal.mean, normal.covariance_matrix

    assert torch.autograd.gradcheck(moments, points(2, 3, 2).requires_grad_(), fast_mode=True)


def test_the_variance_of_100_000_points_builds_no_matrix():
    model, Z = local_model(*data(500), engine="fused").eval(), points(100_000, 2)
    normal = model.likelihood(model(Z))
    assert_close(normal.variance, model.predict(Z).variance[:, 0])
    assert_close(model.posterior(Z, observation_noise=True).variance[:, 0], normal.variance)
    assert_close(normal[5:9].covariance_matrix, model.likelihood(model(Z[5:9])).covariance_matrix)
    with pytest.raises(MemoryLimitError, match="dense covariance of 100,000"):
        normal.covariance_matrix  # noqa: B018


ALL, PICK = slice(None), torch.tensor([4, 0, 2])


@pytest.mark.parametrize(
    "index",
    [
        1,
        (..., slice(-2, None), ALL),
        (0, 1, 3),
        (ALL, PICK, PICK),
        (ALL, PICK, PICK.flip(0)),
        (1, PICK),
        (ALL, 2),
    ],
)
def test_indexing(index):
    lazy = local_model(*data()).eval()(points(2, 5, 2)).lazy_covariance_matrix
    assert_close(lazy[index].to_dense(), lazy.to_dense()[index])


def test_operator_algebra():
    lazy = local_model(*data()).eval()(points(2, 3, 5, 2)).lazy_covariance_matrix
    dense, columns = lazy.to_dense(), points(5, 2)
    assert_close(lazy.permute(1, 0, 2, 3).unsqueeze(1).to_dense(), dense.transpose(0, 1).unsqueeze(1))
    assert_close(lazy.expand(4, 2, 3, 5, 5).to_dense(), dense.expand(4, 2, 3, 5, 5))
    assert_close(lazy.float().detach().to_dense(), dense.float())
    assert_close((2 * lazy).solve(columns), torch.linalg.solve(2 * dense, columns))
    assert_close(lazy.logdet(), dense.logdet())
