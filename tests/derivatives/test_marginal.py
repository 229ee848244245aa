import numpy as np
import pytest
import torch
from botorch.cross_validation import loo_cv
from botorch.fit import fit_gpytorch_mll
from botorch.models import ModelListGP
from botorch.optim.fit import fit_gpytorch_mll_torch
from gpytorch.likelihoods import GaussianLikelihood
from gpytorch.mlls import ExactMarginalLogLikelihood, LeaveOneOutPseudoLikelihood, SumMarginalLogLikelihood
from gpytorch.priors import NormalPrior
from torch.testing import assert_close

from tests.derivatives.oracle import SETTING, DenseGP, model_at_setting, uniform, wave
from torch_muygps import DerivativeGP, fit, load, save
from torch_muygps.errors import InputError

pytestmark = pytest.mark.filterwarnings("error::torch_muygps.errors.MuyGPWarning")
X, Y, dY = wave(25, 2, noise=0.05)
SOME_Y = Y.where(torch.arange(25) % 3 > 0, torch.nan)


def mll_of(model):
    return ExactMarginalLogLikelihood(model.likelihood, model)


def dense_loss(model, values=Y):
    """Return the dense GP's loss, and its largest slope in the mean or in a logarithm of the rest."""
    raw = {name: getattr(model, f"raw_{name}").detach().clone().requires_grad_() for name in SETTING}
    loss = DenseGP(X, values, dY, **{key: x if key == "mean" else x.exp() for key, x in raw.items()}).loss()
    return loss.item(), max(float(each.abs().max()) for each in torch.autograd.grad(loss, list(raw.values())))


@pytest.mark.parametrize("values", [Y, SOME_Y], ids=["all values", "some values"])
@pytest.mark.parametrize("options", [None, {"options": {"maxiter": 50}}, {"timeout_sec": 600}], ids=str)
def test_botorch_reaches_the_dense_likelihoods_maximum(options, values):
    model = DerivativeGP(X, values, dY)
    assert not fit_gpytorch_mll(mll_of(model), optimizer_kwargs=options).training
    assert dense_loss(model, values)[1] < 0.05


def test_a_fit_without_some_values_is_the_dense_gps_before_and_after_saving(tmp_path):
    model, best, queries = DerivativeGP(X, SOME_Y, dY), DerivativeGP(X, SOME_Y, dY), uniform(5, 2, seed=1)
    report = fit(model, seed=0)
    fit_gpytorch_mll(mll_of(best))
    assert report.loss == pytest.approx(dense_loss(model, SOME_Y)[0], abs=1e-5)
    assert report.loss == pytest.approx(dense_loss(best, SOME_Y)[0], abs=0.1)
    mean, _, covariance = DenseGP(X, SOME_Y, dY, **model.hyperparameters()).predict(queries)
    save(model, tmp_path / "model.pt")
    for each in (model, load(tmp_path / "model.pt")):
        found = each.posterior(queries).distribution
        assert_close((found.mean, found.covariance_matrix), (mean, covariance), rtol=1e-5, atol=1e-9)


def test_botorchs_limits_callback_and_bounds_take_effect():
    results = []
    for limit, steps in (({"options": {"maxiter": 3}}, 3), ({"timeout_sec": 1e-9}, 1)):
        results.clear()
        model = DerivativeGP(X, Y, dY)
        fit_gpytorch_mll(mll_of(model), optimizer_kwargs=limit | {"callback": lambda _, r: results.append(r)})
        assert len(results) <= steps and dense_loss(model)[1] > 0.5
    fit_gpytorch_mll(
        mll_of(model),
        optimizer_kwargs={
            "bounds": {"model.raw_nugget": (-2, 0)},
            "callback": lambda _, r: results.append(r),
        },
    )
    assert model.raw_nugget.item() == pytest.approx(-2)
    assert 75 * results[-1].fval == pytest.approx(dense_loss(model)[0], abs=0.05)


@pytest.mark.parametrize("frozen", [["lengthscale", "mean"], ["lengthscale", "nugget", "gradient_nugget"]])
@pytest.mark.parametrize("torch_optimizer", [False, True])
def test_frozen_parameters_stay(frozen, torch_optimizer):
    model = model_at_setting(X, Y, dY)
    before, loss = model.hyperparameters(), dense_loss(model)[0]
    for name in frozen:
        getattr(model, f"raw_{name}").requires_grad_(False)
    adam = {"optimizer": fit_gpytorch_mll_torch, "optimizer_kwargs": {"step_limit": 5}}
    fit_gpytorch_mll(mll_of(model), **(adam if torch_optimizer else {}))
    assert_close([model.hyperparameters()[name] for name in frozen], [before[name] for name in frozen])
    assert dense_loss(model)[0] < loss


