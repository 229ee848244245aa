"""Conditional draws: their cost, their variogram, a picture, and the coverage of totals over gaps."""

import importlib.util
import warnings
from argparse import Namespace
from statistics import NormalDist
from typing import Any

import numpy as np
import pandas as pd
import torch
from common import data_file, parser, write_picture, write_table
from matplotlib.colors import LightSource
from matplotlib.figure import Figure
from scipy import ndimage
from support import measure

from torch_muygps import LocalMuyGP, MaternKernel, fit
from torch_muygps.datasets import elevation_with_gaps
from torch_muygps.errors import OutlierWarning

LEVEL, FEWEST_PIXELS = 0.9, 10
OWN_SIZES = [(100_000, 500, 20), (100_000, 1000, 20), (100_000, 1000, 80)]
SHARED_SIZE = (1000, 300, 20)


def speed(args: Namespace) -> None:
    runs = [("ours", (50, 5, 2))] if args.quick else [("ours", size) for size in (*OWN_SIZES, SHARED_SIZE)]
    if not args.quick and importlib.util.find_spec("gstools"):
        runs.append(("gstools", SHARED_SIZE))
    rows = [measure.run(f"simulation.{name}", *size, isolated=not args.quick) for name, size in runs]
    write_table(args, "simulation_speed", rows)


