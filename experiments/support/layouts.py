"""Random problems with a known truth: a Matern field, on the kinds of layout that surveys have."""

from typing import NamedTuple

import numpy as np
from scipy import linalg
from scipy.spatial.distance import cdist

from torch_muygps import LocalMuyGP

LAYOUTS = ("scatter", "clusters", "lines", "grid with holes", "stations by time")
_WAVES, _QUERIES, _MOST_DENSE = 2000, 500, 3000


class Problem(NamedTuple):
    """``y`` is ``clean`` but for any outliers. The field has variance 1, and ``noise`` is a variance."""

    layout: str
    x: np.ndarray
    y: np.ndarray
    clean: np.ndarray
    queries: np.ndarray
    truth: np.ndarray
    nu: float
    lengthscale: np.ndarray
    noise: float


def _sites(layout: str, count: int, dim: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """About ``count`` sites in the unit cube, and the queries: a map, or for a grid its holes."""
    x, queries = rng.random((count, dim)), rng.random((_QUERIES, dim))
    if layout == "clusters":
        centres = rng.random((rng.integers(8, 40), dim))
        x = centres[rng.integers(len(centres), size=count)] + rng.normal(0, rng.uniform(0.01, 0.05), x.shape)
    elif layout == "lines":
        lines = rng.integers(6, 25)
        x[:, 1] = np.linspace(0, 1, lines)[np.arange(count) % lines] + 0.003 * np.sin(20 * x[:, 0])
    elif layout == "stations by time":
        stations = rng.random((max(8, round(count**0.5 * rng.uniform(0.5, 2))), dim))
        x, day = stations[np.arange(count) % len(stations)], np.arange(count) // len(stations)
        x[:, -1] = day / max(day.max(), 1)
    elif layout == "grid with holes":
        side = max(3, round((1.3 * count) ** (1 / dim)))
        nodes = np.indices([side] * dim).reshape(dim, -1).T / (side - 1)
        depth = cdist(nodes, rng.random((rng.integers(3, 30), dim))).min(1)
        order = depth.argsort()
        x, queries = (
            nodes[order[len(nodes) // 4 :]],
            rng.permutation(nodes[order[: len(nodes) // 4]])[:_QUERIES],
        )
    return x, queries


def random_problem(seed: int, most_rows: int = 20_000) -> Problem:
    """The layouts take turns, and every other round of them has outliers."""
    rng, layout = np.random.default_rng(seed), LAYOUTS[seed % len(LAYOUTS)]
    dim = int(rng.integers(2 if layout in ("lines", "stations by time") else 1, 5))
    x, queries = _sites(layout, round(np.exp(rng.uniform(np.log(30), np.log(most_rows)))), dim, rng)
    nu, noise = float(rng.choice([0.5, 1.5, 2.5])), float(10 ** rng.uniform(-1.5, -0.5)) ** 2
    lengthscale = 0.12 * dim**0.7 * np.exp(rng.normal(0, 0.3) + rng.normal(0, 0.3, dim))
    # Student-t frequencies with 2 nu degrees of freedom give the Matern correlation.
    waves = (
        rng.normal(size=(_WAVES, dim)) / np.sqrt(rng.chisquare(2 * nu, (_WAVES, 1)) / (2 * nu)) / lengthscale
    )
    phases, both = rng.uniform(0, 2 * np.pi, _WAVES), np.vstack([x, queries])
    field = np.concatenate([np.cos(part @ waves.T + phases).sum(1) for part in np.array_split(both, 10)])
    values = field * np.sqrt(2 / _WAVES) + rng.normal(0, noise**0.5, len(both))
    clean, y = values[: len(x)], values[: len(x)].copy()
    if seed // len(LAYOUTS) % 2:
        bad = rng.choice(len(x), min(rng.integers(1, 6), 1 + len(x) // 100), replace=False)
        y[bad] += rng.choice([-1, 1], len(bad)) * 10 ** rng.uniform(1.2, 3, len(bad))
    return Problem(layout, x, y, clean, queries, values[len(x) :], nu, lengthscale, noise)


def best_possible_mean(problem: Problem) -> np.ndarray:
    """That of the GP that knows the hyperparameters and sees no outlier: dense, or nearly so."""
    _, x, _, clean, queries, _, nu, lengthscale, noise = problem
    if len(x) > _MOST_DENSE:
        rule = "sectors" if x.shape[1] <= 3 else "nearest"
        model = LocalMuyGP(x / lengthscale, clean, nn_count=300, anisotropy="none", neighborhood=rule)
        model.set_hyperparameters(nu=nu, lengthscale=1.0, scale=1.0, nugget=noise, mean=0.0)
        return model.predict(queries / lengthscale).mean.numpy()

    def kernel(points: np.ndarray) -> np.ndarray:
        r = np.sqrt(2 * nu) * cdist(points / lengthscale, x / lengthscale)
        return (1 + (nu > 1) * r + (nu > 2) * r**2 / 3) * np.exp(-r)

    return kernel(queries) @ linalg.solve(kernel(x) + noise * np.eye(len(x)), clean, assume_a="pos")
