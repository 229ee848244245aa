"""Fill the clouds in a simulated sea surface temperature, and leave the land empty."""

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from scipy.ndimage import gaussian_filter

from torch_muygps.xarray import fill

rng = np.random.default_rng(0)
grid = {"lat": np.linspace(40, 46, 90), "lon": np.linspace(-30, -21, 120)}


def pattern(width: float) -> xr.DataArray:
    """Random blobs, about this many pixels wide."""
    blobs = gaussian_filter(rng.normal(size=(90, 120)), width)
    return xr.DataArray(blobs / blobs.std(), grid)


truth = 15 + pattern(12) + 0.3 * pattern(3) + 0.05 * pattern(0)
sea = truth.lon + 0.4 * pattern(8) < -22.5
seen = truth.where(sea & (pattern(4) < 0.6)).rename("SST").assign_attrs(units="degC")

filled = fill(seen, mask=sea)

is_covered = (filled["lower"] <= truth) & (truth <= filled["upper"])
coverage = is_covered.where(filled["sd"].notnull()).mean().item()

figure, axes = plt.subplots(1, 3, figsize=(12, 3.4), layout="constrained")
seen.plot(ax=axes[0], vmin=12, vmax=18, cmap="RdYlBu_r")
filled["mean"].plot(ax=axes[1], vmin=12, vmax=18, cmap="RdYlBu_r")
filled["sd"].plot(ax=axes[2], cmap="magma_r")
titles = "Measured", "Filled", f"Error bar: 95% intervals cover {coverage:.0%}"
for panel, title in zip(axes, titles, strict=True):
    panel.set(title=title, facecolor="0.85")
figure.savefig("clouds.png")
