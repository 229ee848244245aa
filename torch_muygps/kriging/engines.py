"""Choosing an engine, and reporting the jitter that it needed."""

from collections.abc import Callable

import torch
from torch import Tensor

from torch_muygps.errors import BackendUnavailableError, JitterWarning, warn
from torch_muygps.kriging.batched import krige_batched
from torch_muygps.kriging.problem import Kriged

ENGINES = ("auto", "torch", "fused")
Engine = Callable[..., Kriged]
"""Takes a field, ``q x d`` queries, their ``q x k`` neighbours, whether to measure the ``roughness``, and the
queries' ``groups``. With those it predicts the field plus the group's offset, and without them the field."""

_ENTRIES_WORTH_COMPILING = 2e7


def choose_engine(
    name: str, *, is_matern: bool, device: torch.device, entries: float, repeatable: bool = False
) -> Engine:
    """Return the engine for a job of ``entries`` block entries in all.

    The engines round differently, and a fit magnifies that. So a ``repeatable`` choice ignores whether the
    fused engine happens to be compiled already.
    """
    fusable = is_matern and device.type == "cpu"
    if name == "fused" and not fusable:
        raise BackendUnavailableError(
            "engine='fused' needs torch_muygps.MaternKernel and data on the CPU. Use 'auto' or 'torch'."
        )
    if name == "torch" or not fusable:
        return krige_batched
    from torch_muygps.kriging.fused import fused_is_ready, krige_fused

    if name == "fused" or entries >= _ENTRIES_WORTH_COMPILING or (not repeatable and fused_is_ready()):
        return krige_fused
    return krige_batched


def warn_of_jitter(jitter: Tensor) -> None:
    """Warn once if any of the blocks needed jitter."""
    count = int(torch.count_nonzero(jitter))
    if count:
        warn(
            f"{count:,} of {jitter.numel():,} neighbourhoods were singular and got jitter of up to "
            f"{jitter.max().item():.0e} times the scale. Repeated or very close sites need a nugget.",
            JitterWarning,
            stacklevel=4,
        )
