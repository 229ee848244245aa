"""Import pykeops silently. GPyTorch imports it too, so this module has to load first."""

import contextlib
import io
import os
import sys

_SWITCHES = ("KEOPS_VERBOSE", "PYKEOPS_VERBOSE")


def _import_keops() -> str | None:
    """Return why pykeops cannot be imported, or None if it can."""
    unset = [name for name in _SWITCHES if name not in os.environ]
    os.environ.update(dict.fromkeys(unset, "0"))
    try:
        with contextlib.redirect_stdout(io.StringIO() if unset else sys.stdout):
            import pykeops.torch  # noqa: F401
    except Exception as error:  # KeOps probes the tool chain on import, and fails in many ways.
        return f"{type(error).__name__}: {error}"
    finally:
        for name in unset:
            del os.environ[name]
    return None


IMPORT_FAILURE = _import_keops()
