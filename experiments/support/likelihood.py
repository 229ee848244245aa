"""What the likelihood experiments share: their data, and a fit that keeps its warnings in the report."""

import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from torch_muygps import fit
from torch_muygps.errors import MuyGPWarning


def read_design(path: Path) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """Return a table's inputs, ``n x d``, and its outputs by name."""
    names = path.read_text().partition("\n")[0].split(",")
    columns = dict(zip(names, np.loadtxt(path, delimiter=",", skiprows=1).T, strict=True))
    inputs = np.stack([column for name, column in columns.items() if name.startswith("x")], 1)
    return inputs, {name: column for name, column in columns.items() if name.startswith(("f_", "g_"))}


def timed_fit(model: Any, **options: Any) -> tuple[Any, float]:
    """Return the report of a fit, and its processor seconds."""
    start = time.process_time()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", MuyGPWarning)
        report = fit(model, **options)
    return report, time.process_time() - start
