import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.interpolate import BSpline

from tests.derivatives.oracle import normal, relative, uniform
from torch_muygps.derivatives.interpolation import SCHEMES, stencil
from torch_muygps.derivatives.lanczos import dominant_directions


def at(coordinates, spacing, scheme):
    coordinates, spacing = (torch.as_tensor(each, dtype=torch.float64) for each in (coordinates, spacing))
    first, weights = stencil(coordinates, spacing, scheme)
    return (first[..., None] + torch.arange(6)) * spacing, *weights.unbind(-2)


@pytest.mark.parametrize("scheme", SCHEMES)
@given(x=st.floats(-50, 50), spacing=st.floats(0.01, 3))
def test_weights_reproduce_lines_and_their_slopes(scheme, x, spacing):
    nodes, weights, slopes = at(x, spacing, scheme)
    line = 2 - 3 * nodes
    assert float(weights @ line) == pytest.approx(2 - 3 * x, abs=1e-10)
    assert float(slopes @ line) == pytest.approx(-3, abs=1e-8)


def test_bspline_weights_match_scipy():
    x = 10 * uniform(40) - 5
    nodes, weights, slopes = at(x, 0.5, "bspline")
    spline, offsets = BSpline.basis_element(np.arange(-3, 4) * 0.5), (x[:, None] - nodes).numpy()
    np.testing.assert_allclose(weights, spline(offsets), atol=1e-13)
    np.testing.assert_allclose(slopes, spline(offsets, 1), atol=1e-13)


def test_convolution_passes_through_the_nodes_and_reproduces_parabolas():
    assert at(2.0, 0.5, "convolution")[1].tolist() == pytest.approx([0, 0, 1, 0, 0, 0])
    nodes, weights, slopes = at(0.37, 0.5, "convolution")
    assert [float(weights @ nodes**2), float(slopes @ nodes**2)] == pytest.approx([0.37**2, 0.74])


@pytest.mark.parametrize("decay", [0.5, 0.9])
def test_lanczos_keeps_about_as_few_directions_as_an_eigendecomposition(decay):
    vectors, values = torch.linalg.qr(normal(300, 300)).Q, decay ** torch.arange(300.0).double()
    matrix = vectors * values @ vectors.T
    directions = dominant_directions(matrix, 1e-8, 300)
    assert relative(directions.T @ directions, torch.eye(directions.shape[1])) < 1e-12
    assert matrix.trace() - (directions.T @ matrix @ directions).trace() < 1e-8
    assert directions.shape[1] <= (values.flip(0).cumsum(0) > 1e-9).sum()
    assert dominant_directions(matrix, 1e-8, 7).shape == (300, 7)
