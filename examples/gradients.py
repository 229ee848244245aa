"""Rebuild a surface from 30 points, with and without their gradients."""

import matplotlib.pyplot as plt
import torch

from torch_muygps import DerivativeGP, fit, scores


def surface(points: torch.Tensor) -> torch.Tensor:
    return torch.sin(9 * points[..., 0] * points[..., 1]) + torch.cos(7 * points[..., 0])


torch.manual_seed(0)
X = torch.rand(30, 2, dtype=torch.float64)
slopes = torch.vmap(torch.func.grad(surface))(X)
grid = torch.cartesian_prod(*[torch.linspace(0, 1, 50, dtype=torch.float64)] * 2)

maps, rmse = {"Truth": surface(grid)}, {}
for name, gradients in (("Values", None), ("Values and gradients", slopes)):
    model = DerivativeGP(X, surface(X), gradients)
    fit(model, seed=0)
    p = model.predict(grid)
    rmse[name] = scores(surface(grid), p)["rmse"]
    maps[f"{name}: RMSE {rmse[name]:.2g}"] = p.mean

figure, axes = plt.subplots(1, 3, figsize=(11, 3.6), layout="constrained")
for panel, (title, values) in zip(axes, maps.items(), strict=True):
    panel.imshow(values.view(50, 50).T, "RdBu_r", vmin=-2, vmax=2, origin="lower", extent=(0, 1, 0, 1))
    panel.set_title(title)
axes[1].plot(*X.T, "k.")
axes[2].quiver(*X.T, *slopes.T)
figure.savefig("gradients.png")
