"""Learning the local scale and the weight of the tails from held-out errors, with the kernel held fixed.

They are fitted by penalised maximum likelihood, and then shrunk towards the stationary normal model as far as
chance could explain their gain. The method of multipliers then moves the tails and the overall width until
the intervals meet their levels.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from scipy.interpolate import CubicSpline
from torch import Tensor

from torch_muygps.core.local_scale import LocalScale, scale_features
from torch_muygps.distributions import StandardT, student_log_density
from torch_muygps.kriging.problem import PIVOT_FLOOR
from torch_muygps.training.local.boxes import Box
from torch_muygps.training.local.check import from_all_rows, regions_of
from torch_muygps.training.local.multipliers import MultiplierSearch, Schedule
from torch_muygps.training.local.objective import BatchPrediction, Objective
from torch_muygps.training.local.selection import WIDEST_BLOCK, WideBatch
from torch_muygps.training.local.task import FitTask
from torch_muygps.training.local.trials import KNOTS, LOG_FACTORS, Scored, Trial
from torch_muygps.training.optimize.restarts import minimize_with_restarts

_TAILS = (1e-3, 1 / 3)  # From all but normal to 3 degrees of freedom. With fewer, the variance means little.
_TAIL_REACH = 0.1
_PRIOR_PRECISION = 20.0  # Of each coefficient but the constant.
_PRICE = 2.5  # The deviance that each coefficient must gain. Chance gains 1, and this much in 1% of fits.
_COUNTS = (3, 12, 50, 200, 200)  # The last is raised to the count that the model will predict from.
_LADDER_SHARE = 1 / 16  # Of the batch.


@dataclass(frozen=True)
class _Errors:
    """Held-out errors, ``b x m``. The variance of each is ``factor * scaled + fixed``."""

    error: Tensor
    scaled: Tensor
    fixed: Tensor
    features: Tensor

    def deviance(self, log_factor: Tensor, tail: Tensor) -> Tensor:
        """Twice the negative log-likelihood of each error."""
        variance = log_factor.exp() * self.scaled + self.fixed
        return variance.log() - 2 * student_log_density(self.error / variance.sqrt(), tail)


@torch.no_grad()
def _errors(task: FitTask, predicted: BatchPrediction) -> _Errors:
    hyper, varying = task.process.hyper, task.varying
    kriged, error = predicted[:2]
    fixed = predicted.variance(hyper, 0.0, torch.zeros_like(error))
    scaled = predicted.variance(hyper, PIVOT_FLOOR) - fixed
    parts = error, scaled, fixed, scale_features(kriged, hyper.scale(), hyper.nugget())
    return _Errors(*(part[:, varying] for part in parts))


def _most_likely(
    errors: _Errors, terms: Tensor, precision: float, heaviest: float
) -> tuple[Tensor, Tensor, float]:
    """The ``m x p`` coefficients of ``b x m x p`` terms, the tail weight, and their deviance."""
    count, outputs, width = terms.shape

    def penalised(x: np.ndarray) -> tuple[float, np.ndarray]:
        with torch.enable_grad():
            point = terms.new_tensor(x).requires_grad_()
            coefficients = point[:-1].view(outputs, width)
            deviance = errors.deviance((terms * coefficients).sum(-1), point[-1]).sum()
            loss = (deviance - level + precision * coefficients[:, 1:].square().sum()) / count
            return loss.item(), torch.autograd.grad(loss, point)[0].cpu().numpy()

    start = np.append(np.zeros(outputs * width), min(heaviest, 0.1))
    level = errors.deviance(terms.new_zeros(()), terms.new_tensor(_TAILS[0])).sum()  # Takes out the units.
    bounds = [(-30.0, 30.0)] * (outputs * width) + [(_TAILS[0], heaviest)]
    best = terms.new_tensor(minimize_with_restarts(penalised, start, bounds, restarts=1, ftol=1e-8).x)
    coefficients, tail = best[:-1].view(outputs, width), best[-1]
    return coefficients, tail, errors.deviance((terms * coefficients).sum(-1), tail).sum().item()


def _design_effect(errors: _Errors, terms: Tensor, log_factor: Tensor, tail: Tensor, points: Tensor) -> float:
    """How many held-out errors tell as much as one independent error, as those in one gap go together.

    It compares the variance of the likelihood's gradient summed by region with that summed by point.
    """
    with torch.enable_grad():
        each = [part.expand_as(errors.error).clone().requires_grad_() for part in (log_factor, tail)]
        by_factor, by_tail = torch.autograd.grad(errors.deviance(*each).sum(), each)
    slopes = torch.cat([(by_factor[..., None] * terms).flatten(1), by_tail.sum(1, keepdim=True)], 1)
    slopes = slopes - slopes.mean(0)
    regions = regions_of(points)
    pooled = slopes.new_zeros(int(regions.max()) + 1, slopes.shape[1]).index_add_(0, regions, slopes)
    ratio = torch.linalg.pinv(slopes.T @ slopes, hermitian=True) @ (pooled.T @ pooled)
    return max(1.0, ratio.diagonal().mean().item())


@torch.no_grad()
def fit_local_scale(
    objective: Objective,
    count: int,
    schedule: Schedule,
    levels: Sequence[float],
    acquisition: str,
    widening: float,
) -> bool:
    """Give the process a local scale and tails if its errors on this batch call for them, and say so.

    ``count`` is the number of neighbours that the model will predict from. The variances end larger by
    the factor ``widening`` than these errors ask.
    """
    task, process = objective.task, objective.task.process
    errors, rows = _errors(task, objective.predict(roughness=True)), objective.batch.rows
    spread = errors.features.std(0, correction=0)
    scale = LocalScale.of(process.hyper.local_scale[task.varying])
    scale = scale._replace(centre=errors.features.mean(0), precision=(1 / spread).where(spread > 1e-9, 0))
    terms, repeats = scale.terms(errors.features), len(rows) / len(rows.unique())

    # Heavy tails have no mean under a transform such as the logarithm, so there they stay normal.
    heaviest = _TAILS[1] if process.data.transforms.outcome_is_linear else _TAILS[0]
    constant, _, plain_deviance = _most_likely(errors, terms[..., :1], 0.0, _TAILS[0])
    coefficients, tail, deviance = _most_likely(errors, terms, _PRIOR_PRECISION * repeats, heaviest)
    points = process.index().locate(process.data.sites(rows))
    effect = _design_effect(errors, terms, (terms * coefficients).sum(-1), tail, points)
    price = _PRICE * effect * (coefficients[:, 1:].numel() + 1)
    if plain_deviance - deviance <= price:
        return False
    kept = 1 - price / (plain_deviance - deviance)  # The positive-part James-Stein factor.
    coefficients = kept * coefficients + (1 - kept) * torch.nn.functional.pad(
        constant, (0, terms.shape[-1] - 1)
    )

    reach, log_factor = kept * _TAIL_REACH, (terms * coefficients).sum(-1)
    ends = np.clip(kept * tail.item() + np.array([-reach, reach]), _TAILS[0], heaviest)
    box = Box(
        lambda point: np.clip(kept * tail.item() + (2 * point - 1) * reach, *ends), np.full((1, 1), 0.5)
    )
    if ends[0] == ends[1]:  # Only the width is left, which needs no search.
        box = Box(lambda _: ends[:1], np.zeros((1, 0)))
    search = MultiplierSearch(
        objective, box, schedule, levels, lambda point, x: _trial(errors, log_factor, levels, point, x)
    )
    (chosen_tail,), factor = search.run(acquisition)
    coefficients[:, 0] += np.log(factor * widening)
    scale = scale._replace(
        coefficients=coefficients, tail=scale.tail + (chosen_tail if chosen_tail > _TAILS[0] else 0)
    )
    scale = _across_counts(task, scale, count)
    process.hyper.local_scale[task.varying] = scale.table().to(process.hyper.local_scale)
    return True


def _trial(
    errors: _Errors, log_factor: Tensor, levels: Sequence[float], point: np.ndarray, x: np.ndarray
) -> Trial:
    """The loss and the coverage with the tail weight ``x``, over a range of further factors."""
    standard, tail = StandardT(x.item()), log_factor.new_tensor(x.item())
    losses = [errors.deviance(log_factor + knot, tail).mean().item() for knot in KNOTS]
    covered = []
    for level in levels:  # Each point is covered from some factor on.
        needed = (errors.error / standard.half_width(level)).square() - errors.fixed
        needed = (needed / (log_factor.exp() * errors.scaled)).flatten().sort().values
        covered.append(np.searchsorted(needed.cpu().numpy(), np.exp(LOG_FACTORS), "right") / len(needed))
    profile = Scored(LOG_FACTORS, CubicSpline(KNOTS, losses)(LOG_FACTORS), np.column_stack(covered))
    return Trial(point, x, profile, 0.0, profile.loss.min(), 0.0, profile)


def _across_counts(task: FitTask, scale: LocalScale, chosen: int) -> LocalScale:
    """Measure how the errors' size changes with the neighbour count, beyond what their variances say.

    Where the kernel is only roughly right, more neighbours cut the variance faster than the errors.
    """
    process = task.process
    own, counts = process.rule.count, np.array(_COUNTS)
    counts[-1] = np.clip(chosen, counts[-1], WIDEST_BLOCK)
    place = np.abs(np.log(counts / own)).argmin()
    counts[place] = own
    counts = counts.clip(max=process.data.count - 1)
    wide = WideBatch(task, replace(process.rule, count=int(counts[-1])), _LADDER_SHARE)

    def sizes(predicted: BatchPrediction, count: int) -> Tensor:
        errors = _errors(task, predicted)
        variance = scale.factor(errors.features, count) * errors.scaled + errors.fixed
        return (errors.error.square() / variance).log1p()  # Not thrown by one large error.

    found = {
        k: sizes(wide.under(replace(process.rule, count=k)).predict(True), k) for k in {*counts.tolist()}
    }
    terms = [_log_factor_between(found[count], found[counts[place]]) for count in counts]
    if chosen >= process.data.count > max(counts[-1] + 1, own):  # The model will predict from all rows.
        kept, predicted = from_all_rows(task, wide.under(replace(process.rule, by_sector=False)).batch)
        counts[-1] = process.data.count - 1
        terms[-1] = _log_factor_between(sizes(predicted, counts[-1]), found[counts[place]][kept])
    return scale._replace(
        counts=scale.counts + scale.counts.new_tensor(counts), count_terms=torch.stack(terms, 1)
    )


def _log_factor_between(sizes: Tensor, reference: Tensor) -> Tensor:
    """By how much, in the logarithm, ``b x m`` squared errors exceed their ``reference``, less chance.

    Both are given as ``log1p`` of the standardised squares. Newton's method equates their means.
    """
    squares, log_factor = sizes.expm1(), torch.zeros_like(sizes[0])
    for _ in range(20):
        adjusted = squares / log_factor.exp()
        excess, slope = adjusted.log1p() - reference, (adjusted / (1 + adjusted)).mean(0).clamp_min(1e-9)
        log_factor = log_factor + (excess.mean(0) / slope).clamp(-1, 1)
    chance = excess.var(0, correction=0) / len(sizes) / slope.square()
    return log_factor * (1 - chance / log_factor.square()).nan_to_num(0).clamp_min(0)
