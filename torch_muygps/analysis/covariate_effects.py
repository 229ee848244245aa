"""What a model has learned of its covariates: how much each matters, and the shape of its effect."""

import math
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
from matplotlib.figure import Figure
from torch import Tensor

from torch_muygps._support.checks import check_count, check_level
from torch_muygps.analysis.validation import copy_on
from torch_muygps.core.local.groups import look_up_groups
from torch_muygps.core.local.predict import Queries, chunk_solver
from torch_muygps.core.local.process import LocalProcess
from torch_muygps.distributions import StandardNormal
from torch_muygps.errors import InputError
from torch_muygps.models.local import LocalMuyGP
from torch_muygps.training.local.censoring import completed_process
from torch_muygps.training.local.curves import relearn_trend

_FOLDS, _MOST_SCORED, _FEWEST_SHUFFLED = 5, 2048, 256
_GRID, _MOST_AVERAGED, _MOST_ROWS_IN_ALL = 32, 256, 2**18
_MOST_NAMED, _MOST_PANELS, _PANELS_PER_ROW = 12, 8, 3


class Curve(NamedTuple):
    """At each of a covariate's ``values`` or classes, its ``effect`` and the ends of the band."""

    values: np.ndarray
    effect: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


@dataclass(frozen=True)
class CovariateEffects:
    """What ``effects`` returns. Both attributes go by the covariates' names, the most important first.

    Attributes:
        importance: The share by which the RMSE of held-out rows rises when that covariate is shuffled.
        curves: Its partial dependence: the trend with that covariate set, averaged over the training rows,
            less their mean trend. The units are those of ``train_targets``.
    """

    importance: pd.Series
    curves: dict[str, Curve] = field(repr=False)

    def __str__(self) -> str:
        shares = ", ".join(f"{name} {share:+.0%}" for name, share in self.importance[:_MOST_NAMED].items())
        return f"Rise in the held-out RMSE when a covariate is shuffled: {shares}"

    def plot(self) -> Figure:
        """Draw the ranking, and the curves of the eight most important covariates on one scale."""
        shown = self.importance[:_MOST_PANELS]
        columns = min(_PANELS_PER_ROW, len(shown) + 1)
        rows = math.ceil((len(shown) + 1) / columns)
        figure = Figure(figsize=(3.6 * columns, 2.8 * rows), layout="constrained")
        ranking, first = figure.add_subplot(rows, columns, 1), None
        ranking.barh(shown.index[::-1], 100 * shown.to_numpy()[::-1])
        ranking.set_xlabel("rise in held-out RMSE when shuffled (%)")
        for place, name in enumerate(shown.index, 2):
            axes = figure.add_subplot(rows, columns, place, sharey=first, xlabel=name, ylabel="effect")
            first, (values, effect, lower, upper) = first or axes, self.curves[name]
            axes.axhline(0, color="0.7", linewidth=0.8)
            if values.dtype.kind == "f":
                axes.fill_between(values, lower, upper, alpha=0.25, linewidth=0)
                axes.plot(values, effect)
            else:
                axes.errorbar(values, effect, upper - effect, fmt="o")
                axes.tick_params("x", labelrotation=90 * (sum(map(len, values)) > 24))
        return figure


