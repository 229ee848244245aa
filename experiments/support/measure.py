"""Time and memory of work done in a process of its own. Imports nothing heavy, so as not to add to either."""

import multiprocessing
import os
import re
import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from contextlib import suppress
from importlib import import_module
from pathlib import Path
from typing import Any, NamedTuple


class Timed(NamedTuple):
    """A result, and the wall-clock seconds that it took."""

    result: Any
    seconds: float


def timed(work: Callable[[], Any], repeats: int = 1) -> Timed:
    """Return the last result of ``work`` and its median time."""
    seconds = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = work()
        seconds.append(time.perf_counter() - start)
    return Timed(result, statistics.median(seconds))


def peak_gb() -> float:
    """The most memory that this process has held, in units of 10^9 bytes."""
    if sys.platform == "linux":  # There getrusage counts the parent's memory too.
        return int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0]) * 1024 / 1e9
    if sys.platform == "win32":
        return import_module("psutil").Process().memory_info().peak_wset / 1e9
    resource = import_module("resource")
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e9


def run_command(*words: object, with_cpu: bool = False) -> dict[str, float]:
    """Run ``torch-muygps`` in a process of its own, and return its time and its peak resident memory."""
    psutil, start, peak = import_module("psutil"), time.perf_counter(), 0
    before = os.times()
    process = psutil.Popen(command := [sys.executable, "-m", "torch_muygps", *map(str, words)])
    while process.poll() is None:
        with suppress(psutil.NoSuchProcess):
            peak = max(peak, process.memory_info().rss)
        time.sleep(0.01)
    if process.returncode:
        raise subprocess.CalledProcessError(process.returncode, command)
    cpu = {"CPU seconds": sum(os.times()[2:4]) - sum(before[2:4])} if with_cpu else {}
    return {"seconds": time.perf_counter() - start, **cpu, "peak GB": peak / 1e9}


def _call(name: str, *arguments: Any) -> Any:
    module, function = name.rsplit(".", 1)
    return getattr(import_module(f"support.{module}"), function)(*arguments)


def run(name: str, *arguments: Any, isolated: bool) -> Any:
    """Call ``"module.function"`` of this folder, in a new process if ``isolated``."""
    if not isolated:
        return _call(name, *arguments)
    with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_call, name, *arguments).result()
