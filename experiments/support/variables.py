"""Fit and predict three made-up variables, each of which is measured at half of the sites."""

from typing import Any

import numpy as np
from support.measure import peak_gb, timed
from support.synthetic import sample

from torch_muygps import LocalMuyGP, fit


def fit_and_predict(values: int, queries: int, batch_size: int) -> dict[str, Any]:
    """The queries are sites that lack the first variable."""
    rng = np.random.default_rng(1)
    X, field = sample(2 * values // 3, 2, rng)
    truth = (
        np.outer(field, [1, -2, 0.5]) + np.sin(X @ [[9, 0, 6], [0, 7, 6]]) + rng.normal(0, 0.05, (len(X), 3))
    )
    Y = np.where(rng.random(truth.shape) < 0.5, truth, np.nan)
    asked = np.flatnonzero(np.isnan(Y[:, 0]))[:queries]
    model = LocalMuyGP(X, Y, cokriging=True)
    fitting = timed(lambda: fit(model, batch_size=batch_size, seed=0, progress=False))
    prediction, seconds = timed(lambda: model.predict(X[asked], progress=False))
    errors = (prediction.mean[:, 0].numpy() - truth[asked, 0]) / prediction.stddev[:, 0].numpy()
    return {
        "values": f"{values:,}",
        "queries": f"{len(asked):,}",
        "fit (s)": round(fitting.seconds, 1),
        "predict (s)": round(seconds, 1),
        "peak (GB)": round(peak_gb(), 2),
        "95% coverage": round(float(np.mean(abs(errors) < 1.96)), 3),
    }
