"""What each rank runs. The reference is a plain model in the same process."""

import copy
import os
import signal
import time
import warnings
from contextlib import contextmanager
from unittest import mock

import pytest
import torch
import torch.distributed as dist
from gpytorch.kernels import RBFKernel
from torch.testing import assert_close

from torch_muygps import LocalMuyGP, fit, load, save
from torch_muygps.distributed import DistributedMuyGP, RankError, ShardedMuyGP, engine, start
from torch_muygps.errors import ExtrapolationWarning, InputError, NumericalError

EXACT = {"rtol": 0, "atol": 0}
PATIENCE = {"timeout": 240}
FUSED = {"nn_count": 40, "engine": "fused"}  # The engine cuts a batch into runs of 548.
SETTINGS = {"nu": 1.2, "lengthscale": 4.0, "scale": 2.0, "nugget": 0.01, "mean": 0.3}


def uniform(*shape, seed=0):
    return torch.rand(shape, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)


def field(X, outputs=1):
    waves = [(j + 1) * (X[:, 0] / 5 + j).sin() * (X[:, 1] / 7 + X[:, 0] / 9).cos() for j in range(outputs)]
    return torch.stack(waves, 1).squeeze(1) + 0.2 * uniform(len(X), outputs, seed=1).squeeze(1)


def grid_with_a_gap(side=40):
    """Shuffled, so that nearly every last neighbour is tied with a row of another shard."""
    X = torch.cartesian_prod(*[torch.arange(float(side), dtype=torch.float64)] * 2)
    X = X[uniform(len(X)).argsort()]
    hidden = (X - side / 2).norm(dim=1) < side / 8
    return X[~hidden], field(X[~hidden]), X[hidden]


