"""A covariance term that is defined here, and nowhere in the package, works in every part of a model."""

from typing import ClassVar

import numpy as np
import pytest
import torch
from gpytorch.mlls import ExactMarginalLogLikelihood
from numpy.testing import assert_allclose

from tests import dense
from tests.models.local_helpers import SETTINGS, assert_same_predictions, points
from torch_muygps import FastMean, LocalMuyGP, fit, load, save
from torch_muygps.analysis import variogram
from torch_muygps.core.terms.base import SearchRange, Term
from torch_muygps.errors import BackendUnavailableError, InputError


class Ripple(Term):
    """A wave of unknown height and phase along the first input."""

    RANGES: ClassVar = {"ripple": SearchRange(0.1, 1e-6, 1e4, 3.0)}
    width = 2

    def __init__(self, period):
        super().__init__()
        self.period = period

    def columns(self, sites, covariates, groups):
        angle = 2 * torch.pi * sites[:, 0] / self.period
        return torch.stack([angle.cos(), angle.sin()], 1)

    def block(self, first, second):
        return self.value("ripple") * first.columns @ second.columns.mT

    def draw(self, draws):
        heights = self.value("ripple").sqrt() * draws.normals(torch.arange(2))
        return lambda points: points.columns @ heights


class RandomSlope(Ripple):
    reads_covariates = True

    def columns(self, sites, covariates, groups):
        return torch.cat([covariates, covariates.square()], 1)


PERIOD, Z = 0.07, points(6, 2, seed=7)


def survey(count):
    X = points(count, 2)
    return X, (3 * X[:, 1]).sin() + (2 * torch.pi * X[:, 0] / PERIOD + 1).cos() + 0.1 * points(count, seed=2)


def with_ripple(X, y, **options):
    model = LocalMuyGP(X, y, anisotropy="none", **options)
    model.add_term("ripple_module", Ripple(PERIOD))
    return model


def covariance(a, b):
    a, b = a.numpy(), b.numpy()
    ripple = 0.5 * np.cos(2 * np.pi * (a[:, :1] - b[:, 0]) / PERIOD)
    return SETTINGS["scale"] * (dense.correlation(a, b, SETTINGS["nu"], SETTINGS["lengthscale"]) + ripple)


def exact(X, y, Z, offsets=0.0):
    among = covariance(X, X) + SETTINGS["scale"] * (SETTINGS["nugget"] * np.eye(len(X)) + offsets)
    weights = np.linalg.solve(among, covariance(X, Z)).T
    return SETTINGS["mean"] + weights @ (y.numpy() - SETTINGS["mean"]), covariance(
        Z, Z
    ) - weights @ covariance(X, Z)


@pytest.mark.parametrize("count", [40, 170])
@pytest.mark.parametrize("grouped", [False, True])
def test_with_all_neighbours_it_is_the_dense_gp(count, grouped):
    (X, y), groups = survey(count), np.arange(count) % 5
    model = with_ripple(X, y, nn_count=count + 1, groups=groups if grouped else None)
    model.set_hyperparameters(**SETTINGS, ripple=0.5, **({"group_nugget": 0.3} if grouped else {}))
    mean, joint = exact(X, y, Z, grouped * 0.3 * (groups[:, None] == groups))
    predicted = model.predict(Z)
    assert_allclose([predicted.mean, predicted.latent_variance], [mean, joint.diagonal()])
    assert_allclose(FastMean(model)(Z), mean)
    with torch.no_grad():
        assert_allclose(model.posterior(Z).covariance_matrix, joint, atol=1e-10)
        assert_allclose(model.forward(Z).covariance_matrix, covariance(Z, Z), atol=1e-10)
        fantasy = model.condition_on_observations(Z[None, :1], torch.ones(1, 1, 1)).posterior(Z)
    gain = joint[0] / predicted.variance[0].item()
    assert_allclose(fantasy.mean.flatten(), mean + gain * (1 - mean[0]))
    if not grouped:
        assert_allclose(model.leave_one_out().mean[0], exact(X[1:], y[1:], X[:1])[0][0])


def test_draws_and_lazy_products_have_the_posteriors_covariance():
    model = with_ripple(*survey(30), nn_count=3)
    model.set_hyperparameters(**SETTINGS, ripple=5.0)
    with torch.no_grad():
        expected = model.posterior(Z).covariance_matrix
        lazy = model(points(300, 2, seed=3)).lazy_covariance_matrix
        assert_allclose(lazy @ points(300, 2), lazy.to_dense() @ points(300, 2), atol=1e-8)
    spread = expected.diagonal().sqrt()
    found = model.simulate(Z, 4000, seed=0).T.cov()
    assert ((found - expected) / spread.outer(spread)).abs().max() < 0.08


def test_the_posterior_is_differentiable_through_the_columns():
    model = with_ripple(*survey(30), nn_count=30)
    assert torch.autograd.gradcheck(
        lambda at: model.posterior(at).covariance_matrix, Z[:2].clone().requires_grad_()
    )


def test_a_fit_learns_it_and_a_file_keeps_it(tmp_path):
    X, y = survey(400)
    plain, model = (
        LocalMuyGP(X[:200], y[:200], nn_count=12, anisotropy="none"),
        with_ripple(X[:200], y[:200], nn_count=12),
    )
    fit(plain, seed=0, method="lbfgs")
    assert fit(model, seed=0).hyperparameters["ripple"] != pytest.approx(0.1, rel=0.1)
    ours, theirs = ((each.predict(X[200:]).mean - y[200:]).std() for each in (model, plain))
    assert ours < 0.06 and theirs > 0.3
    save(model, tmp_path / "model.pt")
    (rebuilt := with_ripple(X[:200], y[:200], nn_count=12)).load_state_dict(model.state_dict())
    for other in (load(tmp_path / "model.pt"), rebuilt):
        assert_same_predictions(model, other, Z)
    with_it = variogram(rebuilt).fitted
    rebuilt.set_hyperparameters(ripple=1e-9)
    assert (with_it > variogram(rebuilt).fitted + 0.01).all()
    ExactMarginalLogLikelihood(model.likelihood, model.train())(model(X[:200]), y[:200]).backward()
    assert model.ripple_module.raw_ripple.grad != 0


def test_repeats_with_other_covariates_stay_apart_for_a_term_that_reads_them():
    X, slope = points(10, 2).repeat(2, 1), points(20, 1, seed=5)
    model = LocalMuyGP(X, points(20, seed=6), covariates=slope)
    assert model.process().data.count == 10
    model.add_term("slope_module", RandomSlope(1.0))
    assert model.process().data.count == 20


def test_what_cannot_work_is_refused():
    with pytest.raises(InputError, match="already has a 'ripple'"):
        with_ripple(*survey(9)).add_term("second", Ripple(1.0))
    with pytest.raises(BackendUnavailableError, match="fused"):
        with_ripple(*survey(9), engine="fused").predict(Z)
