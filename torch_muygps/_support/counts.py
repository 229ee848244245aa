"""What each family's values must be. It needs no torch, so a mistake in a file is reported at once."""

from collections.abc import Iterator
from typing import Any

from torch_muygps.errors import InputError

SIZE_NAMES = {
    "poisson": "exposure",
    "negative_binomial": "exposure",
    "binomial": "trials",
    "hurdle": "exposure",
}
"""For each family, the argument that says how much was looked at."""


def named_sizes(family: str | None, exposure: Any, trials: Any) -> tuple[str, Any]:
    """The one of the two arguments that the family takes, and its value. The other must be None."""
    given, own = {"exposure": exposure, "trials": trials}, SIZE_NAMES.get(family or "", "")
    for name in (name for name, value in given.items() if value is not None and name != own):
        takers = " or ".join(repr(other) for other, its in SIZE_NAMES.items() if its == name)
        raise InputError(f"{name} goes with the family {takers}, which this model does not have.")
    return own, given.get(own)


def faults(family: str, values: Any, sizes: Any, name: str) -> Iterator[tuple[str, Any]]:
    """Each way in which the values, called ``name``, or their sizes can be wrong, with a mask of the rows.

    They are arrays or tensors of one shape, or None. NaN passes.
    """
    if sizes is not None:
        yield f"{SIZE_NAMES[family]} is zero or negative", sizes <= 0
        if family == "binomial":
            yield "trials is not a whole number", sizes % 1 > 0
    if values is not None:
        yield f"{name} is negative", values < 0
        if family != "hurdle":
            yield f"{name} is not a whole number", values % 1 > 0
        if family == "binomial":
            yield (
                f"{name} is above the number of trials (by default 1)",
                values > (1 if sizes is None else sizes),
            )
