import pytest
import torch
from botorch.utils.sampling import manual_seed

from torch_muygps import ExactMaternGP, fit
from torch_muygps.errors import InputError

# isort: split
from botorch import fit_gpytorch_mll
from botorch.acquisition import (
    LogExpectedImprovement,
    qKnowledgeGradient,
    qLogExpectedImprovement,
    qLogNoisyExpectedImprovement,
)
from botorch.models import ModelListGP
from botorch.optim import optimize_acqf
from botorch.sampling import SobolQMCNormalSampler
from gpytorch.mlls import ExactMarginalLogLikelihood


def points(*shape, seed=0):
    return torch.rand(*shape, 2, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))


def hill(X):
    return -(X - 0.4).square().sum(-1, keepdim=True)


def make(lengthscale=0.5, **options):
    model = ExactMaternGP(points(12), hill(points(12)), **options)
    model.set_hyperparameters(lengthscale=lengthscale)
    return model


@pytest.mark.parametrize("lengthscale", [0.5, 5.0])
def test_gradients_match_differences_and_are_finite_at_the_data(lengthscale):
    model = make(lengthscale)

    def moments(X):
        normal = model.posterior(X).distribution
        return normal.mean, normal.covariance_matrix

    assert torch.autograd.gradcheck(
        moments, (points(3, seed=1) * torch.tensor([[1], [1], [9]])).requires_grad_()
    )
    X = points(12)[:2].requires_grad_()
    assert torch.autograd.grad(sum(part.sum() for part in moments(X)), X)[0].isfinite().all()


def test_posterior_shapes_noise_and_small_units():
    model = ExactMaternGP(points(12), 1e-9 * hill(points(12)), nugget=0.01)
    X = points(4, 3, 5, seed=1)
    with torch.inference_mode():
        predicted = model.predict(X[2, 1])
    latent, noisy = model.posterior(X.requires_grad_()), model.posterior(X, observation_noise=True)
    assert latent.rsample(torch.Size([2])).shape == (2, 4, 3, 5, 1)
    torch.testing.assert_close(latent.variance[2, 1], predicted.latent_variance, atol=0, rtol=1e-9)
    torch.testing.assert_close(noisy.variance[2, 1], predicted.variance, atol=0, rtol=1e-9)
    given = model.posterior(X, observation_noise=torch.ones(5, 1))
    torch.testing.assert_close(given.variance, latent.variance + 1)


@pytest.mark.parametrize("known", [None, 1e-4])
def test_the_likelihood_adds_the_noise_that_predict_does(known):
    model, X = make(nugget=1e-3, train_Yvar=known).eval(), points(3, seed=1)
    torch.testing.assert_close(model.likelihood(model(X)).variance, model.predict(X).variance[:, 0])


@pytest.mark.parametrize("known", [None, 1e-4])
def test_each_fantasy_is_the_model_of_the_joined_data(known):
    model = make(nugget=1e-3, train_Yvar=known)
    new, queries = points(3, 2, seed=1).requires_grad_(), points(4, seed=2)
    fantasy = model.fantasize(new, SobolQMCNormalSampler(torch.Size([5]), seed=0))
    assert fantasy.batch_shape == (5, 3)
    batch = fantasy.posterior(queries)
    assert torch.autograd.grad(batch.mean.sum(), new)[0].abs().min() > 0

    joined = ExactMaternGP(fantasy.train_inputs[0][4, 1], fantasy.train_targets[4, 1], train_Yvar=known)
    joined.set_hyperparameters(**model.hyperparameters())
    noise = None if known is None else torch.full((2, 1), known, dtype=torch.float64)
    values = fantasy.train_targets[4, 1, 12:, None].detach()
    plain = model.condition_on_observations(new[1].detach(), values, noise=noise)
    for expected in (joined.posterior(queries), plain.posterior(queries)):
        torch.testing.assert_close(batch.mean[4, 1], expected.mean)
        torch.testing.assert_close(batch.variance[4, 1], expected.variance, atol=0, rtol=1e-7)
    assert len(model.train_targets) == 12 and len(plain.leave_one_out().mean) == 14
    with pytest.raises(InputError, match="fantasy model"):
        fit(fantasy)


@pytest.mark.parametrize("nugget", [0.01, "auto"])
def test_gpytorchs_likelihood_is_the_loss_and_botorch_fits_through_ours(nugget):
    model = ExactMaternGP(points(15), (9 * points(15)).sin().sum(-1), nugget=nugget)
    mll = ExactMarginalLogLikelihood(model.likelihood, model)
    assert not fit_gpytorch_mll(mll).training
    model.train()
    theirs = -15 * mll(model(points(15)), model.train_targets).item()
    assert theirs == pytest.approx(fit(model).loss, abs=1e-8)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize(
    "acquisition",
    [
        lambda model: LogExpectedImprovement(model, model.train_targets.max()),
        lambda model: qLogExpectedImprovement(model, model.train_targets.max()),
        lambda model: qLogNoisyExpectedImprovement(model, points(12)),
    ],
)
def test_acquisition_functions_find_the_top_of_a_hill(acquisition):
    model = make()
    fit(model)
    with manual_seed(0):
        bounds = torch.tensor([[0.0, 0], [1, 1]], dtype=torch.float64)
        best, _ = optimize_acqf(acquisition(model), bounds, q=1, num_restarts=2, raw_samples=32)
    assert (best - 0.4).abs().max() < 0.03


def test_knowledge_gradient_and_model_lists():
    model = make()
    X = points(3, 5, seed=1).requires_grad_()
    gradient = torch.autograd.grad(qKnowledgeGradient(model, num_fantasies=4)(X).sum(), X)[0]
    assert gradient.isfinite().all() and gradient[:, 0].abs().min() > 0
    both = ModelListGP(model, make(2.0)).posterior(X)
    torch.testing.assert_close(both.mean[..., :1], model.posterior(X).mean)
