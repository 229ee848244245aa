"""LocalMuyGP against BoTorch's SingleTaskGP as the surrogate of Bayesian optimisation, on test functions."""

import argparse
import multiprocessing
import os
import statistics
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any

from torch_muygps import LocalMuyGP  # isort: skip  (It silences KeOps, so it comes before BoTorch.)

import torch
from botorch.acquisition import qLogExpectedImprovement
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.models.utils.gpytorch_modules import get_covar_module_with_dim_scaled_prior
from botorch.optim import optimize_acqf
from botorch.sampling import SobolQMCNormalSampler
from botorch.test_functions import Ackley, Hartmann, Levy
from common import parser, write_table
from gpytorch.mlls import ExactMarginalLogLikelihood
from torch import Tensor

from torch_muygps._support.checks import require_memory

HARTMANN = Hartmann(dim=6, negate=True)
MODELS = {"LocalMuyGP": LocalMuyGP, "SingleTaskGP": SingleTaskGP}
FUNCTIONS = {
    "Hartmann-6": HARTMANN,
    "Ackley-4": Ackley(4, negate=True, bounds=[(-5.0, 10.0)] * 4),
    "Levy-5": Levy(5, negate=True),
}
PARTS = ("regret", "jumps", "speed")


def value_at(function: Any, X: Tensor) -> Tensor:
    """All models work in the unit cube."""
    return function(torch.lerp(*function.bounds, X))[:, None]


def observe(count: int, seed: int, function: Any = HARTMANN) -> tuple[Tensor, Tensor]:
    X = torch.quasirandom.SobolEngine(function.dim, scramble=True, seed=seed).draw(count, dtype=torch.float64)
    return X, value_at(function, X)


def with_matern(X: Tensor, Y: Tensor) -> SingleTaskGP:
    return SingleTaskGP(
        X, Y, covar_module=get_covar_module_with_dim_scaled_prior(X.shape[1], use_rbf_kernel=False)
    )


def fitted(kind: Callable[..., Any], X: Tensor, Y: Tensor, **options: Any) -> Any:
    model = kind(X, Y)
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model), **options)
    return model


def propose(model: Any, best: Tensor, q: int, quick: bool) -> Tensor:
    acquisition = qLogExpectedImprovement(model, best, SobolQMCNormalSampler(torch.Size([128])))
    options = {"options": {"maxiter": 5 if quick else 50}, "retry_on_optimization_warning": False}
    cube = HARTMANN.bounds[:, : model.train_inputs[0].shape[1]]
    return optimize_acqf(acquisition, cube, q, num_restarts=4, raw_samples=256, **options)[0]


def final_regret(
    function: Any, kind: Callable[..., Any] | None, seed: int, rounds: int, quick: bool
) -> float:
    """All start from the same 20 points, and add rounds of three. With no model they are Sobol points."""
    torch.manual_seed(seed)
    X, Y = observe(20 + 3 * rounds * (kind is None), seed, function)
    for _ in range(rounds if kind else 0):
        new = propose(fitted(kind, X, Y), Y.max(), 3, quick)
        X, Y = torch.cat([X, new]), torch.cat([Y, value_at(function, new)])
    return function.optimal_value - Y.max().item()


def regret(args: argparse.Namespace) -> None:
    (seeds, rounds), rows = (2, 1) if args.quick else (10, 20), []
    kinds = {**MODELS, "SingleTaskGP, Matérn": with_matern, "Sobol points alone": None}
    for title, function in list(FUNCTIONS.items())[: 1 if args.quick else None]:
        for name, kind in kinds.items():
            runs = [(function, kind, seed, rounds, args.quick) for seed in range(seeds)]
            regrets = side_by_side(final_regret, runs, 1 if args.quick else os.cpu_count())
            mean, error = statistics.mean(regrets), statistics.stdev(regrets) / seeds**0.5
            summary = {"Mean regret": mean, "Its standard error": error, "Median": statistics.median(regrets)}
            rows.append({"Function": title, "Surrogate": name, **summary, "Worst": max(regrets)})
            print(rows[-1], flush=True)
    write_table(args, "surrogate_regret", rows)


