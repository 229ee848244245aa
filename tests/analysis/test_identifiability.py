import gpytorch
import numpy as np
import pytest
import torch
from sklearn.gaussian_process.kernels import Matern

from torch_muygps import ExactMaternGP, LocalMuyGP, LocalMuyGPClassifier, fit
from torch_muygps.analysis import identifiability
from torch_muygps.errors import InputError

NAMES = ("scale", "nu", "lengthscale", "nugget")


def model_at(count=400, dim=2, unit=1.0, noise=None, **values):
    X = np.random.default_rng(0).random((count, dim))
    model = LocalMuyGP(unit * X, np.sin(5 * X).sum(1), noise, nn_count=15, anisotropy="none")
    model.set_hyperparameters(**{"scale": 2.0} | values | {"lengthscale": unit * values["lengthscale"]})
    return model


@pytest.mark.parametrize("noise", [None, np.linspace(0.01, 0.3, 16)])
def test_uncertainty_is_the_curvature_of_the_dense_expected_loss(noise):
    model = model_at(16, 6, noise=noise, nu=0.7, lengthscale=1.2, nugget=0.05)
    X, centre = model.train_inputs[0].numpy(), np.log([2.0, 0.7, 1.2, 2.0 * 0.05])

    def covariance(logs):
        scale, nu, lengthscale, learned = np.exp(logs)
        return scale * Matern(lengthscale, nu=nu)(X) + np.eye(16) * (
            learned + (0 if noise is None else noise)
        )

    def expected_loss(logs):
        precision = np.linalg.inv(covariance(logs))
        squares = np.diag(precision @ covariance(centre) @ precision) / np.diag(precision)
        return np.sum(squares - np.log(np.diag(precision))) / 2

    def curvature(a, b):
        return sum(i * j * expected_loss(centre + i * a + j * b) for i in (1, -1) for j in (1, -1)) / 4e-6

    hessian = np.array([[curvature(a, b) for a in 1e-3 * np.eye(4)] for b in 1e-3 * np.eye(4)])
    expected = 1.959964 * np.sqrt(np.diag(np.linalg.inv(hessian / 2)))
    ours = identifiability(model).uncertainty
    assert np.log([ours[name] for name in NAMES]) == pytest.approx(expected, rel=0.01)


@pytest.mark.parametrize("unit", [1.0, 1e6])
def test_dense_noise_free_data_identify_nu_but_not_the_range(unit):
    verdict = identifiability(model_at(unit=unit, nu=0.8, lengthscale=2.0, nugget=0.0))
    assert (verdict.identified, verdict.fix) == (("scale", "nu"), ("lengthscale", "nugget"))
    assert "scale can undo a change in it" in str(verdict)
    assert max(verdict.influence, key=verdict.influence.get) == "nu"


def test_noise_hides_the_smoothness_of_a_smooth_field():
    verdict = identifiability(model_at(nu=4.0, lengthscale=0.1, nugget=0.1))
    assert verdict.fix == ("nu",)
    assert verdict.uncertainty_after_fixing["lengthscale"] < verdict.uncertainty["lengthscale"]


def test_enough_data_over_many_ranges_identify_everything():
    assert identifiability(model_at(20_000, nu=1.0, lengthscale=0.01, nugget=0.05)).identified == NAMES


def test_the_model_is_left_alone_and_the_verdict_draws():
    model = model_at(60, nu=1.5, lengthscale=0.3, nugget=0.01)
    before, state = model.hyperparameters(), torch.get_rng_state()
    with torch.inference_mode():
        verdict = identifiability(model)
    assert verdict == identifiability(model)
    assert model.hyperparameters() == before and torch.equal(state, torch.get_rng_state())
    assert all(parameter.grad is None for parameter in model.parameters())
    widths = [bar.get_width() for bar in verdict.plot().axes[1].patches]
    assert widths == pytest.approx(list(verdict.influence.values()))


def test_an_exact_model_gets_the_verdict_of_its_local_twin_and_can_follow_it():
    X = np.random.default_rng(1).random((30, 2))
    models = [ExactMaternGP(X, X.sum(1), train_Yvar=1e-3), LocalMuyGP(X, X.sum(1), np.full(30, 1e-3))]
    for model in models:
        model.set_hyperparameters(nu=np.inf, lengthscale=[0.3, 0.5], scale=1.0)
    exact, local = map(identifiability, models)
    assert exact.uncertainty == pytest.approx(local.uncertainty) and "nu" in exact.fix
    assert fit(models[0], params=exact.identified, seed=0).hyperparameters["nu"] == np.inf


def test_a_classifier_has_no_scale_to_report():
    X = np.random.default_rng(2).random((300, 2))
    model = LocalMuyGPClassifier(X, X[:, 0] > X[:, 1], nn_count=10)
    verdict = identifiability(model)
    assert {*verdict.identified, *verdict.fix} == {"nu", "lengthscale", "nugget"}
    assert " scale" not in str(verdict)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (lambda: "model.pt", "not str"),
        (lambda: LocalMuyGP([0, 1], [0, 1]), "too few"),
        (lambda: LocalMuyGP([0, 1, 2], [0, 1, 0], covar_module=gpytorch.kernels.RBFKernel()), "MaternKernel"),
    ],
)
def test_unsuitable_models_are_refused(model, message):
    with pytest.raises(InputError, match=message):
        identifiability(model())
