"""The Matern correlation of a squared distance, with autograd, in plain torch."""

import math
from typing import Any

import torch
from torch import Tensor

from torch_muygps.errors import InputError
from torch_muygps.kernels.table import (
    CELL_MASK,
    CELL_SHIFT,
    CUSP_NU,
    FIRST_CELL,
    HALF_CELL,
    SMALLEST,
    matern_table,
)

_ENTRIES_IN_CACHE = 2**16
_POLYNOMIAL_FACTORS = {0.5: (1.0,), 1.5: (1.0, 1.0), 2.5: (1 / 3, 1.0, 1.0)}
CLOSED_FORMS = (*_POLYNOMIAL_FACTORS, math.inf)


def matern(squared_distance: Tensor, nu: Tensor | float) -> Tensor:
    """Evaluate the Matern correlation elementwise, to about 1e-13.

    ``matern(r^2) = 2^(1 - nu) / Gamma(nu) * z^nu * K_nu(z)``, with ``z = sqrt(2 nu) r``.

    Args:
        squared_distance: Squared distances in units of the lengthscale, of any shape.
        nu: The smoothness, a positive scalar. Infinity gives the squared exponential.

    Returns:
        Correlations of the same shape and dtype, differentiable in both arguments. Gradients are finite
        at zero distance.
    """
    nu = torch.as_tensor(nu, dtype=torch.float64, device=squared_distance.device).reshape(())
    smoothness = nu.item()
    if not smoothness > 0:
        raise InputError(f"nu must be positive, not {smoothness}.")
    s = squared_distance.double()
    if (known := closed_form_nu(nu)) is not None:
        correlation = _closed_form(s, known)
    else:
        correlation = _Tabulated.apply(s, nu, 0, 0)
        if s.numel() and not s.detach().amin() >= SMALLEST:
            tiny = s < SMALLEST
            correlation = correlation.masked_scatter(tiny, below_table(s[tiny], nu))
    return correlation.to(squared_distance.dtype if squared_distance.is_floating_point() else s.dtype)


def below_table(s: Tensor, nu: Tensor) -> Tensor:
    """The correlation at squared distances too small for the table: two terms of its series."""
    if nu >= CUSP_NU:
        # The value rounds to 1, but the second term gives autograd the right slope.
        return 1 - s * (0.5 / (1 - 1 / nu.detach()) if nu > 1 else 0)
    apart = s > 0
    log_drop = torch.lgamma(1 - nu) - torch.lgamma(1 + nu) + nu * ((nu / 2).log() + s.where(apart, 1).log())
    return 1 - apart * log_drop.exp()


def closed_form_nu(nu: Tensor) -> float | None:
    """Return the smoothness with a closed form that ``nu`` equals, unless autograd needs to see ``nu``."""
    if nu.requires_grad and torch.is_grad_enabled():
        return None
    # A kernel stores the logarithm of nu, so the value may be off in its last digit.
    value = nu.item()
    return next((known for known in CLOSED_FORMS if math.isclose(value, known, rel_tol=1e-15)), None)


def _closed_form(s: Tensor, nu: float) -> Tensor:
    if math.isinf(nu):
        return torch.exp(-s / 2)
    z = (2 * nu * s.clamp(1e-200, 1e200)).sqrt()
    polynomial: Tensor | float = _POLYNOMIAL_FACTORS[nu][0]
    for factor in _POLYNOMIAL_FACTORS[nu][1:]:
        polynomial = polynomial * z + factor
    return polynomial * torch.exp(-z)


class _Tabulated(torch.autograd.Function):
    """A mixed derivative of the correlation, of order ``s_order`` in ``s`` and ``nu_order`` in ``nu``."""

    @staticmethod
    def forward(ctx: Any, s: Tensor, nu: Tensor, s_order: int, nu_order: int) -> Tensor:
        ctx.save_for_backward(s, nu)
        ctx.orders = (s_order, nu_order)
        return _look_up(s, nu.item(), s_order, nu_order)

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor | None, Tensor | None, None, None]:
        s, nu = ctx.saved_tensors
        s_order, nu_order = ctx.orders
        for_s, for_nu = ctx.needs_input_grad[:2]
        return (
            upstream * _Tabulated.apply(s, nu, s_order + 1, nu_order) if for_s else None,
            (upstream * _Tabulated.apply(s, nu, s_order, nu_order + 1)).sum() if for_nu else None,
            None,
            None,
        )


def _look_up(s: Tensor, nu: float, s_order: int, nu_order: int) -> Tensor:
    """Evaluate the table by Horner's rule. ``kernels.table`` explains how the bits give the cell."""
    table = matern_table(nu, nu_order)
    columns = torch.from_numpy(table.coefficients).to(s.device).T
    highest, *lower = (columns[p] * math.perm(p, s_order) for p in range(5, s_order - 1, -1))
    flat = s.reshape(-1)
    result = torch.empty_like(flat)
    step = _ENTRIES_IN_CACHE if s.device.type == "cpu" else max(len(flat), 1)
    for part, out in zip(flat.split(step), result.split(step), strict=True):
        clipped = part.clamp(SMALLEST, table.largest)
        bits = clipped.view(torch.int64)
        cell = (bits >> CELL_SHIFT).sub_(FIRST_CELL).clamp_(0, len(highest) - 1)  # NaN stays NaN below.
        offset = clipped - (bits & CELL_MASK).bitwise_or_(HALF_CELL).view(torch.float64)
        torch.index_select(highest, 0, cell, out=out)
        for column in lower:
            torch.addcmul(column.index_select(0, cell), out, offset, out=out)
    return result.view(s.shape)
