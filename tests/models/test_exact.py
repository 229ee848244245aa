import copy
import io
import math
import pickle

import mpmath
import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import example, given
from hypothesis import strategies as st
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF, Matern

from torch_muygps import ExactMaternGP, fit
from torch_muygps.errors import InputError, JitterWarning, MemoryLimitError


def sample(n=20, d=2, seed=0):
    X = np.random.default_rng(seed).random((n, d))
    return X, np.sin(3 * X[:, 0]) + X[:, -1] ** 2


@pytest.mark.parametrize("lengthscale", [(0.3, 0.5), (4.0, 7.0)], ids=["short", "long"])
@pytest.mark.parametrize("nu", [0.5, 0.8, 1.5, 2.0, 2.5, math.inf])
def test_the_posterior_is_scikit_learns_near_and_far(nu, lengthscale):
    X, y = sample()
    noise = np.linspace(0, 0.01, 20)
    model = ExactMaternGP(X, y, nu, train_Yvar=noise)
    model.set_hyperparameters(lengthscale=lengthscale, scale=2.0, nugget=1e-4, mean=0.7)
    queries = np.vstack([sample(4, seed=1)[0], X[:1], [[2.0, -1], [9, 3], [1e7, 0]]])
    kernel = 2.0 * (RBF(lengthscale) if math.isinf(nu) else Matern(lengthscale, nu=nu))
    peer = GaussianProcessRegressor(kernel, alpha=noise + 2e-4, optimizer=None).fit(X, y - 0.7)
    mean, covariance = peer.predict(queries, return_cov=True)
    joint, predicted = model.eval()(torch.tensor(queries)), model.predict(queries, chunk_size=3)
    np.testing.assert_allclose(joint.mean, mean + 0.7, atol=1e-8)
    np.testing.assert_allclose(joint.covariance_matrix, covariance, atol=1e-9)
    np.testing.assert_allclose(predicted.mean, mean + 0.7, atol=1e-8)
    np.testing.assert_allclose(predicted.variance, covariance.diagonal() + 2e-4 + 0.005, atol=1e-9)


def test_predictions_stay_accurate_where_plain_float64_has_no_digits_left():
    X, y = sample(25)
    queries, lengthscale = np.vstack([sample(3, seed=1)[0], [[4.0, -3.0]]]), (300.0, 900.0)
    model = ExactMaternGP(X, y, nugget=0.0)
    model.set_hyperparameters(lengthscale=lengthscale, scale=1.0, mean=0.0)
    predicted = model.predict(queries)

    def kernel(a, b):
        z = mpmath.sqrt(5 * sum(((mpmath.mpf(a[k]) - b[k]) / lengthscale[k]) ** 2 for k in range(2)))
        return (1 + z + z**2 / 3) * mpmath.exp(-z)

    with mpmath.workdps(50):
        matrix = mpmath.matrix([[kernel(a, b) for b in X] for a in X])
        inverse = matrix**-1
        assert mpmath.norm(matrix, 1) * mpmath.norm(inverse, 1) > 1e19
        for query, mean, variance in zip(queries, predicted.mean, predicted.variance, strict=True):
            cross = mpmath.matrix([kernel(query, b) for b in X])
            weights = inverse * cross
            assert mean.item() == pytest.approx(float(mpmath.fdot(weights, y)), rel=1e-5)
            assert variance.item() == pytest.approx(float(1 - mpmath.fdot(weights, cross)), rel=1e-2, abs=0)
        residuals = inverse * mpmath.matrix(y)
        left_out = [float(y[i] - residuals[i] / inverse[i, i]) for i in range(25)]
    np.testing.assert_allclose(model.leave_one_out().mean, left_out, atol=1e-6)


@pytest.mark.parametrize("kernel", ["matern", "rq"])
@pytest.mark.parametrize("shape", ["line", "constant column", "fewer points than axes", "one point"])
def test_points_that_do_not_span_the_space(shape, kernel):
    X, y = sample({"fewer points than axes": 3, "one point": 1}.get(shape, 12), 3)
    X[:, 1] = {"line": 2 * X[:, 0], "constant column": 5.0}.get(shape, X[:, 1])
    model = ExactMaternGP(X, y, kernel=kernel, nugget=1e-5)
    model.set_hyperparameters(lengthscale=[20.0, 30, 40], scale=1.0, mean=0.0)
    queries = torch.tensor(X.mean(0) + sample(4, 3, seed=1)[0])
    K = model.covar_module(torch.cat([torch.tensor(X), queries])).to_dense().detach()
    n = len(X)
    weights = torch.linalg.solve(K[:n, :n] + 1e-5 * torch.eye(n).double(), K[:n, n:]).T
    joint = model.eval()(queries)
    np.testing.assert_allclose(joint.mean, weights @ torch.tensor(y), atol=1e-8)
    np.testing.assert_allclose(joint.covariance_matrix, K[n:, n:] - weights @ K[:n, n:], atol=1e-11)


@given(st.integers(0, 1000), st.sampled_from([0.2, 3.0]), st.sampled_from([0.0, 0.01]))
def test_leave_one_out_is_a_model_without_that_row(seed, lengthscale, nugget):
    X, y = sample(9, seed=seed)
    model, rest = ExactMaternGP(X, y), ExactMaternGP(X[1:], y[1:])
    model.set_hyperparameters(lengthscale=lengthscale, nugget=nugget)
    rest.set_hyperparameters(**model.hyperparameters())
    closed, direct = model.leave_one_out(), rest.predict(X[:1])
    for name in ("mean", "variance", "latent_variance"):
        np.testing.assert_allclose(getattr(closed, name)[:1], getattr(direct, name), rtol=1e-4)


