"""Run loops that release the interpreter lock on as many threads as torch uses."""

import threading
from collections.abc import Callable
from typing import TypeVar

import torch

Result = TypeVar("Result")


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

    helpers = [threading.Thread(target=work) for _ in range(min(torch.get_num_threads(), len(starts)) - 1)]
    for helper in helpers:
        helper.start()
    work()
    for helper in helpers:
        helper.join()
    if failures:
        raise failures[0]
    return [results[start] for start in starts]
