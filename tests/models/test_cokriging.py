import inspect
import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from botorch.models.transforms import Log, Standardize
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import multivariate_normal
from sklearn.gaussian_process.kernels import Matern
from torch.testing import assert_close

from torch_muygps import CoKrigingGP, FastMean, LocalMuyGP, analysis, cross_validate, fit, load, save
from torch_muygps.core.cokriging.neighbors import neighbors_of
from torch_muygps.errors import AccuracyWarning, InputError
from torch_muygps.training.cokriging import likelihood

TRUE = {
    "nu": [0.7, 2.0],
    "lengthscale": [0.1, 0.5],
    "scale": [[[1.0, -1.6], [-1.6, 4.0]], [[0.5, 0.3], [0.3, 2.0]]],
    "nugget": [[0.1, 0.1], [0.1, 0.3]],
    "mean": [3.0, -5.0],
}


def dense(X):
    """The covariance of the flattened table, without and with its nugget."""
    terms = zip(TRUE["lengthscale"], TRUE["nu"], TRUE["scale"], strict=True)
    smooth = sum(np.kron(Matern(length, nu=nu)(X), scale) for length, nu, scale in terms)
    return smooth, smooth + np.kron(np.eye(len(X)), TRUE["nugget"])


def survey(count, seed=0, missing=(0.6, 0.2)):
    rng = np.random.default_rng(seed)
    X = rng.random((count, 2))
    truth = TRUE["mean"] + (np.linalg.cholesky(dense(X)[1]) @ rng.normal(size=2 * count)).reshape(-1, 2)
    return X, np.where(rng.random(truth.shape) < missing, np.nan, truth), truth


def true_model(X, Y, **options):
    model = LocalMuyGP(X, Y, cokriging=True, anisotropy="none", **options)
    model.set_hyperparameters(**TRUE)
    return model


def fitted(X, Y, **options):
    model = LocalMuyGP(X, Y, cokriging=True, **options)
    return model, fit(model, seed=0)


Z = torch.tensor(np.random.default_rng(9).random((5, 2)))


@pytest.mark.parametrize("mean_variance", [0.0, 0.5])
def test_with_all_rows_it_is_the_dense_gp(mean_variance):
    X, Y, _ = survey(40)
    model, seen = true_model(X, Y), np.flatnonzero(~np.isnan(Y))
    model.set_hyperparameters(mean_covariance=mean_variance * np.eye(2))
    smooth, noisy = dense(np.vstack([X, Z]))
    weights = np.linalg.solve(noisy[np.ix_(seen, seen)], smooth[seen, 80:]).T
    mean = (weights @ (Y - TRUE["mean"]).ravel()[seen]).reshape(-1, 2) + TRUE["mean"]
    left = np.tile(np.eye(2), (5, 1)) - weights @ np.eye(2)[seen % 2]
    for is_observed, prior in ((False, smooth), (True, noisy)):
        covariance = prior[80:, 80:] - weights @ smooth[seen, 80:] + mean_variance * left @ left.T
        posterior = model.posterior(Z, observation_noise=is_observed)
        np.testing.assert_allclose(posterior.mean.detach(), mean, atol=1e-5)
        np.testing.assert_allclose(posterior.distribution.covariance_matrix.detach(), covariance, atol=1e-5)
    np.testing.assert_allclose(model.predict(Z).mean, mean, atol=1e-5)
    np.testing.assert_allclose(model.predict(Z).variance.flatten(), covariance.diagonal(), atol=1e-5)


def test_a_missing_value_shares_its_rows_nugget():
    X, Y, _ = survey(40)
    seen, lost, noisy = np.flatnonzero(~np.isnan(Y)), np.isnan(Y), dense(X)[1]
    cross = noisy[np.ix_(seen, np.flatnonzero(lost))]
    weights = np.linalg.solve(noisy[np.ix_(seen, seen)], cross)
    found = true_model(X, Y).predict(X)
    np.testing.assert_allclose(
        (found.mean.numpy() - TRUE["mean"])[lost], (Y - TRUE["mean"]).ravel()[seen] @ weights, atol=1e-5
    )
    variance = noisy.diagonal()[lost.ravel()] - (weights * cross).sum(0)
    np.testing.assert_allclose(found.variance[lost], variance, atol=1e-5)


def test_near_neighbours_come_close_to_all_and_chunks_do_not_matter():
    model = true_model(*survey(300)[:2])
    exact, near = model.predict(Z), model.predict(Z, nn_count=25)
    assert 0 < ((near.mean - exact.mean).abs() / exact.stddev).max() < 0.2
    assert_close(model.predict(Z, nn_count=25, chunk_size=2).mean, near.mean)


