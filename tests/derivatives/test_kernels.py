import copy

import gpytorch
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from tests.derivatives.oracle import dense_kernel, normal, relative, uniform, wave
from torch_muygps import DSKIKernel, DSKIPKernel
from torch_muygps.derivatives.exact import ExactCovariance
from torch_muygps.derivatives.profiles import correlation, spline_radius
from torch_muygps.errors import AccuracyWarning, InputError, MemoryLimitError

pytestmark = pytest.mark.filterwarnings("error::torch_muygps.errors.MuyGPWarning")
BOTH = pytest.mark.parametrize("kind", [DSKIKernel, DSKIPKernel])


def make(kind, lengthscale, **options):
    kernel = kind(**options).double()
    kernel.lengthscale = lengthscale
    return kernel


@pytest.mark.parametrize(
    ("kind", "dim"),
    [*((DSKIKernel, dim) for dim in (1, 2, 3)), *((DSKIPKernel, dim) for dim in (1, 2, 5, 11))],
)
def test_operator_matches_gpytorch(kind, dim):
    lengthscale = (0.2 + 0.1 * uniform(dim)) * dim**0.7
    kernel, x, z = (
        make(kind, lengthscale, ard_num_dims=dim),
        uniform(25, dim) + 7,
        uniform(6, dim, seed=1) + 7.1,
    )
    exact, vectors = dense_kernel(x, x, lengthscale), normal(2, 25 * (dim + 1), 3)
    with torch.no_grad():
        operator = kernel(x).evaluate_kernel()
        assert relative(operator @ vectors, exact @ vectors) < 1e-5
        assert relative(operator @ vectors[0, :, 0], exact @ vectors[0, :, 0]) < 1e-5
        assert relative(operator.to_dense(), exact) < 1e-5
        assert relative(kernel(x, diag=True), exact.diag()) < 1e-5
        assert relative(operator[3:9, 1::2].to_dense(), exact[3:9, 1::2]) < 1e-5
        assert relative(operator[torch.tensor([0, 5]), torch.tensor([4, 5])], exact[[0, 5], [4, 5]]) < 1e-5
        assert relative(kernel(z, x) @ vectors, dense_kernel(z, x, lengthscale) @ vectors) < 1e-5
        assert relative(kernel(z, x).mT.to_dense(), dense_kernel(x, z, lengthscale)) < 1e-5


@BOTH
def test_values_only_is_the_plain_kernel(kind):
    x = uniform(30, 3)
    assert relative(make(kind, 0.5, gradients=False)(x).to_dense(), dense_kernel(x, x, 0.5)[::4, ::4]) < 1e-5


def test_a_long_axis_goes_through_the_fft():
    x, vector = uniform(200, 1), normal(400)
    operator, exact = make(DSKIKernel, 0.004)(x), dense_kernel(x, x, 0.004)
    assert relative(operator @ vector, exact @ vector) < 1e-5
    assert relative(operator.to_dense(), exact) < 1e-5


def test_bspline_is_far_more_accurate_than_convolution():
    x = uniform(30, 2)
    bspline, convolution = (
        relative(
            make(DSKIKernel, 0.2, grid_size=40, interpolation=scheme)(x).to_dense(), dense_kernel(x, x, 0.2)
        )
        for scheme in ("bspline", "convolution")
    )
    assert 1000 * bspline < convolution < 0.02


@BOTH
@pytest.mark.parametrize("grid_size", [None, 40])
@pytest.mark.parametrize("use", ["product", "dense"])
def test_gradients_in_the_lengthscale_and_the_points(kind, grid_size, use):
    x, u, v = uniform(12, 3).requires_grad_(), normal(48), normal(48, seed=1)
    kernel = make(kind, torch.tensor([0.5, 0.6, 0.8]), ard_num_dims=3, grid_size=grid_size)
    matrix = kernel(x) if use == "product" else kernel(x).to_dense()
    found = torch.autograd.grad(u @ (matrix @ v), [kernel.raw_lengthscale, x])
    expected = torch.autograd.grad(
        u @ dense_kernel(x, x, kernel.lengthscale[0]) @ v, [kernel.raw_lengthscale, x]
    )
    assert max(map(relative, found, expected)) < 2e-3


@BOTH
def test_kernel_trains_and_predicts_inside_a_gpytorch_model(kind):
    X, Y, dY = wave(40, 2, noise=0.05)
    targets = torch.column_stack([Y, dY])

    class Model(gpytorch.models.ExactGP):
        def __init__(self, base):
            super().__init__(X, targets, gpytorch.likelihoods.MultitaskGaussianLikelihood(3))
            self.mean_module = gpytorch.means.ConstantMeanGrad()
            self.covar_module = gpytorch.kernels.ScaleKernel(base)

        def forward(self, x):
            return gpytorch.distributions.MultitaskMultivariateNormal(
                self.mean_module(x), self.covar_module(x)
            )

    def outcome(base):
        model = Model(base).double()
        loss = -gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)(model(X), targets)
        loss.backward()
        posterior = copy.deepcopy(model).eval()(uniform(5, 2, seed=3))
        return loss, base.raw_lengthscale.grad, posterior.mean, posterior.variance

    expected = outcome(gpytorch.kernels.RBFKernelGrad())
    assert max(map(relative, outcome(kind()), expected)) < 1e-3
    with (
        torch.random.fork_rng(),
        gpytorch.settings.max_cholesky_size(0),
        gpytorch.settings.min_preconditioning_size(0),
    ):
        torch.manual_seed(0)
        iterative = outcome(kind())
    assert relative(iterative[0], expected[0]) < 0.05
    assert relative(iterative[1], expected[1]) < 0.3
    assert relative(iterative[2], expected[2]) < 0.02


