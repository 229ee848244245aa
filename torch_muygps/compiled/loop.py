"""Compile a loop on first use, and keep it on disk wherever that is possible."""

import hashlib
import pickle
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from typing import Any, Literal

import llvmlite.binding
import numba
from numba import types

from torch_muygps.errors import BackendUnavailableError

_OPTIONS: dict[str, Any] = {"error_model": "numpy", "no_cfunc_wrapper": True, "_nrt": False}
_INNER_OPTIONS: dict[str, Any] = _OPTIONS | {"no_cpython_wrapper": True}


def subroutine(function: Callable[..., Any]) -> Any:
    """Mark a function that only compiled code calls. It may not allocate."""
    return numba.njit(**_INNER_OPTIONS)(function)


def inlined(function: Callable[..., Any]) -> Any:
    """Mark a subroutine that must be inlined into its caller."""
    return numba.njit(forceinline=True, **_INNER_OPTIONS)(function)


def reads(ndim: int, dtype: Any = types.float64, layout: Literal["A", "C"] = "A") -> Any:
    """The type of an array that a loop only reads. By default it may have any strides."""
    return types.Array(dtype, ndim, layout, readonly=True)


def writes(ndim: int, dtype: Any = types.float64) -> Any:
    """The type of a contiguous array that a loop fills."""
    return types.Array(dtype, ndim, "C")


class Loop:
    """A function of fixed argument types that Python calls, and that releases the interpreter lock."""

    def __init__(self, function: Callable[..., Any], arguments: tuple[Any, ...]) -> None:
        # Numba's cache notices changes only to the function's own file. A digest of all else that the
        # machine code depends on goes into the name, so that a stale entry is never found.
        function.__qualname__ += "_" + _fingerprint(function.__module__)
        self._function, self._arguments = function, arguments

    def is_loaded(self) -> bool:
        """Whether this process has the machine code."""
        return "_compiled" in vars(self)

    def is_ready(self) -> bool:
        """Whether a call would need no compiler."""
        return self.is_loaded() or any(self._cache_files())

    def __call__(self, *arguments: Any) -> Any:
        return self._compiled(*arguments)

    @cached_property
    def _cache_folder(self) -> Path | None:
        if _jit_is_disabled():
            return None
        try:
            return Path(str(numba.njit(cache=True)(self._function).stats.cache_path))
        except RuntimeError:  # Neither the package's folder nor the user's cache can be written.
            return None

    def _cache_files(self) -> list[Path]:
        folder = self._cache_folder
        return list(folder.glob(f"*.{self._function.__qualname__}-*")) if folder else []

    @cached_property
    def _compiled(self) -> Any:
        if _jit_is_disabled():
            raise BackendUnavailableError(
                'NUMBA_DISABLE_JIT is set. Unset it, or use engine="torch" and neighbors="torch".'
            )
        if self._cache_folder:
            try:
                return numba.njit([self._arguments], nogil=True, cache=True, **_OPTIONS)(self._function)
            except (OSError, EOFError, pickle.UnpicklingError):  # A full disk, or a damaged file.
                for damaged in self._cache_files():
                    with suppress(OSError):
                        damaged.unlink()
        return numba.njit([self._arguments], nogil=True, **_OPTIONS)(self._function)


def loop(*arguments: Any) -> Callable[[Callable[..., Any]], Loop]:
    """Make a function a `Loop` with these argument types."""
    return lambda function: Loop(function, arguments)


def _jit_is_disabled() -> bool:
    return bool(getattr(numba.config, "DISABLE_JIT", False))


def _fingerprint(module: str) -> str:
    """Digest the tool chain, the processor, and the package's files that ``module`` takes names from."""
    digest = hashlib.sha256(f"{sys.version} {numba.__version__}".encode())
    digest.update(llvmlite.binding.get_host_cpu_name().encode())
    for source in sorted(_sources(module)):
        with suppress(OSError):  # A frozen program has no sources, and does not change.
            digest.update(Path(str(sys.modules[source].__file__)).read_bytes())
    return digest.hexdigest()[:10]


def _sources(module: str) -> set[str]:
    found, pending = set(), [module]
    while pending:
        name = pending.pop()
        if name not in found and name.startswith("torch_muygps."):
            found.add(name)
            for value in vars(sys.modules[name]).values():
                is_module = isinstance(value, type(sys))
                pending.append(value.__name__ if is_module else str(getattr(value, "__module__", "")))
    return found
