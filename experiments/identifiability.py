"""Figures 1 to 3 and Tables 2 and 3 of Muyskens et al., and a check of ``identifiability`` by simulation."""

import itertools
import warnings
from typing import Any

import numpy as np
import torch
from common import parser, write_picture, write_table
from matplotlib.figure import Figure

from torch_muygps import LocalMuyGP, MaternKernel, fit
from torch_muygps.analysis import collinearity_map, identifiability, kriging_weights, sensitivity
from torch_muygps.analysis.collinear import PAPER_RANGES
from torch_muygps.datasets import elevation_with_gaps
from torch_muygps.errors import AccuracyWarning
from torch_muygps.kernels import matern

LINE = np.delete(np.linspace(0, 1, 21), 10)
SQUARE = np.array(list(itertools.product(np.linspace(0, 1, 4), repeat=2)))
DESIGNS = {"1d": (LINE, 0.5), "2d": (SQUARE, [0.5, 0.5])}
FACTORS = ("scale", "lengthscale", "nu", "nugget", "position")
CASES: dict[str, dict[str, Any]] = {
    **{f"weights, nugget {nugget:g}": {"nugget": nugget} for nugget in (0, 0.001, 0.01, 0.1)},
    "weights, nugget varies": {},
    "variance": {"of": "variance"},
}
PAPER = {
    "1d": [
        (None, 0.1, 22.4, None, 77.6),
        (None, 18.5, 29.8, None, 51.7),
        (None, 14.5, 31.3, None, 54.2),
        (None, 17.9, 22.4, None, 59.6),
        (None, 18.7, 26.0, 11.8, 43.5),
        (25.7, 10.4, 60.3, 3.6, None),
    ],
    "2d": [
        (None, 0.3, 14.3, None, 85.4),
        (None, 11.6, 18.8, None, 69.6),
        (None, 12.9, 19.1, None, 68.0),
        (None, 15.2, 19.8, None, 65.0),
        (None, 17.1, 20.9, 9.8, 52.2),
        (24.9, 20.4, 52.5, 2.3, None),
    ],
}


def sobol_table(design: str, samples: int, quick: bool) -> list[dict[str, str]]:
    """Normalised total indices in percent, with the half-width of the interval and the paper's value."""
    rows = []
    for (case, options), published in list(zip(CASES.items(), PAPER[design], strict=True))[
        -1 if quick else 0 :
    ]:
        more = 8 if case == "variance" else 1  # It varies most in a thin corner, at the smallest nu.
        result = sensitivity(*DESIGNS[design], samples=more * samples, seed=0, **options).normalized
        row = {"output": case}
        for factor, theirs in zip(FACTORS, published, strict=True):
            if theirs is None:
                row[factor] = ""
            else:
                value, low, high = (100 * share for share in result[factor])
                row[factor] = f"{value:.1f} ± {(high - low) / 2:.1f} ({theirs})"
        rows.append(row)
    return rows


def correlation_and_weights(
    nu: float, lengthscale: float, nugget: float = 0.0
) -> tuple[np.ndarray, np.ndarray]:
    correlation = matern(torch.from_numpy((LINE - 0.5) / lengthscale).square(), nu)
    return correlation.numpy(), kriging_weights(
        LINE, 0.5, nu=nu, lengthscale=lengthscale, nugget=nugget
    ).numpy()


def figure_1() -> Figure:
    figure = Figure(figsize=(10, 6), layout="constrained")
    pairs = {
        "Unlike correlations, like weights": [(1.0, 0.15), (1.0, 2.0)],
        "Like correlations, unlike weights": [(1.0, 0.9), (2.5, 0.68)],
    }
    for row, (title, settings) in zip(figure.subplots(2, 2), pairs.items(), strict=True):
        for (nu, lengthscale), style in zip(settings, ("o-", "x--"), strict=True):
            for axes, curve in zip(row, correlation_and_weights(nu, lengthscale), strict=True):
                axes.plot(LINE, curve, style, label=f"nu {nu:g}, lengthscale {lengthscale:g}")
        row[0].set(ylabel="correlation with x = 0.5", xlabel="x", title=title, ylim=(0, 1.05))
        row[1].set(ylabel="kriging weight", xlabel="x")
        row[0].legend(loc="lower center")
    return figure


