"""Tables 1 and 4 of Basak et al.: libraries' default fits on Branin, the cost of jitter, and the noise."""

import argparse
import math
import time
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from common import data_file, parser, write_picture, write_table
from matplotlib.figure import Figure
from scipy.linalg import solve_triangular
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import ConstantKernel, Matern
from support.likelihood import read_design, timed_fit

from torch_muygps import ExactMaternGP, fit
from torch_muygps.training.exact.diagnostics import roughness
from torch_muygps.training.exact.rescore import rescore

# isort: split
import gpytorch
from botorch import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.models.transforms import Normalize
from gpytorch.kernels import MaternKernel, ScaleKernel
from gpytorch.mlls import ExactMarginalLogLikelihood

Fitted = tuple[dict[str, Any], Callable[[np.ndarray], Any]]
"""Hyperparameters in the data's units, and the predictive mean."""


class TutorialGP(gpytorch.models.ExactGP):
    """The model of GPyTorch's regression tutorial, with the paper's kernel."""

    def __init__(self, X: torch.Tensor, y: torch.Tensor) -> None:
        super().__init__(X, y, gpytorch.likelihoods.GaussianLikelihood())
        self.mean_module = gpytorch.means.ConstantMean()
        self.covar_module = ScaleKernel(MaternKernel(ard_num_dims=2))

    def forward(self, x: torch.Tensor) -> gpytorch.distributions.MultivariateNormal:
        return gpytorch.distributions.MultivariateNormal(self.mean_module(x), self.covar_module(x))


def in_data_units(
    model: Any, x_unit: Any = 1.0, y_unit: float = 1.0, y_origin: float = 0.0
) -> dict[str, Any]:
    kernel = getattr(model.covar_module, "base_kernel", model.covar_module)
    scale = getattr(model.covar_module, "outputscale", torch.ones(())).item()
    return {
        "nu": getattr(kernel, "nu", math.inf),
        "lengthscale": (kernel.lengthscale.detach() * x_unit)[0],
        "scale": scale * y_unit**2,
        "nugget": model.likelihood.noise.item() / scale,
        "mean": y_origin + y_unit * model.mean_module.constant.item(),
    }


def with_scikit_learn(X: np.ndarray, y: np.ndarray, normalize: bool = False) -> Fitted:
    kernel = ConstantKernel() * Matern([1.0, 1.0], nu=2.5)
    model = GaussianProcessRegressor(kernel, normalize_y=normalize).fit(X, y)
    scale = model.kernel_.k1.constant_value
    values = {
        "nu": 2.5,
        "lengthscale": model.kernel_.k2.length_scale,
        "scale": scale * (y.var() if normalize else 1),
        "nugget": model.alpha / scale,
        "mean": y.mean() if normalize else 0,
    }
    return values, model.predict


def with_gpytorch(X: np.ndarray, y: np.ndarray, ours: bool = False) -> Fitted:
    model = TutorialGP(torch.tensor(X), torch.tensor(y)).double()
    if ours:
        fit(model)
    else:
        optimizer = torch.optim.Adam(model.parameters(), lr=0.1)
        mll = ExactMarginalLogLikelihood(model.likelihood, model)
        for _ in range(50):
            optimizer.zero_grad()
            (-mll(model(*model.train_inputs), model.train_targets)).backward()
            optimizer.step()
    return in_data_units(model), lambda new: model.eval()(torch.tensor(new)).mean.detach()


def with_botorch(X: np.ndarray, y: np.ndarray, matern: bool = False, ours: bool = False) -> Fitted:
    kernel = ScaleKernel(MaternKernel(ard_num_dims=2)) if matern else None
    model = SingleTaskGP(
        torch.tensor(X), torch.tensor(y)[:, None], covar_module=kernel, input_transform=Normalize(2)
    )
    if ours:
        fit(model)
    else:
        fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    outcome = model.outcome_transform
    values = in_data_units(
        model, model.input_transform.coefficient, outcome.stdvs.item(), outcome.means.item()
    )
    return values, lambda new: model.posterior(torch.tensor(new)).mean.detach()[:, 0]


def with_ours(X: np.ndarray, y: np.ndarray) -> Fitted:
    model = ExactMaternGP(X, y)
    return fit(model).hyperparameters, lambda new: model.predict(new).mean


def compare_libraries(args: argparse.Namespace, X: np.ndarray, y: np.ndarray) -> None:
    fits: dict[str, Callable[..., Fitted]] = {
        "`ExactMaternGP`, `fit`": with_ours,
        "scikit-learn": with_scikit_learn,
        "scikit-learn, `normalize_y`": lambda X, y: with_scikit_learn(X, y, normalize=True),
        "GPyTorch, Adam": with_gpytorch,
        "the same model, `fit`": lambda X, y: with_gpytorch(X, y, ours=True),
        "BoTorch, its default kernel": with_botorch,
        "BoTorch, Matérn": lambda X, y: with_botorch(X, y, matern=True),
        "the same `SingleTaskGP`, `fit`": lambda X, y: with_botorch(X, y, matern=True, ours=True),
    }
    rows = []
    for name, routine in list(fits.items())[: 4 if args.quick else None]:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            for _ in range(1 if args.quick else 2):  # The first call pays for imports.
                start = time.process_time()
                values, predict = routine(X[:50], y[:50])
                seconds = time.process_time() - start
            errors = np.asarray(predict(X[50:])) - y[50:]
        rows.append(
            {
                "Fit": name,
                "Variance": f"{values['scale']:.1e}",
                "Lengthscales": ", ".join(f"{float(value):.4g}" for value in values["lengthscale"]),
                "Noise variance": f"{values['scale'] * values['nugget']:.2g}",
                "NLL": f"{rescore(X[:50], y[:50], values):.2f}",
                "Test RMSE": f"{np.sqrt(np.mean(errors**2)):.3f}",
                "Seconds": f"{seconds:.2f}",
            }
        )
    write_table(args, "likelihood_branin", rows)


