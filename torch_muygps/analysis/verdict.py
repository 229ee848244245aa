"""``identifiability``: which hyperparameters a model's data identify, and which to fix."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from torch_muygps.analysis.collinear import BORDERLINE, COLLINEAR, collinearity_index, map_offsets
from torch_muygps.analysis.information import NAMES, NOISE_FLOOR, as_local_model, leave_one_out_information
from torch_muygps.core.local.trend import TREND_NAMES
from torch_muygps.distributions import StandardNormal
from torch_muygps.models.classifier import LocalMuyGPClassifier

if TYPE_CHECKING:
    from matplotlib.figure import Figure

TOLERANCES = {"scale": 4.0, "nu": 2.0, "lengthscale": 2.0, "nugget": 4.0}
"""A hyperparameter is pinned down if known within this factor. Variances get the square of 2."""

_MAP_SIDE = 21
_LARGEST_MAPPED_NU = 10.0


@dataclass(frozen=True, repr=False)
class Identifiability:
    """The verdict of ``identifiability``. ``print`` gives it in words, and ``plot`` as a picture.

    Attributes:
        identified: The hyperparameters that the data pin down, once those in ``fix`` are held.
        fix: The hyperparameters to hold at their present values.
        collinearity: The collinearity index of ``identified``.
        uncertainty: The factor within which each is known, at about 95%, when all are free.
        uncertainty_after_fixing: The same for those in ``identified``, when the others are held.
        influence: How far doubling each moves a prediction, in its standard deviations, to first order.
    """

    identified: tuple[str, ...]
    fix: tuple[str, ...]
    collinearity: float
    uncertainty: dict[str, float]
    uncertainty_after_fixing: dict[str, float]
    influence: dict[str, float]
    _lines: tuple[str, ...] = field(compare=False)
    _neighborhood: tuple[Tensor, float, float] = field(compare=False)

    def __repr__(self) -> str:
        return "\n".join(self._lines)

    def plot(self) -> Figure:
        """Draw the uncertainties, the influences, and the collinearity map around the model's values."""
        from torch_muygps.analysis.verdict_plot import draw_verdict

        offsets, nu, nugget = self._neighborhood
        steps = torch.linspace(-1, 1, _MAP_SIDE).to(offsets)
        smoothness = (min(nu, _LARGEST_MAPPED_NU) * 4**steps).clamp_min(0.01).unique()
        around = map_offsets(offsets, "weights", smoothness, 10**steps, offsets.new_tensor(nugget))
        return draw_verdict(self.uncertainty, self.uncertainty_after_fixing, self.influence, around, nu)


def identifiability(model: Any) -> Identifiability:
    """Say which of ``scale``, ``nu``, ``lengthscale`` and ``nugget`` a fitted model's data identify.

    It uses the leave-one-out likelihood's expected curvature at the model's hyperparameters. One at a
    time, a hyperparameter is fixed while it is too uncertain or the collinearity index exceeds 20. The
    lengthscales of all axes count as one, and the nugget is judged by the noise variance that it implies.

    Args:
        model: A ``LocalMuyGP``, ``LocalMuyGPClassifier`` or ``ExactMaternGP``. It is left unchanged.
    """
    local = as_local_model(model)
    root, influence, offsets = leave_one_out_information(local)
    columns = dict(zip(NAMES, root.cpu().T, strict=True))
    free, reasons = list(NAMES), {}
    while verdict := _next_to_fix(_free_columns(columns, free)):
        free.remove(verdict[0])
        reasons[verdict[0]] = verdict[1]
    kept = _free_columns(columns, free)
    remaining, index = _uncertainties(kept), _index(kept)
    shifts = dict(zip(NAMES, (math.log(2) * influence).tolist(), strict=True))
    if local.hyper.noise_is_relative:
        shifts["scale"] = 0.0  # At a fixed nugget the scale does not move the predictive mean.

    values = {**local.hyperparameters(), "nugget": local.hyper.nugget().mean().item()}
    # A classifier has no scale of its own: its calibration takes that part.
    shown = [name for name in NAMES if name != "scale" or not isinstance(model, LocalMuyGPClassifier)]
    identified, fix = ([name for name in shown if (name in free) == wanted] for wanted in (True, False))
    lines = []
    for name in shown:
        words = f"fix it: {reasons[name]}" if name in reasons else _precision(name, remaining[name])
        words = words if "scale" in shown else words.replace(": scale", ": the calibration")
        lines.append(f"{name:<12}{_value(values[name]):<12}{words}.")
    if fix and identified:
        rest = identified + [name for name in TREND_NAMES if name in model.hyperparameters()]
        lines.append(f"Train the rest: fit(model, params={rest}).")
    if index >= BORDERLINE:
        lines.append(
            f"Those left free are borderline collinear (index {index:.0f}): expect them to drift together."
        )
    leader = max(shifts, key=shifts.__getitem__)
    lines.append(
        f"Predictions depend most on {leader}: doubling it moves them {shifts[leader]:.2g} deviations."
    )
    neighborhood = (offsets, values["nu"], values["nugget"] + NOISE_FLOOR)
    before, after, moves = (
        {name: table[name] for name in shown if name in table}
        for table in (_uncertainties(columns), remaining, shifts)
    )
    return Identifiability(
        tuple(identified), tuple(fix), index, before, after, moves, tuple(lines), neighborhood
    )


