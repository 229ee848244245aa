import pytest
import torch
from botorch.acquisition import (
    LogExpectedImprovement,
    qKnowledgeGradient,
    qLogExpectedImprovement,
    qLogNoisyExpectedImprovement,
)
from botorch.acquisition.objective import ScalarizedPosteriorTransform
from botorch.optim import optimize_acqf
from botorch.utils.sampling import manual_seed

from tests.derivatives.oracle import model_at_setting, uniform, wave
from torch_muygps import DerivativeGP, fit
from torch_muygps.errors import InputError

OPTIONS = [
    {"method": "exact"},
    {"method": "dski"},
    {"method": "dski", "preconditioner_rank": 5},
    {"method": "dskip"},
    {"method": "exact", "kernel": "spline"},
    {"method": "dski", "kernel": "spline", "grid_size": 20},
]


@pytest.mark.parametrize("options", OPTIONS, ids=str)
def test_posterior_is_batched_and_has_the_right_gradient(options):
    X, Y, dY = wave(12, 2)
    model, queries = model_at_setting(X, Y, dY, **options), 0.2 + 0.6 * uniform(3, 2, 4, 2, seed=1)
    posterior = model.posterior(queries)
    assert posterior.mean.shape == posterior.variance.shape == posterior.rsample().shape[1:] == (3, 2, 4, 1)
    alone = model.posterior(queries[1, 0], observation_noise=True)
    torch.testing.assert_close(alone.variance, posterior.variance[1, 0] + 2e-3)

    def moments(points):
        distribution = model(points)
        return distribution.mean, distribution.covariance_matrix

    points = torch.cat([queries[0, 0, :1], X[:1]]).requires_grad_()
    assert torch.autograd.gradcheck(moments, points, eps=1e-5, atol=1e-4)


def test_noise_transforms_and_tiny_units():
    X, Y, dY = wave(12, 2)
    model = DerivativeGP(X, Y * 1e-9, dY * 1e-9)
    plain = model.posterior(X)
    torch.testing.assert_close(plain.variance[:, 0], model.predict(X).latent_variance, rtol=1e-6, atol=0)
    assert model.posterior(
        X, observation_noise=torch.full((12, 1), 3.0)
    ).variance.flatten().tolist() == pytest.approx([3] * 12)
    flipped = model.posterior(X, posterior_transform=ScalarizedPosteriorTransform(-torch.ones(1).double()))
    assert torch.equal(flipped.mean, -plain.mean)


@pytest.mark.parametrize(("method", "kind"), [("exact", "noisy"), ("dski", "analytic"), ("dskip", "sampled")])
def test_botorch_finds_the_peak(method, kind):
    X = uniform(12, 2)
    Y = torch.cos(3 * (X - 0.4)).sum(1)
    model = DerivativeGP(X, Y, -3 * torch.sin(3 * (X - 0.4)), method=method)
    fit(model, seed=0)
    with manual_seed(0):
        acquisition = {
            "analytic": lambda: LogExpectedImprovement(model, Y.max()),
            "sampled": lambda: qLogExpectedImprovement(model, Y.max()),
            "noisy": lambda: qLogNoisyExpectedImprovement(model, X),
        }[kind]()
        bounds = torch.tensor([[0.0, 0.0], [1.0, 1.0]]).double()
        best, _ = optimize_acqf(
            acquisition, bounds, 1, 2, 64, options={"maxiter": 20}, retry_on_optimization_warning=False
        )
    assert (best - 0.4).abs().max() < 0.02


def test_the_knowledge_gradient_is_refused_with_a_reason():
    acquisition = qKnowledgeGradient(model_at_setting(*wave(12, 2)), num_fantasies=2)
    with pytest.raises(InputError, match=r"no fantasy models.*knowledge gradient"):
        acquisition(uniform(1, 3, 2))


def test_work_done_in_inference_mode_does_not_spoil_later_gradients():
    model, queries = DerivativeGP(*wave(12, 2), method="dski"), uniform(2, 2, seed=1).requires_grad_()
    with torch.inference_mode():
        fit(model, seed=0)
        expected = model.predict(queries).gradient
    posterior = model.posterior(queries)
    (found,) = torch.autograd.grad(posterior.mean.sum() + 0 * posterior.variance.sum(), queries)
    torch.testing.assert_close(found, expected)
