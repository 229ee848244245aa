"""Containers, forks, threads and devices."""

import os
import subprocess
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import psutil
import pytest
import torch
from botorch.models.transforms import Standardize
from gpytorch.kernels import RBFKernel
from lightning.pytorch import Trainer
from torch.utils.serialization import config

from tests.models.local_helpers import data, points
from torch_muygps import DerivativeGP, ExactMaternGP, LocalMuyGP, fit, load, save
from torch_muygps._support import machine, quiet_keops
from torch_muygps.errors import BackendUnavailableError, InputError, MemoryLimitError, ModelFileError
from torch_muygps.kernels.lazy import keops_is_faster
from torch_muygps.lightning import MuyGPDataModule, MuyGPModule
from torch_muygps.neighbors.choice import _best_backend

(X, Y), Z, GB = data(60), points(50, 2), 2**30
WITHOUT_KEOPS = """
import os, signal, torch_muygps
from torch_muygps import LocalMuyGP
from torch_muygps._support import quiet_keops
import torch
assert "cannot be imported" in quiet_keops.keops_unavailable()
torch.set_num_threads(2)
X = torch.rand(3000, 2, dtype=torch.float64)
model = LocalMuyGP(X, X.sum(1), engine="torch", neighbors="torch", nn_count=10)
expected = model.predict(X / 2).mean
if (child := os.fork()) == 0:
    signal.alarm(60)
    os._exit(not torch.allclose(model.predict(X / 2).mean, expected))
assert os.waitpid(child, 0)[1] == 0 and torch.get_num_threads() == 2
"""


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_it_works_with_no_home_for_keops_and_in_a_forked_child():
    environment = {name: value for name, value in os.environ.items() if not name.endswith("_NUM_THREADS")}
    environment |= {"HOME": os.devnull}
    run = subprocess.run(
        [sys.executable, "-c", WITHOUT_KEOPS], env=environment, capture_output=True, text=True
    )
    assert run.returncode == 0 and "Traceback" not in run.stderr, run.stderr


@pytest.mark.parametrize(
    ("membership", "files"),
    [
        (
            "0::/job/step",
            {
                "job/step/memory.max": "max",
                "job/memory.max": 3 * GB,
                "job/memory.current": 2 * GB,
                "job/memory.stat": f"anon 1\ninactive_file {GB}",
            },
        ),
        ("0::/", {"memory.max": "max", "memory.high": 3 * GB, "memory.current": GB}),
        ("0::/", {"memory.max": 3 * GB, "memory.current": 3 * GB, "memory.stat": f"active_file {2 * GB}"}),
        ("0::/unseen", {"memory.max": 3 * GB, "memory.current": GB}),
        (
            "5:cpu:/a\n4:memory:/job",
            {"memory/job/memory.limit_in_bytes": 5 * GB, "memory/job/memory.usage_in_bytes": 3 * GB},
        ),
    ],
)
def test_a_containers_limit_counts(membership, files, tmp_path, monkeypatch):
    for name, content in (files | {"own": membership}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{content}\n")
    monkeypatch.setattr(machine, "_OWN_GROUPS", tmp_path / "own")
    monkeypatch.setattr(machine, "_GROUP_ROOT", tmp_path)
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(available=100 * GB))
    assert machine.available_memory() == 2 * GB


@pytest.mark.skipif(not hasattr(psutil, "RLIMIT_AS"), reason="needs Linux")
def test_a_limit_on_address_space_counts():
    process = psutil.Process()
    usual = process.rlimit(psutil.RLIMIT_AS)
    process.rlimit(psutil.RLIMIT_AS, (process.memory_info().vms + GB, usual[1]))
    try:
        with pytest.raises(MemoryLimitError, match=r"only (1\.0|0\.\d) GB"):
            LocalMuyGP(X, Y).simulate(Z, 4_000_000)
    finally:
        process.rlimit(psutil.RLIMIT_AS, usual)


def test_fits_in_threads_leave_global_state_alone_and_agree():
    def fitted(seed):
        fit(model := LocalMuyGP(X, Y, nn_count=8), seed=seed)
        return model.predict(Z).mean

    expected, before = fitted(0), (torch.get_rng_state(), list(warnings.filters))
    with ThreadPoolExecutor(3) as pool:
        assert all(torch.equal(mean, expected) for mean in pool.map(fitted, [0] * 3))
    assert torch.equal(torch.get_rng_state(), before[0]) and warnings.filters == before[1]


