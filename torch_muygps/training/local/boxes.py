"""The regions that the qEI search covers."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from torch_muygps.training.local.space import SearchSpace, kind_of
from torch_muygps.training.local.task import FitTask

# Half-widths around a warm start, in the logarithm. Far from it only noise in the coverage could be gained.
_NEAR = {"nu": 0.1, "lengthscale": 0.3, "nugget": 0.7}
_NEAR_OTHER = 0.4
_WHEN_ALONE = 4.0  # Without the scale, the others have to set the width of the intervals.
_SCALE_HALF_WIDTH = 6.0
_LINE_POINTS = 15

# Ranges of a cold search, as factors on the typical value.
_WIDE = {
    "nu": (0.05 / 1.5, 3 / 1.5),
    "lengthscale": (1e-2, 10.0),
    "nugget": (1e-6, 1e2),
    "scale": (1e-2, 1e2),
}
_WIDE_OTHER = (0.1, 10.0)


class Box(NamedTuple):
    """``place`` maps a point of the unit box to a search vector. ``seeds`` (``s x dim``) are tried first."""

    place: Callable[[np.ndarray], np.ndarray]
    seeds: np.ndarray


def _groups(space: SearchSpace) -> dict[str, np.ndarray]:
    """One direction per hyperparameter. The metric keeps its shape, so the neighbours stay right."""
    names = [name for name in dict.fromkeys(space.names) if kind_of(name) != "shear"]
    return {name: (np.array(space.names) == name).astype(float) for name in names}


def box_around(task: FitTask, x: np.ndarray) -> Box:
    """A box centred on ``x``, which the loss alone chose."""
    space, groups = task.space, _groups(task.space)
    if "scale" in groups:
        # Here each scale costs a pass over the batch, so the budget goes to the width of the intervals.
        direction = groups["scale"] + (groups["nugget"] if space.noise_is_absolute else 0)
        edges = [2 * _SCALE_HALF_WIDTH * direction]
        seeds = 0.5 + 0.5 * np.linspace(-1, 1, _LINE_POINTS)[:, None] ** 3
    else:
        widening = 1.0 if task.scale_is_free else _WHEN_ALONE
        edges = [2 * widening * _NEAR.get(kind_of(name), _NEAR_OTHER) * groups[name] for name in groups]
        seeds = np.full((1, len(edges)), 0.5)
    matrix = np.array(edges).reshape(len(edges), len(x))
    return Box(lambda point: x + (point - 0.5) @ matrix, seeds)


def wide_box(task: FitTask) -> Box:
    """A box over all plausible values, which owes nothing to the current ones but the metric's shape."""
    space = task.space
    origin, edges = space.read(), []
    for name, direction in _groups(space).items():
        low, high = np.log(_WIDE.get(kind_of(name), _WIDE_OTHER))
        origin = origin + direction * (low + np.average(space.typical - origin, weights=direction))
        edges.append(direction * (high - low))
    matrix = np.array(edges).reshape(len(edges), len(origin))
    nu, lengthscales = space.mask("nu"), space.mask("lengthscale")

    def place(point: np.ndarray) -> np.ndarray:
        x = origin + point @ matrix
        if "scale" not in task.names and lengthscales.any():
            # At a fixed scale the good points lie in a thin valley, where nu * log(lengthscale / spacing)
            # is constant. This turns it along an axis, as the surrogate expects.
            log_multiple = np.mean((x - space.typical)[lengthscales])
            reach = np.logaddexp(0, np.array([log_multiple, 0]) - task.log_spacing)
            x[nu] -= np.log(reach[0] / reach[1])
        return x

    return Box(place, np.zeros((int(not edges), len(edges))))
