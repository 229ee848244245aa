"""The collinearity index (Brun, Reichert and Kuensch, 2001): can one hyperparameter stand in for another?"""

from __future__ import annotations

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from torch_muygps._support.checks import check_choice
from torch_muygps.analysis.weights import as_hyperparameter, design_offsets, solve_design
from torch_muygps.errors import AccuracyWarning, InputError
from torch_muygps.kernels import matern

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

BORDERLINE, COLLINEAR = 10.0, 20.0
"""Hyperparameters can be told apart below the first index, and cannot above the second."""

PAPER_RANGES = {"nu": (0.01, 2.5), "lengthscale": (0.01, 5.0), "nugget": (0.001, 0.1), "scale": (0.1, 5.0)}
"""Table 1 of Muyskens et al., for a design of unit width."""

_NAMES = ("nu", "lengthscale", "nugget")
_MAP_SIDE = 50
# Rounding error is measured by scaling the design by 1 + nudge, and seeing how the sensitivities change.
_NUDGE = 1e-9
_WIDER_NUDGES = (2e-3, -2e-3)  # The error of the kernel's table is smooth, so only a wider change shows it.
_MOST_NOISE = 0.1  # As a share of the least singular value, so about the index's relative error.


def design_width(offsets: Tensor) -> float:
    """The longest side of the box around ``n x d`` offsets and the origin."""
    width = (offsets.amax(0).clamp_min(0) - offsets.amin(0).clamp_max(0)).max().item()
    if width == 0:
        raise InputError("The points of X nearest to at all coincide with it, so distances play no part.")
    return width


def log_sensitivities(function: Callable[[Tensor], Tensor], count: int, device: torch.device) -> Tensor:
    """Differentiate ``function(factors)`` in the logarithms of ``count`` factors, at 1: ``... x count``."""
    with torch.inference_mode(False), torch.enable_grad():
        logs = torch.zeros(count, dtype=torch.float64, device=device, requires_grad=True)
        output = function(logs.exp())
        # One reverse pass gives a row of the Jacobian. Differentiating it in ``probe`` gives a whole column.
        probe = torch.zeros_like(output, requires_grad=True)
        (pulled,) = torch.autograd.grad(output, logs, probe, create_graph=True)
        return torch.stack([torch.autograd.grad(entry, probe, retain_graph=True)[0] for entry in pulled], -1)


def _unit_columns(sensitivities: Tensor) -> Tensor:
    largest = sensitivities.abs().amax(-2, keepdim=True)
    columns = sensitivities / largest.where(largest > 0, 1)  # Squares of tiny entries would underflow.
    return columns / columns.norm(dim=-2, keepdim=True).clamp_min(1)


def collinearity_index(sensitivities: Tensor) -> Tensor:
    """One over the least singular value of ``... x n x p`` sensitivities, with columns of unit length."""
    least = torch.linalg.svdvals(_unit_columns(sensitivities))[..., -1]
    return 1 / least.where((least > 1e-12) & (sensitivities.shape[-2] >= sensitivities.shape[-1]), 0)


def _directions(
    offsets: Tensor, of: str, values: Sequence[Tensor], params: Sequence[str]
) -> tuple[Tensor, Tensor]:
    """Unit sensitivities at one ``nu`` and any number of lengthscales, and where the design is singular."""
    singular = torch.tensor(False, device=offsets.device)

    def output(factors: Tensor) -> Tensor:
        nonlocal singular
        nu, lengthscale, nugget = (
            value.clone() * (factors[params.index(name)] if name in params else 1)
            for name, value in zip(_NAMES, values, strict=True)
        )
        if of == "correlation":
            return matern(offsets.square().sum(1) / lengthscale[..., None].square(), nu)
        solution = solve_design(offsets, nu, lengthscale, nugget)
        singular = solution.jitter > 0
        return solution.weights

    return _unit_columns(log_sensitivities(output, len(params), offsets.device)), singular


def _checked_index(offsets: Tensor, of: str, values: Sequence[Tensor], params: Sequence[str]) -> Tensor:
    """The index, or NaN where a nudge of the design shows the sensitivities to be rounding error."""
    columns, singular = _directions(offsets, of, values, params)
    index = collinearity_index(columns)

    def noise_under(nudge: float) -> Tensor:
        change = columns - _directions(offsets * (1 + nudge), of, values, params)[0]
        return change.norm(dim=(-2, -1)) * index.clamp_max(10 * COLLINEAR)

    noise = noise_under(_NUDGE)
    doubtful = noise > _MOST_NOISE / 100
    if doubtful.any():
        for nudge in _WIDER_NUDGES:
            noise = noise.maximum(noise_under(nudge) * doubtful)
    return index.masked_fill(singular | (noise > _MOST_NOISE), torch.nan)


def _warn_of_rounding(index: Tensor) -> None:
    if lost := int(index.isnan().sum()):
        warnings.warn(
            f"At {lost:,} of {index.numel():,} settings rounding error swamps the sensitivities, and the "
            "index is NaN. A larger nugget prevents it.",
            AccuracyWarning,
            stacklevel=3,
        )


