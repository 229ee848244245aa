"""The default fit on layouts that can fool it."""

import copy
import warnings
from dataclasses import replace

import numpy as np
import pytest
import torch
from botorch.models.transforms import Log

from torch_muygps import LocalMuyGP, fit, load, save, scores
from torch_muygps.errors import ConvergenceWarning, OutlierWarning
from torch_muygps.training.holdout import HoldOutDesign
from torch_muygps.training.holdout.batches import leave_one_out_batch
from torch_muygps.training.local import fit as fitting
from torch_muygps.training.local import methods, multipliers, outliers

pytestmark = pytest.mark.filterwarnings("error::torch_muygps.errors.MuyGPWarning")
QUICK = {"seed": 0, "batch_size": 4096}


def field(X, lengthscale, seed=0):
    """A Matern 3/2 field of variance 1, with noise of standard deviation 0.1."""
    rng = np.random.default_rng(seed)
    waves = rng.normal(size=(800, X.shape[1])) / np.sqrt(rng.chisquare(3, (800, 1)) / 3) / lengthscale
    return np.cos(X @ waves.T + rng.uniform(0, 7, 800)).sum(1) / 20 + rng.normal(0, 0.1, len(X))


def split(X, Z, lengthscale, seed=0):
    return np.split(field(np.vstack([X, Z]), lengthscale, seed), [len(X)])


def best_rmse(X, y, Z, truth, lengthscale):
    model = LocalMuyGP(X, y, nn_count=len(X), anisotropy="none")
    model.set_hyperparameters(nu=1.5, lengthscale=lengthscale, scale=1.0, nugget=0.01, mean=0.0)
    return scores(truth, model.predict(Z))["rmse"]


def uniform(*shape, seed=0):
    return np.random.default_rng(seed).random(shape)


LAYOUTS = {
    "lines": np.array([(a, b) for a in np.linspace(0, 1, 9) for b in np.linspace(0, 1, 200)]),
    "repeated sites": uniform(80, 2).repeat(60, 0),
    "clusters": uniform(40, 2).repeat(30, 0) + 0.01 * uniform(1200, 2, seed=1),
}


@pytest.mark.parametrize("name", LAYOUTS)
def test_the_fit_comes_close_to_the_gp_that_knows_the_truth(name):
    X, Z = LAYOUTS[name], uniform(500, 2, seed=5)
    y, truth = split(X, Z, 0.2)
    model = LocalMuyGP(X, y)
    report = fit(model, predict_at=Z, **QUICK)
    reached = scores(truth, model.predict(Z))
    assert reached["rmse"] < 1.15 * best_rmse(X, y, Z, truth, 0.2) and 0.88 < reached["coverage"] < 0.99
    assert report.hyperparameters["nugget"] * report.hyperparameters["scale"] == pytest.approx(0.01, rel=0.3)


def test_the_choice_of_neighbours_is_reported_kept_and_can_be_overruled(tmp_path):
    X, Z = LAYOUTS["lines"], uniform(300, 2, seed=5)
    model = LocalMuyGP(X, y := field(X, 0.2))
    report = fit(model, predict_at=Z, **QUICK)
    assert (report.neighborhood, report.nn_count) == ("patches", model.nn_count)
    save(model, tmp_path / "model.pt")
    (rebuilt := LocalMuyGP(X, y)).load_state_dict(model.state_dict())
    for other in (load(tmp_path / "model.pt"), rebuilt, copy.deepcopy(model)):
        torch.testing.assert_close(other.predict(Z).mean, model.predict(Z).mean)
    given = fit(LocalMuyGP(X, y, nn_count=50), predict_at=Z, **QUICK)
    assert (given.neighborhood, given.nn_count) == ("nearest", 50)
    model.set_hyperparameters(nu=1.0)
    assert model.process().rule == LocalMuyGP(X, y).process().rule


def test_many_inputs_get_more_neighbours():
    X = uniform(1500, 6)
    y = np.sin(3 * X).sum(1) + X[:, 0] * X[:, 1]
    model = LocalMuyGP(X[:1200], y[:1200])
    assert fit(model, **QUICK).nn_count == 1200
    chosen, fewer = (scores(y[1200:], model.predict(X[1200:], nn_count=count)) for count in (None, 50))
    assert chosen["rmse"] < 0.5 * fewer["rmse"] and chosen["coverage"] > 0.88


