"""Draw maps from the nearest neighbours and from patches, in shaded relief, where seams show most."""

import warnings

import numpy as np
from common import parser, write_picture, write_table
from matplotlib.colors import LightSource
from matplotlib.figure import Figure
from support.fields import satellite
from support.surveys import load

from torch_muygps import LocalMuyGP, fit, scores
from torch_muygps.errors import MuyGPWarning

WINDOWS = {"satellite": (-94.6, -91.4, 36.3, 37.05), "ships": (246.0, 249.5, 20.5, 23.5)}
"""West, east, south and north."""
RULES = {"nearest 50": {"nn_count": 50, "neighborhood": "nearest"}, "the fit's choice": {}}


def main() -> None:
    args = parser(__doc__).parse_args()
    figure, rows = Figure(figsize=(13, 8), layout="constrained"), []
    panels, side = figure.subplots(2, 2, height_ratios=(2, 3)), 20 if args.quick else 400
    sets = {"satellite": satellite(args), "ships": load(args, "ships")}
    for (name, data), pair in zip(sets.items(), panels, strict=True):
        (west, east, south, north), errors = WINDOWS[name], []
        grid = np.stack(np.meshgrid(np.linspace(west, east, side), np.linspace(south, north, side)), -1)
        for (label, options), axes in zip(RULES.items(), pair, strict=True):
            model = LocalMuyGP(data.train_x, data.train_y, **options)
            with warnings.catch_warnings(action="ignore", category=MuyGPWarning):
                report = fit(model, predict_at=data.test_x, seed=0)
                mean = model.predict(grid.reshape(-1, 2)).mean.numpy().reshape(side, side)
                error = scores(data.test_y, model.predict(data.test_x))["rmse"]
            relief = LightSource().hillshade(mean[::-1], vert_exag=0.05 * side / data.train_y.std())
            axes.imshow(relief, cmap="gray", extent=WINDOWS[name], aspect="auto")
            axes.set_title(f"{name}: {label}")
            neighbours = f"{report.neighborhood} {report.nn_count}"
            errors.append(error)
            rows.append(
                {
                    "data": name,
                    "asked for": label,
                    "neighbours": neighbours,
                    "RMSE, relative": error / errors[0],
                }
            )
    write_table(args, "seams", rows)
    write_picture(args, "seams", figure)


if __name__ == "__main__":
    main()
