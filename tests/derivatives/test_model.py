import copy
import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from tests.derivatives.oracle import SETTING, DenseGP, model_at_setting, relative, uniform, wave
from torch_muygps import DerivativeGP, load, save
from torch_muygps.errors import AccuracyWarning, ConvergenceWarning, InputError, MemoryLimitError

pytestmark = pytest.mark.filterwarnings("error::torch_muygps.errors.MuyGPWarning")
METHODS = pytest.mark.parametrize("method", ["exact", "dski", "dskip"])


@pytest.mark.parametrize("gradients", ["all", "some", "none", "without values"])
@pytest.mark.parametrize(
    ("method", "dim"), [("exact", 2), ("exact by CG", 4), ("dski", 1), ("dski", 2), ("dski", 3), ("dskip", 4)]
)
def test_predictions_match_a_dense_gp_inside_and_outside_the_data(method, dim, gradients):
    X, Y, dY = wave(30, dim, noise=0.02)
    some = dY.where(uniform(30, dim, seed=5) < 0.5, torch.nan)
    dY = {"all": dY, "none": None}.get(gradients, some)
    if gradients == "without values":
        Y = Y.where(some.isnan().all(1) | (uniform(30, seed=6) < 0.3), torch.nan)
    queries = torch.cat([uniform(8, dim, seed=1), 2 * uniform(6, dim, seed=2) - 0.5])
    mean, gradient, covariance = DenseGP(X, Y, dY, **SETTING).predict(queries)
    model = model_at_setting(X, Y, dY, method=method.split()[0], dense_limit=0 if "CG" in method else None)
    found = model.predict(queries, variance="solve")
    assert relative(found.mean, mean) < 1e-4 and relative(found.gradient, gradient) < 1e-3
    torch.testing.assert_close(found.latent_variance, covariance.diag(), rtol=1e-3, atol=0)
    torch.testing.assert_close(found.variance, found.latent_variance + 2e-3)
    torch.testing.assert_close(model.predict_mean(queries), found.mean)
    ratio = model.predict(queries).latent_variance / found.latent_variance
    assert ratio.min() > 1 - 1e-6 and ratio.max() < 1.1
    assert relative(model(queries).covariance_matrix, covariance) < 0.02


@METHODS
def test_a_missing_gradient_is_not_a_zero(method):
    X, Y, dY = wave(12, 2)
    without, missing, zero = (
        model_at_setting(X, Y, each, method=method).predict_mean(X + 0.05)
        for each in (None, dY * torch.nan, dY * 0)
    )
    torch.testing.assert_close(missing, without)
    assert relative(zero, without) > 0.1


@METHODS
@given(exponents=st.tuples(*[st.integers(-8, 8)] * 3), shift=st.floats(-1e3, 1e3))
def test_changing_the_units_changes_only_the_units(method, exponents, shift):
    X, Y, dY = wave(12, 2)
    queries, (*per_x, per_y) = uniform(4, 2, seed=1), [10.0**exponent for exponent in exponents]
    per_x = torch.tensor(per_x, dtype=torch.float64)
    plain = DerivativeGP(X, Y, dY, method=method).predict(queries)
    other = DerivativeGP((X + shift) * per_x, (Y + shift) * per_y, dY * per_y / per_x, method=method)
    found = other.predict((queries + shift) * per_x)
    assert relative(found.mean / per_y - shift, plain.mean) < 1e-5
    assert relative(found.gradient * per_x / per_y, plain.gradient) < 1e-5
    assert relative(found.variance / per_y**2, plain.variance) < 1e-2


@METHODS
def test_a_far_query_gets_the_prior_and_changes_no_other_answer(method):
    model, near = model_at_setting(*wave(25, 2), method=method), uniform(5, 2, seed=1)
    alone, mixed = (
        model.predict(near),
        model.predict(torch.cat([near, near.new_tensor([[9, 0.5], [-1e300, 1e30]])])),
    )
    for name in ("mean", "variance", "gradient"):
        torch.testing.assert_close(getattr(mixed, name)[:5], getattr(alone, name), rtol=1e-10, atol=1e-13)
    assert mixed.mean[5:].tolist() == pytest.approx([0.3, 0.3])
    assert mixed.latent_variance[5:].tolist() == pytest.approx([2, 2], rel=1e-5)


