"""The wording of errors, warnings and lines of progress."""

import sys
import warnings
from collections.abc import Sequence

from torch_muygps.errors import MuyGPWarning

STANDARD_OUTPUT = "standard output"


def say(message: str) -> None:
    """Write one line to standard error."""
    print(" ".join(message.splitlines()), file=sys.stderr, flush=True)  # noqa: T201


def warn(message: str) -> None:
    """Raise a warning, which the command line shows as one line."""
    warnings.warn(message, MuyGPWarning, stacklevel=2)


def quoted(text: object, width: int = 40) -> str:
    """Quote a user's text, shortened and with control characters made visible."""
    text = str(text)
    return repr(text if len(text) <= width else text[:width] + "...")


def listed(items: Sequence[object], most: int = 5) -> str:
    """Name the first few items, and count the rest."""
    more = f" and {len(items) - most:,} more" if len(items) > most else ""
    return ", ".join(str(item) for item in items[:most]) + more


def counted(count: int, noun: str) -> str:
    """Return, say, "1 row" or "1,200 rows"."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
