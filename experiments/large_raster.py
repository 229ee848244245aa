"""The time and memory of `fill` in chunks, on a band of Sentinel-2's size and on a tenth of it."""

import tempfile
from pathlib import Path

import numpy as np
import rasterio
from common import parser, write_table
from raster import COVER, fractal
from rasterio.transform import from_origin
from support.measure import run_command

IN_MEMORY, IN_CHUNKS = ("memory", []), ("chunks", ["--scheduler", "threads"])
RUNS = {3472: [IN_MEMORY, IN_CHUNKS], 10980: [IN_CHUNKS]}


def write_band(side: int, path: Path) -> tuple[np.ndarray, np.ndarray]:
    """Write a simulated band with a fifth under cloud. Return where that is, and the truth there."""
    rng = np.random.default_rng(0)
    truth = (2000 + 300 * fractal(side, 1.7, 500, rng)).astype("f4")
    hidden = (cloud := fractal(side, 2.0, 100, rng)) > np.quantile(cloud, 1 - COVER)
    place = {"crs": "EPSG:32633", "transform": from_origin(300_000, 5_000_000, 10, 10)}
    storage = {"dtype": "float32", "nodata": np.nan, "tiled": True, "compress": "deflate", "zlevel": 1}
    with rasterio.open(path, "w", "GTiff", side, side, 1, **place, **storage) as file:
        file.write(np.where(hidden, np.nan, truth), 1)
    return hidden, truth[hidden]


def main() -> None:
    options = parser(__doc__)
    options.add_argument("--sides", type=int, nargs="+", choices=RUNS, default=[*RUNS], help="only these")
    args, rows = options.parse_args(), []
    for side, ways in (
        {24: [IN_CHUNKS]} if args.quick else {side: RUNS[side] for side in args.sides}
    ).items():
        with tempfile.TemporaryDirectory() as folder:
            source, out = Path(folder, "in.tif"), Path(folder, "out.tif")
            hidden, truth = write_band(side, source)
            for way, words in ways:
                cost = run_command("fill", source, "--out", out, "--quiet", *words, with_cpu=True)
                with rasterio.open(out) as file:
                    mean, lower, upper = (file.read(band)[hidden] for band in (1, 3, 4))
                scores = {
                    "RMSE": float(np.sqrt(np.mean(np.square(mean - truth), dtype=float))),
                    "95% coverage": np.mean((lower <= truth) & (truth <= upper)),
                }
                rows.append({"cells": f"{side:,} x {side:,}", "in": way, **cost, **scores})
                print(rows[-1], flush=True)
    write_table(args, "large_raster", rows)


if __name__ == "__main__":
    main()