def test_the_likelihood_of_few_values_is_the_dense_one_with_its_gradient(monkeypatch):
    monkeypatch.setattr(likelihood, "_GROWTH", 1.0)
    X, Y, _ = survey(12, missing=(0.3, 0.1))
    model, seen = true_model(X, Y), np.flatnonzero(~np.isnan(Y))
    terms = likelihood.Likelihood(model.process(), 100, np.random.default_rng(0))
    roots = model.covar_module.roots.detach().requires_grad_()
    lengths, nus = (torch.tensor(TRUE[name]).double().requires_grad_() for name in ("lengthscale", "nu"))

    def score(roots, lengths, nus):
        metrics = [torch.eye(2).double() / length for length in lengths]
        return terms(likelihood.Covariance(metrics, list(nus), roots @ roots.mT))

    scored, unit = score(roots, lengths, nus), model.unit.numpy()[seen % 2]
    covariance, design = dense(X)[1][np.ix_(seen, seen)], np.eye(2)[seen % 2]
    weighted = np.linalg.solve(covariance, design).T
    means = np.linalg.solve(weighted @ design, weighted @ Y.ravel()[seen])
    np.testing.assert_allclose(model.mean + model.unit * scored.means, means, atol=1e-5)
    density = multivariate_normal(design @ means, covariance).logpdf(Y.ravel()[seen])
    restriction = np.linalg.slogdet(weighted @ design * model.unit.numpy() ** 2)[1] / 2
    expected = restriction - density - np.log(unit * np.sqrt(2 * np.pi)).sum()
    assert scored.loss == pytest.approx(expected, abs=1e-4)
    leaves = roots, lengths, nus
    steps = [torch.tensor(np.random.default_rng(1).normal(0, 1e-6, own.shape)) for own in leaves]
    slopes = torch.autograd.grad(scored.stand_in, leaves)
    ahead, behind = (score(*(x + sign * dx for x, dx in zip(leaves, steps, strict=True))) for sign in (1, -1))
    change = sum((slope * dx).sum().item() for slope, dx in zip(slopes, steps, strict=True))
    assert (ahead.loss - behind.loss) / 2 == pytest.approx(change, rel=1e-4)


@pytest.mark.parametrize("is_observed", [False, True])
def test_draws_and_totals_follow_the_posterior(is_observed):
    X, Y, _ = survey(60)
    model = true_model(X, Y, nn_count=10)
    model.set_hyperparameters(mean_covariance=np.eye(2))
    at = torch.cat([Z[:2], Z[:1] + 0.02, torch.tensor(X[np.isnan(Y).sum(1) == 1][:1])])
    posterior = model.posterior(at, observation_noise=is_observed)
    draws = model.simulate(at, 2000, seed=0, observation_noise=is_observed)
    spread, covariance = posterior.variance.sqrt().flatten(), posterior.distribution.covariance_matrix
    assert ((draws.mean(0) - posterior.mean).flatten() / spread).abs().max() < 0.1
    assert ((draws.flatten(1).T.cov() - covariance) / spread.outer(spread)).abs().max() < 0.12
    assert_close(model.simulate(at[2:], 3, seed=0, observation_noise=is_observed), draws[:3, 2:])
    assert_close(model.totals(at, count=8, seed=0).total.mean[0], posterior.mean.sum(0).detach())


def test_the_posterior_takes_batches_and_outputs_and_has_gradients():
    model = true_model(*survey(60)[:2], nn_count=10)
    at = Z[:4].view(2, 2, 2).clone().requires_grad_()
    assert_close(model.posterior(at).variance[1], model.posterior(at[1]).variance)
    assert_close(model.posterior(at, [1]).mean[..., 0], model.posterior(at).mean[..., 1])
    torch.autograd.gradcheck(lambda x: (p := model.posterior(x)).mean + p.variance, at, fast_mode=True)


@pytest.fixture(scope="module")
def linked():
    X, Y, truth = survey(250, missing=(0.8, 0.0))
    return fitted(X, pd.DataFrame(Y, columns=["cd", "zn"]))[0], X, Y, truth


def test_the_fit_finds_the_link_and_beats_the_variable_alone(linked):
    model, X, Y, truth = linked
    lost = np.isnan(Y[:, 0])
    fit(alone := LocalMuyGP(X[~lost], Y[~lost, 0]), seed=0)
    found, best = model.predict(X[lost]), true_model(X, Y).predict(X[lost]).mean[:, 0]
    ours, plain, least = (
        (own.numpy() - truth[lost, 0]) ** 2 for own in (found.mean[:, 0], alone.predict(X[lost]).mean, best)
    )
    assert ours.mean() < min(0.85 * plain.mean(), 1.25 * least.mean())
    assert 0.4 < np.mean(ours / found.variance[:, 0].numpy()) < 1.3  # Fifty values leave it that uncertain.
    assert model.hyperparameters()["correlation"][0, 1] < -0.1


