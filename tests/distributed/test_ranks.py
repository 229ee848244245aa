"""Two real jobs on the loopback interface. The checks themselves are in scenarios.py."""

import os
import signal
import socket
import subprocess
import sys
from pathlib import Path

import pytest
import torch.distributed as dist

from tests.distributed.scenarios import ON_THREE_RANKS, UNDER_TORCHRUN

pytestmark = [
    pytest.mark.skipif(sys.platform != "linux" or not dist.is_available(), reason="needs fork and gloo"),
    pytest.mark.xdist_group("ranks"),
]


def launch(folder, *launcher):
    environment = {name: value for name, value in os.environ.items() if name not in ("RANK", "WORLD_SIZE")}
    environment |= {
        "GLOO_SOCKET_IFNAME": "lo",
        "OMP_NUM_THREADS": "1",
        "PYTHONPATH": str(Path(__file__).resolve().parents[2]),
    }
    command = [sys.executable, *launcher, "-m", "tests.distributed.job"]
    with subprocess.Popen(command, cwd=folder, env=environment, start_new_session=True) as job:
        try:
            assert job.wait(timeout=900) == 0
        finally:
            if job.poll() is None:
                os.killpg(job.pid, signal.SIGTERM)
    return folder


@pytest.fixture(scope="module")
def torchrun(tmp_path_factory):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    place = ["--master-addr=127.0.0.1", "--local-addr=127.0.0.1", f"--master-port={port}"]
    return launch(tmp_path_factory.mktemp("job"), "-m", "torch.distributed.run", "--nproc-per-node=2", *place)


@pytest.fixture(scope="module")
def three_ranks(tmp_path_factory):
    return launch(tmp_path_factory.mktemp("job"))


def assert_passed(folder, name, ranks):
    for rank in range(ranks):
        if (verdict := (folder / f"{name}.{rank}").read_text()) != "passed":
            pytest.fail(f"On rank {rank}:\n{verdict}", pytrace=False)


@pytest.mark.parametrize("name", [scenario.__name__ for scenario in UNDER_TORCHRUN])
def test_under_torchrun(torchrun, name):
    assert_passed(torchrun, name, 2)


@pytest.mark.parametrize("name", [scenario.__name__ for scenario in ON_THREE_RANKS])
def test_on_three_ranks(three_ranks, name):
    assert_passed(three_ranks, name, 2 if name == "a_dead_rank_is_an_error" else 3)
