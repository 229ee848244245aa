"""Fill a wide cloud in a simulated stack of land temperatures, from what the other dates show."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import xarray as xr
from scipy.ndimage import gaussian_filter

from torch_muygps.xarray import fill

rng = np.random.default_rng(0)
grid = {"time": pd.date_range("2024-06-01", periods=8), "y": np.arange(32), "x": np.arange(32)}


def blobs(width: float) -> np.ndarray:
    """Other random blobs on each date, about this many pixels wide."""
    values = gaussian_filter(rng.normal(size=(8, 32, 32)), (0, width, width))
    return values / values.std()


fields = np.kron(rng.normal(0, 2, (8, 8)), np.ones((4, 4)))  # Some are warm on every date.
weather = rng.normal(25, 3, (8, 1, 1)) + 0.5 * blobs(8)
truth = xr.DataArray(fields + weather + 0.2 * blobs(0), grid)
seen = truth.where(blobs(5) < 0.5)

filled = fill(seen, seed=0)

rmse = ((filled["mean"] - truth).where(seen.isnull()) ** 2).mean().item() ** 0.5
day = seen.isnull().sum(["y", "x"]).argmax("time").item()

figure, axes = plt.subplots(1, 3, figsize=(11, 3.5), layout="constrained")
maps = {"The cloudiest date": seen, f"Filled: RMSE {rmse:.2f} °C": filled["mean"], "Truth": truth}
for panel, (title, values) in zip(axes, maps.items(), strict=True):
    image = panel.imshow(values[day], "RdYlBu_r", vmin=truth[day].min(), vmax=truth[day].max())
    panel.set(title=title, facecolor="0.85", xticks=[], yticks=[])
figure.colorbar(image, label="°C")
figure.savefig("stack.png")
