"""Timed conditional simulation on a square grid, by this package and by GSTools."""

from importlib import import_module
from typing import Any

import numpy as np
from support.measure import peak_gb, timed

NU, LENGTHSCALE, NUGGET = 0.5, 0.2, 0.0


def _problem(count: int, side: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    sites = np.random.default_rng(0).random((count, 2))
    return sites, np.sin(6 * sites).sum(1), np.linspace(0, 1, side)


def _row(name: str, count: int, side: int, draws: int, seconds: float) -> dict[str, Any]:
    sizes = {"observations": f"{count:,}", "nodes": f"{side**2:,}", "draws": draws}
    return {"library": name, **sizes, "seconds": seconds, "peak GB": peak_gb()}


def ours(count: int, side: int, draws: int) -> dict[str, Any]:
    """Building the model counts. A small run first takes loading out of the time."""
    model_class, (sites, values, axis) = import_module("torch_muygps").LocalMuyGP, _problem(count, side)
    grid = np.stack(np.meshgrid(axis, axis), -1).reshape(-1, 2)

    def work(nodes: np.ndarray) -> None:
        model = model_class(sites, values)
        model.set_hyperparameters(nu=NU, lengthscale=LENGTHSCALE, scale=1.0, nugget=NUGGET, mean=0.0)
        model.simulate(nodes, draws, seed=0, progress=False)

    work(grid[:5000])
    return _row("torch_muygps", count, side, draws, timed(lambda: work(grid)).seconds)


def gstools(count: int, side: int, draws: int) -> dict[str, Any]:
    """Simple kriging and the default 1,000 modes. The kriging is done once, in chunks, for all draws."""
    library, (sites, values, axis) = import_module("gstools"), _problem(count, side)

    def work() -> None:
        model = library.Exponential(dim=2, var=1.0, len_scale=LENGTHSCALE, nugget=NUGGET)
        field = library.CondSRF(library.krige.Simple(model, sites.T, values))
        field.set_pos([axis, axis], "structured")
        for seed in range(draws):
            field(seed=seed, store=[f"draw{seed}", False, True], chunk_size=20_000)

    return _row(f"GSTools {library.__version__}", count, side, draws, timed(work).seconds)