def test_variables_that_share_no_site_are_linked_too():
    X = np.random.default_rng(0).random((240, 2))
    field = np.sin(11 * X[:, 0]) * np.cos(9 * X[:, 1])
    Y = np.column_stack([field, 5 - 3 * field]) + np.random.default_rng(1).normal(0, 0.02, (240, 2))
    Y[12:, 0], Y[:12, 1] = np.nan, np.nan
    with pytest.warns(AccuracyWarning, match="Column 0 of train_Y has under 20 values"):
        mean = fitted(X, Y)[0].predict(X[12:] + 1e-3).mean[:, 0].numpy()
    assert np.sqrt(np.mean((mean - field[12:]) ** 2)) < 0.2 * field.std()


def test_unrelated_variables_stay_independent():
    X, _, truth = survey(80)
    model, report = fitted(X, np.column_stack([truth[:, 0], np.sin(9 * X[:, 1]) + survey(80, 1)[2][:, 0]]))
    assert model.hyperparameters()["correlation"][0, 1] == 0 and "independent" in report.message


def test_draws_of_shares_keep_their_sum_and_identical_variables_agree():
    X, _, truth = survey(50)
    shares = np.column_stack([30 + truth, 40 - truth.sum(1)])
    draws = fitted(X, shares, nn_count=10)[0].simulate(Z, 20, seed=0, observation_noise=True)
    assert (draws.sum(-1) - 100).abs().max() < 0.05 * draws[..., 0].std(0).min()
    twins = np.column_stack([truth[:, 0], np.where(np.arange(50) < 40, truth[:, 0], np.nan)])
    np.testing.assert_allclose(fitted(X, twins)[0].predict(X[40:]).mean[:, 1], truth[40:, 0], atol=0.02)


def test_each_variable_has_its_own_transform_and_limits(tmp_path):
    X, Y, _ = survey(40)
    plain, top = true_model(X, Y).predict(Z), np.nanmax(Y[:, 1])
    options = {"outcome_transform": [Log(), None], "limits": (None, [np.inf, top])}
    model = true_model(X, np.column_stack([np.exp(Y[:, 0]), Y[:, 1]]), **options)
    expected = plain.quantile(1 - 1e-9)
    assert_close(
        model.predict(Z).quantile(1 - 1e-9),
        torch.stack([expected[:, 0].exp(), expected[:, 1].clamp_max(top)], 1),
    )
    for draws in (model.simulate(Z + 9, 200, seed=0), model.posterior(Z + 9).rsample(torch.Size([200]))):
        assert draws[..., 0].min() > 0 and draws[..., 1].max() == top
    save(model, tmp_path / "model.pt")
    assert_close(load(tmp_path / "model.pt").predict(Z).quantile(0.9), model.predict(Z).quantile(0.9))
    scaled = LocalMuyGP(X, Y, cokriging=True, outcome_transform=Standardize(2))
    assert_close(scaled.posterior(Z).variance, LocalMuyGP(X, Y, cokriging=True).predict(Z).latent_variance)


def test_copies_and_carried_hyperparameters_predict_the_same(linked, tmp_path):
    model, X, Y, _ = linked
    save(model, tmp_path / "model.pt")
    carried, loaded = (LocalMuyGP(X, Y, cokriging=True) for _ in range(2))
    carried.set_hyperparameters(**model.hyperparameters())
    loaded.load_state_dict(model.state_dict())
    for other in (carried, loaded, load(tmp_path / "model.pt"), pickle.loads(pickle.dumps(model))):
        assert_close(vars(other.predict(Z)), vars(model.predict(Z)))


def test_cross_validation_hides_one_variable_and_keeps_the_others(linked):
    model, X, Y, _ = linked
    result = cross_validate(model, output="cd", design="kfold", folds=3, refit=False, seed=0)
    assert sorted(result.rows.tolist()) == np.flatnonzero(~np.isnan(Y[:, 0])).tolist()
    rows, rest = result.rows[result.fold == 0], Y.copy()
    rest[rows, 0] = np.nan
    (other := LocalMuyGP(X, rest, cokriging=True)).set_hyperparameters(**model.hyperparameters())
    assert_close(result.prediction.quantile(0.9)[: len(rows)], other.predict(X[rows]).quantile(0.9)[:, 0])
    refitted = cross_validate(model, output=1, share=0.2, fit_options={"batch_size": 100}, seed=0)
    assert len(refitted.reports) == 1 and refitted.scores["rmse"] < np.std(Y[:, 1])


