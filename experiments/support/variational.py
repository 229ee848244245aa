"""GPyTorch's SVGP and VNNGP, trained against the clock. Both run in float32, as in its tutorials."""

import time
from collections.abc import Callable, Sequence
from types import SimpleNamespace
from typing import Any
from unittest import mock

from torch_muygps.neighbors import build_index  # isort: skip

import gpytorch
import torch
from gpytorch import variational
from gpytorch.utils.nearest_neighbors import NNUtil
from support.measure import peak_gb, timed
from torch import Tensor

BATCH_SIZE = 1024
INDUCING_POINTS = 512
VNNGP_NEIGHBORS = 16


class _Model(gpytorch.models.ApproximateGP):
    def __init__(self, strategy: Callable[[Any], Any], nu: float) -> None:
        super().__init__(strategy(self))
        self.mean_module = gpytorch.means.ConstantMean()
        self.covar_module = gpytorch.kernels.ScaleKernel(gpytorch.kernels.MaternKernel(nu, ard_num_dims=2))
        self.covar_module.base_kernel.lengthscale = 0.3

    def forward(self, x: Tensor) -> gpytorch.distributions.MultivariateNormal:
        return gpytorch.distributions.MultivariateNormal(self.mean_module(x), self.covar_module(x))


def _svgp(x: Tensor, y: Tensor) -> tuple[_Model, Callable[[], tuple[Any, Tensor]]]:
    inducing = x[: min(INDUCING_POINTS, len(x) // 50)].clone()
    belief = variational.CholeskyVariationalDistribution(len(inducing))
    model = _Model(lambda gp: variational.VariationalStrategy(gp, inducing, belief), nu=1.5)

    def batch() -> tuple[Any, Tensor]:
        rows = torch.randint(len(x), (BATCH_SIZE,))
        return model(x[rows]), y[rows]

    return model, batch


def _predecessors(_: NNUtil, x: Tensor) -> Tensor:
    """Each point's nearest earlier ones. Without faiss, GPyTorch builds a tree for every point."""
    k, start, found = VNNGP_NEIGHBORS, VNNGP_NEIGHBORS, []
    while start < len(x):
        rows = torch.arange(start, min(len(x), start + 1 + start // 8))
        near = build_index(x[: rows[-1] + 1]).query(x[rows], 3 * k)[1]
        found.append(near.gather(1, (near >= rows[:, None]).argsort(dim=1, stable=True)[:, :k]))
        assert (found[-1] < rows[:, None]).all()
        start += len(rows)
    return torch.cat(found)


def _vnngp(x: Tensor, y: Tensor) -> tuple[_Model, Callable[[], tuple[Any, Tensor]]]:
    belief = variational.MeanFieldVariationalDistribution(len(x))
    with mock.patch.object(NNUtil, "build_sequential_nn_idx", _predecessors):
        model = _Model(
            lambda gp: variational.NNVariationalStrategy(gp, x, belief, VNNGP_NEIGHBORS, BATCH_SIZE), nu=0.5
        )
    # Starting at the data, not at the prior, spares it many epochs.
    belief.variational_mean.data.copy_(y)
    belief._variational_stddev.data.fill_(0.05)
    strategy = model.variational_strategy
    strategy.variational_params_initialized.fill_(1)
    return model, lambda: (strategy(None), y[strategy.current_training_indices])


def train(name: str, data: SimpleNamespace, budgets: Sequence[float]) -> list[dict[str, Any]]:
    """Train ``"SVGP"`` or ``"VNNGP"`` with Adam, and predict after each of ``budgets`` seconds in all."""
    torch.manual_seed(0)
    centre, spread, level, deviation = (
        data.train_x.mean(0),
        data.train_x.std(0),
        data.train_y.mean(),
        data.train_y.std(),
    )
    order = torch.randperm(len(data.train_y))
    x, queries = (torch.tensor((part - centre) / spread).float() for part in (data.train_x, data.test_x))
    x, y = x[order], torch.tensor((data.train_y - level) / deviation).float()[order]
    (model, batch), spent = timed(lambda: {"SVGP": _svgp, "VNNGP": _vnngp}[name](x, y))
    likelihood = gpytorch.likelihoods.GaussianLikelihood()
    likelihood.noise = 0.1 if name == "SVGP" else 0.01
    elbo = gpytorch.mlls.VariationalELBO(likelihood, model, num_data=len(y))
    optimizer = torch.optim.Adam(elbo.parameters(), lr=0.01)

    @torch.no_grad()
    def predict() -> tuple[Tensor, Tensor]:
        elbo.eval()
        parts = (likelihood(model(chunk)) for chunk in queries.split(BATCH_SIZE))
        mean, variance = zip(*((part.mean, part.variance) for part in parts), strict=True)
        return torch.cat(mean).double(), torch.cat(variance).double()

    stages = []
    for budget in budgets:
        elbo.train()
        start = time.perf_counter() - spent
        while True:
            optimizer.zero_grad()
            (-elbo(*batch())).backward()
            optimizer.step()
            if (spent := time.perf_counter() - start) >= budget:
                break
        (mean, variance), seconds = timed(predict)
        moments = {"mean": level + deviation * mean.numpy(), "variance": deviation**2 * variance.numpy()}
        stages.append({"fit": spent, "predict": seconds, "peak": peak_gb(), **moments})
    return stages
