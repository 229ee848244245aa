"""Coordinates as maps spell them: 92.8W, N35.2, 92°48'30"W."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from torch_muygps.io.tables.header import folded

AXES = {"longitude": "ew", "latitude": "ns"}

_PART = r"\d{1,2}(?:[.,]\d*)?"
_ANGLE = re.compile(
    rf"""(?P<before>[nsew])?\s*(?P<sign>[-+])?(?P<degrees>\d{{1,3}}(?:[.,]\d*)?)
    (?:(?:\s*[°º˚d:]\s*|\s+|-)(?P<minutes>{_PART})
        (?:(?:\s*['\u2019\u2032:]\s*|\s+|-)(?P<seconds>{_PART})\s*(?:["\u201d\u2033]|['\u2019\u2032]{{2}})?
        |\s*['\u2019\u2032]?)
    |\s*[°º˚]?)\s*(?P<after>[nsew])?""",
    re.VERBOSE | re.ASCII,
)


class Angles(NamedTuple):
    """Signed degrees, with NaN for a cell that is no angle; hemisphere letters; which have a degree sign."""

    degrees: np.ndarray
    letters: np.ndarray
    marked: np.ndarray

    def on(self, axis: str) -> np.ndarray:
        """Which cells have a letter of ``axis``."""
        return np.isin(self.letters, list(AXES[axis]))


def axis_of(name: str) -> str | None:
    """Return the axis that a column's name speaks of, if any."""
    found = re.search(r"\b(?:(lon|long|lng|longitude)|lat|latitude)\b", folded(name))
    return None if found is None else "longitude" if found[1] else "latitude"


def read_angles(cells: Sequence[str]) -> Angles:
    """Read lower-case ``cells`` as angles."""
    angles = [_angle(cell) for cell in cells]
    return Angles(
        np.array([degrees for degrees, _ in angles], float),
        np.array([letter for _, letter in angles], "U1"),
        np.array([bool(re.search("[°º˚]", cell)) for cell in cells], bool),
    )


def _angle(cell: str) -> tuple[float, str]:
    match = _ANGLE.fullmatch(cell.replace("\u00a0", " "))
    if match is None:
        return np.nan, ""
    directions = [part for part in match.group("before", "sign", "after") if part]
    parts = [float(part.replace(",", ".")) for part in match.group("degrees", "minutes", "seconds") if part]
    if len(directions) > 1 or any(part >= 60 for part in parts[1:]) or any(part % 1 for part in parts[:-1]):
        return np.nan, ""
    direction = "".join(directions)
    degrees = sum(part / 60**place for place, part in enumerate(parts))
    return -degrees if direction in ("-", "s", "w") else degrees, direction.strip("+-")
