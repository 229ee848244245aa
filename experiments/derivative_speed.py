"""Fit plus predict on Franke's function: DerivativeGP beside GPyTorch's exact model with gradients."""

import json
import time
from collections.abc import Callable

from torch_muygps import derivatives, fit  # isort: skip

import gpytorch
import torch
from common import parser, write_picture, write_table
from matplotlib.figure import Figure
from support.gradient_functions import FUNCTIONS, relative_rmse
from torch import Tensor

NOISE = 0.01


class DenseModel(gpytorch.models.ExactGP):
    """The model of GPyTorch's tutorial on derivatives, started near the answer."""

    def __init__(self, points: Tensor, targets: Tensor) -> None:
        likelihood = gpytorch.likelihoods.MultitaskGaussianLikelihood(num_tasks=3, has_global_noise=False)
        super().__init__(points, targets, likelihood)
        self.mean_module = gpytorch.means.ConstantMeanGrad()
        self.covar_module = gpytorch.kernels.ScaleKernel(gpytorch.kernels.RBFKernelGrad(ard_num_dims=2))
        self.covar_module.base_kernel.lengthscale = 0.13
        self.covar_module.outputscale = 0.03
        likelihood.task_noises = torch.full((3,), 2 * NOISE**2)

    def forward(self, points: Tensor) -> gpytorch.distributions.MultitaskMultivariateNormal:
        return gpytorch.distributions.MultitaskMultivariateNormal(
            self.mean_module(points), self.covar_module(points)
        )


def run_gpytorch(
    X: Tensor, Y: Tensor, dY: Tensor, queries: Tensor, steps: int
) -> tuple[float, Tensor, Tensor]:
    """Return the processor clock at the end of the fit, the means and the variances."""
    targets = torch.column_stack([Y, dY])
    model = DenseModel(X, targets).double()
    objective = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)
    optimizer = torch.optim.Adam(model.parameters(), lr=0.1)
    for _ in range(steps):
        optimizer.zero_grad()
        (-objective(model(X), targets)).backward()
        optimizer.step()
    fitted = time.process_time()
    model.eval()
    with torch.no_grad(), gpytorch.settings.fast_computations(False, False, False):
        posterior = model.likelihood(model(queries))
        return fitted, posterior.mean[:, 0], posterior.variance[:, 0]


def run_ours(X: Tensor, Y: Tensor, dY: Tensor, queries: Tensor, steps: int) -> tuple[float, Tensor, Tensor]:
    """The same for DerivativeGP, whose fit stops by its own rule."""
    model = derivatives.DerivativeGP(X, Y, dY)
    fit(model, seed=0)
    fitted = time.process_time()
    prediction = model.predict(queries)
    return fitted, prediction.mean, prediction.variance


def compare_solvers(count: int) -> list[dict]:
    """The time of a first prediction and of a later one, in eight dimensions."""
    generator = torch.Generator().manual_seed(0)
    X, queries = torch.rand(count * 13 // 10, 8, generator=generator, dtype=torch.float64).split(count)
    Y, dY = (3 * X).sin().sum(1) + X[:, 0] * X[:, 1], 3 * (3 * X).cos()
    dY[:, :2] += X[:, :2].flip(1)
    Y, dY = (exact + NOISE * torch.randn(exact.shape, generator=generator) for exact in (Y, dY))
    fitted, rows = derivatives.DerivativeGP(X, Y, dY), []
    fit(fitted, seed=0)
    for name, options in (("the default choice", {}), ("conjugate gradients", {"dense_limit": count})):
        model = derivatives.DerivativeGP(X, Y, dY, **options)
        model.set_hyperparameters(**fitted.hyperparameters())
        rows.append({"Solver": name})
        for call in ("First call (s)", "Later call (s)"):
            start = time.process_time()
            model.predict(queries)
            rows[-1][call] = time.process_time() - start
    return rows


def main() -> None:
    options = parser(__doc__)
    options.add_argument("--steps", type=int, default=2, help="GPyTorch's Adam steps")
    options.add_argument("--keep-baseline", action="store_true", help="reuse GPyTorch's last run in --out")
    options.add_argument("--solvers-only", action="store_true", help="skip the comparison with GPyTorch")
    args = options.parse_args()
    torch.set_num_threads(1)
    write_table(args, "derivative_solver", compare_solvers(10 if args.quick else 1000))
    if args.solvers_only:
        return
    torch.manual_seed(0)
    count, steps = (60, 2) if args.quick else (3000, args.steps)
    X, Y, dY = FUNCTIONS["Franke"].sample(count, seed=0)
    Y, dY = Y + NOISE * torch.randn_like(Y), dY + NOISE * torch.randn_like(dY)
    queries, truth, _ = FUNCTIONS["Franke"].sample(count // 3, seed=1)
    observed = truth + NOISE * torch.randn_like(truth)

    def measure(name: str, run: Callable) -> dict:
        start = time.process_time()
        fitted, mean, variance = run(X, Y, dY, queries, steps)
        end = time.process_time()
        return {
            "Model": name,
            "Fit (s)": fitted - start,
            "Predict (s)": end - fitted,
            "Total (s)": end - start,
            "Relative RMSE": relative_rmse(mean, truth),
            "95% coverage": float(((observed - mean).abs() < 1.96 * variance.sqrt()).double().mean()),
        }

    kept = args.out / f"derivative_speed_baseline_{count}.json"
    if not (args.keep_baseline and kept.exists()):
        args.out.mkdir(parents=True, exist_ok=True)
        kept.write_text(json.dumps(measure(f"GPyTorch RBFKernelGrad, {steps} steps", run_gpytorch)))
    rows = [json.loads(kept.read_text()), measure("DerivativeGP, defaults", run_ours)]
    for row in rows:
        row["Speed-up"] = rows[0]["Total (s)"] / row["Total (s)"]
    write_table(args, "derivative_speed", rows)

    figure = Figure(figsize=(7, 2), layout="constrained")
    axes = figure.subplots()
    axes.bar_label(axes.barh([row["Model"] for row in rows], [row["Total (s)"] for row in rows]), fmt="%.1f")
    axes.set(xlabel="processor seconds, fit plus predict", xmargin=0.12)
    write_picture(args, "derivative_speed", figure)


if __name__ == "__main__":
    main()
