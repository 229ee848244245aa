import copy
import inspect

import pytest
import torch
from botorch import acquisition as acq
from botorch.acquisition.multi_objective.logei import qLogNoisyExpectedHypervolumeImprovement
from botorch.acquisition.objective import ScalarizedPosteriorTransform
from botorch.fit import fit_gpytorch_mll
from botorch.models import ModelListGP, SingleTaskGP
from botorch.models.gpytorch import GPyTorchModel
from botorch.models.model import FantasizeMixin
from botorch.models.transforms import Log, Normalize, Standardize, Warp
from botorch.models.transforms.input import InputPerturbation
from botorch.optim import optimize_acqf
from botorch.posteriors import GPyTorchPosterior
from botorch.sampling import SobolQMCNormalSampler
from botorch.utils.datasets import SupervisedDataset
from gpytorch.mlls import ExactMarginalLogLikelihood, SumMarginalLogLikelihood
from gpytorch.models import GP
from linear_operator.operators import BlockDiagLinearOperator
from torch.testing import assert_close

from tests.models.local_helpers import assert_same_predictions, data, local_model, points, reference
from torch_muygps import LocalMuyGP, fit
from torch_muygps.errors import InputError

pytestmark = pytest.mark.filterwarnings(
    "ignore::linear_operator.utils.warnings.NumericalWarning",
    "ignore::botorch.exceptions.warnings.NumericsWarning",
    "ignore:Optimization failed",
)
BOUNDS = torch.tensor([[0.0, 0.0], [1.0, 1.0]], dtype=torch.float64)


def sampler(count=16):
    return SobolQMCNormalSampler(torch.Size([count]), seed=0)


def transforms(outputs=1):
    return {"input_transform": Normalize(2), "outcome_transform": Standardize(outputs)}


def test_it_is_a_botorch_model_that_ax_can_build():
    X, Y = data()
    dataset = SupervisedDataset(X, Y, feature_names=["a", "b"], outcome_names=["y"], Yvar=Y.abs())
    model = LocalMuyGP(**LocalMuyGP.construct_inputs(training_data=dataset))
    assert all(isinstance(model, kind) for kind in (GP, GPyTorchModel, FantasizeMixin))
    assert inspect.getfullargspec(LocalMuyGP).args == inspect.getfullargspec(SingleTaskGP).args
    assert not hasattr(model, "input_transform") and not hasattr(model, "outcome_transform")
    assert (model.batch_shape, model.num_outputs) == ((), 1)


@pytest.mark.parametrize("outputs", [1, 2])
@pytest.mark.parametrize("has_known_noise", [False, True])
def test_with_all_neighbours_it_is_single_task_gp(outputs, has_known_noise):
    (X, Y), Z = data(20, m=outputs), 5 * points(3, 2, 4, 2)
    known = 0.01 + 0.1 * points(20, outputs) if has_known_noise else None
    local = LocalMuyGP(5 * X, 100 * Y, known, anisotropy="diagonal", **transforms(outputs))
    local.set_hyperparameters(nu=2.5)
    kernel = copy.deepcopy(local.covar_module)
    exact = SingleTaskGP(5 * X, 100 * Y, known, covar_module=kernel, **transforms(outputs))
    exact.mean_module.constant = local.mean_module.constant.detach()
    if not has_known_noise:
        exact.likelihood.noise = local.likelihood.noise.detach()
    exact(*exact.train_inputs)  # Its Normalize learns its bounds only now.
    weights = ScalarizedPosteriorTransform(points(outputs))
    noise = points(3, 2, 4, outputs)
    pairs = [(local, exact)]
    if outputs == 1:
        exact.posterior(Z)
        pairs.append(
            [
                m.condition_on_observations(
                    Z[0], points(3, 2, 4, 1), noise=None if known is None else noise[0]
                )
                for m in pairs[0]
            ]
        )
        pairs.append([m.fantasize(Z[0] / 2, sampler(3)) for m in pairs[0]])
    for options in (
        {},
        {"observation_noise": noise},
        {"posterior_transform": weights},
        {"observation_noise": True},
    ):
        for pair in pairs[: 1 if options.get("observation_noise") is True else None]:
            found, expected = (model.posterior(Z + 0.1, **options) for model in pair)
            assert type(found) is GPyTorchPosterior
            assert_close(found.mean, expected.mean, rtol=1e-5, atol=1e-5)
            assert_close(found.mvn.covariance_matrix, expected.mvn.covariance_matrix, rtol=1e-5, atol=1e-5)