@BOTH
def test_float32_in_float32_out(kind):
    x, vector = uniform(10, 2).float(), normal(30).float()
    kernel = kind()
    product = kernel(x) @ vector
    assert product.dtype == torch.float32
    assert (
        relative(product, dense_kernel(x.double(), x.double(), kernel.lengthscale.item()) @ vector.double())
        < 1e-5
    )
    assert kernel(x).evaluate_kernel().to(torch.float64).to_dense().dtype == torch.float64


def test_a_product_with_forty_thousand_points_needs_no_dense_matrix():
    x, vector = uniform(40_000, 2), torch.zeros(120_000, dtype=torch.float64)
    vector[:6] = normal(6)
    with torch.no_grad():
        product = make(DSKIKernel, 0.2)(x) @ vector
    assert relative(product[-30:], dense_kernel(x[-10:], x[:2], 0.2) @ vector[:6]) < 1e-5


def test_exact_spline_blocks_are_the_derivatives_of_its_values():
    x, radius = uniform(2, 3), torch.full((3,), 2.5, dtype=torch.float64)

    def value(pair):
        ratio = (pair[:3] - pair[3:]).norm() / 2.5
        return 1 - 3 * ratio**2 + 2 * ratio**3

    block = ExactCovariance("spline", x, radius, True).columns(torch.arange(4, 8))[:4]
    slopes = torch.autograd.functional.jacobian(value, x.flatten())
    torch.testing.assert_close(block[1:, 1:], torch.autograd.functional.hessian(value, x.flatten())[:3, 3:])
    torch.testing.assert_close(torch.cat([block[1:, 0], block[0, 1:]]), slopes)


@given(dim=st.integers(1, 12), seed=st.integers(0, 99))
def test_spline_is_positive_definite_on_its_domain(dim, seed):
    x = normal(80, dim, seed=seed)
    x = x / x.norm(dim=1, keepdim=True) / 2
    x = torch.cat([x, -x, x * uniform(80, 1, seed=seed)])
    matrix = correlation("spline", (torch.cdist(x, x) / spline_radius(1.0, dim)).square(), dim)
    assert torch.linalg.eigvalsh(matrix)[0] > -1e-9


@pytest.mark.parametrize(("dim", "grid_size", "tolerance"), [(1, 2000, 1e-4), (2, 120, 2e-3), (3, 16, 3e-2)])
def test_spline_operator_is_near_the_exact_one_and_semidefinite(dim, grid_size, tolerance):
    x = torch.cat([uniform(20, dim), torch.cartesian_prod(*[torch.tensor([0.0, 1.0])] * dim).view(-1, dim)])
    kernel = DSKIKernel("spline", grid_size=grid_size, grid_bounds=[[0] * dim, [1] * dim])
    exact = ExactCovariance("spline", x, x.new_full((dim,), spline_radius(dim**0.5, dim)), True)
    matrix, vector = kernel(x).to_dense(), normal(exact.size, 1)
    assert relative(matrix, exact.columns(torch.arange(exact.size))) < tolerance
    assert relative(kernel(x) @ vector, matrix @ vector) < 1e-9
    assert relative(kernel(x, diag=True), matrix.diag()) < 1e-8
    assert torch.linalg.eigvalsh(matrix)[0] > -1e-7
    with pytest.raises(InputError, match=r"outside the bounds \[0.0"):
        kernel(x + 0.5).to_dense()


def test_the_first_call_fixes_the_grid_and_the_state_dict_keeps_it():
    kernel, x = make(DSKIKernel, 0.3, grid_size=20), uniform(10, 2)
    before = kernel(x).to_dense()
    other = make(DSKIKernel, 0.3, grid_size=20)
    other.load_state_dict(kernel.state_dict())
    torch.testing.assert_close(other(torch.cat([x, x[:1] + 5])).to_dense()[:30, :30], before)


def test_approximations_that_are_too_coarse_warn():
    with pytest.warns(AccuracyWarning, match="too coarse"):
        make(DSKIKernel, 0.02, grid_size=12)(uniform(20, 2)).to_dense()
    with pytest.warns(AccuracyWarning, match="Raise rank"):
        make(DSKIPKernel, 0.3, rank=5)(uniform(20, 4)).to_dense()


def test_a_huge_grid_is_refused_and_points_to_dskip():
    with pytest.raises(MemoryLimitError, match="D-SKIP"):
        DSKIKernel(grid_size=100)(uniform(5, 8)).evaluate_kernel()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: DSKIKernel("matern"), "kernel must be one of"),
        (lambda: DSKIKernel(grid_size=3), "grid_size"),
        (lambda: DSKIKernel(grid_size=[9, 9, 9])(uniform(4, 2)).to_dense(), "one for each axis"),
        (lambda: DSKIKernel(grid_size=9, grid_bounds=[[1], [0]]), "first row below"),
        (lambda: DSKIKernel(grid_bounds=[[0], [1]]), "needs grid_size"),
        (lambda: DSKIKernel()(uniform(2, 4, 2)).to_dense(), "no batch"),
        (lambda: DSKIKernel()(uniform(4, 2) * torch.nan).to_dense(), "x1 has NaN"),
        (lambda: DSKIPKernel(rank=0), "rank"),
        (lambda: DSKIPKernel(tolerance=2), "tolerance"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(InputError, match=message):
        call()
