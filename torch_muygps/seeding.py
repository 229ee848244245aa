"""Repeatable randomness that leaves the caller's generators as they were."""

import secrets
from collections.abc import Iterator
from contextlib import contextmanager

import torch

from torch_muygps.checks import check_count


def resolve_seed(seed: int | None) -> int:
    """Return ``seed``, or a fresh one from the operating system."""
    return secrets.randbits(31) if seed is None else check_count(seed, "seed", minimum=0)


@contextmanager
def seeded_torch(seed: int) -> Iterator[None]:
    """Seed torch's CPU generator inside the block, for libraries that accept no generator."""
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(seed)
        yield
