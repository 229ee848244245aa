"""Keep NumPy's and SciPy's own BLAS threads from competing with ours."""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache

from threadpoolctl import ThreadpoolController

_lock, _limit = threading.Lock(), ExitStack()
_holders: list[None] = []


@cache
def _libraries() -> ThreadpoolController:
    return ThreadpoolController().select(prefix="libscipy_openblas")  # Not torch's, which does real work.


@contextmanager
def serial_blas() -> Iterator[None]:
    """Run those libraries on one thread, until the last of any overlapping blocks ends.

    After each tiny product in an optimiser their threads spin, which costs a fit a quarter of its time.
    """
    with _lock:
        if not _holders:
            _limit.enter_context(_libraries().limit(limits=1))
        _holders.append(None)
    try:
        yield
    finally:
        with _lock:
            _holders.pop()
            if not _holders:
                _limit.close()
