import math

import mpmath
import pytest
import torch

from torch_muygps.kernels.series import Correlation

MATERNS = [0.05, 0.3, 0.5, 1.0, 1.2, 1.25, 1.5, 2.0, 2.0 + 1e-9, 2.5, 3.7, 12.0, 31.6, 40.5, math.inf]


def exact_remainder(correlation, s):
    nu = mpmath.mpf(correlation.nu)
    if correlation.family == "rq":
        return (1 + s) ** -nu - 1 + nu * s
    if math.isinf(nu):
        return mpmath.exp(-s / 2) - 1 + s / 2
    z = mpmath.sqrt(2 * nu * s)
    whole = 2 ** (1 - nu) / mpmath.gamma(nu) * z**nu * mpmath.besselk(nu, z)
    return whole - 1 + (nu / (2 * nu - 2) * s if correlation.curvature else 0)


@pytest.mark.parametrize(
    "correlation",
    [*(Correlation("matern", nu) for nu in MATERNS), Correlation("rq", 0.4), Correlation("rq", 6.0)],
    ids=str,
)
def test_the_remainder_and_its_slope_keep_their_relative_precision(correlation):
    for s in (1e-13, 1e-4, 2 * correlation.reach):
        value, slope = correlation.remainder(torch.tensor([s], dtype=torch.float64), s, slope=True)
        with mpmath.workdps(70):
            step = mpmath.mpf(s) / 10**15
            here, beyond = (exact_remainder(correlation, s + shift) for shift in (0 * step, step))
            assert abs(value.item() / here - 1) < 2e-14
            assert abs(slope.item() * step / (beyond - here) - 1) < 1e-12


@pytest.mark.parametrize("nu", [0.3, 1.0, 2.5, math.inf])
def test_the_remainder_is_zero_at_zero_with_a_finite_gradient(nu):
    s = torch.zeros(1, dtype=torch.float64, requires_grad=True)
    value = Correlation("matern", nu).remainder(s, 0.0)
    assert value == 0
    assert torch.autograd.grad(value, s)[0].isfinite()