def own_rows(count):
    """Uneven shards. The last has three rows, fewer than any neighbourhood."""
    size, rank = dist.get_world_size(), dist.get_rank()
    ends = [(count - 3) * r // (size - 1) for r in range(size)] + [count]
    return slice(ends[rank], ends[rank + 1])


def equal_rows(count):
    size, rank = dist.get_world_size(), dist.get_rank()
    return slice(count * rank // size, count * (rank + 1) // size)


def sharded(X, Y, noise=None, covariates=None, share=equal_rows, **options):
    rows = share(len(X))
    noise, covariates = (None if column is None else column[rows] for column in (noise, covariates))
    return ShardedMuyGP(X[rows], Y[rows], noise, covariates=covariates, **options, **PATIENCE)


def replicated(*data, **options):
    return DistributedMuyGP(LocalMuyGP(*data, **options), **PATIENCE)


def is_last():
    return dist.get_rank() == dist.get_world_size() - 1


def small():
    X = 30 * uniform(120, 2)
    return X, field(X)


@contextmanager
def counting_queries():
    """The numbers of queries that this rank kriges for a fit."""
    counts, forward = [], engine.EngineWorker.forward

    def counted(piece, order):
        result = forward(piece, order)
        counts.append(0 if result is None else len(result.mean))
        return result

    with mock.patch.object(engine.EngineWorker, "forward", counted):
        yield counts


def default_fit_on_a_grid_equals_one_process_to_the_last_bit():
    X, y, Z = grid_with_a_gap()
    options, outcomes = {"predict_at": Z, "batch_size": 1200, "seed": 3}, []
    for model in (replicated(X, y, **FUSED), sharded(X, y, **FUSED)):
        with counting_queries() as counts:
            outcomes.append((fit(model, **options), model.predict(Z), counts))
    plain = LocalMuyGP(X, y, **FUSED)
    expected = fit(plain, **options)
    for report, prediction, counts in outcomes:
        assert 0 < max(counts) < 1200
        assert report.trace == expected.trace and report.coverage == expected.coverage
        assert_close(report.hyperparameters, expected.hyperparameters, **EXACT)
        assert_close(vars(prediction), vars(plain.predict(Z)), **EXACT)


def outputs_noise_and_covariates_equal_one_process():
    X, Z, trend, at = 30 * uniform(700, 2), 30 * uniform(9, 2, seed=5), uniform(700, 2, seed=2), uniform(9, 2)
    data = X, field(X, 2) + trend, 0.01 * uniform(700, 2, seed=3)
    models = [build(*data, covariates=trend, **FUSED) for build in (sharded, LocalMuyGP)]
    for model in models:
        fit(model, method="lbfgs", holdout="mixed", params=["nu", "scale", "mean", "coefficients"], seed=0)
    assert_close(*(model.hyperparameters() for model in models), rtol=1e-13, atol=0)
    assert_close(*(vars(model.predict(Z, covariates=at)) for model in models), rtol=1e-13, atol=0)


def the_torch_engine_and_other_kernels_equal_one_process_to_rounding():
    X, y = small()
    rbf = RBFKernel(ard_num_dims=2).initialize(lengthscale=5.0)
    for build, kernel in ((replicated, None), (sharded, rbf)):
        options = {"nn_count": 6, "engine": "torch", "anisotropy": "none"}
        models = [make(X, y, covar_module=copy.deepcopy(kernel), **options) for make in (build, LocalMuyGP)]
        with counting_queries() as counts:
            for model in models:
                fit(model, method="lbfgs", params=["lengthscale", "nugget", "scale"], seed=0)
        assert 0 < max(counts) < len(X)
        assert_close(*(model.hyperparameters() for model in models), rtol=1e-6, atol=1e-8)


def ties_go_to_the_lower_row():
    X, _, Z = grid_with_a_gap(12)
    X, Z = torch.cat([X, X[:30]]), torch.cat([Z, X[:20] + 0.5, X[:20]])
    y = uniform(len(X))
    for share in (own_rows, equal_rows):
        model = sharded(X, y, share=share, nn_count=1, anisotropy="none")
        model.set_hyperparameters(**SETTINGS | {"lengthscale": 1e6, "nugget": 0.0})
        mean = model.predict(Z).mean  # The value at the one neighbour.
        assert_close(mean, y[(Z[:, None] - X).square().sum(-1).argmin(1)], rtol=0, atol=1e-8)


def predictions_equal_one_process_to_the_last_bit():
    X, y, Z = grid_with_a_gap(12)
    for X_, options in ((X, {}), (X.float(), {}), (X + 170, {"neighbors": "torch"})):
        Y, options = y[:, None].to(X_), options | {"nn_count": 7, "engine": "fused"}
        models = [replicated(X_, Y, **options), sharded(X_, Y, share=own_rows, **options)]
        models.append(LocalMuyGP(X_, Y, **options))
        for model in models:
            model.set_hyperparameters(**SETTINGS)
        for at, call in (
            (Z, {"chunk_size": 4}),
            (Z[:1], {"noise": 0.5}),
            (Z[:0], {}),
            (Z, {"nn_count": 500}),
        ):
            *others, expected = [vars(model.predict(at + X_.min(), **call)) for model in models]
            assert_close(others, [expected] * 2, **EXACT)
        for call in ({"chunk_size": 50}, {"nn_count": 500}):
            whole, own, expected = [vars(model.leave_one_out(**call)) for model in models]
            assert_close(whole, expected, **EXACT)
            assert_close(own, {name: part[own_rows(len(X))] for name, part in expected.items()}, **EXACT)


def large_shards_start_from_pooled_moments():
    X, trend = 1e6 + uniform(400, 2).sort(0).values * torch.tensor([30, 3]), 50 + uniform(400, 2, seed=2)
    Y = torch.stack([field(X) + 2 * trend[:, 0], torch.full((400,), 0.1, dtype=torch.float64)], dim=1)
    for inputs, options in ((X, {"covariates": trend}), (X - 1e6, {"coordinates": "lonlat"})):
        noise = None if "covariates" in options else uniform(400)
        with mock.patch.object(start, "GATHERED_ENTRIES", 0):
            model = sharded(inputs, Y, noise, share=own_rows, **options)
        assert model.num_observations == 400
        expected = LocalMuyGP(inputs, Y, noise, **options).hyperparameters()
        assert_close(model.hyperparameters(), expected, rtol=1e-9, atol=1e-12)


def a_fit_without_a_seed_is_one_fit():
    X, y = small()
    model = sharded(X, y, **FUSED)
    report = fit(model, method="lbfgs", batch_size=50)
    with pytest.warns(ExtrapolationWarning):
        model.predict(X[:2] + 1e4)
    fit(plain := LocalMuyGP(X, y, **FUSED), method="lbfgs", batch_size=50, seed=report.seed)
    assert_close(model.state_dict(), plain.state_dict(), **EXACT)


def one_rank_may_use_the_plain_model_alone():
    X, y = small()
    torch.manual_seed(dist.get_rank())
    plain = LocalMuyGP(X, y, input_transform=torch.nn.Linear(2, 2), nn_count=5)
    model = DistributedMuyGP(plain, **PATIENCE)  # Takes rank 0's network.
    alone = model.model.predict(X) if is_last() else None
    together = model.predict(X)
    if is_last():
        assert_close(vars(together), vars(alone))
        save(plain, "alone.pt")
        assert_close(vars(load("alone.pt").predict(X)), vars(together))


def bad_data_on_one_rank_is_an_error_on_all():
    X, y = small()
    last = dist.get_world_size() - 1
    bad = y.where(torch.arange(len(y)) != 4, torch.nan)
    for changes, message in (
        ({"train_Y": bad}, "train_Y has NaN.* row 4" if is_last() else f"On rank {last}: train_Y has NaN"),
        ({"train_X": X[:0], "train_Y": y[:0]}, "train_X is empty"),
        ({"train_X": X[:, :1]}, "columns of train_X differs"),
        ({"train_X": X.float(), "train_Y": y.float()}, "dtype differs"),
        ({"train_Yvar": 0.1}, "train_Yvar is given differs"),
        ({"nn_count": 3}, f"nn_count differs between rank 0 and rank {last}"),
    ):
        with pytest.raises(InputError, match=message):
            ShardedMuyGP(**{"train_X": X, "train_Y": y} | (changes if is_last() else {}), **PATIENCE)
    with pytest.raises(InputError, match=r"train_Y differs.*ShardedMuyGP"):
        replicated(X, y + 1e-12 * is_last())
    with pytest.raises(InputError, match="must be a LocalMuyGP"):
        DistributedMuyGP(None if is_last() else LocalMuyGP(X, y), **PATIENCE)


def different_calls_are_an_error_on_all():
    X, y = small()
    for build in (replicated, sharded):
        model, other = build(X, y, nn_count=5), build(X, y + 1, nn_count=5)
        for message, call, odd_call in (
            ("X differs", lambda m: m.predict(X), lambda m: m.predict(X.flip(0))),
            ("X differs", lambda m: m.predict(X), lambda m: m.predict("X")),
            ("The call differs", lambda m: m.predict(X), fit),
            ("seed differs", lambda m: fit(m, seed=0), lambda m: fit(m, seed=1)),
            ("predict_at differs", lambda m: fit(m, predict_at=X), lambda m: fit(m, predict_at=X[1:])),
            ("(train_Y|The model) differs", lambda m: m.predict(X), lambda _, m=other: m.predict(X)),
            ("method must be", lambda m: fit(m, method="best"), lambda m: fit(m, method="best")),
        ):
            with pytest.raises(InputError, match=message):
                (odd_call if is_last() else call)(model)
        model.set_hyperparameters(nu=1.0 + is_last())
        with pytest.raises(InputError, match="hyperparameters differ"):
            model.predict(X)
        model.set_hyperparameters(nu=1.0)
        assert model.predict(X).mean.shape == y.shape
    model = replicated(X, y)
    model.model.train_targets[0] += is_last()
    with pytest.raises(InputError, match="train_Y differs"):
        model.predict(X)


@contextmanager
def at_the_third_step(action):
    """Do ``action`` on the last rank, in the middle of a fit."""
    calls, backward = [], engine.EngineWorker.backward

    def interrupted(*arguments):
        calls.append(None)
        if len(calls) == 3 and is_last():
            action()
        return backward(*arguments)

    with mock.patch.object(engine.EngineWorker, "backward", interrupted):
        yield


def fails_and_keeps_the_model(model, action, error, message):
    before = {name: value.clone() for name, value in model.state_dict().items()}
    with at_the_third_step(action), pytest.raises(error, match=message):
        fit(model, method="lbfgs", seed=0)
    assert_close(model.state_dict(), before, **EXACT)


def an_error_in_mid_fit_reaches_all_ranks():
    model = sharded(*small(), nn_count=5, engine="torch")
    error = ZeroDivisionError if is_last() else RankError
    fails_and_keeps_the_model(model, lambda: 1 / 0, error, "division by zero")
    with at_the_third_step(mock.Mock(side_effect=NumericalError)):  # The search steps back from this one.
        assert fit(model, method="lbfgs", seed=0).converged


def an_interrupt_on_one_rank_ends_the_wait_of_all():
    model, began = sharded(*small(), nn_count=5, engine="torch"), time.monotonic()
    error, message = (KeyboardInterrupt, None) if is_last() else (RankError, "lost contact")
    fails_and_keeps_the_model(model, lambda: os.kill(os.getpid(), signal.SIGINT), error, message)
    with pytest.raises(RankError, match="Build it anew"):
        model.predict(uniform(2, 2))
    dist.barrier()
    assert time.monotonic() - began < PATIENCE["timeout"]


def a_silent_rank_is_an_error_after_the_timeout():
    X, y = small()
    plain = LocalMuyGP(X, y)
    dist.barrier()
    model = DistributedMuyGP(plain, timeout=5)
    if not is_last():
        with pytest.raises(RankError, match="timeout=5 seconds"):
            model.predict(X)
    dist.barrier()


def a_dead_rank_is_an_error():
    model, began = sharded(*small(), nn_count=5, engine="torch"), time.monotonic()
    fails_and_keeps_the_model(model, lambda: os.kill(os.getpid(), signal.SIGKILL), RankError, "lost contact")
    with pytest.raises(RankError, match="Every rank must build"):
        ShardedMuyGP(*small(), **PATIENCE)
    assert time.monotonic() - began < PATIENCE["timeout"]


def a_script_starts_the_job_itself():
    assert not dist.is_initialized()
    X, y = small()
    model = DistributedMuyGP(LocalMuyGP(X, y, nn_count=5), **PATIENCE)
    assert (model.rank, dist.get_world_size()) == (int(os.environ["RANK"]), 2)
    assert_close(vars(model.predict(X)), vars(model.model.predict(X)))


def lightning_ddp_equals_one_process_with_twice_the_batch():
    from lightning.pytorch import Trainer
    from lightning.pytorch.plugins.environments import LightningEnvironment

    from torch_muygps.lightning import MuyGPDataModule, MuyGPModule

    X, y = small()
    Z, outcomes = 30 * uniform(31, 2, seed=7), []
    quiet = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False}
    alone = {"devices": 1, "plugins": [LightningEnvironment()]}
    for batch_size, options in ((20, {"devices": 2, "strategy": "ddp"}), (40, alone)):
        torch.manual_seed(0)
        module = MuyGPModule(LocalMuyGP(X, y, input_transform=torch.nn.Linear(2, 2, bias=False), nn_count=6))
        trainer = Trainer(max_epochs=2, accelerator="cpu", enable_checkpointing=False, **quiet, **options)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            trainer.fit(module, MuyGPDataModule(X, y, Z, field(Z), batch_size=batch_size))
        if trainer.world_size == 2:
            trainer.save_checkpoint("ddp.ckpt")
        outcomes.append((module.state_dict(), dict(trainer.callback_metrics)))
    assert_close(outcomes[0][0], outcomes[1][0], rtol=1e-7, atol=1e-9)
    assert_close(outcomes[0][1], outcomes[1][1], rtol=1e-5, atol=1e-6)
    assert_close(MuyGPModule.load_from_checkpoint("ddp.ckpt").state_dict(), outcomes[0][0], **EXACT)


UNDER_TORCHRUN = [
    a_script_starts_the_job_itself,
    default_fit_on_a_grid_equals_one_process_to_the_last_bit,
    outputs_noise_and_covariates_equal_one_process,
    one_rank_may_use_the_plain_model_alone,
    lightning_ddp_equals_one_process_with_twice_the_batch,
]
ON_THREE_RANKS = [
    ties_go_to_the_lower_row,
    predictions_equal_one_process_to_the_last_bit,
    the_torch_engine_and_other_kernels_equal_one_process_to_rounding,
    large_shards_start_from_pooled_moments,
    a_fit_without_a_seed_is_one_fit,
    bad_data_on_one_rank_is_an_error_on_all,
    different_calls_are_an_error_on_all,
    an_error_in_mid_fit_reaches_all_ranks,
    an_interrupt_on_one_rank_ends_the_wait_of_all,
    a_silent_rank_is_an_error_after_the_timeout,
    a_dead_rank_is_an_error,  # Last, since it kills one.
]
