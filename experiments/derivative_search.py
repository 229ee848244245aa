"""Bayesian optimisation with gradients on embedded Ackley and Rastrigin, beside three baselines."""

import math
import warnings
from collections.abc import Callable

import numpy as np
import torch
from common import parser, write_picture, write_table
from matplotlib.figure import Figure
from scipy import optimize, stats
from sklearn.exceptions import ConvergenceWarning
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF, ConstantKernel, WhiteKernel
from torch import Tensor

from torch_muygps.training.gradient_search import minimize_with_gradients

GRADIENT_NOISE = 0.05


def ackley(z: Tensor) -> Tensor:
    return -20 * torch.exp(-0.2 * z.square().mean().sqrt()) - torch.exp(torch.cos(2 * math.pi * z).mean())


def rastrigin(z: Tensor) -> Tensor:
    return (z**2 - 10 * torch.cos(2 * math.pi * z)).sum()


# The function, its box, the dimension around it, and the final values read from the paper's plots.
PROBLEMS = {
    "Ackley": (ackley, (-10.0, 15.0), 50, (-21.5, -16.8, -14.3, -15.0)),
    "Rastrigin": (rastrigin, (-4.0, 5.0), 50, (-41.0, -32.0, -25.0, -26.0)),
}


class Embedded:
    """A function of five random orthonormal directions, with noisy gradients. It records its values."""

    def __init__(self, function: Callable[[Tensor], Tensor], dim: int, seed: int) -> None:
        self.function, self.random = function, np.random.default_rng(seed)
        self.basis = torch.from_numpy(np.linalg.qr(self.random.normal(size=(dim, 5)))[0])
        self.values: list[float] = []

    def __call__(self, point: Tensor | np.ndarray) -> tuple[float, np.ndarray]:
        x = torch.as_tensor(point).clone().requires_grad_()
        value = self.function(x @ self.basis)
        value.backward()
        self.values.append(value.item())
        return value.item(), x.grad.numpy() * (1 + GRADIENT_NOISE * self.random.normal(size=len(x)))


def with_gradients(objective: Embedded, bounds: np.ndarray, budget: int, seed: int) -> None:
    minimize_with_gradients(objective, bounds, budget, seed=seed)


def values_only(objective: Embedded, bounds: np.ndarray, budget: int, seed: int) -> None:
    """Expected improvement in the whole space, with candidates scattered about the best point."""
    random, dim = np.random.default_rng(seed), bounds.shape[1]
    points = stats.qmc.LatinHypercube(dim, seed=seed).random(min(dim, budget // 2))
    for point in points:
        objective(bounds[0] + point * (bounds[1] - bounds[0]))
    kernel = ConstantKernel() * RBF(2.0, (0.05, 100)) + WhiteKernel(0.1, (1e-6, 10))
    for step in range(budget - len(points)):
        values = np.array(objective.values)
        model = GaussianProcessRegressor(
            kernel, normalize_y=True, optimizer=None if step % 25 else "fmin_l_bfgs_b"
        )
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)
            kernel = model.fit(points, values).kernel_
        spread = np.exp(random.uniform(math.log(0.01), math.log(0.3), (500, 1)))
        candidates = np.clip(points[values.argmin()] + spread * random.normal(size=(500, dim)), 0, 1)
        mean, deviation = model.predict(candidates, return_std=True)
        z = (values.min() - mean) / deviation
        best = candidates[np.argmax(deviation * (z * stats.norm.cdf(z) + stats.norm.pdf(z)))]
        objective(bounds[0] + best * (bounds[1] - bounds[0]))
        points = np.vstack([points, best])


def multistart_bfgs(objective: Embedded, bounds: np.ndarray, budget: int, seed: int) -> None:
    random = np.random.default_rng(seed)
    while len(objective.values) < budget:
        optimize.minimize(objective, random.uniform(*bounds), jac=True, method="L-BFGS-B", bounds=bounds.T)


def random_search(objective: Embedded, bounds: np.ndarray, budget: int, seed: int) -> None:
    for point in np.random.default_rng(seed).uniform(*bounds, (budget, bounds.shape[1])):
        objective(point)


METHODS = {
    "BO with gradients": with_gradients,
    "BO, values only": values_only,
    "Multi-start BFGS": multistart_bfgs,
    "Random search": random_search,
}


def main() -> None:
    options = parser(__doc__)
    options.add_argument("--budget", type=int, default=500, help="evaluations in a trial")
    options.add_argument("--trials", type=int, default=3)
    args = options.parse_args()
    budget, trials = (10, 1) if args.quick else (args.budget, args.trials)
    figure, rows = Figure(figsize=(10, 3.6), layout="constrained"), []
    for axes, (name, (function, box, dim, paper)) in zip(
        figure.subplots(1, 2), PROBLEMS.items(), strict=True
    ):
        bounds = np.repeat(np.array(box)[:, None], dim, 1)
        for (label, method), published in zip(METHODS.items(), paper, strict=True):
            curves = []
            for trial in range(trials):
                objective = Embedded(function, dim, seed=1000 + trial)
                method(objective, bounds, budget, trial)
                curves.append(np.minimum.accumulate(objective.values[:budget]))
            best, steps = np.array(curves), np.arange(1, budget + 1)
            axes.plot(steps, best.mean(0), label=label)
            axes.fill_between(steps, best.min(0), best.max(0), alpha=0.15)
            rows.append(
                {
                    "Function": name,
                    "Method": label,
                    "Mean best value": float(best[:, -1].mean()),
                    "Best trial": float(best[:, -1].min()),
                    "Worst trial": float(best[:, -1].max()),
                    "Paper": published,
                }
            )
        minimum = float(function(torch.zeros(5)))
        axes.axhline(minimum, color="grey", linestyle=":", label="Minimum")
        axes.set(title=f"{name}, 5 of {dim} dimensions", xlabel="evaluations", ylabel="best value")
        axes.set_ylim(minimum * 1.03, minimum * 0.25)
    figure.legend(*axes.get_legend_handles_labels(), loc="outside right center")
    write_table(args, "derivative_search", rows)
    write_picture(args, "derivative_search", figure)


if __name__ == "__main__":
    main()
