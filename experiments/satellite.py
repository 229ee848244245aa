"""Fill the cloud gaps in the satellite temperatures of Heaton et al., and in three other fields."""

import argparse
import warnings
from typing import Any

import numpy as np
from common import parser, write_picture, write_table
from matplotlib.figure import Figure
from support.fields import Split, elevation, satellite, simulated_temperatures, skewed_field
from support.violins import draw_violins, mean_and_deviation

from torch_muygps import LocalMuyGP, Prediction, fit, scores
from torch_muygps.analysis import calibration
from torch_muygps.errors import ExtrapolationWarning

COLUMNS = {"mae": "MAE", "rmse": "RMSE", "crps": "CRPS", "interval": "INT", "coverage": "coverage"}
PUBLISHED = {
    "Wood et al., MM, as published": [1.13, 1.52, 0.833, 8.37, 0.977],
    "Wood et al., LOOL, as published": [1.14, 1.52, 0.826, 8.08, 0.977],
}
DIVISORS = (4.63, 46.4, 100, 464)  # The paper does not say how it scaled the coordinates.
Runs = dict[str, list[dict[str, float]]]


def score(data: Split, prediction: Prediction) -> dict[str, float]:
    return scores(data.test_y, prediction)


def default_fit(data: Split, seed: int, knows_queries: bool) -> LocalMuyGP:
    model = LocalMuyGP(data.train_x, data.train_y)
    fit(model, predict_at=data.test_x if knows_queries else None, seed=seed)
    return model


def paper_fit(data: Split, seed: int, method: str) -> LocalMuyGP:
    """Isotropic in degrees, with the data's own mean and variance and the paper's nugget."""
    model = LocalMuyGP(data.train_x, data.train_y, anisotropy="none")
    model.set_hyperparameters(nugget=1e-3)
    fit(model, method=method, preset="paper", seed=seed)
    return model


def with_published_kernel(data: Split, divisor: float) -> LocalMuyGP:
    """The paper's smoothness and range, if its coordinates were degrees over this ``divisor``."""
    model = LocalMuyGP(data.train_x, data.train_y, anisotropy="none", nn_count=50)
    model.set_hyperparameters(nu=0.87, lengthscale=0.0115 * divisor, nugget=1e-3)
    return model


def table(runs: Runs) -> list[dict[str, Any]]:
    return [
        {"fit": name}
        | {
            title: mean_and_deviation(np.array([run[key] for run in seeds]), ".3f")
            for key, title in COLUMNS.items()
        }
        for name, seeds in runs.items()
    ]


def draw_fill(data: Split, prediction: Prediction, distance: Any) -> Figure:
    figure = Figure(figsize=(13, 7), layout="constrained")
    (seen, filled, unsure), (wrong, by_level, by_distance) = figure.subplots(2, 3)
    temperature = {"cmap": "inferno", "vmin": np.quantile(data.train_y, 0.001), "vmax": data.train_y.max()}
    dots = {"s": 0.8, "marker": "s", "linewidths": 0}
    filled.scatter(*data.train_x.T, c=data.train_y, **dots, **temperature)
    maps = [
        (seen, "Observed (°C)", data.train_x, data.train_y, temperature),
        (filled, "Filled (°C)", data.test_x, prediction.mean, temperature),
        (unsure, "Standard deviation (°C)", data.test_x, prediction.stddev, {}),
        (
            wrong,
            "Absolute error (°C)",
            data.test_x,
            np.abs(prediction.mean.numpy() - data.test_y),
            {"vmax": 4},
        ),
    ]
    for axes, title, points, values, colours in maps:
        figure.colorbar(axes.scatter(*points.T, c=values, **dots, **colours))
        axes.set(title=title, xlabel="longitude", ylabel="latitude")
        axes.margins(0)
    check = calibration(data.test_y, prediction, distance=distance)
    check.plot_levels(by_level)
    check.plot_distances(by_distance)
    return figure


def study_satellite(args: argparse.Namespace, seeds: range) -> None:
    data, runs = satellite(args), Runs()

    def record(name: str, model: LocalMuyGP, k: int | None = None) -> Prediction:
        prediction = model.predict(data.test_x, nn_count=k)
        runs.setdefault(f"{name}, k = {k}" if k else name, []).append(score(data, prediction))
        return prediction

    for seed in seeds:
        model = default_fit(data, seed, knows_queries=True)
        prediction = record("default, with predict_at", model)
        if seed == 0:
            write_picture(args, "satellite", draw_fill(data, prediction, model.distance_to_data(data.test_x)))
        record("default, with predict_at", model, 200)
        record("default, without", default_fit(data, seed, knows_queries=False))
        record("paper preset, MM", paper_fit(data, seed, "coverage"), 50)
        record("paper preset, LOOL", paper_fit(data, seed, "bayes"), 50)
    published = [
        {"fit": name} | dict(zip(COLUMNS.values(), row, strict=True)) for name, row in PUBLISHED.items()
    ]
    for divisor in DIVISORS:
        reached = score(data, with_published_kernel(data, divisor).predict(data.test_x))
        name = f"their published kernel, degrees / {divisor:g}"
        published.append({"fit": name} | {title: round(reached[key], 3) for key, title in COLUMNS.items()})
    write_table(args, "satellite", table(runs) + published)

    figure = Figure(figsize=(14, 3.8), layout="constrained")
    for axes, (key, title) in zip(figure.subplots(1, 5), COLUMNS.items(), strict=True):
        groups = {name: np.array([run[key] for run in each]) for name, each in runs.items()}
        draw_violins(axes, groups, 0.95 if key == "coverage" else None)
        axes.set_xticks(range(len(groups)), list(groups), rotation=40, ha="right", fontsize=8)
        axes.set_title(title)
    write_picture(args, "satellite_scores", figure)


def study_other_fields(args: argparse.Namespace) -> None:
    rows = []
    fields = {
        "simulated temperatures": simulated_temperatures,
        "elevation": elevation,
        "skewed": skewed_field,
    }
    for name, load in fields.items():
        data = load(args)
        for label, knows_queries in (("with", True), ("without", False)):
            reached = score(data, default_fit(data, 0, knows_queries).predict(data.test_x))
            rows.append(
                {"field": name, "`predict_at`": label} | {COLUMNS[key]: reached[key] for key in COLUMNS}
            )
    write_table(args, "other_fields", rows)


def main() -> None:
    args = parser(__doc__).parse_args()
    # Some fits here are deliberately not told of the gaps.
    with warnings.catch_warnings(action="ignore", category=ExtrapolationWarning):
        study_satellite(args, range(1 if args.quick else 5))
        study_other_fields(args)


if __name__ == "__main__":
    main()
