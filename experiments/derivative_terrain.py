"""Mount St Helens from a share of its pixels: SKI beside D-SKI."""

import numpy as np
from common import data_file, parser, write_picture, write_table
from matplotlib.figure import Figure
from scipy.io import loadmat

from torch_muygps import DerivativeGP, fit, scores


def main() -> None:
    options = parser(__doc__)
    options.add_argument("--shares", type=float, nargs="+", default=[0.1], help="shares to train on")
    args = options.parse_args()
    data = loadmat(data_file(args, "terrain/MtSH.mat"))
    shape = int(data["ny"].item()), int(data["nx"].item())
    X, Y, dY = data["mth_points"].astype(float), data["mth_verts"][:, 0], data["mth_grads"]
    order = np.random.default_rng(0).permutation(len(X))
    shares = [0.003] if args.quick else args.shares
    figure, rows = Figure(figsize=(11, 3.5 * len(shares)), layout="constrained"), []
    levels = np.linspace(Y.min(), Y.max(), 25)
    for panels, share in zip(figure.subplots(len(shares), 3, squeeze=False), shares, strict=True):
        train, test = order[: int(share * len(X))], order[int(share * len(X)) :][:1500]
        maps = {"Truth": Y}
        for name, gradients in (("SKI", None), ("D-SKI", dY[train])):
            model = DerivativeGP(X[train], Y[train], gradients, method="dski")
            found = fit(model, seed=0).hyperparameters
            prediction, everywhere = model.predict(X[test]), model.predict_mean(X).numpy()
            maps[f"{name}, {share:.0%} of the pixels"] = everywhere
            score = scores(Y[test], prediction.mean, prediction.variance)
            rows.append(
                {
                    "Training pixels": f"{len(train):,}",
                    "Model": name,
                    "Lengthscales": " x ".join(f"{each:.0f}" for each in found["lengthscale"]),
                    "Test RMSE": score["rmse"],
                    "Test SMAE": float(score["mae"] / np.abs(Y[test] - Y[train].mean()).mean()),
                    "Overall SMAE": float(np.abs(everywhere - Y).sum() / np.abs(Y - Y[train].mean()).sum()),
                    "95% coverage": score["coverage"],
                }
            )
        for axes, (title, heights) in zip(panels, maps.items(), strict=True):
            axes.contourf(heights.reshape(shape), levels, cmap="terrain", extend="both")
            axes.contour(heights.reshape(shape), levels, colors="black", linewidths=0.25)
            axes.set(title=title, aspect="equal", xticks=[], yticks=[])
    write_table(args, "derivative_terrain", rows)
    write_picture(args, "derivative_terrain", figure)


if __name__ == "__main__":
    main()
