"""Runs scenarios, under torchrun or on three forked ranks, and leaves each rank's verdict in a file."""

import multiprocessing
import os
import signal
import traceback
from datetime import timedelta
from pathlib import Path

import torch.distributed as dist

from tests.distributed import scenarios


def run(chosen, rank):
    for scenario in chosen:
        try:
            scenario()
            verdict = "passed"
        except BaseException:
            verdict = traceback.format_exc()
        Path(f"{scenario.__name__}.{rank}").write_text(verdict)


def forked(rank):
    signal.signal(signal.SIGINT, signal.default_int_handler)  # A background job starts with it ignored.
    store, patience = dist.FileStore("store", 3), timedelta(seconds=scenarios.PATIENCE["timeout"])
    dist.init_process_group("gloo", store=store, rank=rank, world_size=3, timeout=patience)
    run(scenarios.ON_THREE_RANKS, rank)


if __name__ == "__main__":
    if "RANK" in os.environ:
        run(scenarios.UNDER_TORCHRUN, os.environ["RANK"])
    else:  # Forking saves two imports of torch.
        ranks = [multiprocessing.get_context("fork").Process(target=forked, args=(r,)) for r in range(3)]
        for process in ranks:
            process.start()
        for process in ranks:
            process.join()
