"""The paper's Table 1: relative RMSE with and without gradients, exact and interpolated."""

import numpy as np
from common import parser, write_picture, write_table
from matplotlib.figure import Figure
from support.gradient_functions import FUNCTIONS, relative_rmse

from torch_muygps import DerivativeGP, fit

NAMES = ("Branin", "Franke", "Sixhump", "StyTang", "Hart3")
PAPER = {
    "SE": (6.02e-3, 8.73e-3, 6.44e-3, 4.49e-3, 1.30e-2),
    "SKI": (3.97e-3, 5.51e-3, 5.11e-3, 2.25e-3, 8.59e-3),
    "D-SE": (1.83e-3, 1.59e-3, 1.05e-3, 1.00e-3, 3.17e-3),
    "D-SKI": (1.03e-3, 4.06e-4, 5.66e-4, 5.22e-4, 1.67e-3),
}


def errors_on(name: str, count: int, tests: int) -> dict[str, float]:
    """Fit each interpolated model, and give the exact one the same hyperparameters."""
    X, Y, dY = FUNCTIONS[name].sample(count, seed=0)
    queries, truth, _ = FUNCTIONS[name].sample(tests, seed=1)
    errors = {}
    for prefix, gradients in (("", None), ("D-", dY)):
        interpolated, exact = (DerivativeGP(X, Y, gradients, method=method) for method in ("dski", "exact"))
        exact.set_hyperparameters(**fit(interpolated, seed=0).hyperparameters)
        errors[f"{prefix}SKI"] = relative_rmse(interpolated.predict_mean(queries), truth)
        errors[f"{prefix}SE"] = relative_rmse(exact.predict_mean(queries), truth)
    return errors


def main() -> None:
    args = parser(__doc__).parse_args()
    count, tests, names = (30, 100, NAMES[:1]) if args.quick else (3000, 10_000, NAMES)
    figure, rows = Figure(figsize=(9, 3.4), layout="constrained"), []
    axes, results = figure.subplots(), [errors_on(name, count, tests) for name in names]
    for position, (label, paper) in enumerate(PAPER.items()):
        errors = [result[label] for result in results]
        rows.append(
            {"Model": label} | {name: f"{error:.1e}" for name, error in zip(names, errors, strict=True)}
        )
        rows.append(
            {"Model": f"{label}, paper"} | {name: f"{e:.1e}" for name, e in zip(names, paper, strict=False)}
        )
        places = np.arange(len(names)) + 0.2 * position - 0.3
        axes.bar(places, errors, 0.18, label=label, log=True)
        axes.plot(places, paper[: len(names)], "k_", markersize=14, label="paper" if position == 0 else None)
    axes.set_xticks(range(len(names)), names)
    axes.set_ylabel("relative RMSE")
    figure.legend(loc="outside right center")
    write_table(args, "derivative_functions", rows)
    write_picture(args, "derivative_functions", figure)


if __name__ == "__main__":
    main()
