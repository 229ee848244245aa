"""Map the rate of simulated bird sightings, from 400 counts that took unequal times."""

import matplotlib.pyplot as plt
import numpy as np
from scipy.ndimage import gaussian_filter

from torch_muygps import LocalMuyGP, fit

rng = np.random.default_rng(0)
habitat = gaussian_filter(rng.normal(size=(50, 50)), 5).ravel()
truth = np.exp((habitat - habitat.mean()) / habitat.std())  # Birds per hour.
grid = np.indices((50, 50)).reshape(2, -1).T
sites, hours = rng.choice(len(grid), 400, replace=False), rng.uniform(0.5, 3, 400)
birds = rng.poisson(hours * truth[sites])

model = LocalMuyGP(grid[sites], birds, family="poisson", exposure=hours)
fit(model, seed=0)
rate = model.predict(grid, exposure=1.0).rate
lower, upper = (end.numpy() for end in rate.interval(0.95))
coverage = ((lower <= truth) & (truth <= upper)).mean()

figure, axes = plt.subplots(1, 3, figsize=(12, 3.6), layout="constrained")
axes[0].scatter(*grid[sites[birds == 0]].T, 8, "0.6", marker="x", linewidths=0.6)
axes[0].scatter(*grid[sites].T, 6 * birds, "darkgreen", alpha=0.6, linewidths=0)
axes[0].set(title="Counts, with crosses for none", aspect=1, xticks=[], yticks=[])
maps = {f"Rate: 95% intervals cover {coverage:.0%}": rate.mean, "True rate": truth}
for panel, (title, values) in zip(axes[1:], maps.items(), strict=True):
    image = panel.imshow(values.reshape(50, 50).T, "YlGn", norm="log", vmin=0.1, vmax=10, origin="lower")
    panel.set(title=title, xticks=[], yticks=[])
figure.colorbar(image, label="birds per hour")
figure.savefig("birds.png")
