"""Time this package, MuyGPyS, GPBoost, PyKrige, SVGP and VNNGP on the satellite data, in one run."""

import argparse
import os
import tempfile
from collections.abc import Callable
from functools import partial
from importlib.util import find_spec
from types import SimpleNamespace
from typing import Any

import numpy as np
from common import parser, write_picture, write_table
from matplotlib.figure import Figure
from scipy.spatial import cKDTree
from scipy.special import gamma, kv
from support import measure
from support.peers import NN_COUNT

import torch_muygps

PEERS = {
    "MuyGPyS": "MuyGPyS",
    "GPBoost": "gpboost",
    "PyKrige": "pykrige",
    "SVGP": "sklearn",
    "VNNGP": "sklearn",
}
"""Each peer, and the optional module that it needs."""

NUGGET = 1e-3
Result = dict[str, Any]


def reference_loss(data: SimpleNamespace, rows: np.ndarray, fitted: dict[str, float]) -> float:
    """The leave-one-out likelihood of ``rows`` in SciPy alone, so that neither side keeps the score."""
    near = cKDTree(data.train_x).query(data.train_x[rows], NN_COUNT + 1)[1]  # Each row comes first.
    points, values, nu = data.train_x[near], data.train_y[near] - fitted["mean"], fitted["nu"]
    distances = np.linalg.norm(points[:, :, None] - points[:, None], axis=-1)
    distinct, places = np.unique(distances, return_inverse=True)
    z = np.sqrt(2 * nu) * distinct[1:] / fitted["lengthscale"]
    blocks = np.append(1 + fitted["nugget"], 2 ** (1 - nu) / gamma(nu) * z**nu * kv(nu, z))[places]
    weights = np.linalg.solve(blocks[:, 1:, 1:], blocks[:, 1:, :1])[..., 0]
    error = values[:, 0] - (weights * values[:, 1:]).sum(1)
    variance = fitted["scale"] * (blocks[:, 0, 0] - (weights * blocks[:, 1:, 0]).sum(1))
    return float(np.mean(np.log(variance) + error**2 / variance))


def loss_rows(data: SimpleNamespace, batch: np.ndarray, fits: dict[str, Result]) -> list[Result]:
    """Score each two-parameter fit on the batch that both trained on, and on twice as many other points."""
    rest = np.setdiff1d(np.arange(len(data.train_y)), batch)
    others = np.random.default_rng(1).permutation(rest)[: 2 * len(batch)]
    return [
        {
            "fit": name,
            **{key: result["hyperparameters"][key] for key in ("nu", "lengthscale")},
            "loss on the batch": f"{reference_loss(data, batch, result['hyperparameters']):.5f}",
            "loss on other points": f"{reference_loss(data, others, result['hyperparameters']):.5f}",
        }
        for name, result in fits.items()
    ]


def agreement_rows(peer: Result, given: Result, engines: dict[str, Result]) -> list[Result]:
    """The largest differences from MuyGPyS at its hyperparameters."""
    everywhere, same = np.ones_like(given["same"]), given["same"]
    cases = [("fused engine, given its neighbours", given, everywhere)]
    cases += [(f"`predict`, {name} engine, same neighbours", ours, same) for name, ours in engines.items()]
    cases += [("`predict`, fused engine, ties broken otherwise", engines["fused"], ~same)]
    return [
        {
            "comparison": name,
            "queries": f"{rows.sum():,}",
            "mean": float(np.abs(ours["mean"] - peer["mean"])[rows].max(initial=0)),
            "latent variance": float(np.abs(ours["latent"] - peer["latent"])[rows].max(initial=0)),
            "distance to the last neighbour, relative": float(given["reach"][rows].max(initial=0)),
        }
        for name, ours, rows in cases
    ]


def speed_rows(work: list[tuple[str, str, Result]], peers: dict[str, list[Result]]) -> list[Result]:
    """Our times, then the peers', with how many times faster than each peer we are."""
    rivals = {name: peers[name][0] for name in ("MuyGPyS", "GPBoost") if name in peers}
    rows = [
        {"work": name, "seconds": result[step], "peak (GB)": result["peak"]}
        | {
            f"times faster than {rival}": round(theirs[step] / result[step], 1)
            for rival, theirs in rivals.items()
        }
        for name, step, result in work
    ]
    return rows + [
        {"work": f"{rival}: {step}", "seconds": theirs[step], "peak (GB)": theirs["peak"]}
        for rival, theirs in rivals.items()
        for step in ("predict", "fit")
    ]


def score_rows(data: SimpleNamespace, contenders: dict[str, list[Result]]) -> list[Result]:
    """Scores on the test set, with the times that they cost."""
    return [
        {"model": name, "fit (s)": result["fit"], "predict (s)": result["predict"]}
        | (result.get("scores") or torch_muygps.scores(data.test_y, result["mean"], result["variance"]))
        for name, results in contenders.items()
        for result in results
    ]


def relative(rows: list[Result]) -> list[Result]:
    """The same with each score as a ratio to our default fit's."""
    (ours,) = (row for row in rows if row["model"] == "ours, default fit")
    return [
        row | {key: round(row[key] / ours[key], 3) for key in ("mae", "rmse", "crps", "interval")}
        for row in rows
    ]


