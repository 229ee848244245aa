"""Conjugate-gradient iterations with and without the pivoted-Cholesky preconditioner."""

import numpy as np
import torch
from common import parser, write_picture, write_table
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from support.gradient_functions import FUNCTIONS

from torch_muygps import DerivativeGP
from torch_muygps.derivatives.conjugate_gradients import conjugate_gradients
from torch_muygps.derivatives.solvers import IterativeSolver

TOLERANCE = 1e-4
CASES = [("Franke", "dski", 1000, (0.1, 0.2, 0.5, 1.0)), ("Friedman", "dskip", 200, (0.7, 1.5, 3.0, 6.0))]


def count_iterations(
    model: DerivativeGP, lengthscale: float, noise: float, limit: int
) -> tuple[int, int, int]:
    """Return the iterations without and with the preconditioner, and its rank."""
    model.set_hyperparameters(lengthscale=lengthscale, nugget=noise**2, gradient_nugget=noise**2)
    problem, scaling = model.scaled_problem()
    given = scaling.inward(model.current())
    solver = IterativeSolver(problem.covariance(given), problem.noise(given), None, 200, limit)
    targets = solver.whitening * problem.targets(given.mean)[:, :1]
    plain, preconditioned = (
        conjugate_gradients(
            solver.matmul, precondition, targets, TOLERANCE, limit, norm="residual"
        ).iterations
        for precondition in (torch.clone, solver.preconditioner.solve)
    )
    return plain, preconditioned, solver.preconditioner.rank


def main() -> None:
    args = parser(__doc__).parse_args()
    limit, noises = (30, [1e-2]) if args.quick else (2000, [1e-4, 1e-3, 1e-2, 1e-1])
    figure, rows = Figure(figsize=(9, 6), layout="constrained"), []
    for panels, (name, method, count, lengthscales) in zip(figure.subplots(2, 2), CASES, strict=True):
        model = DerivativeGP(*FUNCTIONS[name].sample(20 if args.quick else count, seed=0), method=method)
        results = np.array(
            [[count_iterations(model, each, noise, limit) for each in lengthscales] for noise in noises]
        )
        for axes, counts, title in zip(
            panels, results.transpose(2, 0, 1), ("CG", "preconditioned"), strict=False
        ):
            axes.imshow(counts, norm=LogNorm(1, limit * 3), cmap="YlOrRd", aspect="auto")
            for (row, column), value in np.ndenumerate(counts):
                axes.text(column, row, f"{'≥' * bool(value == limit)}{value}", ha="center", va="center")
            axes.set_xticks(range(len(lengthscales)), map(str, lengthscales))
            axes.set_yticks(range(len(noises)), map(str, noises))
            axes.set(title=f"{name} ({method}), {title}", xlabel="lengthscale", ylabel="noise / signal")
        for row, column in dict.fromkeys([(0, 0), (0, -1), (len(noises) - 1, 0), (len(noises) - 1, -1)]):
            plain, preconditioned, rank = results[row, column].tolist()
            at_least = "≥ " * (plain == limit)
            rows.append(
                {
                    "Function": name,
                    "Lengthscale": lengthscales[column],
                    "Noise": noises[row],
                    "CG": f"{at_least}{plain}",
                    "Preconditioned": preconditioned,
                    "Rank": rank,
                    "Times fewer": f"{at_least}{plain // preconditioned}",
                }
            )
    write_table(args, "derivative_preconditioning", rows)
    write_picture(args, "derivative_preconditioning", figure)


if __name__ == "__main__":
    main()