def test_outputs_are_independent_blocks_and_can_be_chosen():
    (X, Y), Z = data(m=3), points(2, 4, 2)
    model = LocalMuyGP(X, Y, 0.1 * points(60, 3), nn_count=8, **transforms(3))
    whole = model.posterior(Z, observation_noise=True)
    assert isinstance(whole.mvn.lazy_covariance_matrix, BlockDiagLinearOperator)
    assert_close(whole.variance[0], model.predict(Z[0]).variance)
    assert whole.rsample(torch.Size([5])).shape == (5, 2, 4, 3)
    for chosen in ([1], [2, 0]):
        part = model.posterior(Z, output_indices=chosen, observation_noise=True)
        assert_close((part.mean, part.variance), (whole.mean[..., chosen], whole.variance[..., chosen]))


def test_equal_candidates_have_latent_correlation_one():
    Z = points(3, 1, 2).expand(3, 2, 2)
    posterior = local_model(*data()).posterior(Z)
    assert_close(posterior.mvn.covariance_matrix[:, 0, 1], posterior.variance[:, 0, 0], rtol=1e-10, atol=0)
    samples = posterior.rsample(torch.Size([8]))
    assert_close(samples[..., 0, :], samples[..., 1, :], rtol=0, atol=1e-4)


@pytest.mark.parametrize("nu", [0.3, 0.5, 1.0, 2.5])
@pytest.mark.parametrize("nugget", [0.0, 0.01])
def test_gradients_are_finite_at_training_points(nu, nugget):
    X, Y = data()
    model = local_model(X, Y)
    model.set_hyperparameters(nu=nu, nugget=nugget)
    monte_carlo = acq.qLogExpectedImprovement(model, Y.max(), sampler())
    for function, q in ((acq.UpperConfidenceBound(model, 2.0), 1), (monte_carlo, 1), (monte_carlo, 3)):
        Z = X[:6].view(-1, q, 2).clone().requires_grad_()
        assert torch.autograd.grad(function(Z).sum(), Z)[0].isfinite().all()


def list_model(X, Y):
    return ModelListGP(
        local_model(X, Y, **transforms()), local_model(X[:40], -Y[:40].square(), **transforms())
    )


ACQUISITIONS = {
    "LogEI": (1, lambda model, X, Y: acq.LogExpectedImprovement(model, Y.max())),
    "UCB": (1, lambda model, X, Y: acq.UpperConfidenceBound(model, 2.0)),
    "qEI": (2, lambda model, X, Y: acq.qExpectedImprovement(model, Y.max(), sampler())),
    "qLogEI": (2, lambda model, X, Y: acq.qLogExpectedImprovement(model, Y.max(), sampler())),
    "qLogNEI": (
        2,
        lambda model, X, Y: acq.qLogNoisyExpectedImprovement(model, X, sampler(), X_pending=X[:2] / 2),
    ),
    "qLogNEHVI": (
        1,
        lambda model, X, Y: qLogNoisyExpectedHypervolumeImprovement(
            list_model(X, Y), [-1.0, -6.0], X[:12], sampler(8)
        ),
    ),
}