def plain_terms(X: np.ndarray, y: np.ndarray, values: dict[str, Any]) -> np.ndarray:
    """Return the NLL, its quadratic form and its log-determinant, by the textbook route in float64."""
    correlation = Matern(np.asarray(values["lengthscale"]), nu=2.5)(X) + values["nugget"] * np.eye(len(X))
    try:
        lower = np.linalg.cholesky(values["scale"] * correlation)
    except np.linalg.LinAlgError:
        return np.full(3, np.nan)
    quadratic = np.square(solve_triangular(lower, y - values["mean"], lower=True)).sum()
    logdet = 2 * np.log(lower.diagonal()).sum()
    return np.array([(quadratic + logdet + len(y) * math.log(2 * math.pi)) / 2, quadratic, logdet])


def plain_noise(X: np.ndarray, y: np.ndarray, values: dict[str, Any]) -> np.ndarray:
    """Return the noise of ``plain_terms``, as the report measures ours: absolute, relative, relative."""
    steps = 1 + np.linspace(-1e-6, 1e-6, 13)[:, None] * [1, 0.5]
    terms = np.array(
        [plain_terms(X, y, values | {"lengthscale": values["lengthscale"].numpy() * s}) for s in steps]
    )
    return roughness(terms) / np.abs([1, *terms[6, 1:]])


def jitter_table(args: argparse.Namespace) -> None:
    X, outputs = read_design(data_file(args, "mle/benchmark/branin_20d.csv"))
    y, rows = outputs["f_1"], []
    best = fit(ExactMaternGP(X, y, nugget=0)).hyperparameters
    for jitter in (0.0, 1e-8, 1e-6, 1e-4, 1e-2):
        model = ExactMaternGP(X, y, nugget=0)
        model.set_hyperparameters(**best)
        report = fit(model, params=["mean"], jitter=jitter)
        found, plain = report.diagnostics, plain_noise(X, y, report.hyperparameters)
        misfit = np.sqrt(np.mean((model.predict(X).mean.numpy() - y) ** 2)) / y.std()
        rows.append(
            {
                "Jitter": f"{jitter:.0e}" if jitter else "0",
                "κ(K)": f"{found.condition_number:.0e}",
                "κ(log det)": f"{found.logdet_condition_number:.0e}",
                "Quadratic noise: plain / ours": f"{plain[1]:.0e} / {found.quadratic_noise:.0e}",
                "Log det noise: plain / ours": f"{plain[2]:.0e} / {found.logdet_noise:.0e}",
                "NLL": f"{report.rescored_loss:.2f}",
                "Misfit": f"{misfit:.1e}",
                "NLL, refitted": f"{fit(model, jitter=jitter).rescored_loss:.2f}",
            }
        )
    write_table(args, "likelihood_jitter", rows)


def noise_along_the_ridge(args: argparse.Namespace, X: np.ndarray, y: np.ndarray) -> None:
    model = ExactMaternGP(X, y, nugget=0)
    optimum = fit(model).hyperparameters["lengthscale"]

    def at(lengthscale: Any) -> tuple[Any, float]:
        model.set_hyperparameters(lengthscale=lengthscale)
        report = timed_fit(model, params=["mean", "scale"], jitter=0)[0]
        return report, plain_terms(X, y, report.hyperparameters)[0]

    rows = []
    for lengthscale in ([88.0, 484.0], [220.0, 1500.0], optimum.tolist(), [321.0, 2491.0]):
        report, plain = at(lengthscale)
        rows.append(
            {
                "Lengthscales": ", ".join(f"{value:.0f}" for value in lengthscale),
                "κ(K)": f"{report.diagnostics.condition_number:.0e}",
                "60 digits": f"{report.rescored_loss:.6f}",
                "Ours": f"{report.loss:.6f}",
                "Plain float64": "singular" if math.isnan(plain) else f"{plain:.6f}",
                "Our noise": f"{report.diagnostics.likelihood_noise:.0e}",
            }
        )
    write_table(args, "likelihood_noise", rows)

    factors = np.geomspace(0.1, 10, 5 if args.quick else 80)
    found = [at(optimum * factor) for factor in factors]
    exact, ours, plain = np.array([(report.rescored_loss, report.loss, plain) for report, plain in found]).T
    figure = Figure(figsize=(10, 3.8), layout="constrained")
    left, right = figure.subplots(1, 2)
    left.semilogx(factors, exact, "k", label="60 digits")
    for name, losses in (("plain float64 (where it factorises)", plain), ("ours, float64", ours)):
        left.semilogx(factors, losses, ".", label=name)
        right.loglog(factors, np.abs(losses - exact), ".")
    left.set(ylabel="Negative log-likelihood", ylim=(111, 116))
    left.legend()
    right.set(ylabel="Error against 60 digits")
    figure.supxlabel("Lengthscales, as a multiple of the optimum", fontsize="medium")
    write_picture(args, "likelihood_noise", figure)


def main() -> None:
    args = parser(__doc__).parse_args()
    X, outputs = read_design(data_file(args, "mle/branin_uniform.csv"))
    compare_libraries(args, X, outputs["f_1"])
    noise_along_the_ridge(args, X[:50], outputs["f_1"][:50])
    jitter_table(args)


if __name__ == "__main__":
    main()
