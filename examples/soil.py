"""Map simulated soil carbon from 200 samples, with the height and the land use as covariates."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy.ndimage import gaussian_filter

from torch_muygps import LocalMuyGP, analysis, fit, scores

rng = np.random.default_rng(0)


def blobs(width: float) -> np.ndarray:
    """Random blobs, about this many cells wide."""
    values = gaussian_filter(rng.normal(size=(60, 60)), width).ravel()
    return (values - values.mean()) / values.std()


grid = np.indices((60, 60)).reshape(2, -1).T
height, use = 300 + 50 * blobs(2.5).clip(-2, 2), np.where(blobs(2) > 0.4, "forest", "field")
known = pd.DataFrame({"height": height, "use": use})
truth = 30 + 6 * np.tanh((known.height - 300) / 30) + 8 * (known.use == "forest") + 2 * blobs(8)
sites = rng.choice(len(grid), 200, replace=False)
carbon = truth[sites] + rng.normal(0, 1, 200)

model = LocalMuyGP(grid[sites], carbon, covariates=known.iloc[sites])
fit(model, predict_at=grid, seed=0)
p = model.predict(grid, covariates=known)
rmse = scores(truth, p)["rmse"]
effects = analysis.effects(model)

figure, axes = plt.subplots(1, 4, figsize=(13, 3.2), layout="constrained", width_ratios=[3, 3, 3, 1.5])
colors = {"cmap": "YlOrBr", "vmin": 20, "vmax": 48}
axes[0].scatter(*grid[sites].T, 16, carbon, **colors)
figure.colorbar(axes[1].imshow(p.mean.view(60, 60).T, origin="lower", **colors), label="carbon (g/kg)")
heights, effect, lower, upper = effects.curves["height"]
axes[2].plot(heights, effect)
axes[2].fill_between(heights, lower, upper, alpha=0.3)
uses, effect, lower, upper = effects.curves["use"]
axes[3].bar(uses, effect, yerr=upper - effect)
axes[0].set(title="Samples", aspect=1)
axes[1].set(title=f"Map: RMSE {rmse:.1f} g/kg")
axes[2].set(title="Effect of height", xlabel="m", ylabel="g/kg")
axes[3].set(title="Effect of land use")
figure.savefig("soil.png")
