"""Ten real tasks with covariates, by the default fit; and its time beside GPBoost's trees with a process."""

import argparse
import time
import warnings
from collections.abc import Iterator
from statistics import fmean, geometric_mean
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from common import data_file, parser, write_picture, write_table

from torch_muygps import LocalMuyGP, analysis, fit

# The lowest RMSE among up to five other methods on the same rows. These are recorded, and not run here.
BEST_OTHERS = {
    "floodplain zinc": ("GPBoost, trees", 0.2912),
    "cobalt": ("GPBoost, trees", 2.1488),
    "soil carbon": ("forest and kriging", 0.1646),
    "soil clay": ("forest", 2.8269),
    "soil carbon, few rows": ("forest and kriging", 0.24167),
    "soil clay, spectra": ("GPBoost, trees", 2.6601),
    "summer rain": ("GPBoost, linear", 318.69),
    "gravity": ("GPBoost, linear", 4.3223),
    "house prices": ("GPBoost, trees", 0.23569),
    "canopy height": ("forest", 6.3035),
}
HOUSES = ["age", "TLA", "lotsize", "beds", "baths", "halfbaths", "rooms", "garagesqft", "frontage", "syear"]


class Task(NamedTuple):
    """``fold`` numbers the rows that are hidden together. Those with -1 never are."""

    X: pd.DataFrame
    y: pd.Series
    covariates: pd.DataFrame
    fold: np.ndarray


def tasks(args: argparse.Namespace) -> Iterator[Task]:
    """In the order of ``BEST_OTHERS``."""

    def read(name: str) -> pd.DataFrame:
        return pd.read_csv(data_file(args, f"fields/{name}.csv"))

    def task(rows: pd.DataFrame, y: Any, names: list[str], share: float = 0, place: str = "x y") -> Task:
        rng = np.random.default_rng(0)
        fold = (rng.random(len(rows)) < share) - 1 if share else rng.permutation(len(rows)) % 5
        return Task(rows[place.split()], y, rows[names], fold)

    rows = read("meuse").astype({"ffreq": "category", "soil": "category"})
    yield task(rows, np.log(rows.zinc), ["dist", "elev", "om", "ffreq", "soil"])
    yield task(rows := read("jura"), rows.co, ["rock", "landuse"])
    for field, target in {"bb250": "soc", "g150": "clay", "nsw52": "soc", "sp231": "clay"}.items():
        rows = read(f"limesoda_{field}")
        sensed = rows.columns[~rows.columns.str.fullmatch("x|y|fold|.*_target")]
        yield task(rows, rows[f"{target}_target"], list(sensed))
    yield task(rows := read("na_rainfall"), rows.precip, ["elevation"], 0.3, "x_stereo y_stereo")
    yield task(rows := read("sa_gravity"), rows.free_air, ["elevation"], 0.2, "lon lat")
    yield task(rows := read("lucas_house"), np.log(rows.price), [*HOUSES, "wall", "stories", "garage"], 0.2)
    rows = read("bcef")[::4]
    yield task(rows, rows.FCH, ["PTC"])._replace(fold=(rows.holdout == 1).to_numpy() - 1)


def scored(task: Task) -> tuple[float, float, float, LocalMuyGP]:
    """The RMSE, the share that the 95% intervals cover, the mean CPU seconds of a fit, and the last model."""
    (X, y, covariates, fold), errors, inside, seconds = task, [], [], []
    for test in (fold == number for number in range(fold.max() + 1)):
        start, model = time.process_time(), LocalMuyGP(X[~test], y[~test], covariates=covariates[~test])
        fit(model, predict_at=X[test], seed=0)
        seconds.append(time.process_time() - start)
        p, truth = model.predict(X[test], covariates=covariates[test]), y[test].to_numpy()
        lower, upper = (end.numpy() for end in p.interval(0.95))
        errors += [*(p.mean.numpy() - truth)]
        inside += [*((lower <= truth) & (truth <= upper))]
    return float(np.sqrt(np.mean(np.square(errors)))), fmean(inside), fmean(seconds), model


def by_gpboost(task: Task) -> dict[str, Any]:
    """60 rounds of boosting at a rate of 0.01, with an exponential kernel and 20 neighbours."""
    import gpboost

    X, y, test = task.X.to_numpy(), task.y.to_numpy(), task.fold == 0
    columns, start = pd.get_dummies(task.covariates).to_numpy(float), time.process_time()
    process = gpboost.GPModel(
        gp_coords=X[~test], cov_function="exponential", gp_approx="vecchia", num_neighbors=20
    )
    settings = {"learning_rate": 0.01, "num_leaves": 31, "verbose": -1}
    booster = gpboost.train(settings, gpboost.Dataset(columns[~test], y[~test]), 60, gp_model=process)
    seconds = time.process_time() - start
    mean = booster.predict(columns[test], gp_coords_pred=X[test], pred_latent=False)["response_mean"]
    return {
        "method": "GPBoost",
        "CPU seconds": round(seconds),
        "RMSE": float(np.sqrt(np.mean((mean - y[test]) ** 2))),
    }


def main() -> None:
    options = parser(__doc__)
    options.add_argument("--gpboost", action="store_true", help="also time GPBoost on the house prices")
    args = options.parse_args()
    rows: list[dict[str, Any]] = []
    for (name, (method, theirs)), task in zip(BEST_OTHERS.items(), tasks(args), strict=True):
        with warnings.catch_warnings(action="ignore"):
            rmse, covered, seconds, model = scored(task._replace(fold=-task.fold) if args.quick else task)
        ours = {"task": name, "rows": len(task.y), "covariates": task.covariates.shape[1], "RMSE": rmse}
        rows.append(
            ours
            | {"95% coverage": round(covered, 3), "best other": method, "RMSE / its": round(rmse / theirs, 3)}
        )
        if name == "floodplain zinc":
            write_picture(args, "effects", analysis.effects(model).plot())
        if name == "house prices" and args.gpboost:
            own = {"method": "torch_muygps", "CPU seconds": round(seconds), "RMSE": rmse}
            write_table(args, "covariates_speed", [own, by_gpboost(task)])
        if args.quick:
            break
    write_table(args, "covariates", rows)
    ratios = [row["RMSE / its"] for row in rows]
    summary = {"RMSE / best other, geometric mean": round(geometric_mean(ratios), 3), "worst": max(ratios)}
    miss = fmean(abs(row["95% coverage"] - 0.95) for row in rows)
    write_table(args, "covariates_summary", [summary | {"mean miss of 95%": round(miss, 3)}])


if __name__ == "__main__":
    main()
