"""What the process may use of its machine: memory, threads and devices."""

import ctypes
import gc
import os
from collections.abc import Callable, Iterator
from contextlib import suppress
from itertools import product
from pathlib import Path

import psutil
import torch
from torch import Tensor

from torch_muygps.errors import BackendUnavailableError, InputError

_OWN_GROUPS, _GROUP_ROOT = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")
# By cgroup version: the files with the limits and the use, and the prefix of the file cache's entries.
_UNIFIED = (("memory.max", "memory.high"), "memory.current", "")
_LEGACY = (("memory.limit_in_bytes",), "memory.usage_in_bytes", "total_")
_ROWS_WORTH_RELEASING = 2**22
_unsettled_forks: list[None] = []


def release_memory(rows: int) -> None:
    """After work on very many ``rows``, hand back what cycles of references and glibc's heap still hold."""
    if rows >= _ROWS_WORTH_RELEASING:
        gc.collect()
        with suppress(OSError, AttributeError, TypeError):  # Other C libraries have no such call.
            ctypes.CDLL(None).malloc_trim(0)


def available_memory() -> float:
    """The bytes that can still be taken, within the host's memory, any container's and any ``ulimit``."""
    return max(
        0, min(psutil.virtual_memory().available, *_room_in_groups(), *_room_under_ulimits(), float("inf"))
    )


def _room_in_groups() -> Iterator[int]:
    """A limit on any group above the process's own binds it too."""
    with suppress(OSError):
        for _, controllers, name in (line.split(":", 2) for line in _OWN_GROUPS.read_text().splitlines()):
            if controllers and "memory" not in controllers.split(","):
                continue
            root, (limits, use, prefix) = (
                (_GROUP_ROOT / "memory", _LEGACY) if controllers else (_GROUP_ROOT, _UNIFIED)
            )
            own = Path(name.lstrip("/"))
            for folder, limit in product([root / part for part in (own, *own.parents)], limits):
                with suppress(OSError, ValueError):  # No such group is visible, or its limit is "max".
                    room = int((folder / limit).read_text()) - int((folder / use).read_text())
                    with suppress(OSError):
                        parts = dict(map(str.split, (folder / "memory.stat").read_text().splitlines()))
                        room += sum(
                            int(parts.get(f"{prefix}{age}_file", 0)) for age in ("active", "inactive")
                        )
                    yield room


def _room_under_ulimits() -> Iterator[int]:
    if hasattr(psutil, "RLIMIT_AS"):
        process = psutil.Process()
        use = process.memory_info()
        for kind, taken in ((psutil.RLIMIT_AS, use.vms), (psutil.RLIMIT_DATA, use.data)):
            if (limit := process.rlimit(kind)[0]) != psutil.RLIM_INFINITY:
                yield limit - taken


def settle_after_fork() -> None:
    """In a forked child, keep torch to one thread. It would wait for ever for its parent's others."""
    if _unsettled_forks:
        _unsettled_forks.clear()
        torch.set_num_threads(1)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=lambda: _unsettled_forks.append(None))


def check_device(device: torch.device, name: str) -> None:
    """Refuse a device that cannot compute in float64."""
    if device.type == "mps":
        raise BackendUnavailableError(
            f"{name} is on Apple's MPS, which has no float64. Use the CPU: .cpu(), or in Lightning "
            "Trainer(accelerator='cpu')."
        )


def check_conversion(convert: Callable[[Tensor], Tensor], like: Tensor) -> None:
    """Refuse a ``Module.to`` that would spoil a model whose data are ``like`` this, before it starts."""
    result = convert(like.new_zeros(1, dtype=torch.float32))
    check_device(result.device, "The model's new place")
    if result.dtype.itemsize < torch.float32.itemsize:
        raise InputError(
            f"The model holds its training data, which {result.dtype} would round for good. Keep it in "
            "float32 or float64. In Lightning, use a mixed precision such as 'bf16-mixed'."
        )
