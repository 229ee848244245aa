"""The default fit in twelve dimensions as the points grow, and D-SKIP beside "exact"."""

import argparse
import time
import warnings
from collections.abc import Callable
from functools import partial
from statistics import mean
from typing import Any

import torch
from common import parser, write_table
from support.gradient_functions import FUNCTIONS, Function, relative_rmse

from torch_muygps import DerivativeGP, fit

FIRST_SEED = 10  # Lower ones were used in development.
SAMPLES = {150: 8, 500: 2, 1500: 2, 10_000: 1}
METHOD_CASES = {"Friedman": (1000, 2500, 5000), "Peak, 6-D": (2500,), "Arm": (150, 1500, 10_000)}
# It varies on a short scale along every axis.
PEAK = Function(lambda x: 1 / (1 + (x - 0.2).square().sum(1)) + 0.1 * x[:, 0] * x[:, 1], (-1,) * 6, (1,) * 6)
KNOWN = FUNCTIONS | {"Peak, 6-D": PEAK}


def timed(call: Callable[[], Any]) -> tuple[Any, float]:
    """Return the result, and the processor seconds that it took."""
    start = time.process_time()
    return call(), time.process_time() - start


def score(model: DerivativeGP, function: Function) -> dict:
    """Make the model's first prediction, at 2,000 new points."""
    queries, truth, _ = function.sample(min(2000, 20 * len(model.train_X)), seed=1)
    prediction, seconds = timed(partial(model.predict, queries))
    low, high = prediction.interval(0.95)
    covered = float(((low <= truth) & (truth <= high)).double().mean())
    return {"predict": seconds, "error": relative_rmse(prediction.mean, truth), "covered": covered}


def summary(function: Function, count: int, samples: int) -> dict:
    """Average over fits to several samples of exact values and gradients."""
    runs = []
    for seed in range(FIRST_SEED, FIRST_SEED + samples):
        model = DerivativeGP(*function.sample(count, seed))
        runs.append({"fit": timed(partial(fit, model, seed=0))[1]} | score(model, function))
    means, shares = {key: mean(run[key] for run in runs) for key in runs[0]}, [run["covered"] for run in runs]
    return {
        "Points": count,
        "Samples": samples,
        "Fit (s)": round(means["fit"], 1),
        "Predict (s)": round(means["predict"], 1),
        "Relative RMSE": f"{means['error']:.1e}",
        "95% coverage": f"{means['covered']:.3f}",
        "Its range": f"{min(shares):.3f} to {max(shares):.3f}" if samples > 1 else None,
    }


def sizes(args: argparse.Namespace) -> list[dict]:
    return [summary(FUNCTIONS["Arm"], *case) for case in ({8: 2} if args.quick else SAMPLES).items()]


def methods(args: argparse.Namespace) -> list[dict]:
    """The two methods share their fit, so one serves both and only the prediction is timed."""
    rows, cases = [], [(name, count) for name, counts in METHOD_CASES.items() for count in counts]
    for name, count in [("Friedman", 8)] if args.quick else cases:
        data = KNOWN[name].sample(count, FIRST_SEED)
        fitted = fit(DerivativeGP(*data, method="exact"), seed=0).hyperparameters
        for method in ("exact", "dskip"):
            model = DerivativeGP(*data, method=method)
            model.set_hyperparameters(**fitted)
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                found = score(model, KNOWN[name])
            rows.append(
                {
                    "Function": name,
                    "Inputs": data[0].shape[1],
                    "Points": count,
                    "Method": method,
                    "Predict (s)": round(found["predict"], 1),
                    "Relative RMSE": f"{found['error']:.1e}",
                    "Warnings": ", ".join(sorted({each.category.__name__ for each in caught})),
                }
            )
            print(rows[-1], flush=True)
    return rows


def main() -> None:
    tables = {table.__name__: table for table in (sizes, methods)}
    options = parser(__doc__)
    options.add_argument("--only", choices=list(tables), help="make one of the tables")
    args = options.parse_args()
    torch.set_num_threads(1)
    for name in [args.only] if args.only else tables:
        write_table(args, f"derivative_{name}", tables[name](args))


if __name__ == "__main__":
    main()
