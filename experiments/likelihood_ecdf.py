"""Figures 4 and 5 of Basak et al.: how far each way of fitting ends from a brute-force multi-start."""

import argparse
from typing import Any, NamedTuple

import numpy as np
from common import data_file, parser, write_picture, write_table
from matplotlib.figure import Figure
from support.likelihood import read_design, timed_fit

from torch_muygps import ExactMaternGP
from torch_muygps.training.exact.rescore import rescore

FUNCTIONS = ("branin", "borehole", "weldedbeamdesign", "g10", "g10mod", "g10modmod")
WIDE_STARTS = 40
NEAR, LARGEST_GAP = 0.5, 100.0
DEFAULT, WITH_NOISE, BRUTE = "default", "default, `nugget='auto'`", "random starts"

ONE_JOINT_RUN = {"profile": False, "restarts": 0}
LEVERS: dict[str, dict[str, Any]] = {
    "log, grid": ONE_JOINT_RUN,
    "log, profiled": ONE_JOINT_RUN | {"start": "profiled"},
    "log, moment": ONE_JOINT_RUN | {"start": "moment"},
    "softplus-standardized, grid": ONE_JOINT_RUN | {"parameterization": "softplus-standardized"},
    "softplus, moment": ONE_JOINT_RUN | {"parameterization": "softplus", "start": "moment"},
}
EFFORTS: dict[str, dict[str, dict[str, Any]]] = {
    "restarts, soft": {"no restart": {"restarts": 0}, DEFAULT: {}},
    "restarts, strict": {
        "no restart, strict": {"restarts": 0, "stopping": "strict"},
        "5 restarts, strict": {"stopping": "strict"},
    },
    "multi-start, soft": {f"{k} starts": {"starts": k, "restarts": 0} for k in (2, 5, 10)},
    "multi-start, strict": {
        f"{k} starts, strict": {"starts": k, "restarts": 0, "stopping": "strict"} for k in (2, 5)
    },
}
SCHEMES = (
    {DEFAULT: {}, WITH_NOISE: {}} | LEVERS | {k: v for line in EFFORTS.values() for k, v in line.items()}
)


class End(NamedTuple):
    """Where one scheme ended on one output. ``error`` is its own loss less the 60-digit ``loss``."""

    loss: float
    error: float
    seconds: float
    on_bound: bool
    noisy: bool


def run_schemes(X: np.ndarray, y: np.ndarray, wide_starts: int) -> dict[str, End]:
    fits = {}
    for name, options in SCHEMES.items():
        model = ExactMaternGP(X, y, nugget="auto" if name == WITH_NOISE else 0)
        fits[name] = timed_fit(model, rescore=False, seed=0, **options)
    random, wide = np.random.default_rng(1), []
    for _ in range(wide_starts):
        model = ExactMaternGP(X, y, nugget=0)
        model.set_hyperparameters(lengthscale=np.ptp(X, axis=0) * 10 ** random.uniform(-1, 2, X.shape[1]))
        wide.append(timed_fit(model, start="current", rescore=False))
    fits[BRUTE] = (
        min((report for report, _ in wide), key=lambda r: r.loss),
        sum(seconds for _, seconds in wide),
    )

    scored: dict[float, float] = {}  # Schemes often end at the very same point.
    ends = {}
    for name, (report, seconds) in fits.items():
        if report.loss not in scored:
            scored[report.loss] = rescore(X, y, report.hyperparameters)
        loss, noisy = scored[report.loss], report.hyperparameters["nugget"] > 2 * report.jitter
        ends[name] = End(loss, report.loss - loss, seconds, bool(report.at_bounds), noisy)
    return ends


def measure(args: argparse.Namespace) -> dict[str, dict[str, End]]:
    results = {}
    for function in FUNCTIONS[: 1 if args.quick else None]:
        for size in (3, 5) if args.quick else (3, 5, 10, 20):
            X, outputs = read_design(data_file(args, f"mle/benchmark/{function}_{size}d.csv"))
            for name, y in outputs.items():
                results[f"{function}_{size}d {name}"] = run_schemes(X, y, 2 if args.quick else WIDE_STARTS)
            print(f"{function}_{size}d done", flush=True)
    return results


def area(gaps: np.ndarray) -> float:
    """The area under the ECDF from 0 to ``LARGEST_GAP``."""
    return float(LARGEST_GAP - gaps.clip(0, LARGEST_GAP).mean())


def draw(gaps: dict[str, np.ndarray], seconds: dict[str, float]) -> Figure:
    figure = Figure(figsize=(13, 4), layout="constrained")
    by_map, by_start, by_time = figure.subplots(1, 3)
    levers = list(LEVERS)
    for axes, title, names in (
        (by_map, "Parameterization", [levers[0], *levers[3:]]),
        (by_start, "Start", levers[:3]),
    ):
        for name in (DEFAULT, *names):
            edges = np.sort([0, *gaps[name].clip(0), 1e9])
            axes.step(edges, [(gaps[name] <= edge).mean() for edge in edges], where="post", label=name)
        axes.set_xscale("symlog", linthresh=0.1)
        axes.set(title=title, xlabel="NLL above brute force", ylabel="Share of outputs")
        axes.set(xlim=(0, LARGEST_GAP), ylim=(0, 1.02))
        axes.legend(loc="lower right")
    for label, line in EFFORTS.items():
        by_time.plot([seconds[name] for name in line], [area(gaps[name]) for name in line], "o-", label=label)
    by_time.set(title="Effort", xlabel="Seconds for all outputs", ylabel="Area under the ECDF")
    by_time.legend(loc="lower right")
    return figure


def main() -> None:
    args = parser(__doc__).parse_args()
    results = measure(args)
    ends = {name: [result[name] for result in results.values()] for name in (*SCHEMES, BRUTE)}
    losses = {name: np.array([end.loss for end in found]) for name, found in ends.items()}
    best = np.min([loss for name, loss in losses.items() if name != WITH_NOISE], axis=0)
    gaps = {name: loss - best for name, loss in losses.items()}
    seconds = {name: sum(end.seconds for end in found) for name, found in ends.items()}
    write_table(
        args,
        "likelihood_ecdf",
        [
            {
                "Scheme": name,
                "Within 0.5": f"{(gap <= NEAR).sum()} of {len(gap)} ({(gap <= NEAR).mean():.0%})",
                "Worst gap": f"{gap.max():.2f}",
                "Area": f"{area(gap):.2f}",
                "Seconds": f"{seconds[name]:.0f}",
                "Worst float64 error": f"{max(abs(end.error) for end in ends[name]):.0e}",
                "On a bound": sum(end.on_bound for end in ends[name]),
                "Chose noise": sum(end.noisy for end in ends[name]) if name == WITH_NOISE else None,
            }
            for name, gap in gaps.items()
        ],
    )
    misses = [(name, gap) for name, gap in zip(results, gaps[DEFAULT], strict=True) if gap > NEAR]
    rows = [{"Design and output": name, "Gap of the default": f"{gap:.2f}"} for name, gap in misses]
    write_table(args, "likelihood_misses", rows or [{"Design and output": "none"}])
    write_picture(args, "likelihood_ecdf", draw(gaps, seconds))


if __name__ == "__main__":
    main()
