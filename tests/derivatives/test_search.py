import numpy as np
import pytest
import torch

from tests.derivatives.oracle import normal, relative, uniform
from torch_muygps import active_subspace
from torch_muygps.errors import InputError, MuyGPWarning
from torch_muygps.training.gradient_search import minimize_with_gradients


def test_active_subspace_matches_numpy_and_loses_nothing_of_a_ridge_function():
    mixing, X = normal(8, 2), uniform(50, 8)
    gradients = torch.cos(X @ mixing) @ mixing.T
    subspace = active_subspace(gradients.numpy())
    expected = np.linalg.eigvalsh((gradients.T @ gradients / 50).numpy())[::-1]
    np.testing.assert_allclose(subspace.eigenvalues, expected, atol=1e-12)
    assert subspace.directions.shape == (8, 2)
    assert relative(subspace.project(X) @ subspace.directions.T @ mixing, X @ mixing) < 1e-12
    few = active_subspace(gradients[:3], 5).directions
    assert relative(few.T @ few, torch.eye(5)) < 1e-12


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: active_subspace([[1.0, np.nan]]), "NaN in row 0"),
        (lambda: active_subspace(np.zeros((3, 2))), "zero everywhere"),
        (lambda: active_subspace(np.eye(2), 3), "at most the 2"),
        (lambda: active_subspace(np.eye(2)).project(np.eye(3)), "2 columns"),
        (lambda: minimize_with_gradients(bowl, [[0, 1]] * 3), r"shape \(2, d\)"),
        (lambda: minimize_with_gradients(bowl, [0, 1], directions=4), "directions"),
        (lambda: minimize_with_gradients(bowl, [0, 1], resume=3), "resume"),
        (lambda: minimize_with_gradients(lambda x: 1.0, [0, 1]), "must return a pair"),
        (lambda: minimize_with_gradients(lambda x: (1.0, [1, 2]), [0, 1]), "1 partial derivatives"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(InputError, match=message):
        call()


def bowl(x):
    return (x - 0.3).square().sum(), 2 * (x - 0.3)


def test_search_finds_an_embedded_minimum_in_odd_units():
    basis, width = torch.linalg.qr(normal(10, 2)).Q.numpy(), np.logspace(-3, 3, 10)

    def objective(x):
        z = (x.numpy() / width - 0.4) @ basis
        return 1e6 * (z @ z), 2e6 * basis @ z / width

    result = minimize_with_gradients(objective, [0 * width, width], 22, seed=0)
    assert result.X.shape == result.dY.shape == (22, 10)
    assert (result.X >= 0).all() and (result.X.numpy() <= width).all()
    assert result.value == objective(result.x)[0] < result.Y[:10].min() / 100


def test_failed_evaluations_are_kept_out_of_the_answer():
    with pytest.warns(MuyGPWarning, match="no finite value"):
        result = minimize_with_gradients(
            lambda x: bowl(x) if x < 0.7 else (-np.inf, np.nan), [0, 1], 12, seed=0
        )
    assert result.x.item() == pytest.approx(0.3, abs=0.1)


def test_an_interrupted_search_can_be_resumed():
    calls = []

    def interrupted(x):
        calls.append(x)
        if len(calls) == 7:
            raise KeyboardInterrupt
        return bowl(x)

    with pytest.raises(KeyboardInterrupt) as caught:
        minimize_with_gradients(interrupted, [0, 1], 20, seed=0)
    result = minimize_with_gradients(bowl, [0, 1], 3, resume=caught.value.search_result, seed=0)
    assert len(result.Y) == 9 and torch.equal(result.X[:6], torch.stack(calls[:6])) and result.value < 1e-4
