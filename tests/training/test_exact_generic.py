import copy
import warnings

import numpy as np
import pytest
import torch

from torch_muygps import ExactMaternGP, fit
from torch_muygps.errors import InputError, JitterWarning
from torch_muygps.training.exact.rescore import rescore

# isort: split
from botorch import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.models.transforms import Normalize
from gpytorch import distributions, kernels, likelihoods, means, mlls, models
from gpytorch.constraints import GreaterThan, Interval
from gpytorch.priors import GammaPrior

pytestmark = pytest.mark.filterwarnings("error::torch_muygps.errors.MuyGPWarning")


class UsersGP(models.ExactGP):
    def __init__(self, X, y, kernel=None, likelihood=None):
        super().__init__(X, y, likelihood or likelihoods.GaussianLikelihood())
        self.mean_module = means.ConstantMean()
        self.covar_module = kernels.ScaleKernel(kernel or kernels.MaternKernel(ard_num_dims=X.shape[1]))
        self.to(X)

    def forward(self, x):
        return distributions.MultivariateNormal(self.mean_module(x), self.covar_module(x))


class TwoTaskGP(models.ExactGP):
    def __init__(self, X, Y):
        super().__init__(X, Y, likelihoods.MultitaskGaussianLikelihood(2))
        self.mean_module = means.MultitaskMean(means.ConstantMean(), 2)
        self.covar_module = kernels.MultitaskKernel(kernels.RBFKernel(), 2)
        self.covar_module.task_covar_module.covar_factor.data.fill_(0.5)
        self.to(X)

    def forward(self, x):
        return distributions.MultitaskMultivariateNormal(self.mean_module(x), self.covar_module(x))


def sample(n=25, noise=0.1):
    random = np.random.default_rng(0)
    X = random.random((n, 2))
    y = np.sin(6 * X[:, 0]) * (1 + X[:, 1]) + noise * random.normal(size=n)
    return torch.tensor(X * [1e3, 1e-2]), torch.tensor(500 + 40 * y)


def own_loss(model):
    model.train()
    mll = mlls.ExactMarginalLogLikelihood(model.likelihood, model)
    output = model(*model.train_inputs)
    return -output.event_shape.numel() * mll(output, model.train_targets).sum().item()


@pytest.mark.parametrize("options", [{}, {"profile": False, "start": "profiled"}], ids=str)
def test_a_users_model_reaches_our_models_optimum_in_awkward_units(options):
    X, y = sample()
    model = UsersGP(X, y)
    model.eval()(X[:2])
    report, ours = fit(model, **options), ExactMaternGP(X, y)
    assert report.converged and report.loss == pytest.approx(fit(ours).loss, abs=1e-3)
    torch.testing.assert_close(model(X[:2]).mean, ours.predict(X[:2]).mean, atol=0.05, rtol=0)
    assert own_loss(model) == pytest.approx(report.loss, abs=1e-7)
    assert report.hyperparameters["covar_module.outputscale"] == model.covar_module.outputscale.item()


