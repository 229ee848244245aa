"""Counts, presences, amounts with zeros and censored values: real tasks, and the time beside GPBoost's."""

import argparse
import time
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from botorch.models.transforms import Log
from common import data_file, parser, write_table

from torch_muygps import LocalMuyGP, fit, scores
from torch_muygps.analysis import calibration

# GPBoost's log loss on the same rows, with the better of a linear and a quadratic trend. These are recorded.
GPBOOST = {
    "clouds": 0.30999,
    "hemlock": 0.20074,
    "eye worm": 3.3381,
    "trees": 0.92186,
    "rockfish": 2.9346,
    "cod": 2.8508,
}
QUICK_ROWS = 400


class Task(NamedTuple):
    """``extras`` has any covariates, exposure or trials. A ``fold`` is hidden together, and -1 never."""

    X: pd.DataFrame
    y: pd.Series
    family: str
    extras: dict[str, Any]
    fold: np.ndarray


def read(args: argparse.Namespace, name: str) -> pd.DataFrame:
    rows = pd.read_csv(data_file(args, f"fields/{name}.csv"))
    return rows.sample(QUICK_ROWS, random_state=0) if args.quick else rows


def at_random(count: int, share: float) -> np.ndarray:
    return np.random.default_rng(0).random(count) < share


def tasks(args: argparse.Namespace) -> Iterator[Task]:
    """In the order of ``GPBOOST``."""

    def task(rows: pd.DataFrame, target: str, family: str, split: float, **extras: Any) -> Task:
        """``split`` is the share to hide, or the number of folds."""
        order = np.random.default_rng(0).permutation(len(rows))
        fold = at_random(len(rows), split) - 1 if split < 1 else order % split
        place = ["x", "y"] if "x" in rows else ["lon", "lat"]
        return Task(
            rows[place], rows[target], family, {name: rows[own] for name, own in extras.items()}, fold
        )

    yield task(read(args, "modis_cloud"), "cloud", "binomial", 1 - 6000 / 33_750)
    yield task(rows := read(args, "hemlock"), "present", "binomial", 0.25, covariates=rows.columns[3:])
    rows = read(args, "loaloa")
    yield task(rows, "positive", "binomial", 5, trials="examined", covariates=["elevation", "ndvi_max"])
    yield task(read(args, "bei_counts"), "count", "poisson", 0.3)
    yield task(
        read(args, "yelloweye"), "count", "negative_binomial", 3, exposure="hooks", covariates=["depth"]
    )
    yield task(read(args, "pcod"), "density", "hurdle", 3, covariates=["depth"])


def scored(task: Task) -> tuple[float, float, float]:
    """The log loss, the coverage at 95%, and the CPU seconds to fit and predict."""
    (X, y, family, extras, fold), totals, start = task, np.zeros(2), time.process_time()
    for test in (fold == number for number in range(fold.max() + 1)):
        model = LocalMuyGP(
            X[~test], y[~test], family=family, **{name: own[~test] for name, own in extras.items()}
        )
        fit(model, predict_at=X[test], seed=0)
        p = model.predict(X[test], **{name: own[test] for name, own in extras.items()})
        covered = calibration(y[test], p, levels=[0.95]).by_level[0]["coverage"]
        totals += [-p.log_prob(y[test]).sum().item(), covered * test.sum()]
    return *(totals / (fold >= 0).sum()).tolist(), time.process_time() - start


def seconds_of_gpboost(task: Task) -> float:
    """To fit and predict presences: a probit link, an exponential kernel and 20 neighbours."""
    import gpboost

    X, y, test, start = task.X.to_numpy(float), task.y.to_numpy(float), task.fold == 0, time.process_time()
    design = np.column_stack([np.ones(len(y)), *task.extras.values()])
    settings = {"cov_function": "exponential", "gp_approx": "vecchia", "num_neighbors": 20}
    model = gpboost.GPModel(gp_coords=X[~test], likelihood="bernoulli_probit", **settings)
    model.fit(y[~test], X=design[~test])
    model.predict(gp_coords_pred=X[test], X_pred=design[test], predict_response=True)
    return time.process_time() - start


def censored_rows(args: argparse.Namespace) -> Iterator[dict[str, Any]]:
    """The chance of a value on or under the limit, with such rows taken as exact and as censored."""
    rain, soil = (
        read(args, "daily_rain").query("day <= 90").dropna(),
        read(args, "ngs_geochem").dropna(subset="hg"),
    )
    # Mercury is reported in steps of 0.01 ppm, so a detected 0.02 stands for anything from 0.015 up.
    soil = soil.assign(hg=soil.hg.where(soil.hg_censored == 0, 0.015))
    for name, X, y, limit in (
        ("dry day", rain[["lon", "lat", "day"]], rain.precip, 0.0),
        ("mercury undetected", soil[["lon", "lat"]], soil.hg, 0.015),
    )[: 1 if args.quick else 2]:
        test, is_low = at_random(len(y), 0.25), (y <= limit).to_numpy()
        for taken_as in ("exact", "censored"):
            marks = is_low[~test] if limit else None
            options = {"outcome_transform": Log()} if limit else {"limits": (0, None)}
            censored = taken_as == "censored" and marks
            model = LocalMuyGP(X[~test], y[~test], coordinates="lonlat", censored=censored, **options)
            fit(model, predict_at=X[test], seed=0)
            chance = (p := model.predict(X[test])).cdf(limit).numpy()
            yield {
                "event": name,
                "taken as": taken_as,
                "mean chance": round(chance.mean(), 3),
                "true share": round(is_low[test].mean(), 3),
                "Brier score": round(np.mean((chance - is_low[test]) ** 2), 3),
                "RMSE": round(scores(y[test], p)["rmse"], 3),
            }


def main() -> None:
    options = parser(__doc__)
    options.add_argument("--gpboost", action="store_true", help="also time GPBoost on the first two tasks")
    args = options.parse_args()
    rows, times = [], []
    with warnings.catch_warnings(action="ignore"):
        for (name, theirs), task in zip(GPBOOST.items(), tasks(args), strict=True):
            loss, covered, seconds = scored(task)
            row = {
                "task": name,
                "family": task.family,
                "log loss": loss,
                "/ GPBoost's": round(loss / theirs, 3),
            }
            rows.append(row | {"95% coverage": round(covered, 3)})
            if args.gpboost and len(rows) <= 2:
                other = seconds_of_gpboost(task)
                times.append({"task": name, "CPU seconds": round(seconds, 1), "GPBoost's": round(other)})
            if args.quick:
                break
        write_table(args, "counts", rows)
        if times:
            write_table(args, "counts_speed", times)
        write_table(args, "censored", [*censored_rows(args)])


if __name__ == "__main__":
    main()
