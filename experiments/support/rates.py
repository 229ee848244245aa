"""Counts and presences drawn from known rates."""

from typing import Any

import numpy as np
from scipy.special import ndtr
from sklearn.gaussian_process.kernels import Matern
from support.measure import peak_gb, timed
from support.synthetic import sample

from torch_muygps import LocalMuyGP, fit
from torch_muygps.analysis import calibration

QUERIES = 500


def coverages(family: str, mean: float, count: int, seed: int) -> tuple[float, float]:
    """How often the 95% intervals hold a new observation and the true rate, on a field of this mean."""
    rng = np.random.default_rng(seed)
    X = rng.random((count + QUERIES, 2))
    field = np.linalg.cholesky(Matern(0.15, nu=1.5)(X) + 1e-9 * np.eye(len(X))) @ rng.normal(size=len(X))
    rate = (np.exp if family == "poisson" else ndtr)(mean + field)
    y = rng.poisson(rate) if family == "poisson" else rng.binomial(1, rate)
    model = LocalMuyGP(X[QUERIES:], y[QUERIES:], family=family)
    fit(model, seed=0, progress=False)
    prediction = model.predict(X[:QUERIES])
    lower, upper = (end.numpy() for end in prediction.rate.interval(0.95))
    observed = calibration(y[:QUERIES], prediction, levels=[0.95]).by_level[0]["coverage"]
    return observed, float(np.mean((lower <= rate[:QUERIES]) & (rate[:QUERIES] <= upper)))


def time_counts(count: int) -> dict[str, Any]:
    """Fit so many Poisson counts, and predict a tenth as many."""
    rng, queries = np.random.default_rng(1), count // 10
    X, field = sample(count + queries, 2, rng)
    y = rng.poisson(np.exp(field / field.std()))
    model = LocalMuyGP(X[queries:], y[queries:], family="poisson")
    fitting = timed(lambda: fit(model, seed=0, progress=False)).seconds
    prediction, predicting = timed(lambda: model.predict(X[:queries], progress=False))
    return {
        "rows": f"{count:,}",
        "queries": f"{queries:,}",
        "fit (s)": round(fitting, 1),
        "predict (s)": round(predicting, 1),
        "peak (GB)": round(peak_gb(), 2),
        "95% coverage": round(calibration(y[:queries], prediction, levels=[0.95]).by_level[0]["coverage"], 3),
    }
