"""Import pykeops silently. GPyTorch imports it too, so this module has to load first."""

import contextlib
import io
import os
import shutil
import sys
import sysconfig
from collections.abc import Iterator
from pathlib import Path

_SWITCHES = ("KEOPS_VERBOSE", "PYKEOPS_VERBOSE")


def _import_gpytorch_without_keops() -> None:
    """GPyTorch would try again, and it expects nothing but an ``ImportError``."""
    for name in [name for name in sys.modules if name.partition(".")[0] in ("pykeops", "keopscore")]:
        del sys.modules[name]
    sys.modules["pykeops"] = None  # type: ignore[assignment]
    try:
        import gpytorch  # noqa: F401
    finally:
        del sys.modules["pykeops"]


def _import_keops() -> str | None:
    """Return why pykeops cannot be imported, or None if it can."""
    unset = [name for name in _SWITCHES if name not in os.environ]
    os.environ.update(dict.fromkeys(unset, "0"))
    try:
        with contextlib.redirect_stdout(io.StringIO() if unset else sys.stdout):
            import pykeops.torch  # noqa: F401
    except (Exception, SystemExit) as error:  # KeOps probes the tool chain on import, and fails in many ways.
        _import_gpytorch_without_keops()
        return f"{type(error).__name__}: {error}"
    finally:
        for name in unset:
            del os.environ[name]
    return None


IMPORT_FAILURE = _import_keops()


def keops_unavailable(device_type: str = "cpu") -> str | None:
    """Return what KeOps lacks to run a formula on such a device, or None if it lacks nothing."""
    if IMPORT_FAILURE:
        return f"pykeops cannot be imported ({IMPORT_FAILURE})"
    from keopscore.config import config

    compiler = (config.get_cxx_compiler() or "").split()
    if not compiler or not shutil.which(compiler[0]):
        return "no C++ compiler was found (install g++, or name one in the CXX environment variable)"
    if not Path(sysconfig.get_path("include"), "Python.h").exists():
        return "the header Python.h is missing (install Python's development package, such as python3-dev)"
    from pykeops.config import gpu_available

    if device_type != "cpu" and not (device_type == "cuda" and gpu_available):
        return f"it has no support for {device_type} here"
    return None


@contextlib.contextmanager
def compiling_quietly() -> Iterator[None]:
    """Silence KeOps' progress messages in the block, in case another library imported it first."""
    import keopscore
    import pykeops

    before = pykeops.verbose, keopscore.verbose
    if not any(name in os.environ for name in _SWITCHES):
        pykeops.verbose = keopscore.verbose = False
    try:
        yield
    finally:
        pykeops.verbose, keopscore.verbose = before
