"""Welch's function of 20 variables, fitted on its active subspace."""

from common import parser, write_picture, write_table
from matplotlib.figure import Figure
from support.gradient_functions import FUNCTIONS, relative_rmse

from torch_muygps import DerivativeGP, active_subspace, fit

# The method, the directions, the points, and the paper's RMSE and SMAE.
CASES = {
    "D-SE": ("exact", 20, 50, 4.900e-2, 4.624e-2),
    "D-SKI": ("dski", 3, 1000, 2.267e-1, 2.073e-1),
    "D-SKIP": ("dskip", 6, 500, 3.366e-3, 2.590e-3),
}


def main() -> None:
    args = parser(__doc__).parse_args()
    queries, truth, _ = FUNCTIONS["Welch"].sample(100 if args.quick else 10_000, seed=1)
    figure, rows = Figure(figsize=(12, 3), layout="constrained"), []
    spectrum, *panels = figure.subplots(1, 4)
    for axes, (name, (method, dim, count, *paper)) in zip(panels, CASES.items(), strict=True):
        X, Y, dY = FUNCTIONS["Welch"].sample(8 if args.quick else count, seed=0)
        subspace = active_subspace(dY, dim)
        project = subspace.project if dim < X.shape[1] else lambda vectors: vectors
        model = DerivativeGP(project(X), Y, project(dY), method=method)
        fit(model, seed=0)
        mean = model.predict_mean(project(queries))
        rows.append(
            {
                "Model": name,
                "Directions": dim,
                "Points": len(X),
                "RMSE": f"{(mean - truth).square().mean().sqrt():.1e}",
                "Relative RMSE": f"{relative_rmse(mean, truth):.1e}",
                "Paper's RMSE": f"{paper[0]:.1e}",
                "SMAE": f"{(mean - truth).abs().sum() / (truth - Y.mean()).abs().sum():.1e}",
                "Paper's SMAE": f"{paper[1]:.1e}",
            }
        )
        axes.plot(truth[:2000], (mean - truth)[:2000], ".", markersize=2)
        axes.set(title=f"{name}, {dim} directions", xlabel="true value", ylabel="error")
    spectrum.semilogy(range(1, 21), subspace.eigenvalues.clamp_min(1e-16), "o")
    spectrum.set(
        title="Gradient spectrum", xlabel="direction", ylabel="eigenvalue (at least 1e-16)", xticks=[1, 6, 20]
    )
    write_table(args, "derivative_welch", rows)
    write_picture(args, "derivative_welch", figure)


if __name__ == "__main__":
    main()
