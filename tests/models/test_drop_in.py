"""What a user of SingleTaskGP expects."""

import copy

import pytest
import torch
from botorch.acquisition import LinearMCObjective, ProbabilityOfImprovement, qLogNoisyExpectedImprovement
from botorch.acquisition.proximal import ProximalAcquisitionFunction
from botorch.cross_validation import batch_cross_validation, gen_loo_cv_folds, loo_cv
from botorch.fit import fit_gpytorch_mll
from botorch.models import ModelListGP
from botorch.models.transforms import Normalize
from botorch.models.transforms.input import AppendFeatures
from botorch.models.utils import gpytorch_modules as modules
from botorch.sampling import SobolQMCNormalSampler
from gpytorch.constraints import GreaterThan
from gpytorch.kernels import RBFKernel
from gpytorch.likelihoods import GaussianLikelihood
from gpytorch.mlls import ExactMarginalLogLikelihood
from torch.testing import assert_close

from tests.models.local_helpers import assert_same_predictions, data, local_model, points
from torch_muygps import ExactMaternGP, FastMean, LocalMuyGP, fit, load, save
from torch_muygps.errors import AccuracyWarning, InputError

X, Z = points(40, 2, seed=0), points(100, 2)


def wave(x):
    return (5 * x[:, :1]).sin() + x[:, 1:]


def fitted(model, **options):
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model), **options)
    return model


def error(model, truth, queries=Z):
    return (model.predict(queries).mean - truth).square().mean(0).sqrt()


@pytest.mark.parametrize("unit", [1e-3, 1e3])
@pytest.mark.parametrize(
    "own",
    [
        lambda: {"covar_module": modules.get_matern_kernel_with_gamma_prior(2)},
        lambda: {"likelihood": GaussianLikelihood()},
        lambda: {
            "covar_module": modules.get_covar_module_with_dim_scaled_prior(2),
            "likelihood": modules.get_gaussian_likelihood_with_lognormal_prior(),
        },
    ],
)
def test_modules_for_standardised_targets_serve_any_units_and_stay_in_them(own, unit):
    model = fitted(LocalMuyGP(X, unit * wave(X), **own()))
    assert error(model, unit * wave(Z)) < 0.03 * unit
    assert torch.equal(model.train_targets, unit * wave(X)[:, 0])
    assert_close(model.likelihood(model(Z)).variance, model.predict(Z).variance[:, 0], rtol=0.02, atol=0)
    (fresh := LocalMuyGP(X, unit * wave(X), **own())).load_state_dict(model.state_dict())
    assert_same_predictions(model, fresh, Z)


def test_a_bound_that_was_meant_in_the_datas_units_holds():
    likelihood = GaussianLikelihood(noise_constraint=GreaterThan(4.0))
    fitted(LocalMuyGP(X, 100 * wave(X), likelihood=likelihood))
    assert likelihood.noise.item() == pytest.approx(4, rel=0.05)


def unlike(count):
    sites, noise = points(count, 2, seed=3), torch.randn(count, 2, generator=torch.Generator().manual_seed(0))
    return sites, (9 * sites).sin() + torch.tensor([0.001, 0.2]) * noise


@pytest.fixture(scope="module", params=["matern", "rbf"])
def separate(request):
    sites, values = unlike(45)

    def build(Y):
        kernel = RBFKernel(ard_num_dims=2) if request.param == "rbf" else None
        return fitted(LocalMuyGP(sites, Y, covar_module=kernel, input_transform=Normalize(2)))

    return build(values), [build(values[:, [output]]) for output in (0, 1)]


def test_each_output_is_fitted_as_if_alone(separate):
    both, alone = separate
    assert (
        error(both, (9 * Z).sin())
        < 1.1 * torch.cat([error(m, (9 * Z[:, [j]]).sin()) for j, m in enumerate(alone)]) + 1e-3
    ).all()


def test_separate_outputs_predict_as_models_of_one_output_do(separate, tmp_path):
    both, alone, found = *copy.deepcopy(separate), separate[0].hyperparameters()
    for output, model in enumerate(alone):
        model.set_hyperparameters(
            **{name: found.get(f"output_{name}", found[name])[output] for name in model.hyperparameters()}
        )
    expected, sampler = ModelListGP(*alone), SobolQMCNormalSampler(torch.Size([2]), seed=0)
    for noise in (False, True):
        one, other = (
            model.posterior(Z[:6].view(2, 3, 2), observation_noise=noise).distribution
            for model in (both, expected)
        )
        assert_close(
            (one.mean, one.covariance_matrix), (other.mean, other.covariance_matrix), atol=1e-6, rtol=1e-5
        )
    many = points(1100, 2)
    assert_close(both.posterior(many).variance, both.predict(many).latent_variance)
    assert_close(both.likelihood(both(Z)).variance.T, both.predict(Z).variance)
    assert_close(FastMean(both)(Z), both.predict(Z).mean, atol=1e-5, rtol=0)
    assert_close(
        both.simulate(Z[:4], 1000, seed=0).var(0), both.predict(Z[:4]).latent_variance, atol=0, rtol=0.3
    )
    assert (both.fantasize(Z[:2], sampler).posterior(Z[:2]).variance < both.posterior(Z[:2]).variance).all()
    assert (
        qLogNoisyExpectedImprovement(both, X[:5], sampler, LinearMCObjective(Z[0]))(Z[:3, None])
        .isfinite()
        .all()
    )
    save(both, tmp_path / "model.pt")
    assert_same_predictions(load(tmp_path / "model.pt"), both, Z)


