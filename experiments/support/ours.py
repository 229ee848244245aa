"""This package's side of the benchmark. Each timing starts from the arrays, with no index and no table."""

from collections.abc import Callable
from importlib import import_module
from types import SimpleNamespace
from typing import Any

import numpy as np
from support.measure import Timed, peak_gb, timed
from support.peers import NN_COUNT

import torch_muygps

BATCH_SIZE = 1024
SEED = 0


def _afresh(work: Callable[[], Any], repeats: int = 1) -> Timed:
    table = import_module("torch_muygps.kernels.table")

    def again() -> Any:
        table.matern_table.cache_clear()
        return work()

    return timed(again, repeats)


def _model(data: SimpleNamespace, hyperparameters: dict[str, float], engine: str = "auto") -> Any:
    model = torch_muygps.LocalMuyGP(data.train_x, data.train_y, anisotropy="none", engine=engine)
    model.set_hyperparameters(**hyperparameters)
    return model


def _plain_fit(data: SimpleNamespace, start: dict[str, float]) -> Any:
    options = {"method": "lbfgs", "params": ["nu", "lengthscale"], "batch_size": BATCH_SIZE, "seed": SEED}
    return torch_muygps.fit(_model(data, start), progress=False, **options)


def _moments(prediction: Any) -> dict[str, np.ndarray]:
    columns = {"mean": "mean", "variance": "variance", "latent": "latent_variance"}
    return {key: getattr(prediction, name).numpy() for key, name in columns.items()}


def training_batch(data: SimpleNamespace) -> np.ndarray:
    """The rows that the plain fit draws from its seed, so that the peer can train on the same."""
    from torch_muygps.training.holdout.batches import sample_rows

    count = len(data.train_y)
    return sample_rows(count, min(count, BATCH_SIZE), np.random.default_rng([SEED, 1]), "cpu").numpy()


def first_calls(data: SimpleNamespace, hyperparameters: dict[str, float]) -> dict[str, float]:
    """Time what a new process pays once."""
    importing = timed(lambda: (torch_muygps.LocalMuyGP, torch_muygps.fit)).seconds
    predicting = timed(lambda: _model(data, hyperparameters).predict(data.test_x, progress=False)).seconds
    peak = peak_gb()
    fitting = timed(lambda: _plain_fit(data, hyperparameters)).seconds
    return {
        "import (s)": importing,
        "first predict (s)": predicting,
        "first fit (s)": fitting,
        "peak (GB)": peak,
    }


def predict(
    data: SimpleNamespace, hyperparameters: dict[str, float], engine: str, repeats: int
) -> dict[str, Any]:
    """Build a model at given hyperparameters, search and predict."""

    def work() -> Any:
        return _model(data, hyperparameters, engine).predict(data.test_x, progress=False)

    if repeats > 1:
        work()
    prediction, seconds = _afresh(work, repeats)
    return {"predict": seconds, "peak": peak_gb(), **_moments(prediction)}


def plain_fit(data: SimpleNamespace, start: dict[str, float], repeats: int) -> dict[str, Any]:
    """Fit nu and the lengthscale by leave-one-out likelihood."""
    if repeats > 1:
        _plain_fit(data, start)
    report, seconds = _afresh(lambda: _plain_fit(data, start), repeats)
    fitted = {"fit": seconds, "hyperparameters": report.hyperparameters, "loss": report.loss}
    return fitted | predict(data, report.hyperparameters, "auto", 1)


def default_fit(
    data: SimpleNamespace, repeats: int, batch_size: int | None, counts: list[int | None]
) -> list[dict[str, Any]]:
    """Run the default fit for the test locations, and predict from each of ``counts``. None is its choice."""

    def work() -> Any:
        model = torch_muygps.LocalMuyGP(data.train_x, data.train_y)
        torch_muygps.fit(model, predict_at=data.test_x, batch_size=batch_size, seed=SEED, progress=False)
        return model

    model, fit_seconds = _afresh(work, repeats)
    results = []
    for k in counts:
        prediction, seconds = timed(
            lambda k=k: model.predict(data.test_x, nn_count=k, progress=False), repeats
        )
        scored = torch_muygps.scores(data.test_y, prediction)
        results.append({"fit": fit_seconds, "predict": seconds, "peak": peak_gb(), "scores": scored})
    model.neighborhood = "nearest"
    seconds = timed(lambda: model.predict(data.test_x, nn_count=NN_COUNT, progress=False), repeats).seconds
    results[0]["nearest"] = {"predict": seconds, "peak": peak_gb()}
    return results


