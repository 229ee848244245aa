"""On few rows the default fit stands for the posterior of the hyperparameters."""

import numpy as np
import pytest
from scipy.spatial.distance import cdist

from torch_muygps import LocalMuyGP, fit, scores
from torch_muygps.training.local import averaging

pytestmark = pytest.mark.filterwarnings("ignore::torch_muygps.errors.MuyGPWarning")


def survey(count, seed):
    """Rows of an exponential field with a tenth of noise, and 200 more."""
    rng = np.random.default_rng(seed)
    X = rng.random((count + 200, 2))
    y = np.linalg.cholesky(np.exp(-cdist(X, X) / 0.3) + 0.1 * np.eye(len(X))) @ rng.normal(size=len(X))
    return X[:count], y[:count], X[count:], y[count:]


def predicted(X, y, Z):
    fit(model := LocalMuyGP(X, y), predict_at=Z, seed=0)
    return model.predict(Z)


def test_the_sampler_matches_quadrature(monkeypatch):
    X, y, *_ = survey(40, 0)
    model, found, sample = LocalMuyGP(X, y, anisotropy="none"), {}, averaging._samples
    model.set_hyperparameters(nu=0.5, nugget=0.1)
    for name in ("nu", "nugget", "mean"):
        model.hyper.by_name()[name].raw.requires_grad_(False)

    def spied(objective, *arguments):
        found.update(
            states=sample(objective, *arguments), rows=objective.batch.rows.numpy(), space=objective.space
        )
        return found["states"]

    monkeypatch.setattr(averaging, "_samples", spied)
    monkeypatch.setattr(averaging, "_EVALUATIONS", 1200)
    fit(model, seed=0)
    grid, rows, space = np.linspace(-6, 5, 200), found["rows"], found["space"]
    densities, left = -((grid - space.typical) ** 2) / space.deviation**2 / 2, y[rows] - y.mean()
    for place, log_length in enumerate(grid):
        K = np.exp(-cdist(X[rows], X[rows]) / np.exp(log_length)) + 0.1 * np.eye(len(rows))
        densities[place] -= (
            np.linalg.slogdet(K)[1] + len(rows) * np.log(left @ np.linalg.solve(K, left))
        ) / 2
    weights, drawn = np.exp(densities - densities.max()), np.array([state.x for state in found["states"]])
    mean = np.average(grid, weights=weights)
    deviation = np.average((grid - mean) ** 2, weights=weights) ** 0.5
    assert [drawn.mean(), drawn.std()] == pytest.approx([mean, deviation], abs=0.15 * deviation)


def test_twenty_rows_give_honest_intervals():
    covered = [
        scores(truth, predicted(X, y, Z))["coverage"] for X, y, Z, truth in (survey(20, s) for s in range(10))
    ]
    assert np.mean(covered) > 0.92 and min(covered) > 0.75


def test_the_order_of_few_rows_does_not_matter():
    X, y, Z, _ = survey(80, 1)
    one, other = predicted(X, y, Z), predicted(X[::-1], y[::-1], Z)
    assert ((one.mean - other.mean).abs() / one.stddev).max() < 0.02
    assert (one.stddev / other.stddev).log().abs().max() < 0.02


def test_crowded_exact_points_do_not_spoil_the_rest():
    rng = np.random.default_rng(5)
    X, Z = rng.random((22, 2)), rng.random((300, 2))
    crowded = np.vstack([X, X[0] + 1e-7 * rng.random((20, 2))])
    thin, thick = (scores(np.cos(3 * Z).sum(1), predicted(A, np.cos(3 * A).sum(1), Z)) for A in (X, crowded))
    assert thick["rmse"] < 2 * thin["rmse"] and thick["coverage"] > 0.85
