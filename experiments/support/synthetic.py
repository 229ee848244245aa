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


def map_by_rule(count: int, side: int) -> list[dict[str, Any]]:
    """Predict a square grid after one default fit, from its patches and from each query's own neighbours."""
    model = LocalMuyGP(*sample(count, 2, np.random.default_rng(1)))
    grid = (np.indices((side, side)).reshape(2, -1).T + 0.5) / side
    fit(model, predict_at=grid, seed=0, progress=False)
    rows: list[dict[str, Any]] = []
    for model.neighborhood in ("nearest", "sectors", "patches"):
        seconds = timed(lambda: model.predict(grid, progress=False), 3).seconds
        ratio = seconds / rows[0]["predict (s)"] if rows else 1.0
        rows.append({"`neighborhood`": model.neighborhood, "predict (s)": seconds, "ratio": ratio})
    return rows


def repeated_fit(count: int, repeats: int) -> float:
    """The median time of a default fit."""
    data = sample(count, 2, np.random.default_rng(1))
    return timed(lambda: fit(LocalMuyGP(*data), seed=0, progress=False), repeats).seconds
