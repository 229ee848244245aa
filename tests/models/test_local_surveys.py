"""Groups, repeats and the shared factorisation, against dense algebra."""

import copy
import warnings

import numpy as np
import pytest
import torch
from scipy.spatial.distance import cdist
from torch.testing import assert_close

from tests.models.local_helpers import points
from torch_muygps import FastMean, LocalMuyGP, MaternKernel, cross_validate, fit, load, save
from torch_muygps.core.local_scale import LocalScale
from torch_muygps.core.terms.groups import GroupOffsets
from torch_muygps.core.terms.kernel import Correlation
from torch_muygps.core.terms.total import TermSum
from torch_muygps.errors import AccuracyWarning, InputError
from torch_muygps.kriging import dense, solver
from torch_muygps.kriging.batched import krige_batched
from torch_muygps.kriging.fused import krige_fused
from torch_muygps.kriging.problem import EMPTY, MaternField

SETTINGS = {"nu": 0.5, "lengthscale": 0.4, "scale": 2.0, "nugget": 0.1, "mean": 0.3}
Z = points(5, 2, seed=9)


def kernel(A, B):
    return 2 * np.exp(-cdist(A, B) / 0.4)


def dense_gp(X, y, noise, at, shared=0.0, shared_with_queries=0.0):
    """The mean and the joint covariance, given further covariances among the rows and with the queries."""
    among, cross = (
        kernel(X, X) + shared + np.diag(noise * np.ones(len(X))),
        kernel(at, X) + shared_with_queries,
    )
    solved = np.linalg.solve(among, cross.T).T
    return 0.3 + solved @ (np.asarray(y) - 0.3), kernel(at, at) - solved @ cross.T


def survey(repeats=1, sites=14):
    X = points(sites, 2).repeat_interleave(torch.arange(sites) % repeats + 1, 0)
    return X, (5 * X[:, 0]).sin() + points(len(X), seed=4), np.array(list("abc"))[np.arange(len(X)) % 3]


@pytest.mark.parametrize("engine", ["torch", "fused"])
@pytest.mark.parametrize("repeats", [1, 9])
def test_groups_share_an_offset(engine, repeats, tmp_path):
    X, y, groups = survey(repeats)
    model = LocalMuyGP(X, y, groups=groups, nn_count=42, anisotropy="none", engine=engine)
    model.set_hyperparameters(**SETTINGS, group_nugget=0.25)
    save(model, tmp_path / "model.pt")
    asked, shared = np.array(["a", "c", "new", None, "b"]), 0.5 * (groups[:, None] == groups)
    mean, joint = dense_gp(X, y, 0.2, Z, shared, 0.5 * (asked[:, None] == groups))
    for p in (each.predict(Z, groups=asked) for each in (model, load(tmp_path / "model.pt"))):
        np.testing.assert_allclose([p.mean, p.variance], [mean, joint.diagonal() + 0.7])
        np.testing.assert_allclose(p.latent_variance, joint.diagonal() + 0.5 * np.isin(asked, groups))

    mean, joint = dense_gp(X, y, 0.2, Z, shared)
    np.testing.assert_allclose(model.predict(Z).mean, mean)
    with torch.no_grad():
        posterior = model.posterior(Z, observation_noise=True)
        np.testing.assert_allclose(posterior.covariance_matrix, joint + 0.7 * np.eye(5))
        np.testing.assert_allclose(model.likelihood(model(Z)).variance, joint.diagonal() + 0.7)
        np.testing.assert_allclose(FastMean(model)(Z), mean)
        fantasy = model.condition_on_observations(Z[:1], torch.ones(1, 1)).posterior(Z)
        gain = joint[0] / (joint[0, 0] + 0.7)
        if repeats == 1:
            np.testing.assert_allclose(fantasy.mean[:, 0], mean + gain * (1 - mean[0]))


def test_the_fused_gradients_with_groups_and_repeats_are_autograds():
    neighbors = torch.stack(
        [torch.randperm(30, generator=torch.Generator().manual_seed(i))[:11] for i in range(7)]
    )
    neighbors[2, 4:] = EMPTY
    groups, seeds, found = (4 * points(30)).floor() + 1, points(2, 7, seed=5), []
    for engine in (krige_batched, krige_fused):
        total = TermSum(Correlation(MaternKernel(0.8, 2)), [GroupOffsets()]).double()
        nugget, factor = (
            torch.tensor(value, dtype=torch.float64, requires_grad=True) for value in (0.1, 0.5)
        )
        leaves, details = (
            [nugget, factor, *total.parameters()],
            (points(30, seed=2), factor, points(30, seed=3)),
        )
        field = total.field(
            total.points(points(30, 2), None, groups), points(30, 1, seed=1), nugget, *details
        )
        queries = total.points(points(7, 2, seed=8), None, groups.new_tensor([1, 2, 3, -1, 4, 1, -1]))
        kriged = engine(field, queries, neighbors)
        found.append(
            [
                *kriged[:2],
                *torch.autograd.grad(kriged.mean[:, 0] @ seeds[0] + kriged.variance @ seeds[1], leaves),
            ]
        )
    assert_close(*found, rtol=1e-6, atol=1e-8)


