"""Fit and predict a synthetic field of any size, with detail at every scale."""

from typing import Any

import numpy as np
from support.measure import peak_gb, timed

from torch_muygps import LocalMuyGP, fit, scores

NOISE = 0.02
_WAVES = 24
_ROWS_PER_CHUNK = 2**14


def sample(count: int, dim: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Noisy values at uniform points of the unit cube, of waves from 1 to 1/1000 long."""
    waves = np.random.default_rng(0)
    cycles = np.geomspace(1, 1000, _WAVES)
    directions = waves.normal(size=(dim, _WAVES))
    frequencies = 2 * np.pi * cycles * directions / np.linalg.norm(directions, axis=0)
    phases, amplitudes = waves.uniform(0, 2 * np.pi, _WAVES), cycles**-0.7
    x, y = rng.random((count, dim)), rng.normal(0, NOISE, count)
    for start in range(0, count, _ROWS_PER_CHUNK):
        rows = slice(start, start + _ROWS_PER_CHUNK)
        y[rows] += np.cos((x[rows] @ frequencies + phases).astype(np.float32)) @ amplitudes
    return x, y


def fit_and_predict(count: int, queries: int, k: int, dim: int, batch_size: int | None) -> dict[str, Any]:
    """Run the default fit and a prediction. A small one first takes imports and loading out of the times."""
    rng = np.random.default_rng(1)
    if batch_size is None:
        fit(LocalMuyGP(*sample(2000, 2, rng), engine="fused"), batch_size=512, seed=0, progress=False)
    (x, y), (test_x, test_y) = sample(count, dim, rng), sample(queries, dim, rng)
    model, building = timed(lambda: LocalMuyGP(x, y, nn_count=k))
    fitting = timed(lambda: fit(model, predict_at=test_x, batch_size=batch_size, seed=0, progress=False))
    prediction, predicting = timed(lambda: model.predict(test_x, progress=False))
    scored = scores(test_y, prediction)
    sizes = {"n": f"{count:,}", "queries": f"{queries:,}", "k": k, "d": dim}
    costs = {"fit (s)": building + fitting.seconds, "predict (s)": predicting, "peak (GB)": peak_gb()}
    return sizes | costs | {"RMSE": scored["rmse"], "coverage": scored["coverage"]}