def test_setting_the_shared_hyperparameters_makes_all_outputs_share_them(separate):
    model = copy.deepcopy(separate[0])
    found = model.hyperparameters()
    assert found["lengthscale"].shape == (2,) and isinstance(found["nugget"], float)
    model.covar_module.base_kernel.lengthscale = 0.3
    assert "output_lengthscale" not in model.hyperparameters() and "output_nugget" in model.hyperparameters()
    model.set_hyperparameters(
        **{name: value for name, value in found.items() if not name.startswith("output_")}
    )
    assert not model.hyper.is_separate
    model.set_hyperparameters(**found)
    assert_same_predictions(model, separate[0], Z, atol=1e-6, rtol=1e-5)
    model.train()(model.train_inputs[0]).mean.sum().backward()
    assert model.covar_module.base_kernel.raw_lengthscale.grad.any()


@pytest.mark.filterwarnings("error::torch_muygps.errors.AccuracyWarning")
def test_fit_warns_of_costly_sharing_and_offers_the_remedy():
    shared, own = (LocalMuyGP(*unlike(300), nn_count=20) for _ in range(2))
    with pytest.warns(AccuracyWarning, match="output 1.*separate_outputs=True"):
        report = fit(shared, seed=0, batch_size=512)
    assert_close(report.hyperparameters, shared.hyperparameters())
    fit(own, seed=0, batch_size=512, separate_outputs=True)
    assert (error(own, (9 * Z).sin()) < error(shared, (9 * Z).sin()) * torch.tensor([1.2, 0.5])).all()
    fit(LocalMuyGP(*data(300, m=3), nn_count=20), seed=0, batch_size=512)


def test_appended_features_complete_the_queries():
    added = torch.tensor([[0.2], [0.7]], dtype=torch.float64)
    model = local_model(X, wave(X), input_transform=AppendFeatures(added))
    whole = torch.cartesian_prod(Z[:3, 0], added[:, 0])
    assert_close(model.posterior(Z[:3, :1]).mean, local_model(X, wave(X)).predict(whole).mean)
    with pytest.raises(InputError, match="gives X 3 column"):
        model.posterior(Z)


def test_the_proximal_weight_is_measured_from_the_last_point():
    model = LocalMuyGP(
        100 * X, wave(X), input_transform=Normalize(2, bounds=torch.tensor([[0.0, 0], [100, 100]]))
    )
    plain, queries = ProbabilityOfImprovement(model, -5.0), Z[:5, None]
    weighted = ProximalAcquisitionFunction(plain, torch.ones(2))
    assert_close(weighted(100 * queries) / plain(100 * queries), (-(Z[:5] - X[-1]).square().sum(1) / 2).exp())
    assert torch.equal(model.train_inputs[0], 100 * X)


@pytest.mark.filterwarnings("ignore::botorch.exceptions.OptimizationWarning")
@pytest.mark.parametrize("kind", [LocalMuyGP, ExactMaternGP])
@pytest.mark.parametrize("options", [{"options": {"maxiter": 30}, "timeout_sec": 600}, {"method": "SLSQP"}])
def test_botorchs_optimizer_options(kind, options):
    steps = []
    options = options | ({"callback": lambda *state: steps.append(state)} if "options" in options else {})
    model = fitted(kind(X, 1000 * wave(X)), optimizer_kwargs=options)
    assert error(model, 1000 * wave(Z)) < 10 and ("options" not in options or 0 < len(steps) <= 30)


def test_what_would_score_or_freeze_another_model_is_right_or_refused():
    for exact in (local_model(X, wave(X), nn_count=40), ExactMaternGP(X, wave(X), nugget=1e-3)):
        assert_close(loo_cv(exact).posterior.mean[:, 0], exact.leave_one_out().mean)
    local = local_model(X, wave(X)).eval().requires_grad_(False)
    with pytest.raises(InputError, match="leave_one_out"):
        loo_cv(local)
    for model in (local, exact.eval()):
        with pytest.raises(InputError, match=r"jit\.trace"), pytest.warns(match="deprecated|trace"):
            torch.jit.trace(lambda x, model=model: model(x).mean, Z)
        with pytest.raises(InputError, match="cross_validate"):
            batch_cross_validation(type(model), ExactMarginalLogLikelihood, gen_loo_cv_folds(X, wave(X)))