@pytest.mark.parametrize("engine", ["torch", "fused"])
@pytest.mark.parametrize("noise", [None, "uneven", "with a nugget"])
def test_repeats_take_one_place_and_lose_nothing(engine, noise):
    X, y, _ = survey(repeats=9)
    known = {None: None, "uneven": 0.05 + points(len(X), seed=2), "with a nugget": X[:, 0]}[noise]
    nugget, trend = 0.0 if noise == "uneven" else 0.1, points(len(X), seed=6)
    model = LocalMuyGP(
        X, y + 2 * trend, known, covariates=trend, nn_count=14, anisotropy="none", engine=engine
    )
    model.set_hyperparameters(**SETTINGS | {"nugget": nugget}, coefficients=2.0)
    total = 2 * nugget + (np.zeros(len(X)) if known is None else known.numpy())
    mean, joint = dense_gp(X, y, total, Z)
    p = model.predict(Z, covariates=np.zeros(5))
    np.testing.assert_allclose([p.mean, p.latent_variance], [mean, joint.diagonal()])
    np.testing.assert_allclose(model.posterior(Z, covariates=np.zeros(5)).covariance_matrix.detach(), joint)

    precision, left_out = np.linalg.inv(kernel(X, X) + np.diag(total)), model.leave_one_out()
    np.testing.assert_allclose(left_out.variance, 1 / precision.diagonal())
    np.testing.assert_allclose(
        left_out.mean, (y + 2 * trend).numpy() - precision @ (y - 0.3).numpy() / precision.diagonal()
    )


def contradicted(gap):
    """Exact values, of which the last repeats the first site and lies ``gap`` higher."""
    X = points(100, 2)[[*range(100), 0]]
    return X, (4 * X).sin().sum(1) + gap * (torch.arange(101) == 100)


@pytest.mark.filterwarnings("ignore::torch_muygps.errors.ConvergenceWarning")
@pytest.mark.parametrize("stationary", [False, True])
def test_exact_values_that_differ_at_one_site_are_fitted_as_their_mean(stationary):
    X, y = contradicted(0.01)
    with pytest.warns(AccuracyWarning, match="train_Y has different values .* rows 0, 100 .* train_Yvar"):
        model = LocalMuyGP(X, y, train_Yvar=0)
    mean = y[:1] + (y[100:] - y[:1]) / 2
    averaged = LocalMuyGP(X, torch.cat([mean, y[1:100], mean]), train_Yvar=0)
    averaged.load_state_dict(model.state_dict())  # The same start.
    for each in (model, averaged):
        fit(each, seed=0, stationary=stationary)
    assert_close(model.train_targets, y)
    assert model.predict(X[:1]).mean.item() == pytest.approx(y[0].item() + 0.005, abs=1e-4)
    assert_close(model.predict(Z).stddev, averaged.predict(Z).stddev)


@pytest.mark.filterwarnings("ignore::torch_muygps.errors.MuyGPWarning")
def test_such_a_mean_that_is_an_outlier_is_saved_whole_and_opens_quietly(tmp_path):
    X, y = contradicted(5.0)
    model = LocalMuyGP(X, y, train_Yvar=0)
    assert fit(model, seed=0).outliers == (0, 100)
    save(model, tmp_path / "model.pt")
    with warnings.catch_warnings(action="error", category=AccuracyWarning):
        loaded = load(tmp_path / "model.pt")
    assert_close(loaded.predict(X[:1] + 0.01).mean, model.predict(X[:1] + 0.01).mean)
    assert len(loaded.spikes) == 1


