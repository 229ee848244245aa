"""The exact likelihood behind ``fit_gpytorch_mll``."""

import numpy as np
import pytest
import torch
from botorch.fit import fit_gpytorch_mll
from gpytorch.mlls import ExactMarginalLogLikelihood
from scipy.stats import multivariate_normal
from sklearn.gaussian_process.kernels import Matern

from torch_muygps import LocalMuyGP, scores
from torch_muygps.progress import progress_bar
from torch_muygps.training.holdout import HoldOutDesign
from torch_muygps.training.local.losses import LOSSES
from torch_muygps.training.local.objective import ExactObjective, FitTask


@pytest.mark.parametrize("known_noise", [False, True])
def test_the_exact_objective_is_the_normal_density(known_noise):
    rng = np.random.default_rng(0)
    X, y = rng.random((70, 2)), rng.normal(size=(70, 2))
    noise = rng.uniform(0.1, 0.3, (70, 2)) if known_noise else np.full((70, 2), 0.2)
    model = LocalMuyGP(X, y, noise if known_noise else None)
    model.set_hyperparameters(nu=1.5, lengthscale=0.3, scale=2.0, mean=0.5)
    if not known_noise:
        model.set_hyperparameters(nugget=0.1)
    with progress_bar("fit", None, False) as bar, torch.no_grad():
        sampler = HoldOutDesign().batch
        task = FitTask(
            model.process(), ["nu"], LOSSES["lool"], sampler, 70, np.random.default_rng, False, bar
        )
        error, variance, *_ = ExactObjective(task).held_out()
    found = torch.distributions.Normal(0, variance.sqrt()).log_prob(error).sum(0)
    for output in range(2):
        covariance = 2 * Matern(0.3, nu=1.5)(X) + np.diag(noise[:, output])
        expected = multivariate_normal(np.full(70, 0.5), covariance).logpdf(y[:, output])
        assert found[output].item() == pytest.approx(expected, rel=1e-8)


def test_in_many_dimensions_the_exact_gp_beats_fifty_neighbours():
    X = torch.from_numpy(np.random.default_rng(0).random((400, 8)))
    y = (4 * X[:, :5]).sin().sum(1, keepdim=True)
    errors = []
    for options in ({}, {"nn_count": 50}):
        model = LocalMuyGP(X[:300], y[:300], **options)
        fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
        assert model.nn_count == options.get("nn_count", 300)
        errors.append(scores(y[300:], model.predict(X[300:]))["rmse"])
    assert errors[0] < 0.7 * errors[1]