def plot(rows: list[Result]) -> Figure:
    """Score against time. A line joins the stages of one training run."""
    figure = Figure(figsize=(11, 4.2), layout="constrained")
    for axes, key in zip(figure.subplots(1, 2), ("rmse", "crps"), strict=True):
        for name in dict.fromkeys(row["model"] for row in rows):
            stages = [(row["fit (s)"] + row["predict (s)"], row[key]) for row in rows if row["model"] == name]
            ours = name not in PEERS
            axes.plot(*zip(*stages, strict=True), "*" if ours else "o-", ms=14 if ours else 6, label=name)
        axes.set(xscale="log", xlabel="seconds to fit and predict", ylabel=f"{key.upper()} (lower is better)")
        axes.grid(alpha=0.3)
    figure.legend(*axes.get_legend_handles_labels(), loc="outside right center")
    return figure


def run_peers(
    args: argparse.Namespace,
    run: Callable[..., Any],
    data: SimpleNamespace,
    start: dict[str, float],
    batch: np.ndarray,
) -> dict[str, list[Result]]:
    """Run each peer that is wanted and installed, once."""
    budgets = [0.1] if args.quick else [3.0, 10.0, 30.0]
    work = {
        "MuyGPyS": lambda: [run("peers.muygpys", data, start, batch)],
        "GPBoost": lambda: [run("peers.gpboost", data)],
        "PyKrige": lambda: [run("peers.pykrige", data)],
        "SVGP": lambda: run("variational.train", "SVGP", data, budgets),
        "VNNGP": lambda: run("variational.train", "VNNGP", data, budgets),
    }
    results = {}
    for name in args.peers:
        found = find_spec(PEERS[name])
        print(f"running {name}" if found else f"skipping {name}: it needs the bench extra", flush=True)
        if found:
            results[name] = work[name]()
    return results


def compare(args: argparse.Namespace) -> None:
    """Run everything, and write the tables."""
    # That module imports torch, which the timed processes must not find loaded, so they get plain arrays.
    from support.fields import satellite

    data = SimpleNamespace(**satellite(args)._asdict())
    if args.quick:
        data.train_x, data.train_y = data.train_x[:400], data.train_y[:400]
        data.test_x, data.test_y = data.test_x[:64], data.test_y[:64]
    run = partial(measure.run, isolated=not args.quick)
    few, several, batch_size = (1, 1, 64) if args.quick else (3, 7, None)
    start = {"nu": 0.8, "lengthscale": 0.2, "nugget": NUGGET}
    start |= {"scale": float(data.train_y.var()), "mean": float(data.train_y.mean())}

    states = ("already running",) if args.quick else ("nothing compiled yet", "compiled code on disk")
    cold = [{"process": state} | run("ours.first_calls", data, start) for state in states]
    write_table(args, "benchmark_cold", cold)

    batch = run("ours.training_batch", data)[: 16 if args.quick else None]
    peers = run_peers(args, run, data, start, batch)
    plain = run("ours.plain_fit", data, start, few)
    default, wide = run("ours.default_fit", data, few, batch_size, [None, 200])
    muygpys = peers.get("MuyGPyS", [None])[0]
    fitted = (muygpys or plain)["hyperparameters"]
    engines = {
        name: run("ours.predict", data, fitted, name, n) for name, n in (("fused", several), ("torch", few))
    }
    work = [
        ("predict, fused engine", "predict", engines["fused"]),
        ("predict, torch engine", "predict", engines["torch"]),
        ("two-parameter fit", "fit", plain),
        ("default fit", "fit", default),
        ("predict after the default fit", "predict", default),
        ("the same from the nearest 50", "predict", default["nearest"]),
    ]
    write_table(args, "benchmark_speed", speed_rows(work, peers))
    fits = {"ours": plain} | ({"MuyGPyS": muygpys} if muygpys else {})
    write_table(args, "benchmark_loss", loss_rows(data, batch, fits))
    if muygpys:
        given = run("ours.on_given_neighbors", data, fitted, muygpys["neighbors"])
        write_table(args, "benchmark_agreement", agreement_rows(muygpys, given, engines))
    ours = {
        "ours, two-parameter fit": [plain],
        "ours, default fit": [default],
        "ours, default fit, k = 200": [wide],
    }
    scored = score_rows(data, ours | peers)
    write_table(args, "benchmark_scores", relative(scored))
    write_picture(args, "benchmark", plot(scored))
    write_table(
        args, "benchmark_rate", run("ours.engine_rates", data, fitted, several, 200 if args.quick else 2000)
    )
    write_table(args, "benchmark_fast_mean", run("ours.fast_mean", data, several, batch_size))


def main() -> None:
    options = parser(__doc__)
    options.add_argument("--peers", nargs="*", choices=PEERS, default=list(PEERS), help="the peers to run")
    args = options.parse_args()
    if args.publish and not all(name in args.peers and find_spec(module) for name, module in PEERS.items()):
        options.error("--publish needs every peer: install the bench extra")
    with tempfile.TemporaryDirectory() as folder:
        if not args.quick:
            os.environ["NUMBA_CACHE_DIR"] = folder  # So that the first process starts cold.
        compare(args)


if __name__ == "__main__":
    main()
