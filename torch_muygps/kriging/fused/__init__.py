"""The fused CPU engine: the kriging equations as one compiled, threaded loop over four queries at a time."""

from torch_muygps.kriging.fused.engine import (
    expand_fused,
    fused_is_ready,
    krige_fused,
    solve_fused,
    solve_shared_fused,
)

__all__ = ["expand_fused", "fused_is_ready", "krige_fused", "solve_fused", "solve_shared_fused"]