@pytest.mark.parametrize("name", ACQUISITIONS)
def test_optimize_acqf_beats_random_search_despite_the_jumps(name):
    torch.manual_seed(0)
    (X, Y), (q, build) = data(), ACQUISITIONS[name]
    function = build(local_model(X, Y, **transforms()), X, Y)
    options = {"options": {"maxiter": 15}, "retry_on_optimization_warning": False}
    candidates, value = optimize_acqf(function, BOUNDS, q, num_restarts=3, raw_samples=64, **options)
    assert candidates.shape == (q, 2) and ((candidates >= 0) & (candidates <= 1)).all()
    with torch.no_grad():
        assert value >= function(points(400, q, 2)).quantile(0.99)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_knowledge_gradient(dtype):
    torch.manual_seed(0)
    X, Y = (part.to(dtype) for part in data())
    model = local_model(X, Y, **transforms())
    best = model.predict(points(500, 2)).mean.max().to(dtype)
    function = acq.qKnowledgeGradient(model, num_fantasies=4, current_value=best)
    options = {"maxiter": 15, "num_inner_restarts": 2, "raw_inner_samples": 32}
    candidate, value = optimize_acqf(
        function, BOUNDS.to(dtype), 1, 2, 16, options=options, retry_on_optimization_warning=False
    )
    assert candidate.shape == (1, 2) and candidate.dtype == dtype and value > 0


@pytest.mark.parametrize("kind", ["one output", "two outputs", "list"])
@pytest.mark.filterwarnings("error::botorch.exceptions.warnings.BotorchWarning")
def test_the_cached_root_gives_the_samples_of_the_full_one(kind):
    (X, Y), Z = data(m=1 + (kind == "two outputs")), points(5, 2, 2)
    model = list_model(X, Y) if kind == "list" else local_model(X, Y, **transforms(Y.shape[1]))
    objective = acq.GenericMCObjective(lambda samples, X=None: samples.sum(-1))
    function = acq.qLogNoisyExpectedImprovement(
        model, X[:10], sampler(), objective, X_pending=points(2, 2, seed=7), prune_baseline=False
    )
    cached = function(Z)
    assert function._cache_root
    function._cache_root = False
    function._get_samples_and_objectives = lambda X: (
        samples := function.get_posterior_samples(
            model.posterior(torch.cat([function.X_baseline.expand(5, -1, -1), X], 1))
        )[..., -X.shape[1] :, :],
        objective(samples),
    )
    assert_close(cached, function(Z))


@pytest.mark.parametrize("has_known_noise", [False, True])
def test_each_fantasy_is_the_model_of_the_joined_data(has_known_noise):
    (X, Y), new_X, new_Y, Z = data(), points(3, 4, 2, seed=5), points(2, 3, 4, 1, seed=6), points(2, 3, 5, 2)
    known, noise = (0.1 * points(60, 1), 0.2 * points(3, 4, 1)) if has_known_noise else (None, None)
    parent = local_model(X, Y, known)
    fantasy = parent
    for part in (slice(3), slice(3, 4)):
        given = None if noise is None else noise[:, part]
        fantasy = fantasy.condition_on_observations(new_X[:, part], new_Y[:, :, part], noise=given)
    assert fantasy.batch_shape == (2, 3) and fantasy.train_inputs[0] is parent.train_inputs[0]
    normal = fantasy.posterior(Z).mvn
    for f, b in ((0, 0), (1, 2)):
        joined = 0.0 if known is None else torch.cat([known, noise[b]])
        expected = reference(torch.cat([X, new_X[b]]), torch.cat([Y, new_Y[f, b]]), Z[f, b], 8, joined)
        assert_close((normal.mean[f, b], normal.covariance_matrix[f, b]), expected)
    assert_close(fantasy.posterior(Z[1, 2]).mvn.covariance_matrix[1, 2], normal.covariance_matrix[1, 2])
    with pytest.raises(InputError, match="fantasy model"):
        fantasy.predict(Z[0, 0])


