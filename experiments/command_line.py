"""`torch-muygps fill` on the satellite table: its cost, and that at ten times the length."""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from common import data_file, parser, write_table
from support.measure import run_command

from torch_muygps import LocalMuyGP, fit

INPUTS, TARGET, TRUTH = ["Lon", "Lat"], "MaskTemp", "TrueTemp"


def fill(table: Path, out: Path) -> dict[str, float]:
    """The time and peak memory of the command."""
    return run_command("fill", table, "--out", out, "--quiet", "--target", TARGET, "--inputs", *INPUTS)


def library_fill(table: pd.DataFrame) -> pd.DataFrame:
    """The rows in the gaps, with the columns that the command would add."""
    known, gaps = table[table[TARGET].notna()], table[table[TARGET].isna()]
    model = LocalMuyGP(known[INPUTS], known[TARGET])
    fit(model, predict_at=gaps[INPUTS], seed=0)
    prediction = model.predict(gaps[INPUTS])
    return gaps.assign(
        **{f"{TARGET}_mean": prediction.mean.numpy(), f"{TARGET}_sd": prediction.stddev.numpy()}
    )


def mirrored(table: pd.DataFrame, copies: int) -> pd.DataFrame:
    """Lay copies side by side, every other one mirrored so that the field has no jump at the seams."""
    east = table["Lon"] - table["Lon"].min()
    width = east.max() + east[east > 0].min()
    parts = [
        table.assign(Lon=copy * width + (east.max() - east if copy % 2 else east)) for copy in range(copies)
    ]
    return pd.concat(parts).round({"Lon": 10})


def main() -> None:
    args = parser(__doc__).parse_args()
    path = data_file(args, "heaton/satellite.csv")
    table = pd.read_csv(path)
    with tempfile.TemporaryDirectory() as name:
        short, long, out = (Path(name, file) for file in ("short.csv", "long.csv", "out.csv"))
        if args.quick:
            path, table = short, table[75_000:75_040].assign(**{TARGET: lambda rows: rows[TRUTH].iloc[5:]})
            table.to_csv(path, index=False)
        library = library_fill(table)  # First, so that the engine is compiled and cached.
        costs = [{"rows": f"{len(table):,}", **fill(path, out)}]
        added = [f"{TARGET}_mean", f"{TARGET}_sd"]
        np.testing.assert_allclose(
            pd.read_csv(out).loc[library.index - table.index[0], added], library[added], rtol=1e-4
        )
        if not args.quick:
            mirrored(table, 10).to_csv(long, index=False)
            costs.append({"rows": f"{10 * len(table):,}", **fill(long, out)})
            costs.append(
                {"rows": "ratio", **{key: costs[1][key] / costs[0][key] for key in ("seconds", "peak GB")}}
            )
        write_table(args, "command_line_scaling", costs)


if __name__ == "__main__":
    main()
