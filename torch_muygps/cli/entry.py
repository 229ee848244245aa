"""Runs a command, and turns whatever stops it into one line and an exit status."""

import gc
import os
import re
import signal
import sys
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, redirect_stdout
from typing import Any, NoReturn, TextIO

from torch_muygps._support.files import naming_when_full
from torch_muygps.cli.options import PROGRAM, UsageError, parse_options
from torch_muygps.cli.paths import check_paths
from torch_muygps.errors import BackendUnavailableError, InputError, MuyGPWarning, NumericalError
from torch_muygps.io.messages import STANDARD_OUTPUT, say

_OBJECTS_BETWEEN_COLLECTIONS = 200_000
_EXTRAS = {
    "raster": ("xarray", "cf_xarray", "netCDF4", "cftime", "rasterio", "pyproj"),
    "dask": ("dask", "distributed", "zarr"),
    "vector": ("geopandas", "pyogrio", "shapely"),
}
# The library's advice names its arguments, and here the user has options instead.
_OPTION_FOR = {
    r"fit\(model, predict_at=X\) trains": "fill and fit --predict-at train",
    r"\bnn_count( or chunk_size)?": "--neighbors",
    r"\btrain_X\b": "--inputs",
    r"\btrain_Y\b": "--target",
    r"\b(design|folds)='?(\w+)'?": r"--\1 \2",
}


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command line, and return its exit status."""
    stdout = sys.stdout
    try:
        options = parse_options(arguments)
        check_paths(options)
        # Whatever a dependency prints must not end up inside a table.
        with _warnings_as_lines(), _terminate_as_interrupt(), redirect_stdout(sys.stderr):
            from torch_muygps.cli.commands import COMMANDS

            COMMANDS[options.command](options, stdout)
            with naming_when_full(STANDARD_OUTPUT):
                stdout.flush()
    except UsageError as error:
        return _fail(str(error), 2)
    except KeyboardInterrupt:
        return _fail("interrupted.", 130)
    except BrokenPipeError:
        _abandon(stdout)  # The reader, such as head, has seen enough.
        return 141
    except (InputError, NumericalError, BackendUnavailableError) as error:
        return _fail(_in_options(error), 1)
    except ImportError as error:
        if not (extra := next((name for name, own in _EXTRAS.items() if error.name in own), None)):
            raise
        return _fail(f"{error.name} is missing: pip install 'torch_muygps[{extra}]'.", 1)
    except OSError as error:
        if error.filename == STANDARD_OUTPUT:
            _abandon(stdout)
        return _fail(f"{error.filename}: {error.strerror}." if error.filename else str(error), 1)
    except MemoryError:
        return _fail("out of memory. Use a smaller table or grid, or fewer --neighbors.", 1)
    return 0


def run() -> NoReturn:
    """Be the whole process. Its imports make a million objects, which the collector can leave alone."""
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    status = main()
    gc.freeze()
    raise SystemExit(status)


def _abandon(stdout: TextIO) -> None:
    """Give up on what is left to write, or Python would complain when it flushes at exit."""
    os.dup2(os.open(os.devnull, os.O_WRONLY), stdout.fileno())


def _fail(message: str, status: int) -> int:
    say(f"{PROGRAM}: error: {message}")
    return status


def _in_options(message: object) -> str:
    text = str(message)
    for pattern, option in _OPTION_FOR.items():
        text = re.sub(pattern, option, text)
    return text


@contextmanager
def _warnings_as_lines() -> Iterator[None]:
    def show(message: Warning | str, *_: Any, **__: Any) -> None:
        say(f"{PROGRAM}: warning: {_in_options(message)}")

    with warnings.catch_warnings():
        warnings.simplefilter("default", MuyGPWarning)
        warnings.showwarning = show
        yield


@contextmanager
def _terminate_as_interrupt() -> Iterator[None]:
    """Let a scheduler's SIGTERM unwind the stack, so that no half-written draft stays behind."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    usual = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, usual)