@torch.no_grad()
def effects(model: LocalMuyGP, *, level: float = 0.95, output: int = 0, seed: int = 0) -> CovariateEffects:
    """Rank a fitted model's covariates, and trace the effect of each.

    For the ranking, the trend is learned again without each fifth of the rows, under the model's kernel.
    Covariates that stand in for each other share their importance. The band shows the uncertainty of the
    trend's weights, and not that of the forest's own splits.

    Args:
        model: A fitted model with covariates.
        level: What the bands cover.
        output: Which of several outputs to describe.
        seed: Makes the folds and the shuffles repeatable.
    """
    if not isinstance(model, LocalMuyGP):
        raise InputError(f"model must be a LocalMuyGP in one process, not {type(model).__name__}.")
    process, width = model.process("effects", pooled=False), StandardNormal().half_width(check_level(level))
    if model.covariates is None or not (process.effects and process.effects.has_covariates):
        raise InputError("model has no fitted covariates. Build it with covariates=, and fit it.")
    if check_count(output, "output", minimum=0) >= model.num_outputs:
        raise InputError(f"output must be under {model.num_outputs}, the number of outputs, not {output}.")
    columns, rng = process.data.covariate_columns, np.random.default_rng(seed)
    sources = torch.tensor(columns.sources(model.covariates.shape[1]), device=process.data.device)
    masks = [sources == source for source in sources.unique()]
    names = list(columns.names or map(str, range(len(masks))))
    importance = pd.Series(_importance(model, masks, output, rng), names).sort_values(ascending=False)
    size = np.clip(_MOST_ROWS_IN_ALL // (_GRID * len(masks)), _GRID, _MOST_AVERAGED)
    rows = torch.from_numpy(rng.permutation(process.data.count)[:size]).to(sources.device)
    curves = {}
    for name in importance.index:
        labels = columns.classes[names.index(name)] if columns.classes else None
        values, effect, spread = _curve(process, rows, masks[names.index(name)], labels, output)
        curves[name] = Curve(values, effect, effect - width * spread, effect + width * spread)
    return CovariateEffects(importance, curves)


def _importance(model: LocalMuyGP, masks: list[Tensor], output: int, rng: np.random.Generator) -> np.ndarray:
    """That of each covariate, whose columns are one of the ``masks``."""
    data, squares, scored = model.training_data, np.zeros(len(masks) + 1), 0
    pseudo = model.process().data.given and model.pseudo
    fold = torch.from_numpy(rng.permutation(data.count) % _FOLDS).to(data.device)
    for number in fold.unique():
        rest = copy_on(model, (fold != number).nonzero()[:, 0])
        relearn_trend(completed_process(rest, 0), rng)
        hidden = (fold == number).nonzero()[:, 0]
        hidden = hidden[rng.permutation(len(hidden))[:_MOST_SCORED]]
        hidden = hidden.repeat(math.ceil(_FEWEST_SHUFFLED / len(hidden)))
        process, (inputs, targets, covariates, _, groups, _) = rest.process(), data.rows(hidden)
        assert covariates is not None and data.held.covariates is not None
        if groups is not None:  # The copy has its own codes for them.
            groups = look_up_groups(groups, "groups", len(groups), rest.group_labels)
        located = process.locate(inputs, covariates, groups, observed=True)
        rule = replace(process.rule, count=min(process.rule.count, process.data.count))
        solve = chunk_solver(process, len(hidden), rule)
        kriged, weights = (
            solve(Queries(located.sites, located.points, located.design))[1],
            targets.new_ones(()),
        )
        if pseudo is not None:  # They are on the field's scale, and count by their precision.
            targets, noise = pseudo[:, hidden]
            weights = 1 / process.hyper.predictive_variance(kriged.variance, noise)[:, output]
        left = targets - kriged.mean
        others = data.held.covariates[rng.integers(data.count, size=len(hidden))]
        for place, mask in enumerate([torch.zeros_like(masks[0]), *masks]):
            mean = process.trend.at(located.features, others.where(mask, covariates), located.sites).mean
            squares[place] += (weights * (left - mean)[:, output].square()).mean().item()
        if (scored := scored + int((fold == number).sum())) >= _MOST_SCORED:
            break
    return np.sqrt(squares[1:] / max(squares[0], 1e-300)) - 1


def _curve(
    process: LocalProcess, rows: Tensor, mask: Tensor, labels: tuple[str, ...] | None, output: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The values of the covariate with these columns, and its effect on ``rows`` with its deviation."""
    found, seen, slopes = process.effects, process.observations(rows), process.hyper.trend_module
    assert found is not None and seen.covariates is not None and slopes is not None
    scales, own, fill = found.basis.scales, seen.covariates.double(), process.data.covariate_columns.filled
    if labels is None:
        grid = torch.linspace(scales.lowest[mask].item(), scales.highest[mask].item(), _GRID, dtype=own.dtype)
        values, settings = grid.numpy(), grid[:, None].to(own)
    else:
        values, settings = (
            np.array([label or "missing" for label in labels]),
            torch.eye(len(labels), len(labels) + 1).to(own),
        )
    tables = own.repeat(len(settings) + 1, 1, 1)
    tables[1:, :, mask] = settings[:, None]
    # At no training row, so that the whole forest answers for all.
    nowhere = torch.full_like(seen.features, torch.nan).repeat(len(tables), 1)
    design = found.basis.design(nowhere, tables.flatten(0, 1)).unflatten(0, tables.shape[:2]).mean(1)
    trend = (slopes(fill(tables)).mean(1) + design @ found.weights)[:, output]
    variance = ((design[1:] - design[0]) @ found.root[output]).square().sum(1) * process.hyper.scale()[output]
    return values, (trend[1:] - trend[0]).cpu().numpy(), variance.sqrt().cpu().numpy()