@pytest.mark.parametrize("outputs", [1, 2])
def test_fantasize_passes_gradients_to_the_fantasy_points(outputs):
    model, Z = local_model(*data(m=outputs), engine="torch", **transforms(outputs)), points(4, 2)

    def moments(new_X):
        fantasy = model.fantasize(new_X, sampler(5))
        assert fantasy.batch_shape == (5, 3)
        posterior = fantasy.posterior(Z)
        return posterior.mean, posterior.mvn.covariance_matrix

    new_X = (Z[:3, None] + 0.05 * points(3, 2, 2)).requires_grad_()
    assert torch.autograd.gradcheck(moments, new_X, fast_mode=True)
    assert torch.autograd.grad(moments(new_X)[0].square().sum(), new_X)[0].abs().min() > 0
    assert model.fantasize(new_X[:, :0], sampler(5)).posterior(Z).mean.shape == (5, 3, 4, outputs)


def test_noise_for_new_observations_replaces_the_learned_noise():
    (X, Y), Z = data(), points(5, 2)
    noise = torch.cat([torch.zeros(50), torch.full((10,), 0.5 - 0.02)])
    normal = local_model(X[:50], Y[:50]).condition_on_observations(X[50:], Y[50:], noise=0.5).posterior(Z).mvn
    assert_close((normal.mean, normal.covariance_matrix), reference(X, Y, Z, 8, noise))


def test_a_model_list_conditions_and_fantasizes():
    (X, Y), Z = data(), points(5, 2)
    model, new_Y = list_model(X, Y), points(5, 2, seed=3)
    joined = model.condition_on_observations([Z, Z], new_Y)
    expected = model.models[1].condition_on_observations(Z, new_Y[:, 1:])
    assert_close(joined.posterior(Z).mean.view(5, 2)[:, 1:], expected.predict(Z).mean)
    assert model.fantasize(points(3, 2, 2), sampler(4)).posterior(Z).mean.shape == (4, 3, 5, 2)


@pytest.mark.parametrize("outputs", [1, 2])
def test_affine_transforms_change_nothing_in_the_datas_units(outputs):
    X, Y = data(200, m=outputs)
    X, Y, Z = X * torch.tensor([0.5, 3.0]), 7 * Y + 20, points(6, 2)
    options = {"train_Yvar": points(200, outputs), "covariates": None}
    plain, model = local_model(X, Y, **options), local_model(X, Y, **options, **transforms(outputs))
    assert_close(model.hyperparameters(), plain.hyperparameters())
    for switch in (model.train, model.eval, model.train):
        switch()(X[:9])
        assert_close(vars(model.leave_one_out()), vars(plain.leave_one_out()))
        assert_close(model.predict(Z, noise=0.5).variance, plain.predict(Z, noise=0.5).variance)
        assert_same_predictions(model, plain, Z)
    more = [m.condition_on_observations(2 * Z, 30 * points(6, outputs), noise=0.0) for m in (model, plain)]
    assert_same_predictions(*more, Z)


def test_transforms_can_learn_again_after_a_state_dict():
    X, Y = data()
    model, new = (LocalMuyGP(2 * X, 5 * Y, **transforms()) for _ in range(2))
    model.load_state_dict(LocalMuyGP(X, Y, **transforms()).state_dict(), keep_transforms=False)
    assert_close(model.train_targets, new.train_targets)
    assert_same_predictions(model, new, points(4, 2))


def test_the_index_follows_a_changed_input_transform():
    (X, Y), Z = data(), points(6, 2)
    model = LocalMuyGP(X, Y, nn_count=8, input_transform=Warp(2, [0, 1], bounds=BOUNDS))
    model.posterior(Z)
    model.input_transform.concentration0.data[0] = 4.0
    assert_same_predictions(model, copy.deepcopy(model), Z)