def variogram(args: Namespace) -> None:
    """With data that the model itself drew, conditional draws must have the model's variogram."""
    side, count = (8, 2) if args.quick else (200, 40)
    axis, lags = (
        torch.linspace(0, 1, side, dtype=torch.float64),
        np.unique(np.geomspace(1, side // 2, 12).astype(int)),
    )
    grid, generator = torch.cartesian_prod(axis, axis), torch.Generator().manual_seed(0)
    figure, rows = Figure(figsize=(6, 4.2), layout="constrained"), []
    axes = figure.subplots()
    for nu in (0.25, 0.5, 1.5):
        kernel, found = MaternKernel(nu).double().requires_grad_(False), np.zeros(len(lags))
        kernel.lengthscale = 0.1
        for seed in range(count):
            sites = torch.rand(side * 2, 2, generator=generator, dtype=torch.float64)
            values = (
                torch.linalg.cholesky(kernel(sites).to_dense())
                @ torch.randn(len(sites), generator=generator).double()
            )
            model = LocalMuyGP(sites, values)
            model.set_hyperparameters(nu=nu, lengthscale=0.1, scale=1.0, nugget=0.0, mean=0.0)
            draw = model.simulate(grid, seed=seed, progress=False).view(side, side).numpy()
            found += [
                sum(np.mean((z[lag:] - z[:-lag]) ** 2) for z in (draw, draw.T)) / (4 * count) for lag in lags
            ]
        expected = 1 - kernel(axis[:1], axis[lags]).to_dense()[0].numpy()
        (line,) = axes.loglog(axis[lags], expected, label=f"model, nu = {nu}")
        axes.loglog(axis[lags], found, "o", color=line.get_color())
        rows.append(
            {"nu": nu, "least ratio": (found / expected).min(), "greatest ratio": (found / expected).max()}
        )
    axes.set(xlabel="distance", ylabel="semivariance", title="Conditional draws (dots) and the model (lines)")
    axes.legend()
    write_table(args, "simulation_variogram", rows)
    write_picture(args, "simulation_variogram", figure)


def as_pixels(*site_sets: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
    """The row and the column of each site on their common grid."""
    columns, rows = (np.unique(np.concatenate(site_sets)[:, axis]) for axis in (0, 1))
    return [(rows.searchsorted(sites[:, 1]), columns.searchsorted(sites[:, 0])) for sites in site_sets]


def gaps_held(X: np.ndarray, y: np.ndarray, Z: np.ndarray, truth: np.ndarray, quick: bool) -> pd.DataFrame:
    """For each connected gap, its size and whether each of two intervals holds its true total."""
    seen, hidden = as_pixels(X, Z)
    is_gap = np.zeros(
        [max(one.max(), other.max()) + 1 for one, other in zip(seen, hidden, strict=True)], bool
    )
    is_gap[hidden] = True
    gap = ndimage.label(is_gap)[0][hidden]
    model = LocalMuyGP(X, y)
    fit(
        model,
        predict_at=Z,
        seed=0,
        progress=False,
        **({"method": "lbfgs", "batch_size": 32} if quick else {}),
    )
    result = model.totals(Z, gap, observation_noise=True, count=4 if quick else 1024, seed=0, progress=False)
    p = model.predict(Z, progress=False)
    sums = (
        pd.DataFrame({"truth": truth, "mean": p.mean, "variance": p.variance})
        .groupby(gap)
        .sum()
        .loc[result.labels]
    )
    lower, upper = (end.numpy() for end in result.total.interval(LEVEL))
    plain = abs(sums.truth - sums["mean"]) <= NormalDist().inv_cdf(0.5 + LEVEL / 2) * sums.variance**0.5
    error = (sums.truth - result.total.mean.numpy()) / result.total.stddev.numpy()
    return pd.DataFrame(
        {
            "size": result.size.numpy(),
            "ours": sums.truth.between(lower, upper),
            "plain": plain,
            "error": error,
        }
    )


def totals(args: Namespace) -> None:
    if args.quick:
        sites = np.stack(np.mgrid[:12, :12], -1).reshape(-1, 2).astype(float)
        is_gap, values = np.hypot(*(sites - 6).T) < 2.5, np.sin(sites / 3).sum(1)
        scenes = {"a small field": [(sites[~is_gap], values[~is_gap], sites[is_gap], values[is_gap])]}
    else:
        table, inputs = pd.read_csv(data_file(args, "heaton/satellite.csv")), ["Lon", "Lat"]
        known, test = table.dropna(subset="MaskTemp"), table[table.MaskTemp.isna() & table.TrueTemp.notna()]
        is_turned = known.index.isin(len(table) - 1 - test.index)
        rest, under = known[~is_turned], known[is_turned]
        scenes = {
            "elevation, 5 sets of clouds": [vars(elevation_with_gaps(seed)).values() for seed in range(5)],
            "satellite": [(known[inputs], known.MaskTemp, test[inputs], test.TrueTemp)],
            "satellite, with the gaps turned about": [
                (rest[inputs], rest.MaskTemp, under[inputs], under.MaskTemp)
            ],
        }
    rows: list[dict[str, Any]] = []
    for name, cases in scenes.items():
        gaps = pd.concat([gaps_held(*map(np.asarray, case), args.quick) for case in cases])
        for sizes, part in (
            ("all", gaps),
            (f"{FEWEST_PIXELS} or more", gaps[gaps["size"] >= FEWEST_PIXELS]),
            ("300 or more", gaps[gaps["size"] >= 300]),
        ):
            if len(part):
                held = {"coverage of `totals`": part.ours.mean(), "of summed variances": part.plain.mean()}
                rows.append(
                    {
                        "data": name,
                        "pixels in a gap": sizes,
                        "gaps": len(part),
                        **held,
                        "bias": part.error.mean(),
                    }
                )
    write_table(args, "simulation_totals", rows)


def picture(args: Namespace) -> None:
    """Shaded relief shows any seam."""
    X, y, Z, truth = (part.numpy() for part in vars(elevation_with_gaps(0)).values())
    model = LocalMuyGP(X, y, coordinates="lonlat")
    fit(model, predict_at=Z, seed=0, progress=False)
    fills = [truth, model.predict(Z).mean, *model.simulate(Z, 2, seed=0, observation_noise=True)]
    figure, (seen, hidden) = Figure(figsize=(12, 10.6), layout="constrained"), as_pixels(X, Z)
    for axes, name, values in zip(
        figure.subplots(2, 2).flat, ("Truth", "Mean", "One draw", "Another"), fills, strict=True
    ):
        height = np.empty([index.max() + 1 for index in seen])
        height[seen], height[hidden] = y, values
        axes.imshow(LightSource(135).hillshade(height, dx=75, dy=93), "gray", origin="lower")
        axes.set(title=name, xticks=[], yticks=[])
        if name == "Mean":
            height[seen], height[hidden] = 0, 1
            axes.contour(height, [0.5], colors="crimson", linewidths=0.5)
    write_picture(args, "simulation", figure)


def main() -> None:
    parts, options = {part.__name__: part for part in (speed, variogram, totals, picture)}, parser(__doc__)
    options.add_argument("--only", choices=parts, nargs="+", default=list(parts), help="the parts to run")
    args = options.parse_args()
    for name in args.only:
        if not (args.quick and name == "picture"):
            with warnings.catch_warnings(action="ignore", category=OutlierWarning):
                parts[name](args)


if __name__ == "__main__":
    main()
