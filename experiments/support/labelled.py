"""Labelled data for the classification experiments."""

import argparse

import numpy as np
import pandas as pd
from common import data_file


def sdss(args: argparse.Namespace, quasars: bool = False) -> tuple[np.ndarray, np.ndarray]:
    """Four colours and the r magnitude, and the survey's class. The redshift would give the class away."""
    table = pd.read_csv(data_file(args, "sdss/skyserver.csv"))
    table = table if quasars else table[table["class"] != "QSO"]
    colours = -np.diff(table[list("ugriz")].to_numpy(), axis=1)
    return np.column_stack([colours, table["r"]]), table["class"].to_numpy(dtype=str)
