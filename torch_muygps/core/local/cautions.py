"""Warnings of rows that contradict each other, and of queries that lie beyond what a fit has seen."""

import warnings

import torch
from torch import Tensor

from torch_muygps._support.checks import describe_rows
from torch_muygps.core.local.data import Rows
from torch_muygps.core.local.process import LocalProcess
from torch_muygps.errors import AccuracyWarning, ExtrapolationWarning, warn

_MUCH_FARTHER = 3.0
_RANGE_SLACK = 0.1  # As a share of the range. A sample's ends fall a little short of its population's.


@torch.no_grad()
def contradictions(rows: Rows, censored: Tensor | None) -> Tensor:
    """Which exact readings differ from their site's mean. ``censored`` ones (``n x m``) are only bounds."""
    if not rows.has_exact_values:
        return rows.targets.new_zeros(len(rows.targets), dtype=torch.bool)
    if censored is not None and rows.noise is not None:
        rows = rows._replace(noise=rows.noise + censored)
    return (rows.reconciled().targets != rows.targets).any(1)


def warn_of_contradictions(rows: Rows, censored: Tensor | None) -> None:
    """Say if there are any ``contradictions``."""
    if (differs := contradictions(rows, censored)).any():
        warn(
            f"train_Y has different values at one site in {describe_rows(differs)} (counted from 0), "
            "although train_Yvar says that they are exact. Their mean is used. If they are noisy, give "
            "their variance, or leave train_Yvar out.",
            AccuracyWarning,
            stacklevel=3,
        )


def is_untested(process: LocalProcess, distances: Tensor) -> Tensor:
    """Which queries, at these distances from the data in the index's space, the fit has not checked."""
    return distances * process.metric().abs().max() > _MUCH_FARTHER * process.checked_distance


def warn_of_covariates(process: LocalProcess, covariates: Tensor | None) -> None:
    """Say if ``q x c`` covariates lie beyond the training data's, or have gaps that nothing allows for."""
    if covariates is None:
        return
    effects, columns = process.effects, process.data.covariate_columns
    if effects is None or not effects.has_covariates:
        if (is_missing := covariates.isnan()).any():
            message = (
                f"covariates is missing in {is_missing.any(1).sum():,} rows. Its mean stands in, and "
                "the intervals allow for that only once fit has trained the coefficients."
            )
            warn(message, AccuracyWarning, stacklevel=5)
        return
    scales = effects.basis.scales
    is_beyond = scales.excess(covariates) > _RANGE_SLACK * (scales.highest - scales.lowest)
    is_beyond &= ~is_beyond.new_tensor(columns.is_class(len(scales.fill)))  # Reading them has told of those.
    if is_beyond.any():
        first, *others = is_beyond.any(0).nonzero()[:, 0].tolist()
        warn(
            f"{columns.called(columns.sources(len(scales.fill))[first])} lies beyond its range in training, "
            f"{scales.lowest[first]:.6g} to {scales.highest[first]:.6g}, in "
            f"{is_beyond[:, first].sum():,} of {len(is_beyond):,} rows"
            f"{f', and so for {len(others)} more' * bool(others)}. The trend is a guess there, "
            "and the intervals are wider. Check the units, or sample such places.",
            ExtrapolationWarning,
            stacklevel=5,
        )


def warn_of_distance(process: LocalProcess, far: Tensor) -> None:
    """Say once if any queries are ``far``, by ``is_untested``."""
    if far.any() and not process.caches.warned_of_distance:
        warnings.warn(
            f"{int(far.sum()):,} of {len(far):,} queries lie more than {_MUCH_FARTHER:g} times as far from "
            "the data as any point that the fit has checked, so their error bars are untested. "
            "fit(model, predict_at=X) trains for such gaps where the data allow.",
            ExtrapolationWarning,
            stacklevel=5,
        )
        process.caches.warned_of_distance = True
