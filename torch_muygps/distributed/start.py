"""Starting hyperparameters from all shards, as one process would take them from all the data."""

import math
from typing import Any

import torch
from torch import Tensor

from torch_muygps.core.local.data import Rows
from torch_muygps.core.local.defaults import choose_anisotropy
from torch_muygps.core.terms.kernel import start_lengthscale
from torch_muygps.distributed.shards import Shard, joined
from torch_muygps.models.local import LocalMuyGP

GATHERED_ENTRIES = 2**22
"""Data of up to this many numbers are simply gathered, which also repeats one process's rounding."""


def starting_state(shard: Shard, options: dict[str, Any]) -> dict[str, Any]:
    """The state of ``LocalMuyGP(all the data, **options)``, on every rank."""
    ranks, own = shard.ranks, shard.data.held
    width = sum(column.shape[1] for column in own if column is not None)
    is_small = shard.total * width <= GATHERED_ENTRIES
    parts = ranks.exchange([own if is_small else None] + [None] * (ranks.size - 1))
    model = None
    if not is_small:
        model = _from_moments(shard, own, options)
    elif ranks.rank == 0:
        inputs, targets, covariates, noise, *_ = joined(parts)
        model = LocalMuyGP(inputs, targets, noise, covariates=covariates, **options)
    return ranks.share(dict(model.state_dict()) if model is not None and ranks.rank == 0 else None)[0]


def _centred(shard: Shard, columns: Tensor) -> tuple[Tensor, Tensor]:
    """The mean of the columns over all shards, exact for a constant one, and this shard's offsets from it."""
    origin = shard.ranks.share(columns[0].double())[0]
    offsets = columns - origin
    shift = torch.stack(shard.ranks.share(offsets.sum(0))).sum(0) / shard.total
    return origin + shift, offsets.sub_(shift)


def _from_moments(shard: Shard, own: Rows, options: dict[str, Any]) -> LocalMuyGP:
    """The start depends only on means and covariances, so a few rows that have them can stand for all."""
    ranks, data, outputs = shard.ranks, shard.data, own.targets.shape[1]
    squares = _centred(shard, data.sites())[1].square_().sum(0)
    spread = (torch.stack(ranks.share(squares)).sum(0) / shard.total).sqrt()

    columns = own.targets if own.covariates is None else torch.cat([own.targets, own.covariates], dim=1)
    centre, offsets = _centred(shard, columns)
    roots = torch.cat(ranks.share(torch.linalg.qr(offsets, mode="r").R))
    rows = centre + torch.cat([roots, -roots]) * math.sqrt(len(roots) / shard.total)

    anisotropy = options.get("anisotropy", "auto")
    if anisotropy == "auto":
        anisotropy = choose_anisotropy(shard.total, len(spread), data.coordinates)
    start = LocalMuyGP(
        own.inputs[:1].expand(len(rows), -1),
        rows[:, :outputs].to(own.targets),
        None if own.noise is None else 0.0,
        covariates=None if own.covariates is None else rows[:, outputs:],
        **options | {"anisotropy": anisotropy},
    )
    if options.get("covar_module") is None:
        tied = start.hyper.correlation.tied_dims
        lengthscale = start_lengthscale(torch.stack([spread, -spread]), anisotropy != "none", tied)
        start.set_hyperparameters(lengthscale=lengthscale)
    return start
