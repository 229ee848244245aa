"""Converting between the units that coordinates come in."""

import math
import re

from torch_muygps.errors import InputError

_SIZES: dict[str, dict[str, float]] = {
    "length": {"m|met(er|re)s?": 1, "km|kilomet(er|re)s?": 1e3, "cm": 1e-2, "mm": 1e-3, "ft|feet": 0.3048},
    "angle": {"deg(ree)?s?_?(e|east|n|north)?": 1, "rad(ian)?s?": 180 / math.pi, "grads?": 0.9},
    "time": {"ns": 1e-9, "us": 1e-6, "ms": 1e-3, "s|seconds?": 1, "h|hours?": 3600, "days?": 86_400},
    "pressure": {"pa": 1, "hpa|mb|m(illi)?bars?": 100, "d(eci)?bars?": 1e4},
    "celsius": {"(deg(ree)?s?[_ ]?|°)c(elsius)?|celsius": 1},
}


def measure(units: str) -> tuple[str, float]:
    """What ``units`` such as "km" or "0.3048 metre" measure, and their size. Others are their own kind."""
    count, word = re.findall(r"^(\d[\d.]* )?(.*)", units.strip().lower())[0]
    for kind, sizes in _SIZES.items():
        for pattern, size in sizes.items():
            if re.fullmatch(pattern, word):
                return kind, size * float(count or 1)
    return units.strip().lower(), 1


def factor(units: str, wanted: str, name: str) -> float:
    """What turns the numbers of ``name`` into the ``wanted`` units. It is 1 if either is unknown."""
    (kind, size), (wanted_kind, wanted_size) = measure(units), measure(wanted)
    if kind and wanted_kind and kind != wanted_kind:
        raise InputError(f"{name} is in {units!r}, which cannot be converted to {wanted!r}.")
    return size / wanted_size if kind and wanted_kind else 1
