"""Score the default fit and GPBoost on eleven real tasks. GPBoost needs the bench extra."""

import argparse
import json
from collections.abc import Callable
from typing import Any

import numpy as np
from common import ROOT, parser, write_picture, write_table
from matplotlib.figure import Figure
from scipy.spatial import KDTree
from support.fields import Split
from support.surveys import SURVEYS, load

from torch_muygps import LocalMuyGP, Prediction, fit, scores

LEVELS = {"50%": 0.5, "95%": 0.95, "calm": 0.95, "rough": 0.95}
RATIOS = {"RMSE": "rmse", "CRPS": "crps", "INT": "interval"}


def ours(data: Split, lonlat: bool) -> Prediction:
    model = LocalMuyGP(data.train_x, data.train_y, coordinates="lonlat" if lonlat else "euclidean")
    fit(model, predict_at=data.test_x, seed=0)
    return model.predict(data.test_x)


def gpboost(data: Split, lonlat: bool) -> Prediction:
    """A constant mean and an exponential kernel, with 20 neighbours to fit and 50 to predict."""
    import torch
    from gpboost import GPModel

    def sites(x: np.ndarray) -> np.ndarray:
        if not lonlat:
            return x
        east, north = np.radians(x.T)
        return np.column_stack([np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)])

    kernel = {"cov_function": "matern_ard" if data.train_x.shape[1] > 2 else "matern", "cov_fct_shape": 0.5}
    model = GPModel(gp_coords=sites(data.train_x), gp_approx="vecchia", num_neighbors=20, **kernel)
    model.fit(y=data.train_y, X=np.ones((len(data.train_y), 1)))
    model.set_prediction_data(vecchia_pred_type="order_obs_first_cond_obs_only", num_neighbors_pred=50)
    ones = np.ones((len(data.test_x), 1))
    found = model.predict(
        gp_coords_pred=sites(data.test_x), X_pred=ones, predict_var=True, predict_response=True
    )
    return Prediction(*(torch.tensor(found[key]) for key in ("mu", "var", "var")))


def score(args: argparse.Namespace, name: str, method: Callable[[Split, bool], Prediction]) -> dict[str, Any]:
    data = load(args, name)
    prediction = method(data, SURVEYS[name].lonlat)
    lower, upper = (end.numpy() for end in prediction.interval(0.95))
    # Roughness owes nothing to either model: it is the spread of the ten nearest observations.
    unit = data.train_x.std(0) if data.train_x.shape[1] > 2 else 1
    nearest = KDTree(data.train_x / unit).query(data.test_x / unit, 10)[1]
    order = data.train_y[nearest].std(1).argsort(kind="stable")
    calm, *_, rough = np.array_split(((lower <= data.test_y) & (data.test_y <= upper))[order], 5)
    reached = scores(data.test_y, prediction)
    covered = (
        scores(data.test_y, prediction, level=0.5)["coverage"],
        reached["coverage"],
        calm.mean(),
        rough.mean(),
    )
    return (
        {"task": name}
        | {title: reached[key] for title, key in RATIOS.items()}
        | {title: round(float(share), 3) for title, share in zip(LEVELS, covered, strict=True)}
    )


def describe(args: argparse.Namespace, name: str) -> dict[str, Any]:
    data, survey = load(args, name), SURVEYS[name]
    return {
        "task": name,
        "quantity": survey.quantity,
        "inputs": ", ".join(survey.inputs).lower() + (", on the sphere" if survey.lonlat else ""),
        "training rows": f"{len(data.train_y):,}",
        "test rows": survey.held_out,
    }


def summary(name: str, rows: list[dict[str, Any]], peer: dict[str, Any]) -> dict[str, Any]:
    ratios = {key: np.array([row[key] / peer[row["task"]][key] for row in rows]) for key in RATIOS}
    figures = {key: np.exp(np.log(values).mean()) for key, values in ratios.items()}
    figures["worst CRPS"] = ratios["CRPS"].max()
    figures |= {f"miss, {key}": np.mean([abs(row[key] - at) for row in rows]) for key, at in LEVELS.items()}
    return {"model": name} | {key: f"{value:.3f}" for key, value in figures.items()}


def draw(rows: list[dict[str, Any]], peer: dict[str, Any]) -> Figure:
    """Each task's coverage in its calmest and its roughest fifth."""
    figure, names = Figure(figsize=(9, 3.8), layout="constrained"), [row["task"] for row in rows]
    panels = figure.subplots(1, 2, sharex=True, sharey=True)
    for axes, key, title in zip(panels, ("calm", "rough"), ("Calmest", "Roughest"), strict=True):
        axes.axvline(LEVELS[key], color="black", linewidth=1)
        axes.plot([peer[name][key] for name in names], names, "s", color="darkorange", label="GPBoost")
        axes.plot([row[key] for row in rows], names, "o", label="torch_muygps")
        axes.set(title=f"{title} fifth of each map", xlabel="share of values inside the 95% interval")
        axes.grid(axis="y", alpha=0.3)
    panels[0].invert_yaxis()
    panels[0].legend(loc="upper left")
    return figure


def main() -> None:
    options = parser(__doc__)
    options.add_argument(
        "--only", choices=["ours", "gpboost"], help="ours alone uses GPBoost's published scores"
    )
    args = options.parse_args()
    names = ["ore", "Swiss rain"] if args.quick else list(SURVEYS)
    if args.quick or args.only == "ours":
        theirs = json.loads((ROOT / "experiments/results/real_tasks_gpboost.json").read_text())
    else:
        theirs = [score(args, name, gpboost) for name in names]
        write_table(args, "real_tasks_gpboost", theirs)
    if args.only == "gpboost":
        return
    peer, rows = {row["task"]: row for row in theirs}, [score(args, name, ours) for name in names]
    relative = [row | {key: round(row[key] / peer[row["task"]][key], 3) for key in RATIOS} for row in rows]
    write_table(args, "real_tasks_data", [describe(args, name) for name in names])
    write_table(args, "real_tasks", relative)
    write_picture(args, "real_tasks", draw(rows, peer))
    write_table(
        args, "real_tasks_summary", [summary("torch_muygps", rows, peer), summary("GPBoost", theirs, peer)]
    )


if __name__ == "__main__":
    main()
