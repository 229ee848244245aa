import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import rosen, rosen_der

from torch_muygps.errors import NumericalError
from torch_muygps.training.optimize.restarts import best_start, minimize_with_restarts


def rosenbrock(x):
    return rosen(x), rosen_der(x)


def test_best_start_skips_what_has_no_value():
    def objective(x):
        if x[0] == 0:
            raise NumericalError
        return {1: np.nan, 2: -np.inf, 3: 5.0, 4: 4.0}[x[0]]

    assert best_start(objective, np.arange(5.0)[:, None]) == [4]
    with pytest.raises(NumericalError, match="starting points"):
        best_start(objective, np.arange(3.0)[:, None])


def test_finds_the_minimum_and_reports_each_step():
    losses = []
    found = minimize_with_restarts(rosenbrock, np.array([-1.2, 1]), on_step=lambda _, f: losses.append(f))
    assert found.converged
    np.testing.assert_allclose(found.x, 1, atol=1e-3)
    assert losses == sorted(losses, reverse=True) and losses[-1] == found.loss


def test_restarts_continue_a_run_that_was_cut_short():
    once, again = (
        minimize_with_restarts(rosenbrock, np.array([-1.2, 1]), restarts=count, max_iterations=8)
        for count in (0, 3)
    )
    assert not once.converged and "limit" in once.message
    assert again.runs == 4 and again.loss < once.loss


def test_a_bound_that_blocks_the_descent_counts_as_converged():
    found = minimize_with_restarts(lambda x: (x @ x, 2 * x), np.array([9.0, 9]), [(1, 5), (None, None)])
    assert found.converged and found.gradient[0] == 0
    np.testing.assert_allclose(found.x, [1, 0], atol=1e-4)


def test_a_steep_start_does_not_leap_to_a_flat_corner():
    def well(x):
        depth = 1e4 * np.exp(-x @ x)
        return -depth - 9e3 * (x[0] < -20), 2 * x * depth

    assert abs(minimize_with_restarts(well, np.array([1.0]), [(-30, 30)]).x[0]) < 1e-3


@pytest.mark.parametrize("failure", [np.nan, np.inf, -np.inf])
def test_steps_back_from_where_the_loss_is_not_finite(failure):
    def walled(x):
        root = np.sqrt(0.01 + x @ x)
        return (failure if x[0] < -0.05 else root), x / root

    found = minimize_with_restarts(walled, np.array([7.3]))
    assert found.failures > 0 and found.converged and abs(found.x[0]) < 1e-3
    with pytest.raises(NumericalError, match="starting point"):
        minimize_with_restarts(walled, np.array([-1.0]))


@given(st.integers(0, 1000))
def test_returns_the_best_point_seen_of_a_noisy_loss(seed):
    random, seen = np.random.default_rng(seed), []

    def noisy(x):
        seen.append(x @ x + 0.1 * random.normal())
        return seen[-1], 2 * x + 0.1 * random.normal(size=3)

    found = minimize_with_restarts(noisy, random.normal(size=3))
    assert (found.loss, found.evaluations) == (min(seen), len(seen))
