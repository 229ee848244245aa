"""Fisher scoring, and the ranges that the report gives."""

import threading

import numpy as np
import pytest
import torch
from scipy.spatial.distance import cdist

from torch_muygps import LocalMuyGP, fit
from torch_muygps.compiled.threads import serial_torch, thread_count
from torch_muygps.training.local import descent

pytestmark = pytest.mark.filterwarnings("ignore::torch_muygps.errors.MuyGPWarning")


def covariance(X, log_length, log_nugget, log_scale):
    return np.exp(log_scale) * (
        np.exp(-cdist(X, X) / np.exp(log_length)) + np.exp(log_nugget) * np.eye(len(X))
    )


def exponential_model(count):
    rng = np.random.default_rng(0)
    X = rng.random((count, 2))
    y = 3 + np.linalg.cholesky(covariance(X, *np.log([0.1, 0.2, 2.0]))) @ rng.normal(size=count)
    model = LocalMuyGP(X, y, anisotropy="none")
    model.set_hyperparameters(nu=0.5)
    model.hyper.by_name()["nu"].raw.requires_grad_(False)
    return X, model


@pytest.mark.parametrize("count", [380, 900])
def test_the_ranges_are_those_of_the_dense_fisher_information(count):
    X, model = exponential_model(count)
    report, names = fit(model, seed=0), ("lengthscale", "nugget", "scale")
    at = np.log([report.hyperparameters[name] for name in names])
    K = covariance(X, *at)
    slopes = [np.linalg.solve(K, covariance(X, *(at + step)) - K) / 1e-6 for step in 1e-6 * np.eye(3)]
    errors = np.sqrt(np.diag(np.linalg.inv([[(a * b.T).sum() / 2 for a in slopes] for b in slopes])))
    widths = [np.log(report.ranges[name][1] / report.ranges[name][0]) for name in names]
    assert widths == pytest.approx(2 * 1.96 * errors, rel=0.3)
    low, high = report.ranges["mean"]
    assert high - low == pytest.approx(2 * 1.96 * np.linalg.inv(K).sum() ** -0.5, rel=0.15)
    assert report.ranges.keys() == {*names, "mean"} and model.hyperparameters() == report.hyperparameters


def test_scoring_ends_where_lbfgs_does_in_fewer_passes(monkeypatch):
    reports = [fit(exponential_model(1500)[1], seed=0)]
    monkeypatch.setattr(descent, "_MOST_SCORED", 0)
    reports.append(fit(exponential_model(1500)[1], seed=0))
    scored, searched = (report.hyperparameters for report in reports)
    for name in ("lengthscale", "nugget"):
        low, high = reports[0].ranges[name]
        assert abs(np.log(scored[name] / searched[name])) < np.log(high / low) / 3
    assert 0 < [step["stage"] for step in reports[0].trace].count("scoring") < 6 and not reports[1].ranges


def test_a_fit_takes_torchs_threads_from_its_own_thread_alone():
    before, seen = torch.get_num_threads(), []
    torch.set_num_threads(2)
    try:
        with serial_torch():
            (other := threading.Thread(target=lambda: seen.append(torch.get_num_threads()))).start()
            other.join()
            seen += [torch.get_num_threads(), thread_count()]
        assert [*seen, torch.get_num_threads()] == [2, 1, 2, 2]
    finally:
        torch.set_num_threads(before)