def test_a_model_list_trains_each_member():
    models = ModelListGP(DerivativeGP(X, Y, dY), DerivativeGP(X, SOME_Y, dY))
    fit_gpytorch_mll(SumMarginalLogLikelihood(models.likelihood, models))
    assert dense_loss(models.models[0])[1] < 0.05 and dense_loss(models.models[1], SOME_Y)[1] < 0.05
    assert_close(models.posterior(X[:3]).mean[:, 1], models.models[1].predict_mean(X[:3]))


def test_an_interrupted_fit_changes_nothing():
    def interrupt(*_):
        raise KeyboardInterrupt

    model = model_at_setting(X, Y, dY)
    with pytest.raises(KeyboardInterrupt):
        fit_gpytorch_mll(mll_of(model), optimizer_kwargs={"callback": interrupt})
    assert_close(model.hyperparameters(), model_at_setting(X, Y, dY).hyperparameters())


@pytest.mark.parametrize("training", [False, True])
@pytest.mark.parametrize("own", [False, True])
@pytest.mark.parametrize("kind", [ExactMarginalLogLikelihood, LeaveOneOutPseudoLikelihood])
def test_a_gpytorch_training_loop_is_refused(kind, own, training):
    model = DerivativeGP(X, Y, dY).train(training)
    mll = kind(model.likelihood if own else GaussianLikelihood().double(), model)
    with pytest.raises(InputError, match=r"torch_muygps.fit\(model\)"):
        mll(model(*model.train_inputs), model.train_targets)


def with_prior(model):
    model.register_prior("prior", NormalPrior(0.0, 1.0), lambda module: module.raw_nugget)
    return model


@pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning", "ignore::DeprecationWarning")
@pytest.mark.parametrize(
    ("call", "message"),
    [
        (loo_cv, "loo_cv .* predict"),
        (lambda m: m.likelihood(m(X)), "observation_noise=True"),
        (lambda m: torch.jit.trace(lambda x: m(x).mean, X), "jit.trace.* model.predict"),
        (lambda m: torch.jit.trace(lambda x: m.posterior(x).variance, X), "jit.trace"),
        (lambda m: torch.jit.trace(lambda x: m.predict(x).mean, X), "jit.trace"),
        (lambda m: torch.jit.trace(lambda x: m.predict_mean(x), X), "jit.trace"),
        (lambda m: torch.jit.trace(m, X), "jit.trace"),
        (lambda m: fit_gpytorch_mll(ExactMarginalLogLikelihood(GaussianLikelihood(), m)), "mll must be"),
        (lambda m: fit_gpytorch_mll(LeaveOneOutPseudoLikelihood(m.likelihood, m)), "mll must be"),
        (lambda m: fit_gpytorch_mll(mll_of(m), closure=lambda: 0), "no closure"),
        (lambda m: fit_gpytorch_mll(mll_of(with_prior(m))), "prior"),
        (lambda m: fit_gpytorch_mll(mll_of(m), optimizer_kwargs={"seed": 0}), "'seed'.* fit"),
        (
            lambda m: fit_gpytorch_mll(mll_of(m), optimizer_kwargs={"bounds": {"model.raw_scale": (0, 1)}}),
            "bounds",
        ),
    ],
)
def test_what_would_be_wrong_is_refused(call, message):
    with pytest.raises(InputError, match=message):
        call(DerivativeGP(X, Y, dY))


@pytest.mark.parametrize(
    ("call", "name"),
    [
        (lambda m: m.posterior(X, observation_noise=-X[:, :1]), "observation_noise"),
        (lambda m: m.posterior(X, observation_noise=-0.5), "observation_noise"),
        (lambda m: m.posterior(X, observation_noise=-np.ones(25)), "observation_noise"),
        (lambda m: m.set_hyperparameters(nugget=-1), "nugget"),
        (lambda m: m.set_hyperparameters(gradient_nugget=[1, -1]), "gradient_nugget"),
        (lambda m: setattr(m.likelihood, "noise", -1.0), "noise"),
    ],
)
def test_negative_noise_is_refused(call, name):
    with pytest.raises(InputError, match=f"^{name} .*(negative|positive)"):
        call(DerivativeGP(X, Y, dY))


def test_the_likelihoods_noise_is_the_models():
    model = model_at_setting(X, Y, dY)
    assert model.likelihood.noise.tolist() == pytest.approx([2e-3])
    model.likelihood.noise = 0.5
    found = model.predict(X[:1])
    assert float(found.variance - found.latent_variance) == pytest.approx(0.5)
