"""Data sets with gaps, as training and test arrays."""

import argparse
import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd
from common import data_file
from scipy import linalg, special
from scipy.spatial.distance import cdist

from torch_muygps.datasets import elevation_with_gaps

LINE_NUGGET = 1e-10


class Split(NamedTuple):
    """Locations are ``n x d`` and values ``n``."""

    train_x: np.ndarray
    train_y: np.ndarray
    test_x: np.ndarray
    test_y: np.ndarray


def _heaton(args: argparse.Namespace, table: pd.DataFrame) -> Split:
    x = table[["Lon", "Lat"]].to_numpy(float)
    seen, truth = (table[column].to_numpy(float, na_value=np.nan) for column in ("MaskTemp", "TrueTemp"))
    used = np.isfinite(truth)
    if args.quick:
        used &= (x < np.quantile(x, 0.1, axis=0)).all(1)
    train, test = used & np.isfinite(seen), used & np.isnan(seen)
    return Split(x[train], seen[train], x[test], truth[test])


def satellite(args: argparse.Namespace) -> Split:
    """MODIS land surface temperature (Heaton et al., 2019), in degrees. One corner of it with ``--quick``."""
    return _heaton(args, pd.read_csv(data_file(args, "heaton/satellite.csv")))


def simulated_temperatures(args: argparse.Namespace) -> Split:
    """The same study's simulated exponential field."""
    import rdata

    with warnings.catch_warnings(action="ignore"):
        (table,) = rdata.read_rda(data_file(args, "heaton/AllSimulatedTemps.RData")).values()
    return _heaton(args, table)


def matern_lines(nu: float, rho: float, count: int, trials: int, seed: int) -> list[Split]:
    """Independent unit-variance fields on ``count`` evenly spaced points, alternately train and test.

    They are drawn with SciPy's Bessel function and a dense factorisation, and owe nothing to the package.
    """
    x = np.linspace(0, 1, count)
    z = np.sqrt(2 * nu) * x[1:] / rho
    column = np.r_[1 + LINE_NUGGET, 2 ** (1 - nu) / special.gamma(nu) * z**nu * special.kv(nu, z)]
    root = linalg.cholesky(linalg.toeplitz(column).T, lower=True, overwrite_a=True, check_finite=False)
    draws = np.random.default_rng(seed).normal(size=(trials, count)) @ root.T
    return [Split(x[::2, None], y[::2], x[1::2, None], y[1::2]) for y in draws]


def elevation(args: argparse.Namespace) -> Split:
    """The demo's elevation model under cloud-shaped gaps, in metres."""
    terrain = elevation_with_gaps(seed=0)
    parts = (terrain.train_X, terrain.train_Y, terrain.test_X, terrain.test_Y)
    return Split(*(np.asarray(part)[:: 150 if args.quick else 1] for part in parts))


def skewed_field(args: argparse.Namespace) -> Split:
    """A log-normal field with Student-t noise (3 degrees of freedom), at scattered sites with round gaps."""
    rng = np.random.default_rng(0)
    count, waves = (600, 100) if args.quick else (60_000, 2000)
    x = rng.random((count, 2))
    # Student-t frequencies with 2 nu degrees of freedom give the Matern with nu = 1.
    frequencies = rng.normal(size=(waves, 2)) / np.sqrt(rng.chisquare(2, (waves, 1)) / 2) / 0.03
    phases = rng.uniform(0, 2 * np.pi, waves)
    gaussian = np.concatenate(
        [np.cos(part @ frequencies.T + phases).sum(1) for part in np.array_split(x, 30)]
    )
    y = np.exp(0.75 * gaussian * np.sqrt(2 / waves)) + 0.05 * rng.standard_t(3, count)
    hidden = (cdist(x, rng.random((150, 2))) < rng.uniform(0.005, 0.04, 150)).any(1)
    return Split(x[~hidden], y[~hidden], x[hidden], y[hidden])