@pytest.mark.parametrize("dim", [1, 2])
@pytest.mark.parametrize("missing", [0, 10])
def test_spline_on_a_grid_matches_the_exact_spline(dim, missing):
    data, queries = wave(25, dim, noise=0.02), 0.1 + 0.8 * uniform(6, dim, seed=1)
    data[1][:missing] = torch.nan
    exact, grid = (model_at_setting(*data, kernel="spline", method=method) for method in ("exact", "dski"))
    expected, found = exact.predict(queries), grid.predict(queries)
    assert relative(found.mean, expected.mean) < 5e-3 and relative(found.gradient, expected.gradient) < 3e-2
    assert relative(found.latent_variance, expected.latent_variance) < 0.05
    assert relative(grid(queries).covariance_matrix, exact(queries).covariance_matrix) < 0.05
    for model in (exact, grid):
        assert model.predict(model.grid_bounds).variance.isfinite().all()
        with pytest.raises(InputError, match=r"X lies outside the bounds \[.*\] to \[.*\] in row 6"):
            model.predict(torch.cat([queries, queries[:1] + 2]))


@pytest.mark.parametrize("rank", [0, 10, 40])
def test_default_variance_is_safe_with_a_poor_preconditioner(rank):
    X, Y, dY = wave(120, 2)
    model, queries = (
        model_at_setting(X, Y, dY, method="dski", preconditioner_rank=rank),
        uniform(10, 2, seed=1),
    )
    _, _, covariance = DenseGP(X, Y, dY, **SETTING).predict(queries)
    ratio = model.predict(queries).latent_variance / covariance.diag()
    assert ratio.min() > 0.9999 and ratio.max() < 2.5
    assert relative(model(queries).covariance_matrix, covariance) < 1e-3


def test_the_papers_estimators_are_low_and_unbiased():
    data, queries = wave(60, 2), uniform(10, 2, seed=1)
    model = model_at_setting(*data, method="dski", preconditioner_rank=42)
    true, low = (
        model.predict(queries, variance=name).latent_variance for name in ("solve", "pivoted_cholesky")
    )
    sampled = model.predict(queries, variance="randomized", probes=400, seed=0).latent_variance
    assert (low < true).all() and relative(sampled, true) < relative(low, true) / 4
    assert torch.equal(
        sampled, model.predict(queries, variance="randomized", probes=400, seed=0).latent_variance
    )


def test_a_negative_estimate_warns_and_gives_the_bound():
    model, queries = (
        model_at_setting(*wave(60, 2), method="dski", preconditioner_rank=3),
        uniform(4, 2, seed=1),
    )
    with pytest.warns(AccuracyWarning, match="negative at 4 of 4"):
        found = model.predict(queries, variance="pivoted_cholesky")
    torch.testing.assert_close(found.variance, model.predict(queries).variance)


def test_an_unconverged_solve_and_a_coarse_grid_warn_on_every_call():
    X, Y, dY = wave(40, 2)
    stopped = model_at_setting(X, Y, dY, method="dski", preconditioner_rank=0, max_iterations=3)
    coarse = model_at_setting(X, Y, dY, method="dski", grid_size=8)
    for _ in range(2):
        with pytest.warns(ConvergenceWarning, match="after 3 iterations"):
            stopped.predict(X)
        with pytest.warns(AccuracyWarning, match="too coarse"):
            coarse.predict(X)


@pytest.mark.parametrize(("dim", "grid_size"), [(3, 10_000), (12, None), (300, None)])
def test_a_huge_grid_is_refused_at_the_door(dim, grid_size):
    with pytest.raises(MemoryLimitError, match="D-SKIP"):
        DerivativeGP(*wave(20, dim), method="dski", grid_size=grid_size)


@pytest.mark.parametrize(
    ("count", "dim", "method"),
    [(100, 2, "exact"), (3000, 2, "dski"), (20_000, 5, "dskip"), (20_000, 6, "exact"), (60_000, 6, "dskip")],
)
def test_auto_chooses_by_size_and_dimension(count, dim, method):
    assert DerivativeGP(*wave(count, dim)).method == method


def test_arrays_frames_vectors_and_float32():
    x = np.linspace(0, 3, 15, dtype=np.float32)
    found = DerivativeGP(x, np.sin(x), np.cos(x)).predict(x[:4] + 0.1)
    assert found.mean.dtype == found.gradient.dtype == torch.float32 and found.gradient.shape == (4, 1)
    np.testing.assert_allclose(found.gradient[:, 0], np.cos(x[:4] + 0.1), atol=0.02)
    model = DerivativeGP(*(pd.DataFrame({"column": each}) for each in (x, np.sin(x), np.cos(x))))
    assert model.predict([1.0, 2.0]).variance.shape == (2, 1)
    assert model.predict(np.zeros((0, 1))).gradient.shape == (0, 1)


