"""The exact likelihood behind ``fit_gpytorch_mll``."""

import numpy as np
import pytest
import torch
from botorch.fit import fit_gpytorch_mll
from gpytorch.kernels import RQKernel
from gpytorch.mlls import ExactMarginalLogLikelihood
from scipy.stats import multivariate_normal
from sklearn.gaussian_process.kernels import Matern

from torch_muygps import FastMean, LocalMuyGP, scores
from torch_muygps._support.progress import progress_bar
from torch_muygps.training.local.losses import LOSSES
from torch_muygps.training.local.objective import ExactObjective
from torch_muygps.training.local.task import FitTask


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
        task = FitTask(model.process(), ["nu"], LOSSES["lool"], 70, np.random.default_rng, False, bar)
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


def test_an_exact_model_stays_exact_as_it_grows():
    X = torch.from_numpy(np.random.default_rng(0).random((200, 2)))
    y = (4 * X).sin().sum(1, keepdim=True) + 0.1 * (1e4 * X[:, :1]).sin()
    model = LocalMuyGP(X[:170], y[:170])
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    (larger := LocalMuyGP(X, y)).load_state_dict(model.state_dict())
    plain, batched = (model.condition_on_observations(X[170:], v) for v in (y[170:], y[None, 170:]))
    assert larger.nn_count == plain.nn_count == batched.nn_count == 200
    expected = larger.predict(X / 2).mean
    for found in (plain.predict(X / 2).mean, batched.posterior(X / 2).mean[0], FastMean(larger)(X / 2)):
        torch.testing.assert_close(found, expected)
    (huge := LocalMuyGP(X.repeat(50, 1), y.repeat(50, 1))).load_state_dict(model.state_dict())
    assert huge.nn_count == 50


@pytest.mark.parametrize("kind", ["plain", "known noise", "groups", "repeats", "other kernel"])
def test_fantasies_on_a_shared_factor_equal_a_factor_for_each_query(kind, monkeypatch):
    rng = np.random.default_rng(0)
    X, y, new, values, queries = (
        torch.from_numpy(rng.random(shape))
        for shape in [(170, 2), (170, 2), (3, 2, 2), (4, 3, 2, 2), (4, 1, 2, 2)]
    )
    X[-5:] = X[:5] if kind == "repeats" else X[-5:]
    options = {
        "known noise": {"train_Yvar": 0.1 + y / 10},
        "groups": {"groups": np.arange(170) % 7},
        "other kernel": {"covar_module": RQKernel()},
    }
    model = LocalMuyGP(X, y, nn_count=200, **options.get(kind, {}))
    noise = torch.full_like(values, 0.05) if kind == "known noise" else None
    results = []
    for fewest in (160, 1000):
        monkeypatch.setattr("torch_muygps.kriging.solver.FEWEST_SITES", fewest)
        leaves = [part.clone().requires_grad_() for part in (new, queries)]
        posterior = model.condition_on_observations(leaves[0], values, noise=noise).posterior(leaves[1])
        moments = posterior.mean, posterior.distribution.covariance_matrix
        results.append((*moments, *torch.autograd.grad(sum(part.square().sum() for part in moments), leaves)))
    torch.testing.assert_close(*results, rtol=1e-5, atol=1e-7)
