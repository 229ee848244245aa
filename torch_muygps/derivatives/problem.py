"""The settings of a :class:`DerivativeGP`. Pickled models name this module, so it must not move."""

from dataclasses import dataclass

METHODS = ("auto", "exact", "dski", "dskip")
ALWAYS_DENSE = 6000  # Predictions from up to this many observations are by Cholesky, whatever CG would cost.
GRID_DIMENSIONS = 3
_EXACT_OBSERVATIONS = 2000
# D-SKIP has overtaken the exact method in up to five dimensions. In more, it was still slower at 10,000
# points, and its lead beyond the second count is extrapolated from the cost of the products.
_FEW_DIMENSIONS, _EXACT_POINTS = 5, (10_000, 50_000)


def choose_method(kernel: str, count: int, dim: int, observations: int) -> str:
    """Resolve ``"auto"`` for ``count`` points with ``observations`` values and partial derivatives."""
    if observations <= _EXACT_OBSERVATIONS:
        return "exact"
    if dim <= GRID_DIMENSIONS:
        return "dski"
    return "exact" if kernel == "spline" or count <= _EXACT_POINTS[dim > _FEW_DIMENSIONS] else "dskip"


@dataclass(frozen=True)
class Settings:
    """The options of :class:`DerivativeGP`, with ``method`` resolved."""

    kernel: str
    method: str
    grid_size: list[int] | None
    interpolation: str
    rank: int
    preconditioner_rank: int | None
    max_iterations: int
    # Files and pickles that lack these get the values that they were written under, and so the same results.
    dense_limit: int | None = ALWAYS_DENSE
    calibrate: bool = False
