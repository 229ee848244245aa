"""Run loops that release the interpreter lock on as many threads as torch uses, without any that spin."""

import ctypes
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from typing import TypeVar

import torch
from threadpoolctl import ThreadpoolController

Result = TypeVar("Result")

_lent: ContextVar[int | None] = ContextVar("lent threads", default=None)


def thread_count() -> int:
    """The threads that our own loops may use."""
    return _lent.get() or torch.get_num_threads()


@cache
def _thread_settings() -> tuple[ThreadpoolController, Callable[[int], int]]:
    """The OpenMP libraries, and MKL's setter for this thread, which returns the setting before."""
    openmp = ThreadpoolController().select(user_api="openmp")
    try:
        return openmp, ctypes.CDLL(torch._C.__file__).MKL_Set_Num_Threads_Local
    except (OSError, AttributeError):  # This build has no MKL.
        return openmp, int


@contextmanager
def serial_torch(threads: int | None = None) -> Iterator[None]:
    """Run torch's own operations on the calling thread alone, and ``map_slices`` on so many ``threads``.

    OpenMP's idle threads spin between small operations, and starve any other work on the machine. The
    settings belong to the calling thread, so no other is affected. By default ``map_slices`` keeps its count.
    """
    usual = thread_count()  # In a new thread, asking also sets torch up, which must come first.
    token, (openmp, set_mkl) = _lent.set(threads or usual), _thread_settings()
    before = set_mkl(1)
    try:
        with openmp.limit(limits=1):
            yield
    finally:
        set_mkl(before)
        _lent.reset(token)


def map_slices(task: Callable[[slice], Result], count: int, step: int) -> list[Result]:
    """Call ``task`` on consecutive slices of ``range(count)``, ``step`` long, and list its results in order.

    The slices do not depend on the number of threads, so neither does a sum over the results. No thread
    outlives the call, which keeps it safe to fork and to call from several threads.
    """
    starts = range(0, count, step)
    unclaimed = iter(starts)
    results: dict[int, Result] = {}
    failures: list[BaseException] = []

    def work() -> None:
        try:
            while not failures and (start := next(unclaimed, None)) is not None:
                results[start] = task(slice(start, start + step))
        except BaseException as failure:  # Also Ctrl-C, which must stop the other threads.
            failures.append(failure)

    helpers = [threading.Thread(target=work) for _ in range(min(thread_count(), len(starts)) - 1)]
    for helper in helpers:
        helper.start()
    work()
    for helper in helpers:
        helper.join()
    if failures:
        raise failures[0]
    return [results[start] for start in starts]
