"""The regions that the qEI search covers."""

import numpy as np

from torch_muygps.training.multipliers import Box
from torch_muygps.training.space import SearchSpace, kind_of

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


def _groups(space: SearchSpace) -> dict[str, np.ndarray]:
    """One direction per hyperparameter. The metric keeps its shape, so the neighbours stay right."""
    names = [name for name in dict.fromkeys(space.names) if kind_of(name) != "shear"]
    return {name: (np.array(space.names) == name).astype(float) for name in names}


def box_around(space: SearchSpace, x: np.ndarray, scale_is_trained: bool) -> Box:
    """A box centred on ``x``, which the loss alone chose."""
    groups = _groups(space)
    if "scale" in groups:
        # Here each scale costs a pass over the batch, so the budget goes to the width of the intervals.
        direction = groups["scale"] + (groups["nugget"] if space.noise_is_absolute else 0)
        edges = [2 * _SCALE_HALF_WIDTH * direction]
        seeds = 0.5 + 0.5 * np.linspace(-1, 1, _LINE_POINTS)[:, None] ** 3
    else:
        widening = 1.0 if scale_is_trained else _WHEN_ALONE
        edges = [2 * widening * _NEAR.get(kind_of(name), _NEAR_OTHER) * groups[name] for name in groups]
        seeds = np.full((1, len(edges)), 0.5)
    matrix = np.array(edges).reshape(len(edges), len(x))
    return Box(x - matrix.sum(0) / 2, matrix, seeds)


def wide_box(space: SearchSpace) -> Box:
    """A box over all plausible values, which owes nothing to the current ones but the metric's shape."""
    origin, edges = space.read(), []
    for name, direction in _groups(space).items():
        low, high = np.log(_WIDE.get(kind_of(name), _WIDE_OTHER))
        origin = origin + direction * (low + np.average(space.typical - origin, weights=direction))
        edges.append(direction * (high - low))
    return Box(
        origin, np.array(edges).reshape(len(edges), len(origin)), np.zeros((int(not edges), len(edges)))
    )
