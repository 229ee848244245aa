import math

import gpytorch
import mpmath
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from torch_muygps import MaternKernel
from torch_muygps.errors import InputError
from torch_muygps.kernels import matern

DISTANCES = [0, 1e-100, 1e-12, 2.4e-10, 1e-7, 1e-4, 0.013, 0.1, 0.5, 1, 1.7, 3, 4.9, 8, 21, 90, 400, 1e5]


def reference(r, nu):
    if r == 0:
        return mpmath.mpf(1)
    if nu == math.inf:
        return mpmath.exp(-(mpmath.mpf(r) ** 2) / 2)
    nu = mpmath.mpf(nu)
    z = mpmath.sqrt(2 * nu) * r
    return 2 ** (1 - nu) / mpmath.gamma(nu) * z**nu * mpmath.besselk(nu, z)


@pytest.mark.parametrize("learn_nu", [True, False])
@pytest.mark.parametrize("nu", [0.01, 0.135, 0.5, 0.899, 0.9, 1.0, 1.5, 2.5, 4.1, 12.3, 80.2, math.inf])
def test_values_match_mpmath(nu, learn_nu):
    kernel = MaternKernel(nu=nu).double()
    kernel.raw_nu.requires_grad_(learn_nu)
    points = torch.tensor(DISTANCES, dtype=torch.float64)
    with mpmath.workdps(30):
        expected = torch.tensor([float(reference(r, nu)) for r in DISTANCES], dtype=torch.float64)
    torch.testing.assert_close(kernel(points[:1], points).to_dense()[0], expected, atol=1e-12, rtol=0)


@pytest.mark.parametrize("nu", [1e6, 1e9, 1e14, 1e300])
def test_large_nu_follows_its_expansion(nu):
    s = torch.linspace(0, 60, 500, dtype=torch.float64)
    expected = torch.exp(-s / 2) * (1 + (s**2 / 8 - s / 2) / nu)
    torch.testing.assert_close(matern(s, nu), expected, atol=1e-11, rtol=0)


@pytest.mark.parametrize("nu", [0.02, 0.5, 1.0, 1.5, 2.5, 7.3])
def test_nu_gradient_matches_mpmath_even_where_a_closed_form_exists(nu):
    for r in (1e-12, 0.3, 2.0):
        smoothness = torch.tensor(nu, dtype=torch.float64, requires_grad=True)
        matern(torch.tensor(r * r, dtype=torch.float64), smoothness).backward()
        with mpmath.workdps(30):
            expected = float(
                (reference(r, mpmath.mpf(nu) + 1e-9) - reference(r, mpmath.mpf(nu) - 1e-9)) / 2e-9
            )
        assert smoothness.grad.item() == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize("nu", [0.3, 1.5, 6.0])
def test_first_and_second_derivatives(nu):
    s = torch.tensor([0.01, 0.7, 5.1], dtype=torch.float64, requires_grad=True)
    smoothness = torch.tensor(nu, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(matern, (s, smoothness))
    assert torch.autograd.gradgradcheck(matern, (s, smoothness))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("dim", [2, 6])
@pytest.mark.parametrize("nu", [0.01, 0.5, 1.0, 2.5, math.inf])
def test_gradients_are_finite_at_zero_distance(nu, dim, dtype):
    kernel = MaternKernel(nu=nu, ard_num_dims=dim, rotate=True).to(dtype)
    x = torch.tensor([[0.1], [0.1], [0.4]], dtype=dtype).repeat(1, dim).requires_grad_()
    matrix = kernel(x).to_dense()
    matrix.sum().backward()
    assert matrix.dtype == dtype
    assert matrix[0, 1] == 1
    assert all(torch.isfinite(p.grad).all() for p in [x, *kernel.parameters()])


def test_agrees_with_gpytorch_in_batches_and_on_the_diagonal():
    options = {"nu": 1.5, "ard_num_dims": 2, "batch_shape": torch.Size([3]), "active_dims": (0, 2)}
    ours, theirs = MaternKernel(**options).double(), gpytorch.kernels.MaternKernel(**options).double()
    generator = torch.Generator().manual_seed(0)
    ours.lengthscale = theirs.lengthscale = torch.rand(3, 1, 2, generator=generator).double() + 0.2
    x1, x2 = torch.rand(2, 3, 5, 3, generator=generator).double()
    torch.testing.assert_close(ours(x1, x2).to_dense(), theirs(x1, x2).to_dense())
    torch.testing.assert_close(ours(x1, x2, diag=True), theirs(x1, x2, diag=True))


@given(nu=st.floats(0.01, 50), shear=st.floats(-3, 3), seed=st.integers(0, 99))
def test_matrices_are_positive_semidefinite_and_ignore_offsets(nu, shear, seed):
    kernel = MaternKernel(nu=nu, ard_num_dims=2, rotate=True).double()
    kernel.initialize(raw_shear=shear)
    x = torch.randint(0, 64, (20, 2), generator=torch.Generator().manual_seed(seed)).double() / 32
    matrix = kernel(x).to_dense()
    assert torch.linalg.eigvalsh(matrix).min() > -1e-11
    torch.testing.assert_close(kernel(x + 4e6).to_dense(), matrix, atol=1e-12, rtol=0)


@pytest.mark.parametrize("nu", [0, -1, math.nan])
def test_bad_nu_is_named(nu):
    with pytest.raises(InputError, match="nu must be positive"):
        MaternKernel(nu=nu)
