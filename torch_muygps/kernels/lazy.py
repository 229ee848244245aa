"""Products with a kernel matrix that is never stored: by KeOps, or tile by tile in torch."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from torch_muygps._support.quiet_keops import compiling_quietly, keops_unavailable
from torch_muygps.errors import BackendUnavailableError
from torch_muygps.kernels.correlation import closed_form_nu
from torch_muygps.kernels.mixture import gaussian_mixture

# KeOps compiles once for each length of a vector, so lengths are rounded up.
_TERMS_STEP = 64
_WIDTHS = (1, 8, 64)
_ENTRIES_WORTH_COMPILING = {"cpu": 1e9, "cuda": 1e7}
_CPU_TILE, _GPU_TILE = 512, 8192


def lazy_matern(x1: Tensor, x2: Tensor, nu: Tensor) -> Any:
    """The Matern correlations between scaled ``n x d`` and ``m x d`` points, as a KeOps ``LazyTensor``.

    It is differentiable in the points, and once in the scalar ``nu``.
    """
    if reason := keops_unavailable(x1.device.type):
        raise BackendUnavailableError(f"KeOps cannot run: {reason}.")
    from pykeops.torch import LazyTensor

    squared = LazyTensor(x1.contiguous()[:, None]).sqdist(LazyTensor(x2.contiguous()[None]))
    known = closed_form_nu(nu)
    if known == math.inf:
        return (-squared / 2).exp()
    if known is not None:
        z = (round(2 * known) * squared).sqrt()
        return {0.5: 1, 1.5: 1 + z, 2.5: 1 + z + 5 * squared / 3}[known] * (-z).exp()
    rates, weights = (torch.from_numpy(part).to(x1) for part in gaussian_mixture(nu.item()))
    if nu.requires_grad and nu.isfinite():
        weights = weights + (nu - nu.detach()) * torch.from_numpy(gaussian_mixture(nu.item(), 1)[1]).to(x1)
    padding = (0, -len(rates) % _TERMS_STEP)
    rates, padded = (LazyTensor(torch.nn.functional.pad(part, padding)) for part in (rates, weights))
    # For nu < 1 the mixture lacks its highest rates, whose Gaussians count only at zero distance.
    at_zero = LazyTensor((1 - weights.sum()).reshape(1))
    return ((-squared * rates).exp() | padded) + at_zero * (-squared).step()


def keops_product(x1: Tensor, x2: Tensor, nu: Tensor, columns: Tensor) -> Tensor:
    """Multiply ``lazy_matern(x1, x2, nu)`` by ``m x c`` columns."""
    matrix, parts = lazy_matern(x1, x2, nu), []
    for part in columns.split(_WIDTHS[-1], dim=1):
        count = part.shape[1]
        padded = torch.nn.functional.pad(part, (0, min(w for w in _WIDTHS if w >= count) - count))
        try:
            with compiling_quietly():
                parts.append((matrix @ padded.contiguous())[:, :count])
        except (ImportError, OSError) as error:
            raise BackendUnavailableError(f"KeOps failed to compile a kernel product ({error}).") from error
    return torch.cat(parts, dim=1)


def keops_is_faster(entries: float, nu: Tensor, device: torch.device) -> bool:
    """Whether KeOps beats tiles on a matrix of ``entries``, its compiler included.

    Without a closed form it sums a hundred or more exponentials per entry. A GPU hides that cost, but on a
    CPU the table behind ``matern`` is many times faster.
    """
    if entries < _ENTRIES_WORTH_COMPILING.get(device.type, math.inf) or keops_unavailable(device.type):
        return False
    return device.type != "cpu" or closed_form_nu(nu) is not None


def tiled_product(
    kernel: Callable[[Tensor, Tensor], Tensor], x1: Tensor, x2: Tensor, columns: Tensor
) -> Tensor:
    """Multiply ``kernel(x1, x2)`` by ``m x c`` columns, a tile at a time, under autograd too."""
    size = _CPU_TILE if x1.device.type == "cpu" else _GPU_TILE

    def tile(rows: Tensor, others: Tensor, part: Tensor) -> Tensor:
        return kernel(rows, others) @ part

    def strip(rows: Tensor) -> Tensor:
        total = columns.new_zeros(len(rows), columns.shape[1])
        for others, part in zip(x2.split(size), columns.split(size), strict=True):
            total = total + recomputed(tile, rows, others, part)
        return total

    return torch.cat([recomputed(strip, rows) for rows in x1.split(size)])


def recomputed(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call ``function``. Autograd keeps nothing of its work, and repeats it for the backward pass."""
    if not torch.is_grad_enabled():
        return function(*arguments)
    return checkpoint(function, *arguments, use_reentrant=False, preserve_rng_state=False)
