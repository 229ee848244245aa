"""Time and memory of filling cloudy stacks of several sizes with torch_muygps.xarray.fill."""

import time
import warnings
from typing import Any

import numpy as np
from common import parser, write_table
from scipy.ndimage import gaussian_filter
from support.measure import in_new_process, peak_memory

SHAPES = [(28, 110, 88), (250, 60, 60), (1000, 60, 60), (365, 300, 300)]
CLOUD = 0.3


def scene(shape: tuple[int, int, int]) -> tuple[np.ndarray, np.ndarray]:
    """A rough fixed pattern, the seasons, smooth daily weather and noise; and where the clouds are."""
    rng, values, cloudy = np.random.default_rng(0), np.empty(shape, np.float32), np.empty(shape, bool)

    def smooth(width: float) -> np.ndarray:
        field = gaussian_filter(rng.standard_normal(shape[1:]), width, mode="wrap")
        return field / field.std()

    pattern = 2 * smooth(1) + 2 * smooth(6)
    for day in range(shape[0]):
        season, cloud = np.sin(day / 58), smooth(6)
        values[day] = 10 * season + (1 + season / 3) * pattern + smooth(8) + rng.normal(0, 0.2, shape[1:])
        cloudy[day] = cloud > np.quantile(cloud, 1 - CLOUD)
    return values, cloudy


def measure(shape: tuple[int, int, int]) -> dict[str, Any]:
    import xarray as xr

    from torch_muygps.xarray import fill

    def cube(values: np.ndarray, cloudy: np.ndarray) -> xr.DataArray:
        days = np.datetime64("2024-01-01", "ns") + np.arange(len(values)) * np.timedelta64(1, "D")
        axes = {"time": days, "y": np.arange(values.shape[1]), "x": np.arange(values.shape[2])}
        return xr.DataArray(np.where(cloudy, np.nan, values), axes, tuple(axes))

    warnings.simplefilter("ignore")
    fill(cube(*scene((8, 30, 30))))  # Loads the compiled loops.
    values, cloudy = scene(shape)
    data, start = cube(values, cloudy), time.perf_counter()
    filled = fill(data)
    seconds, memory, truth = time.perf_counter() - start, peak_memory(), values[cloudy]
    mean, lower, upper = (filled[name].values[cloudy] for name in ("mean", "lower", "upper"))
    return {
        "stack": " x ".join(map(str, shape)),
        "seconds": round(seconds, 1),
        "peak GB": round(memory, 2),
        "RMSE": round(float(np.sqrt(np.mean((mean - truth) ** 2))), 3),
        "95% coverage": round(float(np.mean((lower <= truth) & (truth <= upper))), 3),
    }


def main() -> None:
    args = parser(__doc__).parse_args()
    write_table(
        args,
        "stack_speed",
        [in_new_process(measure, shape) for shape in ([(6, 20, 20)] if args.quick else SHAPES)],
    )


if __name__ == "__main__":
    main()