def test_a_prediction_never_changes_the_mode_that_another_thread_sees():
    network, seen = torch.nn.Sequential(torch.nn.Linear(2, 3), torch.nn.Dropout(0.5)), []
    model = LocalMuyGP(X, Y, input_transform=network, nn_count=8)
    network[0].register_forward_hook(lambda *_: seen.append(network[1].training))
    with ThreadPoolExecutor(4) as pool:
        first, *others = pool.map(lambda _: model.predict(Z).mean, range(12))
    assert all(torch.equal(first, other) for other in others) and seen and all(seen)


def test_auto_takes_keops_only_where_it_has_the_device(monkeypatch):
    many = SimpleNamespace(shape=(10**6, 2), device=torch.device("cuda"))
    for is_built in (False, True):
        monkeypatch.setattr("pykeops.config.gpu_available", is_built)
        assert (
            (_best_backend(many) == "keops")
            == keops_is_faster(1e12, torch.tensor(1.0), many.device)
            == is_built
        )
    assert "mps" in quiet_keops.keops_unavailable("mps")


@pytest.mark.parametrize("build", [LocalMuyGP, ExactMaternGP, DerivativeGP])
def test_half_precision_and_mps_are_refused_and_nothing_is_lost(build):
    model = build(X, Y)
    expected = model.predict(Z).mean
    with pytest.raises(InputError, match="round for good"):
        model.to(torch.bfloat16)
    with pytest.raises(BackendUnavailableError, match="MPS"):
        model._apply(lambda _: SimpleNamespace(device=torch.device("mps")))
    assert torch.equal(model.predict(Z).mean, expected)


@pytest.mark.parametrize(
    ("device", "precision", "cause"),
    [("mps", "32-true", "accelerator='cpu'"), ("cpu", "bf16-true", "bf16-mixed")],
)
def test_lightning_refuses_them_before_it_moves_anything(device, precision, cause):
    module = MuyGPModule(LocalMuyGP(X, Y))
    module._trainer = SimpleNamespace(
        strategy=SimpleNamespace(root_device=torch.device(device)), precision=precision
    )
    with pytest.raises((InputError, BackendUnavailableError), match=cause):
        module.setup("fit")


def test_the_mixed_precision_that_is_advised_trains_a_network_and_keeps_the_data():
    inputs, network = X.float(), torch.nn.Linear(2, 2)
    before = network.weight.detach().clone()
    model = LocalMuyGP(inputs, Y.float(), input_transform=network, nn_count=8)
    quiet = dict.fromkeys(["logger", "enable_checkpointing", "enable_progress_bar"], False)
    trainer = Trainer(max_epochs=2, accelerator="cpu", precision="bf16-mixed", **quiet)
    trainer.fit(MuyGPModule(model), MuyGPDataModule(inputs, Y.float(), batch_size=30))
    assert torch.equal(model.train_inputs[0], inputs) and not torch.equal(network.weight, before)
    assert model.predict(Z.float()).variance.isfinite().all()


def test_new_tensors_follow_the_data_and_not_the_default_device():
    """A tensor made without a device lands on "meta" here, as it would on the CPU beside data on a GPU."""
    model = LocalMuyGP(X, Y, engine="torch", neighbors="torch", neighborhood="sectors", nn_count=8)

    def answers():
        return (
            model.predict(Z).mean,
            model.posterior(Z).distribution.covariance_matrix,
            model.simulate(Z, 2, seed=0),
        )

    expected = answers()
    with torch.device("meta"):
        torch.testing.assert_close(answers(), expected)


def test_load_ignores_torchs_mmap_setting_and_misses_an_attribute_at_once(tmp_path):
    save(
        LocalMuyGP(X, Y, covar_module=RBFKernel(), outcome_transform=Standardize(1)),
        path := tmp_path / "m.pt",
    )
    with config.patch({"load.mmap": True}):
        assert load(path).num_observations == 60
    for attribute in ("_transform", "_batch_shape", "ard_num_dims", "local_scale"):
        contents = torch.load(path)
        holders = [
            entry[1][1] for entry in contents["record"]["modules"]["objects"] if entry[0] != "parameter"
        ]
        assert [
            holder.pop(attribute) for holder in (*holders, contents["record"]["state"]) if attribute in holder
        ]
        torch.save(contents, tmp_path / "lacking.pt")
        with pytest.raises(ModelFileError, match="does not hold a whole"):
            load(tmp_path / "lacking.pt")