def _setting(value: Any, name: str, offsets: Tensor, *, vector: bool = False) -> Tensor:
    values = as_hyperparameter(value, name).detach().to(offsets)
    if not values.isfinite().all():
        raise InputError("nu must be finite: the squared exponential has no smoothness to vary.")
    if vector and (values.ndim != 1 or len(values) < 2 or not (values.diff() > 0).all()):
        raise InputError(f"{name} must be a vector of two or more increasing values.")
    if not vector and values.numel() != 1:
        raise InputError(f"{name} must be one number, but its shape is {tuple(values.shape)}.")
    return values if vector else values.reshape(())


def collinearity(
    X: Any,
    at: Any,
    *,
    nu: float,
    lengthscale: float,
    nugget: float = 0.0,
    of: str = "weights",
    params: Sequence[str] = ("nu", "lengthscale"),
    nn_count: int = 50,
) -> float:
    """Return the collinearity index of ``params`` at one setting of the hyperparameters.

    An index of ``g`` means that the others can undo all but ``1 / g`` of a change in one of them. Below 10
    they can be told apart, and above 20 they cannot. It is infinite if one has no effect at all, and NaN,
    with a warning, if the design is too nearly singular to tell.

    Args:
        X: The design, ``n x d`` or ``n``.
        at: The point to predict, ``d`` coordinates.
        nu: Smoothness.
        lengthscale: In the units of ``X``.
        nugget: Noise-to-signal ratio.
        of: ``"weights"``, or ``"correlation"`` for the correlations between ``at`` and the design.
        params: Two or all of ``"nu"``, ``"lengthscale"`` and ``"nugget"``.
        nn_count: Only this many points nearest to ``at`` are used, as in ``LocalMuyGP``.
    """
    check_choice(of, "of", ("weights", "correlation"))
    names = [] if isinstance(params, str) else [check_choice(name, "params", _NAMES) for name in params]
    if len(names) < 2 or len(set(names)) < len(names):
        raise InputError(f"params must name two or three different hyperparameters, not {params!r}.")
    offsets = design_offsets(X, at, nn_count)
    values = [_setting(v, name, offsets) for name, v in zip(_NAMES, (nu, lengthscale, nugget), strict=True)]
    index = _checked_index(offsets, of, values, names)
    _warn_of_rounding(index)
    return index.item()


@dataclass(frozen=True)
class CollinearityMap:
    """The collinearity index of ``nu`` and the lengthscale, over a grid of both.

    Attributes:
        nu: ``a`` values.
        lengthscale: ``b`` values.
        index: ``a x b``. NaN where rounding error swamps it.
    """

    nu: Tensor
    lengthscale: Tensor
    index: Tensor

    def shares(self) -> dict[str, float]:
        """Return the share of the grid that is identifiable (under 10), borderline, collinear (over 20)."""
        cells = {
            "identifiable": self.index < BORDERLINE,
            "borderline": (self.index >= BORDERLINE) & (self.index <= COLLINEAR),
            "collinear": self.index > COLLINEAR,
            "unresolved": self.index.isnan(),
        }
        return {name: inside.double().mean().item() for name, inside in cells.items()}

    def plot(self, axes: Axes | None = None) -> Figure:
        """Draw the map in three bands, on ``axes`` or in a new figure, and return the figure."""
        from torch_muygps.analysis.collinear_plot import draw_map

        return draw_map(self.nu, self.lengthscale, self.index.cpu().numpy(), BORDERLINE, COLLINEAR, axes)


def map_offsets(offsets: Tensor, of: str, nu: Tensor, lengthscale: Tensor, nugget: Tensor) -> CollinearityMap:
    """Compute ``collinearity_map`` from the design's offsets, with arguments that are already checked."""
    rows = [_checked_index(offsets, of, (value, lengthscale, nugget), _NAMES[:2]) for value in nu]
    return CollinearityMap(nu, lengthscale, torch.stack(rows))


def collinearity_map(
    X: Any,
    at: Any,
    *,
    nu: Any = None,
    lengthscale: Any = None,
    nugget: float = 0.0,
    of: str = "weights",
    nn_count: int = 50,
) -> CollinearityMap:
    """Map the collinearity of ``nu`` and the lengthscale. The arguments are those of ``collinearity``.

    ``nu`` and ``lengthscale`` are increasing vectors. By default each has 50 values, from 0.01 to 2.5 and
    from 0.01 to 5 times the width of the points used.
    """
    check_choice(of, "of", ("weights", "correlation"))
    offsets = design_offsets(X, at, nn_count)
    axes = []
    for name, given, unit in (("nu", nu, 1.0), ("lengthscale", lengthscale, design_width(offsets))):
        default = unit * torch.linspace(*PAPER_RANGES[name], _MAP_SIDE, dtype=torch.float64)
        axes.append(_setting(default if given is None else given, name, offsets, vector=True))
    result = map_offsets(offsets, of, axes[0], axes[1], _setting(nugget, "nugget", offsets))
    _warn_of_rounding(result.index)
    return result
