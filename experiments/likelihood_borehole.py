"""Table 2 of Basak et al.: leave-one-out errors on the Borehole function, over 50 random designs."""

import math

import numpy as np
from common import parser, write_table
from scipy.spatial.distance import cdist
from support.likelihood import timed_fit

from torch_muygps import ExactMaternGP

LOWER = np.array([0.05, 100, 63070, 990, 63.1, 700, 1120, 9855])
UPPER = np.array([0.15, 50000, 115600, 1110, 116, 820, 1680, 12045])
PAPER = {24: "3.949", 40: "1.577"}


def borehole(X: np.ndarray) -> np.ndarray:
    """The flow of water through a borehole, in cubic metres a year."""
    well, reach, upper_flow, upper_head, lower_flow, lower_head, length, conductivity = X.T
    log_ratio = np.log(reach / well)
    resistance = 1 + 2 * length * upper_flow / (log_ratio * well**2 * conductivity) + upper_flow / lower_flow
    return 2 * math.pi * upper_flow * (upper_head - lower_head) / (log_ratio * resistance)


def uniform_latin_hypercube(count: int, random: np.random.Generator) -> np.ndarray:
    """LHS-MDU (Deutsch and Deutsch, 2012): thin five times as many points, then stratify each axis."""
    points = random.random((5 * count, len(LOWER)))
    while len(points) > count:
        crowding = np.sort(cdist(points, points), axis=1)[:, 1:3].mean(1)
        points = np.delete(points, crowding.argmin(), axis=0)
    strata = points.argsort(0).argsort(0)
    return LOWER + (UPPER - LOWER) * (strata + random.random(points.shape)) / count


def closed_form(X: np.ndarray, y: np.ndarray, nugget: float | str) -> np.ndarray:
    model = ExactMaternGP(X, y, nugget=nugget)
    timed_fit(model, rescore=False)
    return model.leave_one_out().mean.numpy()


def refitted(X: np.ndarray, y: np.ndarray) -> np.ndarray:
    predictions = []
    for row in range(len(y)):
        model = ExactMaternGP(np.delete(X, row, axis=0), np.delete(y, row), nugget=0)
        timed_fit(model, rescore=False)
        predictions.append(model.predict(X[row : row + 1]).mean.item())
    return np.array(predictions)


def main() -> None:
    options = parser(__doc__)
    options.add_argument("--refits", type=int, default=5, help="designs on which to refit without each point")
    args = options.parse_args()
    methods = {
        "closed form, defaults": lambda X, y: closed_form(X, y, "auto"),
        "closed form, `nugget=0`": lambda X, y: closed_form(X, y, 0),
        "refitted, `nugget=0`": refitted,
    }
    rows = []
    for count in (24,) if args.quick else PAPER:
        seeds = range(1 if args.quick else 50)
        designs = [uniform_latin_hypercube(count, np.random.default_rng([count, seed])) for seed in seeds]
        spreads = np.array([borehole(X).std() for X in designs])
        for name, predict in methods.items():
            used = designs[: args.refits] if predict is refitted else designs
            squared = np.array([np.mean((predict(X, borehole(X)) - borehole(X)) ** 2) for X in used])
            root = np.sqrt(squared)
            rows.append(
                {
                    "n": count,
                    "Leave-one-out": name,
                    "Designs": len(used),
                    "Paper": PAPER[count],
                    "RMSE": f"{root.mean():.3f} ({root.std():.3f})",
                    "RMSE / sd": f"{(root / spreads[: len(used)]).mean():.3f}",
                    "MSE": f"{squared.mean():.3f} ({squared.std():.3f})",
                }
            )
    write_table(args, "likelihood_borehole", rows)


if __name__ == "__main__":
    main()