def test_new_rows_that_contradict_exact_values_are_pointed_out_once():
    X, y = contradicted(0.01)
    model = LocalMuyGP(X[:100], y[:100], train_Yvar=0)
    with pytest.warns(AccuracyWarning, match="different values .* rows 0, 100"):
        joined = model.condition_on_observations(X[100:], y[100:], noise=0)
    assert joined.predict(X[:1]).mean.item() == pytest.approx(y[0].item() + 0.005, abs=1e-4)
    with pytest.warns(AccuracyWarning, match="different values .* rows 0, 100"):
        model.set_train_data(X.clone().requires_grad_(), y, strict=False, train_Yvar=0)
    with warnings.catch_warnings(action="error", category=AccuracyWarning):
        cross_validate(joined, folds=5, refit=False, seed=0)


@pytest.mark.filterwarnings("error::torch_muygps.errors.AccuracyWarning")
@pytest.mark.parametrize("cause", ["train_Yvar", "groups", "covariates", "censored"])
def test_a_difference_at_one_site_that_has_a_cause_is_no_contradiction(cause):
    LocalMuyGP(*contradicted(1.0), **{"train_Yvar": 0, cause: (np.arange(101) == 100).astype(int)})


def test_a_state_from_before_pooling_predicts_what_it_did():
    X, y, _ = survey(repeats=9)
    model = LocalMuyGP(X, y, nn_count=3, anisotropy="none")
    model.set_hyperparameters(**SETTINGS)
    old = {k: v for k, v in model.state_dict().items() if k not in ("local_scale", "chosen_neighborhood")}
    model.load_state_dict(old)
    rows = cdist(Z[:1], X)[0].argsort(kind="stable")[:3]
    np.testing.assert_allclose(model.predict(Z[:1]).mean, dense_gp(X[rows], y[rows], 0.2, Z[:1])[0])


def test_one_huge_known_variance_does_not_widen_every_interval():
    X, y, _ = survey()
    noise = 0.01 + 0.01 * points(14)
    p = LocalMuyGP(X, y, noise.where(torch.arange(14) > 0, 1e6)).predict(Z)
    assert_close(p.variance - p.latent_variance, noise[1:].mean().expand(5))


@pytest.mark.parametrize("groups", [False, True])
def test_one_factorisation_for_all_gives_what_one_for_each_does(groups, monkeypatch):
    X, y, labels = survey(sites=40)
    model = LocalMuyGP(
        X, y, groups=labels if groups else None, nn_count=40, anisotropy="none", engine="torch"
    )
    model.set_hyperparameters(**SETTINGS)
    scale = LocalScale.of(model.local_scale)
    model.local_scale.copy_(
        scale._replace(precision=scale.precision + 1, coefficients=points(1, 8) / 4).table()
    )

    def results():
        other, at = copy.deepcopy(model), Z.clone().requires_grad_()
        joint = other.posterior(at).covariance_matrix
        trained = other.train()(X)
        slopes = torch.autograd.grad(
            joint.sum() + trained.variance.sum(), [at, other.covar_module.base_kernel.raw_nu]
        )
        return vars(other.predict(Z)), vars(other.leave_one_out()), joint, trained.mean, slopes

    expected, calls, factorise = results(), [], dense.DenseFactor.of
    monkeypatch.setattr(solver, "FEWEST_SITES", 10)
    monkeypatch.setattr(dense.DenseFactor, "of", lambda field: calls.append(1) or factorise(field))
    assert_close(results(), expected)
    assert len(calls) == 5


def test_sites_that_hide_others_are_predicted_as_if_those_were_gone():
    X, values = points(40, 2), points(40, 2, seed=3)
    field = MaternField(X, values, *(torch.tensor(v, dtype=torch.float64) for v in ([3, 3], 0.8, 0.1)))
    own, hidden = torch.tensor([4, 9]), points(2, 40, seed=5) < 0.2
    hidden[[0, 1], own] = False
    order = torch.cdist(X[own], X).masked_fill(hidden, torch.inf).argsort(1)[:, 1:]
    neighbors = order.masked_fill(hidden.gather(1, order), EMPTY)
    found = dense.DenseFactor.of(field).without(own, hidden, neighbors[:, :25])
    assert_close(found, krige_batched(field, X[own], neighbors, roughness=True))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda X, y, g: LocalMuyGP(X, y, groups=g[1:]), "groups must hold one label for each of the 14"),
        (lambda X, y, g: LocalMuyGP(X, y).predict(X, groups=g), "built without groups"),
        (
            lambda X, y, g: LocalMuyGP(X, y, groups=g).set_train_data(X[1:], y[1:], False),
            "groups is needed too",
        ),
    ],
)
def test_bad_groups_are_refused(call, message):
    with pytest.raises(InputError, match=message):
        call(*survey())