@pytest.mark.parametrize("count", [200, 400, 1200])
def test_the_report_scores_the_neighbours_that_predict_takes(count, monkeypatch):
    """With the errors of 50 neighbours, which are far larger here, both figures would miss."""
    X = uniform(1200, 6)
    model, scored = LocalMuyGP(X, y := np.sin(3 * X).sum(1) + X[:, 0] * X[:, 1]), []
    monkeypatch.setattr(methods, "choose_rule", lambda task: replace(task.process.rule, count=count))

    def recording(*given):
        scored.append(found := leave_one_out_batch(*given))
        return found

    monkeypatch.setattr(HoldOutDesign, "anchored_batch", staticmethod(recording))
    with warnings.catch_warnings(action="ignore"):
        report = fit(model, **QUICK)
    assert report.nn_count == count
    left_out, (trained, reserved) = model.leave_one_out(), (batch.rows for batch in scored[-2:])
    error = left_out.mean - torch.tensor(y)
    assert report.check.rmse == pytest.approx(error[reserved].square().mean().sqrt().item(), rel=0.03)
    for level in (0.5, 0.9):
        lower, upper = left_out.interval(level)
        inside = ((lower <= torch.tensor(y)) & (torch.tensor(y) <= upper)).double()
        assert report.coverage[level] == pytest.approx(inside[trained].mean().item(), abs=0.015)
        assert report.check.coverage[level] == pytest.approx(inside[reserved].mean().item(), abs=0.03)


def test_tails_that_cannot_vary_are_not_searched(monkeypatch):
    X = uniform(1500, 2)
    y = np.exp(field(X, 0.2) + np.random.default_rng(1).normal(0, 0.02 + X[:, 0] ** 3))
    monkeypatch.setattr(multipliers, "propose", lambda *_: pytest.fail("qEI ran"))
    model = LocalMuyGP(X, y, outcome_transform=Log(), nn_count=20)
    with warnings.catch_warnings(action="ignore", category=OutlierWarning):
        report = fit(model, **QUICK)
    assert "local scale" in report.message and [step["stage"] for step in report.trace].count("trial") == 1


def stations(count=70, days=20):
    X = np.array([(*site, day) for site in uniform(count, 2) for day in range(days)])
    station = np.arange(len(X)) // days
    return (
        X,
        field(X, np.array([0.3, 0.3, 3])) + np.random.default_rng(1).normal(0, 0.5, count)[station],
        station,
    )


def test_biased_stations_are_covered_when_new_and_sharper_when_known():
    X, y, station = stations()
    new, later = station >= 40, (station < 40) & (np.arange(len(X)) % 7 == 0)
    train = ~new & ~later
    model = LocalMuyGP(X[train], y[train], groups=station[train])
    fitted = fit(model, predict_at=X[new], **QUICK).hyperparameters
    assert fitted["group_nugget"] * fitted["scale"] == pytest.approx(0.25, rel=0.6)
    assert (
        0.88 < scores(y[new], model.predict(X[new], groups=station[new]))["coverage"] < 0.998
    )  # Only 30 offsets.
    known, unnamed = (scores(y[later], model.predict(X[later], groups=g)) for g in (station[later], None))
    assert known["rmse"] < 0.8 * unnamed["rmse"] and 0.88 < known["coverage"] < 0.995


def test_for_new_groups_no_point_sees_its_own():
    X, y, station = stations()
    process = LocalMuyGP(X, y, groups=station, nn_count=10).process()
    rows, neighbors = HoldOutDesign(new_groups=1.0).batch(process, 100, np.random.default_rng(0))
    assert (neighbors >= 0).all() and (station[neighbors] != station[rows, None]).all()


