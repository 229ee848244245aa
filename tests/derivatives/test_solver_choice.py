import pickle

import pytest
import torch

from tests.derivatives.oracle import SETTING, DenseGP, model_at_setting, relative, uniform, wave
from torch_muygps import DerivativeGP, load, save
from torch_muygps.derivatives import preconditioner, solver_choice, solvers
from torch_muygps.derivatives.calibrated import CalibratedSolver
from torch_muygps.derivatives.exact import ExactCovariance
from torch_muygps.derivatives.solvers import CholeskySolver, IterativeSolver

pytestmark = pytest.mark.filterwarnings("error::torch_muygps.errors.MuyGPWarning")
DATA, QUERIES = wave(100, 4, noise=0.02), uniform(12, 4, seed=1)


@pytest.fixture(autouse=True)
def small_limits(monkeypatch):
    """Make 500 observations a size at which either solver may be chosen."""
    monkeypatch.setattr(solver_choice, "ALWAYS_DENSE", 100)
    monkeypatch.setattr(preconditioner, "_MAX_RANK", 150)


def solver_of(model):
    return type(model._condition().solver)


@pytest.mark.parametrize(
    ("lengthscale", "calibrate", "solver"),
    [(0.4, True, CholeskySolver), (8.0, True, CalibratedSolver), (8.0, False, IterativeSolver)],
)
@pytest.mark.parametrize("gaps", [False, True])
def test_the_rank_decides_and_either_choice_matches_a_dense_gp(lengthscale, calibrate, solver, gaps):
    X, Y, dY = (part.clone() for part in DATA)
    if gaps:
        Y[::3] = dY[::2, 1] = torch.nan
    model = model_at_setting(X, Y, dY, calibrate=calibrate)
    model.set_hyperparameters(lengthscale=lengthscale)
    mean, gradient, covariance = DenseGP(X, Y, dY, **SETTING | {"lengthscale": lengthscale}).predict(QUERIES)
    found = model.predict(QUERIES)
    assert solver_of(model) is solver
    assert relative(found.mean, mean) < 1e-5 and relative(found.gradient, gradient) < 1e-5
    torch.testing.assert_close(found.latent_variance, covariance.diag(), rtol=1e-4, atol=0)


@pytest.mark.parametrize("lengthscale", [0.5, 1.0, 3.0])
def test_a_sample_foretells_the_preconditioners_rank(lengthscale):
    x, noise = uniform(400, 2) - 0.5, torch.full((1200,), 1e-6).double()
    whole, sample = (
        ExactCovariance("rbf", each, x.new_full((2,), lengthscale), True) for each in (x, x[:80])
    )
    # No matrix of lower rank than this leaves out less than one observation's noise.
    values = torch.linalg.eigvalsh(whole.dense(torch.arange(1200)) / 1e-6).clamp_min(0)
    fewest = int((values.cumsum(0) > 1).sum())
    assert 0.9 * fewest <= preconditioner.pivots_needed(sample, noise[:240], 1200) <= 1.4 * fewest


def test_earlier_calls_change_nothing():
    fresh, used = model_at_setting(*DATA), model_at_setting(*DATA)
    used.predict_mean(QUERIES[:1]), used.predict(uniform(300, 4)), used.posterior(QUERIES)
    torch.testing.assert_close(vars(used.predict(QUERIES)), vars(fresh.predict(QUERIES)), rtol=0, atol=0)


@pytest.mark.parametrize("options", [{"dense_limit": 499}, {"preconditioner_rank": 150}], ids=str)
def test_options_that_ask_for_cg_get_it_and_are_saved(options, tmp_path):
    save(model_at_setting(*DATA, **options), tmp_path / "model.pt")
    assert solver_of(load(tmp_path / "model.pt")) is IterativeSolver


def test_a_failed_factorisation_gives_way_to_cg(monkeypatch):
    monkeypatch.setattr(solvers, "_cholesky", lambda matrix: (matrix, True))
    expected = DenseGP(*DATA, **SETTING).predict(QUERIES)[0]
    assert relative(model_at_setting(*DATA).predict_mean(QUERIES), expected) < 1e-5


def test_files_and_pickles_without_a_dense_limit_keep_the_solver_that_they_had():
    model = model_at_setting(*DATA)
    record = model.to_record()
    assert DerivativeGP.from_record(record).to_record()["arguments"]["dense_limit"] is None
    del record["arguments"]["dense_limit"], vars(model._settings)["dense_limit"]
    for old in (DerivativeGP.from_record(record), pickle.loads(pickle.dumps(model))):
        assert old.to_record()["arguments"]["dense_limit"] == 6000
