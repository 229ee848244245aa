import copy

import gpytorch
import pytest
import torch
from botorch.models.transforms import Normalize, Standardize
from gpytorch.mlls import ExactMarginalLogLikelihood
from linear_operator.operators import DiagLinearOperator
from torch.testing import assert_close

from tests.models.local_helpers import assert_same_predictions, data, local_model, points, reference
from torch_muygps import LocalMuyGP, MaternKernel
from torch_muygps.errors import InputError, MuyGPWarning

pytestmark = pytest.mark.filterwarnings("ignore::linear_operator.utils.warnings.NumericalWarning")


def train(model, X, Y, steps, lr=0.1, batch_size=None):
    optimizer = torch.optim.Adam(model.train().parameters(), lr=lr)
    mll, losses = ExactMarginalLogLikelihood(model.likelihood, model), []
    for _ in range(steps):
        rows = slice(None) if batch_size is None else torch.randperm(len(X))[:batch_size]
        optimizer.zero_grad()
        loss = -mll(model(X[rows]), Y[rows])
        loss.backward()
        optimizer.step()
        losses.append(loss.item())
    return losses


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_the_regression_tutorial(dtype):
    torch.manual_seed(0)
    train_x, test_x = torch.linspace(0, 1, 100, dtype=dtype), torch.linspace(0, 1, 51, dtype=dtype)
    train_y = (2 * torch.pi * train_x).sin() + 0.2 * torch.randn(100, dtype=dtype)
    likelihood = gpytorch.likelihoods.GaussianLikelihood()
    model = LocalMuyGP(train_x, train_y, likelihood)
    losses = train(model, train_x, train_y, 50)
    assert model.likelihood is likelihood and losses[-1] < losses[0] - 0.5
    assert (
        0.02 < likelihood.noise.item() < 0.07
        and 0.2 < model.covar_module.base_kernel.lengthscale.item() < 1.5
    )
    with torch.no_grad(), gpytorch.settings.fast_pred_var():
        latent = model.eval()(test_x)
        observed = likelihood(latent)
        (lower, upper), samples = observed.confidence_region(), latent.rsample(torch.Size([4000]))
    truth = (2 * torch.pi * test_x).sin()
    assert (observed.mean - truth).abs().mean() < 0.08 and ((lower < truth) & (truth < upper)).all()
    assert_close(upper - lower, torch.full_like(upper, 4 * 0.2), rtol=0.25, atol=0)
    assert samples.dtype == lower.dtype == dtype
    assert_close(samples.T.cov(), latent.covariance_matrix, rtol=0, atol=0.1 * latent.variance.max())
    assert gpytorch.metrics.negative_log_predictive_density(observed, truth) < -0.4


@pytest.mark.parametrize("has_known_noise", [False, True])
def test_the_stock_mll_is_the_leave_one_out_likelihood(has_known_noise):
    X, Y = data()
    known = 0.1 * points(60) * has_known_noise
    model = local_model(X, Y, known if has_known_noise else None)
    mean, covariance = reference(X, Y, X, 8, known, leave_out=True)
    terms = torch.distributions.Normal(mean, (covariance.diag() + 0.02 + known).sqrt()).log_prob(Y[:, 0])
    mll, rows = ExactMarginalLogLikelihood(model.likelihood, model), torch.tensor([7, 3, 50, 3])
    assert isinstance(model(X).lazy_covariance_matrix, DiagLinearOperator)
    assert_close(mll(model(X), Y[:, 0]), terms.mean())
    assert_close(mll(model(X), Y), terms.mean())
    assert_close(mll(model(X[rows]), Y[rows, 0]), terms[rows].mean())
    assert_close(mll(model(X.flip(0)), Y[:, 0].flip(0)), terms.mean())


def test_a_full_batch_of_50_000_builds_no_matrix():
    X, Y = data(50_000)
    model = local_model(X, Y, nn_count=4, engine="fused")
    loo = model.leave_one_out()
    expected = torch.distributions.Normal(loo.mean, loo.stddev).log_prob(Y).mean()
    assert_close(ExactMarginalLogLikelihood(model.likelihood, model)(model(X), Y[:, 0]), expected)


