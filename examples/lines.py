"""Map a simulated magnetic survey from flight lines, each with its own levelling error."""

import matplotlib.pyplot as plt
import numpy as np

from torch_muygps import LocalMuyGP, fit, scores

rng = np.random.default_rng(0)
sources, strengths = rng.uniform(-1, 11, (120, 2)), rng.normal(0, 60, 120)


def anomaly(points: np.ndarray) -> np.ndarray:
    """The field of sources 1 km below, in nT."""
    return (1 + ((points[:, None] - sources) ** 2).sum(-1)) ** -1.5 @ strengths


line, along = np.repeat(np.arange(21), 100), np.tile(np.linspace(0, 10, 100), 21)
X = np.column_stack([line / 2 + 0.08 * np.sin(along + line), along])
y = anomaly(X) + rng.normal(0, 8, 21)[line] + rng.normal(0, 1, len(X))
grid = np.stack(np.meshgrid(*[np.linspace(0, 10, 80)] * 2), -1).reshape(-1, 2)

model = LocalMuyGP(X, y, groups=line)
fit(model, predict_at=grid, batch_size=4000, seed=0)
p = model.predict(grid)
rmse = scores(anomaly(grid), p)["rmse"]

figure, axes = plt.subplots(1, 3, figsize=(12, 3.5), layout="constrained")
colors = {"cmap": "RdBu_r", "vmin": -200, "vmax": 200}
figure.colorbar(axes[0].scatter(*X.T, 4, y, **colors), label="nT")
panels = (p.mean, colors), (p.latent_variance.sqrt(), {"cmap": "magma_r"})
for panel, (values, style) in zip(axes[1:], panels, strict=True):
    image = panel.imshow(values.view(80, 80), origin="lower", extent=(0, 10, 0, 10), **style)
    figure.colorbar(image, label="nT")
for panel, title in zip(axes, ("Lines", f"Map: RMSE {rmse:.1f} nT", "Its error bar"), strict=True):
    panel.set(title=title, xlabel="km", aspect=1)
figure.savefig("lines.png")
