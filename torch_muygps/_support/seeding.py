"""Repeatable randomness that leaves the caller's generators as they were."""

import secrets
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torch_muygps._support.checks import check_count


def resolve_seed(seed: int | None) -> int:
    """Return ``seed``, or a fresh one from the operating system."""
    return secrets.randbits(31) if seed is None else check_count(seed, "seed", minimum=0)


def _mixed(bits: np.ndarray) -> np.ndarray:
    """The finaliser of SplitMix64, after which neighbouring numbers have nothing in common."""
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))


def keyed_normals(stream: Sequence[int], keys: Tensor, draws: range) -> Tensor:
    """Standard normal values, ``n x draws``. Each depends only on the ``stream``, its key and its draw."""
    start = np.random.SeedSequence(list(stream)).generate_state(1, np.uint64)
    rows, columns = _mixed(keys.cpu().numpy().view(np.uint64) ^ start), np.array(draws, np.uint64)
    bits = _mixed(rows[:, None] + (columns + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15))
    uniform = torch.from_numpy(((bits >> np.uint64(12)) + 0.5) * 2.0**-52)
    return torch.special.ndtri(uniform).to(keys.device)
