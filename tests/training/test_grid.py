import itertools

import gpytorch
import numpy as np
import pytest
import torch
from botorch.models.transforms import Normalize, Standardize
from sklearn.gaussian_process.kernels import Matern

from torch_muygps import LocalMuyGP, LocalMuyGPClassifier, fit
from torch_muygps.errors import InputError

RNG = np.random.default_rng(0)
X = RNG.random((30, 2))
Y = np.sin(5 * X[:, 0]) + X[:, 1] + 0.1 * RNG.normal(size=30)
GRID = {"nu": [0.3, 1.0, 2.5], "lengthscale": [0.1, 0.4, 2.0], "nugget": [0.0, 0.01, 0.3]}
START = {"nu": 0.7, "lengthscale": 0.25, "nugget": 0.05}


def dense_leave_one_out(y, nu, lengthscale, nugget):
    precision = np.linalg.inv(Matern(lengthscale, nu=nu)(X) + nugget * np.eye(len(X)))
    return y - precision @ (y - y.mean()) / np.diag(precision)


def settings_of(grid):
    return [START | dict(zip(grid, values, strict=True)) for values in itertools.product(*grid.values())]


def regression(**options):
    model = LocalMuyGP(X, Y, **{"anisotropy": "none"} | options)
    model.set_hyperparameters(**START)
    return model


@pytest.mark.parametrize("names", [c for size in (1, 2, 3) for c in itertools.combinations(GRID, size)])
def test_every_subset_finds_the_dense_optimum_and_leaves_the_rest(names):
    grid = {name: GRID[name] for name in names}
    losses = [np.mean((dense_leave_one_out(Y, **setting) - Y) ** 2) for setting in settings_of(grid)]
    report = fit(regression(), method="grid", loss="mse", params=names, grid=grid, seed=0)
    assert [step["loss"] for step in report.trace[:-1]] == pytest.approx(losses)
    best = settings_of(grid)[np.argmin(losses)]
    assert {name: report.hyperparameters[name] for name in START} == pytest.approx(best, abs=1e-13)


def test_settings_that_tie_in_accuracy_are_averaged():
    labels = X[:, 0] > 0.5
    settings = settings_of(GRID)
    errors = np.array([np.mean((dense_leave_one_out(1.0 * labels, **s) > 0.5) != labels) for s in settings])
    tied = [s for s, error in zip(settings, errors, strict=True) if error == errors.min()]
    assert 1 < len(tied) < len(settings)
    report = fit(LocalMuyGPClassifier(X, labels, anisotropy="none"), method="grid", grid=GRID)
    assert report.hyperparameters == pytest.approx({name: np.mean([s[name] for s in tied]) for name in GRID})
    assert [step["loss"] for step in report.trace[:-1]] == pytest.approx(errors)
    assert f"{len(tied)} tied" in report.message


def test_the_default_grid_has_ten_values_in_the_units_of_the_data():
    reports = [
        fit(LocalMuyGP(unit * X, Y), method="grid", params=["lengthscale", "scale"], seed=0)
        for unit in (1, 1e5)
    ]
    assert len(reports[0].trace) == 11
    torch.testing.assert_close(
        *(u * r.hyperparameters["lengthscale"] for u, r in zip((1e5, 1), reports, strict=True))
    )


def test_transforms_do_not_move_the_default_grid():
    transforms = {"input_transform": Normalize(2), "outcome_transform": Standardize(1)}
    plain, transformed = (
        fit(LocalMuyGP(500 * X, Y[:, None], **options), method="grid", params=["lengthscale"], seed=0).trace
        for options in ({}, transforms)
    )
    assert [s["lengthscale"] for s in transformed[:-1]] == pytest.approx(
        [s["lengthscale"] for s in plain[:-1]]
    )


def test_axes_keep_their_ratio_and_an_edge_is_reported():
    model = regression(anisotropy="diagonal")
    model.set_hyperparameters(lengthscale=[1.0, 4.0])
    report = fit(model, method="grid", loss="mse", grid={"lengthscale": [0.01, 0.02, 0.1]}, seed=0)
    assert report.hyperparameters["lengthscale"].tolist() == pytest.approx([0.05, 0.2])
    assert "edge of the grid in lengthscale" in report.message


def test_the_default_grid_respects_the_constraints_of_gpytorch_modules():
    likelihood = gpytorch.likelihoods.GaussianLikelihood()
    model = LocalMuyGP(X, Y, likelihood=likelihood, covar_module=gpytorch.kernels.RBFKernel())
    report = fit(model, method="grid", params=["nugget"], seed=0)
    assert report.loss == pytest.approx(min(step["loss"] for step in report.trace[:-1]))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"grid": {"rho": [1]}}, "grid names 'rho'"),
        ({"grid": {"nugget": [1]}, "params": ["nu"]}, "can search only nu"),
        ({"grid": {"nu": []}}, "one or more positive"),
        ({"grid": {"nu": [1, -1]}}, "one or more positive"),
        ({"grid": {"lengthscale": [1, np.inf]}}, "finite"),
        ({"grid": [1, 2]}, "must map"),
        ({"params": ["mean"]}, "needs one or more"),
    ],
)
def test_a_bad_grid_is_named_and_changes_nothing(options, message):
    model = regression()
    before = model.hyperparameters()
    with pytest.raises(InputError, match=message):
        fit(model, method="grid", **options)
    assert model.hyperparameters() == before
