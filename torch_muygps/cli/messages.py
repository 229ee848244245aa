"""What the command line says on standard error."""

import sys
import warnings
from argparse import Namespace
from collections.abc import Sequence

from torch_muygps.errors import MuyGPWarning

STANDARD_OUTPUT = "standard output"


def say(message: str) -> None:
    """Write one line to standard error."""
    print(" ".join(message.splitlines()), file=sys.stderr, flush=True)


def report_progress(options: Namespace, message: str) -> None:
    """Say what is happening, unless the options ask for quiet."""
    if not options.quiet:
        say(message)


def warn(message: str) -> None:
    """Raise a warning, which ``main`` shows as one line."""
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
