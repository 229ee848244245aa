"""The synthetic study of Wood et al.: four Matern fields on a line, three losses, and the default fit."""

import argparse
import warnings
from typing import Any

import numpy as np
from common import parser, write_picture, write_table
from matplotlib.figure import Figure
from support.fields import LINE_NUGGET, Split, matern_lines
from support.violins import draw_violins, mean_and_deviation

from torch_muygps import LocalMuyGP, fit, scores
from torch_muygps.errors import ConvergenceWarning

CASES = [(0.135, 0.95), (0.425, 0.675), (0.635, 0.475), (0.965, 0.125)]
PAPER_FITS: dict[str, dict[str, str]] = {
    "MSE": {"method": "bayes", "loss": "mse"},
    "LOOL": {"method": "bayes", "loss": "lool"},
    "MM": {"method": "coverage", "loss": "lool"},
}
FITS = [*PAPER_FITS, "default"]
# From the paper's supplement: coverage over all cases, and the interval score in each.
PUBLISHED_COVERAGE = {"MSE": "0.694 ± 0.338", "LOOL": "0.954 ± 0.052", "MM": "0.953 ± 0.019"}
PUBLISHED_INTERVAL = {
    "MSE": [1.65, 0.147, 0.0473, 0.0258],
    "LOOL": [1.50, 0.121, 0.0258, 0.00601],
    "MM": [1.41, 0.111, 0.0228, 0.00537],
}
Trial = dict[str, Any]


def run(data: Split, name: str, case: tuple[float, float], seed: int) -> Trial:
    """Fit one field in one way and score it."""
    model = LocalMuyGP(data.train_x, data.train_y)
    if name != "default":  # The paper holds these at their true values. The default is told nothing.
        model.set_hyperparameters(scale=1.0, nugget=LINE_NUGGET, mean=0.0)
    if name == "truth":
        model.set_hyperparameters(nu=case[0], lengthscale=case[1])
        converged = True
    else:
        options = {"preset": "paper", **PAPER_FITS[name]} if name in PAPER_FITS else {}
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            converged = fit(model, seed=seed, progress=False, **options).converged
    prediction = model.predict(data.test_x)
    outcome = scores(data.test_y, prediction) | model.hyperparameters()
    return outcome | {"fit": name, "case": case, "converged": converged}


def column(trials: list[Trial], key: str, name: str, case: tuple[float, float] | None = None) -> np.ndarray:
    return np.array(
        [trial[key] for trial in trials if trial["fit"] == name and case in (None, trial["case"])]
    )


def write_tables(args: argparse.Namespace, trials: list[Trial], cases: list[tuple[float, float]]) -> None:
    best = column(trials, "interval", "truth")
    overall = [
        {
            "fit": name,
            "95% coverage": mean_and_deviation(column(trials, "coverage", name), ".4f"),
            "published": PUBLISHED_COVERAGE.get(name),
            "interval score / truth's": f"{np.mean(column(trials, 'interval', name) / best):.4f}",
            "not converged": int((~column(trials, "converged", name)).sum()),
        }
        for name in [*FITS, "truth"]
    ]
    write_table(args, "synthetic", overall)
    by_case = [
        {
            "nu, rho": f"{case[0]}, {case[1]}",
            "fit": name,
            "fitted nu": mean_and_deviation(column(trials, "nu", name, case), ".3f"),
            "RMSE": column(trials, "rmse", name, case).mean(),
            "coverage": mean_and_deviation(column(trials, "coverage", name, case), ".3f"),
            "INT": column(trials, "interval", name, case).mean(),
            "published INT": PUBLISHED_INTERVAL[name][CASES.index(case)] if name in PAPER_FITS else None,
        }
        for case in cases
        for name in [*FITS, "truth"]
    ]
    write_table(args, "synthetic_cases", by_case)


def write_pictures(args: argparse.Namespace, trials: list[Trial], cases: list[tuple[float, float]]) -> None:
    figure = Figure(figsize=(9, 3.6), layout="constrained")
    for axes, names in zip(figure.subplots(1, 2), (FITS, FITS[1:]), strict=True):
        draw_violins(axes, {name: column(trials, "coverage", name) for name in names}, 0.95)
        axes.set(ylabel="95% coverage", title="All fits" if names == FITS else "Without MSE")
    write_picture(args, "synthetic_coverage", figure)

    figure = Figure(figsize=(3 * len(cases), 5.5), layout="constrained")
    for case, (top, bottom) in zip(cases, figure.subplots(2, len(cases), squeeze=False).T, strict=True):
        draw_violins(top, {name: column(trials, "nu", name, case) for name in FITS}, case[0])
        logs = {name: np.log10(column(trials, "lengthscale", name, case)) for name in FITS}
        draw_violins(bottom, logs, np.log10(case[1]))
        top.set(ylabel="nu", title=f"nu = {case[0]}, rho = {case[1]}")
        bottom.set(ylabel="log10 rho")
    write_picture(args, "synthetic_estimates", figure)


def main() -> None:
    args = parser(__doc__).parse_args()
    cases, count, repeats = (CASES[1:2], 300, 1) if args.quick else (CASES, 10_000, 30)
    trials = [
        run(data, name, case, seed)
        for number, case in enumerate(cases)
        for seed, data in enumerate(matern_lines(*case, count, repeats, seed=number))
        for name in [*FITS, "truth"]
    ]
    write_tables(args, trials, cases)
    write_pictures(args, trials, cases)


if __name__ == "__main__":
    main()