def figure_2(side: int) -> tuple[Figure, list[dict[str, Any]]]:
    figure, rows = Figure(figsize=(12, 9), layout="constrained"), []
    grid = {name: np.linspace(*PAPER_RANGES[name], side) for name in ("nu", "lengthscale")}
    shown = np.random.default_rng(0).uniform(*np.transpose([PAPER_RANGES[name] for name in grid]), (side, 2))
    outputs = {
        "correlation": ("correlation", 0.0),
        "weights, nugget 0": ("weights", 0.0),
        "weights, nugget 0.001": ("weights", 0.001),
    }
    for column, (title, (of, nugget)) in zip(figure.subplots(3, 3).T, outputs.items(), strict=True):
        for nu, lengthscale in shown:
            curve = correlation_and_weights(nu, lengthscale, nugget)[of == "weights"]
            column[0].plot(LINE, curve, color="C0", alpha=0.25, linewidth=0.8)
        column[0].set(title=title, xlabel="x")
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", AccuracyWarning)  # The table counts those cells.
            result = collinearity_map(LINE, 0.5, of=of, nugget=nugget, **grid)
        index = result.index[~result.index.isnan()].numpy()
        column[1].hist(index.clip(max=999), np.geomspace(1, 1000, 50))
        column[1].set(xscale="log", xlabel="collinearity index (capped at 1,000)", ylabel="settings")
        for threshold in (10, 20):
            column[1].axvline(threshold, color="k", linestyle=":")
        result.plot(column[2])
        rows.append({"output": title} | {band: f"{share:.1%}" for band, share in result.shares().items()})
    return figure, rows


def figure_3() -> Figure:
    figure = Figure(figsize=(12, 3.4), layout="constrained")
    for axes, interval in zip(figure.subplots(1, 3, sharey=True), (2, 1, 0.5), strict=True):
        design = interval * (np.arange(-10, 10) + 0.5)
        for nu in (0.1, 0.5, 1.0, 2.5):
            weights = kriging_weights(design, 0, nu=nu, lengthscale=2.5).numpy()
            axes.plot(design, weights, ".-", label=f"nu {nu:g}")
        axes.set(title=f"grid interval {interval:g}", xlabel="x", xlim=(-6 * interval, 6 * interval))
    figure.axes[0].set_ylabel("kriging weight at lengthscale 2.5")
    figure.axes[0].legend()
    return figure


def claimed_and_observed(count: int, repeats: int) -> list[dict[str, Any]]:
    """Fit fresh draws of known fields, and compare the scatter of the estimates with the report's claim."""
    generator, rows = torch.Generator().manual_seed(0), []
    X = torch.rand(count, 2, generator=generator, dtype=torch.float64)
    fields = {
        "short range, noisy": {"nu": 1.0, "lengthscale": 0.05, "nugget": 0.1},
        "long range, no noise": {"nu": 0.8, "lengthscale": 0.5, "nugget": 0.0},
    }
    for title, truth in fields.items():
        kernel = MaternKernel(truth["nu"]).double()
        kernel.lengthscale = truth["lengthscale"]
        root = torch.linalg.cholesky(kernel(X).to_dense().detach() + truth["nugget"] * torch.eye(count))
        estimates = []
        for y in (root @ torch.randn(count, repeats, generator=generator, dtype=torch.float64)).T:
            model = LocalMuyGP(X, y, anisotropy="none", nn_count=30)
            model.set_hyperparameters(scale=1.0, mean=0.0, **truth)
            if not estimates:
                verdict = identifiability(model)
            values = fit(model, method="lbfgs", params=verdict.identified, seed=0).hyperparameters
            estimates.append(values | {"nugget": values["nugget"] * values["scale"]})
        for name in verdict.uncertainty:
            row = {"field": title, "hyperparameter": name, "claimed factor": "fix it", "observed factor": ""}
            if name in verdict.identified:
                low, high = np.quantile([values[name] for values in estimates], [0.025, 0.975])
                row["claimed factor"] = f"{verdict.uncertainty_after_fixing[name]:.2f}"
                row["observed factor"] = f"{np.sqrt(high / low):.2f}"
            rows.append(row)
    return rows


def main() -> None:
    args = parser(__doc__).parse_args()
    for design in list(DESIGNS)[args.quick :]:
        write_table(args, f"sobol_{design}", sobol_table(design, 64 if args.quick else 2**14, args.quick))
    write_picture(args, "correlation_and_weights", figure_1())
    figure, shares = figure_2(4 if args.quick else 100)
    write_picture(args, "collinearity", figure)
    write_table(args, "collinearity", shares)
    write_picture(args, "weights_by_spacing", figure_3())
    write_table(
        args, "identifiability_check", claimed_and_observed(*((60, 2) if args.quick else (1000, 100)))
    )
    if not args.quick:
        data = elevation_with_gaps()
        model = LocalMuyGP(data.train_X, data.train_Y)
        fit(model, method="lbfgs", batch_size=2048, seed=0)
        write_picture(args, "identifiability", identifiability(model).plot())


if __name__ == "__main__":
    main()
