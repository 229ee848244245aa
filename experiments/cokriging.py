"""Four real tasks in which other variables inform the wanted one, and the cost of up to a million values."""

import argparse
from collections.abc import Iterator

import numpy as np
import pandas as pd
from common import data_file, parser, write_picture, write_table
from support.measure import run

from torch_muygps import LocalMuyGP, analysis, fit

# GPBoost's RMSE on the same rows, with the other variables as covariates. It is recorded, and not run here.
OTHERS = {
    "cadmium, from nickel and zinc": 0.66879,
    "copper in sediments, from three metals at half of the sites": 0.51071,
    "clustered ore grades, from another at 3,000 more sites": 378.66,
    "sea temperature at 200 dbar, from two shallower ones": 0.66493,
}


def tasks(args: argparse.Namespace) -> Iterator[tuple[pd.DataFrame, pd.DataFrame, np.ndarray]]:
    """The sites, the values, and the rows in which the first variable is hidden and scored."""

    def read(name: str) -> pd.DataFrame:
        return pd.read_csv(data_file(args, f"fields/{name}.csv"))

    rows = read("jura")
    yield rows[["x", "y"]], rows[["cd", "ni", "zn"]], (rows.split == "test").to_numpy()
    rows = read("ngs_geochem").drop_duplicates(["lon", "lat"]).dropna(subset=["cu", "ni", "zn", "pb"])
    is_lost = np.pad(np.random.default_rng(1).random((len(rows), 3)) < 0.5, [(0, 0), (1, 0)])
    metals = np.log(rows[["cu", "ni", "zn", "pb"]]).mask(is_lost)
    yield rows[["lon", "lat"]], metals, np.random.default_rng(0).random(len(rows)) < 0.8
    field = read("walker_exhaustive").sample(5000, random_state=0)
    rows = pd.concat([read("walker_sample"), field], ignore_index=True)
    rows.loc[470:3469, "U"], rows.loc[3470:, "V"] = np.nan, np.nan
    yield rows[["x", "y"]], rows[["U", "V"]], rows.index >= 3470
    rows = read("argo2016")
    is_shallow = np.random.default_rng(0).random(len(rows)) < 0.95
    yield rows[["lon", "lat"]], rows[["temp200", "temp150", "temp100"]], is_shallow


def main() -> None:
    args, table = parser(__doc__).parse_args(), []
    batch_size = 60 if args.quick else 4096
    for (name, other), (X, Y, is_hidden) in zip(OTHERS.items(), tasks(args), strict=True):
        truth, given = Y.to_numpy()[is_hidden, 0], Y.copy()
        given.iloc[is_hidden, 0] = np.nan
        is_measured = given.notna().any(axis=1)
        model = LocalMuyGP(X[is_measured], given[is_measured], cokriging=True)
        fit(model, batch_size=batch_size, seed=0)
        prediction = model.predict(X[is_hidden])
        mean, lower, upper = (part[:, 0].numpy() for part in (prediction.mean, *prediction.interval()))
        rmse, covered = np.sqrt(np.mean((mean - truth) ** 2)), np.mean((lower <= truth) & (truth <= upper))
        table.append(
            {
                "task": name,
                "RMSE": rmse,
                "RMSE / GPBoost's": round(rmse / other, 3),
                "95% coverage": round(covered, 3),
            }
        )
        if len(table) == 1:
            write_picture(args, "cokriging", analysis.variogram(model).plot())
        if args.quick:
            break
    write_table(args, "cokriging", table)
    sizes = [(300, 20)] if args.quick else [(10**4, 10**3), (10**5, 10**4), (10**6, 10**5)]
    speeds = [run("variables.fit_and_predict", *own, batch_size, isolated=not args.quick) for own in sizes]
    write_table(args, "cokriging_speed", speeds)


if __name__ == "__main__":
    main()
