"""Priors and bounds that were written for standardised targets.

BoTorch's models standardise their targets, so its users give a noise floor of 1e-4 whatever their data. Our
modules stay in the data's units, where others mean what they write. A fit tells the two apart by the result.
"""

import copy
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np
import torch
from gpytorch import Module
from torch import Tensor

from torch_muygps.core.local.defaults import target_spread
from torch_muygps.core.local.held_out import leave_out
from torch_muygps.core.local.module import LocalModule
from torch_muygps.core.terms.base import ConstrainedParameter
from torch_muygps.training.holdout.batches import sample_rows

_NEAR_UNIT = 3.0  # A factor on the targets' standard deviation, within which both readings are much the same.
_ROWS_SCORED = 1024
_CLEAR_GAIN = 2.0  # In the summed log density of those.


def in_the_better_units(model: LocalModule, train: Callable[[], None]) -> None:
    """Run ``train``; and again as if the targets were standardised, if that could matter and then does."""
    spread = target_spread(model.training_data.held.targets)
    if (
        not _sized(model)
        or model.training_data.transforms.outcome is not None
        or (spread.log().abs() < np.log(_NEAR_UNIT)).all()
    ):
        return train()
    start = copy.deepcopy(model.state_dict())
    train()
    literal, score = copy.deepcopy(model.state_dict()), _held_out_density(model)
    model.load_state_dict(start)
    with _as_if_standardized(model, spread.square()):
        train()
    if not _held_out_density(model) > score + _CLEAR_GAIN:
        model.load_state_dict(literal)


def _sized(model: LocalModule) -> list[ConstrainedParameter]:
    """The variances, among those that are trained, of which the user's modules expect some size."""
    found = model.hyper.by_name()
    variances = [
        found[name] for name in ("scale", "nugget") if name in found and found[name].raw_name != "raw_nugget"
    ]
    variances = [each for each in variances if each.raw.requires_grad]

    def expects(each: ConstrainedParameter) -> bool:
        bounds = each.constraint
        is_bounded = bounds is not None and bool(
            (bounds.lower_bound > 0).any() or bounds.upper_bound.isfinite().any()
        )
        return is_bounded or bool(each.module._priors)

    return variances if any(map(expects, variances)) else []


@contextmanager
def _as_if_standardized(model: LocalModule, variance: Tensor) -> Iterator[None]:
    """Priors see standardised values inside the block. Bounds are widened for good, to admit the result."""
    priors = []
    try:
        for parameter in _sized(model):
            unit = (
                variance.view_as(parameter.raw)
                if parameter.raw.numel() == len(variance)
                else variance.log().mean().exp()
            )
            value, bounds, module = parameter.get() * unit, parameter.constraint, parameter.module
            if bounds is not None:
                bounds.lower_bound = bounds.lower_bound * unit.min().clamp_max(1).to(bounds.lower_bound)
                bounds.upper_bound = bounds.upper_bound * unit.max().clamp_min(1).to(bounds.upper_bound)
            parameter.set(value)
            priors.append((module, dict(module._priors)))
            for name, (prior, read, write) in priors[-1][1].items():
                module._priors[name] = prior, partial(_divided, read, unit), write
        yield
    finally:
        for module, own in priors:
            module._priors.update(own)


def _divided(read: Callable[[Any], Tensor], unit: Tensor, module: Module) -> Tensor:
    value = read(module)
    return value / unit.to(value)


@torch.no_grad()
def _held_out_density(model: LocalModule) -> float:
    process = model.process(pooled=False)
    data = process.data
    rows = sample_rows(data.count, min(data.count, _ROWS_SCORED), np.random.default_rng(0), data.device)
    left_out = leave_out(process, data.inputs[rows], rows)
    assert left_out is not None
    variance = process.hyper.predictive_variance(left_out.latent, left_out.noise, factor=left_out.factor)
    errors = (data.held.targets[rows] - left_out.mean) / variance.sqrt()
    return float((process.standard_error().log_prob(errors) - variance.log() / 2).sum())