@pytest.mark.parametrize("has_known_noise", [False, True])
def test_both_engines_give_every_parameter_the_same_gradient(has_known_noise):
    (X, Y), gradients = data(200, m=2), []
    for engine in ("torch", "fused"):
        known = 0.1 * points(200, 2) if has_known_noise else None
        model = local_model(X, Y, known, engine=engine, covariates=points(200, 2, seed=5))
        value = ExactMarginalLogLikelihood(model.likelihood, model)(model(X[:9]), Y[:9].T).sum()
        gradients.append(torch.autograd.grad(value, [p for p in model.parameters() if p.requires_grad]))
    assert all(gradient.abs().sum() > 0 for gradient in gradients[0])
    assert_close(*gradients)


def test_a_mini_batch_never_sees_its_own_target_at_a_repeated_input():
    X, Y = data()
    X[[10, 20]] = X[0].clone()
    model, without = local_model(X, Y), [row for row in range(60) if row not in (0, 10, 20)]
    assert_close(model(X[[10, 5]]).mean[0], local_model(X[without], Y[without]).predict(X[:1]).mean[0, 0])
    assert_close(model(X[[10, 5]]).mean[1], model(X).mean[5])
    others = torch.arange(60) != 10
    unpooled = local_model(X[others], Y[others])
    unpooled.chosen_neighborhood.zero_()  # Training mode goes by rows.
    assert_close(model(X[[10, 5]], rows=[10, 5]).mean[0], unpooled.predict(X[:1]).mean[0, 0])
    with pytest.raises(InputError, match=r"train_X\[rows\] differs"):
        model(X[[10, 5]], rows=[10, 6])


def test_in_training_mode_new_points_are_predicted_and_rounded_ones_refused():
    (X, Y), Z = data(), points(5, 2)
    model = local_model(X, Y)
    assert_close(model(Z).covariance_matrix, reference(X, Y, Z, 8)[1])
    with pytest.raises(InputError, match="predicted from itself"):
        model(X.float())


def test_tiny_batches_of_large_data_share_an_index_for_a_few_steps_only():
    X, Y = data(2000)
    model, rows = local_model(X, Y, anisotropy="diagonal"), slice(10)
    model(X[rows])
    model.covar_module.base_kernel.lengthscale = torch.tensor([0.05, 2.0])
    means = [model(X[rows]).mean for _ in range(4)]
    expected = model.leave_one_out().mean[rows, 0]
    assert not torch.allclose(means[0], expected)
    assert_close(means[-1], expected)


def test_priors_and_constraints_hold():
    X, Y = data()
    kernel = MaternKernel(
        nu_constraint=gpytorch.constraints.Interval(2.0, 3.0),
        lengthscale_prior=gpytorch.priors.NormalPrior(0.2, 0.001),
    )
    likelihood = gpytorch.likelihoods.GaussianLikelihood(
        noise_constraint=gpytorch.constraints.GreaterThan(0.5)
    )
    model = LocalMuyGP(X, Y, likelihood, covar_module=kernel, nn_count=8)
    train(model, X, Y[:, 0], 60)
    assert 2 < kernel.nu < 3 and abs(kernel.lengthscale - 0.2) < 0.03 and 0.5 < likelihood.noise < 0.55


def test_small_units_meet_no_floor():
    (X, Y), Z = data(), points(5, 2)
    plain, small = LocalMuyGP(X, Y).eval(), LocalMuyGP(X, 1e-9 * Y).eval()
    assert_close(small.likelihood(small(Z)).variance * 1e18, plain.likelihood(plain(Z)).variance)
    assert small(Z[[0, 0]]).rsample(torch.Size([500])).std(0).max() < 1e-9


def test_known_noise_at_new_points():
    (X, Y), Z = data(), points(60, 2, seed=3)
    model, noise = local_model(X, Y[:, 0], points(60)).eval(), points(60, seed=4)
    assert_close(model.likelihood(model(Z)).variance, model.predict(Z).variance)
    assert_close(model.likelihood(model(Z), noise=noise).variance, model.predict(Z, noise=noise).variance)


