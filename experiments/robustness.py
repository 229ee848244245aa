"""The default fit on random problems of many layouts, against the GP that knows the truth."""

import warnings
from typing import Any

import numpy as np
from common import parser, write_table
from scipy.spatial import KDTree
from support.layouts import LAYOUTS, best_possible_mean, random_problem

from torch_muygps import LocalMuyGP, fit
from torch_muygps.errors import MuyGPWarning

WORST_RATIO, LEAST_COVERAGE = 1.5, 0.8
SURROUNDINGS = 50  # A query is in an outlier's surroundings if that is among this many of its nearest rows.


def run(seed: int, most_rows: int) -> dict[str, Any]:
    problem = random_problem(seed, most_rows)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model = LocalMuyGP(problem.x, problem.y)
        report = fit(model, predict_at=problem.queries, seed=seed)
        prediction = model.predict(problem.queries)
    bad, count = np.flatnonzero(problem.y != problem.clean), min(SURROUNDINGS, len(problem.x) // 5)
    nearest = KDTree(problem.x / problem.lengthscale).query(problem.queries / problem.lengthscale, count)[1]
    far = ~np.isin(nearest, bad).any(1)
    far = far if far.any() else ~far
    lower, upper = (end.numpy() for end in prediction.interval(0.95))
    ours, best = (
        np.mean((mean - problem.truth)[far] ** 2)
        for mean in (prediction.mean.numpy(), best_possible_mean(problem))
    )
    names = {each.category.__name__ for each in caught if issubclass(each.category, MuyGPWarning)}
    return {
        "seed": seed,
        "layout": problem.layout,
        "n": len(problem.x),
        "d": problem.x.shape[1],
        "outliers": len(bad),
        "named": len(set(report.outliers) & set(bad.tolist())),
        "wrongly named": len(set(report.outliers) - set(bad.tolist())),
        "RMSE / best": round(float(np.sqrt(ours / best)), 3),
        "coverage": round(float(((lower <= problem.truth) & (problem.truth <= upper))[far].mean()), 3),
        "warnings": ", ".join(sorted(name.removesuffix("Warning") for name in names)),
    }


def is_bad(row: dict[str, Any]) -> bool:
    return row["RMSE / best"] > WORST_RATIO or row["coverage"] < LEAST_COVERAGE


def summary(name: str, rows: list[dict[str, Any]]) -> dict[str, Any]:
    ratios, covered = ([row[key] for row in rows] for key in ("RMSE / best", "coverage"))
    return {
        "problems": name,
        "runs": len(rows),
        "RMSE / best, median": float(np.median(ratios)),
        "worst RMSE / best": max(ratios),
        "coverage, median": float(np.median(covered)),
        "lowest coverage": min(covered),
        "bad": sum(map(is_bad, rows)),
        "bad, no warning": sum(is_bad(row) and not row["warnings"] for row in rows),
        "false alarms": sum(not is_bad(row) and "Convergence" in row["warnings"] for row in rows),
        "outliers named": f"{sum(row['named'] for row in rows)} of {sum(row['outliers'] for row in rows)}",
        "wrongly named": sum(row["wrongly named"] for row in rows),
    }


def main() -> None:
    options = parser(__doc__)
    options.add_argument("--first-seed", type=int, default=1000, help="of 200 in a row")
    args = options.parse_args()
    count, most_rows = (5, 200) if args.quick else (200, 20_000)
    rows = [run(args.first_seed + number, most_rows) for number in range(count)]
    clean = [row for row in rows if not row["outliers"]]
    sets = {"all": rows, "with outliers": [row for row in rows if row["outliers"]], "without": clean}
    sets |= {f"{layout}, without": [row for row in clean if row["layout"] == layout] for layout in LAYOUTS}
    write_table(args, "robustness", [summary(name, some) for name, some in sets.items() if some])
    silent = [row for row in rows if not row["warnings"]] or rows
    worst = (
        sorted(silent, key=lambda row: -row["RMSE / best"])[:3]
        + sorted(silent, key=lambda row: row["coverage"])[:3]
    )
    shown = ("seed", "layout", "n", "d", "outliers", "RMSE / best", "coverage")
    write_table(
        args,
        "robustness_worst",
        [{key: row[key] for key in shown} for row in {r["seed"]: r for r in worst}.values()],
    )


if __name__ == "__main__":
    main()
