"""Map simulated rain, which cannot be negative, and the chance of more than 20 mm."""

import matplotlib.pyplot as plt
import numpy as np
from scipy.ndimage import gaussian_filter

from torch_muygps import LocalMuyGP, fit

rng = np.random.default_rng(1)
wetness = sum(width * gaussian_filter(rng.normal(size=(100, 100)), width) for width in (1.5, 4, 10, 10))
truth = np.maximum(8 + 10 * wetness / wetness.std(), 0).ravel()
grid = np.stack(np.meshgrid(np.arange(100.0), np.arange(100.0)), -1).reshape(-1, 2)
gauges = rng.choice(len(grid), 500, replace=False)

model = LocalMuyGP(grid[gauges], truth[gauges], limits=(0, None))
fit(model, predict_at=grid, batch_size=2000, seed=0)
p = model.predict(grid)
chance = 1 - p.cdf(20.0)

figure, axes = plt.subplots(1, 3, figsize=(12, 3.8), layout="constrained")
colors = {"cmap": "YlGnBu", "vmin": 0, "vmax": 35}
figure.colorbar(axes[0].scatter(*grid[gauges].T, 14, truth[gauges], **colors), label="mm")
figure.colorbar(axes[1].imshow(p.mean.view(100, 100), origin="lower", **colors), label="mm")
figure.colorbar(axes[2].imshow(chance.view(100, 100), "Reds", origin="lower"))
axes[2].contour(truth.reshape(100, 100), [20], colors="black", linewidths=0.6)
titles = "Gauges", "Expected rain", "Chance of over 20 mm; true edge"
for panel, title in zip(axes, titles, strict=True):
    panel.set(title=title, xlabel="km", aspect=1)
figure.savefig("rain.png")
