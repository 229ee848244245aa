"""Map simulated cadmium from 30 costly samples, with the help of zinc at 300 sites."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy.ndimage import gaussian_filter

from torch_muygps import LocalMuyGP, fit

rng = np.random.default_rng(0)


def blobs(width: float) -> np.ndarray:
    """Random blobs, about this many cells wide."""
    values = gaussian_filter(rng.normal(size=(50, 50)), width).ravel()
    return (values - values.mean()) / values.std()


grid, pollution = np.indices((50, 50)).reshape(2, -1).T, blobs(3)
truth = pd.DataFrame({"cadmium": 2 + 0.5 * pollution + 0.1 * blobs(8), "zinc": 90 + 20 * pollution})
sites = rng.choice(len(grid), 300, replace=False)
X, Y = grid[sites], truth.iloc[sites] + rng.normal(0, [0.05, 2], (300, 2))
Y.iloc[30:, 0] = np.nan

models = {
    "Cadmium alone": LocalMuyGP(X[:30], Y[["cadmium"]][:30]),
    "With zinc": LocalMuyGP(X, Y, cokriging=True),
}
maps, rmse = {"True cadmium": truth.cadmium.to_numpy()}, {}
for name, model in models.items():
    fit(model, seed=0)
    cadmium = model.predict(grid).mean[:, 0].numpy()
    rmse[name] = ((cadmium - truth.cadmium) ** 2).mean() ** 0.5
    maps[f"{name}: RMSE {rmse[name]:.2f}"] = cadmium

figure, axes = plt.subplots(1, 3, figsize=(11, 3.5), layout="constrained")
for panel, (title, values) in zip(axes, maps.items(), strict=True):
    image = panel.imshow(values.reshape(50, 50).T, "YlOrRd", vmin=0.7, vmax=3.3, origin="lower")
    panel.set(title=title, xticks=[], yticks=[])
axes[1].plot(*X[:30].T, "ko", markersize=4)
axes[2].plot(*X.T, "k.", markersize=2)
figure.colorbar(image, label="mg/kg")
figure.savefig("metals.png")
