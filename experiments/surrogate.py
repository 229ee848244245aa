"""LocalMuyGP against BoTorch's SingleTaskGP as the surrogate of Bayesian optimisation, on Hartmann-6."""

import argparse
import statistics
import time
import warnings
from collections.abc import Callable
from typing import Any

from torch_muygps import LocalMuyGP  # isort: skip  (It silences KeOps, so it comes before BoTorch.)

import torch
from botorch.acquisition import qLogExpectedImprovement
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.optim import optimize_acqf
from botorch.sampling import SobolQMCNormalSampler
from botorch.test_functions import Hartmann
from common import parser, write_table
from gpytorch.mlls import ExactMarginalLogLikelihood
from torch import Tensor

from torch_muygps.checks import require_memory

HARTMANN = Hartmann(dim=6, negate=True)
MODELS = {"LocalMuyGP": LocalMuyGP, "SingleTaskGP": SingleTaskGP}
PARTS = ("regret", "jumps", "speed")


def observe(count: int, seed: int) -> tuple[Tensor, Tensor]:
    X = torch.quasirandom.SobolEngine(6, scramble=True, seed=seed).draw(count, dtype=torch.float64)
    return X, HARTMANN(X)[:, None]


def fitted(kind: Callable[..., Any], X: Tensor, Y: Tensor, **options: Any) -> Any:
    model = kind(X, Y)
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model), **options)
    return model


def propose(model: Any, best: Tensor, q: int, quick: bool) -> Tensor:
    acquisition = qLogExpectedImprovement(model, best, SobolQMCNormalSampler(torch.Size([128])))
    options = {"options": {"maxiter": 5 if quick else 50}, "retry_on_optimization_warning": False}
    return optimize_acqf(acquisition, HARTMANN.bounds, q, num_restarts=4, raw_samples=256, **options)[0]


def regret(args: argparse.Namespace) -> None:
    """Both models start from the same 20 points, and add 20 rounds of three."""
    seeds, rounds, rows = (2, 1, []) if args.quick else (10, 20, [])
    for name, kind in MODELS.items():
        regrets = []
        for seed in range(seeds):
            torch.manual_seed(seed)
            X, Y = observe(20, seed)
            for _ in range(rounds):
                new = propose(fitted(kind, X, Y), Y.max(), 3, args.quick)
                X, Y = torch.cat([X, new]), torch.cat([Y, HARTMANN(new)[:, None]])
            regrets.append(HARTMANN.optimal_value - Y.max().item())
            print(f"{name}, seed {seed}: {regrets[-1]:.4f}", flush=True)
        rows.append(summary(name, regrets))
    blind = [HARTMANN.optimal_value - observe(20 + 3 * rounds, seed)[1].max().item() for seed in range(seeds)]
    write_table(args, "surrogate_regret", [*rows, summary("Sobol points alone", blind)])


def summary(name: str, regrets: list[float]) -> dict[str, Any]:
    return {
        "Surrogate": name,
        "Mean regret": statistics.mean(regrets),
        "SD over seeds": statistics.stdev(regrets),
        "Median": statistics.median(regrets),
        "Best": min(regrets),
        "Worst": max(regrets),
    }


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
