"""The package's exceptions and warnings."""

import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_filter_lock = threading.RLock()
_muted: ContextVar[tuple[type[Warning], ...]] = ContextVar("muted", default=())


class InputError(ValueError):
    """An argument is unusable. The message names the argument and the cause."""


class MemoryLimitError(InputError, MemoryError):
    """A request cannot fit in memory. Raised before anything is allocated."""


class WholeRasterError(InputError):
    """A request needs all of a raster in memory, and cannot be met in chunks."""


class ModelFileError(InputError):
    """A file is not a whole model file that this version can read."""


class BackendUnavailableError(RuntimeError):
    """A back end that was asked for by name cannot run here."""


class NumericalError(ArithmeticError):
    """A computation has no trustworthy answer."""


class MuyGPWarning(UserWarning):
    """Base of every warning of this package."""


class JitterWarning(MuyGPWarning):
    """Jitter was added to a covariance matrix that could not be factorised without it."""


class ConvergenceWarning(MuyGPWarning):
    """A fit or a solve stopped short of its tolerance."""


class ExtrapolationWarning(MuyGPWarning):
    """Queries lie much farther from the data than anything that the fit has checked."""


class OutlierWarning(MuyGPWarning):
    """Some readings lie so far from their neighbours that the fit left them out."""


class AccuracyWarning(MuyGPWarning):
    """An approximation is too coarse for the problem at hand."""


def warn(message: str, category: type[Warning], stacklevel: int) -> None:
    """``warnings.warn``, unless this thread has ``muted`` the category."""
    if not issubclass(category, _muted.get()):
        warnings.warn(message, category, stacklevel=stacklevel + 1)


@contextmanager
def muted(*categories: type[Warning]) -> Iterator[None]:
    """Drop these warnings of ``warn`` inside the block, in this thread alone."""
    token = _muted.set(_muted.get() + categories)
    try:
        yield
    finally:
        _muted.reset(token)


@contextmanager
def filtered(*categories: type[Warning]) -> Iterator[None]:
    """Ignore other libraries' warnings inside a short block.

    All threads share the filters, so they take turns: blocks that overlapped would leave them changed.
    """
    with _filter_lock, warnings.catch_warnings():
        for category in categories:
            warnings.simplefilter("ignore", category)
        yield
