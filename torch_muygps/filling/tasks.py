"""Running Dask tasks, on the current cluster or else on threads, and taking their results as they come."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import dask
import torch

from torch_muygps._support.machine import available_memory
from torch_muygps._support.progress import progress_bar
from torch_muygps.filling.tiles import Tiles


def run(
    tiles: Tiles, tasks: list, take: Callable[[int, Any], None], title: str, progress: bool | None
) -> None:
    """Call ``take`` in this thread with each task's number and result, which is then let go."""
    numbers = {task.key: number for number, task in enumerate(tasks)}
    with progress_bar(title, len(tasks), progress, unit="chunk") as bar:

        def finished(key: Any, result: Any, *_: Any) -> None:
            if key in numbers:
                take(numbers[key], result)
                bar.update()

        client: Any = getattr(dask.base.get_scheduler(), "__self__", None)
        if hasattr(client, "gather"):
            from distributed import as_completed

            futures = client.compute(tasks)
            try:
                for future in as_completed(futures, loop=client.loop):
                    finished(future.key, future.result())
                    future.release()
            finally:
                for future in futures:
                    future.release()
            return
        threads = dask.config.get("num_workers", None) or torch.get_num_threads()
        with ThreadPoolExecutor(max(1, min(threads, int(available_memory() // tiles.bytes_each)))) as pool:
            # Dask would keep the results that it is asked for until the end.
            ends, hooks = map(dask.delayed(type), tasks), [(None, None, None, finished, None)]
            dask.compute(*ends, scheduler="threads", pool=pool, callbacks=hooks)
