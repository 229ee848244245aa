import math

import pytest
import torch

from torch_muygps.errors import BackendUnavailableError
from torch_muygps.kernels import lazy, matern
from torch_muygps.kernels.metric import squared_distances
from torch_muygps.neighbors import keops_unavailable

needs_keops = pytest.mark.skipif(bool(keops_unavailable()), reason="KeOps cannot compile here")


def problem(nu, count=40):
    generator = torch.Generator().manual_seed(0)
    points, columns = (torch.randn(count, w, generator=generator, dtype=torch.float64) for w in (2, 1))
    points[1], points[3] = points[0], points[2] + 1e-7
    return points, torch.tensor(nu, dtype=torch.float64), columns


@needs_keops
@pytest.mark.parametrize("nu", [0.05, 0.3, 0.8, 1.5])
def test_keops_product_matches_the_dense_kernel_at_repeated_points_too(nu):
    points, nu, columns = problem(nu)
    expected = matern(squared_distances(points, points), nu) @ columns
    torch.testing.assert_close(lazy.keops_product(points, points, nu, columns), expected, rtol=0, atol=1e-11)


@needs_keops
def test_keops_product_has_the_gradient_in_nu():
    points, nu, columns = problem(0.3)
    nu.requires_grad_()
    (expected,) = torch.autograd.grad((matern(squared_distances(points, points), nu) @ columns).sum(), nu)
    (found,) = torch.autograd.grad(lazy.keops_product(points, points, nu, columns).sum(), nu)
    torch.testing.assert_close(found, expected)


def test_tiles_match_the_dense_product_and_its_gradients():
    points, nu, columns = (part.requires_grad_() for part in problem(1.2, count=600))

    def kernel(x1, x2):
        return matern(squared_distances(x1, x2), nu)

    results = kernel(points, points) @ columns, lazy.tiled_product(kernel, points, points, columns)
    torch.testing.assert_close(*results)
    torch.testing.assert_close(
        *(torch.autograd.grad(r.square().sum(), (points, nu, columns)) for r in results)
    )


def test_without_a_compiler_keops_is_not_chosen_and_is_refused_by_name(monkeypatch):
    points, nu, _ = problem(math.inf)
    assert lazy.keops_is_faster(1e12, nu, points.device) == (not keops_unavailable())
    monkeypatch.setattr(lazy, "keops_unavailable", lambda _: "no C++ compiler was found")
    assert not lazy.keops_is_faster(1e12, nu, points.device)
    with pytest.raises(BackendUnavailableError, match="compiler"):
        lazy.lazy_matern(points, points, nu)
