"""Eleven public data sets, each split the way its users would meet gaps in it."""

import argparse
from typing import NamedTuple

import numpy as np
import pandas as pd
from common import data_file
from support.fields import Split


class Survey(NamedTuple):
    """Where a task's table is, its columns, and which rows are for testing."""

    file: str
    inputs: list[str]
    target: str
    quantity: str
    held_out: str
    lonlat: bool = False


SURVEYS = {
    "satellite": Survey(
        "heaton/satellite", ["Lon", "Lat"], "TrueTemp", "land surface temperature, °C", "the cloud mask"
    ),
    "ocean": Survey(
        "fields/argo2016", ["lon", "lat"], "temp100", "temperature at 100 dbar, °C", "20% at random", True
    ),
    "ocean in time": Survey("fields/argo2016", ["lon", "lat", "day"], "temp100", "the same", "20% at random"),
    "wind": Survey(
        "fields/jason3",
        ["lon", "lat", "time"],
        "windspeed",
        "wind speed along satellite tracks, m/s",
        "20% of five-minute legs",
    ),
    "rain": Survey(
        "fields/usprecip", ["lon", "lat"], "raw", "a month's rain in the USA, mm", "25% at random", True
    ),
    "ozone": Survey(
        "fields/ozone2", ["lon", "lat", "day"], "ozone", "daily ozone at stations, ppb", "20% of stations"
    ),
    "canopy": Survey("fields/bcef", ["x", "y"], "FCH", "forest height, m", "its own flight lines"),
    "houses": Survey("fields/lucas_house", ["x", "y"], "price", "sale price, dollars", "20% at random"),
    "ships": Survey(
        "fields/baja_bathymetry",
        ["longitude", "latitude"],
        "bathymetry_m",
        "depth along ships' tracks, m",
        "20% of runs of 400 soundings",
        True,
    ),
    "ore": Survey(
        "fields/walker_sample", ["x", "y"], "V", "the Walker Lake grade, ppm", "10,000 other sites"
    ),
    "Swiss rain": Survey(
        "fields/sic97", ["x", "y"], "rainfall", "a day's rain, 0.1 mm", "its own 367 stations"
    ),
}
_SOUNDINGS_PER_LEG = 400
_QUICK_ROWS = 600


def _draw(units: np.ndarray, share: float) -> np.ndarray:
    """Mark about this share of the units, each with all of its rows."""
    distinct, inverse = np.unique(units, return_inverse=True)
    return (np.random.default_rng(0).random(len(distinct)) < share)[inverse]


def load(args: argparse.Namespace, name: str) -> Split:
    """The task's training and test arrays. With ``--quick``, a few hundred rows."""
    survey = SURVEYS[name]
    rows = pd.read_csv(data_file(args, f"{survey.file}.csv")).dropna(subset=survey.target)
    if name == "rain":
        rows = rows[rows.infill == 1]  # The others are themselves estimates.
    if name == "ore":
        everywhere = pd.read_csv(data_file(args, "fields/walker_exhaustive.csv"))
        rows = pd.concat([rows.assign(test=0), everywhere.sample(10_000, random_state=0).assign(test=1)])
    number = np.arange(len(rows))
    match name:
        case "satellite":
            test = rows.MaskTemp.isna()
        case "wind":
            test = _draw(rows.time // 300, 0.2)
        case "ozone":
            test = _draw(rows.station, 0.2)
        case "ships":
            test = _draw(number // _SOUNDINGS_PER_LEG, 0.2)
        case "canopy":
            test = rows.holdout == 1
        case "ore" | "Swiss rain":
            test = rows.test == 1
        case _:
            test = _draw(number, 0.25 if name == "rain" else 0.2)
    x, y, test = rows[survey.inputs].to_numpy(float), rows[survey.target].to_numpy(float), np.asarray(test)
    parts = Split(x[~test], y[~test], x[test], y[test])
    return Split(*(part[:_QUICK_ROWS] for part in parts)) if args.quick else parts
