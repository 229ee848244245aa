"""Messages between the ranks.

There is one kind of collective, in which each rank sends something to each. So a rank that fails can always
answer whichever collective the others are waiting in, and tell them why.
"""

import atexit
import io
import math
import os
import pickle
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from datetime import timedelta
from numbers import Real
from typing import Any, NamedTuple

import torch
import torch.distributed as dist
from torch import Tensor

from torch_muygps import errors
from torch_muygps.errors import InputError


class RankError(RuntimeError):
    """Another rank has died, has not answered in time, or has met an error that is not this package's."""


class _Failure(NamedTuple):
    kind: type[Exception]
    text: str


class _FailedElsewhere(Exception):
    """Carries another rank's error past any handler that would go on without that rank."""


class _Packer(pickle.Pickler):
    def persistent_id(self, value: Any) -> Any:
        # Torch's own pickle would send the whole base of a view, and its device.
        return value.detach().cpu().numpy() if isinstance(value, Tensor) else None


class _Unpacker(pickle.Unpickler):
    device: torch.device

    def persistent_load(self, array: Any) -> Tensor:
        return torch.from_numpy(array).to(self.device)


def _pack(message: Any) -> Tensor:
    _Packer(stream := io.BytesIO(), pickle.HIGHEST_PROTOCOL).dump(message)
    return torch.frombuffer(stream.getbuffer(), dtype=torch.uint8)


class Ranks:
    """All processes of the job, on a gloo group of their own, or just this one if there is no job."""

    def __init__(self, timeout: float) -> None:
        self.rank, self.size = (dist.get_rank(), dist.get_world_size()) if _has_job() else (0, 1)
        self._timeout, self._device = timeout, torch.device("cpu")
        self._group: Any = None
        if self.size > 1:
            if dist.get_backend() == "gloo":  # A new group would wait for a dead rank until the timeout.
                dist.monitored_barrier(timeout=timedelta(seconds=timeout))
            self._group = dist.new_group(backend="gloo", timeout=timedelta(seconds=timeout))

    @property
    def is_closed(self) -> bool:
        return self.size > 1 and self._group is None

    def close(self) -> None:
        """Hang up, so that no other rank waits for this one."""
        group, self._group = self._group, None
        if group is not None and _has_job():
            with suppress(ValueError):  # It belonged to a job that has ended.
                dist.destroy_process_group(group)

    def pieces(self, count: int, step: int = 1) -> list[slice]:
        """Cut ``count`` rows into a run for each rank, at multiples of ``step``."""
        steps = math.ceil(count / step)
        ends = [min(count, step * math.ceil(steps * rank / self.size)) for rank in range(self.size + 1)]
        return list(map(slice, ends, ends[1:]))

    def exchange(self, messages: Sequence[Any]) -> list[Any]:
        """Send ``messages[r]`` to each rank ``r``, and return what each has sent here."""
        received = self._exchange(messages)
        for rank, message in enumerate(received):
            if isinstance(message, _Failure):
                raise _FailedElsewhere(message.kind(f"On rank {rank}: {message.text}"))
        return received

    def share(self, message: Any) -> list[Any]:
        """Return every rank's ``message``."""
        return self.exchange([message] * self.size)

    def _exchange(self, messages: Sequence[Any]) -> list[Any]:
        if self.size == 1:
            return list(messages)
        if self.is_closed:
            raise RankError("This model has lost contact with the other ranks. Build it anew on all of them.")
        outgoing = [None if rank == self.rank else message for rank, message in enumerate(messages)]
        distinct = {id(message): message for message in outgoing}
        packed = {key: _pack(message) for key, message in distinct.items()}
        parts = [packed[id(message)] for message in outgoing]
        try:
            parts = self._transmit(parts)
        except RuntimeError as error:
            cause = str(error)
        else:
            return [messages[r] if r == self.rank else self._unpack(part) for r, part in enumerate(parts)]
        self.close()  # Outside the handler, whose traceback would keep the connections open.
        raise RankError(
            f"Rank {self.rank} has lost contact with another rank, which has ended or has not answered "
            f"within timeout={self._timeout:g} seconds. Every rank must make the same calls. ({cause})"
        )

    def _transmit(self, parts: list[Tensor]) -> list[Tensor]:
        sizes = torch.tensor([len(part) for part in parts], device="cpu")
        expected = torch.empty_like(sizes)
        dist.all_to_all_single(expected, sizes, group=self._group)
        incoming = parts[0].new_empty(int(expected.sum()))
        dist.all_to_all_single(incoming, torch.cat(parts), expected.tolist(), sizes.tolist(), self._group)
        return list(incoming.split(expected.tolist()))

    def _unpack(self, part: Tensor) -> Any:
        reader = _Unpacker(io.BytesIO(part.numpy().data))
        reader.device = self._device
        return reader.load()

    @contextmanager
    def together(self, device: torch.device) -> Iterator[None]:
        """Run a block on all ranks. If it fails on one it fails on all. Tensors arrive on ``device``."""
        self._device = device
        try:
            yield
            self.share(None)
        except _FailedElsewhere as failure:
            raise failure.args[0] from None
        except Exception as error:
            is_ours = type(error).__module__ == errors.__name__ and not isinstance(error, Warning)
            report = _Failure(type(error), str(error)) if is_ours else _Failure(RankError, repr(error))
            with suppress(RankError):
                self._exchange([report] * self.size)
            raise
        except BaseException:  # An interrupt can fall in the middle of a message.
            self.close()
            raise


_joined: dict[float, tuple[Any, Ranks]] = {}


def _has_job() -> bool:
    return dist.is_available() and dist.is_initialized()


def _leave(started_here: bool) -> None:
    """Gloo's threads can abort an interpreter that ends around them."""
    while _joined:
        _joined.popitem()[1][1].close()
    if started_here and _has_job():
        dist.destroy_process_group()


def join(timeout: Any) -> Ranks:
    """Connect to the other ranks. All models with the same ``timeout`` share the connections."""
    if isinstance(timeout, bool) or not isinstance(timeout, Real) or not 0 < float(timeout) < 1e9:
        raise InputError(f"timeout must be a positive, finite number of seconds, not {timeout!r}.")
    seconds = float(timeout)
    try:
        if not _has_job():
            if os.environ.get("WORLD_SIZE", "1") == "1":
                return Ranks(seconds)
            dist.init_process_group("gloo", timeout=timedelta(seconds=seconds))
            atexit.register(_leave, started_here=True)
        job, ranks = _joined.get(seconds, (None, None))
        if ranks is None or ranks.is_closed or job is not dist.group.WORLD:
            ranks = Ranks(seconds)
            _joined[seconds] = dist.group.WORLD, ranks
            atexit.register(_leave, started_here=False)
    except RuntimeError as error:
        raise RankError(
            f"Another rank has ended, or has not connected within timeout={seconds:g} seconds. Every rank "
            f"must build the model. ({error})"
        ) from error
    return ranks