def test_outputs_are_a_batch_and_covariates_are_asked_for():
    (X, Y), Z, extra = data(m=3), points(4, 2), points(4, seed=9)
    model = LocalMuyGP(X, Y, covariates=points(60, seed=8), nn_count=8).eval()
    normal, expected = model.likelihood(model(Z, covariates=extra)), model.predict(Z, covariates=extra)
    assert_close((normal.mean.T, normal.variance.T), (expected.mean, expected.variance))
    with pytest.raises(InputError, match="covariates is missing"):
        model(Z)


@pytest.mark.parametrize("outputs", [1, 2])
def test_forward_is_the_prior_and_cannot_be_overridden(outputs):
    class Tutorial(LocalMuyGP):
        def forward(self, x):
            return super().forward(2 * x)

    (X, Y), Z = data(m=outputs), points(4, 2)
    with gpytorch.settings.prior_mode():
        prior = local_model(X, Y).eval()(Z)
    assert_close(prior.variance, torch.full_like(prior.mean, 2.0))
    with pytest.raises(InputError, match="overrides forward"):
        Tutorial(X, Y)(X)


def test_get_fantasy_model_is_the_model_of_all_the_data():
    (X, Y), Z = data(d=1), points(9, 1)
    parent = local_model(X[:50, 0], Y[:50, 0]).eval()
    child = parent.get_fantasy_model(X[50:, 0], Y[50:, 0])
    assert_same_predictions(child, local_model(X, Y[:, 0]), Z)
    assert parent.num_observations == 50
    batched = parent.get_fantasy_model(X[50:], torch.stack([Y[50:, 0], -Y[50:, 0]]))
    assert_close(batched(Z).mean[0], child(Z).mean)


def change_parameters(model):
    for parameter in model.parameters():
        parameter.data += points(*parameter.shape).to(parameter)


CHANGES = {
    "parameters": change_parameters,
    "hyperparameters": lambda model: model.set_hyperparameters(lengthscale=[0.05, 1.0]),
    "inputs": lambda model: model.set_train_data(inputs=data(seed=3)[0]),
    "targets": lambda model: model.set_train_data(targets=data(seed=3)[1][:, 0]),
    "rows": lambda model: model.set_train_data(*data(90, seed=3), strict=False),
    "inputs in place": lambda model: model.train_inputs[0][30:].mul_(0.5),
    "targets in place": lambda model: model.train_targets.mul_(2),
    "dtype": lambda model: model.float(),
    "dtype and back": lambda model: model.to(torch.float32).double(),
    "state": lambda model: model.load_state_dict(LocalMuyGP(*(part**3 for part in data(20))).state_dict()),
}


@pytest.mark.parametrize("change", CHANGES)
@pytest.mark.parametrize("training", [False, True])
def test_no_stale_caches(change, training):
    model, Z = local_model(*data()), points(9, 2)
    model(model.train_inputs[0][:5]), model.predict(Z), model.eval()(Z)
    CHANGES[change](model.train(training))
    X = model.train_inputs[0]
    new = LocalMuyGP(X, model.train_targets[:, None], nn_count=8).train(training)
    new.load_state_dict(model.state_dict())
    assert_close(model(X[-5:]).mean, new(X[-5:]).mean)
    assert_same_predictions(model, new, Z.to(X))


def test_a_replaced_kernel_takes_the_nugget_with_it():
    (X, Y), Z = data(), points(4, 2)
    model = LocalMuyGP(X, Y[:, 0]).eval()
    model.covar_module = gpytorch.kernels.RBFKernel()
    assert_close(model.likelihood(model(Z)).variance, model.predict(Z).variance)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"inputs": points(5, 2), "targets": points(5)}, "strict=False"),
        ({"inputs": points(5, 2), "strict": False}, "targets is needed"),
        ({"inputs": points(5, 2), "targets": points(5), "strict": False}, "train_Yvar is needed"),
        ({"inputs": points(60, 3)}, "2 column"),
        ({"inputs": points(60, 2), "targets": points(60) / 0}, "targets has NaN"),
        ({"covariates": points(60)}, "built without"),
    ],
)
def test_refused_data_leave_the_model_as_it_was(arguments, message):
    model = local_model(*data(), 0.1)
    before = copy.deepcopy(model)
    with pytest.raises(InputError, match=message):
        model.set_train_data(**arguments)
    assert_same_predictions(model, before, points(4, 2))