@METHODS
def test_one_point_and_repeated_points(method):
    for copies in (1, 4):
        found = DerivativeGP(
            [[1.0, 2.0]] * copies, [3.0] * copies, [[0.5, -1.0]] * copies, method=method
        ).predict([[1.0, 2.0]])
        assert [*found.mean, *found.gradient[0]] == pytest.approx([3, 0.5, -1], abs=0.01)


@pytest.mark.parametrize(
    ("kernel", "method"), [("rbf", "exact"), ("rbf", "dski"), ("rbf", "dskip"), ("spline", "dski")]
)
def test_saving_copying_and_state_dicts_keep_the_predictions(kernel, method, tmp_path):
    X, Y, dY = wave(15, 2)
    dY[0, 1] = Y[0] = Y[3] = torch.nan
    options = {"kernel": kernel, "method": method, "grid_size": [20, 24]}
    model, fresh = model_at_setting(X, Y, dY, **options), DerivativeGP(X, Y, dY, **options)
    expected = model.predict(X)
    fresh.predict(X)
    fresh.load_state_dict(model.state_dict())
    save(model, tmp_path / "model.pt")
    for other in (
        load(tmp_path / "model.pt"),
        copy.deepcopy(model),
        pickle.loads(pickle.dumps(model)),
        fresh,
    ):
        found = other.predict(X)
        torch.testing.assert_close((found.mean, found.variance), (expected.mean, expected.variance))


def test_the_model_keeps_its_own_copy_of_the_data():
    X, Y, dY = wave(10, 2)
    expected, model = DerivativeGP(X, Y, dY).predict_mean(X), DerivativeGP(X, Y, dY)
    Y.zero_(), dY.zero_()
    assert torch.equal(model.predict_mean(X), expected)


X, Y, dY = wave(6, 2)


def without_row_2(values):
    return values.index_fill(0, torch.tensor(2), torch.nan)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: DerivativeGP(X, Y[:5], dY), "train_Y must have one row per point"),
        (lambda: DerivativeGP(X, dY, dY), "one column"),
        (lambda: DerivativeGP(X, Y * torch.nan, dY), "train_Y has NaN in every row"),
        (lambda: DerivativeGP(X, Y / 0, dY), "train_Y has infinite"),
        (lambda: DerivativeGP(X, without_row_2(Y)), "train_Y has NaN in row 2"),
        (lambda: DerivativeGP(X, without_row_2(Y), without_row_2(dY)), "row 2, where train_dY has no"),
        (
            lambda: DerivativeGP(X, Y, dY).posterior(X, observation_noise=-X[:, :1]),
            "observation_noise .* negative",
        ),
        (lambda: DerivativeGP(X, Y, dY.T), r"train_dY must have .* shape \(6, 2\)"),
        (lambda: DerivativeGP(X, Y, dY / 0), "train_dY has infinite"),
        (lambda: DerivativeGP(X, Y, dY, method="ski"), "method must be one of"),
        (lambda: DerivativeGP(X, Y, dY, "spline", "dskip"), "product of one-dimensional"),
        (lambda: DerivativeGP(X, Y, dY, "spline", grid_bounds=[[2, 2], [3, 3]]), "train_X lies outside"),
        (lambda: DerivativeGP(X, Y, dY, grid_bounds=[0, 1]), r"grid_bounds must have shape \(2, 2\)"),
        (lambda: DerivativeGP(X, Y, dY, preconditioner_rank=-1), "preconditioner_rank"),
        (lambda: DerivativeGP(X, Y, dY, dense_limit=-1), "dense_limit"),
        (lambda: DerivativeGP(X, Y, dY).predict(uniform(3, 3)), "X must have 2 column"),
        (lambda: DerivativeGP(X, Y, dY).predict(X, variance="fast"), "variance must be one of"),
        (lambda: DerivativeGP(X, Y, dY, "spline").set_hyperparameters(lengthscale=0.1), "cannot be set"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(InputError, match=message):
        call()


@pytest.mark.parametrize("bad", [{"nugget": 0}, {"lengthscale": [1, 2, 3]}, {"mean": np.nan}, {"nu": 1.5}])
def test_a_refused_setting_changes_nothing(bad):
    model = model_at_setting(X, Y, dY)
    with pytest.raises(InputError, match=next(iter(bad))):
        model.set_hyperparameters(scale=9.0, **bad)
    assert model.hyperparameters()["scale"] == pytest.approx(2.0)