@given(st.integers(0, 1000), st.floats(-2, 5), st.sampled_from([0.7, 2.5, 4.0]))
@example(0, 4.0, 2.5)
def test_joint_covariances_are_positive_definite(seed, log_lengthscale, nu):
    X, y = sample(10, seed=seed)
    model = ExactMaternGP(X, y, nu, nugget=1e-12)
    model.set_hyperparameters(lengthscale=10**log_lengthscale)
    queries = torch.tensor(np.vstack([X[:2], X[:1], 3 * sample(4, seed=seed + 1)[0]]))
    assert torch.linalg.cholesky_ex(model.eval()(queries).covariance_matrix).info == 0


def test_a_singular_matrix_gets_jitter_and_a_warning():
    X, y = sample(8)
    model = ExactMaternGP(np.vstack([X, X]), np.hstack([y, y]), nugget=0.0)
    with pytest.warns(JitterWarning, match="jitter of"):
        np.testing.assert_allclose(model.predict(X).mean, y, atol=1e-9)


def test_shapes_and_dtypes_follow_the_data():
    X, y = sample()
    assert ExactMaternGP(pd.DataFrame(X), pd.Series(y)).predict(X[:3]).mean.shape == (3,)
    assert ExactMaternGP(X[:, 0], y[:, None]).predict([0.1, 0.2]).variance.shape == (2, 1)
    assert ExactMaternGP(X, y).predict(X[:0]).mean.shape == (0,)
    single = ExactMaternGP(X.astype("f4"), y.astype("f4"))
    assert single.predict(X.astype("f4")).mean.dtype == single.leave_one_out().mean.dtype == torch.float32
    assert single.predict(X).mean.dtype == torch.float64


def test_predictions_follow_every_change_to_the_model():
    X, y = sample()
    model = ExactMaternGP(X, y)
    seen = [model.predict(X[:1] + 0.1).mean.item()]
    for change in (
        lambda: model.set_hyperparameters(nu=0.9),
        lambda: model.covar_module.base_kernel.raw_lengthscale.data.add_(1),
        lambda: model.train_targets.mul_(2),
        lambda: model.set_train_data(X[:10], y[:10], strict=False),
    ):
        change()
        seen.append(model.predict(X[:1] + 0.1).mean.item())
    assert len(set(seen)) == 5


@pytest.mark.parametrize(
    "options", [{}, {"kernel": "rq", "train_Yvar": 1e-3}, {"kernel": "rbf", "nugget": 0.1}]
)
def test_copies_predict_and_refit_alike(options):
    X, y = sample(10)
    model = ExactMaternGP(X, y, **options)
    fit(model, preset="fast")
    expected, file = model.predict(X + 0.05), io.BytesIO()
    torch.save(model.to_record(), file)
    file.seek(0)
    loaded = ExactMaternGP(X, y, **options)
    loaded.load_state_dict(model.state_dict())
    recorded = ExactMaternGP.from_record(torch.load(file, weights_only=True))
    for other in (copy.deepcopy(model), pickle.loads(pickle.dumps(model)), loaded, recorded):
        assert torch.equal(other.predict(X + 0.05).mean, expected.mean)
        assert torch.equal(other.predict(X + 0.05).variance, expected.variance)
    assert fit(recorded, preset="fast").loss == pytest.approx(fit(model, preset="fast").loss)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"nu": 0}, "nu must be at least"),
        ({"nu": math.nan}, "nu must be at least"),
        ({"nu": math.inf, "kernel": "rq"}, "finite for 'rq'"),
        ({"kernel": "cubic"}, "kernel must be one of"),
        ({"nugget": "yes"}, "nugget must be"),
        ({"nugget": True}, "nugget must be"),
        ({"nugget": -1.0}, "nugget must"),
        ({"train_Yvar": -1.0}, "train_Yvar is a variance"),
        ({"train_Yvar": np.ones(3)}, "train_Yvar must have one row per point"),
        ({"train_Y": 1e200 * np.arange(20)}, "train_Y spans"),
        ({"train_Y": np.ones((20, 2))}, "one output"),
        ({"train_Y": np.full(20, np.nan)}, "train_Y has NaN"),
    ],
)
def test_bad_arguments_are_named(options, words):
    X, y = sample()
    with pytest.raises(InputError, match=words):
        ExactMaternGP(**{"train_X": X, "train_Y": y} | options)


def test_a_refused_change_leaves_the_model_as_it_was():
    X, y = sample()
    model = ExactMaternGP(X, y)
    before = model.predict(X + 0.1).mean
    with pytest.raises(InputError, match="scale"):
        model.set_hyperparameters(lengthscale=3.0, scale=-1.0)
    with pytest.raises(InputError, match="strict=False"):
        model.set_train_data(X[:5], y[:5])
    assert torch.equal(model.predict(X + 0.1).mean, before)


def test_too_many_points_are_refused_with_advice():
    model = ExactMaternGP(*sample(500_000, 1))
    for action in (fit, ExactMaternGP.leave_one_out):
        with pytest.raises(MemoryLimitError, match="LocalMuyGP"):
            action(model)
