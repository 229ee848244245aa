"""Surveys of 20, 50 and 120 sites, drawn from four real fields and scored on 300 other sites."""

import warnings
from statistics import fmean, geometric_mean
from typing import Any

import numpy as np
import pandas as pd
from common import data_file, parser, write_table

from torch_muygps import LocalMuyGP, fit

# The file, its columns, and the lower loss of GPBoost and scikit-learn. That is recorded, and not run here.
FIELDS = {
    "rain gauges": ("sic97", "x y rainfall", 39.347),
    "ore grades": ("walker_exhaustive", "x y V", 124.22),
    "soil nickel": ("jura", "x y ni", 3.6439),
    "gravity": ("sa_gravity", "lon lat bouguer", 9.5479),
}
SIZES = (20, 50, 120) * 4


def scored(train: np.ndarray, test: np.ndarray) -> tuple[float, float]:
    """The CRPS, as the mean interval score over twenty levels, and the share that 95% intervals cover."""
    model, truth = LocalMuyGP(train[:, :2], train[:, 2]), test[:, 2]
    with warnings.catch_warnings(action="ignore"):
        fit(model, predict_at=test[:, :2], seed=0)
        p = model.predict(test[:, :2])

    def at(level: float) -> tuple[float, float]:
        lower, upper = (end.numpy() for end in p.interval(level))
        miss = np.abs(truth - truth.clip(lower, upper))
        return np.mean((1 - level) / 2 * (upper - lower) + miss), np.mean(miss == 0)

    return fmean(at(step / 40)[0] for step in range(1, 40, 2)), at(0.95)[1]


def main() -> None:
    args = parser(__doc__).parse_args()
    rows: list[dict[str, Any]] = []
    for name, (file, columns, theirs) in list(FIELDS.items())[: 1 if args.quick else None]:
        table = pd.read_csv(data_file(args, f"fields/{file}.csv"))
        table = table.query("26 < lon < 31 and -27 < lat < -23") if name == "gravity" else table
        sites, results = table[columns.split()].to_numpy(float), []
        for seed, size in enumerate(SIZES[: 1 if args.quick else None]):
            shuffled = sites[np.random.default_rng(seed).permutation(len(sites))]
            results.append(scored(shuffled[:size], shuffled[120:420]))
        losses, covered = zip(*results, strict=True)
        rows.append(
            {
                "field": name,
                "CRPS / best other's": round(geometric_mean(losses) / theirs, 3),
                "95% coverage": round(fmean(covered), 3),
                "in the worst quarter": round(fmean(sorted(covered)[:3]), 3),
            }
        )
    write_table(args, "small_surveys", rows)


if __name__ == "__main__":
    main()
