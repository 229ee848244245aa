"""Masks of rows to remove from the data, so that a model can be tested on them."""

import numpy as np
import torch

from torch_muygps.neighbors import build_index

USUAL_SHARE = 0.2
_MOST_SHIFTS = 20
_LEAST_SHARE, _MOST_SHARE = 0.1, 0.5
_FEW_ROWS, _ENOUGH_ROWS = 100, 2000


def hide_at_random(count: int, share: float, seed: int) -> np.ndarray:
    """Return a mask that hides ``share`` of ``count`` rows, but at least one and never all."""
    hidden = min(max(round(share * count), 1), count - 1)
    return np.random.default_rng(seed).permutation(count) < hidden


def hide_like_gaps(known: np.ndarray, gaps: np.ndarray, seed: int) -> np.ndarray | None:
    """Return a mask over the ``n x d`` known sites, or None if it would hide too little or too much.

    The pattern of the ``q x d`` gaps is shifted over the data, wrapping at the edges, and hides what falls
    under it.
    """
    hidden = np.zeros(len(known), dtype=bool)
    enough = np.clip(_LEAST_SHARE * len(known), min(USUAL_SHARE * len(known), _FEW_ROWS), _ENOUGH_ROWS)
    sites = np.concatenate([known, gaps])
    extent = np.ptp(sites, axis=0)
    sites = (sites - sites.min(0)) / np.where(extent > 0, extent, 1)
    index, generator = build_index(torch.from_numpy(sites)), np.random.default_rng(seed)
    for _ in range(_MOST_SHIFTS):
        shifted = (sites[: len(known)] + generator.random(len(extent)) * (extent > 0)) % 1
        under_gap = index.query(torch.from_numpy(shifted), 1)[1][:, 0].numpy() >= len(known)
        if (hidden | under_gap).mean() <= _MOST_SHARE:
            hidden |= under_gap
        if hidden.sum() >= enough:
            return hidden
    return None
