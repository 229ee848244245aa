"""The time and memory of `fill` on square rasters with a fifth under cloud."""

import tempfile
from pathlib import Path

import numpy as np
import xarray as xr
from common import parser, write_table
from scipy.fft import irfft2, rfft2
from support.measure import run_command

SIDES = (1000, 2000, 4000)
COVER = 0.2


def fractal(side: int, slope: float, widest: float, rng: np.random.Generator) -> np.ndarray:
    """A standardised field whose spectrum falls by this power, beyond features ``widest`` pixels wide."""
    frequency = np.hypot(np.fft.fftfreq(side)[:, None], np.fft.rfftfreq(side))
    field = irfft2(rfft2(rng.standard_normal((side, side))) * (frequency**2 + widest**-2) ** (-slope / 2))
    return (field - field.mean()) / field.std()


def main() -> None:
    args, rows = parser(__doc__).parse_args(), []
    for side in (12,) if args.quick else SIDES:
        rng = np.random.default_rng(0)
        truth, cloud = 285 + 5 * fractal(side, 1.7, 500, rng), fractal(side, 2.0, 100, rng)
        hidden = cloud > np.quantile(cloud, 1 - COVER)
        coords = {"lat": 50 - np.arange(side) / 200, "lon": np.arange(side) / 200}
        with tempfile.TemporaryDirectory() as folder:
            source, out = Path(folder, "in.nc"), Path(folder, "out.nc")
            xr.DataArray(np.where(hidden, np.nan, truth).astype("f4"), coords, name="sst").to_netcdf(source)
            cost = run_command("fill", source, "--out", out, "--quiet")
            with xr.open_dataset(out) as filled:
                inside = (filled.sst_lower.values <= truth) & (truth <= filled.sst_upper.values)
        rows.append({"cells": f"{side:,} x {side:,}", **cost, "95% coverage": inside[hidden].mean()})
    write_table(args, "raster", rows)


if __name__ == "__main__":
    main()
