"""The fast estimates of the predictive variance, beside one solve for each query."""

import torch
from common import parser, write_picture, write_table
from matplotlib.figure import Figure
from support.gradient_functions import FUNCTIONS

from torch_muygps import DerivativeGP
from torch_muygps.derivatives.variance import latent_variance

ESTIMATORS = ("bound", "pivoted_cholesky", "randomized")


def main() -> None:
    args = parser(__doc__).parse_args()
    count, tests, ranks = (30, 10, [40, None]) if args.quick else (300, 100, [50, 100, 150, None])
    data, queries = FUNCTIONS["Franke"].sample(count, seed=0), FUNCTIONS["Franke"].sample(tests, seed=1)[0]
    figure, rows = Figure(figsize=(12, 3), layout="constrained"), []
    for axes, rank in zip(figure.subplots(1, len(ranks)), ranks, strict=True):
        model = DerivativeGP(*data, method="dski", preconditioner_rank=rank)
        model.set_hyperparameters(lengthscale=0.2, nugget=1e-4, gradient_nugget=1e-3)
        problem, scaling = model.scaled_problem()
        solver = problem.solver(scaling.inward(model.current()), dense_limit=0, solves=1000)
        # Beneath predict, which would replace a negative estimate.
        true, *estimates = (
            latent_variance(solver, "rbf", scaling.points(queries), name, 32, 0)
            for name in ("solve", *ESTIMATORS)
        )
        title = f"{solver.preconditioner.rank}{'' if rank else ' (default)'}"
        rows.append({"Preconditioner's rank": title})
        for name, estimate in zip(ESTIMATORS, estimates, strict=True):
            ratio = estimate / true
            rows[-1][f"`{name}`"] = f"{ratio.median():.4g} ({ratio.min():.4g} to {ratio.max():.4g})"
            axes.plot(torch.sort(ratio).values, label=name)
        axes.axhline(1, color="grey", linestyle=":")
        axes.set(title=f"rank {title}", xlabel="queries, sorted", ylabel="estimate / truth")
        if ratio.abs().max() > 10:
            axes.set_yscale("symlog", linthresh=2)
            axes.yaxis.get_major_locator().set_params(numticks=7)
    axes.legend()
    write_table(args, "derivative_variance", rows)
    write_picture(args, "derivative_variance", figure)


if __name__ == "__main__":
    main()
