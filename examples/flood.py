"""Estimate how much land lies below 400 m, from 1,000 spot heights of a real elevation model."""

import matplotlib.pyplot as plt
import numpy as np
from matplotlib import cbook

from torch_muygps import LocalMuyGP, fit

with cbook.get_sample_data("jacksboro_fault_dem.npz") as file:
    height = file["elevation"][:320:4, :400:4].astype(float)
cell_km = np.array([0.371, 0.298])
grid = np.indices(height.shape).reshape(2, -1).T * cell_km
spots = np.random.default_rng(0).choice(len(grid), 1000, replace=False)

model = LocalMuyGP(grid[spots], height.ravel()[spots])
fit(model, predict_at=grid, batch_size=2000, seed=0)

draws = model.simulate(grid, 2, seed=0)
area = model.totals(grid, weights=cell_km.prod(), of=lambda z: z < 400, count=128, seed=0).total
true_area = (height < 400).sum() * cell_km.prod()

figure, axes = plt.subplots(1, 4, figsize=(13, 3.3), layout="constrained")
maps = {"Truth, with the 400 m line": height, "One draw": draws[0], "Another": draws[1]}
for panel, (title, values) in zip(axes, maps.items(), strict=False):
    panel.imshow(values.reshape(height.shape), "terrain", vmin=100, vmax=1100, aspect=1.25)
    panel.contour(values.reshape(height.shape), [400], colors="black", linewidths=0.5)
    panel.set(title=title, xticks=[], yticks=[])
axes[3].hist(area.draws[:, 0], 15, label="draws")
axes[3].axvline(true_area, color="red", label="truth")
axes[3].set(title="Area below 400 m", xlabel="km²")
axes[3].legend()
figure.savefig("flood.png")