def side_by_side(work: Callable[..., float], runs: list[Any], workers: int | None) -> list[float]:
    """Such small problems use one core each."""
    if workers == 1:
        return [work(*run) for run in runs]
    with ProcessPoolExecutor(
        workers, multiprocessing.get_context("spawn"), torch.set_num_threads, (1,)
    ) as pool:
        return list(pool.map(work, *zip(*runs, strict=True)))


@torch.no_grad()
def jump_sizes(model: LocalMuyGP, count: int) -> tuple[Tensor, Tensor]:
    """Bisect random segments down to a change of neighbours. Return the jumps in the latent mean and SD."""
    index = model.process().index()

    def neighbors(points: Tensor) -> Tensor:
        return index.query(points, model.nn_count)[1].sort().values

    left, right = torch.rand(2, count, 6, dtype=torch.float64)
    start = neighbors(left)
    for _ in range(40):
        middle = (left + right) / 2
        same = (neighbors(middle) == start).all(1, keepdim=True)
        left, right = middle.where(same, left), right.where(same, middle)
    crossed = (neighbors(right) != start).any(1)
    one, other = model.predict(left[crossed]), model.predict(right[crossed])
    deviation = one.latent_variance.sqrt()
    return (one.mean - other.mean).abs() / deviation, (other.latent_variance.sqrt() / deviation - 1).abs()


def jumps(args: argparse.Namespace) -> None:
    torch.manual_seed(0)
    rows = []
    for count in (100,) if args.quick else (100, 1000, 10_000):
        model = fitted(LocalMuyGP, *observe(count, 0))
        for model.nn_count in (50,) if count == 100 else (50, 200):
            mean, deviation = jump_sizes(model, 50 if args.quick else 500)
            rows.append(
                {
                    "Observations": count,
                    "`nn_count`": model.nn_count,
                    "Mean: median jump": mean.median().item(),
                    "Mean: 99th percentile": mean.quantile(0.99).item(),
                    "SD: median jump": deviation.median().item(),
                    "SD: 99th percentile": deviation.quantile(0.99).item(),
                }
            )
    write_table(args, "surrogate_jumps", rows)


def speed(args: argparse.Namespace) -> None:
    """SingleTaskGP's fit is cut short, unless ``--full`` is given, so that its time is a lower bound."""
    count = 200 if args.quick else 10_000
    X, Y = observe(count, 0)
    require_memory(100 * count**2, "SingleTaskGP", "Run the other parts alone.")
    propose(
        fitted(LocalMuyGP, X[: count // 5], Y[: count // 5]), Y.max(), 1, True
    )  # Loads the compiled loops.
    rows: list[dict[str, Any]] = []
    for name, kind in MODELS.items():
        is_cut = bool(rows) and not args.full
        torch.manual_seed(0)
        start, busy = time.perf_counter(), time.process_time()
        model = fitted(kind, X, Y, **({"optimizer_kwargs": {"options": {"maxiter": 1}}} if is_cut else {}))
        middle = time.perf_counter()
        propose(model, Y.max(), 1, args.quick)
        total, busy = time.perf_counter() - start, time.process_time() - busy
        rows.append(
            {
                "Surrogate": name + ", stopped after one L-BFGS step" * is_cut,
                "Fit (s)": middle - start,
                "qLogEI step (s)": total - (middle - start),
                "Total (s)": total,
                "Ratio": total / rows[0]["Total (s)"] if rows else 1.0,
                "Processor time (s)": busy,
            }
        )
        print(rows[-1], flush=True)
    write_table(args, "surrogate_speed", rows)


if __name__ == "__main__":
    options = parser(__doc__)
    options.add_argument("--only", choices=PARTS, help="run one part")
    options.add_argument("--full", action="store_true", help="let SingleTaskGP's fit of 10,000 points finish")
    arguments = options.parse_args()
    warnings.filterwarnings("ignore", message="Optimization failed|A not p.d.")
    for part in (regret, jumps, speed):
        if arguments.only in (None, part.__name__):
            part(arguments)
