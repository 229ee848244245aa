"""Grid search on a held-out batch. Ties are averaged, as in Muyskens et al."""

import itertools
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_muygps._support.checks import as_tensor
from torch_muygps.errors import InputError, NumericalError
from torch_muygps.training.local.objective import Objective, Solution
from torch_muygps.training.local.space import kind_of

_KINDS = ("nu", "lengthscale", "nugget", "scale")  # nu changes slowest: each value costs a table.
_VALUES_PER_AXIS = 10
_MOST_DEFAULT_SETTINGS = 1000
_TIE = 1e-9


def _current(objective: Objective, name: str) -> Tensor:
    return as_tensor(objective.task.process.hyperparameters()[name], name)


def _default_values(objective: Objective, name: str, count: int) -> np.ndarray:
    """Values in the data's units, within the bounds that the other methods keep to."""
    space, process, kind = objective.space, objective.task.process, kind_of(name)
    entries, dim = space.named(name), objective.task.sample.sites.shape[1]
    # The search space is in other units under a transform, or where the noise is not a ratio.
    shift = _current(objective, name).log().mean() - process.hyper.by_name()[name].get().log().mean()
    logs = np.array([ends[entries].mean() for ends in (space.typical, space.lower, space.upper)])
    typical, low, high = np.exp(logs + shift.nan_to_num(0).item())
    if kind == "nu":
        values = np.linspace(2.5 / count, 2.5, count)
    elif kind == "nugget":
        values = np.geomspace(1e-8, 10, count)
    elif kind == "lengthscale":
        values = typical * math.sqrt(dim) * np.geomspace(process.data.count ** (-1 / dim), 10, count)
    else:
        values = typical * np.geomspace(0.03, 30, count)
    return np.unique(values.clip(low, high))


def _given_values(name: str, values: Any) -> np.ndarray:
    array = as_tensor(values, f"grid[{name!r}]").detach().cpu().double().numpy()
    if array.ndim > 1 or not array.size or not (array >= 0 if name == "nugget" else array > 0).all():
        raise InputError(f"grid[{name!r}] must be a list of one or more positive values, not {values!r}.")
    return np.unique(array)


def _axes(objective: Objective, grid: Any) -> dict[str, np.ndarray]:
    """The values to try, by hyperparameter."""
    trained = [
        name for kind in _KINDS for name in dict.fromkeys(objective.space.names) if kind_of(name) == kind
    ]
    if grid is None:
        grid = dict.fromkeys(trained)
    if not isinstance(grid, Mapping) or not grid:
        raise InputError(
            "method='grid' needs one or more of nu, lengthscale and nugget in params, and grid, if given, "
            "must map such names to lists of values."
        )
    if unknown := [name for name in grid if name not in trained]:
        raise InputError(f"grid names {unknown[0]!r}, but this fit can search only {', '.join(trained)}.")
    count = max(2, min(_VALUES_PER_AXIS, int(_MOST_DEFAULT_SETTINGS ** (1 / len(grid)) + 1e-9)))
    return {
        name: _default_values(objective, name, count)
        if grid[name] is None
        else _given_values(name, grid[name])
        for name in trained
        if name in grid
    }


@torch.no_grad()
def search_grid(objective: Objective, grid: Any) -> Solution:
    """Try every combination of values, and settle on the mean of the best.

    Args:
        objective: The loss, on one batch.
        grid: Lists of values by name, or None in place of a list for ten values that suit the data. Only
            these names are searched; by default, all that are trained. For a hyperparameter with several
            entries a value is their geometric mean: their ratios stay, and with them the neighbours.
    """
    process, space, axes = objective.task.process, objective.space, _axes(objective, grid)
    found = process.hyper.by_name()
    ratios = {}
    for name in axes:
        current = _current(objective, name)
        ratios[name] = current / current.log().mean().exp() if current.numel() > 1 else 1.0

    def move_to(setting: np.ndarray) -> np.ndarray:
        values = {name: value * ratios[name] for name, value in zip(axes, setting.tolist(), strict=True)}
        process.set_hyperparameters(values)
        return space.read()

    settings = np.array(list(itertools.product(*axes.values())))
    losses = np.full(len(settings), math.inf)
    objective.task.bar.total = len(settings)
    for number, setting in enumerate(settings):
        try:
            x = move_to(setting)
            loss = objective.task.loss.value(*objective.held_out()[:2]) + objective.penalty(x)[0]
            losses[number] = loss.nan_to_num(math.inf, math.inf).item()
        except NumericalError:
            pass  # Its loss stays infinite, and the trace shows that.
        objective.task.record("grid", losses[number].item(), **dict(zip(axes, setting.tolist(), strict=True)))
    if not np.isfinite(losses).any():
        raise NumericalError("The loss is not finite anywhere on the grid.")

    tied = settings[losses <= losses.min() + _TIE]
    best = np.where((tied == tied[0]).all(0), tied[0], tied.mean(0))
    x = move_to(best)
    for name in set(space.names):  # The bounds of the other methods do not apply to a user's values.
        if kind_of(name) in _KINDS:
            x[space.named(name)] = found[name].get().log().flatten().cpu().numpy()
    return Solution(objective, x, True, _describe(axes, best, len(tied)))


def _describe(axes: dict[str, np.ndarray], best: np.ndarray, ties: int) -> str:
    total = math.prod(map(len, axes.values()))
    choice = f"the mean of {ties:,} tied ones" if ties > 1 else "the best"
    message = f"Of {total:,} settings of {', '.join(axes)}, {choice} was taken."
    edges = [
        name
        for (name, values), value in zip(axes.items(), best, strict=True)
        if len(values) > 2 and value in (values[0], values[-1])
    ]
    return message + (f" It is at the edge of the grid in {' and '.join(edges)}." if edges else "")