@pytest.fixture
def may_stop_in_noise():
    """Rounding decides where such a search ends, so on some processors the slope there is over the limit."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Numerical noise of .* stopped the optimiser")
        yield


@pytest.mark.usefixtures("may_stop_in_noise")
def test_a_users_model_comes_close_to_the_branin_optimum(data_file):
    table = torch.tensor(np.loadtxt(data_file("mle/branin_uniform.csv"), delimiter=",", skiprows=1))
    X, y = table[:50, 1:3], table[:50, 3]
    model = UsersGP(X, y)
    report = fit(model)
    noise, mean, scale, lengthscale = report.hyperparameters.values()
    values = {"nu": 2.5, "lengthscale": lengthscale, "scale": scale, "nugget": noise / scale, "mean": mean}
    assert rescore(X.numpy(), y.numpy(), values) < 112.3
    assert report.stopped_by_noise and report.diagnostics.likelihood_noise > 1e-3


@pytest.mark.parametrize("outputs", [1, 2])
def test_a_single_task_gp_does_at_least_as_well_as_under_botorch(outputs):
    X, y = sample()
    Y = torch.stack([y, (X[:, 0] / 300).cos()], 1)[:, :outputs]
    model = SingleTaskGP(X, Y, input_transform=Normalize(2))
    rival = copy.deepcopy(model)
    fit_gpytorch_mll(mlls.ExactMarginalLogLikelihood(rival.likelihood, rival))
    model.posterior(X)
    report = fit(model)
    assert (model.posterior(X).mean - Y).std() < 5
    assert own_loss(model) == pytest.approx(report.loss, abs=1e-6)
    assert report.loss < own_loss(rival) + 1e-3


def test_priors_can_be_left_out():
    X, y = sample()
    X = X / X.amax(0)
    found = [fit(SingleTaskGP(X, y[:, None]), priors=priors).hyperparameters for priors in (True, False)]
    with_priors, without = (values["covar_module.lengthscale"] for values in found)
    rescaled = fit(SingleTaskGP(X / 2, y[:, None]), priors=False).hyperparameters["covar_module.lengthscale"]
    torch.testing.assert_close(2 * rescaled, without, rtol=1e-3, atol=0)
    assert not torch.allclose(with_priors, without, rtol=0.02)


def test_constraints_frozen_parameters_and_params_are_respected():
    X, y = sample()
    kernel = kernels.RBFKernel(active_dims=[0], lengthscale_constraint=Interval(1.0, 50.0))
    model = UsersGP(X, y, kernel)
    model.mean_module.raw_constant.requires_grad_(False).fill_(500.0)
    report = fit(model)
    assert model.mean_module.constant == 500 and 49.9 < kernel.lengthscale <= 50
    assert report.at_bounds == ("covar_module.base_kernel.lengthscale",)
    again = fit(model, params=["mean", "nugget"]).hyperparameters
    assert again["mean_module.constant"] != 500
    assert again["covar_module.outputscale"] == report.hyperparameters["covar_module.outputscale"]


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.usefixtures("may_stop_in_noise")
def test_jitter_stays_in_the_model_so_that_it_can_predict(dtype):
    X = torch.linspace(0, 1, 30, dtype=dtype)[:, None]
    likelihood = likelihoods.GaussianLikelihood(noise_constraint=GreaterThan(0.0))
    model = UsersGP(X, (6 * X[:, 0]).sin(), kernels.RBFKernel(), likelihood)
    likelihood.raw_noise.requires_grad_(False).fill_(-80.0)
    with pytest.warns(JitterWarning):
        report = fit(model)
    share = (likelihood.noise / model.covar_module.outputscale).item()
    assert share == pytest.approx(report.jitter, rel=1e-3, abs=0) and likelihood.noise.dtype == dtype
    assert (model(X[1:] - 0.01).mean - (6 * (X[1:, 0] - 0.01)).sin()).abs().max() < 2e-3


def test_a_multitask_model():
    X = torch.linspace(0, 1, 10, dtype=torch.float64)[:, None]
    model = TwoTaskGP(X, torch.cat([(5 * X).sin(), (5 * X).cos()], 1) + 0.1 * (99 * X).sin())
    before, report = own_loss(model), fit(model, preset="fast")
    assert own_loss(model) == pytest.approx(report.loss, abs=1e-6) and report.loss < before - 10


def test_what_cannot_be_fitted_is_refused():
    X, y = sample(5)
    with pytest.raises(InputError, match="rescore needs"):
        fit(UsersGP(X, y), rescore=True)
    ours = ExactMaternGP(X, y)
    ours.covar_module.register_prior("prior", GammaPrior(2.0, 2.0), "outputscale")
    with pytest.raises(InputError, match="priors=False"):
        fit(ours)
    with pytest.raises(InputError, match="nothing to fit"):
        fit(UsersGP(X, y).requires_grad_(False))
    with pytest.raises(InputError, match="train_targets has NaN"):
        fit(UsersGP(X, y * np.nan))
    with pytest.raises(InputError, match="params must be one of"):
        fit(UsersGP(X, y), params=["nu"])
