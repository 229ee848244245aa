"""The ``params`` argument of ``fit``, which says what to train."""

from collections.abc import Sequence
from typing import Any

from torch_muygps._support.checks import check_choice
from torch_muygps.errors import InputError


def check_params(params: Any, known: Sequence[str]) -> list[str]:
    """Return the names in ``params``, which may be one name or several."""
    try:
        names = [params] if isinstance(params, str) else list(params)
    except TypeError:
        names = []
    if not names:
        raise InputError(f"params must name at least one of {', '.join(known)}, not {params!r}.")
    return [check_choice(name, "Each of params", known) for name in names]
