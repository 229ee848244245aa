import pickle

import numpy as np
import pytest
import torch

from torch_muygps import LocalMuyGP  # isort: skip
from torch_muygps.errors import InputError, JitterWarning  # isort: skip
from torch_muygps.models.fast_mean import FastMean  # isort: skip

from botorch.models.transforms import Log, Normalize, Standardize
from gpytorch.kernels import RBFKernel
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import Matern

RNG = np.random.default_rng(0)
X, QUERIES = RNG.random((300, 2)), RNG.random((41, 2))
Y = np.sin(5 * X[:, 0]) + X[:, 1] + 3
TWO = np.column_stack([Y, np.cos(4 * X[:, 1])])


@pytest.mark.parametrize("engine", ["torch", "fused"])
def test_equals_a_dense_gp_on_the_nearest_sites_neighbourhood(engine):
    model = LocalMuyGP(X, Y, nn_count=20, anisotropy="none", engine=engine)
    model.set_hyperparameters(nu=0.8, lengthscale=0.3, nugget=1e-3, mean=3.0)
    expected = []
    for query in QUERIES:
        home = X[np.linalg.norm(X - query, axis=1).argmin()]
        near = np.linalg.norm(X - home, axis=1).argsort()[:20]
        dense = GaussianProcessRegressor(Matern(0.3, nu=0.8), alpha=1e-3, optimizer=None)
        expected.append(3 + dense.fit(X[near], Y[near] - 3).predict(query[None])[0])
    np.testing.assert_allclose(FastMean(model)(QUERIES), expected, atol=1e-9)


@pytest.mark.parametrize(
    ("targets", "options"),
    [
        (TWO, {"engine": "fused", "nn_count": 7}),
        (TWO, {"engine": "fused", "train_Yvar": 0.01 + 0.1 * RNG.random((300, 2))}),
        (TWO, {"engine": "torch", "coordinates": "lonlat"}),
        (Y, {"covar_module": RBFKernel()}),
        (Y, {"covariates": X[:, 0] ** 2}),
        (Y[:, None], {"input_transform": Normalize(2), "outcome_transform": Standardize(1)}),
    ],
)
def test_equals_predict_at_the_training_points(targets, options):
    model = LocalMuyGP(X, targets, **options)
    fast, covariates = FastMean(model), options.get("covariates")
    torch.testing.assert_close(fast(X, covariates=covariates), model.predict(X, covariates=covariates).mean)
    assert fast(X[:0], covariates=None if covariates is None else covariates[:0]).shape == targets[:0].shape


@pytest.mark.parametrize("engine", ["torch", "fused"])
def test_is_exact_with_fewer_points_than_neighbours(engine):
    model = LocalMuyGP(X[:13].astype(np.float32), Y[:13].astype(np.float32), engine=engine)
    queries = QUERIES.astype(np.float32)
    torch.testing.assert_close(FastMean(model)(queries), model.predict(queries).mean)


def test_is_a_snapshot_that_pickles():
    model = LocalMuyGP(X, Y).train()
    fast = FastMean(model)
    before = fast(QUERIES)
    model.set_hyperparameters(lengthscale=0.01, mean=-7.0)
    assert model.training
    assert torch.equal(fast(QUERIES), before)
    assert torch.equal(pickle.loads(pickle.dumps(fast))(QUERIES), before)


def test_reports_jitter():
    model = LocalMuyGP(np.vstack([X[:20], X[:20] + 1e-13]), np.tile(Y[:20], 2))
    model.set_hyperparameters(nugget=0.0)
    with pytest.warns(JitterWarning):
        fast = FastMean(model)
    np.testing.assert_allclose(fast(X[:20]), Y[:20], atol=1e-5)


def test_bad_input():
    with pytest.raises(InputError, match="LocalMuyGP"):
        FastMean("model")
    with pytest.raises(InputError, match="nonlinear"):
        FastMean(LocalMuyGP(X, Y[:, None], outcome_transform=Log()))
    fast = FastMean(LocalMuyGP(X, Y))
    with pytest.raises(InputError, match="X has NaN"):
        fast([[0.0, np.nan]])
    with pytest.raises(InputError, match="covariates"):
        fast(X, covariates=Y)