@pytest.mark.parametrize(("source", "target"), [(4, 200), (200, 4), (60, 200), (200, 60)])
def test_a_state_dict_holds_no_data_and_loads_into_a_model_of_any_size(source, target):
    def build(n, **options):
        X, Y = data(n, seed=n)
        transforms = {"input_transform": Normalize(2), "outcome_transform": Standardize(1)}
        return LocalMuyGP(3 * X, Y, 0.1 * Y.abs(), nn_count=8, **transforms | options)

    first, second = build(source), build(target)
    change_parameters(first)
    sizes = {name: value.numel() for name, value in first.state_dict().items()}
    assert (sizes.pop("local_scale"), sizes.pop("chosen_neighborhood"), max(sizes.values())) == (27, 6, 2)
    second.load_state_dict(first.state_dict())
    expected = build(
        target,
        anisotropy=first.anisotropy,
        input_transform=first.input_transform.eval(),
        outcome_transform=None,
    )
    expected.set_hyperparameters(**first.hyperparameters())
    assert_same_predictions(second, expected, points(9, 2))


def ridge(n, seed):
    X = 2 * points(n, 8, seed=seed).float() - 1
    return X, (1.5 * X[:, :4].sum(1)).sin()


def test_a_deep_kernel_trains_end_to_end_with_fresh_neighbours():
    torch.manual_seed(0)
    (X, y), (Z, truth) = ridge(400, 0), ridge(200, 1)
    network = torch.nn.Sequential(torch.nn.Linear(8, 2), torch.nn.Tanh())
    model = LocalMuyGP(X, y, input_transform=network, nn_count=12)
    before = (model.predict(Z).mean - truth).square().mean()
    train(model, X, y, 80, lr=0.03, batch_size=100)
    assert (model.predict(Z).mean - truth).square().mean() < before / 20
    with torch.no_grad():
        plain = LocalMuyGP(network(X), y, nn_count=12)
        plain.set_hyperparameters(**model.hyperparameters())
        assert_close(model(X[:50]).mean, plain.leave_one_out().mean[:50], rtol=0, atol=1e-4)
        assert_close(model.eval()(Z).mean, plain.predict(network(Z)).mean, rtol=0, atol=1e-4)


def test_a_network_inside_the_kernel_trains_but_draws_a_warning():
    class DeepKernel(gpytorch.kernels.Kernel):
        def __init__(self):
            super().__init__()
            self.network, self.kernel = torch.nn.Linear(8, 2), gpytorch.kernels.RBFKernel(ard_num_dims=2)

        def forward(self, x1, x2, **options):
            return self.kernel.forward(self.network(x1), self.network(x2), **options)

    torch.manual_seed(0)
    X, y = ridge(50, 0)
    with pytest.warns(MuyGPWarning, match="input_transform"):
        model = LocalMuyGP(X, y, covar_module=DeepKernel(), nn_count=5)
    losses = train(model, X, y, 5)
    assert losses[-1] < losses[0] and model.covar_module.base_kernel.network.weight.grad.abs().sum() > 0
    assert_close(model.eval()(X[:3] / 2).covariance_matrix.diag(), model.predict(X[:3] / 2).latent_variance)


def test_dropout_and_batch_statistics_stay_out_of_predictions():
    X, y = ridge(50, 0)
    network = torch.nn.Sequential(torch.nn.Linear(8, 3), torch.nn.BatchNorm1d(3), torch.nn.Dropout(0.5))
    model = LocalMuyGP(X, y, input_transform=network, nn_count=5)
    train(model, X, y, 2)
    assert_close(model.predict(X[:1] / 2).mean, model.eval()(X[:3] / 2).mean[:1])


def test_a_network_outside_the_model_trains_through_set_train_data():
    (X, y), network = ridge(50, 0), torch.nn.Linear(8, 2)
    inside = LocalMuyGP(X, y, input_transform=network, nn_count=5)
    outside = LocalMuyGP(network(X), y, nn_count=5)
    outside.set_hyperparameters(**inside.hyperparameters())
    outside.set_train_data(features := network(X))
    outputs = inside(X).mean, outside(features).mean
    assert_close(*(torch.autograd.grad(mean.square().sum(), network.weight) for mean in outputs))