@pytest.mark.parametrize(("count", "height"), [(1, 30.0), (6, -1e4)])
@pytest.mark.parametrize("repeats", [1, 4])
def test_gross_outliers_are_named_and_do_not_move_the_fit(count, height, repeats, tmp_path):
    X = uniform(600 // repeats, 2).repeat(repeats, 0)
    y, bad = field(X, 0.2), np.arange(count) * 97 + 5
    clean, spoiled = LocalMuyGP(X, y), LocalMuyGP(X, y + height * np.isin(np.arange(600), bad))
    expected = fit(clean, **QUICK).hyperparameters
    with pytest.warns(OutlierWarning, match="rows? 5"):
        report = fit(spoiled, **QUICK)
    assert report.outliers == tuple(bad) and spoiled.num_observations == 600
    found = report.hyperparameters
    assert found["nugget"] * found["scale"] == pytest.approx(expected["nugget"] * expected["scale"], rel=0.2)
    far = np.linalg.norm((Z := uniform(400, 2, seed=3))[:, None] - X[bad], axis=2).min(1) > 0.15
    assert (spoiled.predict(Z[far]).mean - clean.predict(Z[far]).mean).abs().quantile(0.95) < 0.1
    assert (spoiled.leave_one_out().mean[bad] - torch.tensor(y[bad])).abs().max() < 2
    save(spoiled, tmp_path / "model.pt")
    (same := LocalMuyGP(X, spoiled.train_targets)).load_state_dict(spoiled.state_dict())
    (mended := LocalMuyGP(X, y)).load_state_dict(spoiled.state_dict())
    for other in (load(tmp_path / "model.pt"), same):
        torch.testing.assert_close(other.posterior(X[:9]).mean[:, 0], spoiled.predict(X[:9]).mean)
    spoiled.set_train_data(targets=y)
    for other in (mended, spoiled):  # A spike goes with its reading.
        assert (other.predict(X[bad]).mean - torch.tensor(y[bad])).abs().max() < 0.5


@pytest.mark.parametrize(("width", "most_named"), [(0.04, 0), (0.015, 1)])
def test_a_real_narrow_peak_keeps_its_height(width, most_named):
    X = uniform(2000, 2)
    y = field(X, 0.2) + 15 * np.exp(-np.square(X - X[0]).sum(1) / width**2)
    model = LocalMuyGP(X, y, nn_count=30)
    with warnings.catch_warnings(action="ignore", category=OutlierWarning):
        assert len(fit(model, **QUICK).outliers) <= most_named
    assert model.predict(X[:1]).mean.item() > 0.85 * y[0]


def test_a_rotation_is_found_in_few_points_and_a_failed_fit_undoes_it(monkeypatch):
    X = uniform(120, 2)
    model = LocalMuyGP(X, field(X @ [[1, 0.15], [1, -0.15]], 0.3))
    before = model.hyperparameters()
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(methods, "choose_rule", lambda _: 1 / 0)
        fit(model, **QUICK)
    torch.testing.assert_close(model.hyperparameters(), before)
    fit(model, **QUICK)
    (new := LocalMuyGP(X, X[:, 0])).set_hyperparameters(**model.hyperparameters())
    along, across = (torch.tensor([[1, -1], [1, 1]]).double() @ new.metric()).norm(dim=1)
    assert across > 3 * along


def test_the_fit_says_so_when_it_loses_to_the_baseline():
    X = uniform(3000, 2)
    model = LocalMuyGP(X, field(X, 0.2))
    sound = fit(copy.deepcopy(model), **QUICK).check
    assert sound.rmse < sound.baseline_rmse and sound.count > 100
    model.set_hyperparameters(lengthscale=1e-4)
    model.covar_module.base_kernel.raw_lengthscale.requires_grad_(False)
    with pytest.warns(ConvergenceWarning, match="times those of inverse-distance weighting"):
        assert not fit(model, **QUICK).converged


@pytest.mark.parametrize("seed", range(10))
def test_a_slice_of_the_random_study(seed, monkeypatch, request):
    monkeypatch.syspath_prepend(request.config.rootpath / "experiments")
    import robustness

    row = robustness.run(seed, most_rows=800)
    assert not robustness.is_bad(row), row
    assert (row["named"], row["wrongly named"]) == (row["outliers"], 0)
    assert row["warnings"] == ("Outlier" if row["outliers"] else "")


def test_an_outlier_cannot_hide_among_few_rows():
    X = uniform(30, 3, seed=2)
    y = field(X, 0.7)
    y[22] -= 60
    with pytest.warns(OutlierWarning):
        report = fit(LocalMuyGP(X, y), **QUICK)
    assert report.outliers == (22,) and report.hyperparameters["scale"] < 10


@pytest.mark.parametrize("sites", [1, 2, 3])
def test_repeats_of_very_few_sites_still_show_the_noise(sites):
    x = np.arange(sites, dtype=float).repeat(150)
    model = LocalMuyGP(x, x + np.random.default_rng(0).normal(0, 0.3, len(x)))
    fit(model, **QUICK)
    assert model.predict([0.0]).stddev.item() == pytest.approx(0.3, rel=0.15)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("batch_size", [2, 9])
def test_the_smallest_batches_give_a_model(batch_size, seed):
    X = uniform(400, 2)
    model = LocalMuyGP(X, y := field(X, 0.2))
    with warnings.catch_warnings(action="ignore"):
        fit(model, seed=seed, batch_size=batch_size, predict_at=X[:9] + 0.1 if seed % 2 else None)
    assert scores(y, model.leave_one_out())["rmse"] < 0.5 * y.std()


@pytest.mark.parametrize("is_sorted", [False, True])
def test_gross_values_are_found_in_data_too_large_to_screen_whole(is_sorted, monkeypatch):
    monkeypatch.setattr(outliers, "_MOST_ROWS", 4096)
    X = np.indices((200, 200)).reshape(2, -1).T / 200 if is_sorted else uniform(40_000, 2)
    y, bad = field(X, 0.2), [0, 7001, 7002, 39_999][:: 1 + is_sorted]
    y[bad] += [4, -4] if is_sorted else [-9999, 40, -60, 9999]
    with pytest.warns(OutlierWarning):
        assert fit(LocalMuyGP(X, y), seed=0, batch_size=2048).outliers == tuple(bad)


def test_a_warning_gives_the_fault_and_what_to_do_but_not_the_optimisers_success(monkeypatch):
    monkeypatch.setattr(fitting, "check_fit", lambda *_: (None, ["It lost."]))
    X = uniform(100, 2)
    with pytest.warns(
        ConvergenceWarning, match=r"^The fit has not converged\. It lost\. Check the intervals"
    ):
        assert not fit(LocalMuyGP(X, field(X, 0.2)), **QUICK).converged
