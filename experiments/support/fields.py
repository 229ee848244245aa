"""Data sets with gaps, as training and test arrays."""

import argparse
import warnings
from typing import NamedTuple

import numpy as np
from common import data_file


class Split(NamedTuple):
    """Locations are ``n x d`` and values ``n``."""

    train_x: np.ndarray
    train_y: np.ndarray
    test_x: np.ndarray
    test_y: np.ndarray


def _heaton(args: argparse.Namespace, name: str) -> Split:
    import rdata

    with warnings.catch_warnings(action="ignore"):
        (table,) = rdata.read_rda(data_file(args, f"heaton/{name}.RData")).values()
    x = table[["Lon", "Lat"]].to_numpy(float)
    seen, truth = (table[column].to_numpy(float, na_value=np.nan) for column in ("MaskTemp", "TrueTemp"))
    used = np.isfinite(truth)
    if args.quick:
        used &= (x < np.quantile(x, 0.25, axis=0)).all(1)
    train, test = used & np.isfinite(seen), used & np.isnan(seen)
    return Split(x[train], seen[train], x[test], truth[test])


def satellite(args: argparse.Namespace) -> Split:
    """MODIS land surface temperature (Heaton et al., 2019), in degrees. One corner of it with ``--quick``."""
    return _heaton(args, "AllSatelliteTemps")


def simulated_temperatures(args: argparse.Namespace) -> Split:
    """The same study's simulated exponential field."""
    return _heaton(args, "AllSimulatedTemps")
