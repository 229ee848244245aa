"""Made-up stacks of cloudy images, and the cost of filling them."""

import time
from typing import Any

import numpy as np
from scipy.ndimage import gaussian_filter
from support.measure import peak_gb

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


def time_filling(shape: tuple[int, int, int], on_dask: bool, warm_up: bool) -> dict[str, Any]:
    """Fill a ``scene``. A ``warm_up`` loads the compiled loops first."""
    import torch
    import xarray as xr

    from torch_muygps.xarray import fill

    def cube(values: np.ndarray, cloudy: np.ndarray) -> xr.DataArray:
        days = np.datetime64("2024-01-01", "ns") + np.arange(len(values)) * np.timedelta64(1, "D")
        axes = {"time": days, "y": np.arange(values.shape[1]), "x": np.arange(values.shape[2])}
        return xr.DataArray(np.where(cloudy, np.nan, values), axes, tuple(axes))

    if warm_up:
        fill(cube(*scene((8, 30, 30))))
    values, cloudy = scene(shape)
    data, start = cube(values, cloudy), time.perf_counter()
    filled = fill(data.chunk()).compute(num_workers=torch.get_num_threads()) if on_dask else fill(data)
    seconds, memory, truth = time.perf_counter() - start, peak_gb(), values[cloudy]
    mean, lower, upper = (filled[name].values[cloudy] for name in ("mean", "lower", "upper"))
    return {
        "stack": " x ".join(map(str, shape)) + ", on Dask" * on_dask,
        "seconds": round(seconds, 1),
        "peak GB": round(memory, 2),
        "RMSE": round(float(np.sqrt(np.mean((mean - truth) ** 2))), 3),
        "95% coverage": round(float(np.mean((lower <= truth) & (truth <= upper))), 3),
    }
