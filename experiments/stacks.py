"""Nine real image stacks and station records, filled by torch_muygps.xarray.fill with its defaults."""

import argparse
import warnings
from collections.abc import Iterator
from statistics import fmean, geometric_mean
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from common import data_file, parser, write_table
from scipy.ndimage import gaussian_filter

from torch_muygps.xarray import fill

# The lowest RMSE among four to six other methods on the same gaps. These are recorded, and not run here.
BEST_OTHERS = {
    "Madrid, 8% of a day": ("anomalies", 1.1506),
    "Madrid, 39%": ("anomalies", 1.017),
    "Madrid, 94%": ("SSGP-toolbox", 1.4146),
    "St Petersburg, 41%": ("anomalies", 0.58304),
    "St Petersburg, 96%": ("anomalies", 0.78096),
    "sea temperature": ("each date alone", 0.27495),
    "storm pressure": ("linear in time", 371.22),
    "rain outages": ("regression on neighbours", 0.48836),
    "ozone outages": ("regression on neighbours", 7.5432),
}
SEEDS = (0, 1, 2)


def with_outages(record: xr.DataArray, length: int) -> tuple[xr.DataArray, np.ndarray]:
    """A record of stations by time, in which about every third station is off for ``length`` steps."""
    rng, hidden = np.random.default_rng(0), np.zeros(record.shape, bool)
    starts = rng.integers(0, record.shape[1] - length, len(record))
    for station in np.flatnonzero(rng.random(len(record)) < 1 / 3):
        hidden[station, starts[station] : starts[station] + length] = True
    return record, hidden


def tasks(args: argparse.Namespace) -> Iterator[tuple[xr.DataArray, np.ndarray]]:
    """The true values and what to hide of them, in the order of ``BEST_OTHERS``."""

    def read(name: str) -> xr.Dataset:
        return xr.load_dataset(data_file(args, f"stacks/{name}.nc"))

    for city, masks in (("madrid", (1, 4, 7)), ("stpetersburg", (4, 7))):
        scene = read(f"lst_{city}")
        is_test_day = (scene.time == np.datetime64(scene.test_day)).values[:, None, None]
        yield from ((scene.lst, is_test_day & (scene.gaps.isel(mask=mask).values == 1)) for mask in masks)
    sea = read("alboran_sst").sst
    borrowed = np.zeros(sea.shape, bool)
    for day, other in {0: 4, 3: 5, 6: 2}.items():
        borrowed[day] = np.isnan(sea.values[other])
    yield sea, borrowed
    storm = read("storm").pressure
    thickness = gaussian_filter(np.random.default_rng(5).standard_normal(storm.shape), (0.3, 3, 3))
    yield storm, thickness > np.quantile(thickness, 0.7)
    yield with_outages(read("division_rain").rain, 24)
    rows = pd.read_csv(data_file(args, "fields/ozone2.csv")).dropna().astype({"day": float})
    ozone = rows.set_index(["station", "day"]).ozone.to_xarray().rename(day="time")
    places = rows.groupby("station")[["lon", "lat"]].first().to_xarray()
    yield with_outages(ozone.assign_coords(places.data_vars).drop_vars("station"), 20)


def scored(truth: xr.DataArray, hidden: np.ndarray, seed: int) -> tuple[float, float]:
    """The RMSE, and the share that the 95% intervals cover."""
    hidden = hidden & ~np.isnan(truth.values)
    with warnings.catch_warnings(action="ignore"):
        filled = fill(truth.where(~hidden), mask=truth.copy(data=hidden), seed=seed)
    is_inside = (filled.lower <= truth) & (truth <= filled.upper)
    return float(np.sqrt(np.mean((filled["mean"] - truth).values[hidden] ** 2))), float(
        is_inside.values[hidden].mean()
    )


def main() -> None:
    args = parser(__doc__).parse_args()
    rows: list[dict[str, Any]] = []
    for (name, (method, theirs)), (truth, hidden) in zip(BEST_OTHERS.items(), tasks(args), strict=True):
        if args.quick and name != "ozone outages":
            continue
        cut = slice(20) if args.quick else ...
        errors, covered = zip(
            *(scored(truth[cut], hidden[cut], seed) for seed in SEEDS[: 1 if args.quick else None]),
            strict=True,
        )
        ours = {
            "task": name,
            "RMSE": fmean(errors),
            "largest / smallest": round(max(errors) / min(errors), 3),
        }
        rows.append(
            ours
            | {
                "95% coverage": round(fmean(covered), 3),
                "best other": method,
                "RMSE / its": round(fmean(errors) / theirs, 3),
            }
        )
    write_table(args, "stacks", rows)
    ratios = [row["RMSE / its"] for row in rows]
    summary = {"RMSE / best other, geometric mean": round(geometric_mean(ratios), 3), "worst": max(ratios)}
    write_table(
        args,
        "stacks_summary",
        [summary | {"mean miss of 95%": round(fmean(abs(row["95% coverage"] - 0.95) for row in rows), 3)}],
    )


if __name__ == "__main__":
    main()