def test_the_variogram_shows_the_cross_variogram(linked):
    model, X, _, truth = linked
    found = analysis.variogram(true_model(X, truth), bins=1, max_distance=0.1)
    pairs = np.stack(np.triu_indices(len(X), 1))
    a, b = pairs[:, np.linalg.norm(X[pairs[0]] - X[pairs[1]], axis=1) < 0.1]
    units, covariance = truth[:, 0].std() / truth[:, 1].std(), dense(X)[1]
    assert found.cross["1"].empirical == pytest.approx(units * (truth[a] - truth[b]).prod(1).mean() / 2)
    assert found.cross["1"].fitted == pytest.approx(
        units * (covariance[0, 1] - covariance[2 * a, 2 * b + 1]).mean(), 1e-5
    )
    assert "with zn: correlation -0." in str(
        analysis.variogram(model).plot().axes[0].get_legend_handles_labels()[1]
    )


@settings(max_examples=20)
@given(counts=st.lists(st.integers(3, 30), min_size=2, max_size=4), count=st.integers(1, 35))
def test_neighbours_are_distinct_measured_and_include_each_variables_nearest(counts, count):
    rng = np.random.default_rng(counts)
    Y = np.column_stack([np.where(rng.permutation(30) < own, rng.normal(size=30), np.nan) for own in counts])
    search = CoKrigingGP(rng.random((30, 2)), Y).process().search
    found = neighbors_of(search.locate(Z), search.sources, search.places, count, len(counts))
    assert (found.sort(1).values.diff() > 0).all() and not np.isnan(Y.ravel()[found]).any()
    for source in search.sources:
        assert (found == source.nearest(search.locate(Z), 1) * len(counts) + source.variable).any(1).all()


@pytest.mark.parametrize(
    ("use", "cause"),
    [
        (lambda X, Y: LocalMuyGP(X, Y[:, 0], cokriging=True), "two or more"),
        (lambda X, Y: LocalMuyGP(X, Y * [1, np.inf], cokriging=True), "train_Y"),
        (lambda X, Y: LocalMuyGP(X[:2], Y[:2], cokriging=True), r"Column 0 of train_Y has \d value"),
        (lambda X, Y: LocalMuyGP(X, Y * [1, 0], cokriging=True), "Column 1 of train_Y is constant"),
        (lambda X, Y: LocalMuyGP(X, Y, covariates=X, cokriging=True), "covariates cannot go with cokriging"),
        (lambda X, Y: LocalMuyGP(X, Y, 0.1, cokriging=True), "train_Yvar cannot go"),
        (lambda X, Y: LocalMuyGP(X, Y, outcome_transform=[Log()], cokriging=True), "for each variable"),
        (lambda X, Y: true_model(X, Y).set_hyperparameters(nugget=[[1, 2], [2, 1]]), "semidefinite"),
        (lambda X, Y: true_model(X, Y).set_hyperparameters(correlation=np.eye(2)), "follows from"),
        (lambda X, Y: true_model(X, Y).simulate(Z, observation_noise=0.1), "True or False"),
        (lambda X, Y: true_model(X, Y).condition_on_observations(Z, Z), "not possible with cokriging"),
        (lambda X, Y: true_model(X, Y)(Z), "cannot be called"),
        (lambda X, Y: cross_validate(true_model(X, Y), output="lead"), "output must be"),
        (lambda X, Y: fit(true_model(X, Y), params=["nu"]), "all hyperparameters"),
        (lambda X, Y: FastMean(true_model(X, Y)), "CoKrigingGP"),
    ],
)
def test_what_it_cannot_do_is_named(use, cause):
    with pytest.raises(InputError, match=cause):
        use(*survey(30)[:2])


def test_a_method_that_it_lacks_is_named():
    with pytest.raises(AttributeError, match="cokriging has no leave_one_out"):
        true_model(*survey(30)[:2]).leave_one_out()


def test_the_constructor_keeps_its_signature():
    assert list(inspect.signature(LocalMuyGP).parameters)[:2] == ["train_X", "train_Y"]


@pytest.mark.parametrize("labels", [None, ["a", "new", None]])
def test_conditioning_a_model_with_groups_is_building_it_on_all_rows(labels):
    X, _, truth = survey(33)
    groups = ["a", "b", None] * 10
    model = LocalMuyGP(X[:30], truth[:30, 0], groups=groups)
    whole = LocalMuyGP(X, truth[:, 0], groups=groups + (labels or [None] * 3))
    whole.set_hyperparameters(**model.hyperparameters())
    child, asked = model.condition_on_observations(X[30:], truth[30:, 0], groups=labels), ["a", "new"] * 2
    assert_close(vars(child.predict(Z[:4], groups=asked)), vars(whole.predict(Z[:4], groups=asked)))
    with pytest.raises(InputError, match="groups cannot go with a fantasy"):
        model.condition_on_observations(X[None, 30:], truth[None, 30:, :1], groups=["a"] * 3)