def _free_columns(columns: dict[str, Tensor], free: list[str]) -> dict[str, Tensor]:
    kept = {name: columns[name] for name in free}
    if "nugget" not in free:  # A fixed nugget ties the noise to the scale.
        kept["scale"] = columns["scale"] + columns["nugget"]
    return kept


def _index(columns: dict[str, Tensor]) -> float:
    return collinearity_index(torch.stack(list(columns.values()), 1)).item()


def _directions(columns: dict[str, Tensor]) -> tuple[Tensor, Tensor]:
    """Return the normalised columns' right singular vectors, weakest last, and their standard errors."""
    matrix = torch.stack(list(columns.values()), 1)
    norms = matrix.norm(dim=0).clamp_min(1e-100)
    _, strengths, directions = torch.linalg.svd(matrix / norms, full_matrices=False)
    return directions, directions / strengths.clamp_min(1e-9)[:, None] / norms


def _uncertainties(columns: dict[str, Tensor]) -> dict[str, float]:
    errors = _directions(columns)[1].norm(dim=0)
    return dict(zip(columns, (StandardNormal().half_width(0.95) * errors).exp().tolist(), strict=True))


def _next_to_fix(columns: dict[str, Tensor]) -> tuple[str, str] | None:
    """Return the hyperparameter to fix next, if any, and why. Never the scale: the error bars need it."""
    names = list(columns)
    candidates = [name for name in names if name != "scale"]
    if not candidates:
        return None
    allowed = {name: math.log(TOLERANCES[name]) / StandardNormal().half_width(0.95) for name in names}
    weakest = min(candidates, key=lambda name: columns[name].norm().item() * allowed[name])
    if columns[weakest].norm() * allowed[weakest] < 1:
        return weakest, "near this value it has too little effect on predictions"

    directions, errors = _directions(columns)
    index = _index(columns)
    spreads = errors[-1].abs() if index > COLLINEAR else errors.norm(dim=0)
    excess = {name: spreads[names.index(name)].item() / allowed[name] for name in candidates}
    worst = max(excess, key=excess.__getitem__)
    if index <= COLLINEAR and excess[worst] <= 1:
        return None
    if index <= COLLINEAR:
        factor = _uncertainties(columns)[worst]
        size = f"{factor:.3g}" if factor < 1e3 else "over 1,000"
        return worst, f"the data leave it open by a factor of {size}"
    loadings = {name: abs(x) for name, x in zip(names, directions[-1].tolist(), strict=True) if name != worst}
    partners = " and ".join(name for name, x in loadings.items() if x >= max(loadings.values()) / 3)
    return worst, f"{partners} can undo a change in it (collinearity index {index:,.0f})"


def _precision(name: str, factor: float) -> str:
    subject = ", as noise variance" if name == "nugget" else ""
    if factor > TOLERANCES[name]:
        return f"needed for the error bars, but open by a factor of {factor:.3g}"
    margin = f"a factor of {factor:.1f}" if factor > 1.5 else f"{100 * (factor - 1):.2g}%"
    return f"identified, to within {margin}{subject}"


def _value(value: Any) -> str:
    return f"{value:.3g}" if isinstance(value, float) else f"({value.numel()} values)"