def on_given_neighbors(
    data: SimpleNamespace, hyperparameters: dict[str, float], theirs: np.ndarray
) -> dict[str, Any]:
    """Predict from a peer's neighbours, and say where and how much they differ from ours."""
    import torch

    model, queries = _model(data, hyperparameters, "fused"), torch.tensor(data.test_x)
    distances, ours = model.process().index().query(queries, theirs.shape[1])
    with torch.no_grad():
        process = model.process()
        fields, solver = process.fields(process.observations()), process.solver(*theirs.shape)
        kriged = process.krige(fields, queries, torch.tensor(theirs), solver)
    reach = np.linalg.norm(data.train_x[theirs[:, -1]] - data.test_x, axis=1)
    return {
        "mean": hyperparameters["mean"] + kriged.mean[:, 0].numpy(),
        "latent": kriged.variance[:, 0].numpy(),
        "same": (np.sort(ours.numpy()) == np.sort(theirs)).all(1),
        "reach": np.abs(reach / distances[:, -1].numpy() - 1),
    }


def engine_rates(
    data: SimpleNamespace, hyperparameters: dict[str, float], repeats: int, side: int
) -> list[dict[str, Any]]:
    """The fused engine's useful arithmetic, beside a product of two ``side x side`` matrices."""
    import torch

    from torch_muygps.kriging.fused import krige_fused

    matrix = torch.from_numpy(np.random.default_rng(SEED).random((side, side)))
    ceiling = 2 * side**3 / timed(lambda: matrix @ matrix, repeats).seconds
    rows = [{"work": f"float64 matrix product, {side:,} square", "GFLOP/s": ceiling / 1e9, "share": 1.0}]
    model = _model(data, hyperparameters)
    with torch.no_grad():
        (field,) = model.process().fields(model.process().observations())
        for k in (50, 100, 200):
            queries = torch.tensor(data.test_x[: len(data.test_x) * 50**2 // k**2])
            near = model.process().index().query(queries, k)[1]
            seconds = timed(lambda z=queries, near=near: krige_fused(field, z, near), repeats).seconds
            rate = len(queries) * (k**3 / 3 + 2 * k**2) / seconds
            rows.append({"work": f"fused engine, k = {k}", "GFLOP/s": rate / 1e9, "share": rate / ceiling})
            rows[-1]["microseconds per query"] = 1e6 * seconds / len(queries)
    return rows


def fast_mean(data: SimpleNamespace, repeats: int, batch_size: int | None) -> list[dict[str, Any]]:
    """``FastMean`` beside ``predict``: at a tenth of the data left out at random, and in the real gaps."""
    from torch_muygps.models.fast_mean import FastMean

    out = np.random.default_rng(SEED).random(len(data.train_y)) < 0.1
    scattered = SimpleNamespace(
        train_x=data.train_x[~out],
        train_y=data.train_y[~out],
        test_x=data.train_x[out],
        test_y=data.train_y[out],
    )
    rows = []
    for name, split in {"among the data": scattered, "in cloud gaps": data}.items():
        model, queries = torch_muygps.LocalMuyGP(split.train_x, split.train_y), split.test_x
        torch_muygps.fit(model, method="lbfgs", predict_at=queries, batch_size=batch_size, seed=SEED)
        fast, preparing = timed(lambda model=model: FastMean(model, progress=False))
        rough, seconds = timed(lambda fast=fast, z=queries: fast(z).numpy(), repeats)
        full, full_seconds = timed(lambda model=model, z=queries: model.predict(z).mean.numpy(), repeats)
        errors = {"RMSE / predict's": rough - split.test_y, "RMS difference / predict's RMSE": rough - full}
        rows.append({"queries": name, "count": len(queries), "preparation (s)": preparing})
        rows[-1] |= {"FastMean (s)": seconds, "predict (s)": full_seconds}
        unit = np.linalg.norm(full - split.test_y)
        rows[-1] |= {key: float(np.linalg.norm(error) / unit) for key, error in errors.items()}
    return rows