def test_log_outcomes_have_lognormal_moments_and_intervals():
    (X, Y), Z = data(), points(6, 2)
    model, normal = local_model(X, Y.exp(), outcome_transform=Log()), local_model(X, Y).predict(Z)
    found, expected = model.predict(Z), torch.distributions.LogNormal(normal.mean, normal.stddev)
    assert_close((found.mean, found.variance), (expected.mean, expected.variance))
    assert_close(found.interval(0.9), tuple(end.exp() for end in normal.interval(0.9)))
    assert_close(model.posterior(Z).variance, found.latent_variance)
    with pytest.raises(InputError, match="outcome_transform"):
        LocalMuyGP(X, -Y.exp(), outcome_transform=Log())


def test_a_one_to_many_transform():
    (X, Y), Z, shifts = data(), points(2, 1, 2), points(3, 2) / 10
    model = local_model(X, Y, input_transform=InputPerturbation(shifts))
    assert_close(model.posterior(Z).mean, local_model(X, Y).posterior(Z + shifts).mean)


def test_fit_gpytorch_mll_runs_fit_and_answers_in_the_datas_units():
    (X, Y), (Z, truth) = data(100), data(50, seed=9)
    models = [LocalMuyGP(1e3 * X, 1e4 * Y, nn_count=12, **transforms()) for _ in range(2)]
    mll = SumMarginalLogLikelihood((both := ModelListGP(models[0])).likelihood, both)
    assert not fit_gpytorch_mll(mll, optimizer_kwargs={"method": "lbfgs"}).training
    report = fit(models[1].eval(), method="lbfgs", seed=0)
    assert_close(models[0].hyperparameters(), report.hyperparameters)
    assert (models[0].posterior(1e3 * Z).mean / 1e4 - truth).square().mean().sqrt() < 0.08
    assert 0.04 < (report.hyperparameters["scale"] * report.hyperparameters["nugget"]) ** 0.5 / 1e4 < 0.08


def test_fit_gpytorch_mll_maximises_the_marginal_likelihood_of_small_data():
    X, Y = data(40)
    model = LocalMuyGP(X, Y.float(), **transforms())
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    fitted = model.hyperparameters()

    def log_likelihood(**factors):
        model.set_hyperparameters(**fitted | {name: fitted[name] * by for name, by in factors.items()})
        return model.likelihood(model.forward(X)).log_prob(model.train_targets)

    assert all(log_likelihood(scale=by) < log_likelihood() for by in (0.99, 1.01))
    assert all(
        log_likelihood(**{name: by}) < log_likelihood()
        for name in ("lengthscale", "nugget")
        for by in (0.5, 2)
    )


@pytest.mark.filterwarnings("ignore::botorch.exceptions.warnings.OptimizationWarning")
def test_botorchs_own_optimiser_trains_a_warp():
    X, Y = data()
    model = LocalMuyGP(X, Y, nn_count=8, input_transform=Warp(2, [0, 1], bounds=BOUNDS))
    mll = ExactMarginalLogLikelihood(model.likelihood, model)
    before = mll(model(X), Y)
    fit_gpytorch_mll(mll, optimizer_kwargs={"options": {"maxiter": 10}})
    assert mll(model.train()(X), Y) > before + 0.1
    assert (model.input_transform.concentration0 != 1).all()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda model: model.posterior(points(4, 3)), r"X must have shape \(..., q, 2\)"),
        (lambda model: model.posterior(points(4, 2) / 0), "X has NaN"),
        (lambda model: model.posterior(points(4, 2), output_indices=[1]), "output_indices"),
        (lambda model: model.posterior(points(4, 2), observation_noise=-points(4, 1)), "negative"),
        (lambda model: model.condition_on_observations(points(4, 2), points(3, 1)), "Y must have shape"),
        (lambda model: model.condition_on_observations(points(4, 2), points(4, 1)), "noise is needed"),
        (lambda model: model.condition_on_observations(points(2, 4, 2), points(3, 4, 1), 0.1), "broadcast"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(InputError, match=message):
        call(local_model(*data(), 0.1))
