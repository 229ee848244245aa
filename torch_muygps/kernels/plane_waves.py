"""Sums of many plane waves at many points, in compiled code: several times faster than torch's sine."""

import math

import numpy as np

from torch_muygps.compiled.blas import serial_blas
from torch_muygps.compiled.loop import inlined, loop, reads, writes
from torch_muygps.compiled.threads import map_slices

_ROWS_PER_TASK, _ROWS_IN_CACHE = 1024, 32
# Taylor series in r of sin(pi r) / r and cos(pi r), highest power first. They are exact for |r| <= 1/2.
_SINE, _COSINE = (
    tuple((-1) ** k * math.pi ** (2 * k + odd) / math.factorial(2 * k + odd) for k in range(10, -1, -1))
    for odd in (1, 0)
)


def sum_waves(points: np.ndarray, frequencies: np.ndarray, amplitudes: np.ndarray) -> np.ndarray:
    """``[cos(points @ frequencies), sin(points @ frequencies)] @ amplitudes``, whose shape is ``2 F x c``."""
    cycles, sums = (
        np.ascontiguousarray(frequencies / (2 * math.pi)),
        np.empty((len(points), amplitudes.shape[1])),
    )

    def task(rows: slice) -> None:
        basis = np.empty((_ROWS_IN_CACHE, len(amplitudes)))
        for start in range(rows.start, min(rows.stop, len(points)), _ROWS_IN_CACHE):
            part = points[start : start + _ROWS_IN_CACHE]
            fill_basis(part, cycles, basis)
            np.dot(basis[: len(part)], amplitudes, out=sums[start : start + _ROWS_IN_CACHE])

    with serial_blas():
        map_slices(task, len(points), _ROWS_PER_TASK)
    return sums


@inlined
def _series(c: tuple[float, ...], x: float) -> float:
    x2 = x * x
    odd = (((c[1] * x2 + c[3]) * x2 + c[5]) * x2 + c[7]) * x2 + c[9]
    return ((((c[0] * x2 + c[2]) * x2 + c[4]) * x2 + c[6]) * x2 + c[8]) * x2 + c[10] + odd * x


@loop(reads(2), reads(2, layout="C"), writes(2))
def fill_basis(points: np.ndarray, cycles: np.ndarray, basis: np.ndarray) -> None:
    """Write each point's cosines and then its sines into a row of ``basis``."""
    count = cycles.shape[1]
    for row in range(len(points)):
        cosines, sines = basis[row, :count], basis[row, count:]
        for wave in range(count):
            cosines[wave] = 0.0
        for axis in range(len(cycles)):
            along, own = points[row, axis], cycles[axis]
            for wave in range(count):
                cosines[wave] += along * own[wave]
        for wave in range(count):
            turn = cosines[wave] - np.rint(cosines[wave])
            square = turn * turn
            sine, cosine = turn * _series(_SINE, square), _series(_COSINE, square)  # Of half the angle.
            cosines[wave], sines[wave] = 1 - 2 * sine * sine, 2 * sine * cosine
